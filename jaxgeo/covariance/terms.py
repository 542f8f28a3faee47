"""The covariances of a formula's random terms: group effects, smooths, walks and further fields.

A term enters the model in two ways. Coefficients that are few, and that many rows share, multiply columns of the design
and have a normal prior with the term's variance. The rest of the term is a covariance between points.

For that covariance, a point has *marks*: extra columns between its spatial coordinates and any time. A term's first
mark is the covariate that multiplies it, and its second, if it has one, is the row's level or time. One more mark comes
before those of all terms and multiplies the main field, so that a term can be predicted without that field. With the
term `(1 | g)` for a group of many levels, for example, a point is (x, y, 1, 1, level of g).
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.declarations import Declaration, Parametric
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.base import SILL, Covariance, Scalar, nested_models
from jaxgeo.covariance.derived import Derived

# A term's second mark holds the level of a group effect ("group"), the level that selects a field ("level"), or a time.
Tie = Literal["group", "level", "time"]
Pair = tuple[Array, Array]  # the marks of the first points, and those of the second

_AUTOCORRELATION = Declaration((-0.999, 0.999), uniform=(-0.999, 0.999), start=0.5)
_LEAST_VARIANCE = 1e-30  # the stand-in for a variance that is fixed at zero, whose precision would be infinite


class PlacePairs(NamedTuple):
    """The locations of some pairs of points, and a function that gives the main field's correlation between them."""

    first: Array
    second: Array
    main_correlation: Callable[[], Array]


class RandomTerm(Parametric):
    """The base class of the random terms of a formula.

    Attributes:
        label: the text that follows the names of its parameters in square brackets, as in sigma2[vessel].
        columns: the start and stop of its columns of the design.
        response: the number of the response that it belongs to, if there are several.
    """

    width: ClassVar[int] = 0  # the number of marks that the term reads
    tie: ClassVar[Tie | None] = None

    label: str = eqx.field(static=True, kw_only=True)
    columns: tuple[int, int] = eqx.field(static=True, kw_only=True, default=(0, 0))
    response: int | None = eqx.field(static=True, kw_only=True, default=None)

    @property
    def _suffix(self) -> str:
        return f"[{self.label}]"

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        """The term's covariance between pairs of points, before it is multiplied by the first mark of each."""
        return 0.0


class Coefficients(RandomTerm):
    """Independent coefficients with one variance, such as those of a smooth."""

    sill: Scalar = SILL.field()


class LevelEffects(Coefficients):
    """An independent effect for each level of a group."""

    width = 2
    tie = "group"

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        return self.sill * (marks[0][..., 1] == marks[1][..., 1])


class Bridges(Coefficients):
    """A random walk in time. Its values at some times are coefficients, and Brownian bridges fill the gaps.

    The four marks are the multiplier, the time, the time at which the bridge starts, and the reciprocal of the bridge's
    length. Before the first and after the last of the coefficients' times, that reciprocal is zero.
    """

    width = 4
    tie = "time"

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        first, second = (own[..., 1] - own[..., 2] for own in marks)
        on_one_bridge = (marks[0][..., 2] == marks[1][..., 2]) & (first * second > 0)
        shared = jnp.minimum(jnp.abs(first), jnp.abs(second)) - first * second * marks[0][..., 3]
        return self.sill * on_one_bridge * shared


class NonstationaryCovariate(RandomTerm):
    """A covariate of a non-stationary main field. It adds no covariance, and its mark is passed on to that field."""

    width = 1


class SharedCorrelation(Parametric):
    """The covariance of a further field that has the main field's correlation, and only a variance of its own."""

    sill: Scalar = SILL.field()


class VaryingCoefficient(RandomTerm):
    """A spatially varying coefficient: a further field, which multiplies a covariate."""

    width = 1

    model: Covariance | SharedCorrelation

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        if isinstance(self.model, SharedCorrelation):
            return self.model.sill * places.main_correlation()
        return self.model.continuous(places.first, places.second)


class IndependentFields(VaryingCoefficient):
    """A further field for each level, independent of the others."""

    width = 2
    tie: ClassVar[Tie | None] = "level"

    def _across(self, first: Array, second: Array) -> Array:
        """The covariance at one location between the fields of two levels or times, as a multiple of the sill."""
        return first == second

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        return super().between(places, marks) * self._across(marks[0][..., 1], marks[1][..., 1])


class AutoregressiveFields(IndependentFields):
    """A field for each time, with the correlation `rho` from one time step to the next."""

    tie = "time"

    rho: Scalar = _AUTOCORRELATION.field(0.5)

    def _across(self, first: Array, second: Array) -> Array:
        # The cosine gives a negative rho its alternating sign, and keeps the covariance valid between whole steps.
        lag = jnp.abs(first - second)
        decay = jnp.exp(lag * jnp.log(jnp.maximum(jnp.abs(self.rho), 1e-12)))
        return decay * jnp.where(self.rho < 0, jnp.cos(np.pi * lag), 1)


