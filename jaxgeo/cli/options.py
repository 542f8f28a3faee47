"""The options that several commands share, how their input is read, and how a command is built from dataclasses."""

import inspect
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer
from typer import Argument, Option

import jaxgeo as jg
from jaxgeo.files.atomic import check_writable

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

Formula = Annotated[str, Option("--formula", "-f", help="Response and trend, such as 'log(zinc) ~ sqrt(dist)'.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results of an earlier run.")]
Level = Annotated[float, Option(help="The probability of the interval from lower to upper.")]
Scale = Annotated[
    str,
    Option(
        help="The scale of the results: model; original, to undo the transformation of the response; or link, for "
        "the linear predictor of counts."
    ),
]
Time = Annotated[str | None, Option(help="The column of times, as dates or numbers, for space-time data.")]
Errors = Annotated[
    list[str] | None, Option(help="The column of known measurement variances; one per response, with '' for none.")
]
Where: TypeAlias = "DataFrame | Dataset | None"  # the prediction locations
Keywords = dict[str, Any]
_REPEATED = ("--times", "--na-values", "--exceed", "--quantiles")  # options that are repeated for each value


def join_lists(arguments: Sequence[str]) -> list[str]:
    """Rewrite the arguments so that some options can take any number of words, which Typer does not allow.

    `--coords x y` becomes `--coords x,y`, and `--exceed 1 2` becomes `--exceed 1 --exceed=2`. The word "saved" is also
    inserted between "predict" and the name of a .nc file.
    """
    words = list(arguments)
    for option, most in (("--coords", 3), ("--columns", len(words)), ("--vcols", len(words))):
        if option in words:
            start = words.index(option) + 1
            names = list(
                takewhile(lambda w: not w.startswith("-") and not Path(w).is_file(), words[start : start + most])
            )
            words[start : start + len(names)] = [",".join(names)]
    for index in reversed([index for index, word in enumerate(words) if word in _REPEATED]):
        codes = list(takewhile(_is_code, words[index + 2 :]))
        words[index + 2 : index + 2 + len(codes)] = [f"{words[index]}={code}" for code in codes]
    if words[:1] == ["predict"] and len(words) > 1 and words[1].lower().endswith(".nc"):
        words.insert(1, "saved")
    return words


def _is_code(word: str) -> bool:
    """Whether a word is a further value of the option before it, and not a file name or another option."""
    return not Path(word).is_file() and not re.match(r"-[^\d.]", word) and not re.search(r"\.[a-z]{2,}$", word)


def split(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def error_columns(words: list[str] | None) -> list[str | None] | None:
    """The columns of --error-variance, with None for each response that was given an empty name."""
    return [word or None for word in words] if words else None


@dataclass
class File:
    """The options that name a table of measurements and say how to read it."""

    file: Annotated[
        Path,
        Argument(
            help="A table, GIS layer or raster of measurements; or a saved fit, where the command takes one.",
            show_default=False,
        ),
    ]
    separator: Annotated[str | None, Option(help="The field separator, if it is not detected.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is not detected.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding, if it is not detected.")] = None
    sheet: Annotated[str | None, Option(help="The sheet or layer, if several have the columns.")] = None
    na_values: Annotated[
        list[str] | None, Option(metavar="CODE ...", help="Further codes for a missing value, such as -9999.")
    ] = None
    keep_default_na: Annotated[
        bool, Option(help="Whether NA, null, - and their like, and -999 in Geo-EAS, are missing values.")
    ] = True
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False

    @property
    def progress(self) -> bool:
        return not self.quiet and sys.stderr.isatty()

    @property
    def reading(self) -> Keywords:
        """The keywords for `jg.read_table`."""
        codes = []
        for word in self.na_values or ():  # A comma separates codes, unless it is a decimal mark as in -999,9.
            codes += [word, word.replace(",", ".")] if re.fullmatch(r"-?\d+,\d\d?", word) else split(word)
        return {
            "separator": self.separator,
            "decimal": self.decimal,
            "encoding": self.encoding,
            "na_values": codes or None,
            "keep_default_na": self.keep_default_na,
        }

    def read(self, path: Path | None = None, columns: Sequence[str] = ()) -> "DataFrame":
        """Read a table, by default the main file.

        `columns` holds the names and formulas that will be used.
        """
        return jg.read_table(path or self.file, sheet=None if path else self.sheet, columns=columns, **self.reading)

    def say(self, text: object) -> None:
        """Print something, unless --quiet was given."""
        if not self.quiet:
            typer.echo(text)

    def check_output(self, path: Path | None, suffixes: Sequence[str], *inputs: Path | None) -> None:
        """Refuse an output that could not be written or would overwrite an input, before any long work is done.

        Its name must end in one of the `suffixes`, if there are any.
        """
        if path is None:
            return
        if suffixes and path.suffix.lower() not in suffixes:
            raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(suffixes)}.")
        check_writable(path)
        if path.resolve() in [other.resolve() for other in (self.file, *inputs) if other]:
            raise ValueError(f"The output {path} would overwrite an input. Choose another name.")


