"""Fitting the parameters of any covariance model to any loss, from automatic starting values.

A *template* is a covariance that gives the form of the model. Its free parameters are only starting values.
"""

import dataclasses
from collections.abc import Callable, Collection

import jax
import numpy as np
from jax import Array

from jaxgeo.core.compilation.programs import quickly_compiled, unoptimised
from jaxgeo.core.messages import ConvergenceWarning, warn
from jaxgeo.core.numerics.optimising import Objective, SearchState, minimise_few
from jaxgeo.core.parameter_transforms import Coordinates
from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.progress import SilentBar, counted
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import AZIMUTH, Anisotropic
from jaxgeo.covariance.base import is_noise, on_host
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.covariance.searching import FARTHEST, Scales, SearchSpace, free_parameters
from jaxgeo.inference import laplace


@quickly_compiled
@jax.value_and_grad
def _value_and_grad(position: Array, coordinates: Coordinates, loss: Callable) -> Array:
    return loss(coordinates(position))


def _tidy(model: Covariance) -> Covariance:
    """The same model with plain Python numbers, and with azimuths in [0, 180) and any dip and plunge to match."""

    def turned(part: object) -> object:
        if not isinstance(part, Anisotropic):
            return part
        turns, azimuth = divmod(part.azimuth, 180)
        sign = (-1) ** int(turns)
        plunge = None if part.plunge is None else sign * part.plunge + 0.0
        return dataclasses.replace(part, azimuth=azimuth, dip=sign * part.dip + 0.0, plunge=plunge)

    return jax.tree.map(turned, on_host(model), is_leaf=lambda part: isinstance(part, Anisotropic))


class CovarianceSearch:
    """The search for the model of a template's form that minimises `loss`, which is a callable pytree.

    The parameters named in `fixed` keep the template's values. `log_sills` searches the sills on a log scale, which
    straightens the likelihood's ridge when there are many sites.
    """

    def __init__(
        self,
        template: Covariance,
        loss: Callable[[Covariance], Array],
        scales: Scales,
        fixed: Collection[str],
        log_sills: bool = False,
    ):
        template = _tidy(template)
        free = free_parameters(template, scales.dimension, fixed)
        self.coordinates, self.starts, self.limits = SearchSpace.of(template, free, scales, log_sills)
        self.turns = any(own.declared == AZIMUTH for own in free)  # whether an azimuth is estimated
        self.loss = loss

    def _objective(self, loss: Callable[[Covariance], Array], shown: SilentBar | None) -> Objective:
        known = jax.device_put((Coordinates(in_closed_form(self.coordinates.form)), loss))
        return counted(lambda position: _value_and_grad(position, *known), SilentBar() if shown is None else shown)

    def search(self, tolerance: float = 1e-13, tries: int = 4, shown: SilentBar | None = None) -> SearchState:
        """Minimise the loss from each of the `tries` best starting values, and return the best result."""
        limits = self.limits._replace(tolerance=tolerance)
        return laplace.descend(self._objective(self.loss, shown), self.starts, limits, tries)

    def polish(self, shown: SilentBar, tolerance: float) -> SearchState:
        """Minimise the loss from the template's own values, until Newton's method too predicts no further gain."""
        objective = self._objective(self.loss, shown)
        search = minimise_few(objective, self.starts[0], self.limits._replace(tolerance=tolerance))
        return laplace.refine(objective, objective, search, self.limits) if np.isfinite(search.value) else search

    def refine(self, search: SearchState, loss: Callable[[Covariance], Array], shown: SilentBar) -> SearchState:
        """Move on from the result of a search to the minimum of a more expensive negative log-likelihood."""
        return laplace.refine(self._objective(loss, shown), self._objective(self.loss, shown), search, self.limits)

    def model_at(self, position: np.ndarray) -> Covariance:
        return _tidy(self.coordinates(position, np))

    def result(self, search: SearchState) -> Covariance:
        """The model that a search found. A singular matrix raises an error, and a lack of convergence warns."""
        if not np.isfinite(search.value):
            raise ValueError(
                "The covariance cannot be fitted: its matrix is singular at every starting value. Repeated sites and "
                "very smooth models need a nugget."
            )
        model = self.model_at(search.position)
        if not search.converged:
            warn(
                f"The fit stopped at {model} before converging. Use fewer structures, or fix some.", ConvergenceWarning
            )
        return model


_OVER_AREAS = "Its intervals for areas and blocks may be too narrow; jg.regression.fit allows for its uncertainty."


def extreme_lags(scales: Scales) -> np.ndarray:
    """Lag vectors along each axis: first with the data's shortest distance, and then with their longest."""
    return np.vstack([np.eye(scales.dimension) * lag for lag in (scales.shortest, scales.longest)])


def check_fitted(model: Covariance, scales: Scales, evident: bool = True, variogram: np.ndarray | None = None) -> None:
    """Warn if the model is in effect a pure nugget, or if its variogram never levels off.

    It counts as a nugget if it is nearly flat over the lags of the data, or if the caller found that spatial
    correlation is not `evident`. `variogram` holds the model's values at the `extreme_lags`, if they are known already.
    """
    if all(map(is_noise, model.parts)):  # A pure nugget was asked for.
        return
    flat = False
    plain = not (scales.times or model.responses or varies_with_location(model))
    if plain:
        if variogram is None:
            variogram = np.asarray(_variogram(in_closed_form(model), extreme_lags(scales)))
        near, far = variogram.reshape(2, -1)
        flat = near.min() > 0.9 * far.max()
    ranges = [np.max(own.value) for own in parameters_of(model) if own.is_range and own.is_free and plain]
    if not evident or flat:
        warn(
            f"The fitted covariance, {model}, is in effect a pure nugget: the data show no spatial correlation at "
            "their spacing, and a map will be little more than the trend. Look for outliers, or transform the "
            f"response. {_OVER_AREAS}"
        )
    elif len(ranges) == 1 and ranges[0] > 0.9 * FARTHEST * scales.longest:
        warn(
            f"The range of {model} is at its bound: the variogram reaches no sill among the sites, so only its slope "
            "means anything. That serves a map between the sites. To reach beyond them, add a trend such as x + y. "
            f"{_OVER_AREAS}"
        )


_variogram = unoptimised(Covariance.variogram)
