"""Each predictor's own options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import Formula, Seed, Survey

Neighbors = Annotated[int | None, Option(help="Use only this many nearest sites.")]
Anisotropic = Annotated[
    bool | None, Option("--anisotropic/--isotropic", help="Estimate a direction and ratios, or forbid them.")
]


class Method:
    formula: Any

    def read(self, source: Survey) -> tuple[Any, Any, Any]:
        """The data, the formula and the coordinates."""
        return source.sites(self.formula), self.formula, source.names


@dataclass
class Regression(Method):
    """Bayesian spatial regression, for one response or several."""

    formula: Annotated[list[str], Option("--formula", "-f", help="Such as 'log(zinc) ~ sqrt(dist)'; one per response.")]
    correlation: Annotated[str, Option(help="exponential, matern, spherical or gaussian.")] = "exponential"
    model: Annotated[int | None, Option(help="The covariance structure, 1 to 7.")] = None
    anisotropic: Anisotropic = None
    sampler: Annotated[str, Option(help="auto, independence, nuts, metropolis or laplace.")] = "auto"
    neighbors: Neighbors = None
    checkpoint: Annotated[Path | None, Option(help="A file from which the same command resumes if killed.")] = None
    chains: Annotated[int, Option(help="The number of chains.")] = 4
    draws: Annotated[int | None, Option(help="Draws per chain. By default, as many as are needed.")] = None
    seed: Seed = 0

    def fit(self, data: Any, source: Survey) -> Any:
        return jg.regression.fit(
            data=data, coords=source.names, progress=source.progress, missing=source.missing, **vars(self)
        )


@dataclass
class Kriging(Method):
    """Simple, ordinary or universal kriging."""

    formula: Formula
    covariance: Annotated[
        str | None,
        Option(help="Such as 'Spherical(0.59, 874) + Nugget(0.04)', or a family to fit. By default the best."),
    ] = None
    anisotropic: Anisotropic = None
    mean: Annotated[float | None, Option(help="The known mean, for simple kriging.")] = None
    neighbors: Neighbors = None
    radius: Annotated[float | None, Option(help="Use only sites this near.")] = None
    octant: Annotated[int | None, Option(help="Use at most this many sites from each quadrant or octant.")] = None
    seed: Seed = 0

    def fit(self, data: Any, source: Survey) -> Any:
        model = jg.covariance.parse(self.covariance) if self.covariance and "(" in self.covariance else self.covariance
        return jg.kriging.fit(
            self.formula,
            data,
            source.names,
            covariance=model,
            anisotropic=self.anisotropic,
            octant=self.octant,
            mean=self.mean,
            neighbors=self.neighbors,
            radius=self.radius,
            missing=source.missing,
            progress=source.progress,
        )


@dataclass
class RBF(Method):
    """Radial basis functions. What is left out is tuned."""

    formula: Formula
    kernel: Annotated[str | None, Option(help="M, IM, ST, CRS, TPS, EXPON, GAU, TRI, or a full name.")] = None
    eta: Annotated[float | None, Option(help="The kernel's parameter.")] = None
    rho: Annotated[float | None, Option(help="The smoothing; 0 interpolates.")] = None
    neighbors: Neighbors = None
    seed: Seed = 0

    def fit(self, data: Any, source: Survey) -> Any:
        options = {name: value for name, value in vars(self).items() if name != "seed"}
        return jg.rbf.fit(data=data, coords=source.names, progress=source.progress, missing=source.missing, **options)


@dataclass
class Saved(Method):
    """Predict from a saved fit, which is FILE. The word saved may be left out."""

    seed: Seed = 0

    def read(self, source: Survey) -> tuple[Any, Any, Any]:
        self.loaded = jg.load(source.file)
        if not hasattr(self.loaded, "predict_to"):
            raise ValueError(f"{source.file} is no kriging, regression, BTG or RBF fit. Open it with jg.load.")
        sample = self.loaded.sample
        return sample.table, [formula.text for formula in sample.formulas], sample.coords

    def fit(self, data: Any, source: Survey) -> Any:
        return self.loaded
