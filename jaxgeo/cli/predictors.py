"""The commands `jaxgeo predict METHOD` and `jaxgeo cross-validate METHOD`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer
from typer import Option

import jaxgeo as jg
from jaxgeo.cli import btg
from jaxgeo.cli.method_options import RBF, Input, Kriging, Method, Regression, Saved
from jaxgeo.cli.options import Keywords, Level, Scale, Survey, Where, command, is_raster, split

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxgeo.prediction.predictor import Predictor

_LARGEST_MAP = 20_000_000  # the most cells that are held in memory; a larger grid is streamed to its file
predict = typer.Typer(no_args_is_help=True, help="Fit a method and predict at sites or on a grid.")
cross_validate = typer.Typer(no_args_is_help=True, help="Fit a method and score it on held-out sites.")


@dataclass
class Places:
    """The options that say where to predict and where to write the result."""

    output: Annotated[
        list[Path] | None, Option("--output", "-o", help="A .nc, .tif, .csv or .png file. May be repeated.")
    ] = None
    at: Annotated[Path | None, Option(help="A table, GIS layer or raster to predict at.")] = None
    grid: Annotated[float | None, Option(metavar="STEP", help="Predict on a grid with this spacing.")] = None
    boundary: Annotated[Path | None, Option(help="Polygons to cut the grid to: GeoJSON, .shp or .gpkg.")] = None
    times: Annotated[
        list[str] | None, Option(metavar="T ...", help="The dates or numbers to map; by default all those of the data.")
    ] = None
    level: Level = 0.95
    save: Annotated[Path | None, Option(help="Also save the fit, for jg.load and jaxgeo predict saved.")] = None


def _numbers(option: str, words: list[str] | None) -> list[float]:
    try:
        return [float(part) for word in words or () for part in split(word)]
    except ValueError:
        raise ValueError(f"{option} takes numbers, not {' '.join(words or ())!r}.") from None


@dataclass
class AnswerOptions:
    """The options that say what to compute: the scale, probabilities, quantiles, summaries of areas, or one term."""

    scale: Scale = "model"
    target: Annotated[
        str | None,
        Option(help="What to predict: measurement, for a new measurement; or signal, to filter the nugget out."),
    ] = None
    exceed: Annotated[
        list[str] | None, Option(metavar="Z ...", help="Add the probability of exceeding each value.")
    ] = None
    quantiles: Annotated[list[str] | None, Option(metavar="P ...", help="Add these quantiles.")] = None
    areas: Annotated[Path | None, Option(help="Polygons to summarise the map over: GeoJSON, .shp or .gpkg.")] = None
    statistic: Annotated[
        str | None,
        Option(
            help="For --areas: mean or total, with the probability that it is above each value of --exceed; or "
            "share_above, for the share of the area that is above one value of --exceed."
        ),
    ] = None
    weights: Annotated[str | None, Option(help="For --areas: a layer, such as population, to weight cells by.")] = None
    by: Annotated[
        str | None,
        Option(
            help="Make a separate kriging fit for each value of this column. With --areas, give a result for each "
            "value of this column of --at."
        ),
    ] = None
    term: Annotated[
        str | None, Option(help="Give the contribution of one term of the formula, such as 's(depth)'.")
    ] = None
    coefficient: Annotated[
        bool, Option("--coefficient", help="With a --term such as 'spatial(x)', give the whole coefficient of x.")
    ] = False

    @property
    def by_place(self) -> Keywords:
        """The keywords for the fit's `predict`."""
        lists = {"quantiles": _numbers("--quantiles", self.quantiles), "exceed": _numbers("--exceed", self.exceed)}
        return {"scale": self.scale, "target": self.target, **lists}

    @property
    def by_area(self) -> Keywords:
        """The keywords for the fit's `aggregate`."""
        limits = self.by_place["exceed"]
        statistic = self.statistic or ("share_above" if limits else "mean")
        passing = {"threshold": limits[0]} if statistic == "share_above" and limits else {"exceed": limits}
        common = {"scale": self.scale, "target": self.target, "weights": self.weights, "by": self.by}
        return {"statistic": statistic, **common, **passing}

    def check(self, probabilistic: bool, block: bool) -> None:
        """Refuse options that are invalid or conflict, before the long work of fitting.

        `probabilistic` says whether the method has a predictive distribution. `block` says whether --block, or one of
        BTG's own outputs, was given.
        """
        asked = self.by_place
        if self.scale not in ("model", "original", "link") or self.target not in (None, "measurement", "signal"):
            raise ValueError("--scale is model, original or link, and --target is measurement or signal.")
        if not all(0 < probability < 1 for probability in asked["quantiles"]):
            raise ValueError("--quantiles must lie between 0 and 1.")
        if not probabilistic and (self.exceed or self.quantiles or self.areas):
            raise ValueError("--exceed, --quantiles and --areas need a predictive distribution. Use kriging.")
        if self.coefficient and not self.term:
            raise ValueError("--coefficient goes with --term.")
        if self.term and (self.exceed or self.quantiles or self.areas or self.target or self.scale != "model" or block):
            raise ValueError(
                "--term gives a term with its interval, and cannot give other answers such as --exceed. Set only "
                "--level."
            )
        if self.areas is None:
            if given := [name for name in ("statistic", "weights") if getattr(self, name)]:
                raise ValueError(f"--{given[0]} goes with --areas.")
        elif not self.areas.is_file():
            raise FileNotFoundError(f"There is no file {self.areas}.")
        elif self.quantiles or block:
            raise ValueError("--areas takes no --quantiles or --block. Set the interval with --level.")
        elif (statistic := self.by_area["statistic"]) not in ("mean", "total") and (
            statistic != "share_above" or len(asked["exceed"]) != 1
        ):
            raise ValueError("--statistic is mean or total, or share_above with one value of --exceed.")


