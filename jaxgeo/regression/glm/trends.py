"""The check for separation, in which the data set no limit to some coefficients of the trend.

For example, if a species is absent from every site of one soil type, that type's coefficient can fall without end and
only fit better. Under a flat prior there is then no posterior.
"""

import numpy as np
from scipy.special import expit

from jaxgeo.core.linalg.solvers import orthonormaliser
from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample

_PRIOR = "give the coefficients a prior, such as priors={'beta': numpyro.distributions.Normal(0, 2.5)}"


def _directions(sample: Sample) -> np.ndarray:
    """The direction, 1 or −1, in which each row's η can run without end and fit no worse, or 0 if there is none."""
    assert sample.counting is not None
    measured = sample.counting.family._directions(sample.values[:, 0], sample.sizes)
    return measured if sample.limits is None else np.where(np.isnan(sample.limits[:, 0]), measured, open_sides(sample))


def open_sides(sample: Sample) -> np.ndarray:
    """The side on which each row is unbounded: −1 if censored with no lower limit, 1 with no upper one, else 0."""
    assert sample.counting is not None and sample.limits is not None
    least = getattr(sample.counting.family, "_support", (-np.inf,))[0]
    lower, upper = sample.limits.T
    return 1 * np.isposinf(upper) - (np.isneginf(lower) | (lower < least))


def _is_surely_limited(basis: np.ndarray, signs: np.ndarray) -> bool:
    """Test quickly for the absence of separation. False means that the test is inconclusive.

    It looks for weights that have each row's sign and are orthogonal to the trend. By Stiemke's theorem, no direction
    can then move every row the right way. The residuals of a logistic fit that converges are such weights.
    """
    basis = np.vstack([basis, basis[signs == 0]])
    successes = np.append(signs >= 0, 0 * signs[signs == 0])
    coefficients = np.zeros(basis.shape[1])
    for _ in range(40):
        shares = expit(basis @ coefficients)
        step = np.linalg.lstsq(basis.T * (shares * (1 - shares)) @ basis, basis.T @ (successes - shares))[0]
        if (longest := np.abs(basis @ step).max(initial=0)) < 1e-5:
            return bool(np.abs(basis @ coefficients).max(initial=0) < 25)
        coefficients += step * np.log1p(longest) / longest
    return False


def separated(sample: Sample) -> tuple[list[str], np.ndarray]:
    """The terms that can grow without end and only fit the data better, and the rows that they then fit perfectly."""
    signs = _directions(sample)
    design = sample.trend
    unmix = orthonormaliser(design) * np.sqrt(len(design))
    basis = design @ unmix
    if not signs.any() or _is_surely_limited(basis, signs):
        return [], signs[:0]
    from scipy.optimize import linprog  # slow to import

    # Look for a direction that moves no row the wrong way (Konis 2007).
    free = signs != 0
    limits = {"A_ub": -(basis * signs[:, None])[free], "b_ub": np.zeros(free.sum())}
    limits |= {} if free.all() else {"A_eq": basis[~free], "b_eq": np.zeros((~free).sum())}
    found = linprog(-signs @ basis, **limits, bounds=(-1, 1))
    if not found.success:
        return [], signs[:0]
    moved = np.abs(basis @ found.x) > 1e-6
    if not moved.any():
        return [], signs[:0]
    shares = np.abs(unmix @ found.x) * design.std(axis=0)
    named = [term for term, share in zip(sample.terms, shares, strict=True) if share > 1e-3 * shares.max()]
    return named or sample.terms[:1], moved


def check_informative(sample: Sample, flat: bool) -> None:
    """Check that the data limit the coefficients of the trend.

    If they do not, a `flat` prior on β is an error, since there is no posterior. Any other prior gives a warning.
    """
    values = sample.values[:, 0]
    response = sample.responses[0]
    if abs(_directions(sample).mean()) == 1:
        state = "a success in every trial" if values.any() else "zero in every row"
        cause = f"{response} is {state if sample.limits is None else 'beyond its limit in every row'}"
        remedy = "Check the column"
    elif (found := separated(sample))[0]:
        cause = f"The trend separates {response} perfectly: {listing(found[0])} can fit {rows(sample.table, found[1])}"
        cause = f"{cause} exactly by growing without end"
        remedy = "Drop the term, merge rare categories"
    else:
        return
    if flat:
        raise ValueError(f"{cause}, so the data set no limit to the coefficients. {remedy}, or {_PRIOR}.")
    warn(f"{cause}, so only the prior limits the coefficients. {remedy}, or make sure that the prior is meant.")
