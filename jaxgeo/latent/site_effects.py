"""Covariances that distinguish the signal, which is the field without its nugget, from the field with it.

In a model with a link function, such as one for counts, the likelihood describes the measurement error. The nugget is
then a *site effect*: an independent random effect of each site, which all the rows at that site share.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.linalg.small_systems import with_variances
from jaxgeo.core.linalg.vecchia import plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import gathered, lacks_nugget
from jaxgeo.covariance.terms import unmarked

JITTER = 1e-8  # the share of its variance that is added to each point, so that close points leave no matrix singular


def jitter_share(dtype: DTypeLike) -> float:
    """The share of its variance that is added to each point as jitter: `JITTER`, or more in single precision."""
    return max(JITTER, 300 * float(jnp.finfo(dtype).eps))


def with_site_columns(sites: np.ndarray, nugget: bool = True, errors: np.ndarray | float = 0.0) -> np.ndarray:
    """Append to the sites the two columns that `WithSiteEffects` reads.

    `nugget` says whether the points include their site's effect, and `errors` are their known error variances.
    """
    return np.column_stack([sites, np.full(len(sites), float(nugget)), np.full(len(sites), errors)])


class WithSiteEffects(Covariance):
    """The covariance of the field W in a model with a link, where the nugget is shared by all the rows at a site.

    A point has two extra columns. The first is 1 if the point includes its site's effect, and 0 for the signal. The
    second is the variance of the point's known error. No other error keeps the matrix of close points from being
    singular, so the share `JITTER` of each point's variance is added as jitter.
    """

    base: Covariance

    def continuous(self, a: Array, b: Array) -> Array:
        places = a[..., :-2], b[..., :-2]
        if lacks_nugget(self.base):
            return self.base.continuous(*places)
        shared = a[..., -2] * b[..., -2] * (squared_distance(*(unmarked(self.base, own) for own in places)) == 0)
        return self.base.continuous(*places) + self.base.discrete(*places, shared)

    def discrete(self, a: Array, b: Array, own: float | Array) -> Array:
        left_out = self.base.discrete(a[..., :-2], a[..., :-2], 1 - a[..., -2])
        return own * (JITTER * self.continuous(a, a) + a[..., -1] + left_out)


def among_noisy(model: Covariance, points: Array, errors: Array | None, noisy: Array | None, rows: Array) -> Array:
    """The (k, k, b) covariance matrices of (k, b) rows of the points, with any known `errors` added.

    A point is a measurement, with a nugget, where the mask `noisy` is true. Elsewhere it is the signal. If `noisy` is
    None, all points are measurements.
    """
    if noisy is None:
        return plus_errors(model.among(points, rows), errors, rows)
    own = gathered(points, rows)
    has_nugget = jnp.eye(len(rows), dtype=points.dtype)[..., None] * noisy[rows]
    matrices = model.continuous(own[:, None], own) + model.discrete(own[:, None], own, has_nugget)
    # The signal may have no variance at some points, if the model has random terms and no field.
    variances = model.continuous(own, own) + JITTER * model.discrete(own, own, 1.0)
    return plus_errors(with_variances(matrices, jitter_share(points.dtype) * variances), errors, rows)
