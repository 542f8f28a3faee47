"""Likelihoods in which a measurement is η plus an error."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.linalg.gaussian import LOG_2PI
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    beta_tails,
    both_tails,
    log_beta,
)
from jaxgeo.likelihoods.base import DefaultPrior, Tilted, numpyro_distributions
from jaxgeo.likelihoods.builtin import Builtin, Faults, error_sd
from jaxgeo.likelihoods.censoring import log_between

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from jaxgeo.likelihoods.measurements import Measurements


class Additive(Builtin):
    """The base class of likelihoods in which a measurement is η plus an error that is symmetric about zero."""

    _quantity = "mean"
    _support = (-np.inf, np.inf)

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        return jnp.asarray(values)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        return iter(())


class StudentT(Additive):
    """Student's t likelihood: η plus `scale` times a t variable with `df` degrees of freedom.

    Its heavy tails let a fit discount outliers.

    Examples:
        >>> print(*jg.likelihoods.StudentT(scale=1.0, df=4.0).moments(0.0))
        0.0 2.0
    """

    scale: Numeric = Declaration().field(1.0)
    df: Numeric = Declaration(bounds=(2.0, 50.0)).field(5.0)
    _name = "Student t"

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().StudentT(self.df, eta, self.scale)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(eta), np.shape(self.df))
        return np.asarray(eta + self.scale * random.standard_t(self.df, shape))

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return -(self.df + 1) / 2 * jnp.log1p(((values - eta) / self.scale) ** 2 / self.df)

    def _normaliser(self, values: Numeric) -> Array:
        return jnp.zeros_like(values) - log_beta(self.df / 2, 0.5) - jnp.log(self.scale * self.df**0.5)

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        score = jnp.divide(values - eta, self.scale)
        # The tail is a function of log |score|. Its slope at 0 exists only as a limit, so the score is kept off 0.
        distance = jnp.where(score < 0, -score, score) + jnp.finfo(score.dtype).eps ** 0.8
        beyond = beta_tails(self.df / 2, 0.5, jnp.log(self.df) - 2 * jnp.log(distance))[0]
        return both_tails(score < 0, beyond - np.log(2).item())

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        return {"scale": error_sd(variance)}


class NormalErrors(Additive):
    """The likelihood of η plus a normal error with the variance `tau2`.

    It takes the place of `Normal` and the nugget when the field cannot be integrated out: if values are censored, or if
    another response is not normal.
    """

    tau2: Numeric = Declaration(closed=True, unit="variance", symbol="tau2").field(1.0)
    log_concave = True
    _name = "normal"
    _is_linked = False

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().Normal(eta, jnp.sqrt(self.tau2))

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        return np.asarray(random.normal(eta, np.sqrt(self.tau2)))

    @property
    def _nugget(self) -> Numeric:
        return self.tau2

    @property
    def _spread(self) -> Numeric:
        return self.tau2

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return -jnp.square(values - eta) / (2 * self.tau2)

    def _normaliser(self, values: Numeric) -> Array:
        return jnp.zeros_like(values) - (LOG_2PI + jnp.log(self.tau2)) / 2

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        score = (values - eta) / jnp.sqrt(self.tau2)
        return log_ndtr(score), log_ndtr(-score)

    def _tilted(self, measured: "Measurements", mean: AnyArray, variance: AnyArray) -> Tilted:
        """The tilted moments in closed form.

        If η is normal, a value is normal too, and a censored value has a truncated normal distribution.
        """
        total = self.tau2 + variance
        centre = mean + measured.offset
        sd = jnp.sqrt(total)
        score = (measured.values - centre) / sd
        log_probability = -(score**2 + LOG_2PI + jnp.log(total)) / 2
        first, second, third = score, 0 * score, 0 * score  # the cumulants of the standardised value
        if (limits := measured.limits) is not None:
            inside = log_between(limits, lambda x: (log_ndtr((x - centre) / sd), log_ndtr((centre - x) / sd)))
            # These are the first three raw moments of a standard normal, to which each finite limit adds a term.
            moments = [0 * score, 1 + 0 * score, 0 * score]
            for sign, limit in ((1, limits.lower), (-1, limits.upper)):
                end = jnp.where(jnp.isfinite(limit), limit, centre)
                end = (end - centre) / sd
                ratio = sign * jnp.exp(jnp.where(jnp.isfinite(limit), -(end**2 + LOG_2PI) / 2 - inside, -jnp.inf))
                moments = [moments[0] + ratio, moments[1] + ratio * end, moments[2] + ratio * (end**2 + 2)]
            log_probability = jnp.where(limits.is_censored, inside, log_probability)
            first = jnp.where(limits.is_censored, moments[0], score)
            second = limits.is_censored * jnp.maximum(moments[1] - moments[0] ** 2, 0)
            third = limits.is_censored * (moments[2] - 3 * moments[0] * moments[1] + 2 * moments[0] ** 3)
        slope = variance / sd
        cumulants = mean + slope * first, variance * self.tau2 / total + slope**2 * second, slope**3 * third
        return Tilted(log_probability, *map(jnp.asarray, cumulants))

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        prior = numpyro_distributions().Gamma(0.5, 0.5 / variance, validate_args=False)
        return {"tau2": DefaultPrior(variance / 4, prior)}
