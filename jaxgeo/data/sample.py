"""The measurements of a fit, checked once and turned into arrays.

A `Sample` has n rows and m responses. Its design matrix has p columns: the trends of all the responses side by side,
and then the *penalised* columns, whose coefficients have the normal prior of a random term.

A row of `sites` holds the spatial coordinates, then any marks, and then any time. *Marks* are the extra numbers that
the covariance of a random term reads, such as the row's group; see `formulas.random_layout`. The *main field* is the
spatial field that a model has without any term in its formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing
from jaxgeo.core.neighbours.search import Search, spacing
from jaxgeo.core.neighbours.spacetime import usual_interval
from jaxgeo.covariance import Covariance
from jaxgeo.data import censoring, covariates
from jaxgeo.data.checks import suspect_values
from jaxgeo.data.checks.distances import check_strays, outermost
from jaxgeo.data.checks.normal_response import check_not_labelled
from jaxgeo.data.columns import as_numbers, coordinates, lacking, numbers
from jaxgeo.data.formulas.back_transform import scale_of
from jaxgeo.data.formulas.expressions import Column
from jaxgeo.data.formulas.formula import Formula
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.formulas.random_layout import RandomLayout
from jaxgeo.data.measurement_errors import ErrorColumns, check_size, error_names, error_variances
from jaxgeo.data.responses import ResponseLikelihood, as_whole
from jaxgeo.data.spatial.coordinates import Coords, Frame
from jaxgeo.data.spatial.reference_systems import wrapped
from jaxgeo.data.tidying import as_list, companion_columns, complete, tidy
from jaxgeo.data.times import check_century
from jaxgeo.likelihoods.additive import NormalErrors


def _offsets(formulas: Sequence[Formula], table: pd.DataFrame) -> np.ndarray | None:
    """The (n, m) offsets in a table's rows, or None if no formula has one."""
    if not any(formula.parsed.offsets for formula in formulas):
        return None
    return np.column_stack([formula.offset(table) for formula in formulas])


def _modelled(measured: np.ndarray, offset: np.ndarray | None, counting: ResponseLikelihood | None) -> np.ndarray:
    """The values to model. An offset is subtracted from a normal response, whereas a likelihood adds it to η.

    With a likelihood, a response that is whole in every row but for rounding error is rounded.
    """
    if counting:
        whole = as_whole(measured)
        return np.where((whole % 1 > 0).any(axis=0), measured, whole)
    return measured if offset is None else measured - offset


def _with_limits(
    table: pd.DataFrame,
    formulas: Sequence[ParsedFormula],
    counting: ResponseLikelihood | None,
    censored: tuple[str, ...],
) -> tuple[pd.DataFrame, ResponseLikelihood | None]:
    """Add the limits of any censored values to the table, and return it with the likelihood to use.

    A normal response gains an explicit likelihood if it is censored, since its field cannot then be integrated out.
    """
    if len(formulas) > 1:
        if censored:
            raise ValueError("A censored response is fitted alone. Give one formula.")
        return table, counting
    wanted = (counting or ResponseLikelihood(NormalErrors()))._replace(censored=censored)
    table = censoring.with_limits(table, formulas[0], censored, wanted.family)
    return table, wanted if censoring.has_limits(table) else counting


