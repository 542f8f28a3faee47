"""Whether a sample holds enough to estimate a trend, a covariance or a direction."""

import numpy as np

from jaxgeo.core.problems import listing, warn
from jaxgeo.data import screening
from jaxgeo.data.sample import Sample


def dependent_columns(design: np.ndarray) -> list[int]:
    """The first set of linearly dependent columns, or none."""
    norms = np.linalg.norm(design, axis=0)
    triangle = np.asarray(np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r"))
    for last in range(design.shape[1]):
        if last >= len(triangle) or abs(triangle[last, last]) < 1e-11:
            weights = np.linalg.lstsq(triangle[:, :last], triangle[:, last])[0]
            return [*np.flatnonzero(np.abs(weights) > 1e-6), last]
    return []


def check_trend(sample: Sample, spare: int) -> None:
    """Refuse trends that cannot be estimated with `spare` observations left over."""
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


def check_outliers(sample: Sample) -> None:
    for index, response in enumerate(sample.responses):
        present = ~np.isnan(sample.values[:, index])
        screening.check_outliers(sample.table, response, present, sample.least_squares(index)[1])


def check_extent(sample: Sample) -> None:
    if sample.diameter == 0:
        raise ValueError(f"All rows lie at one site. Check the coordinates {listing(sample.coords)}.")
    if sample.times and sample.times[1] == 0:
        raise ValueError(f"All rows have the same {sample.coords.time!r}. Check the column, or leave time out.")


def check_directions(sample: Sample, remedy: str = "Leave anisotropic out.") -> None:
    if len(sample.coords) == 1:
        raise ValueError(f"Anisotropy needs two or three coordinates. {remedy}")
    sample.frame.check_regional(sample.sites, "Anisotropy")


def maps_a_constant(sample: Sample) -> bool:
    """Whether a single response is a constant that its trend can fit. If so, it warns."""
    value = sample.values[0, 0]
    if np.ptp(sample.values) > 0 or np.abs(sample.least_squares()[1]).max() > 1e-10 * abs(value):
        return False
    warn(
        f"The response {sample.responses[0]} is constant ({value:g}), so the map is that constant, and nothing can "
        "be said of its uncertainty. If that is not expected, check the column."
    )
    return True


def check_variation(sample: Sample, outliers: bool = True) -> None:
    """Refuse data from which no covariance can be learnt, and warn of `outliers` that would decide it."""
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
