"""Checks that a sample holds enough information to estimate its trend, its covariance and its random terms."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.checks import suspect_values
from jaxgeo.data.formulas.formula import is_spanned
from jaxgeo.data.formulas.random_layout import PlacedTerm
from jaxgeo.data.formulas.random_terms import GroupEffects

if TYPE_CHECKING:
    from jaxgeo.data.sample import Sample


def dependent_columns(design: np.ndarray) -> list[int]:
    """The numbers of the first set of linearly dependent columns, or an empty list if there is none."""
    norms = np.linalg.norm(design, axis=0)
    triangle = np.asarray(np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r"))
    for last in range(design.shape[1]):
        if last >= len(triangle) or abs(triangle[last, last]) < 1e-11:
            weights = np.linalg.lstsq(triangle[:, :last], triangle[:, last])[0]
            return [*np.flatnonzero(np.abs(weights) > 1e-6), last]
    return []


def check_trend(sample: "Sample", spare: int) -> None:
    """Refuse a trend that has collinear terms, or that leaves fewer than `spare` degrees of freedom."""
    for formula, design in sample.trends():
        if len(design) < design.shape[1] + spare:
            raise ValueError(
                f"Too few sites: {formula.text!r} needs at least {design.shape[1] + spare}, and has "
                f"{len(design)}. Add sites or shorten the trend."
            )
        if dependent := dependent_columns(design):
            raise ValueError(
                f"The trend of {formula.text!r} has collinear terms: "
                f"{listing(formula.terms[i] for i in dependent)}. "
                "Drop one of them, or centre covariates that vary little about a large value, as in center(x)."
            )


def check_outliers(sample: "Sample") -> None:
    """Warn of gross outliers among each response's least-squares residuals."""
    for index, response in enumerate(sample.responses):
        present = ~np.isnan(sample.values[:, index])
        suspect_values.check_outliers(sample.table, response, present, sample.least_squares(index)[1])


def check_extent(sample: "Sample") -> None:
    """Refuse a sample whose rows all lie at one site, or all at one time."""
    if sample.diameter == 0:
        raise ValueError(f"All rows lie at one site. Check the coordinates {listing(sample.coords)}.")
    if sample.times and sample.times[1] == 0:
        raise ValueError(f"All rows have the same {sample.coords.time!r}. Check the column, or leave time out.")


def check_directions(sample: "Sample", remedy: str = "Leave anisotropic out.") -> None:
    """Refuse anisotropy with a single coordinate, or over too much of the globe for a plane to serve."""
    if len(sample.coords) == 1:
        raise ValueError(f"Anisotropy needs two or three coordinates. {remedy}")
    sample.frame.check_regional(sample.sites, "Anisotropy")


def maps_a_constant(sample: "Sample") -> bool:
    """Whether a single response is a constant that its trend can fit. A warning is given if so."""
    value = sample.values[0, 0]
    if np.ptp(sample.values) > 0 or np.abs(sample.least_squares()[1]).max() > 1e-10 * abs(value):
        return False
    warn(
        f"The response {sample.responses[0]} is constant ({value:g}), so the map is that constant, and nothing can "
        "be said of its uncertainty. If that is not expected, check the column."
    )
    return True


def check_variation(sample: "Sample", outliers: bool = True) -> None:
    """Refuse data from which no covariance can be estimated. With `outliers`, also warn of gross outliers."""
    check_extent(sample)
    for index, formula in enumerate(sample.formulas):
        values = sample.observed(index)[1]
        if np.ptp(values) == 0:
            raise ValueError(
                f"The response {formula.response} is constant ({values[0]:g}), so it has no variation to "
                "model. Check the column."
            )
        if np.abs(sample.least_squares(index)[1]).max() < 1e-13 * np.abs(values).max():
            raise ValueError(
                f"The trend of {formula.text!r} fits the response exactly, which leaves no variation to model. "
                "Drop the covariate that restates the response."
            )
    if outliers:
        check_outliers(sample)


def _pattern(own: PlacedTerm, sample: "Sample") -> np.ndarray | None:
    """The values of a random term in its response's rows, for one random draw of its coefficients.

    If the trend can fit these, it can fit anything that the term can. A spatial field gives None.
    """
    if own.term.is_spatial:
        return None
    rows = ~np.isnan(sample.values[:, own.response])
    random = np.random.default_rng(0)
    columns = sample.design[rows, own.columns]
    marks = sample.sites[rows, sample.marks][:, own.marks]
    values = columns @ random.normal(size=columns.shape[1])
    if marks.size:
        levels = pd.factorize(marks[:, 1])[0]
        values = values + marks[:, 0] * random.normal(size=levels.max() + 1)[levels]
    return values


def _signature(own: PlacedTerm, sample: "Sample") -> tuple:
    """A key that two random terms share if their covariances differ only in their parameters."""
    term = own.term
    rows = own.formula.inputs(sample.table[~np.isnan(sample.values[:, own.response])])
    slopes = rows.numbers(term.slope, term.label) / term.square**0.5
    along = rows.numbers(term.along, term.label)
    along = (along - along.min()) / (np.ptp(along) or 1)
    levels = rows.table.groupby(list(term.by), sort=False, observed=True).ngroup().to_numpy() if term.by else 0 * along
    kind = type(term), getattr(term, "dynamics", None), getattr(term, "period", None)
    # Adding 0.0 turns −0.0 into 0.0, whose bytes differ.
    return (
        own.response,
        kind,
        *((x.round(8) + 0.0).tobytes() for x in (slopes * np.sign(slopes.sum() or 1), along, levels)),
    )


def check_random_terms(sample: "Sample", has_nugget: bool) -> None:
    """Refuse a random term that is confounded with the trend, a normal response's nugget or another term."""
    seen = dict[object, PlacedTerm]()
    for own in sample.random.effects:
        label = own.term.label
        trend = sample.observed(own.response)[0]
        if seen.setdefault(sample.random.name(own), own) is not own:
            raise ValueError(
                f"{label} cannot be told from another term of {own.formula.text!r} that has the variance "
                f"sigma2[{own.term.name}]. Drop one. (x | g) includes (1 | g), and (0 + x | g) does not."
            )
        if (first := seen.setdefault(_signature(own, sample), own)) is not own:
            other = first.term.label
            raise ValueError(f"{other} and {label} cannot be told apart, since they vary alike in every row. Drop one.")
        if (pattern := _pattern(own, sample)) is not None and is_spanned(pattern, trend):
            raise ValueError(
                f"{label} cannot be told from the trend of {own.formula.text!r}, which already describes the same "
                "variation. Take its column out of the trend, or drop the term."
            )
        is_intercept = isinstance(own.term, GroupEffects) and own.term.slope is None
        if has_nugget and is_intercept and len(own.term.grouping.known) == len(trend):  # type: ignore[attr-defined]
            raise ValueError(f"{label} has a level for each row, and so cannot be told from the nugget. Drop the term.")
