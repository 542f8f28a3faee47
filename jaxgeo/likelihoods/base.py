"""The base class of likelihoods. Its methods follow from a NumPyro distribution, unless a subclass has a quicker way.

A row's *size* is its number of trials or its exposure. The log density is split into three sums, so that each is
computed only when needed: the *kernel* depends on η, the *normaliser* on the parameters but not η, and the *constant*
on neither.

Expectation propagation needs the *tilted* distribution of a row. This is the row's likelihood times a normal
distribution of its η, normalised.
"""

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

_ZOOM = np.linspace(-1, 1, 33)  # the grid that `_highest` shrinks at each pass
_ANYWHERE = np.sinh(np.linspace(-24, 24, 481))  # values of η from 0.1 to 10¹⁰, on both sides of zero
_STEP = 0.117
_STEPS = _STEP * np.arange(-80, 81)  # the nodes of `_quadrature` are at their hyperbolic sines, up to ±5,800


class Linearised(NamedTuple):
    """The data approximated as normal measurements of η, from which starting values and default priors are taken."""

    values: np.ndarray
    errors: np.ndarray  # the error variances of the values
    trend: np.ndarray  # the fit of a model with no field
    variance: float  # a rough estimate of the field's variance


class Tilted(NamedTuple):
    """A summary of the tilted distribution, which is proportional to p(y | η) times a normal density of η.

    It holds the logarithm of that product's integral over η, and the first three cumulants of η.
    """

    log_probability: Array
    mean: Array
    variance: Array
    third: Array


class DefaultPrior(NamedTuple):
    """The prior that a parameter has unless the user gives one, and a value to start from."""

    start: float
    prior: "Distribution"


def numpyro_distributions() -> ModuleType:
    """Import `numpyro.distributions` on first use. NumPyro is slow to import, and kriging does not need it."""
    return import_module("numpyro.distributions")


