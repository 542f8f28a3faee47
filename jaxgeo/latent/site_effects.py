"""The covariance of a field behind a link, whose nugget is an effect of each site."""

import numpy as np
from jax import Array

from jaxgeo.core.distance import squared_distance
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import lacks_nugget

APART = 1e-8  # the share of its variance that a signal has to itself at each place, which keeps close places apart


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
        shared = a[..., -2] * b[..., -2] * (squared_distance(*places) == 0)
        return self.base.continuous(*places) + self.base.discrete(*places, shared)

    def discrete(self, a: Array, b: Array, own: float | Array) -> Array:
        left_out = self.base.discrete(a[..., :-2], a[..., :-2], 1 - a[..., -2])
        return own * (APART * self.continuous(a, a) + a[..., -1] + left_out)
