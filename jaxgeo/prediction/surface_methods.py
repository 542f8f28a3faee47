"""Maps of a non-stationary covariance's "surfaces": its local standard deviation, range, anisotropy and nugget."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import apply_briefly, double_precision, map_chunks
from jaxgeo.core.geometry.sphere import EARTH_RADIUS, local_axes, to_degrees, unit_vectors
from jaxgeo.covariance import Covariance, Nonstationary
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.convolution import north_up
from jaxgeo.covariance.terms import WithTerms, main_field
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.prediction.locations import PredictionLocations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _locally(model: Covariance, points: Array) -> tuple[Array, Array, Array]:
    """The variance of the main field at each point, that of its nugget, and the (c, d, d) matrix of squared ranges."""
    points = model._for_base(points) if isinstance(model, WithTerms) else points
    field = main_field(model)
    assert isinstance(field, Nonstationary)
    carried, points = field._carried(points)
    nugget = carried.discrete(points, points, 1.0)
    return carried.continuous(points, points), jnp.asarray(nugget), carried.squared_ranges(points)


def _ground_axes(sample: Sample, model: Nonstationary, sites: np.ndarray) -> np.ndarray:
    """The (c or 1, 2, d) unit steps east and north at each site, in the coordinates of the model's kernels."""
    size = sample.places.shape[1]
    axes = np.eye(size)[None, :2]
    if sample.coords.geographic:
        frame = local_axes(sample.frame.origin)
        longitude, latitude = to_degrees((sites[:, :size] + [0, 0, EARTH_RADIUS]) @ frame).T
        east, north = (np.column_stack(own) for own in ((longitude + 90, 0 * latitude), (longitude, latitude + 90)))
        turn = np.asarray(getattr(getattr(model.surfaces, "origin", None), "axes", frame))
        axes = np.stack([unit_vectors(east), unit_vectors(north)], axis=1) @ turn.T
    shape = unstretched(model.base)[1]
    return axes if shape is None else north_up(shape, axes, np)


def _ellipses(squares: np.ndarray, axes: np.ndarray) -> dict[str, np.ndarray]:
    """The range, azimuth and ratio of horizontal sections through the ellipsoids that have these squared ranges."""
    rates, directions = np.linalg.eigh(axes @ np.linalg.inv(squares) @ axes.mT)
    found = {"range": rates.prod(axis=1) ** (-0.5 / rates.shape[1])}
    if rates.shape[1] == 1:
        return found
    azimuths = np.rad2deg(np.arctan2(directions[:, 0, 0], directions[:, 1, 0])) % 180
    return found | {"azimuth": azimuths, "ratio": np.sqrt(rates[:, 0] / rates[:, 1])}


class SurfaceMethods:
    """The methods of a fit whose covariance may be a `Nonstationary`."""

    sample: Sample

    @abstractmethod
    def _usual_covariance(self) -> Covariance:
        """The covariance for points in the form of `Sample.sites`, with any random terms.

        A Bayesian fit takes the posterior medians of the parameters.
        """

    @abstractmethod
    def _default_places(self, covariates: list[str]) -> Places: ...

    @double_precision()
    def surfaces(self, new: Places | None = None) -> xr.Dataset:
        """Map the local parameters of a non-stationary covariance.

        A regression takes the parameters of the stationary base model at their posterior medians.

        Args:
            new: the locations, as a table or a grid. The default is a grid over the data.

        Returns:
            A Dataset in which `sd` is the standard deviation of the field, and `nugget_sd` that of the nugget. `range`
            is the geometric mean of the longest and the shortest horizontal range. `ratio` is the shortest over the
            longest, and `azimuth` is the direction of the longest. With nested structures, these three describe the
            first structure.

        Examples:
            >>> fit = jg.kriging.fit("zinc ~ 1", jg.datasets.meuse(), covariance="nonstationary")
            >>> list(fit.surfaces(jg.datasets.meuse_grid()))
            ['sd', 'nugget_sd', 'range', 'azimuth', 'ratio']
        """
        model = self._usual_covariance()
        if not isinstance(field := main_field(model), Nonstationary):
            raise ValueError(
                "The covariance of this fit is not a Nonstationary, so it has no surfaces. To have them estimated, fit "
                "again with covariance='nonstationary'."
            )
        covariates = [name for own in self.sample.random.modifiers for name in own.term.covariates]
        places = PredictionLocations.of(
            self._default_places(covariates) if new is None else new, self.sample, trend=False
        )
        variances, nuggets, squares = map_chunks(Partial(_locally, model), (places.sites,), 4096, run=apply_briefly)
        columns = {"sd": np.sqrt(variances), "nugget_sd": np.sqrt(nuggets)}
        columns |= _ellipses(squares, _ground_axes(self.sample, field, places.sites))
        return places.dataset({name: values[:, None] for name, values in columns.items()})

    def plot_surfaces(self, new: Places | None = None) -> "Figure":
        """Map the local standard deviation and range, with ellipses for anisotropy, and return the Matplotlib figure.

        `new` gives the locations, as in `surfaces`.

        Examples:
            >>> fit = jg.kriging.fit("zinc ~ 1", jg.datasets.meuse(), covariance="nonstationary")
            >>> figure = fit.plot_surfaces(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot.surfaces import surface_maps  # Matplotlib is slow to import

        return surface_maps(self.surfaces(new), self.sample.coords)
