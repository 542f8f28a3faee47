"""`RBFFit`, the result of `fit`, which gives the surface, its weights and its leave-one-out error."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import double_precision, map_chunks
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.execution import chunk_size
from jaxgeo.core.hardware.machine import check_dense, check_memory
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.messages import check_choice
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.neighbourhoods import Neighbourhood, report_unpredictable
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.predictor import Predictor
from jaxgeo.rbf import equations
from jaxgeo.rbf.data import PaddedSample
from jaxgeo.rbf.kernels import KERNELS
from jaxgeo.rbf.kernels import kernel as kernel_values
from jaxgeo.rbf.tuning import TuningData, scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_coefficients = quickly_compiled(equations.coefficients)
_deleted = quickly_compiled(equations.deleted)


@dataclass(frozen=True, eq=False, repr=False)
class RBFFit(Predictor):
    """A fitted radial basis function, as `jg.rbf.fit` returns it.

    Its errors are given as the root mean squared prediction error (RMSPE) of held-out sites.

    Attributes:
        kernel: the kernel's full name.
        eta: the kernel's parameter η, given or tuned.
        rho: the smoothing ρ, given or tuned.
        neighbors: the size of the moving neighbourhood, or None if all sites are used.
        comparison: a table of the best η, ρ and leave-one-out RMSPE of each kernel tried, with the one in use first;
            None if nothing was tuned.
        layered: whether the neighbourhood was chosen automatically, and so adds sparser sites from all around.
        gap: the usual width of the gaps between the sites, if tuning measured its errors across wide gaps; or None.
        expected: the RMSPE to expect at new locations, corrected for the optimism of tuning; None if nothing was tuned.

    Examples:
        >>> data = jg.datasets.sic97().query("set == 'fit'")
        >>> fit = jg.rbf.fit("rainfall ~ 1", data, kernel="multiquadric", eta=5000, rho=0)
    """

    kind = "rbf"
    kernel: str
    eta: float
    rho: float
    neighbors: int | None
    comparison: pd.DataFrame | None
    layered: bool = False
    gap: float | None = None
    expected: float | None = None

    def _describe(self) -> str:
        reach = f"the {self.neighbors} nearest sites" if self.neighbors else "all sites"
        reach += " and sparser ones all around" * self.layered
        how = "RMSPE across gaps" if self.gap else "leave-one-out RMSPE"
        tuned = "" if self.comparison is None else f"; {how} {self.comparison['rmspe'][self.kernel]:.6g} as tuned"
        tuned += "" if self.expected is None else f", and {self.expected:.3g} to be expected"
        return f"Radial basis function {self.kernel} ({KERNELS[self.kernel].code}) on {reach}{tuned}"

    def summary(self) -> pd.DataFrame:
        """A table of the parameters η and ρ.

        Examples:
            >>> fit.summary()["value"].to_dict()
            {'eta': 5000.0, 'rho': 0.0}
        """
        return pd.DataFrame({"value": [self.eta, self.rho]}, pd.Index(["eta", "rho"], name="parameter"))

    @property
    def _basis(self) -> tuple[equations.Basis, float]:
        """The kernel as a function of distance, and ρ. Most functions of `equations` take these two first."""
        return equations.basis(self.kernel, self.eta), self.rho

    def _check(self, stable: AnyArray) -> None:
        """Raise an error, with advice, unless every system was far enough from singular."""
        if not np.asarray(stable).all():
            entry = KERNELS[self.kernel]
            raise ValueError(
                f"The {self.kernel} system with eta={self.eta:g} and rho={self.rho:g} is too near "
                "singular (ill-conditioned) to give a right answer. "
                f"Use a {'smaller' if entry.power > 0 else 'larger'} eta or a "
                f"{'positive' if entry.sign > 0 else 'negative'} rho, or leave them out to be tuned."
            )

    @cached_property
    def _data(self) -> PaddedSample:
        return PaddedSample.of(self.sample, dense=self.neighbors is None)

    @cached_property
    def _around(self) -> Neighbourhood:
        return Neighbourhood(self.sample.sites, self.neighbors, layered=self.layered)

    def _attempt(self, values: np.ndarray) -> tuple[Array, Array]:
        """The coefficients of all sites for some `values`, and whether they are accurate."""
        check_dense(len(self.sample), 6, "sites to interpolate at once", "Give neighbors=32.")
        return _coefficients(*self._basis, self._data.centres, with_zeros(values, len(self._data.values)))

    def _solve(self, values: np.ndarray) -> Array:
        solution, stable = self._attempt(values)
        self._check(stable)
        return solution

    @cached_property
    def _coefficients(self) -> Array:
        return self._solve(self.sample.values)

    def _from_all(self, solution: Array, new: np.ndarray, design: np.ndarray, progress: bool) -> np.ndarray:
        task = Partial(equations.from_all, self._basis[0], solution, self._data.centres.sites)
        return map_chunks(task, (new, self._data.units_of(design)), 2 * chunk_size(len(self._data.values)), progress)

    def _from_neighbours(
        self, new: np.ndarray, design: np.ndarray, progress: bool, own: bool = False, quiet: bool = False
    ) -> np.ndarray:
        """The (c, 1) predictions from moving neighbourhoods.

        If `own`, the locations are the sites themselves, and each leaves itself out. If `quiet`, there is no warning
        about results that are NaN.
        """
        task = Partial(equations.from_neighbours, *self._basis, self._data.tables)
        units = self._data.units_of(design)
        solved = self._around.map(task, new, (new, units), np.arange(len(new)) if own else None, progress)
        self._check(solved.stable)
        return np.where(report_unpredictable(np.zeros(len(new), bool), solved.estimable, quiet), np.nan, solved.result)[
            :, None
        ]

    def _surface(self, sites: np.ndarray, design: np.ndarray, progress: bool) -> np.ndarray:
        if self.neighbors is None:
            return self._from_all(self._coefficients, sites, design, progress)
        return self._from_neighbours(sites, design, progress)

    def _left_out(self, progress: bool) -> np.ndarray:
        sample = self.sample
        if self.neighbors is not None:
            return self._from_neighbours(sample.sites, sample.design, progress, own=True, quiet=True)
        solved = _deleted(*self._basis, self._data.centres, self._data.values)
        return np.where(solved.estimable, solved.result, np.nan)[: len(sample), None]

    def _answers(self, surface: np.ndarray, offset: np.ndarray | None, asked: PredictionOptions) -> Columns:
        """The columns of a result, on the scale that was asked for.

        There is no distribution to average over, so the surface is simply transformed back, as a median would be.
        """
        if asked.block is not None:
            raise ValueError("Radial basis functions predict points. For a block's mean, use kriging.")
        if np.size(asked.quantiles) or np.size(asked.exceed):
            raise ValueError("A radial basis function has no distribution to give probabilities. Use kriging.")
        return {
            "prediction": scales_of(self.sample, asked.scale)[0].back(surface if offset is None else surface + offset)
        }

    def _predict(self, places: PredictionLocations, asked: PredictionOptions) -> Columns:
        return self._answers(self._surface(places.sites, places.design, asked.progress), places.offset, asked)

    def _validated(self, held: Sample | None, rest: Sample | None, asked: PredictionOptions) -> Columns:
        if held is None:
            return self._answers(self._left_out(asked.progress), self.sample.offset, asked)
        known = self if rest is None else self._given(rest)
        return self._answers(known._surface(held.sites, held.design, asked.progress), held.offset, asked)

    @double_precision()
    def weights(self, new: Places) -> xr.DataArray:
        """The weight λ that each row of the data has in the prediction at each location of `new`, a table or a grid.

        The result has a dimension `row`, which is labelled by the index of the data.

        Examples:
            >>> fit.weights({"x": [0.0], "y": [0.0]}).sum("row").round(6).item()
            1.0
        """
        target = PredictionLocations.of(new, self.sample)
        sample = self.sample
        check_memory(
            24 * len(target.sites) * len(sample),
            f"The weights of {len(target.sites):,} places would not fit in memory. Ask for fewer at once.",
        )
        if self.neighbors is None:
            weights = self._from_all(self._solve(np.eye(len(sample))), target.sites, target.design, False)
        else:
            task = Partial(equations.local_weights, *self._basis, *self._data.tables[:2])
            solved = self._around.map(task, target.sites, (target.sites, self._data.units_of(target.design)))
            neighbours = self._around.search(target.sites).near(target.sites)
            self._check(solved.stable)
            weights = np.zeros((len(neighbours), len(sample)))
            np.put_along_axis(weights, neighbours, solved.result, axis=1)
            weights[report_unpredictable(np.zeros(len(weights), bool), solved.estimable, False)] = np.nan
        return target.array(weights[:, None], row=sample.table.index.to_numpy()).rename("weight")

    @double_precision()
    def rmspe(self, eta: ArrayLike | None = None, rho: ArrayLike | None = None) -> xr.DataArray:
        """The leave-one-out root mean squared prediction error, at the fit's η and ρ or at other values.

        The result has a dimension for each argument that is an array. It is infinite where the system is too near
        singular. With a moving neighbourhood it is measured at up to 2,000 sites. If the fit was tuned across wide
        gaps, it is measured across them too.

        Args:
            eta: a value or an array of values of η; by default the fit's own.
            rho: a value or an array of values of ρ; by default the fit's own.

        Examples:
            >>> fit.rmspe(eta=[1000, 5000, 20_000]).round().values.tolist()
            [69.0, 71.0, 85.0]
        """
        axes = {"eta": self.eta if eta is None else eta, "rho": self.rho if rho is None else rho}
        pairs = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1).reshape(-1, 2).astype(float)
        values, _ = scan(TuningData.of(self.sample, self._around, self.gap), self.kernel, pairs)
        sizes = {name: np.size(axis) for name, axis in axes.items() if np.ndim(axis)}
        return xr.DataArray(values.reshape(tuple(sizes.values())), axes, list(sizes), "rmspe")

    @double_precision()
    def plot_error(
        self, along: str = "both", *, eta: ArrayLike | None = None, rho: ArrayLike | None = None
    ) -> "Figure":
        """Draw the leave-one-out error against η, ρ or both, and return the Matplotlib figure.

        Args:
            along: "eta" or "rho" for a curve, with the other parameter at its fitted value; or "both" for contours.
            eta: the values of η to try; by default a wide range that includes the fitted value.
            rho: the values of ρ to try; by default a range from zero to beyond the fitted value.

        Examples:
            >>> figure = fit.plot_error("eta")
        """
        from jaxgeo.rbf.figures import error_figure

        check_choice("value of along", along, ("eta", "rho", "both"))
        entry = KERNELS[self.kernel]
        spacing = self.sample.spacing
        if eta is None:
            ends = [self.eta or spacing, (spacing / 3) ** entry.power, self.sample.diameter**entry.power]
            eta = np.geomspace(min(ends) / 3, max(ends) * 3, 50)
        if rho is None:
            size = abs(self.rho)
            if not size:  # Take a tenth of the kernel's variation over two spacings.
                nearby = np.asarray(kernel_values(self.kernel, spacing * np.arange(3.0), self.eta))
                size = 0.1 * float(np.ptp(nearby))
            rho = (np.sign(self.rho) or entry.sign) * np.linspace(0, 4 * size, 30)
        return error_figure(self.rmspe(None if along == "rho" else eta, None if along == "eta" else rho), self)
