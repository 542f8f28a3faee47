"""Leave-one-site-out validation."""

import equinox as eqx
import numpy as np

from jaxgeo.core.progress import each
from jaxgeo.deformation.new_points import anomalies
from jaxgeo.deformation.sampling import Posterior, climb, parameters_at


def held_out_anomalies(posterior: Posterior, values: np.ndarray, progress: bool) -> np.ndarray:
    """The (T, N) means and variances of T × N anomalies, each site's from a MAP fit that never saw its series."""
    result, sites = np.empty((2, *values.shape)), np.arange(values.shape[1])
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    for site in each(progress, "sites", sites):
        others = sites != site
        draw = parameters_at(climb(eqx.tree_at(lambda p: p.network.active, posterior, others), 300, 1e-3)[0])
        for index, present in enumerate(patterns):
            times = np.flatnonzero(which.ravel() == index)
            padded = np.resize(times, 4 ** int(np.ceil(np.log2(len(times)) / 2)))  # few sizes, few compilations
            moments = anomalies(draw, draw["xi"][[site]], values[padded].T, present & others, others)
            result[:, times, site] = np.asarray(moments)[:, : len(times), 0]
    return result