class Likelihood(Parametric):
    """The base class of likelihoods, which give the distribution of a value given its linear predictor η.

    To write your own, subclass this one, define `distribution`, and declare each parameter with `parameter`. In every
    method, `eta` holds values of η, and `size` holds the trials or the exposure of each, if the family has any.

    Attributes:
        link: "identity", "log" or "logit". A fit predicts the inverse of this link at η.
        log_concave: whether the log density is concave in η. A fit approximates the posterior under a likelihood of
            your own only if this is true.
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
    _is_named_by_priors: ClassVar[bool] = False  # whether its parameters are those named in a fit's priors
    _is_count: ClassVar[bool] = False  # whether it has the closed forms of `Count`
    _is_discrete: ClassVar[bool] = False  # whether it is known to give whole numbers
    _is_builtin: ClassVar[bool] = False  # whether it has `_log_tails` and a `_peak`, and may be approximated
    _is_linked: ClassVar[bool] = True  # whether a fit predicts the inverse link of η by default, not a measurement
    _quantity: ClassVar[str | None] = None  # the name of the inverse link of η in results; None names it by the link

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        """The NumPyro distribution of the values, given an array `eta` and the trials or exposure `size` of each.

        Examples:
            >>> float(family.distribution(jnp.zeros(()), 1).mean)
            1.0
        """
        raise NotImplementedError(f"{type(self).__name__} must define distribution(self, eta, size).")

    def log_density(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> Array:
        """The log density or log probability, log p(value | η). It can be differentiated in η and in the parameters.

        Examples:
            >>> round(float(family.log_density(1.0, 0.0)), 3)
            -0.614
        """
        return self._kernel(values, eta, size) + self._normaliser(values) + self._constant(values, size)

    def cdf(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> AnyArray:
        """The distribution function: the probability, given η, of a value at or below each of the `values`.

        Examples:
            >>> round(float(family.cdf(1.0, 0.0)), 3)
            0.594
        """
        return self.distribution(jnp.asarray(eta), size).cdf(values)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        """The mean and the variance of a value given η. They are NaN if the distribution does not define them.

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
        """Draw one value for each η, with the NumPy generator `random`.

        Examples:
            >>> family.draw(np.random.default_rng(0), np.zeros(3)).shape
            (3,)
        """
        return np.array(_draw(self, jax.random.key(random.integers(2**31)), eta, size), float)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        """The terms of the log density that depend on η. It may include other terms, and by default is the whole.

        It is −∞ outside the support.
        """
        found = self.distribution(jnp.asarray(eta), size)
        typed = jnp.asarray(values).astype(int) if found.is_discrete else values  # some use values as indices
        return jnp.where(found.support(values), found.log_prob(typed), -jnp.inf)

    def _normaliser(self, values: Numeric) -> Numeric:
        """The terms of the log density, outside the kernel, that depend on a parameter."""
        return 0.0

    def _constant(self, values: Numeric, size: Numeric) -> Numeric:
        """The remaining terms of the log density, which depend on neither η nor a parameter."""
        return 0.0

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        """The log probabilities of a value at or below each of these, and above it. Both can be differentiated."""
        below = self.distribution(jnp.asarray(eta), size).cdf(values)
        least = jnp.finfo(below.dtype).tiny ** 0.5
        return jnp.log(jnp.maximum(below, least)), jnp.log(jnp.maximum(1 - below, least))

    def _tilted(self, measured: "Measurements", mean: AnyArray, variance: AnyArray) -> Tilted | None:
        """The tilted moments in closed form, for a normal η with this mean and variance; or None if there is none."""
        return None

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        """The default priors of the parameters that depend on the data's scale, by name.

        `variance` is a rough variance about the trend of the η that each row's own value implies.
        """
        return {}

    @property
    def _nugget(self) -> Numeric:
        """The error variance if a measurement is η plus a normal error, and otherwise 0."""
        return 0.0

    @property
    def _is_continuous(self) -> bool:
        """Whether the values have a density, apart from any probability at zero."""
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
        """The value of a parameter that acts much like a variance added to each row's η, or None if none does."""
        return None

    def _parameters(self) -> list[Parameter]:
        """The parameters that a fit estimates."""
        return [own for own in parameters_of(self) if own.is_free]

    def _at(self, values: Parameters) -> Self:
        """The likelihood with its parameters set to these values."""
        return with_symbols(self, values)

    def _bound(self, values: Parameters) -> Self:
        """The likelihood as a fit stores it, given values for the parameters that no other part of the model claims.

        `Custom` learns from these which parameters it has.
        """
        return self._at(values)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        """Yield masks of the values that this likelihood cannot produce, each with an error message.

        The caller fills in the message's placeholders {response} and {rows}.
        """
        impossible = ~np.isfinite(_peaks(self, values, sizes)[1])
        cause = f"{{response}} is outside the support of the {self._name} likelihood in {{rows}}"
        yield impossible, f"{cause} ({values[impossible.argmax()]:g}). Correct it, or choose another family."

    def _directions(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The direction in which each row's likelihood has no peak: 1 as η → ∞, −1 as η → −∞, and 0 if it has a peak.

        A Poisson count of zero has −1, for example, because its probability keeps rising as η falls.
        """
        return self._row_peaks(values, sizes)[1]

    def _row_peaks(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The most likely η of each row, and the `_directions`."""
        peaks, _, directions = map(np.asarray, _peaks(self, values, sizes))
        return peaks, directions

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        """Approximate each row by a normal measurement of η, at the peak of the row's likelihood.

        A row that has no peak, such as a count of zero, is put one unit beyond the most extreme peak.
        """
        peaks, directions = self._row_peaks(values, sizes)
        peaks = peaks - offset
        has_peak = directions == 0
        centre = np.median(peaks[has_peak]) if has_peak.any() else 0.0
        lowest, highest = np.quantile(np.append(peaks[has_peak], centre), [0, 1])
        peaks = np.where(has_peak, peaks, np.where(directions > 0, highest + 1, lowest - 1))
        trend = design @ np.linalg.lstsq(design, peaks)[0]
        # The largest squares are capped, so that a heavy tail does not set the scale of the field.
        squares = np.minimum((peaks - trend) ** 2, np.quantile((peaks - trend) ** 2, 0.95))
        variance = max(float(squares.mean()), 0.0 if has_peak.all() else 2.0) or 1.0
        return Linearised(peaks, np.full(len(peaks), variance / 4), trend, variance)

    def _quadrature(self, values: Array, size: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """A quadrature rule for integrating p(value | η) times a normal density of η with this mean and variance.

        The results are the rule's centre, the distances of its nodes from the centre, and their weights. The nodes lie
        along a new first axis. The product may have a narrow peak at the value beside a broad one at the mean. So the
        nodes are densest at the first peak, and spread out geometrically until they cover the second.
        """
        sd = jnp.sqrt(variance)

        def tempered(eta: Array) -> Array:
            return self._kernel(values, eta, size) - (eta - mean) ** 2 / (8 * variance)

        centre = _highest(tempered, mean + 0 * values, 12 * sd)
        steps = jnp.asarray(_STEPS, sd.dtype).reshape(-1, *[1] * centre.ndim)
        return centre, sd / 300 * jnp.sinh(steps), _STEP * sd / 300 * jnp.cosh(steps)


def _highest(function: Callable[[Array], Array], centre: Array, reach: Array) -> Array:
    """The point within `reach` of each centre where a function is greatest, from four grids, each 16 times finer."""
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
    """Search for each row's most likely η, and return it, the log density there, and the `_directions`."""

    def one(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def level(eta: Array) -> Array:
            return likelihood._kernel(row[0], eta, row[1])

        grid = jnp.append(jnp.asarray(_ANYWHERE, values.dtype), row[0])
        levels = jnp.nan_to_num(level(grid), nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)
        start = grid[levels.argmax()]
        peak = _highest(level, start, 0.11 * (1 + jnp.abs(start)))
        top = jnp.fmax(level(peak), levels.max())
        # A row has no peak on one side if the density is still at its top at the two outermost η where it is finite.
        known = jnp.isfinite(levels[:-1])
        ranks = jnp.cumsum(known)
        at_top = known & (levels[:-1] > top - 1e-3)
        below, above = (jnp.sum(at_top & outer) == 2 for outer in (ranks <= 2, ranks >= known.sum() - 1))
        return peak, top, 1 * above - below

    return jax.lax.map(one, (values, sizes), batch_size=256)
