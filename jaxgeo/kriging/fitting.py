"""The entry point `fit`, which checks a table and the user's options, settles the covariance and builds the result."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import neighbour_count
from jaxgeo.covariance import Covariance, Nonstationary
from jaxgeo.covariance.base import on_host
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.data.checks.adequacy import check_random_terms, check_trend
from jaxgeo.data.checks.covariance_form import check_form, check_ranges
from jaxgeo.data.columns import rows
from jaxgeo.data.field_covariates import wants_surfaces, with_covariates
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.forms import Template
from jaxgeo.kriging import nonstationary, terms
from jaxgeo.kriging.choosing import LARGEST_GLOBAL, ChosenCovariance, choose
from jaxgeo.kriging.result import KrigingFit
from jaxgeo.kriging.solving import NeighbourLimits
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.validation.methods import repeatable


def _check_repeats(covariance: Covariance, sample: Sample) -> None:
    """Refuse repeated sites for a response that has no nugget, since its matrix would be singular."""
    for own, nugget in zip(sample.by_response, np.diagonal(np.atleast_2d(covariance.nugget)), strict=True):
        if nugget == 0 and (repeats := own.exact_repeats()).any():
            raise ValueError(
                f"Sites are repeated{' at one time' * bool(sample.times)} in {rows(own.table, repeats)}, which a "
                "covariance with no nugget cannot explain. Add a Nugget, or average the repeats."
            )


def _checked_mean(mean: ArrayLike | None, sample: Sample) -> np.ndarray | None:
    """The known coefficients of the trend. If none are given, check that they can be estimated, and return None."""
    if mean is None:
        check_trend(sample, spare=0)
        return None
    if unmeasured := [own.responses[0] for own in sample.by_response if not len(own)]:
        raise ValueError(f"{unmeasured[0]} has no values. Check the column, or leave its formula out.")
    coefficients = np.atleast_1d(np.asarray(mean, dtype=float))
    if coefficients.shape != (len(sample.terms),) or not np.isfinite(coefficients).all():
        raise ValueError(f"mean must give a finite number for each term of the trend ({', '.join(sample.terms)}).")
    return coefficients


def _limits(
    sample: Sample, neighbors: int | str | None, radius: float | None, octant: int | None, simple: bool
) -> NeighbourLimits:
    """The neighbourhood that the user's options imply. `simple` says that the trend is known."""
    size = sum(map(len, sample.by_response))
    largest = size if radius is not None or octant is not None else LARGEST_GLOBAL
    count = neighbour_count(neighbors, size if neighbors is None else len(sample), largest)
    # Each neighbourhood must have enough sites for the coefficients that it estimates by itself.
    local_terms = 0 if simple or sample.random else max(len(formula.terms) for formula in sample.formulas)
    Neighbourhood(sample.sites, count, radius, octant=octant).check(local_terms)
    return NeighbourLimits(count, radius, layered=neighbors is None and count is not None, octant=octant)


def _given(covariance: Covariance, sample: Sample, anisotropic: bool | None) -> ChosenCovariance:
    """Check that the user's own covariance suits the sample, and accept it as it is."""
    if anisotropic:
        raise ValueError(
            "A given covariance is used as it is. Write it as model.anisotropic(azimuth, ratio), or give a family's "
            "name to have the anisotropy estimated."
        )
    check_form(covariance, sample)
    check_ranges(covariance, sample)
    return ChosenCovariance(covariance, "given")


