"""Each predictor's own options."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

import jaxgeo as jg
from jaxgeo.cli.options import Errors, Formula, Keywords, Seed, Survey, Time, error_columns, is_raster

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxgeo.data.spatial.locations import Places
    from jaxgeo.prediction.predictor import Predictor

Neighbors = Annotated[int | None, Option(help="Use only this many nearest sites.")]
Anisotropic = Annotated[
    bool | None, Option("--anisotropic/--isotropic", help="Estimate a direction and ratios, or forbid them.")
]


Formulas = Annotated[list[str], Option("--formula", "-f", help="Such as 'log(zinc) ~ sqrt(dist)'; one per response.")]
Secondary = Annotated[
    list[Path] | None, Option(help="A table or raster for each formula after the first, if they are not in FILE.")
]

_FAMILIES = (
    "gaussian, student_t, gamma, lognormal, tweedie, delta_gamma, delta_lognormal, beta, binomial, beta_binomial, "
    "poisson, negative_binomial, zero_inflated_poisson or zero_inflated_negative_binomial. With several formulas, "
    "one for all or a list with commas; and so for --trials and --exposure."
)


class Input(NamedTuple):
    data: "DataFrame | list[DataFrame | Path]"  # or a table or raster for each formula
    formula: str | list[str]
    coords: Sequence[str]

    @property
    def first(self) -> "DataFrame":
        return self.data[0] if isinstance(self.data, list) else self.data


class Method:
    formula: Any
    seed: int | None
    time: str | None = None
    by: str | None = None  # the column whose groups are fitted apart

    @property
    def columns(self) -> Keywords:
        """The further columns that `jg.check` looks at."""
        return {"time": self.time}

    @property
    def counted(self) -> bool:
        """Whether the response stands behind a link."""
        from jaxgeo.likelihoods.names import as_likelihood  # asking for help must not wait for JAX

        families = self.columns.get("family", [])
        return not all(
            as_likelihood(own)._is_conjugate for own in ([families] if isinstance(families, str) else families)
        )

    @property
    def asking(self) -> Keywords:
        """Further options of the fit's verbs."""
        return {}

    def read(self, source: Survey) -> Input:
        return Input(source.sites(self.formula), self.formula, source.names)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        jg.check(given.formula, given.data, given.coords, new, missing=source.missing, **self.columns)

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        raise NotImplementedError


@dataclass
class Joint(Method):
    """A method that takes several responses, times and known errors."""

    formula: Formulas
    time: Time = None
    error_variance: Errors = None
    secondary: Secondary = None

    @property
    def columns(self) -> Keywords:
        return {"time": self.time, "error_variance": error_columns(self.error_variance)}

    @property
    def _beside(self) -> list[str]:
        """The columns that go with the responses."""
        return self.error_variance or []

    def read(self, source: Survey) -> Input:
        formula = self.formula if len(self.formula) > 1 else self.formula[0]
        if not self.secondary:
            return Input(source.sites(formula, self.time, *self._beside), formula, source.names)
        if len(self.secondary) != len(self.formula) - 1:
            raise ValueError("Give one --secondary for each --formula after the first.")
        further = [path if is_raster(path) else source.read(path) for path in self.secondary]
        tables = [
            source.sites(self.formula[0], self.time),
            *(source.with_rasters(own, source.names, self.time) for own in further),
        ]
        return Input(tables, formula, source.names)

    def _fit(self, fit: Callable, data: "Places", source: Survey, **options: object) -> "Predictor":
        formula = self.formula if len(self.formula) > 1 else self.formula[0]
        return fit(
            formula, data, source.names, progress=source.progress, missing=source.missing, **self.columns, **options
        )


def _own(options: Joint, *but: str) -> Keywords:
    return {name: x for name, x in vars(options).items() if name not in (*Joint.__dataclass_fields__, *but)}


def _size(word: str | None) -> str | float | None:
    """A number, or else the name of a column."""
    try:
        return word and float(word)
    except ValueError:
        return word


