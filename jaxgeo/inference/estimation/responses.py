"""Several responses, as a fit of their covariance needs them."""

from dataclasses import replace

import numpy as np

from jaxgeo.core.neighbours.search import Search, is_dense
from jaxgeo.data.sample import Sample

_FEWEST = 1000  # values, for a response to be thinned


def detrended(sample: Sample) -> Sample:
    """With the residuals from each least-squares trend as its values."""
    residuals = sample.values.copy()
    for index, column in enumerate(residuals.T):
        column[~np.isnan(column)] = sample.least_squares(index)[1]
    return replace(sample, values=residuals)


def rough_covariance(residuals: Sample) -> np.ndarray:
    """Between the responses at one place, from each value of the sparser and the nearest of the denser."""
    parts = residuals.by_response
    correlations = np.eye(len(parts))
    sds = np.array([np.sqrt(np.mean(own.values**2)) for own in parts])
    for i, j in zip(*np.tril_indices(len(parts), -1), strict=True):
        sparse, dense = sorted((parts[i], parts[j]), key=len)
        paired = dense.values[Search(dense.sites, 1).near(sparse.sites)[:, 0]]
        correlations[i, j] = correlations[j, i] = 0.9 * np.clip(
            np.mean(sparse.values * paired) / sds[i] / sds[j], -1, 1
        )
    return correlations * sds * sds[:, None]


def thinned(sample: Sample) -> Sample:
    """Without most values of a response that is far denser than another, such as a raster.

    They would outweigh the others in the likelihood, and say nothing of how the responses are tied. What is kept are
    the values nearest to those of the sparsest response, others at random, and a few patches for the shortest lags.
    """
    if sample.random:  # their levels and times would be thinned too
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
