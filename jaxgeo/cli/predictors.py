"""`jaxgeo predict METHOD` and `jaxgeo cross-validate METHOD`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxgeo as jg
from jaxgeo.cli import transformed
from jaxgeo.cli.methods import RBF, Kriging, Regression
from jaxgeo.cli.options import Level, Survey, command, is_raster

_LARGEST_MAP = 20_000_000  # cells to hold in memory
predict = typer.Typer(no_args_is_help=True, help="Fit a method and predict at sites or on a grid.")
cross_validate = typer.Typer(no_args_is_help=True, help="Fit a method and score it on held-out sites.")


@dataclass
class Places:
    output: Annotated[
        list[Path] | None, Option("--output", "-o", help="A .nc, .tif, .csv or .png file. May be repeated.")
    ] = None
    at: Annotated[Path | None, Option(help="A table, GIS layer or raster to predict at.")] = None
    grid: Annotated[float | None, Option(metavar="STEP", help="Predict on a grid with this spacing.")] = None
    boundary: Annotated[Path | None, Option(help="Polygons to cut the grid to: GeoJSON, .shp or .gpkg.")] = None
    level: Level = 0.95
    save: Annotated[Path | None, Option(help="Also save the fit, for jg.load.")] = None


@dataclass
class Folds:
    output: Annotated[Path | None, Option("--output", "-o", help="A .csv file, or for btg a .txt file.")] = None
    folds: Annotated[int | None, Option(help="The number of folds. By default each site is left out in turn.")] = None
    block: Annotated[float | None, Option(help="Hold out square blocks with this side.")] = None
    level: Level = 0.95


@dataclass
class Support:
    block: Annotated[float | None, Option(help="Predict the means of square blocks with this side.")] = None


def _predict(source: Survey, method: Any, places: Places, own: Any = None) -> None:
    outputs, legacy = places.output or [], own if isinstance(own, transformed.Maps) else None
    at = places.at or (next(iter(source.rasters.values()), None) if places.grid is None else None)
    if (at is None) == (places.grid is None):
        raise ValueError("Say where to predict, with either --at FILE or --grid STEP, or on the cells of a --raster.")
    gridded = at is None or is_raster(at)
    if not outputs and not (legacy and legacy.paths):
        raise ValueError("Say where to write the result, with -o FILE.")
    for path in outputs:
        source.check_output(path, (".nc", ".csv", ".png", *[".tif", ".tiff"] * gridded), places.at, places.boundary)
    for path in legacy.paths if legacy else ():
        source.check_output(path, (), places.at)
    source.check_output(places.save, (".nc",), places.at, *outputs)
    data, formula, coords = method.read(source)
    new = source.with_rasters(source.places(at, places.grid, places.boundary, data, coords), coords)
    large = gridded and math.prod(new.sizes.values()) > _LARGEST_MAP
    if large and (
        len(outputs) > 1 or not outputs or outputs[0].suffix != ".nc" or any(vars(own or Support()).values())
    ):
        raise ValueError(f"A grid of more than {_LARGEST_MAP:,} cells can only be streamed, to a single .nc file.")
    jg.check(formula, data, coords, new, missing=source.missing)
    if legacy:
        legacy.check(new)
    fit = method.fit(data, source)
    source.say(fit)
    if places.save:
        fit.save(places.save)
    if large:
        return fit.predict_to(outputs[0], new, places.level, progress=source.progress)
    result = fit.predict(new, places.level, progress=source.progress, **(vars(own) if own and not legacy else {}))
    for path in outputs:
        jg.write(jg.plot.maps(result, data, coords) if path.suffix.lower() == ".png" else result, path)
    if legacy:
        legacy.write(fit, new, result, source)


def _cross_validate(source: Survey, method: Any, folds: Folds) -> None:
    paper = isinstance(method, transformed.BTG)
    source.check_output(folds.output, (".csv", *[".txt"] * paper))
    fit = method.fit(method.read(source)[0], source)
    source.say(f"{fit}\n")
    table = fit.cross_validate(
        folds.folds, block=folds.block, level=folds.level, seed=method.seed or 0, progress=source.progress
    )
    typer.echo(jg.scores(table).to_string())
    if folds.output:
        (jg.btg.write_validation if folds.output.suffix.lower() == ".txt" else jg.write)(table, folds.output)


for _name, _method, *_own in (
    ("regression", Regression),
    ("kriging", Kriging, Support),
    ("rbf", RBF),
    ("btg", transformed.BTG, transformed.Maps),
):
    command(predict, _name, _predict, Survey, _method, Places, *_own, help=_method.__doc__)
    command(cross_validate, _name, _cross_validate, Survey, _method, Folds, help=_method.__doc__)