@dataclass
class Regression(Joint):
    """Bayesian spatial regression, for one response or several, or for counts, amounts and censored values."""

    family: Annotated[str, Option(help=_FAMILIES)] = "gaussian"
    trials: Annotated[str | None, Option(help="The column, or number, that binomial counts are out of.")] = None
    exposure: Annotated[str | None, Option(help="The column, or number, that multiplies the rate of counts.")] = None
    censored: Annotated[
        list[str] | None,
        Option(help="The column that marks censored rows; or, given twice, those of the lower and upper limits."),
    ] = None
    correlation: Annotated[
        str | None, Option(help="exponential, matern, spherical or gaussian. By default the data choose.")
    ] = None
    model: Annotated[int | None, Option(help="The covariance structure, 1 to 7.")] = None
    covariance: Annotated[
        str | None,
        Option(
            help="A form and start, such as 'Spherical(0.1, 200) + Spherical(0.5, 900) + Nugget(0.1)'; nugget; or "
            "nonstationary."
        ),
    ] = None
    anisotropic: Anisotropic = None
    sampler: Annotated[str, Option(help="auto, interpolated, independence, nuts, metropolis or laplace.")] = "auto"
    neighbors: Neighbors = None
    checkpoint: Annotated[Path | None, Option(help="A file from which the same command resumes if killed.")] = None
    chains: Annotated[int, Option(help="The number of chains.")] = 4
    draws: Annotated[int | None, Option(help="Draws per chain. By default, as many as are needed.")] = None
    seed: Seed = 0

    @property
    def columns(self) -> Keywords:
        def each(word: str | None, read: Callable[[str | None], object]) -> object:
            is_listed = word and "," in word and len(self.formula) > 1
            return [read(part.strip() or None) for part in str(word).split(",")] if is_listed else read(word)

        sizes = {"trials": each(self.trials, _size), "exposure": each(self.exposure, _size)}
        return super().columns | sizes | {"family": each(self.family, str), "censored": self.censored}

    @property
    def _beside(self) -> list[str]:
        given = [self.columns[name] for name in ("trials", "exposure")]
        sizes = [word for own in given for word in (own if isinstance(own, list) else [own]) if isinstance(word, str)]
        return super()._beside + sizes + (self.censored or [])

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        model = (
            self.covariance
            if self.covariance in (None, "nugget", "nonstationary")
            else jg.covariance.parse(self.covariance)
        )
        options = _own(self, "covariance", *["correlation"] * (self.correlation is None), *self.columns)
        return self._fit(jg.regression.fit, data, source, covariance=model, **options)


@dataclass
class Kriging(Joint):
    """Simple, ordinary or universal kriging; with several formulas, cokriging."""

    covariance: Annotated[
        str | None,
        Option(
            help="Such as 'Spherical(0.59, 874) + Nugget(0.04)', a family to fit, or nonstationary. By default "
            "the best."
        ),
    ] = None
    anisotropic: Anisotropic = None
    mean: Annotated[list[float] | None, Option(help="The known mean, for simple kriging; one per response.")] = None
    neighbors: Neighbors = None
    radius: Annotated[float | None, Option(help="Use only sites this near.")] = None
    octant: Annotated[int | None, Option(help="Use at most this many sites from each quadrant or octant.")] = None
    seed: Seed = 0

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        model = jg.covariance.parse(self.covariance) if self.covariance and "(" in self.covariance else self.covariance
        options = _own(self, "seed") | {"covariance": model, "mean": self.mean or None}
        return self._fit(jg.kriging.fit_each if self.by else jg.kriging.fit, data, source, **options)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        if not self.by:  # a fault in one group must not stop the others
            super().check(given, new, source)


@dataclass
class RBF(Method):
    """Radial basis functions. What is left out is tuned."""

    formula: Formula
    kernel: Annotated[str | None, Option(help="M, IM, ST, CRS, TPS, EXPON, GAU, TRI, or a full name.")] = None
    eta: Annotated[float | None, Option(help="The kernel's parameter.")] = None
    rho: Annotated[float | None, Option(help="The smoothing; 0 interpolates.")] = None
    neighbors: Neighbors = None
    seed: Seed = 0

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        options = {name: value for name, value in vars(self).items() if name != "seed"}
        return jg.rbf.fit(data=data, coords=source.names, progress=source.progress, missing=source.missing, **options)


@dataclass
class Saved(Method):
    """Predict from a saved fit, which is FILE. The word saved may be left out."""

    label: Annotated[str | None, Option("--time", help="For a deformation: the row of its series to map.")] = None
    anomaly: Annotated[bool, Option("--anomaly", help="For a deformation: leave out the long-run mean.")] = False
    seed: Seed = 0

    @property
    def counted(self) -> bool:
        return self._one.sample.is_linked

    @property
    def _one(self) -> "Predictor":
        """The fit, or the first of those of several groups."""
        return next(iter(self.loaded.values())) if isinstance(self.loaded, Mapping) else self.loaded

    @property
    def asking(self) -> Keywords:
        if (series := getattr(self.loaded, "series", None)) is None or self.label is None:
            return {}
        label = next((own for own in series.index if str(own) == self.label), self.label)
        return {"time": label, "anomaly": self.anomaly}

    def read(self, source: Survey) -> Input:
        self.loaded = jg.load(source.file)
        if not hasattr(self.loaded, "predict"):
            raise ValueError(f"{source.file} is a fit that predicts nothing. Open it with jg.load.")
        if hasattr(self.loaded, "series") and not self.asking:
            raise ValueError("A deformation maps one time of the series that it was fitted to. Name that with --time.")
        if (self.label or self.anomaly) and not self.asking:
            raise ValueError("--time and --anomaly are for a deformation. Give the times of another fit with --times.")
        sample = self._one.sample
        self.time = sample.coords.time
        return Input(sample.table, [formula.text for formula in sample.formulas], sample.coords)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        """There is no long work before the places are looked at."""

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        return self.loaded
