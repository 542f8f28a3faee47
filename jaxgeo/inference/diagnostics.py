"""Posterior summaries and convergence warnings, with the rank-normalised diagnostics of Vehtari et al. (2021).

NumPyro supplies the estimators, because importing ArviZ would take longer than many fits do.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from jaxgeo.core.messages import ConvergenceWarning, listing, warn

WORST_RHAT = 1.02
LEAST_ESS = 400
_PILED = 0.15  # how near to a bound half of the draws must lie, in logarithms for a positive parameter


def _scores(chains: np.ndarray) -> np.ndarray:
    """The normal scores of the draws' ranks, with each chain split into two halves."""
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    _, inverse, counts = np.unique(split, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (split.size + 1 / 4))[inverse].reshape(split.shape)


def ess_and_rhat(chains: np.ndarray) -> tuple[float, float]:
    """The bulk effective sample size and R-hat of a (chain, draw) array. Chains that never moved have 1 and ∞."""
    if chains.shape[1] < 4 or (np.ptp(chains, axis=1) == 0).all():
        return 1.0, np.inf
    bulk = _scores(chains)
    folded = _scores(np.abs(chains - np.median(chains)))
    with np.errstate(all="ignore"):
        ess = float(effective_sample_size(bulk))
        rhat = float(np.fmax(gelman_rubin(bulk), gelman_rubin(folded)))
    most = bulk.size * np.log10(bulk.size)
    return (min(ess, most) if ess > 0 else most), rhat


def summarise(draws: Mapping[str, np.ndarray], chained: bool = True) -> pd.DataFrame:
    """A table of the mean, sd, quantiles and diagnostics of each named (chain, draw) array.

    Unless the draws are `chained`, meaning that they come from Markov chains, `ess` and `rhat` are NaN. Independent
    draws from an approximation would always pass those checks, however poor it is.
    """
    rows = [
        (x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.5, 0.975]), *(ess_and_rhat(x) if chained else [np.nan] * 2))
        for x in draws.values()
    ]
    columns = ["mean", "sd", "q025", "q500", "q975", "ess", "rhat"]
    return pd.DataFrame(rows, pd.Index(list(draws), name="parameter"), columns, dtype=float)


def check_convergence(summary: pd.DataFrame, stats: Mapping[str, np.ndarray], advice: str) -> None:
    """Warn of chains that disagree, mix slowly, diverge or keep meeting matrices they cannot factor."""
    poor = summary[(summary["rhat"] > WORST_RHAT) | (summary["ess"] < LEAST_ESS)]
    if len(poor):
        rhat = np.ceil(1000 * poor["rhat"].max()) / 1000  # rounded up, so that it never seems to meet the limit
        warn(
            f"The chains have not converged for {listing(poor.index)}: R-hat is up to {rhat:.3f} (want at most "
            f"{WORST_RHAT}) and the effective sample size (ESS) is down to {np.floor(poor['ess'].min()):.0f} (want at "
            f"least {LEAST_ESS}). {advice}",
            ConvergenceWarning,
        )
    if "diverging" in stats and stats["diverging"].mean() > 0.005:
        warn(
            f"{stats['diverging'].sum()} of {stats['diverging'].size} NUTS transitions diverged, so the posterior's "
            "tails may be wrong. Lengthen the warm-up, or narrow the priors.",
            ConvergenceWarning,
        )
    if "failed" in stats and stats["failed"].mean() > 0.02:
        warn(
            f"{stats['failed'].mean():.0%} of the proposals had a covariance matrix too near singular to factor, "
            "and were rejected. Use a rougher correlation, or a prior that keeps the nugget away from zero.",
            ConvergenceWarning,
        )


def is_piled(distances: np.ndarray) -> bool:
    """Whether draws at these distances from a bound of their prior crowd against it, and not merely near it."""
    nearest, median = np.quantile(distances, [0.05, 0.5])
    return bool(median < _PILED and nearest <= median / 3)


def report_piled(name: str, bound: float, remedy: str) -> None:
    """Warn that a parameter's posterior is piled against a bound of its default prior."""
    warn(
        f"The posterior of {name} is piled against a bound of its default prior, {bound:.3g}. So the prior sets that "
        f"estimate and its interval, and the data do not. {remedy}."
    )


def check_mode(converged: bool, advice: str = "Narrow the priors, or fix a parameter.") -> None:
    """Warn if the search for the posterior's mode did not converge."""
    if not converged:
        warn(f"The search for the MAP estimate did not converge. {advice}", ConvergenceWarning)