@dataclass(frozen=True, eq=False)
class Sample:
    """The checked data of a fit: n rows with m responses, and the means to treat other tables in the same way."""

    table: pd.DataFrame  # a copy of the columns in use, in the types that `tidy` gives them
    frame: Frame  # the origin from which coordinates and times are measured
    formulas: tuple[Formula, ...]  # one for each response
    sites: np.ndarray  # (n, d): the coordinates in the frame, then any marks, then any time
    values: np.ndarray  # (n, m) responses, NaN where one is missing; any offset is subtracted unless `counting` is set
    design: np.ndarray  # (n, p): the trends, and then the penalised columns of any random terms
    missing: str  # "drop" if incomplete rows are left out, both here and among the prediction locations
    error_columns: tuple[str | None, ...] = ()  # the name of each response's column of error variances
    errors: np.ndarray | None = None  # (n, m) known variances of the measurement errors
    counting: ResponseLikelihood | None = None  # the likelihood, unless every response is normal and uncensored
    carried: tuple[str, ...] = ()  # further columns that prediction locations must have: trials, exposures or weights
    counts_wanted: bool = False  # whether predictions are of counts, and not of their probability or rate
    offset: np.ndarray | None = None  # (n, m) offsets, if a formula has one
    limits: np.ndarray | None = None  # (n, 2) censoring limits, transformed as the response is; NaN if not censored
    mark_count: int = 0  # the number of columns of `sites` that are marks

    @classmethod
    def of(
        cls,
        formulas: str | Sequence[str],
        table: pd.DataFrame,
        coords: str | Sequence[str],
        missing: str = "raise",
        error_variance: ErrorColumns = None,
        counting: ResponseLikelihood | None = None,
        censored: tuple[str, ...] | None = None,
    ) -> "Sample":
        """Check a user's table and build its sample. This is the entry point, where every check on the data is made.

        A method that can model censored values passes the columns that describe them as `censored`, or an empty tuple
        if there are none. With None, censored values are refused.
        """
        parsed = [ParsedFormula.of(text, table.columns) for text in as_list(formulas)]
        names = Coords.of(coords)
        errors = error_names(error_variance, len(parsed))
        counting = counting and counting.for_responses([formula.response for formula in parsed])
        if censored is not None:
            table, counting = _with_limits(table, parsed, counting, censored)
        elif censoring.has_limits(table):
            raise ValueError("This table has censored values, which only jg.regression.fit can model.")
        table = complete(table, missing, names, parsed, companion_columns(errors, counting))
        for formula in parsed:
            formula.check_operators()
        if counting:
            counting = counting.labelled(table, parsed)
            table = counting.coded(table, parsed)
        else:
            check_not_labelled(table, parsed[0])
        used = tidy(table, names, parsed, companion_columns(errors, counting))
        classes = {name for formula in parsed for name in formula.classes} - set(names)
        suspect_values.check_values(table, used, {*classes, *censoring.LIMITS}, axes=names)
        for name in {tree.name for f in parsed for tree in f.factors.values() if isinstance(tree, Column)}:
            if not isinstance(table[name].dtype, pd.CategoricalDtype):
                covariates.check_not_dates(used[name].array, name)
        sample = cls.build(parsed, used, names, missing, errors, counting)
        sample._check_counts()
        check_strays(used, sample.points, sample.coords)
        if (clock := sample.frame.clock) and not clock.is_dated:
            check_century(used[clock.name].to_numpy(), clock.name)
        suspect_values.check_copies(table, used, sample.values, sample.repeated)
        sample._check_errors()
        return sample

    @classmethod
    def build(
        cls,
        formulas: Sequence[ParsedFormula],
        table: pd.DataFrame,
        coords: Coords,
        missing: str,
        errors: Sequence[str | None] = (),
        counting: ResponseLikelihood | None = None,
    ) -> "Sample":
        """Build a sample from a table that has been checked already, such as another sample's."""
        if len({formula.response for formula in formulas}) < len(formulas):
            raise ValueError("Two formulas have the same response. Give each response one formula.")
        frame = Frame.of(table, coords)
        bound = tuple(Formula.bind(formula, table) for formula in formulas)
        values = np.column_stack([formula.values(table, allow_missing=len(bound) > 1) for formula in bound])
        offset = _offsets(bound, table)
        random = RandomLayout.of(bound)
        return cls(
            table=table,
            frame=frame,
            formulas=bound,
            sites=frame.sites(table, random.marks(table)),
            values=_modelled(values, offset, counting),
            design=np.column_stack([*(formula.design(table) for formula in bound), *random.columns(table)]),
            missing=missing,
            error_columns=tuple(errors),
            errors=error_variances(table, errors, values),
            counting=counting,
            offset=offset,
            limits=censoring.modelled_limits(table, formulas[0], table),
            mark_count=random.mark_count,
        )

    def _check_counts(self) -> None:
        """Refuse values that are impossible under their response's likelihood."""
        if not self.counting:
            return
        for own in self.by_response:
            if own.counting and len(own):
                own.counting.check(own.table, own.responses[0], own.values[:, 0], own.limits)

    def _check_errors(self) -> None:
        """Warn if the known error variances of a normal response are implausibly large."""
        if not self.error_columns:
            return
        for name, own in zip(self.error_columns, self.by_response, strict=False):
            if name and own.errors is not None and len(own) and not self.counting:
                check_size(name, own.responses[0], own.errors[:, 0], own.values[:, 0] - own.values.mean())

    def __post_init__(self) -> None:
        for array in (self.sites, self.values, self.design):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def coords(self) -> Coords:
        return self.frame.coords

    @cached_property
    def outermost(self) -> np.ndarray:
        """The few sites that span the bounding box of all, in the table's own coordinates."""
        return outermost(self.points, self.coords)

    @cached_property
    def points(self) -> np.ndarray:
        """The sites in the table's own coordinates."""
        return coordinates(self.table, self.coords)

    @property
    def responses(self) -> list[str]:
        return [formula.response for formula in self.formulas]

    @property
    def measured(self) -> np.ndarray:
        """The (n, m) responses as their formulas transform them, with no offset subtracted."""
        return self.values if self.offset is None or self.counting else self.values + self.offset

    @cached_property
    def sizes(self) -> np.ndarray:
        """The trials or exposure of each row. Several responses have a column each, with 1 where they are missing."""
        if self.counting and self.counting.parts:
            sizes = np.ones(self.values.shape)
            sizes.T[~np.isnan(self.values.T)] = np.concatenate([own.sizes for own in self.by_response])
            return sizes
        return self.counting.sizes(self.table) if self.counting else np.ones(len(self))

    @property
    def is_linked(self) -> bool:
        """Whether results are by default the inverse link of η, such as a rate, and not a measurement."""
        return self.counting is not None and self.counting.family._is_linked

    def asking(self, target: str | None) -> "Sample":
        """The sample as it is needed to predict this `target`.

        It differs only for the target "measurement" under a link function, where counts are predicted in place of
        rates. The prediction locations must then give any column of trials or exposure.
        """
        if self.counting is None or not self.is_linked or target != "measurement":
            return self
        return replace(self, carried=tuple(own.column for own in self.counting.each if own.column), counts_wanted=True)

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.parsed.covariates))

    @property
    def optional(self) -> set[str]:
        """The covariates that only group effects read. Locations that lack them are predicted without those effects."""
        needed = {name for formula in self.formulas for name in formula.parsed.trend_covariates}
        needed |= {name for own in self.random if not own.term.is_optional for name in own.term.covariates}
        return set(self.covariates) - needed - set(self.coords.with_time) if self.random else set()

    @cached_property
    def random(self) -> RandomLayout:
        """The random terms of the formulas, with their positions in the design and among the marks."""
        return RandomLayout.of(self.formulas)

    def with_terms(self, main: Covariance, variances: np.ndarray | None = None) -> Covariance:
        """Add any random terms to the main field's covariance, with starting values for their parameters.

        The starting values are scaled to the `variances` of the responses, and to the spacing and extent of the sites.
        """
        if not self.random:
            return main
        variances = np.ones(len(self.formulas)) if variances is None else variances
        length = float(np.sqrt(self.diameter * self.spacing)) / 2 if self.diameter else 1.0
        return self.random.covariance(main, self.places.shape[1], variances, length)

    def without_terms(self) -> "Sample":
        """The same sample without its random terms, which leaves the trend and the main field."""
        if not self.random:
            return self
        formulas = tuple(replace(formula, random=()) for formula in self.formulas)
        return replace(self, formulas=formulas, sites=self.positions, design=self.trend, mark_count=0)

    @property
    def trend(self) -> np.ndarray:
        """The columns of the design that are not penalised."""
        return self.design[:, : len(self.terms)]

    @property
    def column_names(self) -> list[str]:
        """The names of all the design's columns."""
        several = len(self.formulas) > 1
        return self.terms + [
            f"{f.response}: {name}" if several else name for f in self.formulas for name in f.penalised
        ]

    @property
    def terms(self) -> list[str]:
        """The names of the trend's columns."""
        several = len(self.formulas) > 1
        return [f"{f.response}: {term}" if several else term for f in self.formulas for term in f.terms]

    @property
    def membership(self) -> np.ndarray:
        """An (m, p) mask of the columns of the design that belong to each response."""
        widths = [len(f.terms) for f in self.formulas] + [len(f.penalised) for f in self.formulas]
        return np.repeat(np.tile(np.eye(len(self.formulas), dtype=bool), 2), widths, axis=1)

    @cached_property
    def by_response(self) -> list["Sample"]:
        """A sample for each response by itself, with only the rows in which it was measured."""

        def alone(index: int) -> Sample:
            own = self.take(~np.isnan(self.values[:, index]))
            pick = slice(index, index + 1)
            return replace(
                own,
                formulas=self.formulas[pick],
                values=own.values[:, pick],
                design=own.design[:, self.membership[index]],
                error_columns=self.error_columns[pick],
                counting=self.counting and self.counting.each[index],
                errors=None if own.errors is None else own.errors[:, pick],
                offset=None if own.offset is None else own.offset[:, pick],
            )

        return [self] if len(self.formulas) == 1 else list(map(alone, range(len(self.formulas))))

    @property
    def marks(self) -> slice:
        """The columns of a site that hold its marks."""
        end = self.sites.shape[1] - bool(self.coords.time)
        return slice(end - self.mark_count, end)

    def unmarked(self, sites: np.ndarray) -> np.ndarray:
        """Remove the marks from some sites."""
        return np.delete(sites, self.marks, axis=1) if self.mark_count else sites

    @cached_property
    def positions(self) -> np.ndarray:
        """The sites without their marks."""
        return self.unmarked(self.sites)

    @property
    def places(self) -> np.ndarray:
        """The spatial coordinates of the sites, without their marks and times."""
        return self.sites[:, : self.marks.start]

    @cached_property
    def times(self) -> tuple[float, float] | None:
        """The usual interval between the times, and the span from the first to the last; None without times."""
        if not self.coords.time:
            return None
        duration = float(np.ptp(self.sites[:, -1]))
        # If rows share neither sites nor times, the interval is the rough spacing of n points scattered in a 3-D box.
        return usual_interval(self.positions) or duration / len(self) ** (1 / 3) / 2 or 1.0, duration

    @property
    def diameter(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(np.ptp(self.places, axis=0)))

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest other site."""
        return spacing(self.places)

    @cached_property
    def repeated(self) -> np.ndarray:
        """Whether each row shares its site with another."""
        if len(np.unique(self.sites[:, 0])) == len(self):  # a quick test for the usual case of no repeats
            return np.zeros(len(self), bool)
        return pd.DataFrame(self.positions).duplicated(keep=False).to_numpy()

    @cached_property
    def coincident_search(self) -> Search:
        """A search that finds a row only where a point coincides with its site."""
        return Search(self.positions, 1, 1e-12 * self.diameter or 1e-150)

    def take(self, rows: np.ndarray | slice) -> "Sample":
        """Select some rows. They keep the frame, categories and scalings of the whole sample."""
        arrays = {name: getattr(self, name) for name in ("sites", "values", "design", "errors", "offset", "limits")}
        taken = {name: array[rows] for name, array in arrays.items() if array is not None}
        return replace(self, table=self.table.iloc[rows], **taken)

    def like(self, table: pd.DataFrame) -> "Sample":
        """Check another table of measurements, and build its sample with this one's frame, categories and scalings."""
        parsed = [formula.parsed for formula in self.formulas]
        several = len(self.formulas) > 1
        if several and any(set(formula.response_columns) <= set(table.columns) for formula in parsed):
            table = table.assign(**{name: np.nan for f in parsed for name in f.response_columns if name not in table})
            further = companion_columns(self.error_columns, self.counting)
            table = table.assign(**{name: np.nan for name in further if name and name not in table})
        if self.counting and not several:
            table = censoring.with_limits(table, parsed[0], self.counting.censored, self.counting.family)
        table = complete(table, self.missing, self.coords, parsed, companion_columns(self.error_columns, self.counting))
        table = self.frame.timed(self.counting.coded(table, parsed) if self.counting else table)

        def values(formula: Formula) -> np.ndarray:
            if several and lacking(table, formula.parsed.response_columns).all():
                return np.full(len(table), np.nan)
            if not formula.learns_left_side:
                return formula.values(table, allow_missing=several)
            scale = scale_of(formula.parsed, self.table)
            return scale.forward(numbers(table, scale.name, allow_missing=several))

        suspect_values.check_new_values(
            table, self.table, [name for name in self.covariates if name not in self.coords]
        )
        measured = np.column_stack([values(formula) for formula in self.formulas])
        offset = self.offset_at(table)
        other = replace(
            self,
            table=table,
            sites=self.sites_at(table),
            values=_modelled(measured, offset, self.counting),
            offset=offset,
            design=self.design_at(table),
            errors=error_variances(table, self.error_columns, measured),
            limits=censoring.modelled_limits(table, parsed[0], self.table),
        )
        other._check_counts()
        return other

    def _in_own_longitudes(self, table: pd.DataFrame) -> pd.DataFrame:
        """Shift a table's longitudes to the data's convention, since to a trend 350° is not −10°."""
        longitude = self.coords[0]
        if not self.coords.geographic or longitude not in self.covariates:
            return table
        return table.assign(**{longitude: wrapped(as_numbers(table[longitude]), as_numbers(self.table[longitude]))})

    def design_at(self, table: pd.DataFrame) -> np.ndarray:
        """The design matrix for the rows of any table."""
        table = self._in_own_longitudes(table)
        return np.column_stack([*(formula.design(table) for formula in self.formulas), *self.random.columns(table)])

    def sites_at(self, table: pd.DataFrame, with_terms: bool = True) -> np.ndarray:
        """The sites of the rows of any table. Unless `with_terms`, their marks switch the random terms off."""
        if not self.mark_count:
            return self.frame.sites(table)
        return self.frame.sites(table, self.random.marks(self._in_own_longitudes(table), with_terms))

    def offset_at(self, table: pd.DataFrame) -> np.ndarray | None:
        """The offsets in the rows of any table, or None if no formula has one."""
        return None if self.offset is None else _offsets(self.formulas, self._in_own_longitudes(table))

    def observed(self, response: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The trend's columns and the values of one response, in the rows that have it."""
        present = ~np.isnan(self.values[:, response])
        return self.trend[present][:, self.membership[response, : len(self.terms)]], self.values[present, response]

    def trends(self) -> list[tuple[Formula, np.ndarray]]:
        """Each formula, with its design in the rows from which it is estimated."""
        return [(formula, self.observed(index)[0]) for index, formula in enumerate(self.formulas)]

    def least_squares(self, response: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and residuals of one response's trend, ignoring spatial correlation."""
        if response not in self._least_squares:
            design, values = self.observed(response)
            basis, triangle = np.linalg.qr(design)
            fitted = basis.T @ values
            self._least_squares[response] = np.linalg.solve(triangle, fitted), values - basis @ fitted
        coefficients, residuals = self._least_squares[response]
        return coefficients.copy(), residuals.copy()

    @cached_property
    def _least_squares(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The cache of `least_squares`, by response."""
        return {}

    def single(self, what: str) -> "Sample":
        """Return this sample, or raise an error if it has several responses. `what` names the method that needs one."""
        if len(self.formulas) > 1:
            raise ValueError(
                f"{what} takes one formula. For several responses together, use jg.regression or jg.kriging."
            )
        return self

    def exact_repeats(self) -> np.ndarray:
        """Whether each row has no known error and shares its site with another such row, for one response."""
        if self.mark_count:  # the marks then count as coordinates, since random terms can tell rows at one site apart
            return replace(self, mark_count=0).exact_repeats()
        if self.errors is None:
            return self.repeated
        found = np.zeros(len(self), bool)
        exact = self.errors[:, 0] == 0
        found[exact] = exact.any() and self.take(exact).repeated
        return found

    @property
    def _in_words(self) -> str:
        """The formulas, as the description of a fit shows them."""
        return "; ".join(formula.text for formula in self.formulas)

    def __str__(self) -> str:
        place = f"({', '.join(self.coords)}){', with distances in km' * bool(self.coords.geographic)}"
        count = f"{len(self):,} sites in {place}"
        clock = self.frame.clock
        if clock or self.repeated.any():
            count = f"{len(self):,} rows at {len(np.unique(self.places, axis=0)):,} sites in {place}"
        if clock:
            times = len(np.unique(self.sites[:, -1]))
            count += f" and {times:,} times in {clock.name}"
            count += ", which count in days" * clock.is_dated
        errors = f", with the error variances in {listing(filter(None, self.error_columns))}" * bool(self.error_columns)
        censored = "" if self.limits is None else f"; {censoring.in_words(self.table)}"
        counting = f", {self.counting}" * bool(self.counting)
        return f"{self._in_words}{counting}, {count}{errors}{censored}"
