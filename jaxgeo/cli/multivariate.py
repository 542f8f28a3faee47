"""The commands `jaxgeo ppmt` and `jaxgeo simulate`, which use the projection pursuit multivariate transform (PPMT).

Options such as --vcols and --trnfl are named after the parameters in the appendix of the paper on PPMT.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import File, Seed, Source, split

if TYPE_CHECKING:
    from pandas import DataFrame

_TABLES = (".out", ".dat", ".gslib", ".geoeas", ".csv")
Total = Annotated[float | None, Option(help="The total, such as 100, if the variables are parts of a composition.")]
Columns = Annotated[
    str, Option("--vcols", "--columns", metavar="A B ...", help="The variables, by name or by number from 1.")
]
Least = Annotated[float, Option(help="Leave out rows with a value below this.", show_default=False)]
Most = Annotated[float, Option(help="Leave out rows with a value of this or more.", show_default=False)]
Iterations = Annotated[int | None, Option(help="The number of iterations. By default, until the data are Gaussian.")]


def _names(text: str, table: "DataFrame") -> list[str]:
    """The names of the columns in a list separated by commas, which may also give them by number from 1."""
    names = []
    for word in split(text):
        if word.isdecimal() and word not in table:
            if not 1 <= int(word) <= table.shape[1]:
                raise ValueError(f"There is no column {word}: the table's are numbered from 1 to {table.shape[1]}.")
            word = table.columns[int(word) - 1]
        names.append(word)
    return names


def _needs(text: str) -> list[str]:
    """The columns that such a list gives by name, which are known before the table is read."""
    return [word for word in split(text) if not word.isdecimal()]


def _trim(low: float, high: float) -> tuple[float, float] | None:
    """The `trim` argument for --tmin and --tmax, or None if neither was given."""
    return (low, high) if math.isfinite(low) or math.isfinite(high) else None


@dataclass
class PPMTOptions:
    """Transform variables to independent normal factors, or back.

    This is the projection pursuit multivariate transform (PPMT). FILE is the table of data, which the appendix of
    the PPMT paper calls datafl.
    """

    vcols: Columns
    tmin: Least = -math.inf
    tmax: Most = math.inf
    maxiters: Iterations = None
    igibb: Annotated[
        int, Option(min=0, max=1, help="1 to add the observations of --gibbfl to those that define the transform.")
    ] = 0
    gibbfl: Annotated[
        Path | None, Option(help="A table of extra observations. Its columns are matched by name, or else by position.")
    ] = None
    gibbs: Annotated[int | None, Option(help="Draw this many extra observations in place of reading them.")] = None
    outfl: Annotated[Path, Option("--outfl", "-o", help="The data with the results appended: Geo-EAS, or .csv.")] = (
        Path("ppmt.out")
    )
    trnfl: Annotated[Path, Option(help="The file of the fitted transform. It is written, or with --inverse read.")] = (
        Path("ppmt.trn")
    )
    weights: Annotated[str | None, Option(help="The column of declustering weights.")] = None
    total: Total = None
    inverse: Annotated[bool, Option("--inverse", help="Back-transform the columns, which hold factors.")] = False
    nearest: Annotated[
        bool, Option("--nearest", help="With --inverse and k variables, average the k + 1 nearest observations.")
    ] = False
    seed: Seed = 0


def _extra(source: File, options: PPMTOptions, names: list[str]) -> "DataFrame | int | None":
    """The extra observations for the transform: a table from --gibbfl, a number to draw, or None."""
    if options.igibb and (options.gibbs or not options.gibbfl):
        raise ValueError("--igibb 1 needs --gibbfl. To draw the extra observations here, give --gibbs alone.")
    if not options.igibb:
        return options.gibbs
    table = source.read(options.gibbfl)
    if set(names) <= set(table) or table.shape[1] < len(names):
        return table
    return table.iloc[:, : len(names)].set_axis(names, axis=1)


def transform(source: File, options: PPMTOptions) -> None:
    """Run `jaxgeo ppmt`, which appends the factors or the back-transformed variables to the table."""
    source.check_output(options.outfl, _TABLES, options.trnfl, options.gibbfl)
    table = source.read(columns=_needs(options.vcols))
    names = _names(options.vcols, table)
    if options.inverse:
        fit = jg.load(options.trnfl)
        if not isinstance(fit, jg.ppmt.PPMTFit) or len(names) != len(fit.factors) or not set(names) <= set(table):
            raise ValueError(
                f"{options.trnfl} must be a saved PPMT transform, and --vcols must name a column of the file for each "
                "of its factors."
            )
        result = fit.inverse(table[names].set_axis(fit.factors, axis=1), "nearest" if options.nearest else "steps")
    else:
        source.check_output(options.trnfl, (), options.gibbfl)
        weights = options.weights and _names(options.weights, table)[0]
        trim = _trim(options.tmin, options.tmax)
        extra = _extra(source, options, names)
        settings: dict = {"iterations": options.maxiters, "total": options.total, "seed": options.seed}
        fit = jg.ppmt.fit(table, names, weights=weights, trim=trim, extra=extra, progress=source.progress, **settings)
        source.say(fit)
        result = fit.transform(table).add_prefix("PPMT:")
    for name, column in result.items():
        while name in table:
            name = f"{name}_back" if options.inverse else f"{name}_"
        table[name] = column
    jg.write(table, options.outfl)
    if not options.inverse:
        fit.save(options.trnfl)


@dataclass
class Simulation:
    """Simulate several variables together, through the projection pursuit multivariate transform (PPMT)."""

    columns: Columns
    output: Annotated[list[Path], Option("--output", "-o", help="A .nc, .csv or Geo-EAS (.out) file. May be repeated.")]
    at: Annotated[Path | None, Option(help="A table, GIS layer or raster to simulate at.")] = None
    grid: Annotated[float | None, Option(metavar="STEP", help="Simulate on a grid with this spacing.")] = None
    boundary: Annotated[Path | None, Option(help="Polygons to cut the grid to: GeoJSON, .shp or .gpkg.")] = None
    draws: Annotated[int, Option(help="The number of realisations.")] = 100
    neighbors: Annotated[
        int | None, Option(help="The number of neighbours in sequential simulation; by default 32.")
    ] = None
    weights: Annotated[str, Option(help="The declustering weights: cell for cell declustering, none, or a column.")] = (
        "cell"
    )
    anisotropic: Annotated[bool, Option("--anisotropic", help="Fit geometric anisotropy to each factor.")] = False
    tmin: Least = -math.inf
    tmax: Most = math.inf
    maxiters: Iterations = None
    total: Total = None
    seed: Seed = 0


def simulate(source: Source, options: Simulation) -> None:
    """Run `jaxgeo simulate`."""
    if (options.at is None) == (options.grid is None):
        raise ValueError("Say where to simulate, with either --at FILE or --grid STEP.")
    for path in options.output:
        source.check_output(path, (".nc", *_TABLES), options.at)
    data = source.read(columns=[*source.names, *_needs(options.columns)])
    new = source.places(options.at, options.grid, options.boundary, data, source.names)
    result = jg.simulate(
        data,
        _names(options.columns, data),
        new,
        source.names,
        weights=None if options.weights == "none" else _names(options.weights, data)[0],
        trim=_trim(options.tmin, options.tmax),
        iterations=options.maxiters,
        missing=source.missing,
        progress=source.progress,
        **{name: getattr(options, name) for name in ("draws", "neighbors", "anisotropic", "total", "seed")},
    )
    source.say("\n".join(f"{name}: {text}" for name, text in result.attrs.items()))
    for path in options.output:
        jg.write(result, path)
