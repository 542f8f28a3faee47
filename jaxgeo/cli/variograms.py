"""The command `jaxgeo variogram`, which estimates a sample variogram and can fit a model to it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import Errors, Survey, Time, error_columns


@dataclass
class VariogramOptions:
    """Estimate a variogram, and fit a model to it."""

    formula: Annotated[
        list[str],
        Option("--formula", "-f", help="Response and trend, such as 'log(zinc) ~ 1'. Repeat for cross variograms."),
    ]
    lags: Annotated[int, Option(help="The number of lags.")] = 15
    max_distance: Annotated[float | None, Option(help="The end of the last lag.")] = None
    trim: Annotated[float, Option(help="The share that the trimmed mean cuts from each end.")] = 0.1
    estimator: Annotated[list[str] | None, Option(help="classic, robust, median or trimmed. By default all.")] = None
    direction: Annotated[list[float] | None, Option(help="An azimuth in degrees. May be repeated.")] = None
    tolerance: Annotated[
        float, Option(help="The greatest angle, in degrees, between a pair of sites and a --direction.")
    ] = 22.5
    time: Time = None
    time_lags: Annotated[int, Option(help="The number of lags in time, not counting the lag of zero.")] = 6
    time_step: Annotated[
        float | None, Option(help="The width of a lag in time; by default the usual interval between the times.")
    ] = None
    error_variance: Errors = None
    model: Annotated[
        list[str] | None, Option(help="A family to fit, such as spherical or sum_metric. Repeat to nest.")
    ] = None
    method: Annotated[str, Option(help="How to fit the model: ols, wls, cressie, ml or reml.")] = "wls"
    anisotropic: Annotated[bool, Option("--anisotropic", help="Fit geometric anisotropy too.")] = False
    output: Annotated[list[Path] | None, Option("--output", "-o", help="A .csv or .png file. May be repeated.")] = None


def run(source: Survey, options: VariogramOptions) -> None:
    for path in options.output or ():
        source.check_output(path, (".csv", ".png"))
    variogram = jg.variogram.estimate(
        options.formula,
        source.sites(options.formula, options.time, *options.error_variance or ()),
        source.names,
        lags=options.lags,
        max_distance=options.max_distance,
        trim=options.trim,
        progress=source.progress,
        estimators=options.estimator or ("classic", "robust", "median", "trimmed"),
        directions=options.direction or None,
        tolerance=options.tolerance,
        time=options.time,
        time_lags=options.time_lags,
        time_step=options.time_step,
        error_variance=error_columns(options.error_variance),
        missing=source.missing,
    )
    source.say(variogram)
    model = variogram.fit(options.model, options.method, anisotropic=options.anisotropic) if options.model else None
    if model is not None:
        typer.echo(model)
    for path in options.output or ():
        if path.suffix.lower() == ".png":
            jg.write(variogram.plot(model), path)
        else:
            jg.write(variogram.table, path)
