"""`KrigingFits`, which holds a kriging fit for each group of a table's rows, and predicts and validates them together.

A group's "number" is the position of its key among the sorted keys. Only the fitted parameters of each group are
stored, and its `KrigingFit` is built when it is first needed.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.parallel import ComputedOnce, double_precision
from jaxgeo.core.declarations import own_code
from jaxgeo.core.display import Displayed
from jaxgeo.core.messages import hushed, listing, noted, suggestion, warn
from jaxgeo.core.progress import each
from jaxgeo.covariance import Covariance
from jaxgeo.data import coincident
from jaxgeo.data.checks.suspect_values import check_overshoot
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.opening import locate, opened
from jaxgeo.files.saved_fits import storage
from jaxgeo.kriging import batching
from jaxgeo.kriging.fitting import fit
from jaxgeo.kriging.result import KrigingFit
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Normals

Answer = TypeVar("Answer")


def rows_by_key(column: pd.Series) -> tuple[pd.Index, list[np.ndarray]]:
    """A column's distinct values in sorted order, and the positions of the rows that have each."""
    codes, keys = pd.factorize(column, sort=True)
    index = pd.Index(np.asarray(keys) if column.dtype == "category" else keys, name=column.name)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return index, rows


def report(what: str, keys: pd.Index, failures: Mapping[int, str], notes: Mapping[int, list[str]]) -> None:
    """Give one warning for all the groups that failed, and one for all those that caused warnings. Raise if all failed.

    `what` is a past participle for the message, such as "fitted". The mappings are indexed by position in `keys`.
    """
    if len(failures) == len(keys):
        raise ValueError(f"No group could be {what}. For {keys.name} {keys[0]}: {failures[0]}")
    if failures:
        first = min(failures)
        warn(
            f"{len(failures):,} of {len(keys):,} groups could not be {what}, and their results are NaN: "
            f"{listing(keys[sorted(failures)])}. For {keys[first]}: {failures[first]}"
        )
    if warned := sorted(number for number, own in notes.items() if own and number not in failures):
        warn(
            f"{len(warned):,} of {len(keys):,} groups were {what} with a warning: {listing(keys[warned])}. "
            f"For {keys[warned[0]]}: {notes[warned[0]][0]}"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KrigingFits(storage.Pickled, Displayed, Mapping):
    """The result of `jg.kriging.fit_each`: a mapping from each group's key to its `KrigingFit`.

    A group that failed is not among the keys. It still appears in maps and in `summary`, as NaN.

    Attributes:
        by: the name of the column that makes the groups.
        table: the data, with only the columns that are in use.

    Examples:
        >>> data = jg.datasets.meuse().melt(["x", "y"], ["zinc", "lead", "copper"], var_name="metal")
        >>> fits = jg.kriging.fit_each("log(value) ~ 1", data, by="metal")
        >>> list(fits), type(fits["zinc"]).__name__
        (['copper', 'lead', 'zinc'], 'KrigingFit')
    """

    kind = "kriging_each"
    formula: str | tuple[str, ...]
    table: pd.DataFrame
    coords: Coords
    by: str
    options: dict  # the options of `fit` that do not concern the choice of a covariance
    choices: dict  # the options that do concern it: covariance, anisotropic and mean
    covariances: tuple[Covariance | None, ...]  # each group's covariance, or None if its fit failed
    means: tuple[np.ndarray | None, ...]
    sources: tuple[str, ...]
    notes: tuple[tuple[str, ...], ...]  # the warnings about each group, or why it failed
    batched: np.ndarray  # whether each group was fitted by `batching`, and so has one isotropic structure and a nugget
    term_parameters: tuple[dict[str, float], ...] = ()  # the parameters of each group's random terms, if there are any

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    @cached_property
    def _groups(self) -> tuple[pd.Index, list[np.ndarray]]:
        """The keys of all groups, including those that failed, and the rows of each."""
        return rows_by_key(self.table[self.by])

    @cached_property
    def _fits(self) -> ComputedOnce:
        return ComputedOnce()

    @property
    def _sound(self) -> list[int]:
        """The numbers of the groups that were fitted successfully."""
        return [number for number, own in enumerate(self.covariances) if own is not None]

    def _fit(self, number: int) -> KrigingFit:
        """One group's `KrigingFit`, which is built once from the stored parameters."""

        def build() -> KrigingFit:
            given: dict = self.options | {"covariance": self.covariances[number], "mean": self.means[number]}
            given["term_parameters"] = self.term_parameters[number] if self.term_parameters else None
            with hushed():
                found = fit(
                    self.formula, self.table.iloc[self._groups[1][number]], self.coords, progress=False, **given
                )
            found = dataclasses.replace(
                found, source=self.sources[number], held=tuple(self.options.get("term_parameters", ()))
            )
            # `cross_validate(refit=True)` must repeat the choice of a covariance, and not reuse the stored one.
            vars(found)["_call"] = partial(fit, self.formula, **self.options, **self.choices)
            return found

        return self._fits.get(number, build)

    def __getitem__(self, key: Hashable) -> KrigingFit:
        keys = self._groups[0]
        try:
            (number,) = np.atleast_1d(np.arange(len(keys))[keys.get_loc(key)])
        except (KeyError, TypeError, ValueError):
            raise KeyError(
                f"No group has the {self.by} {key!r}.{suggestion(key, keys)} They are {listing(keys)}."
            ) from None
        if self.covariances[number] is None:
            raise KeyError(f"The {self.by} {key!r} could not be fitted. {self.notes[number][0]}")
        return self._fit(number)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._groups[0][self._sound])

    def __len__(self) -> int:
        return len(self._sound)

    @property
    def failures(self) -> dict[Hashable, str]:
        """The error message of each group that could not be fitted, by the group's key."""
        groups = zip(self._groups[0], self.covariances, self.notes, strict=True)
        return {key: notes[0] for key, model, notes in groups if model is None}

    def summary(self) -> pd.DataFrame:
        """A table with a row for each group: its number of rows, its covariance, and any warning or error.

        Examples:
            >>> list(fits.summary())
            ['rows', 'covariance', 'note']
        """
        keys, rows = self._groups
        models = pd.Series(self.covariances, keys, object).dropna()
        return pd.DataFrame({"rows": map(len, rows), "covariance": models, "note": map(" ".join, self.notes)}, keys)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        failed = f"; {len(self.failures):,} more could not be fitted" * bool(self.failures)
        formula = self.formula if isinstance(self.formula, str) else "; ".join(self.formula)
        text = f"Kriging of {formula} for each {self.by}: {len(self):,} fits{failed}"
        return text + "\nThe first ten are shown" * (len(self.notes) > 10), self.summary()[:10].drop(columns="note")

    def _each(self, what: str, ask: Callable[[int], Answer], numbers: list[int], progress: bool) -> dict[int, Answer]:
        """Call `ask` for each of some groups, and return its results by group number.

        A group that raises a ValueError is left out. Errors and warnings are reported together, with the word `what`.
        """
        answers = dict[int, Answer]()
        failures = dict[int, str]()
        notes = dict[int, list[str]]()
        for place, number in enumerate(each(progress, "groups", numbers)):
            try:
                with noted(notes.setdefault(place, [])):
                    answers[number] = ask(number)
            except ValueError as error:
                failures[place] = str(error)
        if numbers:
            report(what, self._groups[0][numbers], failures, notes)
        return answers

    def _stacked(self, answers: Mapping[int, xr.Dataset]) -> xr.Dataset:
        """Join the groups' predictions along a new first dimension, with NaN for any group that has none."""
        keys = self._groups[0]
        parts = [answers[number] for number in sorted(answers)]
        stacked = xr.concat(
            parts, keys[sorted(answers)], data_vars="all", coords="minimal", compat="override", join="exact"
        )
        return stacked.reindex({self.by: keys})

    def _numbers_of(self, column: pd.Series) -> np.ndarray:
        """The number of the group that each entry of a column of keys names."""
        keys = self._groups[0]
        if (keys.dtype.kind == "M") != (column.dtype.kind == "M"):  # One holds dates, and the other still holds text.
            with suppress(ValueError):
                keys = pd.to_datetime(keys)
                column = pd.to_datetime(column)
        numbers = keys.get_indexer(pd.Index(column))
        if (unknown := numbers < 0).any():
            raise ValueError(f"No group has the {self.by} {listing(column[unknown].unique())}. Leave those rows out.")
        return numbers

    @cached_property
    def _shared(self) -> tuple[Sample, list[Sample]]:
        """One sample of all the groups that are `batched`, and each group's part of it."""
        rows = [self._groups[1][number] for number in np.flatnonzero(self.batched)]
        with hushed():
            whole = Sample.of(self.formula, self.table.iloc[np.concatenate(rows)], self.coords, self.options["missing"])
        return whole, parts_of(whole, rows)

    def _together(self, new: Places, asked: PredictionOptions) -> xr.Dataset:
        """Predict all the `batched` groups in one computation."""
        whole, samples = self._shared
        numbers = np.flatnonzero(self.batched)
        places = PredictionLocations.of(new, whole)
        models = [own for own, is_batched in zip(self.covariances, self.batched, strict=True) if own and is_batched]
        means, variances = batching.kriged(
            samples, models, places.sites, places.design, asked.target == "signal", asked.progress
        )
        check_overshoot(means.reshape(-1, 1), whole.values, whole.responses)
        data = None  # the measured values, at those prediction locations that are sites
        if asked.target is None and len(hit := np.flatnonzero(coincident.any_row_at(whole, places.sites) >= 0)):
            data = np.full(means.shape, np.nan)
            data[:, hit] = [coincident.data_at(own, places.sites[hit], places.design[hit])[:, 0] for own in samples]
        found = Normals.of(
            means.reshape(-1, 1), variances.reshape(-1, 1), None if data is None else data.reshape(-1, 1)
        )
        found = found.shifted(None if places.offset is None else np.tile(places.offset, (len(numbers), 1)))  # type: ignore[assignment]
        columns = self._fit(numbers[0])._answers(found, asked)
        return places.by_group(
            {name: x.reshape(means.shape) for name, x in columns.items()}, self._groups[0][numbers], level=asked.level
        )

    def _row_by_row(self, table: pd.DataFrame, options: dict, progress: bool) -> xr.Dataset:
        """Predict each row of a table from the group that its column `by` names."""
        numbers = self._numbers_of(table[self.by])
        wanted = [number for number in self._sound if number in numbers] or self._sound[:1]
        numbered = table.reset_index(drop=True)

        def ask(number: int) -> xr.Dataset:
            # If no row has a fitted group, one row is predicted all the same, to find the variables of the result.
            rows = numbered[numbers == number] if number in numbers else numbered[:1]
            return self._fit(number).predict(rows, **options)

        answers = self._each("predicted", ask, wanted, progress)
        found = xr.concat(answers.values(), "site", data_vars="all", coords="different", compat="equals", join="exact")
        is_predicted = xr.DataArray(np.isin(numbers, list(answers)), dims="site")
        found = found.reindex(site=np.arange(len(table))).where(is_predicted)
        return found.assign_coords({"site": table.index.to_flat_index(), self.by: ("site", table[self.by].to_numpy())})

    @double_precision()
    def predict(self, new: Places, level: float = 0.95, *, progress: bool = True, **options: object) -> xr.Dataset:
        """Predict every group at the same locations, and return a Dataset with the groups along its first dimension.

        Args:
            new: a table or grid of prediction locations. If it is a table that has the column `by`, each row is
                predicted from its own group alone. If it is a grid with that dimension, each group has its own layers.
            level: the probability between `lower` and `upper`.
            progress: whether to show progress bars.
            **options: any further options of a single fit's `predict`, such as `scale` or `exceed`.

        Examples:
            >>> dict(fits.predict(jg.datasets.meuse_grid(), scale="original").sizes)
            {'metal': 3, 'site': 3103}
        """
        asked = PredictionOptions(level, progress=progress, **options)  # type: ignore[arg-type]
        options |= {"level": level, "progress": False}
        found = opened(new, self.coords)
        if not isinstance(found, Raster) and self.by in found.columns:
            return self._row_by_row(found, options, progress)
        if isinstance(found, Raster) and self.by in found.cells.dims:
            numbers = self._numbers_of(found.cells[self.by].to_series())
            layers = dict(zip(numbers, range(found.cells.sizes[self.by]), strict=True))

            def own_layers(number: int) -> xr.Dataset:
                return self._fit(number).predict(found.cells.isel({self.by: layers[number]}, drop=True), **options)  # type: ignore[arg-type]

            return self._stacked(self._each("predicted", own_layers, [x for x in self._sound if x in layers], progress))
        is_plain = asked.block is None and all(
            self.options.get(name) is None for name in ("neighbors", "radius", "octant")
        )
        singly = [number for number in self._sound if not (is_plain and self.batched[number])]
        together = self._together(new, asked) if len(singly) < len(self._sound) else None
        if together is not None and not singly:
            return together if self.batched.all() else together.reindex({self.by: self._groups[0]})
        answers = self._each("predicted", lambda number: self._fit(number).predict(new, **options), singly, progress)  # type: ignore[arg-type]
        if together is not None:
            for position, number in enumerate(np.flatnonzero(self.batched).tolist()):
                answers[number] = together.isel({self.by: position}, drop=True)
        return self._stacked(answers)

    def _tabled(self, answers: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
        """Join the groups' tables one below another, with the column `by` first."""
        keys = self._groups[0]
        table = pd.concat([own.assign(**{self.by: keys[number]}) for number, own in answers.items()])
        return table[[self.by, *table.columns.drop(self.by)]]

    def cross_validate(self, folds: int | None = None, *, progress: bool = True, **options: object) -> pd.DataFrame:
        """Cross-validate each group, and return one table of all held-out rows, with the column `by` first.

        Args:
            folds: the number of random folds in each group. By default each site is left out in turn.
            progress: whether to show a progress bar.
            **options: any further options of a single fit's `cross_validate`, such as `block` or `scale`.

        Examples:
            >>> table = fits.cross_validate()
            >>> table.groupby("metal").size().tolist()
            [155, 155, 155]
        """

        def ask(number: int) -> pd.DataFrame:
            return self._fit(number).cross_validate(folds, progress=False, **options)  # type: ignore[arg-type]

        return self._tabled(self._each("validated", ask, self._sound, progress))

    def validate(self, data: Places, *, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """Predict new measurements, each from its own group, and return a table like that of `cross_validate`.

        Args:
            data: a table of the new measurements, whose column `by` names the group of each row.
            level: the probability between `lower` and `upper`.
            scale: "model", or "original" to undo the formula's transformation of the response.

        Examples:
            >>> some = jg.kriging.fit_each("log(value) ~ 1", data[data.index % 5 > 0], by="metal")
            >>> len(some.validate(data[::5]))
            93
        """
        table = locate(data, self.coords, [self.by])[0]
        if self.by not in table.columns:
            raise ValueError(f"The table has no column {self.by!r}, which says what group each row belongs to.")
        numbers = self._numbers_of(table[self.by])

        def ask(number: int) -> pd.DataFrame:
            if self.covariances[number] is None:
                raise ValueError("It has no fit.")
            return self._fit(number).validate(table[numbers == number], level=level, scale=scale)

        return self._tabled(self._each("validated", ask, np.unique(numbers).tolist(), False))

    def _rehearse(self) -> None:
        self.predict(self.table.drop(columns=self.by)[:2], progress=False)

    def save(self, path: PathLike) -> None:
        """Write all the fits, with their data, to one file that `jg.load` opens.

        Examples:
            >>> fits.save("metals.nc")
            >>> jg.load("metals.nc")["lead"].covariance == fits["lead"].covariance
            True
        """
        if own_code(self.covariances):
            raise ValueError("Code of your own is never saved. Save each fit by itself, as in fits[key].save(path).")
        storage.save(path, self.kind, self)


def parts_of(whole: Sample, rows: list[np.ndarray]) -> list[Sample]:
    """Split a sample that holds the `rows` of one group after another into a sample for each group."""
    ends = np.cumsum([len(own) for own in rows])
    return [whole.take(slice(end - len(own), end)) for own, end in zip(rows, ends, strict=True)]
