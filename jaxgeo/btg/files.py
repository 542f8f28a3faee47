"""Settings, and results as the plain text files that the btg program wrote."""

import dataclasses
import json
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from types import UnionType
from typing import get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.btg.fitting import fit
from jaxgeo.btg.result import BTGFit
from jaxgeo.core.messages import check_choice, listing, warn
from jaxgeo.data.spatial.coordinates import lonlat
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.files.reading import read_table
from jaxgeo.prediction.scoring import scores

FORMAT = 1
_READING = ("separator", "decimal", "encoding", "sheet", "na_values", "keep_default_na")
_NOT_OF_THE_MODEL = ("data", "formula", "coords", "lonlat", "place", "step", "missing", *_READING)
# These are saved only if they are set, so that earlier versions can read the file.
_ADDED = ("anisotropic", "place", "step", "missing", *_READING)


def _is(value: object, kind: object) -> bool:
    """Whether a value from JSON has the type of a setting."""
    if get_origin(kind) is UnionType:
        return any(_is(value, option) for option in get_args(kind))
    if get_origin(kind) is tuple:
        return isinstance(value, list) and all(_is(item, get_args(kind)[0]) for item in value)
    return type(value) is kind or (kind is float and type(value) is int)


def _triples(path: str, names: list[str], options: dict) -> pd.DataFrame:
    """A table of the coordinates and one value. Its columns are taken by position, unless a header names the coords."""
    try:
        table = read_table(path, **options)
    except ValueError:  # it has no header, or a fault that the reading by position reports
        table = pd.DataFrame()
    header = [str(name) for name in table]
    if set(names) <= set(header) or hasattr(table, "crs"):
        return table
    folded = [name.casefold() for name in header]
    coords = [name.casefold() for name in names[:-1]]
    if len(header) == len(names) and set(coords) <= set(folded):
        own = [names[coords.index(name)] if name in coords else names[-1] for name in folded]
        return table.set_axis(own, axis=1)[names]
    if len(header) > len(names):
        raise ValueError(
            f"{path} has the columns {listing(header)}. Say which is the response with a formula, such as "
            f"'{header[-1]} ~ 1'."
        )
    if header:
        warn(
            f"The columns {listing(header)} of {path} are taken in that order as {listing(names)}. To choose them by "
            "name, set coords to the names of the coordinates."
        )
    return read_table(path, names=names, **options)


