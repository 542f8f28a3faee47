"""The measurements of a fit, checked once and turned into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgeo.core.neighbours import Search, spacing
from jaxgeo.core.problems import check_choice, listing, warn
from jaxgeo.data import covariates, screening
from jaxgeo.data.columns import as_integers, as_numbers, complete_rows, coordinates, numbers, require
from jaxgeo.data.formula import Formula
from jaxgeo.data.frames import Coords, Frame
from jaxgeo.data.remoteness import check_strays, outermost
from jaxgeo.data.scales import Scale, scale_of
from jaxgeo.data.systems import wrapped
from jaxgeo.data.terms import Parsed


def dependent_columns(design: np.ndarray) -> list[int]:
    """The first set of linearly dependent columns, or none."""
    norms = np.linalg.norm(design, axis=0)
    triangle = np.asarray(np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r"))
    for last in range(design.shape[1]):
        if last >= len(triangle) or abs(triangle[last, last]) < 1e-11:
            weights = np.linalg.lstsq(triangle[:, :last], triangle[:, last])[0]
            return [*np.flatnonzero(np.abs(weights) > 1e-6), last]
    return []


def as_list(formulas: str | Sequence[str]) -> list:
    return list(formulas) if isinstance(formulas, list | tuple) and formulas else [formulas]


def _require(formulas: Sequence[Parsed], table: pd.DataFrame) -> None:
    for formula in formulas:
        odd = [name for name in table if isinstance(name, str) and not name.isidentifier() and name in formula.text]
        advice = f" Put an odd name in backticks: `{max(odd, key=len)}`." if odd else ""
        require([*formula.response_columns, *formula.covariates], table.columns, advice=advice)


def tidy(table: pd.DataFrame, coords: Coords, formulas: Sequence[Parsed]) -> pd.DataFrame:
    """The columns in use, in types that say what each is and that survive saving."""
    responses = [name for formula in formulas for name in formula.response_columns]
    classes = {name for formula in formulas for name in formula.classes}
    used = dict.fromkeys([*coords, *(name for f in formulas for name in (*f.response_columns, *f.covariates))])
    require(used, table.columns)
    columns: dict[str, covariates.Values] = {}
    for name in used:
        if name in coords or name in responses:
            values = numbers(table, name, allow_missing=len(formulas) > 1 and name not in coords)
            columns[name] = as_integers(values) if table[name].dtype.kind in "iu" else values
        else:
            columns[name] = covariates.tidy(table, name, name in classes)
    return pd.DataFrame(columns, copy=True).set_axis(table.index)


@dataclass(frozen=True, eq=False)
class Sample:
    """n sites with m responses. The designs of all responses stand side by side."""

    table: pd.DataFrame  # a tidy copy of the columns in use
    frame: Frame
    formulas: tuple[Formula, ...]
    sites: np.ndarray  # (n, d), as the frame measures them
    values: np.ndarray  # (n, m), NaN where one of several responses is missing
    design: np.ndarray  # (n, p)
    missing: str  # "drop" if incomplete rows are left out, here and among the places to predict at

    @classmethod
    def of(
        cls, formulas: str | Sequence[str], table: pd.DataFrame, coords: str | Sequence[str], missing: str = "raise"
    ) -> "Sample":
        """The gate for samples: every check on a user's data is made here."""
        texts, names = as_list(formulas), Coords.of(coords)
        parsed = [Parsed.of(text, table.columns) for text in texts]
        responses = [formula.response_columns for formula in parsed]
        _require(parsed, table)
        table = complete_rows(table, missing, [*names, *(n for f in parsed for n in f.covariates)], responses)
        used = tidy(table, names, parsed)
        screening.check_values(table, used, {name for formula in parsed for name in formula.classes} - set(names))
        sample = cls.build(parsed, used, names, missing)
        check_strays(used, sample.points, sample.coords)
        screening.check_copies(table, used, sample.values, sample.repeated)
        return sample

    @classmethod
    def build(cls, formulas: Sequence[Parsed], table: pd.DataFrame, coords: Coords, missing: str) -> "Sample":
        """From a table that has been checked already, such as another sample's."""
        if len({formula.response for formula in formulas}) < len(formulas):
            raise ValueError("Two formulas have the same response. Give each response one formula.")
        frame = Frame.of(table, coords)
        bound = tuple(Formula.bind(formula, table) for formula in formulas)
        return cls(
            table=table,
            frame=frame,
            formulas=bound,
            sites=frame.sites(table),
            values=np.column_stack([formula.values(table, allow_missing=len(bound) > 1) for formula in bound]),
            design=np.column_stack([formula.design(table) for formula in bound]),
            missing=missing,
        )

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
        return outermost(self.points, self.coords)

    @cached_property
    def points(self) -> np.ndarray:
        """The sites in the table's own coordinates."""
        return coordinates(self.table, self.coords)

    @property
    def responses(self) -> list[str]:
        return [formula.response for formula in self.formulas]

    def scales(self, scale: str) -> list[Scale]:
        """For each response, what leads to the scale of the model from the "model" or the "original" one."""
        check_choice("scale", scale, ("model", "original"))
        if scale == "model":
            return [Scale(response) for response in self.responses]
        found = [scale_of(formula.parsed, self.table) for formula in self.formulas]
        if len({own.name for own in found}) < len(found):
            raise ValueError("Two responses come from one column, and so cannot both be undone. Use scale='model'.")
        return found

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.parsed.covariates))

    @property
    def terms(self) -> list[str]:
        several = len(self.formulas) > 1
        return [f"{f.response}: {term}" if several else term for f in self.formulas for term in f.terms]

    @property
    def membership(self) -> np.ndarray:
        """(m, p): whether each column of the design belongs to each response."""
        return np.repeat(np.eye(len(self.formulas), dtype=bool), [len(f.terms) for f in self.formulas], axis=1)

    @property
    def diameter(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(np.ptp(self.sites, axis=0)))

    @cached_property
    def spacing(self) -> float:
        return spacing(self.sites)

    @cached_property
    def repeated(self) -> np.ndarray:
        """Whether each row shares its site with another."""
        if len(np.unique(self.sites[:, 0])) == len(self):  # the usual case, and quicker to find out
            return np.zeros(len(self), bool)
        return pd.DataFrame(self.sites).duplicated(keep=False).to_numpy()

    @cached_property
    def _coincident(self) -> Search:
        return Search(self.sites, 1, 1e-12 * self.diameter or 1e-150)

    def row_at(self, sites: np.ndarray) -> np.ndarray:
        """The row at each site that has exactly one, and −1 elsewhere."""
        # Few places share even their first coordinate with a site, and that is quicker to find out.
        firsts, reach, row = np.sort(self.sites[:, 0]), 2 * self._coincident.radius, np.full(len(sites), -1)
        after = firsts.take(np.searchsorted(firsts, sites[:, 0] - reach), mode="clip")
        if (close := np.abs(after - sites[:, 0]) <= reach).any():
            row[close] = self._coincident.near(sites[close])[:, 0]
        return np.where(self.repeated[row], -1, row)

    def data_at(self, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The (c, m) values measured in those rows if their covariates are the same too, and NaN elsewhere."""
        row = self.row_at(sites)
        if len(found := np.flatnonzero(row >= 0)):
            # A covariate may have passed through a raster's single precision.
            allowed = 1e-6 * np.ptp(self.design, axis=0) + 1e-7 * np.abs(self.design[row[found]])
            row[found[(np.abs(design[found] - self.design[row[found]]) > allowed).any(axis=1)]] = -1
        return np.where(row[:, None] >= 0, self.values[row], np.nan)

    def take(self, rows: np.ndarray) -> "Sample":
        """Some rows, with the frame, categories and scalings of the whole."""
        arrays = {name: getattr(self, name)[rows] for name in ("sites", "values", "design")}
        return replace(self, table=self.table.iloc[rows], **arrays)

    def like(self, table: pd.DataFrame) -> "Sample":
        """Other measurements, with the frame, categories and scalings of these."""
        parsed, several = [formula.parsed for formula in self.formulas], len(self.formulas) > 1
        _require(parsed, table)
        needed = [*self.coords, *self.covariates]
        table = complete_rows(table, self.missing, needed, [formula.response_columns for formula in parsed])

        def values(formula: Formula) -> np.ndarray:
            if not formula.learns_left_side:
                return formula.values(table, allow_missing=several)
            scale = scale_of(formula.parsed, self.table)
            return scale.forward(numbers(table, scale.name, allow_missing=several))

        screening.check_new_values(table, self.table, [name for name in self.covariates if name not in self.coords])
        return replace(
            self,
            table=table,
            sites=self.frame.sites(table),
            values=np.column_stack([values(formula) for formula in self.formulas]),
            design=self.design_at(table),
        )

    def design_at(self, table: pd.DataFrame) -> np.ndarray:
        longitude = self.coords[0]
        if self.coords.geographic and longitude in self.covariates:  # to a trend, 350° and −10° differ
            table = table.assign(
                **{longitude: wrapped(as_numbers(table[longitude]), as_numbers(self.table[longitude]))}
            )
        return np.column_stack([formula.design(table) for formula in self.formulas])

    def observed(self, response: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The design and values of one response, in the rows that have it."""
        present = ~np.isnan(self.values[:, response])
        return self.design[present][:, self.membership[response]], self.values[present, response]

    def least_squares(self, response: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and residuals of one response's trend, ignoring spatial correlation."""
        design, values = self.observed(response)
        basis, triangle = np.linalg.qr(design)
        fitted = basis.T @ values
        return np.linalg.solve(triangle, fitted), values - basis @ fitted

    def check_trend(self, spare: int) -> None:
        """Refuse trends that cannot be estimated with `spare` observations left over."""
        for index, formula in enumerate(self.formulas):
            design, values = self.observed(index)
            if len(values) < design.shape[1] + spare:
                raise ValueError(
                    f"Too few sites: {formula.text!r} needs at least {design.shape[1] + spare}, and has "
                    f"{len(values)}. Add sites or shorten the trend."
                )
            if dependent := dependent_columns(design):
                raise ValueError(
                    f"The trend of {formula.text!r} has collinear terms: "
                    f"{listing(formula.terms[i] for i in dependent)}. "
                    "Drop one of them, or centre covariates that vary little about a large value, as in center(x)."
                )

    def check_outliers(self) -> None:
        for index, response in enumerate(self.responses):
            present = ~np.isnan(self.values[:, index])
            screening.check_outliers(self.table, response, present, self.least_squares(index)[1])

    def single(self, what: str) -> "Sample":
        if len(self.formulas) > 1:
            raise ValueError(f"{what} takes one formula. For several responses together, use jg.regression.")
        return self

    def check_extent(self) -> None:
        if self.diameter == 0:
            raise ValueError(f"All rows lie at one site. Check the coordinates {listing(self.coords)}.")

    def check_directions(self) -> None:
        if len(self.coords) == 1:
            raise ValueError("Anisotropy needs two or three coordinates. Leave anisotropic out.")
        self.frame.check_regional(self.sites, "Anisotropy")

    def maps_a_constant(self) -> bool:
        """Whether a single response is a constant that its trend can fit. If so, it warns."""
        value = self.values[0, 0]
        if np.ptp(self.values) > 0 or np.abs(self.least_squares()[1]).max() > 1e-10 * abs(value):
            return False
        warn(
            f"The response {self.responses[0]} is constant ({value:g}), so the map is that constant, and nothing can "
            "be said of its uncertainty. If that is not expected, check the column."
        )
        return True

    def check_variation(self, outliers: bool = True) -> None:
        """Refuse data from which no covariance can be learnt, and warn of `outliers` that would decide it."""
        self.check_extent()
        for index, formula in enumerate(self.formulas):
            values = self.observed(index)[1]
            if np.ptp(values) == 0:
                raise ValueError(
                    f"The response {formula.response} is constant ({values[0]:g}), so it has no variation to "
                    "model. Check the column."
                )
            if np.abs(self.least_squares(index)[1]).max() < 1e-13 * np.abs(values).max():
                raise ValueError(
                    f"The trend of {formula.text!r} fits the response exactly, which leaves no variation to model. "
                    "Drop the covariate that restates the response."
                )
        if outliers:
            self.check_outliers()

    def __str__(self) -> str:
        place = f"({', '.join(self.coords)}){', with distances in km' * bool(self.coords.geographic)}"
        return f"{'; '.join(f.text for f in self.formulas)}, {len(self):,} sites in {place}"