@repeatable
@double_precision()
def fit(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str] = ("x", "y"),
    *,
    time: str | None = None,
    error_variance: ErrorColumns = None,
    covariance: Template | None = None,
    anisotropic: bool | None = None,
    mean: ArrayLike | None = None,
    neighbors: int | str | None = None,
    radius: float | None = None,
    octant: int | None = None,
    term_parameters: Mapping[str, float] | None = None,
    missing: str = "raise",
    progress: bool = True,
) -> KrigingFit:
    """Fit a kriging model to a table, and return a `KrigingFit` that predicts, simulates and cross-validates.

    Unless a covariance is given, it is estimated by restricted maximum likelihood (REML). It is then treated as known.

    Args:
        formula: "z ~ 1" for ordinary kriging, or with covariates for universal kriging. A list of formulas
            cokriges their responses, of which any may be missing at a site. Random terms, such as (1 | g), s(x),
            spatial(x), spatial(by=year) and walk(month), have their variances estimated by REML.
        data: a table with the coordinates, response and covariates; or a table or raster for each formula.
        coords: the names of one, two or three coordinate columns.
        time: the name of the column of times, for space–time kriging. It holds numbers, or dates, which count in days.
        error_variance: the name of a column with each row's known measurement variance; or one for each formula.
        covariance: a covariance model, which is used as it is; or the name of a family, which is fitted with a nugget
            by REML. A list of names gives a sum of nested structures. By default the family and its smoothness are
            chosen from the data, a second structure is tried where the sites leave wide gaps, and the covariance
            varies with location if the evidence for that is clear. "nonstationary", or a `Nonstationary` whose
            surfaces are not yet fitted, makes it vary whatever the evidence. Several responses get one or two
            `Coregional` structures. With `time`, the names "separable", "product_sum" and "sum_metric" give those
            forms, and by default all three are compared. "nugget" gives a baseline with no spatial correlation.
        anisotropic: True estimates the direction and ratios of a geometric anisotropy, and False forbids one. By
            default an anisotropy is kept if the evidence is clear, but for a named family only a separate vertical
            range is tried.
        mean: the known mean, or the known coefficients of the trend, for simple kriging.
        neighbors: how many of the nearest sites of each response to predict from, or "all". By default all sites are
            used, up to 5,000. Beyond that, each prediction uses the nearest 32, and up to 48 sparser ones from
            farther off, which carry it across large gaps.
        radius: use only sites within this distance. Both `neighbors` and `radius` follow the covariance's anisotropy,
            and the radius is measured along its main axis.
        octant: use at most this many sites from each quadrant, or in three dimensions each octant, like gstat's
            omax and GSLIB's noct. Giving a radius too keeps the search quick at the edges of the region.
        term_parameters: values at which to fix parameters of the random terms, as in {"sigma2[vessel]": 0.1}.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.
        progress: whether to show a progress bar.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> jg.kriging.fit("log(zinc) ~ sqrt(dist)", data).source
        'fitted by REML'
        >>> model = jg.covariance.Spherical(0.59, 874) + jg.covariance.Nugget(0.04)
        >>> jg.kriging.fit("log(zinc) ~ 1", data, covariance=model, neighbors=40).source
        'given'
    """
    formula = with_covariates(formula, covariance)
    sample = open_sample(formula, data, coords, missing, time, error_variance, takes_terms=True)
    held = terms.checked_values(sample, term_parameters)
    is_varying = wants_surfaces(sample, covariance)
    check_random_terms(sample, has_nugget=is_varying or not isinstance(covariance, Covariance))
    known = _checked_mean(mean, sample)
    limits = _limits(sample, neighbors, radius, octant, simple=known is not None)
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if is_varying:
        form = covariance if isinstance(covariance, Nonstationary) else None
        chosen = nonstationary.estimate(sample, form, anisotropic, held, limits.moving, progress)
    elif isinstance(covariance, Covariance):
        chosen = _given(covariance, sample, anisotropic)
    elif not sample.random:
        chosen = choose(sample, covariance, anisotropic, limits.moving, progress)
    if sample.random and not is_varying:
        chosen = terms.estimate(sample, covariance, anisotropic, held, progress)
    model = on_host(chosen.covariance)
    known = chosen.mean if known is None else known
    if known is not None:
        check_sill(model, "Simple kriging", "Leave mean out.")
    _check_repeats(model, sample)
    result = KrigingFit(
        sample=sample,
        covariance=model,
        mean=known,
        source=chosen.source,
        term_parameters=dict(chosen.term_parameters),
        held=tuple(held),
        **limits._asdict(),
    )
    if not limits.moving:
        result._kriger.system  # noqa: B018  (a singular matrix is reported now, not at the first prediction)
    return result
