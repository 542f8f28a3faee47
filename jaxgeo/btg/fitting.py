"""The entry point `jg.btg.fit`, which checks a table and its options, and integrates over the parameters."""

import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy.spatial.distance import pdist

from jaxgeo.btg import integration
from jaxgeo.btg.anisotropy import estimate, to_isotropic
from jaxgeo.btg.checks import (
    LAMBDA_RANGE,
    check_integration,
    check_lambda,
    check_middle,
    check_options,
    check_repeats,
    check_sample,
)
from jaxgeo.btg.families import Function, notice_edited_functions, paper_priors
from jaxgeo.btg.predictor import model_of
from jaxgeo.btg.result import BTGFit
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_dense, check_memory, cores
from jaxgeo.core.messages import check_choice, check_count, check_positive
from jaxgeo.core.neighbours.gap_width import wide_gap
from jaxgeo.core.neighbours.search import likelihood_neighbours
from jaxgeo.core.progress import estimated_bar
from jaxgeo.data.checks.normal_response import check_heaps
from jaxgeo.data.columns import rows
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS, GaussianLikelihood
from jaxgeo.inference.priors import PriorsByName, notice_edited_priors
from jaxgeo.prediction.gap_choice import across_gaps
from jaxgeo.prediction.validation.methods import repeatable

LARGEST_DENSE = 1000  # the most sites that are fitted with a dense matrix by default
_FOR_AMOUNTS = (
    " For amounts such as rainfall add z_range=(0, np.inf), or the map can be negative; and lambda_range=(0, 1), or "
    "many zeros can make its intervals infinite."
)


def _with_polynomial(sample: Sample, order: int) -> Sample:
    """The sample with a polynomial of this degree in the coordinates added to its trend."""
    check_count("order", order, least=0, most=50)
    if order == 0:
        return sample
    if sample.coords.geographic and np.ptp(sample.table[sample.coords[0]]) > 180:
        raise ValueError("A polynomial trend would jump at the date line. Give longitudes that run on past 180°.")
    terms = [
        f"I({' * '.join(f'center(`{name}`)' for name in names)})"
        for degree in range(1, order + 1)
        for names in itertools.combinations_with_replacement(sample.coords, degree)
    ]
    formula = ParsedFormula.of(" + ".join([sample.formulas[0].text, *terms]), sample.table.columns)
    return Sample.build([formula], sample.table, sample.coords, sample.missing)


def _widest(sites: np.ndarray) -> float:
    """The largest distance between sites. Of many sites, only the outermost in 200 random directions are compared."""
    if len(sites) > 2000:
        directions = np.random.default_rng(0).normal(size=(200, sites.shape[1]))
        sites = sites[[pick(sites @ direction) for direction in directions for pick in (np.argmin, np.argmax)]]
    return float(pdist(sites).max())


def _interval(name: str, value: ArrayLike) -> tuple[float, float]:
    """Check an argument that is (low, high) or one number, and return its two ends."""
    ends = np.asarray(value, dtype=float)
    if ends.shape not in ((), (2,)) or np.isnan(ends).any() or ends.flat[0] > ends.flat[-1]:
        raise ValueError(f"{name} must be (low, high), not {value!r}.")
    return float(ends.flat[0]), float(ends.flat[-1])


def _chart(
    correlation: Function, priors: PriorsByName, lambda_range: ArrayLike, nugget: bool | float
) -> tuple[list[str], integration.UnconstrainedPriors]:
    """The parameters' names, and the `Chart` of their priors: the defaults, replaced by any that the user gave."""
    low, high = _interval("lambda_range", lambda_range)
    if not np.isfinite(high - low):
        raise ValueError(f"lambda_range must be finite, not {lambda_range!r}.")
    if callable(correlation):
        names = list(itertools.takewhile(priors.__contains__, (f"theta{i}" for i in itertools.count(1))))
        if not names:
            raise ValueError("Your own correlation needs priors for its parameters: priors={'theta1': ..., ...}.")
    defaults: dict[str, Any] = dict.fromkeys(names) if callable(correlation) else paper_priors(correlation)
    defaults["nugget"] = dist.Uniform(0.0, 1.0) if nugget is True else float(nugget)
    defaults["lambda"] = low if low == high else dist.Uniform(low, high)
    chosen: dict[str, Any] = defaults | dict(priors)
    for name, prior in chosen.items():
        check_choice("parameter", name, defaults)
        if not (prior.shape() == () if isinstance(prior, Distribution) else isinstance(prior, numbers.Real)):
            raise ValueError(f"The prior of {name} must be a NumPyro distribution of one number, or a number.")
        # A fixed θ must lie in the support of its default prior, and a fixed nugget between 0 and 1.
        limits = defaults[name] if name.startswith("theta") else None
        if name == "nugget":
            limits = dist.Uniform(0.0, 1.0)
        if limits and not isinstance(prior, Distribution) and not limits.support(np.float64(prior)):
            raise ValueError(f"{name} cannot be {prior!r}: it must lie in {limits.support}.")
    values = tuple(p if isinstance(p, Distribution) else float(p) for p in chosen.values())
    return list(chosen), integration.UnconstrainedPriors(values, np.array([name not in priors for name in chosen]))


