"""What every likelihood can do. All of it follows from a NumPyro distribution, unless a class knows a quicker way."""

from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Parametric
from jaxgeo.core.numerics.incomplete_gamma_beta import Tails
from jaxgeo.core.parameters import Parameter, Parameters, parameters_of, with_symbols

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from jaxgeo.likelihoods.measurements import Measurements

_ZOOM = np.linspace(-1, 1, 33)
_ANYWHERE = np.sinh(np.linspace(-24, 24, 481))  # values of η from 0.1 to 10¹⁰, on both sides of zero
_STEP = 0.117
_STEPS = _STEP * np.arange(-80, 81)  # their hyperbolic sines reach ±5,800


class Linearised(NamedTuple):
    """The data as noisy measurements of η, from which starting values and default priors are taken."""

    values: np.ndarray
    errors: np.ndarray  # their variances
    trend: np.ndarray  # the fit of a model with no field
    variance: float  # a rough one of the field


class Tilted(NamedTuple):
    """The log of the integral of p(y | η) N(η) over η, and the first three cumulants of η under that product."""

    log_probability: Array
    mean: Array
    variance: Array
    third: Array


class DefaultPrior(NamedTuple):
    """The prior that a parameter has unless the user gives one, and a value to start from."""

    start: float
    prior: "Distribution"


def numpyro_distributions() -> ModuleType:
    """Kriging does without NumPyro, which is slow to import."""
    return import_module("numpyro.distributions")


