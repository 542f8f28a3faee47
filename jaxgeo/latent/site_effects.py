"""The covariance of a field behind a link, whose nugget is an effect of each site."""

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

APART = 1e-8  # the share of its variance that a signal has to itself at each place, which keeps close places apart


def apart(dtype: DTypeLike) -> float:
    """`APART`, or as much more as a lower precision needs."""
    return max(APART, 300 * float(jnp.finfo(dtype).eps))


def marked(sites: np.ndarray, nugget: bool = True, errors: np.ndarray | float = 0.0) -> np.ndarray:
    """The points that `WithSiteEffects` takes."""
    return np.column_stack([sites, np.full(len(sites), float(nugget)), np.full(len(sites), errors)])


class WithSiteEffects(Covariance):
    """The covariance of W behind a link, where the nugget is an effect that all the rows at a site share.

    A point's last two coordinates are 1 if it has its site's effect, or 0 for the signal; and the variance of a known
    error of its own. No other error keeps close points apart here, so each has the share `APART` of its variance to
    itself.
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
        return own * (APART * self.continuous(a, a) + a[..., -1] + left_out)


def among_noisy(model: Covariance, points: Array, errors: Array | None, noisy: Array | None, rows: Array) -> Array:
    """The (k, k, b) covariances of measurements at (k, b) rows; or of the signal, at points that are not `noisy`."""
    if noisy is None:
        return plus_errors(model.among(points, rows), errors, rows)
    own = gathered(points, rows)
    has_nugget = jnp.eye(len(rows), dtype=points.dtype)[..., None] * noisy[rows]
    matrices = model.continuous(own[:, None], own) + model.discrete(own[:, None], own, has_nugget)
    # With random terms and no field, the signal may have no variance at some points.
    variances = model.continuous(own, own) + APART * model.discrete(own, own, 1.0)
    return plus_errors(with_variances(matrices, apart(points.dtype) * variances), errors, rows)