def _domain(sample: Sample, transform: str | Callable, power: float) -> tuple[float, bool]:
    """Check the values against the transform, and return their unit and whether the transform needs them positive."""
    values = sample.values[:, 0]
    if callable(transform):
        z = jnp.append(values, -np.abs(values).max())
        g, slope = jax.jvp(lambda z: transform(z, jnp.asarray(power)), (z,), (jnp.ones_like(z),))
        sound = np.isfinite(g) & np.isfinite(slope) & (np.asarray(slope) > 0)
        if not sound[:-1].all():
            raise ValueError(
                f"The transform is not finite and increasing at the values in {rows(sample.table, ~sound[:-1])}, "
                f"with λ = {power:g}. Change it, or use transform='yeo_johnson', which takes any value."
            )
        return 1.0, bool(values.min() > 0 and not sound[-1])
    if transform == "yeo_johnson":
        return float(values.std()), False
    if (values <= 0).any():
        amounts = _FOR_AMOUNTS * bool(values.min() == 0)
        raise ValueError(
            f"The Box–Cox transform needs positive values, but {sample.responses[0]} is zero or negative in "
            f"{rows(sample.table, values <= 0)}. Use transform='yeo_johnson', which takes them.{amounts}"
        )
    # With a constant in the trend, dividing by the geometric mean changes nothing but the rounding.
    return float(np.exp(np.log(values).mean())), True


def _wants_least_squares(sample: Sample, progress: bool) -> bool:
    """Whether there are wide gaps, across which a least-squares trend predicts the untransformed values better."""
    if len(sample) <= LARGEST_DENSE or not set(sample.covariates) - set(sample.coords):
        return False
    if not (gap := wide_gap(sample.sites, sample.spacing, bool(sample.coords.geographic))):
        return False
    with estimated_bar(progress, "choosing a trend", USUAL_STEPS) as shown:
        choice = across_gaps(GaussianLikelihood.of(sample, quiet=True), None, gap, False, shown, nested=False)
    return bool(choice and choice.least_squares)


def _sample_size(draws: int | None, method: str, sites: int) -> int:
    """The number of values of θ to draw. The adaptive method's default falls as the number of sites grows."""
    if draws is not None:
        check_count("draws", draws, most=10**8)
        check_memory(
            8 * (sites + 100) * draws, f"{draws:,} draws of the parameters do not fit in memory. Ask for fewer draws."
        )
        return draws
    return 500 if method == "prior" else int(np.clip(4096 * (150 / sites) ** 1.2, 96, 4096))


