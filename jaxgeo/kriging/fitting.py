"""Kriging from tables."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg.lapack import dpocon
from scipy.special import ndtri

from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.mapping import check_dense, double_precision, map_chunks, one_blas_thread
from jaxgeo.core.problems import check_level
from jaxgeo.covariance import Anisotropic, Covariance, Matern, Nugget
from jaxgeo.data.columns import rows
from jaxgeo.data.folds import indispensable
from jaxgeo.data.moving import Neighbourhood, balanced, neighbour_count, report_gaps
from jaxgeo.data.predictor import Columns, Predictor
from jaxgeo.data.sample import Sample
from jaxgeo.data.target import Target
from jaxgeo.inference.covariance_fitting import as_template, fit_by_likelihood, parameters
from jaxgeo.kriging import equations

LARGEST_GLOBAL = 5000  # sites; above this a moving neighbourhood is the default
_POINTS_PER_SIDE = 4


def _singular(covariance: Covariance, where: str) -> ValueError:
    return ValueError(
        f"The covariance matrix of {covariance} is too near singular (ill-conditioned) {where} to give a right "
        "answer: some sites are too close for so smooth a model. Add a small Nugget, such as a millionth of the sill."
    )


def _offsets(block: Any, dimension: int) -> np.ndarray | None:
    if block is None:
        return None
    array = np.asarray(block, dtype=float)
    if array.ndim == 2 and array.shape[1] == dimension and len(array) and np.isfinite(array).all():
        return array
    if array.shape not in ((), (dimension,)) or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(
            f"block must be a positive size, {dimension} sizes, or (b, {dimension}) offsets, not {block!r}."
        )
    centres = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE - 0.5
    return np.array(list(itertools.product(centres, repeat=dimension))) * array


def _columns(mean: np.ndarray, variance: np.ndarray, level: float) -> Columns:
    mean, sd = mean[:, None], np.sqrt(variance)[:, None]
    radius = ndtri((1 + level) / 2) * sd
    return {"prediction": mean, "sd": sd, "lower": mean - radius, "upper": mean + radius}


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(Predictor):
    """The result of `jg.kriging.fit`.

    Attributes:
        covariance: the model in use, given or fitted.
        mean: the known coefficients of the trend in simple kriging, otherwise None.
        neighbors, radius: the moving neighbourhood; both None if all sites are used.
    """

    kind = "kriging"
    covariance: Covariance
    mean: np.ndarray | None
    neighbors: int | None
    radius: float | None

    @property
    def _moving(self) -> bool:
        return self.neighbors is not None or self.radius is not None

    def _describe(self) -> str:
        kind = "Simple" if self.mean is not None else "Ordinary" if self.sample.terms == ["Intercept"] else "Universal"
        reach = f"the {self.neighbors} nearest sites" if self.neighbors else "all sites"
        return f"{kind} kriging from {reach}{f' within {self.radius:g}' if self.radius else ''}\n{self.covariance}"

    @double_precision()
    def summary(self) -> pd.DataFrame:
        """The covariance's parameters, and the trend's coefficients unless they vary with the neighbourhood."""
        named = parameters(self.covariance, len(self.sample.coords))
        names = [name for name, _ in named]
        labels = [f"{n}[{names[: i + 1].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)]
        values = dict(zip(labels, (value for _, value in named), strict=True))
        if self.mean is not None or not self._moving:
            beta = np.asarray(self._system.coefficients) if self.mean is None else self.mean
            values |= {f"beta[{term}]": value for term, value in zip(self.sample.terms, beta, strict=True)}
        return pd.Series(values, name="value").rename_axis("parameter").to_frame()

    def _trend(self, design: np.ndarray) -> tuple[np.ndarray, Any]:
        """The columns whose coefficients are unknown, and the known part of the mean."""
        return (design, 0.0) if self.mean is None else (design[:, :0], design @ self.mean)

    @property
    def _data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design, known = self._trend(self.sample.design)
        return self.sample.sites, design, self.sample.values[:, 0] - known

    @cached_property
    def _model(self) -> Covariance:
        return self.covariance.centred_on(self.sample.origin)

    @cached_property
    def _system(self) -> Conditioned:
        check_dense(len(self.sample), 5, "sites to krige from at once", "Give neighbors=32.")
        with one_blas_thread():
            system = equations.factor(self._model, *self._data)
            matrix, factor = (np.asarray(x) for x in jax.tree.leaves(system.solver))
            if not dpocon(factor.T, np.abs(matrix).sum(axis=0).max())[0] > 1e-14:
                raise _singular(self.covariance, "at these sites")
        return system

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        """Distances are those of the anisotropic structure with the longest range, if there is one."""
        stretched = [part for part in self.covariance.parts if isinstance(part, Anisotropic)]
        if not stretched:
            return Neighbourhood(self.sample.sites, self.neighbors, self.radius)
        longest = max(stretched, key=lambda p: max((v for n, v in parameters(p, 2) if n == "range"), default=0))
        matrix = np.asarray(longest.warp(np.eye(len(self.sample.coords))))
        return Neighbourhood(self.sample.sites, self.neighbors, self.radius, lambda points: points @ matrix)

    def _krige(
        self, new: np.ndarray, design: np.ndarray, progress: bool, offsets: Any = None, held_out: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`held_out` is "fold" or "own" when the targets are measurements apart from the data, or among them."""
        (design, known), exact = self._trend(design), held_out is None
        sites, columns, values = self._data
        if not self._moving:
            system, size = self._system, int(np.clip(2**21 // len(sites), 256, 2048))
            mean, variance = map_chunks(
                lambda part: equations.from_all(system, self._model, sites, *part, offsets, exact),
                (new, design),
                size,
                progress,
            )
            return mean + known, variance
        basis = balanced(columns)
        model, data = jax.device_put((self._model, (sites, columns @ basis, values)))

        def solve(neighbours: np.ndarray, new: np.ndarray, design: np.ndarray) -> Any:
            return equations.from_neighbours(model, data, neighbours, new, design, offsets, exact), neighbours[:, 0] < 0

        local, empty = self._neighbourhood.map(solve, new, design @ basis, held_out == "own", progress)
        if not local.stable.all():
            raise _singular(self.covariance, f"in {(~local.stable).sum():,} neighbourhoods")
        # With a known mean and no neighbour, the mean and the sill are the right answer.
        gaps = report_gaps(empty & (self.mean is None), local.estimable, quiet=not exact)
        return np.where(gaps, np.nan, local.mean[:, 0] + known), np.where(gaps, np.nan, local.variance)

    def _predict(self, sites: np.ndarray, design: np.ndarray, level: float, progress: bool) -> Columns:
        return _columns(*self._krige(sites, design, progress), level)

    def _held_out(self, rest: Sample, held: Sample, level: float) -> Columns:
        return _columns(*self._given(rest)._krige(held.sites, held.design, False, held_out="fold"), level)

    def _leave_one_out(self, level: float, progress: bool) -> Columns:
        sample = self.sample
        if self._moving:
            return _columns(*self._krige(sample.sites, sample.design, progress, held_out="own"), level)
        with one_blas_thread():
            residual, variance = jax.device_get(equations.deleted(self._system))
        lost = indispensable(sample) & (self.mean is None)
        return _columns(*np.where(lost, np.nan, [sample.values[:, 0] - residual, variance]), level)

    @double_precision()
    def predict(self, new: Any, level: float = 0.95, *, block: Any = None, progress: bool = False) -> xr.Dataset:
        """Predict at a table of sites or on a grid. At a site with one datum, that datum is returned.

        With `block`, predict the mean over a block about each site: give its side, a side for each coordinate,
        or the offsets of its points. A side is cut into four, and covariates are taken to be block means.
        """
        check_level(level)
        offsets, target = _offsets(block, len(self.sample.coords)), Target.of(new, self.sample)
        return target.dataset(
            _columns(*self._krige(target.sites, target.design, progress, offsets), level), level=level
        )


def _known_mean(mean: Any, sample: Sample) -> np.ndarray:
    coefficients = np.atleast_1d(np.asarray(mean, dtype=float))
    if coefficients.shape != (len(sample.terms),) or not np.isfinite(coefficients).all():
        raise ValueError(f"mean must give a finite number for each term of the trend ({', '.join(sample.terms)}).")
    return coefficients


@double_precision()
def fit(
    formula: str,
    data: Any,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    covariance: Any = None,
    mean: Any = None,
    neighbors: int | str | None = None,
    radius: float | None = None,
) -> KrigingFit:
    """Prepare to krige.

    Args:
        formula: "z ~ 1" for ordinary kriging, or with covariates for universal kriging.
        data: a table with the coordinates, response and covariates.
        coords: the names of one, two or three coordinate columns.
        covariance: a covariance, used as it is; or a family's name (or a list of names, nested), fitted with a
            nugget by REML. By default the most likely of the exponential, spherical and Matérn 3/2 is taken.
        mean: the known mean, or the known coefficients of the trend, for simple kriging.
        neighbors: use this many nearest sites, or "all". By default all are used up to 5,000, and 32 beyond.
        radius: use only sites this near. Both limits follow the covariance's anisotropy, with the radius along
            its main axis.
    """
    sample = Sample.of(formula, data, coords).single("Kriging")
    if mean is None:
        sample.check_trend(spare=0)
    else:
        mean = _known_mean(mean, sample)
    count = neighbour_count(neighbors, len(sample), LARGEST_GLOBAL if radius is None else len(sample))
    Neighbourhood(sample.sites, count, radius).check(0 if mean is not None else len(sample.terms))
    if not isinstance(covariance, Covariance):
        sample.check_trend(spare=4)
        sample.check_variation()
        candidates: list = [
            (as_template(name), ()) for name in ([covariance] if covariance else ["exponential", "spherical"])
        ]
        candidates += [] if covariance else [(Matern(1.0, 1.0, 1.5) + Nugget(1.0), ["smoothness"])]
        covariance = fit_by_likelihood(sample, candidates)
    covariance = jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 else np.asarray(x), covariance)
    if covariance.nugget == 0 and sample.repeated.any():
        raise ValueError(
            f"Sites are repeated in {rows(sample.table, sample.repeated)}, which a covariance with no nugget cannot "
            "explain. Add a Nugget, or average the repeats."
        )
    result = KrigingFit(sample, covariance, mean, count, radius)
    if not result._moving:
        result._system  # noqa: B018  (a singular matrix is reported now, not at the first prediction)
    return result
