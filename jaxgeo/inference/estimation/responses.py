"""Preparation of one or several responses for a fit of their covariance: detrending, thinning and starting values."""

from dataclasses import replace

import numpy as np

from jaxgeo.core.neighbours.search import Search, is_dense
from jaxgeo.data.sample import Sample

_FEWEST = 1000  # A response is thinned only if it has more values than this.


def detrended(sample: Sample) -> Sample:
    """The sample with each response replaced by the residuals from its least-squares trend."""
    residuals = sample.values.copy()
    for index, column in enumerate(residuals.T):
        column[~np.isnan(column)] = sample.least_squares(index)[1]
    return replace(sample, values=residuals)


def rough_covariance(residuals: Sample) -> np.ndarray:
    """A rough covariance matrix of the responses at one location, for starting values.

    For each two responses, every value of the sparser is paired with the nearest value of the denser.
    """
    parts = residuals.by_response
    correlations = np.eye(len(parts))
    sds = np.array([np.sqrt(np.mean(own.values**2)) for own in parts])
    for i, j in zip(*np.tril_indices(len(parts), -1), strict=True):
        sparse, dense = sorted((parts[i], parts[j]), key=len)
        paired = dense.values[Search(dense.sites, 1).near(sparse.sites)[:, 0]]
        correlation = np.mean(sparse.values * paired) / sds[i] / sds[j]
        correlations[i, j] = correlations[j, i] = 0.9 * np.clip(correlation, -1, 1)
    return correlations * sds * sds[:, None]


def thinned(sample: Sample) -> Sample:
    """The sample without most values of any response that is far denser than another, such as a raster.

    Those values would outweigh the others in the likelihood, and say nothing of how the responses are related. The
    values that are kept are those nearest to the sparsest response's, others at random, and a few patches for the
    shortest lags.
    """
    if sample.random:  # The levels and times of random terms would be thinned too.
        return sample
    sparsest = min(sample.by_response, key=len)
    values = sample.values.copy()
    random = np.random.default_rng(0)
    for own, column, dense in zip(
        sample.by_response, values.T, is_dense(np.where(np.isnan(values), -1, 0)), strict=True
    ):
        if dense and len(own) > _FEWEST:
            spread = random.permutation(len(own))[: max(len(sparsest), 200)]
            beside = Search(own.sites, 1).near(sparsest.sites)
            patches = Search(own.sites, 5).near(own.sites[spread[:30]])
            kept = np.isin(np.arange(len(own)), np.concatenate([spread, beside.ravel(), patches.ravel()]))
            column[np.flatnonzero(~np.isnan(column))[~kept]] = np.nan
    if np.isnan(values).sum() == np.isnan(sample.values).sum():
        return sample
    return replace(sample, values=values).take(~np.isnan(values).all(axis=1))