class WalkingFields(IndependentFields):
    """A field for each time, each of which is the one before it plus an independent change.

    The first field, at time zero, has the covariance of one change.
    """

    tie = "time"

    def _across(self, first: Array, second: Array) -> Array:
        return 1 + (jnp.abs(first) + jnp.abs(second) - jnp.abs(first - second)) / 2


class WithTerms(Derived):
    """The covariance of the main field plus the random terms of a formula.

    Attributes:
        base: the covariance of the main field.
        terms: the random terms.
        dimension: the number of coordinates that come before a point's marks.
    """

    terms: tuple[RandomTerm, ...]
    dimension: int = eqx.field(static=True)

    @property
    def mark_columns(self) -> list[slice]:
        """The columns of a point that hold each term's marks."""
        ends = self.dimension + 1 + np.cumsum([term.width for term in self.terms])
        return [slice(int(end) - term.width, int(end)) for term, end in zip(self.terms, ends, strict=True)]

    @property
    def mark_count(self) -> int:
        """The number of marks in a point, including the main field's. It is 0 if no term needs any."""
        widths = sum(term.width for term in self.terms)
        return widths + (widths > 0)

    def unmarked(self, points: Array) -> Array:
        """The points without their marks."""
        after = points[..., self.dimension + self.mark_count :]
        return jnp.concatenate([points[..., : self.dimension], after], axis=-1)

    def _for_base(self, points: Array) -> Array:
        """The points as the base takes them: without marks, except for any covariates of a non-stationary base."""
        marks = [
            own
            for term, own in zip(self.terms, self.mark_columns, strict=True)
            if isinstance(term, NonstationaryCovariate)
        ]
        if not marks or not any(getattr(part, "covariates", ()) for part in nested_models(self.base)):
            return self.unmarked(points)
        columns = [slice(self.dimension), *marks, slice(self.dimension + self.mark_count, None)]
        return jnp.concatenate([points[..., own] for own in columns], axis=-1)

    def _weights(self, a: Array, b: Array) -> Scalar:
        """The product of the two points' multipliers of the main field."""
        return a[..., self.dimension] * b[..., self.dimension] if self.mark_count else 1.0

    def _places(self, points: Array) -> Array:
        """The coordinates for further fields, which share any anisotropy of the main field."""
        places = points[..., : self.dimension]
        shape = unstretched(self.base)[1]
        return places if shape is None else shape.warp(places)

    def _multiplier(self, term: RandomTerm, points: Array, column: int) -> Array:
        """The covariate that multiplies a term at each point, or 0 at the points of other responses."""
        if term.response is None:
            return points[..., column]
        return points[..., column] * (points[..., -1] % (self.responses or 1) == term.response)

    def continuous(self, a: Array, b: Array) -> Array:
        first = self._for_base(a)
        second = self._for_base(b)
        main = self.base.continuous(first, second)

        def correlation() -> Array:
            variances = self.base.continuous(first, first) * self.base.continuous(second, second)
            return main / jnp.sqrt(jnp.maximum(variances, _LEAST_VARIANCE**2))

        total = self._weights(a, b) * main
        places = PlacePairs(self._places(a), self._places(b), correlation)
        for term, own in zip(self.terms, self.mark_columns, strict=True):
            if term.width and not isinstance(term, NonstationaryCovariate):
                factor = self._multiplier(term, a, own.start) * self._multiplier(term, b, own.start)
                total += factor * term.between(places, (a[..., own], b[..., own]))
        return total

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self._weights(a, b) * self.base.discrete(self._for_base(a), self._for_base(b), own)

    def penalty(self, count: int) -> NormalPrior | None:
        """The prior of the coefficients of a design with `count` columns, or None if no term has columns.

        It is normal for the terms' columns, and flat for all others.
        """
        penalised = [term for term in self.terms if isinstance(term, Coefficients) and term.columns[1]]
        if not penalised or not count:
            return None
        numbers = np.arange(count)
        roots = [
            ((term.columns[0] <= numbers) & (numbers < term.columns[1]))
            * jnp.maximum(term.sill, _LEAST_VARIANCE) ** -0.5
            for term in penalised
        ]
        return NormalPrior(0 * roots[0], jnp.diag(sum(roots[1:], roots[0])))

    def variogram(self, lags: Numeric) -> Array:  # type: ignore[override]
        """The semivariance of the main field."""
        return self.base.variogram(lags)

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Self:
        return dataclasses.replace(self, base=self.base.centred_on(origin, geographic))

    def __repr__(self) -> str:
        return repr(self.base)


class OtherTerms(WithTerms):
    """The random terms without the main field, whose anisotropy and correlation they may still share."""

    def continuous(self, a: Array, b: Array) -> Array:
        main = self._weights(a, b) * self.base.continuous(self._for_base(a), self._for_base(b))
        return super().continuous(a, b) - main

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return 0.0


def main_field(model: Covariance) -> Covariance:
    """The covariance without any random terms."""
    return model.base if isinstance(model, WithTerms) else model


def unmarked(model: Covariance, points: Array) -> Array:
    """The points without any marks that the model reads."""
    return model.unmarked(points) if isinstance(model, WithTerms) else points
