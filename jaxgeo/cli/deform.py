"""The command `jaxgeo deform`, which fits a spatial deformation."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import Overwrite, Seed, Source


@dataclass
class Options:
    """Fit a spatial deformation.

    FILE is a time × site table, which goes with --sites. Or it is a parameter file of the original C program, which
    goes with --coordinates, --covariance and --variances. To map one time of a table afterwards, give the output
    folder's fit.nc to jaxgeo predict, with --time.
    """

    output: Annotated[Path, Option("--output", "-o", help="A new folder for the results.")]
    sites: Annotated[Path | None, Option(help="A table of coordinates, with a row for each site of FILE.")] = None
    correlation: Annotated[str | None, Option(help="With --sites: powered_exponential (default) or exponential.")] = (
        None
    )
    variance: Annotated[
        str | None, Option(help="With --sites: field (default) for a variance that differs between sites, or constant.")
    ] = None
    tau: Annotated[float | None, Option(help="With --sites: the prior variance of the bending; by default 0.01.")] = (
        None
    )
    draws: Annotated[int | None, Option(help="With --sites: draws per chain. By default, as many as are needed.")] = (
        None
    )
    checkpoint: Annotated[
        Path | None, Option(help="With --sites: a file of the run's state, from which the same command resumes.")
    ] = None
    coordinates: Annotated[
        Path | None, Option(help="A file with a line of two coordinates for each of the N sites.")
    ] = None
    covariance: Annotated[Path | None, Option(help="A file with the N × N sample covariance matrix.")] = None
    variances: Annotated[Path | None, Option(help="A file with the N initial variances.")] = None
    start: Annotated[Path | None, Option(help="A file with N lines of initial coordinates in the deformed plane.")] = (
        None
    )
    sampler: Annotated[
        str, Option(help="nuts, metropolis (the C program's scheme), or map for the posterior mode alone.")
    ] = "nuts"
    overwrite: Overwrite = False
    seed: Seed = 0


def run(source: Source, options: Options) -> None:
    """Run `jaxgeo deform`, on a table of series or on the C program's files."""
    names = ("correlation", "variance", "tau", "draws", "checkpoint")
    own = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    shared: dict = {"sampler": options.sampler, "seed": options.seed, "progress": source.progress}
    if options.sites and not (options.coordinates or options.covariance or options.variances or options.start):
        jg.deformation.check_unused(options.output, options.overwrite)
        sites = source.read(options.sites, source.names)
        fit = jg.deformation.fit(source.read(), sites, source.names, missing=source.missing, **own, **shared)
        jg.deformation.write_files(fit, options.output, overwrite=options.overwrite)
    elif options.coordinates and options.covariance and options.variances and not (options.sites or own):
        files = (source.file, options.coordinates, options.covariance, options.variances, options.output)
        fit = jg.deformation.run_files(*files, start=options.start, overwrite=options.overwrite, **shared)
    else:
        raise ValueError(
            "Give a table of series with --sites, or a parameter file with --coordinates, --covariance and "
            "--variances, and do not mix the options of the two."
        )
    source.say(fit)