class Likelihood(Parametric):
    """The distribution of a value given η. Subclasses define `distribution`, and declare each `parameter`.

    Attributes:
        link: "identity", "log" or "logit". A fit predicts the inverse of this link at η.
        log_concave: whether the log density is concave in η. Only then may the posterior be approximated.
        takes: "trials" or "exposure", if `fit` is to accept that keyword and pass it on as the size.

    Examples:
        >>> import numpyro.distributions as dist
        >>> class Gamma(jg.likelihoods.Likelihood):
        ...     shape: float = jg.likelihoods.parameter(default=2.0)
        ...     link = "log"
        ...     log_concave = True
        ...
        ...     def distribution(self, eta, size):
        ...         return dist.Gamma(self.shape, self.shape / jnp.exp(eta))
        >>> family = Gamma()
    """

    link: ClassVar[str] = "identity"
    log_concave: ClassVar[bool] = False
    takes: ClassVar[str | None] = None
    _is_named_by_priors: ClassVar[bool] = False  # whether the priors of a fit say what parameters it has
    _is_count: ClassVar[bool] = False  # whether it has the closed forms of `Count`
    _is_discrete: ClassVar[bool] = False  # whether it is known to give whole numbers
    _is_builtin: ClassVar[bool] = False  # whether it has `_log_tails` and a `_peak`, and may be approximated
    _is_linked: ClassVar[bool] = True  # whether a fit answers for the inverse link of η, unless asked otherwise
    _quantity: ClassVar[str | None] = None  # what the inverse link of η is called, if not after the link

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        """The NumPyro distribution of the values, for an array of η and the trials or exposure of each.

        Examples:
            >>> float(family.distribution(jnp.zeros(()), 1).mean)
            1.0
        """
        raise NotImplementedError(f"{type(self).__name__} must define distribution(self, eta, size).")

    def log_density(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> Array:
        """log p(value | η), which can be differentiated in η and in the parameters.

        Examples:
            >>> round(float(family.log_density(1.0, 0.0)), 3)
            -0.614
        """
        return self._kernel(values, eta, size) + self._normaliser(values) + self._constant(values, size)

    def cdf(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> AnyArray:
        """The probability of a value up to each of these.

        Examples:
            >>> round(float(family.cdf(1.0, 0.0)), 3)
            0.594
        """
        return self.distribution(jnp.asarray(eta), size).cdf(values)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        """The mean and the variance. They are NaN if the distribution does not know them.

        Examples:
            >>> print(*family.moments(0.0))
            1.0 0.5
        """
        try:
            found = self.distribution(jnp.asarray(eta), size)
            return found.mean, found.variance
        except NotImplementedError:
            return jnp.nan * jnp.asarray(eta), jnp.nan * jnp.asarray(eta)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        """A value for each η.

        Examples:
            >>> family.draw(np.random.default_rng(0), np.zeros(3)).shape
            (3,)
        """
        return np.array(_draw(self, jax.random.key(random.integers(2**31)), eta, size), float)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        """The terms of the log density that hold η, and any others. It is −∞ outside the support."""
        found = self.distribution(jnp.asarray(eta), size)
        typed = jnp.asarray(values).astype(int) if found.is_discrete else values  # some look their values up
        return jnp.where(found.support(values), found.log_prob(typed), -jnp.inf)

    def _normaliser(self, values: Numeric) -> Numeric:
        """Those of the remaining terms that hold a parameter."""
        return 0.0

    def _constant(self, values: Numeric, size: Numeric) -> Numeric:
        return 0.0

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        """The log probabilities up to each value and above it, which can be differentiated."""
        below = self.distribution(jnp.asarray(eta), size).cdf(values)
        least = jnp.finfo(below.dtype).tiny ** 0.5
        return jnp.log(jnp.maximum(below, least)), jnp.log(jnp.maximum(1 - below, least))

    def _tilted(self, measured: "Measurements", mean: AnyArray, variance: AnyArray) -> Tilted | None:
        """The closed form, if there is one."""
        return None

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        """The default priors that follow the data's scale. The `variance` is a rough one of the rows' own η."""
        return {}

    @property
    def _nugget(self) -> Numeric:
        """The variance of a normal error that a measurement adds to η, if that is all that it does."""
        return 0.0

    @property
    def _is_continuous(self) -> bool:
        """Whether its values have a density, apart from any zeros."""
        return not (self._is_discrete if self._is_builtin else self.distribution(jnp.zeros(()), 1.0).is_discrete)

    @property
    def _may_be_approximated(self) -> bool:
        """Whether a normal approximation of the field is known to be close."""
        return self.log_concave or self._is_builtin

    @property
    def _is_conjugate(self) -> bool:
        """Whether the field can be integrated out exactly."""
        return False

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _spread(self) -> Numeric | None:
        """A parameter that acts much as a variance added to each row's η would, if there is one."""
        return None

    def _parameters(self) -> list[Parameter]:
        return [own for own in parameters_of(self) if own.is_free]

    def _at(self, values: Parameters) -> Self:
        return with_symbols(self, values)

    def _bound(self, values: Parameters) -> Self:
        """As a fit keeps it, given the values of parameters that nothing else claims."""
        return self._at(values)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """Masks of the values that it cannot give, each with a message that names the {response} and the {rows}."""
        impossible = ~np.isfinite(_peaks(self, values, sizes)[1])
        cause = f"{{response}} is outside the support of the {self._name} likelihood in {{rows}}"
        yield impossible, f"{cause} ({values[impossible.argmax()]:g}). Correct it, or choose another family."

    def _directions(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For each row, 1 or −1 if its likelihood never falls as η runs that way without end, and otherwise 0."""
        return self._row_peaks(values, sizes)[1]

    def _row_peaks(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the most likely η and the `_directions`."""
        peaks, _, directions = map(np.asarray, _peaks(self, values, sizes))
        return peaks, directions

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        """Each row stands at the peak of its likelihood. One that has none, such as a zero count, is a unit beyond."""
        peaks, directions = self._row_peaks(values, sizes)
        peaks = peaks - offset
        has_peak = directions == 0
        centre = np.median(peaks[has_peak]) if has_peak.any() else 0.0
        lowest, highest = np.quantile(np.append(peaks[has_peak], centre), [0, 1])
        peaks = np.where(has_peak, peaks, np.where(directions > 0, highest + 1, lowest - 1))
        trend = design @ np.linalg.lstsq(design, peaks)[0]
        # No heavy tail may set the scale of the field.
        squares = np.minimum((peaks - trend) ** 2, np.quantile((peaks - trend) ** 2, 0.95))
        variance = max(float(squares.mean()), 0.0 if has_peak.all() else 2.0) or 1.0
        return Linearised(peaks, np.full(len(peaks), variance / 4), trend, variance)

    def _quadrature(self, values: Array, size: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """A rule for p(value | η) N(η): its centre, and along a first axis the nodes' distances from it and weights.

        The product may have a narrow peak at the value beside a broad one at the mean. So the nodes are densest at
        the first, and spread out geometrically until they cover the second.
        """
        sd = jnp.sqrt(variance)

        def tempered(eta: Array) -> Array:
            return self._kernel(values, eta, size) - (eta - mean) ** 2 / (8 * variance)

        centre = _highest(tempered, mean + 0 * values, 12 * sd)
        steps = jnp.asarray(_STEPS, sd.dtype).reshape(-1, *[1] * centre.ndim)
        return centre, sd / 300 * jnp.sinh(steps), _STEP * sd / 300 * jnp.cosh(steps)


def _highest(function: Callable[[Array], Array], centre: Array, reach: Array) -> Array:
    """Where a function is greatest within `reach` of each centre, by four grids that are each 16 times finer."""
    grid = jnp.asarray(_ZOOM, centre.dtype).reshape(-1, *[1] * centre.ndim)

    def zoom(level: Array, centre: Array) -> Array:
        nodes = centre + reach / 16**level * grid
        best = jnp.nan_to_num(function(nodes), nan=-jnp.inf).argmax(axis=0, keepdims=True)
        return jnp.take_along_axis(nodes, best, axis=0)[0]

    return jax.lax.fori_loop(0, 4, zoom, centre)


@jax.jit
def _draw(likelihood: Likelihood, key: Array, eta: Array, size: Array) -> Array:
    return likelihood.distribution(eta, size).sample(key)


@jax.jit
def _peaks(likelihood: Likelihood, values: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """For each row: the most likely η, the log density there, and the `_directions`."""

    def one(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def level(eta: Array) -> Array:
            return likelihood._kernel(row[0], eta, row[1])

        grid = jnp.append(jnp.asarray(_ANYWHERE, values.dtype), row[0])
        levels = jnp.nan_to_num(level(grid), nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)
        start = grid[levels.argmax()]
        peak = _highest(level, start, 0.11 * (1 + jnp.abs(start)))
        top = jnp.fmax(level(peak), levels.max())
        # Where there is no peak, the density is still at its top at the last two values for which it can be computed.
        known = jnp.isfinite(levels[:-1])
        ranks = jnp.cumsum(known)
        at_top = known & (levels[:-1] > top - 1e-3)
        below, above = (jnp.sum(at_top & outer) == 2 for outer in (ranks <= 2, ranks >= known.sum() - 1))
        return peak, top, 1 * above - below

    return jax.lax.map(one, (values, sizes), batch_size=256)