@dataclass
class Folds:
    """The options of `jaxgeo cross-validate`."""

    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv file for the held-out predictions; btg can also write a .txt file."),
    ] = None
    folds: Annotated[int | None, Option(help="The number of folds. By default each site is left out in turn.")] = None
    block: Annotated[float | None, Option(help="Hold out square blocks with this side.")] = None
    leave_out: Annotated[
        str | None, Option(help="The unit that is held out: site (the default), row, time or value.")
    ] = None
    level: Level = 0.95
    scale: Scale = "model"
    by: Annotated[
        str | None, Option(help="Make a separate kriging fit for each value of this column, such as the date.")
    ] = None


@dataclass
class BlockOptions:
    """The option for block means, in the methods that can predict them."""

    block: Annotated[float | None, Option(help="Predict the means of square blocks with this side.")] = None


def _check_outputs(source: Survey, places: Places, areas: Path | None, gridded: bool, further: list[Path]) -> None:
    """Check that there is an output, and that each can be written. `further` holds BTG's own output files."""
    outputs = places.output or []
    if not outputs and not further:
        raise ValueError("Say where to write the result, with -o FILE.")
    for path in outputs:
        suffixes = (".nc", ".csv", ".png", *[".tif", ".tiff"] * (gridded and not areas))
        source.check_output(path, suffixes, places.at, places.boundary, areas)
    for path in further:
        source.check_output(path, (), places.at)
    source.check_output(places.save, (".nc",), places.at, *outputs)


def _at_times(
    new: Where, words: list[str] | None, time: str | None, data: "DataFrame", coords: Sequence[str], gridded: bool
) -> Where:
    """Add times to a grid: those of --times, or else the data's times if the grid has none of its own."""
    if words and not (time and gridded):
        raise ValueError("--times goes with --time and a grid. A table of places has its own column of times.")
    if not time or not gridded:
        return new
    if new is None:
        raise ValueError("In space and time, --areas needs a --grid or a raster --at.")
    if not words and ({time, "time"} & set(new.variables) or any(x.dtype.kind == "M" for x in new.coords.values())):
        return new
    times = [part for word in words for part in split(word)] if words else data[time].dropna()
    return jg.grid(new, coords=coords, times=times)


def _cells(
    source: Survey, places: Places, areas: Path | None, at: Path | None, given: Input, time: str | None
) -> Where:
    """The prediction locations, with their covariates from rasters. None leaves `aggregate` to make its own grid."""
    new = None
    if at or places.grid is not None:
        # A grid for --areas covers them, unless --boundary is given. It is not cut, so cells on their edges count too.
        boundary = places.boundary or (areas if at is None else None)
        new = source.places(at, places.grid, boundary, given.first, given.coords)
        if boundary and not places.boundary:
            new = new.drop_vars("inside")
    new = _at_times(new, places.times, time, given.first, given.coords, at is None or is_raster(at))
    return None if new is None else source.with_rasters(new, given.coords, time)


def _group(method: Method, by: str | None) -> None:
    """Ask kriging for a separate fit for each value of the column `by`, if one is named."""
    if by and not isinstance(method, Kriging):
        raise ValueError("--by goes with --areas, or with kriging, which then makes a fit for each group.")
    if by:
        method.by = by


