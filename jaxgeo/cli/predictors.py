"""`jaxgeo predict METHOD` and `jaxgeo cross-validate METHOD`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import jaxgeo as jg
from jaxgeo.cli.methods import METHODS
from jaxgeo.cli.options import Level, Source, command, save_figure

predict = typer.Typer(no_args_is_help=True, help="Fit a method and predict at sites or on a grid.")
cross_validate = typer.Typer(no_args_is_help=True, help="Fit a method and score it on held-out sites.")


@dataclass
class Places:
    output: Annotated[list[Path], Option("--output", "-o", help="A .nc, .csv or .png file. May be repeated.")]
    at: Annotated[Path | None, Option(help="A table of sites to predict at, with the trend's covariates.")] = None
    grid: Annotated[float | None, Option(metavar="STEP", help="Predict on a grid with this spacing.")] = None
    boundary: Annotated[Path | None, Option(help="A GeoJSON polygon to cut the grid to.")] = None
    level: Level = 0.95
    save: Annotated[Path | None, Option(help="Also save the fit, for jg.load.")] = None


@dataclass
class Folds:
    output: Annotated[Path | None, Option("--output", "-o", help="A .csv file for the row of each site.")] = None
    folds: Annotated[int | None, Option(help="The number of folds. By default each site is left out in turn.")] = None
    block: Annotated[float | None, Option(help="Hold out square blocks with this side.")] = None
    level: Level = 0.95


@dataclass
class Support:
    block: Annotated[float | None, Option(help="Predict the means of square blocks with this side.")] = None


def _predict(source: Source, method: Any, places: Places, support: Support | None = None) -> None:
    options = vars(support) if support else {}
    if (places.at is None) == (places.grid is None):
        raise ValueError("Say where to predict, with either --at FILE or --grid STEP.")
    for path in places.output:
        source.check_output(path, (".nc", ".csv", ".png"), places.at)
    source.check_output(places.save, (".nc",), places.at, *places.output)
    data = source.read()
    new = source.read(places.at) if places.at else jg.grid(data, places.grid, source.names, boundary=places.boundary)
    jg.check(method.formula, data, source.names, new)
    fit = method.fit(data, source)
    source.say(fit)
    result = fit.predict(new, places.level, progress=source.progress, **options)
    for path in places.output:
        if path.suffix.lower() == ".png":
            save_figure(jg.plot.maps(result, data, source.names), path)
        else:
            jg.write(result, path)
    if places.save:
        fit.save(places.save)


def _cross_validate(source: Source, method: Any, folds: Folds) -> None:
    source.check_output(folds.output, (".csv",))
    fit = method.fit(source.read(), source)
    source.say(f"{fit}\n")
    table = fit.cross_validate(
        folds.folds, block=folds.block, level=folds.level, seed=method.seed, progress=source.progress
    )
    typer.echo(jg.scores(table).to_string())
    if folds.output:
        jg.write(table, folds.output)


for _name, _method in METHODS.items():
    command(predict, _name, _predict, Source, _method, Places, *[Support] * (_name == "kriging"), help=_method.__doc__)
    command(cross_validate, _name, _cross_validate, Source, _method, Folds, help=_method.__doc__)