@dataclass
class Source(File):
    """The options for a table whose rows are sites, and so have coordinates."""

    coords: Annotated[str, Option(metavar="X [Y [Z]]", help="The coordinate columns.", show_default="x y")] = "x,y"
    lonlat: Annotated[
        bool, Option("--lonlat", help="The coordinates are longitude and latitude. Distances are then in km.")
    ] = False
    crs: Annotated[
        str | None, Option(help="The projected CRS of the coordinates, such as EPSG:28992, for the results to carry.")
    ] = None
    missing: Annotated[str, Option(help="What to do with incomplete rows: raise an error, or drop them.")] = "raise"

    @property
    def names(self) -> Sequence[str]:
        """The `coords` argument for the library: the names of the coordinates, with any reference system."""
        names = split(self.coords)
        if self.lonlat:
            if len(names) != 2 or self.crs:
                raise ValueError("--lonlat takes two --coords, the longitude first, and no --crs.")
            return jg.lonlat(*names)
        return jg.planar(*names, crs=self.crs) if self.crs else names

    def places(
        self, at: Path | None, step: float | None, boundary: Path | None, data: "DataFrame", coords: Sequence[str]
    ) -> "DataFrame | Dataset":
        """The prediction locations: the table or raster of --at, or else a grid with this `step`."""
        if at is None:
            return jg.grid(data, step, coords, boundary=boundary)
        if is_raster(at):
            return jg.grid(at, coords=coords, boundary=boundary)
        if boundary:
            warnings.warn(
                "--boundary cuts only grids and rasters, not a table of sites.", jg.JaxgeoWarning, stacklevel=1
            )
        return self.read(at, coords)


@dataclass
class Survey(Source):
    """The options for a table of sites whose covariates may come from rasters."""

    raster: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="A covariate from a raster, for the locations that lack it. May be repeated."),
    ] = None
    raster_method: Annotated[
        str, Option(help="How to read a raster: nearest takes a cell's value, and linear interpolates.")
    ] = "nearest"

    @property
    def rasters(self) -> dict[str, Path]:
        """The file of each --raster, by the name of its covariate."""
        pairs = [entry.partition("=") for entry in self.raster or ()]
        if not all(name and file for name, _, file in pairs) or len({name for name, *_ in pairs}) < len(pairs):
            raise ValueError("Give each raster a name of its own, as in --raster height=dem.tif.")
        return {name: Path(file).expanduser() for name, _, file in pairs}

    def with_rasters(
        self, places: "DataFrame | Dataset | Path", coords: Sequence[str], time: str | None = None
    ) -> "DataFrame":
        """Add the rasters' covariates to some locations. A column that a table already has is kept."""
        wanted = {name: file for name, file in self.rasters.items() if name not in getattr(places, "columns", ())}
        return jg.extract(wanted, places, coords, method=self.raster_method, time=time) if wanted else places

    def sites(self, formula: str | Sequence[str], time: str | None = None, *further: str | None) -> "DataFrame":
        """Read the data for one or several formulas and any `further` columns, and add the covariates from rasters."""
        formulas = [formula] if isinstance(formula, str) else formula
        needs = [text.partition("~")[0] + "~ 1" for text in formulas] if self.raster else formulas
        table = self.read(columns=[*self.names, *needs, *filter(None, [time, *further])])
        return self.with_rasters(table, self.names, time)

    def check_output(self, path: Path | None, suffixes: Sequence[str], *inputs: Path | None) -> None:
        super().check_output(path, suffixes, *inputs, *self.rasters.values())


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff", ".nc", ".nc4", ".asc")


def command(group: typer.Typer, name: str, run: Callable[..., None], *option_sets: type, help: str | None) -> None:
    """Add a command whose options are the fields of several dataclasses.

    `run` is called with one instance of each dataclass, in order.
    """
    fields = [inspect.signature(options).parameters for options in option_sets]

    def callback(**values: object) -> None:
        run(*(options(**{key: values[key] for key in own}) for options, own in zip(option_sets, fields, strict=True)))

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for own in fields for p in own.values()]
    callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {p.name: p.annotation for p in parameters}
    group.command(name, help=help, no_args_is_help=True)(callback)
