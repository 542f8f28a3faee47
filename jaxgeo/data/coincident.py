"""Finding the prediction locations that coincide with sampled sites, and the values measured there."""

import numpy as np

from jaxgeo.data.sample import Sample


def any_row_at(sample: Sample, sites: np.ndarray) -> np.ndarray:
    """The number of a row of the sample at each of these sites, or −1 where there is none."""
    # Few locations share even their first coordinate with a sampled site, so that cheap test comes first.
    firsts = np.sort(sample.sites[:, 0])
    reach = 2 * sample.coincident_search.radius
    row = np.full(len(sites), -1)
    after = firsts.take(np.searchsorted(firsts, sites[:, 0] - reach), mode="clip")
    if (close := np.abs(after - sites[:, 0]) <= reach).any():
        row[close] = sample.coincident_search.near(sample.unmarked(sites[close]))[:, 0]
    return row


def _only_row_at(sample: Sample, sites: np.ndarray) -> np.ndarray:
    """The number of the sample's row at each of these sites, or −1 where there is none or more than one."""
    row = any_row_at(sample, sites)
    return np.where(sample.repeated[row], -1, row)


def data_at(sample: Sample, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The (c, m) values that were measured at c prediction locations, with NaN where there is none.

    A value counts only if it is the only one at its site and has no known error, and if the location has the same
    covariates and the same marks (the inputs of random terms) as its row.
    """
    if len(sample.formulas) > 1:
        pairs = zip(sample.by_response, sample.membership, strict=True)
        return np.hstack([data_at(own, sites, design[:, columns]) for own, columns in pairs])
    row = _only_row_at(sample, sites)
    if sample.errors is not None:
        row[sample.errors[row, 0] > 0] = -1
    if len(found := np.flatnonzero(row >= 0)):
        # The tolerance allows for a covariate that a raster has stored in single precision.
        allowed = 1e-6 * np.ptp(sample.design, axis=0) + 1e-7 * np.abs(sample.design[row[found]])
        row[found[(np.abs(design[found] - sample.design[row[found]]) > allowed).any(axis=1)]] = -1
    if sample.mark_count:
        row[~np.isclose(sites[:, sample.marks], sample.sites[row, sample.marks], rtol=1e-6).all(axis=1)] = -1
    return np.where(row[:, None] >= 0, sample.values[row], np.nan)