@repeatable
@double_precision()
def fit(
    formula: str,
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    correlation: Function = "powered_exponential",
    transform: Function = "box_cox",
    lambda_range: float | tuple[float, float] = LAMBDA_RANGE,
    order: int = 0,
    nugget: bool | float = False,
    anisotropic: bool | None = None,
    priors: PriorsByName | None = None,
    distance_unit: float | None = None,
    interval: str = "equal_tailed",
    z_range: tuple[float, float] | None = None,
    mesh: int = 1000,
    method: str = "adaptive",
    draws: int | None = None,
    neighbors: int | str | None = None,
    seed: int = 0,
    progress: bool = True,
    missing: str = "raise",
) -> BTGFit:
    """Fit a Bayesian transformed Gaussian model, by integrating over its transform and its correlation.

    For some λ, the transformed values are taken to be a Gaussian field whose correlation has parameters θ. "The paper"
    below is Bindel, De Oliveira and Kedem (1997).

    Args:
        formula: the untransformed response and the trend, such as "rainfall ~ 1".
        data: a table with the coordinates, response and covariates.
        coords: the names of one, two or three coordinate columns.
        correlation: "powered_exponential", "matern", "rational_quadratic", "spherical", or a JAX function of an array
            of distances and a vector θ.
        transform: "box_cox"; "yeo_johnson", which takes zeros and negative values; or a JAX function of arrays z and λ
            that increases in z.
        lambda_range: the range of the uniform prior of λ, or one value at which to fix it.
        order: the degree of a polynomial in the coordinates that is added to the trend.
        nugget: True for a nugget whose share of the variance has a uniform prior, or a number that fixes that share.
        anisotropic: True estimates a direction and ratios, which are then fixed, and False forbids them. By default
            only a vertical ratio is tried, and only with the default `priors`, `method` and `distance_unit`.
        priors: for any of lambda, theta1, theta2, ... and nugget, a NumPyro distribution or a value to fix it at.
        distance_unit: the number by which distances are divided; by default the largest distance between sites.
        interval: "equal_tailed", or "symmetric" about the median as in the paper.
        z_range: the lowest and highest possible values of the response, to which predictions and intervals are cut.
        mesh: the number of values at which densities are evaluated and drawn.
        method: "adaptive" for importance sampling that is adapted to the posterior, or "prior" for the paper's sampling
            from the prior.
        draws: the number of values of θ; by default 500 from the prior, or up to 4,096 adapted ones.
        neighbors: the number of neighbours in Vecchia's likelihood, or "all" for the dense likelihood. By default it is
            dense up to 1,000 sites, and has 15 neighbours beyond.
        seed: the seed of the random numbers. The same seed gives the same sample.
        progress: whether to show progress bars.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.

    Returns:
        The fit, which predicts, simulates and validates, and summarises the posterior.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> round(float(fit.summary().loc["lambda", "mean"]), 1)  # between a logarithm and no transform
        0.5
    """
    check_options(correlation, transform, method, interval, mesh, seed)
    if z_range is not None and np.ptp(z_range := _interval("z_range", z_range)) == 0:
        raise ValueError(f"z_range must be (low, high) with low below high, not {z_range!r}.")
    sample = _with_polynomial(open_sample(formula, data, coords, missing).single("BTG"), order)
    check_sample(sample, formula)
    names, chart = _chart(correlation, priors or {}, lambda_range, nugget)
    notice_edited_priors(priors or {})
    notice_edited_functions(transform, correlation, len(names) - 2)
    rated = correlation == "powered_exponential" and "theta1" not in (priors or {})
    if rated:  # The rate −log θ₁ replaces θ₁, which can underflow. A uniform θ₁ makes the rate standard exponential.
        chart = integration.UnconstrainedPriors((dist.Exponential(1.0), *chart.priors[1:]), chart.flat)
    check_repeats(sample, chart)
    count = likelihood_neighbours(neighbors, len(sample), LARGEST_DENSE)
    if count is None:
        check_dense(len(sample), 6 * cores(), "sites", "Give neighbors=15.")
    size = _sample_size(draws, method, len(sample))

    usual = not priors and method == "adaptive"
    anisotropy = estimate(sample, anisotropic, usual and distance_unit is None, progress)
    even = replace(sample, sites=to_isotropic(sample.sites, anisotropy))
    unit = _widest(even.sites) if distance_unit is None else distance_unit
    check_positive("distance_unit", unit)
    middle = np.asarray(integration.on_chart(chart, np.zeros(len(names)))[0])
    check_middle(correlation, chart, middle[:-2], unit, even)
    value_unit, positive = _domain(sample, transform, middle[-1])
    if z_range is None:  # otherwise the user has seen that the values are bounded
        check_heaps(sample.responses[0], sample.values)
    units = (float(unit), value_unit)
    least_squares = usual and _wants_least_squares(even, progress)

    model = model_of(even, transform, correlation, units, positive, count, rated, least_squares).padded()
    mode, weighted = integration.integrate(chart, model, method, size, seed, progress)
    result = BTGFit(
        sample=sample,
        transform=transform,
        correlation=correlation,
        units=units,
        positive=positive,
        rated=rated,
        neighbors=count,
        interval=interval,
        z_range=z_range,
        mesh=mesh,
        method=method,
        free=dict(zip(names, chart.free.tolist(), strict=True)),
        mode=mode.estimate,
        mode_found=mode.converged,
        sampled=tuple(weighted.nodes),
        positions=weighted.positions,
        log_posterior=weighted.log_posterior,
        rule=(),
        least_squares=least_squares,
        anisotropy=anisotropy,
    )._with_rule(progress)
    check_integration(result)
    if tuple(np.ravel(lambda_range)) == LAMBDA_RANGE and "lambda" not in (priors or {}):
        check_lambda(result)
    return result