@dataclasses.dataclass(frozen=True)
class Settings:
    """A data file's name and the arguments of `fit`. With no formula, the file's three columns are x, y and z.

    A header that names the `coords` gives their order. The console keeps its `place` and grid `step` here too. The
    fields from `separator` to `keep_default_na` are passed to `jg.read_table`, and `missing` to `fit`.

    Examples:
        >>> jg.write(jg.datasets.sic97().query("set == 'fit'"), "rain.csv")
        >>> settings = jg.btg.Settings("rain.csv", "rainfall ~ 1", draws=256)
    """

    data: str
    formula: str | None = None
    coords: tuple[str, ...] = ("x", "y")
    lonlat: bool = False
    correlation: str = "powered_exponential"
    transform: str = "box_cox"
    lambda_range: float | tuple[float, float] = (-3.0, 3.0)
    order: int = 0
    nugget: bool | float = False
    distance_unit: float | None = None
    interval: str = "equal_tailed"
    z_range: tuple[float, float] | None = None
    mesh: int = 1000
    method: str = "adaptive"
    draws: int | None = None
    neighbors: int | str | None = None
    seed: int = 0
    anisotropic: bool | None = None
    place: tuple[float, ...] | None = None
    step: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na_values: tuple[str, ...] = ()
    keep_default_na: bool = True
    missing: str = "raise"

    def read(self, **options: object) -> pd.DataFrame:
        """The data. `options` are those of `jg.read_table`.

        Examples:
            >>> len(settings.read())
            100
        """
        reading: dict = {name: getattr(self, name) for name in _READING} | options
        if self.formula or "names" in options:
            reading.setdefault("columns", [*self.coords, *filter(None, [self.formula])])
            return read_table(self.data, **reading)
        return _triples(self.data, [*self.coords, "z"], reading)

    def fit(
        self,
        data: Places | None = None,
        coords: Sequence[str] | None = None,
        *,
        progress: bool = True,
        missing: str = "raise",
    ) -> BTGFit:
        """Fit the file's data, unless other `data` or `coords` are given.

        Examples:
            >>> settings.fit().transform
            'box_cox'
        """
        own = {name: value for name, value in vars(self).items() if name not in _NOT_OF_THE_MODEL}
        coords = coords or (lonlat(*self.coords[:2]) if self.lonlat else self.coords)
        data = self.read() if data is None else data
        missing = self.missing if missing == "raise" else missing
        return fit(self.formula or "z ~ 1", data, coords, progress=progress, missing=missing, **own)

    def save(self, path: PathLike) -> None:
        """Write JSON. The data file is named relative to it, so the two can move together.

        Examples:
            >>> settings.save("rain.json")
        """
        file = Path(path).resolve()
        data = Path(self.data).resolve()
        if file == data:
            raise ValueError(f"{path} is the data file. Choose another name for the settings.")
        name = os.path.relpath(data, file.parent) if data.drive == file.drive else str(data)
        _check(saved := json.loads(json.dumps(vars(self) | {"data": name})), path)
        saved = {
            key: x for key, x in saved.items() if key not in _ADDED or getattr(self, key) != getattr(Settings, key)
        }
        with atomic(path) as scratch:
            scratch.write_text(json.dumps({"btg_settings": FORMAT, **saved}, indent=2) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Settings":
        """Read what `save` wrote.

        Examples:
            >>> settings.save("rain.json")
            >>> jg.btg.Settings.load("rain.json") == settings
            True
        """
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no file {path}.")
        try:
            saved = json.loads(Path(path).read_bytes())
            version = int(saved.pop("btg_settings"))
            data = os.path.normpath(Path(path).parent / saved.pop("data"))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is not a file of BTG settings ({error!r}). Save them again.") from None
        if version > FORMAT:
            raise ValueError(f"{path} has format {version}, and this jaxgeo reads up to {FORMAT}. Upgrade jaxgeo.")
        _check(saved, path)
        values: dict = {name: tuple(x) if isinstance(x, list) else x for name, x in saved.items()}
        return cls(data, **values)


def _check(saved: dict[str, object], path: PathLike) -> None:
    kinds = get_type_hints(Settings)
    for name, value in saved.items():
        check_choice(f"setting in {path}:", name, list(kinds))
        if not _is(value, kind := kinds[name]):
            wanted = kind if get_origin(kind) else kind.__name__
            raise ValueError(f"{path}: {name} is {json.dumps(value)}, but must be of type {wanted}. Correct it.")


def _write(path: Path, values: np.ndarray, header: str = "", footer: str = "") -> None:
    np.savetxt(path, values, fmt="%.10g", header=header, footer=footer, encoding="utf-8")


def write_map(result: xr.Dataset, prediction: PathLike, uncertainty: PathLike, triples: bool = False) -> None:
    """Write two matrices whose first row is the bottom of the map, or with `triples` two files of x y z lines.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_map(fit.predict(jg.grid(fit.sample.table, 50_000)), "median.txt", "uncertainty.txt")
        >>> np.loadtxt("median.txt").shape
        (5, 7)
    """
    axes = {result[name].attrs.get("axis"): name for name in result.coords}
    x, y = axes.get("X"), axes.get("Y")
    gridded = set(result["prediction"].dims) == {x, y}
    if y is None or not (gridded or triples):
        raise ValueError("Matrices need a prediction on a grid of two coordinates. Write triples, or use jg.write.")
    result = result.sortby([x, y]).transpose(y, x) if gridded else result
    with ExitStack() as stack:  # neither file appears until both are whole
        for path, layer in ((prediction, result["prediction"]), (uncertainty, result["uncertainty"])):
            columns = [part.broadcast_like(layer).values.ravel() for part in (result[x], result[y], layer)]
            _write(stack.enter_context(atomic(path)), np.column_stack(columns) if triples else layer.to_numpy())


def write_density(density: xr.DataArray, path: PathLike) -> None:
    """Write a line for each value of the mesh: z₀, then the density at each site.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_density(fit.density({"x": [0.0], "y": [0.0]}), "density.txt")
        >>> np.loadtxt("density.txt").shape
        (1000, 2)
    """
    with atomic(path) as scratch:
        _write(scratch, np.column_stack([density[density.dims[-1]], density.values.reshape(-1, density.shape[-1]).T]))


def validation_summary(table: pd.DataFrame) -> str:
    """The paper's summary of `cross_validate`, as two lines.

    Examples:
        >>> table = {"observed": [1.0, 4.0], "prediction": [2.0, 2.0], "lower": [0.0, 1.0], "upper": [4.0, 3.0]}
        >>> print(jg.btg.validation_summary(pd.DataFrame(table)))
        mean square residual 2.5
        coverage of the intervals 0.5000
    """
    result = scores(table)
    return f"mean square residual {result['rmspe'] ** 2:.6g}\ncoverage of the intervals {result['coverage']:.4f}"


def write_validation(table: pd.DataFrame, path: PathLike) -> None:
    """Write the paper's columns of `cross_validate`, and its summary in two last lines that begin with #.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> jg.btg.write_validation(fit.cross_validate(), "validation.txt")
        >>> np.loadtxt("validation.txt").shape
        (100, 8)
    """
    names = [*table.columns[: list(table).index("observed")], "observed", "prediction", "lower", "upper", "residual"]
    header = " ".join([*("_".join(name.split()) for name in names), "scaled_residual"])
    with atomic(path) as scratch:
        _write(scratch, table[[*names, "zscore"]].to_numpy(), header, validation_summary(table))
