"""The settings of a BTG fit, and the file in which they are saved."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from types import UnionType
from typing import get_args, get_origin, get_type_hints

import pandas as pd

from jaxgeo.btg.fitting import fit
from jaxgeo.btg.result import BTGFit
from jaxgeo.core.messages import check_choice, listing, warn
from jaxgeo.data.spatial.coordinates import lonlat
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.files.reading import read_table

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
    """Read a table of the coordinates and one value. Columns are taken in order, unless a header names the coords."""
    try:
        table = read_table(path, **options)
    except ValueError:  # The file has no header, or has a fault that the second reading below reports.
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
    """The name of a data file and the arguments of `jg.btg.fit`, which can be saved to repeat a fit.

    The fields from `correlation` to `anisotropic`, and `missing`, are passed to `jg.btg.fit`. Those from `separator` to
    `keep_default_na` are passed to `jg.read_table`.

    Attributes:
        data: the path of the data file.
        formula: the response and the trend. With no formula, the file's columns are the coordinates and then the value
            z, in that order unless a header names the `coords`.
        coords: the names of the coordinate columns.
        lonlat: whether the first two coordinates are longitude and latitude.
        place: the location at which the notebook console predicts.
        step: the spacing of the grid on which the console draws its map.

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
        """Read the data file as a table. `options` are passed to `jg.read_table`, and override the settings.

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
        """Fit the model with these settings, and return the `BTGFit`.

        Args:
            data: a table to fit in place of the data file.
            coords: the coordinates to use in place of those in the settings.
            progress: whether to show progress bars.
            missing: "drop" to leave out incomplete rows. With "raise", the settings' own `missing` applies.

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
        """Write the settings to `path` as JSON.

        The data file's path is stored relative to the settings file, so the two can be moved together.

        Examples:
            >>> settings.save("rain.json")
        """
        file = Path(path).resolve()
        data = Path(self.data).resolve()
        if file == data:
            raise ValueError(f"{path} is the data file. Choose another name for the settings.")
        name = os.path.relpath(data, file.parent) if data.drive == file.drive else str(data)
        saved = json.loads(json.dumps(vars(self) | {"data": name}))
        _check(saved, path)
        saved = {
            key: x for key, x in saved.items() if key not in _ADDED or getattr(self, key) != getattr(Settings, key)
        }
        with atomic(path) as scratch:
            scratch.write_text(json.dumps({"btg_settings": FORMAT, **saved}, indent=2) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Settings":
        """Read the settings that `save` wrote to `path`.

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
    """Refuse a saved setting whose name is unknown, or whose value has the wrong type."""
    kinds = get_type_hints(Settings)
    for name, value in saved.items():
        check_choice(f"setting in {path}:", name, list(kinds))
        if not _is(value, kind := kinds[name]):
            wanted = kind if get_origin(kind) else kind.__name__
            raise ValueError(f"{path}: {name} is {json.dumps(value)}, but must be of type {wanted}. Correct it.")
