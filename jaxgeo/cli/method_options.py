"""The options of each method of `jaxgeo predict` and `jaxgeo cross-validate`, and how it reads and fits its data."""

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
    bool | None, Option("--anisotropic/--isotropic", help="Estimate a geometric anisotropy, or forbid one.")
]


Formulas = Annotated[
    list[str],
    Option("--formula", "-f", help="Response and trend, such as 'log(zinc) ~ sqrt(dist)'. Repeat for each response."),
]
Secondary = Annotated[
    list[Path] | None, Option(help="A table or raster for each formula after the first, if they are not in FILE.")
]

_FAMILIES = (
    "The distribution of the response: gaussian, student_t, gamma, lognormal, tweedie, delta_gamma, delta_lognormal, "
    "beta, binomial, beta_binomial, poisson, negative_binomial, zero_inflated_poisson or "
    "zero_inflated_negative_binomial. With several formulas, give one for all, or a list separated by commas. The "
    "same holds for --trials and --exposure."
)


class Input(NamedTuple):
    """The data that were read for a fit, with their formula and coordinates."""

    data: "DataFrame | list[DataFrame | Path]"  # one table, or a table or raster for each formula
    formula: str | list[str]
    coords: Sequence[str]

    @property
    def first(self) -> "DataFrame":
        """The table of the first formula."""
        return self.data[0] if isinstance(self.data, list) else self.data


class Method:
    """The base class for a method's options. A command calls `read`, then perhaps `check`, and then `fit`."""

    formula: Any
    seed: int | None
    time: str | None = None
    by: str | None = None  # the column whose groups are fitted separately

    @property
    def columns(self) -> Keywords:
        """The keywords that describe the data beyond the formula, such as the column of times, for `jg.check`."""
        return {"time": self.time}

    @property
    def counted(self) -> bool:
        """Whether any response is modelled through a link function, as counts are."""
        from jaxgeo.likelihoods.names import as_likelihood  # imported late, so that --help need not load JAX

        families = self.columns.get("family", [])
        families = [families] if isinstance(families, str) else families
        return not all(as_likelihood(own)._is_conjugate for own in families)

    @property
    def asking(self) -> Keywords:
        """Further keywords for the fit's methods of prediction."""
        return {}

    def read(self, source: Survey) -> Input:
        return Input(source.sites(self.formula), self.formula, source.names)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        """Check the data and the prediction locations, before the long work of fitting."""
        jg.check(given.formula, given.data, given.coords, new, missing=source.missing, **self.columns)

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        raise NotImplementedError


@dataclass
class JointMethod(Method):
    """The options of a method that takes several responses, times and known measurement errors."""

    formula: Formulas
    time: Time = None
    error_variance: Errors = None
    secondary: Secondary = None

    @property
    def columns(self) -> Keywords:
        return {"time": self.time, "error_variance": error_columns(self.error_variance)}

    @property
    def _beside(self) -> list[str]:
        """The names of further columns that must be read with the responses."""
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
        """Call a method's `fit` function with the shared keywords and its own `options`."""
        formula = self.formula if len(self.formula) > 1 else self.formula[0]
        return fit(
            formula, data, source.names, progress=source.progress, missing=source.missing, **self.columns, **options
        )


def _own(options: JointMethod, *but: str) -> Keywords:
    """The options that a subclass adds to `JointMethod`, as keywords, apart from those named in `but`."""
    return {name: x for name, x in vars(options).items() if name not in (*JointMethod.__dataclass_fields__, *but)}


def _size(word: str | None) -> str | float | None:
    """The value of --trials or --exposure: a number if it reads as one, or else the name of a column."""
    try:
        return word and float(word)
    except ValueError:
        return word


