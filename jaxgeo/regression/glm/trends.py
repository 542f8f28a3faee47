"""The plain generalised linear model, with no process: a place to start from, and a check that the trend has one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from jaxgeo.core.gaussian import NormalPrior
from jaxgeo.core.problems import listing, warn
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.neighbourhoods import balanced

_MOST_STEPS = 60
_PRIOR = "give the coefficients a prior, such as priors={'beta': numpyro.distributions.Normal(0, 2.5)}"


def _is_binomial(sample: Sample) -> bool:
    return sample.counting is not None and sample.counting.family == "binomial"


def _offset(sample: Sample) -> np.ndarray | float:
    return 0.0 if sample.offset is None else sample.offset[:, 0]


def _empirical(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each row's own estimate of η, and its precision."""
    values, sizes = sample.values[:, 0] + 0.5, sample.sizes
    if _is_binomial(sample):
        return np.log(values / (sizes + 1 - values)) - _offset(sample), values * (1 - values / (sizes + 1))
    return np.log(values / sizes) - _offset(sample), values


def _slopes(sample: Sample, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and their variances."""
    eta = eta + _offset(sample)
    values, sizes = sample.values[:, 0], sample.sizes
    if _is_binomial(sample):
        return values * expit(-eta) - (sizes - values) * expit(eta), sizes * expit(eta) * expit(-eta)
    return values - sizes * np.exp(eta), sizes * np.exp(eta)


class Trend(NamedTuple):
    beta: np.ndarray
    step: np.ndarray  # the last; where the likelihood has no maximum, it does not shrink

    @classmethod
    def of(cls, sample: Sample, prior: NormalPrior | None = None) -> "Trend":
        """By Newton's method."""
        design, size = sample.design, sample.design.shape[1]
        mean, root = map(np.asarray, prior or (np.zeros(size), np.zeros((0, size))))
        unmix = balanced(design)
        basis = design @ unmix
        beta = np.linalg.lstsq(design, _empirical(sample)[0])[0]
        step = np.zeros(size)
        for _ in range(_MOST_STEPS):
            residual, variance = _slopes(sample, design @ beta)
            information = basis.T * variance @ basis + (root @ unmix).T @ (root @ unmix)
            score = basis.T @ residual + (root @ unmix).T @ root @ (mean - beta)
            step = unmix @ np.linalg.solve(information + 1e-14 * np.trace(information) * np.eye(size), score)
            if (longest := np.abs(design @ step).max()) < 1e-5:
                break
            beta = beta + step * np.log1p(longest) / longest
        return cls(beta, step)


def separated(sample: Sample) -> tuple[list[str], np.ndarray]:
    """The terms that can grow without end and only fit the data better, and the rows that they then fit perfectly."""
    values, design = sample.values[:, 0], sample.design
    signs = np.where(values == 0, -1, (values == sample.sizes) * _is_binomial(sample))
    if not signs.any() or np.abs(design @ Trend.of(sample).step).max() < 1e-5:
        return [], signs[:0]
    from scipy.optimize import linprog  # slow to import

    # A direction that moves no row the wrong way (Konis 2007).
    unmix = balanced(design) * np.sqrt(len(design))
    basis, free = design @ unmix, signs != 0
    limits = {"A_ub": -(basis * signs[:, None])[free], "b_ub": np.zeros(free.sum())}
    limits |= {} if free.all() else {"A_eq": basis[~free], "b_eq": np.zeros((~free).sum())}
    found = linprog(-signs @ basis, **limits, bounds=(-1, 1))
    if not found.success or not (moved := np.abs(basis @ found.x) > 1e-6).any():
        return [], signs[:0]
    shares = np.abs(unmix @ found.x) * design.std(axis=0)
    named = [term for term, share in zip(sample.terms, shares, strict=True) if share > 1e-3 * shares.max()]
    return named or sample.terms[:1], moved


def check_informative(sample: Sample, flat: bool) -> None:
    """With a `flat` prior on β the posterior would not exist; with another, the prior decides it."""
    values, response = sample.values[:, 0], sample.responses[0]
    if not values.any() or (_is_binomial(sample) and (values == sample.sizes).all()):
        cause = f"{response} is {'a success in every trial' if values.any() else 'zero in every row'}"
        remedy = "Check the column"
    elif (found := separated(sample))[0]:
        cause = f"The trend separates {response} perfectly: {listing(found[0])} can fit {rows(sample.table, found[1])}"
        cause, remedy = f"{cause} exactly by growing without end", "Drop the term, merge rare categories"
    else:
        return
    if flat:
        raise ValueError(f"{cause}, so the data set no limit to the coefficients. {remedy}, or {_PRIOR}.")
    warn(f"{cause}, so only the prior limits the coefficients. {remedy}, or make sure that the prior is meant.")


class Working(NamedTuple):
    """The counts as noisy measurements of η, for choosing priors and starts as a normal response's are chosen."""

    sample: Sample
    trend: np.ndarray  # (n,)
    variance: float  # a rough one of W

    @classmethod
    def of(cls, sample: Sample) -> "Working":
        size = sample.design.shape[1]
        weak = NormalPrior(np.zeros(size), np.linalg.qr(sample.design, mode="r") / np.sqrt(len(sample)) / 10)
        trend = sample.design @ Trend.of(sample, weak).beta
        (own, precision), (residual, variance) = _empirical(sample), _slopes(sample, trend)
        # Small counts tell little alone, and their own estimates are biased, so they are linearised about the trend.
        few, variance = precision < 2, np.maximum(variance, 0.02)
        values = np.where(few, trend + np.clip(residual / variance, -20, 20), own)
        errors = 1 / np.where(few, variance, precision)
        excess = np.mean(((own - trend) ** 2 - 1 / precision)[~few]) if not few.all() else 0.0
        measured = replace(sample, values=values[:, None], errors=errors[:, None], counting=None, offset=None)
        return cls(measured, trend, max(float(excess), 2.0 if _is_binomial(sample) else 1.0))
