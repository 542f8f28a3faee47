"""The covariances of a formula's random terms: group effects, smooths, walks and further fields.

A term enters the model in two ways. Coefficients that are few, and that many rows share, multiply columns of the design
and have a normal prior with the term's variance. Whatever else the term holds is a covariance between points. For that,
a point carries *marks* between its place and any time: the covariate that multiplies the term, and the row's level or
time. The first mark of all multiplies the main field, so that a term can be predicted without it.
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
from jaxgeo.covariance.base import SILL, Covariance, Scalar, within
from jaxgeo.covariance.derived import Derived

Tie = Literal["group", "level", "time"]  # what a term's second mark holds: a "level" is that of a field
Pair = tuple[Array, Array]  # of the first points, and of the second

_AUTOCORRELATION = Declaration((-0.999, 0.999), uniform=(-0.999, 0.999), start=0.5)
_LEAST_VARIANCE = 1e-30  # stands for a variance that is held at zero, whose precision would be infinite


class PlacePairs(NamedTuple):
    """The places of some pairs of points, and a function that gives the main field's correlation between them."""

    first: Array
    second: Array
    main_correlation: Callable[[], Array]


class RandomTerm(Parametric):
    """One random term.

    Attributes:
        label: what follows the names of its parameters, in square brackets.
        columns: the first of its columns of the design, and the one after its last.
        response: the number of the response that it belongs to, if there are several.
    """

    width: ClassVar[int] = 0  # how many marks it reads
    tie: ClassVar[Tie | None] = None

    label: str = eqx.field(static=True, kw_only=True)
    columns: tuple[int, int] = eqx.field(static=True, kw_only=True, default=(0, 0))
    response: int | None = eqx.field(static=True, kw_only=True, default=None)

    @property
    def _suffix(self) -> str:
        return f"[{self.label}]"

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        """The covariance between points, before it is multiplied by the first mark of each."""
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
    """What is left of a random walk, given its values at some times: a Brownian bridge between each two of them.

    After the multiplier and the time, the marks are the time at which the bridge starts and the reciprocal of its
    length. Beyond the first or the last known time that reciprocal is zero.
    """

    width = 4
    tie = "time"

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        first, second = (own[..., 1] - own[..., 2] for own in marks)
        on_one_bridge = (marks[0][..., 2] == marks[1][..., 2]) & (first * second > 0)
        shared = jnp.minimum(jnp.abs(first), jnp.abs(second)) - first * second * marks[0][..., 3]
        return self.sill * on_one_bridge * shared


class Modifier(RandomTerm):
    """A covariate of a non-stationary main field. It has no covariance of its own, and only hands its mark on."""

    width = 1


class SharedCorrelation(Parametric):
    """The covariance of a further field that has the main field's correlation, and only a variance of its own."""

    sill: Scalar = SILL.field()


class VaryingCoefficient(RandomTerm):
    """A further field, which multiplies a covariate."""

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
        """The covariance of two of the fields at one place, as a multiple of the sill."""
        return first == second

    def between(self, places: PlacePairs, marks: Pair) -> Scalar:
        return super().between(places, marks) * self._across(marks[0][..., 1], marks[1][..., 1])


class AutoregressiveFields(IndependentFields):
    """Fields whose correlation is `rho` from one time step to the next."""

    tie = "time"

    rho: Scalar = _AUTOCORRELATION.field(0.5)

    def _across(self, first: Array, second: Array) -> Array:
        # The cosine gives a negative rho its alternating sign, and keeps the covariance valid between whole steps.
        lag = jnp.abs(first - second)
        decay = jnp.exp(lag * jnp.log(jnp.maximum(jnp.abs(self.rho), 1e-12)))
        return decay * jnp.where(self.rho < 0, jnp.cos(np.pi * lag), 1)


class WalkingFields(IndependentFields):
    """Each field is the one before it plus an independent change. The first, at time zero, is like one change."""

    tie = "time"

    def _across(self, first: Array, second: Array) -> Array:
        return 1 + (jnp.abs(first) + jnp.abs(second) - jnp.abs(first - second)) / 2


class WithTerms(Derived):
    """The covariance of the main field, which is the `base`, and those of a formula's random terms.

    Attributes:
        dimension: how many coordinates precede a point's marks.
    """

    terms: tuple[RandomTerm, ...]
    dimension: int = eqx.field(static=True)

    @property
    def mark_columns(self) -> list[slice]:
        """Where each term finds its marks in a point."""
        ends = self.dimension + 1 + np.cumsum([term.width for term in self.terms])
        return [slice(int(end) - term.width, int(end)) for term, end in zip(self.terms, ends, strict=True)]

    @property
    def mark_count(self) -> int:
        widths = sum(term.width for term in self.terms)
        return widths + (widths > 0)

    def unmarked(self, points: Array) -> Array:
        """The points without their marks."""
        after = points[..., self.dimension + self.mark_count :]
        return jnp.concatenate([points[..., : self.dimension], after], axis=-1)

    def _for_base(self, points: Array) -> Array:
        """The same, with any covariates of a non-stationary base after the place."""
        marks = [own for term, own in zip(self.terms, self.mark_columns, strict=True) if isinstance(term, Modifier)]
        if not marks or not any(getattr(part, "covariates", ()) for part in within(self.base)):
            return self.unmarked(points)
        columns = [slice(self.dimension), *marks, slice(self.dimension + self.mark_count, None)]
        return jnp.concatenate([points[..., own] for own in columns], axis=-1)

    def _weights(self, a: Array, b: Array) -> Scalar:
        return a[..., self.dimension] * b[..., self.dimension] if self.mark_count else 1.0

    def _places(self, points: Array) -> Array:
        """A further field shares any anisotropy of the main one."""
        places = points[..., : self.dimension]
        shape = unstretched(self.base)[1]
        return places if shape is None else shape.warp(places)

    def _multiplier(self, term: RandomTerm, points: Array, column: int) -> Array:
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
            if term.width and not isinstance(term, Modifier):
                factor = self._multiplier(term, a, own.start) * self._multiplier(term, b, own.start)
                total += factor * term.between(places, (a[..., own], b[..., own]))
        return total

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self._weights(a, b) * self.base.discrete(self._for_base(a), self._for_base(b), own)

    def penalty(self, count: int) -> NormalPrior | None:
        """The prior of the coefficients of `count` columns, which is flat but for the terms'; or None."""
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
