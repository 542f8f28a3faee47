"""From a table to a fitted regression."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_dense, cores
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import likelihood_neighbours
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Coregional, Covariance, Exponential, Nonstationary, Nugget, Separable
from jaxgeo.covariance.base import lacks_nugget, on_host
from jaxgeo.covariance.families import FAMILIES, Isotropic
from jaxgeo.covariance.unbounded import check_sill
from jaxgeo.data.censoring import Censored, column_names
from jaxgeo.data.checks.adequacy import check_directions, check_extent, check_random_terms, check_trend, check_variation
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.checks.distances import check_range
from jaxgeo.data.columns import rows
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.field_covariates import NONSTATIONARY, wants_surfaces, with_covariates
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.responses import Counting, Family, Size, check_continuous
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.diagnostics import check_convergence, is_piled, report_piled
from jaxgeo.inference.estimation.anisotropy import Anisotropy, tempered
from jaxgeo.inference.estimation.likelihood_fitting import usual_predecessors
from jaxgeo.inference.mcmc.checkpoints import is_of_earlier_version, saved_draws
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.inference.nonstationary.sample_fit import usual_form
from jaxgeo.inference.priors import PriorsByName, Values
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.names import as_likelihood
from jaxgeo.prediction.predictor import repeatable
from jaxgeo.regression import choosing
from jaxgeo.regression.covariance_model import REACH, Structure
from jaxgeo.regression.glm.delta import DeltaFit
from jaxgeo.regression.glm.fitting import CountModel, chosen_form, fit_parts
from jaxgeo.regression.glm.model import Counts
from jaxgeo.regression.glm.nonstationary import with_fitted_surfaces
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.observations import Observations
from jaxgeo.regression.priors import (
    Priors,
    arbitrary_bounds,
    free_elements,
    given_priors,
    middle,
    residual_variances,
    resolve,
)
from jaxgeo.regression.result import RegressionFit
from jaxgeo.regression.sampling import Metropolis, sample_posterior
from jaxgeo.regression.tables import scalars

LARGEST_DENSE = 2000  # observations
_LARGEST_BY_DEFAULT = 1500  # for the default sampler, which with neighbours is the quicker beyond


def _check_repeats(sample: Sample, priors: Priors) -> None:
    noise = priors.terms.get("Psi", priors.terms.get("tau2", np.zeros(())))
    for index, response in enumerate(sample.responses):
        own = noise[index] if isinstance(noise, tuple) or np.ndim(noise) == 1 else noise
        if isinstance(own, np.ndarray | float) and not np.any(own):
            measured = sample.by_response[index]
            if (repeats := measured.exact_repeats()).any():
                raise ValueError(
                    f"{response} is measured more than once at a site, in {rows(measured.table, repeats)}, "
                    "which a model with no nugget cannot explain. Use a model with a nugget, or average the repeats."
                )


def _check_decay(sample: Sample, priors: Priors, correlation: str) -> None:
    """Warn of a φ that is fixed, or bounded below, where no two sites are correlated."""
    term = priors.terms.get("phi", ())
    for prior in term if isinstance(term, tuple) else [term]:
        support = getattr(prior, "support", None)
        bound = prior if support is None else getattr(getattr(support, "base_constraint", support), "lower_bound", 0)
        if (least := float(np.max(bound))) > 0:
            given = FAMILIES[correlation](1.0, 1 / least)
            check_range(f"phi ≥ {least:g}", partial(_correlation, given), sample.spacing, sample.coords, 1 / least)


def _correlation(model: Isotropic, distance: float) -> Array:
    return model.correlation(jnp.asarray(distance / model.range))


def _opened(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str],
    correlation: str,
    neighbors: int | str | None,
    missing: str,
    time: str | None,
    error_variance: ErrorColumns,
    counting: Counting | None,
    censored: Censored,
    largest_dense: int = LARGEST_DENSE,
) -> tuple[Sample, int | None]:
    check_choice("correlation", correlation, REACH)
    limits = column_names(censored)
    sample = open_sample(formula, data, coords, missing, time, error_variance, counting, limits, takes_terms=True)
    check_trend(sample, spare=3)
    if sample.counting:
        check_extent(sample)
        if sample.counting.family._is_continuous and sample.limits is None and np.ptp(sample.values) == 0:
            check_variation(sample)
        return sample, None
    check_variation(sample)
    check_random_terms(sample, has_nugget=True)
    if len(sample.formulas) == 1:
        check_continuous(sample.responses[0], sample.values)
    count = likelihood_neighbours(
        neighbors, len(sample), largest_dense // len(sample.formulas), usual_predecessors(sample)
    )
    if count is None:
        check_dense(sample.values.size, 4 * min(cores(), 4), "observations", "Give neighbors=15.")
    return sample, count


def _check_template(sample: Sample, model: int | None, template: Covariance | None) -> None:
    if model not in (None, 3) or (model and len(sample.formulas) > 1):
        raise ValueError("A covariance, anisotropy or time takes the place of model. Leave one out.")
    if template is not None:
        check_form(template, sample)
        check_sill(template, "A regression", "Use jg.kriging.fit, or a family with a long range.")


def _counting(
    family: Family | Sequence[Family],
    trials: Size | Sequence[Size],
    exposure: Size | Sequence[Size],
    given: PriorsByName,
    correlation: str,
    covariance: object,
) -> Counting | None:
    """A likelihood that names no parameters of its own takes those priors that the covariance does not."""
    if not isinstance(family, str | Likelihood):
        return Counting.of(family, trials, exposure)
    likelihood = as_likelihood(family)
    if likelihood._is_named_by_priors:
        usual = Separable(FAMILIES.get(correlation, Exponential)(1.0, 1.0).anisotropic(0.0, 1.0), Exponential(1.0, 1.0))
        form = covariance if isinstance(covariance, Covariance) else usual
        claimed = {"beta", "tau2", *(own.symbol for own in parameters_of(form))}
        likelihood = likelihood._bound({name: middle(prior) for name, prior in given.items() if name not in claimed})
    return Counting.of(likelihood, trials, exposure)


def _given_form(
    sample: Sample, covariance: Covariance | str | None, model: int | None, correlation: str, anisotropic: bool | None
) -> tuple[Covariance | None, int | None]:
    """The covariance and the number of the model. "nugget" is model 1, or for counts an effect of each site."""
    has_rival = bool(anisotropic) or correlation != "exponential"
    if covariance == NONSTATIONARY and correlation == "exponential" and model is None:
        return None, None
    if covariance is None or (isinstance(covariance, Covariance) and not has_rival):
        return covariance, model
    if covariance == "nugget" and not has_rival and model is None:
        if sample.counting and len(sample.formulas) > 1:
            return Coregional(0.1 * np.eye(len(sample.formulas)), Nugget(1.0)), None
        return (Nugget(0.1), None) if sample.counting else (None, 1)
    raise ValueError(
        "covariance must be 'nugget', or a model such as Exponential(1, 300).anisotropic(0, 0.5) + Nugget(0.1), or "
        "'nonstationary'. It takes the place of correlation, anisotropic and model. For a family's name, use "
        "correlation."
    )


def _resolved(
    sample: Sample, given: PriorsByName, model: int | None, correlation: str, template: Covariance | None
) -> tuple[Structure, Priors]:
    if template is not None:
        _check_template(sample, model, template)
    structure = Structure.of(sample, given, model, correlation, template, residual_variances(sample))
    priors = resolve(sample, given, structure)
    if template is None or lacks_nugget(template):
        _check_repeats(sample, priors)
    if template is None:
        _check_decay(sample, priors, correlation)
    return structure, priors


def _chosen(
    sample: Sample, correlation: str, anisotropic: bool | None, untouched: bool, progress: bool
) -> choosing.ChosenForm:
    """Only a model that the user has left `untouched` is extended unasked."""
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if sample.random:
        pilot = _chosen(sample.without_terms(), correlation, anisotropic, False, progress)
        return pilot._replace(template=pilot.template and tempered(pilot.template))
    if sample.coords.time or (anisotropic and len(sample.formulas) > 1):
        return choosing.choose_jointly(sample, correlation, bool(anisotropic), progress)
    if anisotropic:
        check_directions(sample)
    elif not untouched or len(sample.formulas) > 1:
        return choosing.ChosenForm()
    anisotropy: Anisotropy = "always" if anisotropic else "vertical" if anisotropic is None else "never"
    return choosing.choose(sample, correlation, anisotropy, untouched, progress)


def _with_surfaces(
    sample: Sample, form: Covariance | None, anisotropic: bool | None, progress: bool
) -> choosing.ChosenForm:
    """The non-stationary model that has been asked for, by its name or by a `form`."""
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if anisotropic:
        check_directions(sample)
    if isinstance(form, Nonstationary) or sample.random:
        form = form if isinstance(form, Nonstationary) else usual_form(anisotropic)
        return choosing.with_surfaces(sample, form, anisotropic, progress)
    is_tried = anisotropic is None and sample.frame.is_regional(sample.sites)
    return choosing.by_default(sample, "always" if anisotropic else "clear" if is_tried else "never", True, progress)


def _count_model(
    sample: Sample,
    correlation: str,
    model: int | None,
    template: Covariance | None,
    priors: PriorsByName,
    neighbors: int | str | None,
    is_exact: bool,
) -> CountModel:
    if model == 3 and not sample.is_linked:
        model = None
    if model is not None and not sample.is_linked:
        raise ValueError("Censored values take model 3. For no spatial correlation, give covariance='nugget'.")
    if model is not None:
        raise ValueError("model numbers the structures of a normal response. For a nugget, give tau2 a prior.")
    if template is not None:
        _check_template(sample, model, template)
    problem = CountModel.of(sample, correlation, template, priors, neighbors, is_exact)
    if template is None:
        _check_decay(sample, problem.priors, correlation)
    return problem


def _check_bounds(result: RegressionFit, structure: Structure, priors: Priors, given: Collection[str]) -> None:
    """Warn of parameters whose draws crowd against a bound that the user did not choose."""
    for name in [name for name in structure.parameters if name not in given]:
        declared = structure.parameters[name].declared
        for label, draws in scalars(result.draws, {name: result.free[name]}, result.sample).items():
            for bound in arbitrary_bounds(declared, priors.terms[name]):
                if is_piled(np.abs(np.log(np.maximum(draws, 1e-300) / bound))):
                    wider = np.sort([bound * 100, bound / 100] if declared.symbol != "nu" else [0.1, 10])
                    example = f"priors={{{name!r}: LogUniform({wider[0]:.2g}, {wider[1]:.2g})}}"
                    report_piled(label, bound, f"Give it a wider prior, such as {example}")


def _checked(result: RegressionFit, schedule: Schedule) -> RegressionFit:
    advice = (
        "Raise draws, or leave it out to sample for as long as needed"
        if schedule.draws
        else "Raise draws or target_ess"
    )
    other = "auto" if result.sampler == "NUTS" else "nuts"
    check_convergence(
        result.summary(), result.stats, f"{advice}; failing that, narrow the priors or try sampler={other!r}."
    )
    return result


@double_precision()
def prepare(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str] = ("x", "y"),
    *,
    time: str | None = None,
    error_variance: ErrorColumns = None,
    correlation: str = "exponential",
    model: int | None = None,
    covariance: Covariance | Literal["nugget"] | None = None,
    priors: PriorsByName | None = None,
    neighbors: int | str | None = None,
    missing: str = "raise",
    family: Family | Sequence[Family] = "gaussian",
    trials: Size | Sequence[Size] = None,
    exposure: Size | Sequence[Size] = None,
    censored: Censored = None,
) -> tuple[Observations | Counts, Priors]:
    """The arguments of the NumPyro `model` for a table, checked as `fit` would, with its default priors.

    Examples:
        >>> observations, priors = jg.regression.prepare("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
        >>> observations.design.shape, list(priors.sites())
        ((155, 2), ['sigma2', 'tau2', 'phi'])
    """
    given = given_priors(priors)
    formula = with_covariates(formula, covariance)
    counting = _counting(family, trials, exposure, given, correlation, covariance)
    sample, count = _opened(
        formula, data, coords, correlation, neighbors, missing, time, error_variance, counting, censored
    )
    if wants_surfaces(sample, covariance):
        raise ValueError("Surfaces are not sampled. Give those of a fit, as in covariance=fit.covariance.")
    if time and covariance is None:
        raise ValueError("With time, give a space–time covariance, such as a kriging fit's.")
    form, model = _given_form(sample, covariance, model, "exponential", None)
    template = form and on_host(form)
    if isinstance(sample, TwoPartSample):
        raise ValueError("A delta model is two models. Prepare presence with family='binomial', and then the amounts.")
    if sample.counting:
        return _count_model(sample, correlation, model, template, given, neighbors, True).prepared()
    structure, resolved = _resolved(sample, given, model, correlation, template)
    return Observations.of(sample, count, structure.form if sample.random else template, correlation), resolved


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

    Args:
        formula: such as "log(zinc) ~ sqrt(dist)", or a list with a formula for each response. With several
            responses, any of them may be missing at a site. It may have random terms: (1 | g), (x | g), s(x),
            spatial(x), spatial(by=year) and walk(month).
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        family: "gaussian"; or "binomial", "beta_binomial", "poisson", "negative_binomial",
            "zero_inflated_poisson", "zero_inflated_negative_binomial", "gamma", "lognormal", "tweedie", "beta",
            "student_t" or an object of `jg.likelihoods`, which give a `CountFit`. Those have no tau2 unless it has a
            prior or the `covariance` a nugget, and beyond 1,000 distinct sites they take the Vecchia–Laplace
            approximation. "delta_gamma" and "delta_lognormal" give a `DeltaFit`, and take one formula, or a list of
            two: for presence and for the positive amounts. Several responses take one built-in family or a list with
            one for each, and give a `JointFit`.
        trials: for a binomial, the column that says what each count is out of, or one number. By default 1.
            Several responses take a list, with None for any that has none; and so for `exposure`.
        exposure: for other counts, the column of time, area or population that multiplies the rate, or one number.
        censored: the name of a column that is true or "left" where the value is below the one given, "right" where it
            is above, and false or "exact" where it was measured. Or the names of two columns with lower and upper
            limits. A response with entries such as "<0.5", ">200" or "1-5" is censored without this.
        time: the name of a column of dates, which count in days, or of numbers. Without a
            `covariance`, the form is the one that kriging would choose.
        error_variance: the name of a column with each row's known measurement variance; or one for each formula.
            For counts it is the variance of an error in the row's logit or log rate.
        correlation: "exponential", "matern", "spherical" or "gaussian", as functions of φ · distance. If it is
            left out, and no model, priors or start are given, the data of one normal response choose between the
            exponential and a Matérn whose smoothness is held at 3/2 or 5/2.
        model: the structure, numbered 1 to 7 as in the paper. By default 3 for one response, and for
            several 6, or what the shapes of the priors imply.
        covariance: any covariance in place of `correlation`. Its form is kept and its numbers are
            starting values. They are named sigma2, phi (1 / range), nu, tau2 or by their fields; again, with _2.
            In space and time, those of a part begin with time_, joint_ or, for its nugget, space_.
            For several responses it is a sum of `Coregional` parts, whose matrices are K, K_2 and Psi.
            "nugget" gives the baseline with no spatial correlation. "nonstationary", or a `Nonstationary` without
            surfaces, first estimates how the covariance varies with place, and then samples its base.
        anisotropic: True estimates a direction and ratios, and False forbids them. With no correlation, model,
            priors or start, a normal response is given whatever the data show clearly: anisotropy, a second structure
            where the sites leave wide gaps, and non-stationarity.
        priors: by parameter (beta sigma2 tau2 phi nu, or beta K Psi phi nu), a NumPyro distribution, a
            value to fix it at, or a list of these by element. Those left out follow the data's scale. A family's
            parameters have their own names. In a delta model, "presence" and "positive" may each hold a dictionary.
        sampler: "interpolated" runs Metropolis on an interpolant of the marginal likelihood, whose error is measured.
            "independence", "nuts", "metropolis" and the settings of `Metropolis` are exact. "laplace" is an
            approximation about the MAP estimate. "auto" takes the first from 100 sites, if it proves accurate, and the
            last beyond 20,000 observations.
        neighbors: use Vecchia's likelihood with this many neighbours, or "all". By default it is dense up to 1,500
            observations, or 2,000 with a `checkpoint` or a named `sampler`, and has 15 neighbours beyond.
            With a `family` it is dense up to 1,000 sites, and takes more neighbours beyond 20,000.
        start: starting values by parameter.
        chains: the number of chains; they share the machine's cores.
        warmup: steps per chain to tune on and discard. The default depends on the sampler.
        draws: draws to keep per chain. By default sampling goes on until `target_ess` is reached.
        target_ess: the least bulk effective sample size of any parameter.
        thin: keep one step in this many.
        seed: the same seed gives the same draws.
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
    counting = _counting(family, trials, exposure, given, correlation, covariance)
    # A checkpoint may be of a dense fit by an earlier version, whose default was always the exponential.
    correlation = str(correlation) if is_of_earlier_version(checkpoint) else correlation
    largest = _LARGEST_BY_DEFAULT if sampler == "auto" and checkpoint is None else LARGEST_DENSE
    sample, count = _opened(
        formula, data, coords, correlation, neighbors, missing, time, error_variance, counting, censored, largest
    )
    if time:
        _check_template(sample, model, None)
    form, model = _given_form(sample, covariance, model, correlation, anisotropic)
    is_varying = wants_surfaces(sample, covariance)

    def with_likelihood(sample: Sample, given: PriorsByName, start: Values, schedule: Schedule) -> CountFit:
        template = on_host(form) if form else chosen_form(sample, correlation, anisotropic, progress)
        if is_varying:
            template = with_fitted_surfaces(sample, template, anisotropic, given, neighbors, progress)
        is_exact = sampler in ("independence", "nuts") or "W" in saved_draws(schedule.checkpoint)
        problem = _count_model(sample, correlation, model, template, given, neighbors, is_exact)
        result = problem.fit(sampler, start, schedule)
        _check_bounds(result, problem.structure, problem.priors, given)
        _checked(result, schedule)
        return result

    if isinstance(sample, TwoPartSample):
        return fit_parts(with_likelihood, sample, given, start or {}, schedule)
    if sample.counting:
        return with_likelihood(sample, given, start or {}, schedule)
    if is_varying:
        chosen = _with_surfaces(sample, form, anisotropic, progress)
    elif covariance is None:
        chosen = _chosen(sample, correlation, anisotropic, not (model or priors or start), progress)
    else:
        chosen = choosing.ChosenForm(form and on_host(form))
    structure, resolved = _resolved(sample, {**chosen.priors, **given}, model, correlation, chosen.template)
    free = {"beta": np.ones(len(sample.terms), bool)} | free_elements(resolved)
    named = partial(scalars, masks=free, sample=sample)
    drawn = sample_posterior(sample, resolved, structure, sampler, start or {}, schedule, named, count)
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
        neighbors=count,
        mode=drawn.mode,
        covariance=chosen.reported or chosen.template,
        source=chosen.source,
    )
    _check_bounds(result, structure, resolved, given)
    return _checked(result, schedule)
