"""`fit`, which checks its arguments, chooses a model and a sampler, and returns a fitted regression."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import on_host
from jaxgeo.data.censoring import Censored
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.field_covariates import wants_surfaces, with_covariates
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.responses import Family, Size
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.atomic import PathLike
from jaxgeo.inference.mcmc.checkpoints import is_of_earlier_version, saved_draws
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.inference.priors import PriorsByName, Values
from jaxgeo.prediction.validation.methods import repeatable
from jaxgeo.regression import choosing
from jaxgeo.regression.arguments import (
    LARGEST_DENSE,
    checked_count_model,
    given_form,
    opened_sample,
    response_family,
    structure_and_priors,
)
from jaxgeo.regression.checks import check_bounds, check_chains, check_template
from jaxgeo.regression.glm.delta import DeltaFit
from jaxgeo.regression.glm.fitting import chosen_form, fit_parts
from jaxgeo.regression.glm.nonstationary import with_fitted_surfaces
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.normal.sampling import Metropolis, sample_posterior
from jaxgeo.regression.priors import (
    free_elements,
    given_priors,
)
from jaxgeo.regression.result import RegressionFit
from jaxgeo.regression.tables import scalars

# The most observations that the default sampler fits with a dense matrix. Beyond this, neighbours are quicker.
_LARGEST_BY_DEFAULT = 1500


@repeatable
@double_precision()
def fit(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str] = ("x", "y"),
    *,
    family: Family | Sequence[Family] = "gaussian",
    trials: Size | Sequence[Size] = None,
    exposure: Size | Sequence[Size] = None,
    censored: Censored = None,
    time: str | None = None,
    error_variance: ErrorColumns = None,
    correlation: str = choosing.USUAL_CORRELATION,
    model: int | None = None,
    covariance: Covariance | Literal["nugget", "nonstationary"] | None = None,
    anisotropic: bool | None = None,
    priors: PriorsByName | None = None,
    sampler: str | Metropolis = "auto",
    neighbors: int | str | None = None,
    start: Values | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_ess: float = 1000,
    thin: int = 1,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    missing: str = "raise",
) -> RegressionFit | DeltaFit:
    """Sample the posterior of a spatial regression.

    The result is a `RegressionFit` for a normal response, or a `CensoredFit` if some of its values are censored. Other
    families give a `CountFit`, a `JointFit` or a `DeltaFit`.

    Args:
        formula: a formula such as "log(zinc) ~ sqrt(dist)", or a list with one for each response. With several
            responses, any of them may be missing at a site. It may have random terms: (1 | g), (x | g), s(x),
            spatial(x), spatial(by=year) and walk(month).
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        family: "gaussian"; or "binomial", "beta_binomial", "poisson", "negative_binomial",
            "zero_inflated_poisson", "zero_inflated_negative_binomial", "gamma", "lognormal", "tweedie", "beta",
            "student_t" or an object of `jg.likelihoods`, which give a `CountFit`. These families have no nugget unless
            tau2 is given a prior or the `covariance` has one. Beyond 1,000 distinct sites they use the Vecchia–Laplace
            approximation. "delta_gamma" and "delta_lognormal" give a `DeltaFit`, and take one formula, or a list of
            two: for presence and for the positive amounts. Several responses take one built-in family or a list with
            one for each, and give a `JointFit`.
        trials: for a binomial, the column that says what each count is out of, or one number. By default 1.
            Several responses take a list, with None for any that has none. The same holds for `exposure`.
        exposure: for other counts, the column of time, area or population that multiplies the rate, or one number.
        censored: the name of a column that is true or "left" where the value is below the one given, "right" where it
            is above, and false or "exact" where it was measured. Or the names of two columns with lower and upper
            limits. A response with entries such as "<0.5", ">200" or "1-5" is censored without this argument.
        time: the name of a column of dates, which count in days, or of numbers. Without a
            `covariance`, the form is the one that kriging would choose.
        error_variance: the name of a column with each row's known measurement variance; or one for each formula.
            For counts it is the variance of an error in the row's logit or log rate.
        correlation: "exponential", "matern", "spherical" or "gaussian", as functions of φ · distance. If it is
            left out, and no model, priors or start are given, the data of one normal response choose between the
            exponential and a Matérn whose smoothness is fixed at 3/2 or 5/2.
        model: the covariance structure, numbered 1 to 7 as in Finley, Banerjee and Carlin (2007). The default is 3 for
            one response. For several it is 6, or the model that the shapes of the priors imply.
        covariance: any covariance model, in place of `correlation`. Its form is kept and its numbers are starting
            values. They are named sigma2, phi (1 / range), nu and tau2, or after their attributes. A name that occurs
            again ends in _2. In a space–time model, the names of a part begin with time_, joint_ or, for the spatial
            nugget, space_. For several responses, give a sum of `Coregional` parts, whose matrices are K, K_2 and Psi.
            "nugget" gives the baseline with no spatial correlation. "nonstationary", or a `Nonstationary` without
            surfaces, first estimates how the covariance varies over the region, and then samples its base's parameters.
        anisotropic: True estimates a direction and ratios, and False forbids them. With no correlation, model,
            priors or start, a normal response is given whatever the data show clearly: anisotropy, a second structure
            where the sites leave wide gaps, and non-stationarity.
        priors: a dictionary by parameter. The names are beta, sigma2, tau2, phi and nu, with K and Psi in place of
            sigma2 and tau2 for several responses. Each entry is a NumPyro distribution, a fixed value, or a list of
            these by element. Priors that are left out follow the data's scale. A family's parameters have their own
            names. In a delta model, "presence" and "positive" may each hold a dictionary.
        sampler: "interpolated" runs Metropolis on an interpolant of the marginal likelihood, whose error is measured.
            "independence", "nuts", "metropolis" and the settings of `Metropolis` are exact. "laplace" is an
            approximation about the posterior mode. "auto" takes "interpolated" from 100 sites, if it proves accurate,
            and "laplace" beyond 20,000 observations.
        neighbors: the number of neighbours in Vecchia's likelihood, or "all" for the dense one. By default it is dense
            up to 1,500 observations, or 2,000 with a `checkpoint` or a named `sampler`, and has 15 neighbours beyond.
            With a `family` it is dense up to 1,000 sites, and takes more neighbours beyond 20,000.
        start: starting values by parameter.
        chains: the number of chains; they share the machine's cores.
        warmup: steps per chain to tune on and discard. The default depends on the sampler.
        draws: draws to keep per chain. By default sampling goes on until `target_ess` is reached.
        target_ess: the bulk effective sample size that every parameter must reach.
        thin: keep one step in this many.
        seed: the seed of the random numbers. The same seed gives the same draws.
        progress: show progress bars.
        checkpoint: a file in which the run keeps its state. The same call resumes from it after an interruption.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.

    Examples:
        >>> from numpyro.distributions import InverseGamma
        >>> priors = {"tau2": InverseGamma(2, 0.05)}
        >>> fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse(), priors=priors)
        >>> round(float(fit.summary().loc["beta[sqrt(dist)]", "mean"]), 1)
        -2.6
    """
    schedule = Schedule(
        chains=chains,
        warmup=warmup,
        draws=draws,
        target_ess=target_ess,
        thin=thin,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
    )
    given = given_priors(priors)
    formula = with_covariates(formula, covariance)
    counting = response_family(family, trials, exposure, given, correlation, covariance)
    # A checkpoint may be of a dense fit by an earlier version, whose default was always the exponential.
    correlation = str(correlation) if is_of_earlier_version(checkpoint) else correlation
    largest = _LARGEST_BY_DEFAULT if sampler == "auto" and checkpoint is None else LARGEST_DENSE
    sample, neighbour_count = opened_sample(
        formula, data, coords, correlation, neighbors, missing, time, error_variance, counting, censored, largest
    )
    if time:
        check_template(sample, model, None)
    form, model = given_form(sample, covariance, model, correlation, anisotropic)
    is_nonstationary = wants_surfaces(sample, covariance)

    def with_likelihood(sample: Sample, given: PriorsByName, start: Values, schedule: Schedule) -> CountFit:
        """Fit a response that is censored or not normal, or one part of a delta model."""
        template = on_host(form) if form else chosen_form(sample, correlation, anisotropic, progress)
        if is_nonstationary:
            template = with_fitted_surfaces(sample, template, anisotropic, given, neighbors, progress)
        is_exact = sampler in ("independence", "nuts") or "W" in saved_draws(schedule.checkpoint)
        problem = checked_count_model(sample, correlation, model, template, given, neighbors, is_exact)
        result = problem.fit(sampler, start, schedule)
        check_bounds(result, problem.structure, problem.priors, given)
        check_chains(result, schedule)
        return result

    if isinstance(sample, TwoPartSample):
        return fit_parts(with_likelihood, sample, given, start or {}, schedule)
    if sample.counting:
        return with_likelihood(sample, given, start or {}, schedule)
    if is_nonstationary:
        chosen = choosing.nonstationary_form(sample, form, anisotropic, progress)
    elif covariance is None:
        untouched = not (model or priors or start)
        chosen = choosing.chosen_form(sample, correlation, anisotropic, untouched, progress)
    else:
        chosen = choosing.ChosenForm(form and on_host(form))
    structure, resolved = structure_and_priors(sample, {**chosen.priors, **given}, model, correlation, chosen.template)
    free = {"beta": np.ones(len(sample.terms), bool)} | free_elements(resolved)
    named = partial(scalars, masks=free, sample=sample)
    drawn = sample_posterior(sample, resolved, structure, sampler, start or {}, schedule, named, neighbour_count)
    if chosen.least_squares and chosen.template:
        drawn.draws["beta"] = choosing.least_squares_draws(sample, chosen.template, drawn.stats["lp"].shape, seed)
        free = free | {"beta": np.ones(sample.design.shape[1], bool)}
    result = RegressionFit(
        sample=sample,
        correlation=chosen.correlation or str(correlation),
        sampler=drawn.sampler,
        draws=drawn.draws,
        stats=drawn.stats,
        free=free,
        integrated="beta" not in resolved.terms,
        normal=resolved.normal,
        neighbors=neighbour_count,
        mode=drawn.mode,
        covariance=chosen.reported or chosen.template,
        source=chosen.source,
    )
    check_bounds(result, structure, resolved, given)
    check_chains(result, schedule)
    return result
