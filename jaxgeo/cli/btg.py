"""The options of `jaxgeo predict btg` and `jaxgeo cross-validate btg`, for the Bayesian transformed Gaussian model."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.method_options import Anisotropic, Input, Method, Neighbors
from jaxgeo.cli.options import Survey, Where

if TYPE_CHECKING:
    from xarray import Dataset

    from jaxgeo.btg import BTGFit, Settings
    from jaxgeo.data.spatial.locations import Places

Range = tuple[float, float] | None
Pair = tuple[Path, Path] | None


@dataclass
class BTG(Method):
    """Bayesian transformed Gaussian prediction.

    FILE is a table, a file of x y z lines, or settings that --save-settings wrote (.json).
    """

    formula: Annotated[
        str | None,
        Option("--formula", "-f", help="Response and trend, such as 'rain ~ 1'. Leave it out for x y z lines."),
    ] = None
    correlation: Annotated[
        str | None, Option(help="powered_exponential (default), matern, rational_quadratic or spherical.")
    ] = None
    transform: Annotated[
        str | None, Option(help="box_cox (default), or yeo_johnson for values that are not positive.")
    ] = None
    lambda_range: Annotated[
        Range, Option(help="The range of the uniform prior of the transform's parameter; by default -3 3.")
    ] = None
    order: Annotated[int | None, Option(help="The degree of a polynomial trend.")] = None
    nugget: Annotated[bool | None, Option(help="Whether there is a nugget; by default none.")] = None
    anisotropic: Anisotropic = None
    distance_unit: Annotated[
        float | None,
        Option(help="What distances are divided by; by default the largest between sites. The original paper uses 1."),
    ] = None
    interval: Annotated[
        str | None, Option(help="The kind of interval: equal_tailed (default), or symmetric about the median.")
    ] = None
    z_range: Annotated[
        Range, Option(help="The lowest and highest value, to which predictions and intervals are cut.")
    ] = None
    mesh: Annotated[int | None, Option(help="The number of values at which densities are given.")] = None
    method: Annotated[
        str | None, Option(help="How the parameters are sampled: adaptive (default), or prior to draw from the prior.")
    ] = None
    draws: Annotated[int | None, Option(help="The size of the parameter sample.")] = None
    neighbors: Neighbors = None
    seed: Annotated[int | None, Option(help="The same seed gives the same result.")] = None
    save_settings: Annotated[
        Path | None, Option(help="A .json file in which to save these settings and the data file's name.")
    ] = None

    def _settings(self, source: Survey) -> "Settings":
        """The saved settings, or else the defaults, updated with the options that were given."""
        saved = source.file.suffix.lower() == ".json"
        base = jg.btg.Settings.load(source.file) if saved else jg.btg.Settings(str(source.file))
        given = {name: value for name, value in vars(self).items() if value is not None and name != "save_settings"}
        if not saved or source.coords != Survey.coords or source.lonlat:
            given |= {"coords": tuple(source.names), "lonlat": source.lonlat}
        reading = source.reading | {"sheet": source.sheet, "missing": source.missing}
        given |= {name: x for name, x in reading.items() if x not in (None, getattr(jg.btg.Settings, name))}
        given["na_values"] = tuple(given.get("na_values", base.na_values))
        return dataclasses.replace(base, **given)

    def read(self, source: Survey) -> Input:
        settings = self._settings(source)
        source.check_output(self.save_settings, (".json",))
        source.missing = settings.missing
        coords = jg.lonlat(*settings.coords) if settings.lonlat else source.names if source.crs else settings.coords
        data = source.with_rasters(settings.read(), coords)
        return Input(data, settings.formula or "z ~ 1", coords)

    def fit(self, data: "Places", source: Survey) -> "BTGFit":
        settings = self._settings(source)
        result = settings.fit(
            data, source.names if source.crs else None, progress=source.progress, missing=source.missing
        )
        if self.save_settings:
            settings.save(self.save_settings)
        return result


@dataclass
class TextOutputs:
    """The options that write results in the plain text formats of the original btg program."""

    matrices: Annotated[
        Pair, Option(metavar="MEDIAN UNCERTAINTY", help="Write the maps as two text matrices, bottom row first.")
    ] = None
    triples: Annotated[
        Pair, Option(metavar="MEDIAN UNCERTAINTY", help="Write the maps as two files of x y z lines.")
    ] = None
    density: Annotated[
        Path | None, Option(help="A file for the predictive densities at --at. Their Monte Carlo error is printed.")
    ] = None

    @property
    def paths(self) -> list[Path]:
        return [*(self.matrices or ()), *(self.triples or ()), *filter(None, [self.density])]

    def check(self, new: Where) -> None:
        if (self.density and not hasattr(new, "columns")) or (self.matrices and hasattr(new, "columns")):
            raise ValueError("--density needs --at, and --matrices needs --grid.")
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise ValueError("Two outputs have the same name. Give each its own.")

    def write(self, fit: "BTGFit", new: Where, result: "Dataset", source: Survey) -> None:
        for paths, triples in ((self.matrices, False), (self.triples, True)):
            if paths:
                jg.btg.write_map(result, *paths, triples=triples)
        if self.density:
            jg.btg.write_density(fit.density(new), self.density)
            source.say(f"\nLargest Monte Carlo error of the density: {float(fit.density_error(new).max()):.3g}")
