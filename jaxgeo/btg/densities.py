"""The predictive densities of a BTG fit, and their Monte Carlo error."""

from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from jaxgeo.btg.equations import Nodes
from jaxgeo.btg.predictor import BTGPredictor
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.progress import each
from jaxgeo.data import coincident
from jaxgeo.data.spatial.locations import Places
from jaxgeo.prediction.distribution_methods import as_vector
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Distributions
from jaxgeo.prediction.predictive.engine import ask_of
from jaxgeo.prediction.predictive.mixture import Mixture, Query, at_each
from jaxgeo.prediction.predictive.nodes import mixture_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _density_and_error(mixture: Mixture, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The density at z, and its standard error if the values of θ are an importance sample."""
    density = mixture.density(z)
    by_theta = (mixture.weights * (mixture.densities(z) - density)).sum(axis=0)
    return density, (by_theta**2).sum(axis=0) ** 0.5


class PredictiveDensities(BTGPredictor):
    """The part of `BTGFit` that evaluates and draws predictive densities."""

    def _mesh(self, new: Places) -> np.ndarray:
        """The `mesh` values at which densities are evaluated: across a finite `z_range`, or else the likely values."""
        if self.z_range is not None and np.isfinite(self.z_range).all():
            return np.linspace(*self.z_range, self.mesh)
        # About half of the points follow the quantiles, which crowd where a skewed density has its peak.
        ends = self.quantile(new, ndtr(np.linspace(-3.3, 3.3, 45))).values.reshape(-1, 45)
        ends = ends[:: 1 + len(ends) // 1000]
        knots = np.unique(ends[np.isfinite(ends) & ((ends > 0) | (not self.positive))])
        shares = np.linspace(0, 1, len(knots))
        bulk = min(np.ptp(knots), 3 * np.ptp(self.sample.values)) or 1.0
        shares += np.clip((knots - np.median(knots)) / bulk, -1, 1)
        return np.interp(np.linspace(shares[0], shares[-1], self.mesh), shares, knots)

    @double_precision()
    def density(self, new: Places, z: ArrayLike | None = None) -> xr.DataArray:
        """The predictive density of the response at each prediction location.

        Args:
            new: the prediction locations, with any covariates, as for `predict`.
            z: the values of the response at which to evaluate the density. By default there are `mesh` of them, which
                cover `z_range` if it is finite, and otherwise the likely values.

        Returns:
            The densities, with the dimensions of the locations and a last one for `z` unless that is one number.

        Examples:
            >>> curve = fit.density(new)
            >>> round(curve.integrate("z").item(), 2)
            1.0
        """
        z = self._mesh(new) if z is None else z
        vector = as_vector("z", z)

        def density(found: Distributions, _: object) -> np.ndarray:
            values = found.ask(Partial(at_each, Partial(Mixture.density), vector))
            return found.settled(values, lambda datum: np.where(vector == datum, np.inf, 0))

        return self._table(new, density, "density", (self._axis(), z), "model", None, True)

    def _of_whole_sample(self, query: Query, target: PredictionLocations) -> np.ndarray:
        """Evaluate a query on the mixture over the whole weighted sample, and not only the few `nodes`."""
        weights = softmax(self.log_posterior)
        engine = replace(self._engine, size=16)
        answers = []
        kept = weights.any(axis=1)
        draws = tuple(x[kept] for x in Nodes(*self.sampled).rows)
        for start in each(True, "sites", range(0, len(target.sites), engine.size)):
            places = self._places(*(x[start : start + engine.size] for x in (target.sites, target.design)))
            whole = mixture_of(engine.examine(draws, places), weights[kept], engine.family)
            whole = replace(whole, powers=whole.powers[: len(Nodes(*self.sampled).powers)])
            weighted, powers, *parts = (
                x.swapaxes(0, 1) for x in (whole.weights, whole.powers, whole.location, whole.scale)
            )
            build = Partial(Mixture, weighted, student=whole.student, transform=whole.transform, powers=powers)
            answers.append(ask_of(query, build, tuple(np.moveaxis(x, -1, 0) for x in parts)))
        return np.concatenate(answers, axis=1)

    @double_precision()
    def density_error(self, new: Places) -> xr.DataArray:
        """The largest Monte Carlo standard error of the predictive density, at each of the locations `new`.

        The largest is taken over the values at which `density` is evaluated by default. The error includes the
        difference between the whole weighted sample of the parameters and the few `nodes` that predictions use.

        Examples:
            >>> fit.density_error(new).item() < 0.05 * fit.density(new).max().item()
            True
        """
        target = PredictionLocations.of(new, self.sample)
        mesh = self._mesh(new)
        used = self._ask(Partial(at_each, Partial(Mixture.density), mesh), target.sites, target.design)[:, 0]
        whole, error = self._of_whole_sample(Partial(at_each, Partial(_density_and_error), mesh), target)
        largest = np.hypot(error, used - whole).max(axis=1, keepdims=True)
        at_datum = ~np.isnan(coincident.data_at(self.sample, target.sites, target.design))
        return target.array(np.where(at_datum, 0, largest)).rename("density_error")

    def plot_density(self, new: Places) -> "Figure":
        """Draw the predictive densities with their medians and 95 % intervals, and return the figure.

        Args:
            new: a table of at most 10 prediction locations, with any covariates.

        Examples:
            >>> figure = fit.plot_density(new)
        """
        from jaxgeo.btg.figures import density_figure

        if (count := len(PredictionLocations.of(new, self.sample).sites)) > 10 or isinstance(
            new, xr.Dataset | xr.DataArray
        ):
            raise ValueError(f"plot_density takes a table of at most 10 sites, not {count:,}. Pick a few.")
        return density_figure(self.density(new), self.predict(new), self.sample.coords)