@dataclass
class Regression(JointMethod):
    """Bayesian spatial regression, for one response or several, or for counts, amounts and censored values."""

    family: Annotated[str, Option(help=_FAMILIES)] = "gaussian"
    trials: Annotated[str | None, Option(help="The column, or number, that binomial counts are out of.")] = None
    exposure: Annotated[str | None, Option(help="The column, or number, that multiplies the rate of counts.")] = None
    censored: Annotated[
        list[str] | None,
        Option(help="The column that marks censored rows; or, given twice, the columns of lower and upper limits."),
    ] = None
    correlation: Annotated[
        str | None,
        Option(help="The correlation: exponential, matern, spherical or gaussian. By default the data choose."),
    ] = None
    model: Annotated[int | None, Option(help="The covariance structure, 1 to 7, as in jg.regression.fit.")] = None
    covariance: Annotated[
        str | None,
        Option(
            help="The form of the covariance with starting values, such as "
            "'Spherical(0.1, 200) + Spherical(0.5, 900) + Nugget(0.1)'; or the word nugget or nonstationary."
        ),
    ] = None
    anisotropic: Anisotropic = None
    sampler: Annotated[str, Option(help="auto, interpolated, independence, nuts, metropolis or laplace.")] = "auto"
    neighbors: Neighbors = None
    checkpoint: Annotated[
        Path | None, Option(help="A file that keeps the run's state, so that the same command can resume it.")
    ] = None
    chains: Annotated[int, Option(help="The number of chains.")] = 4
    draws: Annotated[int | None, Option(help="Draws per chain. By default, as many as are needed.")] = None
    seed: Seed = 0

    @property
    def columns(self) -> Keywords:
        def each(word: str | None, read: Callable[[str | None], object]) -> object:
            """Read one value, or with several formulas a list of values separated by commas."""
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
        unset = ["correlation"] if self.correlation is None else []
        options = _own(self, "covariance", *unset, *self.columns)
        return self._fit(jg.regression.fit, data, source, covariance=model, **options)


@dataclass
class Kriging(JointMethod):
    """Simple, ordinary or universal kriging; with several formulas, cokriging."""

    covariance: Annotated[
        str | None,
        Option(
            help="A model to use as it is, such as 'Spherical(0.59, 874) + Nugget(0.04)'; a family to fit, such as "
            "spherical; or nonstationary. By default it is chosen from the data."
        ),
    ] = None
    anisotropic: Anisotropic = None
    mean: Annotated[list[float] | None, Option(help="The known mean, for simple kriging; one per response.")] = None
    neighbors: Neighbors = None
    radius: Annotated[float | None, Option(help="Use only sites within this distance.")] = None
    octant: Annotated[int | None, Option(help="Use at most this many sites from each quadrant or octant.")] = None
    seed: Seed = 0

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        model = jg.covariance.parse(self.covariance) if self.covariance and "(" in self.covariance else self.covariance
        options = _own(self, "seed") | {"covariance": model, "mean": self.mean or None}
        return self._fit(jg.kriging.fit_each if self.by else jg.kriging.fit, data, source, **options)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        if not self.by:  # A fault in one group must not stop the others.
            super().check(given, new, source)


@dataclass
class RBF(Method):
    """Radial basis functions. The kernel, eta and rho are tuned unless they are given."""

    formula: Formula
    kernel: Annotated[
        str | None, Option(help="M, IM, ST, CRS, TPS, EXPON, GAU, TRI, or a full name such as multiquadric.")
    ] = None
    eta: Annotated[float | None, Option(help="The kernel's parameter, which sets its width.")] = None
    rho: Annotated[float | None, Option(help="The smoothing; 0 interpolates.")] = None
    neighbors: Neighbors = None
    seed: Seed = 0

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        options = {name: value for name, value in vars(self).items() if name != "seed"}
        return jg.rbf.fit(data=data, coords=source.names, progress=source.progress, missing=source.missing, **options)


@dataclass
class Saved(Method):
    """Predict from a saved fit, which is FILE. The word "saved" may be left out of the command."""

    label: Annotated[
        str | None, Option("--time", help="For a deformation: the time to map, as a row label of its series.")
    ] = None
    anomaly: Annotated[bool, Option("--anomaly", help="For a deformation: leave out the long-run mean.")] = False
    seed: Seed = 0

    @property
    def counted(self) -> bool:
        return self._one.sample.is_linked

    @property
    def _one(self) -> "Predictor":
        """The fit, or the first fit if the file holds one for each of several groups."""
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
            raise ValueError(
                f"{source.file} holds a fit that does not predict, such as a PPMT transform. Open it with jg.load."
            )
        if hasattr(self.loaded, "series") and not self.asking:
            raise ValueError("A deformation maps one time of the series that it was fitted to. Name that with --time.")
        if (self.label or self.anomaly) and not self.asking:
            raise ValueError("--time and --anomaly are for a deformation. Give the times of another fit with --times.")
        sample = self._one.sample
        self.time = sample.coords.time
        return Input(sample.table, [formula.text for formula in sample.formulas], sample.coords)

    def check(self, given: Input, new: "Places | None", source: Survey) -> None:
        """Check nothing, since no long fit comes before the prediction locations are checked anyway."""

    def fit(self, data: "Places", source: Survey) -> "Predictor":
        return self.loaded