def _fitted(source: Survey, method: Method, given: Input, save: Path | None) -> "Predictor":
    """Fit the method, print the fit, and save it if that was asked for."""
    fit = method.fit(given.data, source)
    source.say(fit)
    if save:
        fit.save(save)
    return fit


def _predict(
    source: Survey,
    method: Method,
    places: Places,
    answers: AnswerOptions,
    own: BlockOptions | btg.TextOutputs | None = None,
) -> None:
    """Run `jaxgeo predict`: check the options, read the data, fit, predict, and write the outputs.

    `own` holds the options of prediction that only this method has.
    """
    outputs = places.output or []
    btg_maps = own if isinstance(own, btg.TextOutputs) else None
    further = {name: value for name, value in vars(own or BlockOptions()).items() if value}
    at = places.at
    if at is None and places.grid is None:  # Predict on the cells of the first raster, if there is one.
        at = next(iter(source.rasters.values()), None)
    if (at is None) == (places.grid is None) and (at or not answers.areas):
        raise ValueError("Say where to predict, with either --at FILE or --grid STEP, or on the cells of a --raster.")
    gridded = at is None or is_raster(at)
    answers.check(not isinstance(method, RBF), bool(further))
    _group(method, None if answers.areas else answers.by)
    _check_outputs(source, places, answers.areas, gridded, btg_maps.paths if btg_maps else [])

    given = method.read(source)
    if answers.scale == "link" and not method.counted:
        raise ValueError("--scale link goes with a --family of counts. Here --scale is model or original.")
    new = _cells(source, places, answers.areas, at, given, method.time)
    large = new is not None and gridded and not answers.areas and math.prod(new.sizes.values()) > _LARGEST_MAP
    if large and (len(outputs) != 1 or outputs[0].suffix != ".nc" or further or answers.term):
        raise ValueError(f"A grid of more than {_LARGEST_MAP:,} cells can only be streamed, to a single .nc file.")
    method.check(given, None if answers.term else new, source)  # A term needs only its own covariates.
    if btg_maps:
        btg_maps.check(new)

    fit = _fitted(source, method, given, places.save)
    common: Keywords = {"level": places.level, "progress": source.progress, **method.asking}
    if large and hasattr(fit, "predict_to"):
        return fit.predict_to(outputs[0], new, **common, **answers.by_place)
    if answers.term and not hasattr(fit, "term"):
        raise ValueError("--term needs a single fit by kriging or regression.")
    if answers.term:
        result = fit.term(answers.term, new, coefficient=answers.coefficient, **common)  # type: ignore[attr-defined]
    elif not answers.areas:
        result = fit.predict(new, **common, **answers.by_place, **({} if btg_maps else further))
    elif hasattr(fit, "aggregate"):
        result = fit.aggregate(answers.areas, new, **common, **answers.by_area, seed=method.seed or 0)
    else:
        raise ValueError("--areas needs a predictive distribution, and this fit has none. Use kriging.")
    for path in outputs:
        jg.write(jg.plot.maps(result, given.first, given.coords) if path.suffix.lower() == ".png" else result, path)
    if btg_maps:
        btg_maps.write(cast("jg.btg.BTGFit", fit), new, result, source)


def _cross_validate(source: Survey, method: Method, folds: Folds) -> None:
    """Run `jaxgeo cross-validate`: fit, print the scores, and write the table of held-out rows if asked."""
    _group(method, folds.by)
    is_btg = isinstance(method, btg.BTG)
    source.check_output(folds.output, (".csv", *[".txt"] * is_btg))
    fit = method.fit(method.read(source).data, source)
    source.say(f"{fit}\n")
    table = fit.cross_validate(
        folds.folds,
        block=folds.block,
        leave_out=folds.leave_out,
        level=folds.level,
        scale=folds.scale,
        seed=method.seed or 0,
        progress=source.progress,
    )
    typer.echo(jg.scores(table).to_string())
    if folds.output:
        (jg.btg.write_validation if folds.output.suffix.lower() == ".txt" else jg.write)(table, folds.output)


for _name, _method, *_own in (
    ("regression", Regression, BlockOptions),
    ("kriging", Kriging, BlockOptions),
    ("rbf", RBF),
    ("btg", btg.BTG, btg.TextOutputs),
):
    command(predict, _name, _predict, Survey, _method, Places, AnswerOptions, *_own, help=_method.__doc__)
    command(cross_validate, _name, _cross_validate, Survey, _method, Folds, help=_method.__doc__)
command(predict, "saved", _predict, Survey, Saved, Places, AnswerOptions, BlockOptions, help=Saved.__doc__)
