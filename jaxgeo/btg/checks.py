"""Checks on the options and data of a BTG fit, and warnings about its result."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxgeo.btg import integration
from jaxgeo.btg.families import CORRELATIONS, TRANSFORMS, Function
from jaxgeo.btg.result import BTGFit
from jaxgeo.core.messages import ConvergenceWarning, check_choice, check_count, warn
from jaxgeo.data.checks.adequacy import check_trend, check_variation, dependent_columns
from jaxgeo.data.checks.distances import check_range
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.inference.diagnostics import is_piled, report_piled

_LEAST_SIZE = 30  # the effective sample size below which a fit warns
LAMBDA_RANGE = (-3.0, 3.0)


def check_correlation(function: Callable, theta: np.ndarray, longest: float) -> None:
    """Refuse a user's correlation function unless it is 1 at distance 0, and within [−1, 1] up to `longest`."""
    values = np.asarray(function(jnp.linspace(0, longest, 200), theta))
    if values.shape != (200,) or not (np.abs(values) <= 1 + 1e-9).all() or abs(values[0] - 1) > 1e-9:
        raise ValueError(
            f"The correlation must be 1 at distance 0 and within [−1, 1] elsewhere, for an array of distances. With "
            f"theta = {np.asarray(theta)} it is not."
        )


def check_correlation_range(function: Callable, theta: np.ndarray, unit: float, sample: Sample) -> None:
    """Check that a correlation whose θ is fixed has a range that suits the spacing of the sites."""
    check_range(
        "the fixed correlation", lambda h: function(jnp.array([h / unit]), theta), sample.spacing, sample.coords
    )


def check_integration(result: BTGFit) -> None:
    """Warn if too many matrices could not be factored, or if the importance weights rest on a few draws."""
    total = len(result.log_posterior)
    # The adapted proposal sends a few draws in a hundred far beyond the posterior, where a failure costs nothing.
    if result.failed > (0.05 * total if result.method == "adaptive" else 0):
        warn(
            f"{result.failed} of {total} correlation matrices could not be factored, and those values of the "
            "parameters were left out. Some sites are too close for so smooth a correlation: set nugget=True.",
            ConvergenceWarning,
        )
    if total > 1 and result.effective_size < _LEAST_SIZE:
        advice = (
            "Use the default method='adaptive'." if result.method == "prior" else "Raise draws, or narrow the priors."
        )
        warn(
            f"The weights have collapsed onto a few values of the parameters: {total} draws have an effective size of "
            f"{result.effective_size:.1f}, so the results depend on the seed. {advice}",
            ConvergenceWarning,
        )


def check_lambda(result: BTGFit) -> None:
    """Warn if the posterior of λ is piled against an end of the default `lambda_range`."""
    for bound in LAMBDA_RANGE:
        if is_piled(np.abs(result._draws["lambda"] - bound)):
            report_piled("lambda", bound, "Give a wider lambda_range")


def check_options(correlation: Function, transform: Function, method: str, interval: str, mesh: int, seed: int) -> None:
    for name, value, known in (("correlation", correlation, CORRELATIONS), ("transform", transform, TRANSFORMS)):
        if not callable(value):
            check_choice(name, value, known)
    check_choice("method", method, ("adaptive", "prior"))
    check_choice("interval", interval, ("equal_tailed", "symmetric"))
    check_count("mesh", mesh, least=2, most=10**7)
    check_count("seed", seed, least=0)


def check_sample(sample: Sample, formula: str) -> None:
    """Refuse an offset, a trend without a constant, and data that cannot support a fit."""
    if sample.offset is not None:
        raise ValueError(
            f"An offset needs a known scale, and BTG estimates the scale of {formula!r}. Make it an ordinary "
            "covariate, or choose the transform yourself in kriging or regression."
        )
    check_trend(sample, spare=3)
    check_variation(sample, outliers=False)  # The transform deals with outliers.
    if not dependent_columns(np.column_stack([sample.design, np.ones(len(sample))])):
        raise ValueError(f"BTG needs a constant in the trend, and {formula!r} has none. Take out the 0 or −1.")


def check_repeats(sample: Sample, chart: integration.UnconstrainedPriors) -> None:
    """Refuse repeated sites if the nugget, which is the chart's last parameter but one, is fixed at zero."""
    if not chart.free[-2] and chart.priors[-2] == 0 and sample.repeated.any():
        raise ValueError(
            f"Sites are repeated in {rows(sample.table, sample.repeated)}. Set nugget=True, or average the repeats."
        )


def check_middle(
    correlation: Function, chart: integration.UnconstrainedPriors, theta: np.ndarray, unit: float, even: Sample
) -> None:
    """Check a user's own or a fixed correlation, at a θ in the middle of its prior.

    `even` is the sample in coordinates where the correlation is isotropic.
    """
    if callable(correlation):
        check_correlation(correlation, theta, even.diameter / unit)
    if not chart.free[:-2].any():
        check_correlation_range(correlation if callable(correlation) else CORRELATIONS[correlation], theta, unit, even)
