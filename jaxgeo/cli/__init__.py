"""The `jaxgeo` command line.

A command's options are the fields of a few dataclasses, which `command` joins. Where a dataclass describes a whole
command, its docstring is that command's help. Nothing heavy is imported until a command runs, so that help is quick.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Annotated

import typer

import jaxgeo as jg
from jaxgeo.cli import deform, multivariate, predictors, variograms
from jaxgeo.cli.multivariate import PPMTOptions
from jaxgeo.cli.options import File, Source, Survey, command, join_lists
from jaxgeo.cli.variograms import VariogramOptions

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.add_typer(predictors.predict, name="predict")
app.add_typer(predictors.cross_validate, name="cross-validate")
command(app, "variogram", variograms.run, Survey, VariogramOptions, help=VariogramOptions.__doc__)
command(app, "deform", deform.run, Source, deform.Options, help=deform.Options.__doc__)
command(app, "ppmt", multivariate.transform, File, PPMTOptions, help=PPMTOptions.__doc__)
command(app, "simulate", multivariate.simulate, Source, multivariate.Simulation, help=multivariate.Simulation.__doc__)


@app.callback(invoke_without_command=True)
def root(
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Maps with honest uncertainty from scattered measurements."""
    if version:
        typer.echo(f"jaxgeo {jg.__version__}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Warnings and expected errors are printed as plain messages, with no traceback."""
    os.environ.setdefault("MPLBACKEND", "agg")
    # The input is checked once before the fit and again within it, so the same warning can arise twice.
    say_once = cache(lambda text: typer.echo(f"Warning: {text}", err=True))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        try:
            app(join_lists(sys.argv[1:] if arguments is None else arguments), prog_name="jaxgeo")
        except (ValueError, OSError, ImportError, MemoryError) as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(1)
