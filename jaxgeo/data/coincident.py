"""Finding the prediction locations that coincide with sampled sites, and the values measured there."""

import numpy as np

from jaxgeo.data.sample import Sample


def any_row_at(sample: Sample, sites: np.ndarray) -> np.ndarray:
    """A row at each site that has one, and −1 elsewhere."""
    # Few places share even their first coordinate with a site, and that is quicker to find out.
    firsts = np.sort(sample.sites[:, 0])
    reach = 2 * sample.coincident_search.radius
    row = np.full(len(sites), -1)
    after = firsts.take(np.searchsorted(firsts, sites[:, 0] - reach), mode="clip")
    if (close := np.abs(after - sites[:, 0]) <= reach).any():
        row[close] = sample.coincident_search.near(sample.unmarked(sites[close]))[:, 0]
    return row


def _only_row_at(sample: Sample, sites: np.ndarray) -> np.ndarray:
    """The row at each site that has exactly one, and −1 elsewhere."""
    return np.where(sample.repeated[row := any_row_at(sample, sites)], -1, row)


def data_at(sample: Sample, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The (c, m) values measured in those rows, if with no error and the same covariates; NaN elsewhere."""
    if len(sample.formulas) > 1:
        pairs = zip(sample.by_response, sample.membership, strict=True)
        return np.hstack([data_at(own, sites, design[:, columns]) for own, columns in pairs])
    row = _only_row_at(sample, sites)
    if sample.errors is not None:
        row[sample.errors[row, 0] > 0] = -1
    if len(found := np.flatnonzero(row >= 0)):
        # A covariate may have passed through a raster's single precision.
        allowed = 1e-6 * np.ptp(sample.design, axis=0) + 1e-7 * np.abs(sample.design[row[found]])
        row[found[(np.abs(design[found] - sample.design[row[found]]) > allowed).any(axis=1)]] = -1
    if sample.mark_count:
        row[~np.isclose(sites[:, sample.marks], sample.sites[row, sample.marks], rtol=1e-6).all(axis=1)] = -1
    return np.where(row[:, None] >= 0, sample.values[row], np.nan)
