"""The beta likelihood for proportions, and the beta-binomial for successes whose probability varies between rows."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import expit

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    beta_tails,
    both_tails,
    elementwise,
    log_beta,
    tails_on_support,
)
from jaxgeo.likelihoods.base import DefaultPrior, Linearised, numpyro_distributions
from jaxgeo.likelihoods.builtin import Builtin, Faults, wide_lognormal
from jaxgeo.likelihoods.families import LEAST_DISPERSION, Binomial

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def _shapes(eta: Numeric, precision: Numeric) -> tuple[Array, Array]:
    """The two shape parameters of the beta distribution with this precision, whose mean has the logit η."""
    eta = jnp.clip(eta, -60, 60)
    return jax.nn.sigmoid(eta) * precision, jax.nn.sigmoid(-eta) * precision


def _drawn_share(random: np.random.Generator, eta: Numeric, precision: Numeric) -> np.ndarray:
    eta = np.clip(eta, -60, 60)
    return np.asarray(random.beta(precision * expit(eta), precision * expit(-eta)))


class Beta(Builtin):
    """The beta likelihood: a proportion strictly between 0 and 1.

    Its mean is μ = 1 / (1 + e^−η), and its variance is μ (1 − μ) / (1 + precision).

    Examples:
        >>> print(*jg.likelihoods.Beta(precision=3.0).moments(0.0))
        0.5 0.0625
    """

    precision: Numeric = Declaration().field(10.0)
    link = "logit"
    _name = "beta"
    _quantity = "mean"
    _support = (0.0, 1.0)

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().Beta(*_shapes(eta, self.precision))

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        return _drawn_share(random, eta, self.precision).clip(1e-300, 1 - 2**-53)

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        return jnp.log(values) - jnp.log1p(-values)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        a, b = _shapes(eta, self.precision)
        return (a - 1) * jnp.log(values) + (b - 1) * jnp.log1p(-values) - gammaln(a) - gammaln(b)

    def _normaliser(self, values: Numeric) -> Array:
        return gammaln(self.precision) + jnp.zeros_like(values)

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        is_below = jnp.less_equal(values, 0)
        is_above = jnp.greater_equal(values, 1)
        logits = self._peak(jnp.where(is_below | is_above, 0.5, values), size)
        return tails_on_support(beta_tails(*_shapes(eta, self.precision), logits), is_below, is_above)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        outside = (values < 0) | (values > 1)
        yield (
            outside,
            f"{{response}} is not a share between 0 and 1 in {{rows}} ({values[outside.argmax()]:g}). Divide "
            "percentages by 100, as in I(cover / 100). For amounts with no upper limit, use family='gamma' or "
            "'tweedie'.",
        )
        yield (
            (values == 0) | (values == 1),
            "{response} is exactly 0 or 1 in {rows}, which the beta family cannot give. If the shares were counted, "
            "use family='beta_binomial' with trials=. If they were rounded, give a limit such as '<0.005' or '>0.995'.",
        )

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        return {"precision": wide_lognormal(1 + 3 / (variance * np.mean(values * (1 - values))))}


@elementwise
def _first_terms(a: Array, b: Array, trials: Array, counts: Array) -> Array:
    """The beta-binomial log probability of at most `counts` successes, summed by a recurrence over the terms."""
    trials = jnp.round(trials)
    counts = jnp.round(counts)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, term, total = state
        left = jnp.maximum(trials - k, 1)
        term += jnp.log(left * (a + k) / ((k + 1) * (b + (left - 1))))
        return k + 1, term, jnp.where(k < counts, jnp.logaddexp(total, term), total)

    first = gammaln(b + trials) - gammaln(b) + gammaln(a + b) - gammaln(a + b + trials)
    return jax.lax.while_loop(lambda state: state[0] < counts.max(), add, (jnp.zeros((), a.dtype), first, first))[2]


class BetaBinomial(Builtin):
    """The beta-binomial likelihood: successes out of some trials, which vary more than a binomial's do.

    Each row has its own probability of success, which is drawn from a `Beta` with the precision 1 / dispersion.

    Examples:
        >>> print(*jg.likelihoods.BetaBinomial(dispersion=1.0).moments(0.0, 3))
        1.5 1.5
    """

    dispersion: Numeric = Declaration(closed=True).field(0.1)
    link = "logit"
    takes = "trials"
    _name = "beta-binomial"
    _is_discrete = True
    _has_zeros = True

    @property
    def _precision(self) -> Array:
        return 1 / jnp.maximum(self.dispersion, LEAST_DISPERSION)

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().BetaBinomial(*_shapes(eta, self._precision), size)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        shares = _drawn_share(random, eta, 1 / np.maximum(self.dispersion, LEAST_DISPERSION))
        return np.asarray(random.binomial(np.asarray(size, np.int64), shares), float)

    def _greatest(self, size: Numeric) -> Numeric:
        return size

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        return Binomial()._peak(values, size)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        a, b = _shapes(eta, self._precision)
        return log_beta(a + values, b + (size - values)) - log_beta(a, b)

    def _constant(self, values: Numeric, size: Numeric) -> Array:
        return Binomial()._constant(values, size)

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        """The log tails, by summing the tail with fewer terms. The time therefore grows with the counts."""
        a, b = _shapes(eta, self._precision)
        counts = jnp.floor(values)
        is_lower = 2 * counts < size
        mirrored = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a)
        tail = _first_terms(*mirrored, size, jnp.maximum(jnp.where(is_lower, counts, size - counts - 1), 0))
        return tails_on_support(both_tails(is_lower, tail), counts < 0, counts >= size)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        return Binomial()._faults(values, sizes)

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        return Binomial()._linearised(values, sizes, design, offset)

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        if (sizes == 1).all():
            raise ValueError(
                "With one trial a row, the dispersion of a beta-binomial has no effect. Name the column of trials with "
                "trials=, or use family='binomial'."
            )
        return {}
