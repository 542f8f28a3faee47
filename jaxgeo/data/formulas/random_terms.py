"""The random terms of a formula: what each learns from the fitted rows, and how it enters the model in any rows.

A term can enter in two ways. Its *penalised columns* join the design matrix, and their coefficients have a normal prior
with the term's variance. Its *marks* are extra coordinates of each site, such as a multiplier and the number of a
group, from which its covariance between two rows is computed. `covariance/terms.py` holds those covariances.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from jaxgeo.core.messages import warn
from jaxgeo.covariance import Covariance, terms
from jaxgeo.data.formulas.expressions import columns_in
from jaxgeo.data.formulas.smooths import Harmonics, Spline
from jaxgeo.data.formulas.term_inputs import Expression, GroupLevels, TermInputs, TimeSteps

MOST_COLUMNS = 64  # the most levels of a group, or knots of a walk, that are represented by columns of the design
_FEWEST_ROWS = 8  # the average number of rows in a level that a group needs to be represented by columns
_USUAL_SIZE = 10  # the default number of a smooth's coefficients
_LEAST_VALUES = 4  # the fewest distinct values that a smooth's covariate may have
_FAR = 0.1  # a value is far beyond a smooth's data if it lies outside their range by more than this share of it
_MOST_FAR = 0.05  # the share of the prediction locations that may be far beyond without a warning
_YEAR = 365.25  # the length of a year in days

DYNAMICS = {None: terms.IndependentFields, "ar1": terms.AutoregressiveFields, "walk": terms.WalkingFields}


@dataclass(frozen=True, eq=False, kw_only=True)
class FormulaTerm(ABC):
    """A random term as it was written. `learnt` adds what it needs to know of the fitted rows.

    Attributes:
        label: the term in a standard spelling, such as "(1 | vessel)".
        name: the name in its parameters, such as "vessel" in sigma2[vessel].
        slope: the covariate that multiplies it, if there is one.
        along: the covariate or the time that it varies along, if there is one.
        by: the columns whose levels each have an effect or a field.
        square: the mean square of `slope` in the fitted rows.
    """

    is_optional: ClassVar[bool] = False  # whether it is left out at locations that lack its columns `by`
    is_spatial: ClassVar[bool] = False  # whether it is a spatial field

    label: str
    name: str
    slope: Expression | None = None
    along: Expression | None = None
    by: tuple[str, ...] = ()
    square: float = 1.0

    @property
    def along_columns(self) -> list[str]:
        return columns_in(self.along.tree) if self.along else []

    @property
    def covariates(self) -> list[str]:
        slope_columns = columns_in(self.slope.tree) if self.slope else []
        return list(dict.fromkeys([*self.by, *self.along_columns, *slope_columns]))

    def learnt(self, rows: TermInputs) -> Self:
        """A copy that holds what the term needs of the fitted rows, such as their levels or a spline's knots."""
        if not (square := float(np.mean(self._slopes(rows) ** 2))):
            raise ValueError(f"The covariate of {self.label} is zero in every row. Leave the term out.")
        return replace(self, square=square)

    def _slopes(self, rows: TermInputs) -> np.ndarray:
        """The covariate that multiplies the term in each row, or ones if there is none."""
        return rows.numbers(self.slope, self.label)

    def _grouping(self, rows: TermInputs) -> GroupLevels:
        grouping = GroupLevels.of(rows.table, self.by)
        if len(grouping.known) < 2:
            raise ValueError(
                f"{self.label} has only one level, {grouping.levels[0]!r}, so nothing shows how levels differ. Leave "
                "the term out, or check the column."
            )
        return grouping

    def _steps(self, rows: TermInputs) -> TimeSteps:
        if not np.ptp(times := rows.numbers(self.along, self.label)):
            raise ValueError(f"{self.label} has only one time, so nothing shows how it moves. Leave the term out.")
        return TimeSteps.of(times)

    @property
    def unit(self) -> float:
        """The value of the term's variance parameter at which it adds a variance of about one to η."""
        return 1 / self.square

    @property
    def column_names(self) -> list[str]:
        """The names of the term's penalised columns."""
        return []

    @property
    def novel_marks(self) -> list[float]:
        """The marks of a typical row whose level or time the fit has not seen."""
        return []

    def unpenalised(self, rows: TermInputs) -> dict[str, np.ndarray]:
        """The columns that the term adds to the trend, by name."""
        return {}

    def columns(self, rows: TermInputs) -> np.ndarray:
        """The term's penalised columns in these rows."""
        return np.zeros((len(rows), 0))

    def marks(self, rows: TermInputs) -> np.ndarray:
        """The term's marks in these rows."""
        return np.zeros((len(rows), 0))

    @abstractmethod
    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        """The term's covariance, with this variance. A further field scales `field`, whose sill is one."""


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffects(FormulaTerm):
    """An independent effect for each level of a group: `(1 | g)` or `(0 + x | g)`.

    If the levels are few and large, each has a penalised column. Otherwise the effects enter through two marks, the
    multiplier and the level's number. A level that the fit has not seen always enters through marks.
    """

    is_optional = True

    grouping: GroupLevels = None  # type: ignore[assignment]
    column_count: int = 0

    def learnt(self, rows: TermInputs) -> Self:
        grouping = self._grouping(rows)
        count = len(grouping.known)
        has_columns = count <= MOST_COLUMNS and len(rows) >= _FEWEST_ROWS * count
        return replace(super().learnt(rows), grouping=grouping, column_count=count * has_columns)

    @property
    def column_names(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.grouping.levels] if self.column_count else []

    @property
    def novel_marks(self) -> list[float]:
        return [self.square**0.5, len(self.grouping.known)]

    def columns(self, rows: TermInputs) -> np.ndarray:
        return self._slopes(rows)[:, None] * (
            self.grouping.numbers(rows.table)[:, None] == np.arange(self.column_count)
        )

    def marks(self, rows: TermInputs) -> np.ndarray:
        numbers = self.grouping.numbers(rows.table)
        return np.column_stack([self._slopes(rows), numbers]) * (numbers >= self.column_count)[:, None]

    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        return terms.LevelEffects(variance, label=self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(FormulaTerm):
    """A penalised smooth of one covariate: `s(x)`. Its linear part belongs to the trend, unless it is cyclic.

    Beyond the data it keeps its value at their edge. The slope there is the least certain part of a smooth, and with a
    log link a few cells that followed that slope could dominate a whole region's total.
    """

    size: int | None = None  # the number of coefficients, if it was given as k
    is_cyclic: bool = False
    period: float | None = None
    basis: Spline | Harmonics = None  # type: ignore[assignment]
    centre: float = 0.0  # the covariate's mean in the fitted rows

    def _period(self, x: np.ndarray, rows: TermInputs) -> float:
        """The period of a cyclic smooth: the one given, a year for dates, or else a guess from the range of x."""
        if self.period is not None:
            return self.period
        if any(rows.fitted[name].dtype.kind == "M" for name in self.covariates) and len(self.covariates) == 1:
            return _YEAR
        period = float(np.ptp(x)) + bool((x == x.round()).all())
        warn(f"{self.label} has no period, so {period:g} is taken from its range. Give one with period=.")
        return period

    def learnt(self, rows: TermInputs) -> Self:
        x = rows.numbers(self.along, self.label)
        period = self._period(x, rows) if self.is_cyclic else None
        count = len(np.unique(x if period is None else (x % period).round(9)))
        if count < _LEAST_VALUES:
            raise ValueError(
                f"{self.label} needs at least {_LEAST_VALUES} distinct values, and its covariate has {count}. "
                "Put the covariate into the formula as it is, or within C()."
            )
        if self.size is not None and self.size > count:
            raise ValueError(f"{self.label} has k={self.size}, but only {count} distinct values. Lower k.")
        size = self.size or min(_USUAL_SIZE, count)
        basis = Spline.of(x, size) if period is None else Harmonics.of(x, size, period)
        return replace(self, basis=basis, centre=float(x.mean()))

    @property
    def unit(self) -> float:
        return 10.0  # a smooth with several bends needs a prior variance far above the variance of its values

    @property
    def column_names(self) -> list[str]:
        return [f"{self.label}[{index + 1}]" for index in range(self.basis(np.zeros(1)).shape[1])]

    def unpenalised(self, rows: TermInputs) -> dict[str, np.ndarray]:
        return {} if self.is_cyclic else {f"{self.label}:linear": self._within(rows)[0] - self.centre}

    def _within(self, rows: TermInputs) -> tuple[np.ndarray, np.ndarray]:
        """The covariate, clipped to the range of the data, and whether each value lay far beyond that range."""
        x = rows.numbers(self.along, self.label)
        low, high = self.basis.knots[[0, -1]] if isinstance(self.basis, Spline) else (-np.inf, np.inf)
        return x.clip(low, high), np.abs(x - x.clip(low, high)) > _FAR * (high - low)

    def columns(self, rows: TermInputs) -> np.ndarray:
        x, is_far = self._within(rows)
        if is_far.mean() > _MOST_FAR:
            warn(
                f"{is_far.sum():,} of {len(x):,} places lie far beyond the values that {self.label} was fitted to. It "
                "keeps its value at the edge of the data, and its interval there does not allow for any further change."
            )
        return self.basis(x)

    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        return terms.Coefficients(variance, label=self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomWalk(FormulaTerm):
    """An intercept or a coefficient that follows a random walk in time: `walk(t)` or `walk(t, x)`.

    Up to 64 of the fitted times are `knots`, and the change from each knot to the next has a penalised column. What is
    left between the knots is a Brownian bridge, which enters through marks.

    The walk is measured from its mean over the knots. If the trend has no columns that can represent that mean, then
    `adds_level` is true and the term adds one.
    """

    steps: TimeSteps = None  # type: ignore[assignment]
    knots: np.ndarray = None  # type: ignore[assignment]
    adds_level: bool = True

    def learnt(self, rows: TermInputs) -> Self:
        steps = self._steps(rows)
        times = np.unique(steps(rows.numbers(self.along, self.label)))
        knots = times[np.linspace(0, len(times) - 1, min(len(times), MOST_COLUMNS)).round().astype(int)]
        return replace(super().learnt(rows), steps=steps, knots=knots)

    @property
    def unit(self) -> float:
        return min(6 / self.knots[-1], 1.0) * 2 / self.square

    @property
    def column_names(self) -> list[str]:
        return [f"{self.label}[{index}]" for index in range(1, len(self.knots))]

    @property
    def novel_marks(self) -> list[float]:
        return [self.square**0.5, self.knots[-1] + 1, self.knots[-1], 0.0]

    def unpenalised(self, rows: TermInputs) -> dict[str, np.ndarray]:
        return {f"{self.label}:level": self._slopes(rows)} if self.adds_level else {}

    def columns(self, rows: TermInputs) -> np.ndarray:
        def ramps(times: np.ndarray) -> np.ndarray:
            """The walk at these times for a change of one standard deviation across each gap between knots."""
            return (times[:, None] - self.knots[:-1]).clip(0, gaps) / np.sqrt(gaps)

        gaps = np.diff(self.knots)
        times = self.steps(rows.numbers(self.along, self.label))
        return self._slopes(rows)[:, None] * (ramps(times) - ramps(self.knots).mean(axis=0))

    def marks(self, rows: TermInputs) -> np.ndarray:
        times = self.steps(rows.numbers(self.along, self.label))
        following = np.searchsorted(self.knots, times, side="right")
        starts = self.knots[np.maximum(following - 1, 0)]
        reciprocals = np.pad(1 / np.diff(self.knots), 1)[following]
        return np.column_stack([self._slopes(rows), times, starts, reciprocals]) * (times != starts)[:, None]

    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        return terms.Bridges(variance, label=self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class FurtherField(FormulaTerm):
    """A spatial field beside the main one: `spatial(x)`, `spatial(by=g)`, or both at once.

    The field multiplies x, and each level of g has a field of its own. With `dynamics`, g is a time, which is kept in
    `along`, and the fields of successive times are correlated.
    """

    is_spatial = True

    dynamics: str | None = None
    shares_range: bool = False  # whether it has the main field's correlation
    grouping: GroupLevels | None = None
    steps: TimeSteps | None = None
    last: float = 0.0  # the number of the last level, or the last time

    def learnt(self, rows: TermInputs) -> Self:
        if not (self.by or self.along) and not np.ptp(self._slopes(rows)):
            raise ValueError(
                f"The covariate of {self.label} is constant, so the term cannot be told from the main field. Leave "
                "it out."
            )
        grouping = self._grouping(rows) if self.by else None
        found = replace(super().learnt(rows), grouping=grouping, steps=self._steps(rows) if self.along else None)
        return replace(found, last=float(found.marks(rows)[:, -1].max()))

    @property
    def unit(self) -> float:
        return (2 / (2 + self.last) if self.dynamics == "walk" else 1) / self.square

    @property
    def novel_marks(self) -> list[float]:
        return [self.square**0.5, *[self.last + 1] * bool(self.by or self.along)]

    def marks(self, rows: TermInputs) -> np.ndarray:
        marks = [self._slopes(rows)]
        if self.grouping is not None:
            marks.append(self.grouping.numbers(rows.table))
        if self.steps is not None:
            marks.append(self.steps(rows.numbers(self.along, self.label)))
        return np.column_stack(marks)

    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        kind = DYNAMICS[self.dynamics] if self.by or self.along else terms.VaryingCoefficient
        return kind(terms.SharedCorrelation(variance) if self.shares_range else variance * field, label=self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldCovariate(FormulaTerm):
    """A covariate with which the main field's variance, range, anisotropy and nugget vary: `nonstationary(x)`."""

    mean: float = 0.0

    def learnt(self, rows: TermInputs) -> Self:
        if not np.ptp(values := rows.numbers(self.along, self.label)):
            raise ValueError(f"The covariate of {self.label} is constant, so nothing can vary with it. Leave it out.")
        return replace(self, mean=float(values.mean()))

    @property
    def novel_marks(self) -> list[float]:
        return [self.mean]

    def marks(self, rows: TermInputs) -> np.ndarray:
        return rows.numbers(self.along, self.label)[:, None]

    def model(self, variance: float, field: Covariance) -> terms.RandomTerm:
        return terms.NonstationaryCovariate(label=self.name)
