"""Fitting the parameters of any covariance model to any loss, from automatic starting values."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compiling import brief, unoptimised
from jaxgeo.core.neighbours import spacing
from jaxgeo.core.parameters import Parameter, parameters_of, with_leaves
from jaxgeo.core.problems import ConvergenceWarning, check_choice, warn
from jaxgeo.core.progress import Unseen, counted
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import AZIMUTH, Anisotropic
from jaxgeo.covariance.base import is_noise, on_host
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.located import is_local
from jaxgeo.inference import laplace
from jaxgeo.inference.optimising import Limits, Objective, SearchState, minimise_few
from jaxgeo.inference.transforms import Coordinates, Factor, Logarithm, Proportional, Root

LEAST_SHARE = 1e-8  # of the variance, that a sill can have
FARTHEST = 100  # ranges lie within this factor beyond the shortest and the longest lag


class Scales(NamedTuple):
    """What the data can show: their variance, the shortest and longest lags, and the dimension of their space."""

    variance: float
    shortest: float
    longest: float
    dimension: int
    times: tuple[float, float] | None = None  # the shortest and longest lags in time
    matrix: np.ndarray | None = None  # about the covariance of several responses at one site

    def at(self, sites: np.ndarray) -> "Scales":
        """With the lags of these sites."""
        return self._replace(shortest=spacing(sites), longest=float(np.linalg.norm(np.ptp(sites, axis=0))) / 2)


def _transform(own: Parameter, scales: Scales, log_sills: bool) -> Proportional:
    """With many sites the likelihood is a thin ridge along which sill and range grow together.

    `log_sills` makes it straight.
    """
    declared, ones = own.declared, np.ones(np.shape(own.value))
    if declared.matrix:
        assert scales.matrix is not None
        return Factor(np.outer(sds := np.sqrt(np.diagonal(scales.matrix)), sds))
    if declared.unit == "variance":
        unit = ones if own.relative else ones * scales.variance
        return (
            Logarithm(np.asarray(unit))
            if log_sills and not own.is_nugget and not scales.times
            else Root(np.asarray(unit))
        )
    if declared.unit == "precision":
        return Root(np.asarray(1 / scales.variance if scales.matrix is None else 1.0))
    if declared.unit == "angle":
        return Proportional(np.asarray(np.rad2deg(ones)))
    if declared.support[0] == 0 and not declared.closed:
        return Logarithm(ones)
    return Proportional(np.asarray(ones * (np.abs(own.value).max() or 1.0)))


def _limits(own: Parameter, transform: Proportional, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """Those of the parameter's coordinates."""
    if own.declared.matrix:
        return transform.limits(LEAST_SHARE, 1e6)
    usual = dict.fromkeys(("variance", "precision"), (LEAST_SHARE, 1e6))
    usual["distance"] = scales.shortest / FARTHEST, scales.longest * FARTHEST
    if scales.times:
        soonest, latest = scales.times[0] / FARTHEST, scales.times[1] * FARTHEST
        usual["speed"] = scales.shortest / latest, scales.longest / soonest
        usual |= {"distance": (soonest, latest)} if own.part == "time" else {}
    least, most = own.declared.support
    low = transform.locate(least + 1e-9 * abs(least) if least > -np.inf else least)
    high = transform.locate(most)
    if bounds := own.declared.bounds or usual.get(own.declared.unit or ""):
        return tuple(np.clip(end, low, high) for end in transform.limits(*bounds))
    return low, high


class _Guess(NamedTuple):
    """One place to search from."""

    lengths: tuple[float, ...]  # the ranges in space
    share: float  # of the variance, that the nuggets have
    azimuth: float
    span: float  # the range in time

    def values(self, free: list[Parameter], transforms: list[Proportional], scales: Scales) -> Iterator[Numeric]:
        variances = [own for own in free if own.declared.unit == "variance"]
        sills = sum(not own.is_nugget and not own.declared.matrix for own in variances)
        part = (1 - self.share) / max(sills, sum(own.declared.matrix for own in variances) - 1, 1)
        nuggets = max(sum(own.is_nugget and not own.declared.matrix for own in variances), 1)
        length, lengths = np.sqrt(2 * scales.shortest * scales.longest), iter(self.lengths)
        slope = part * (scales.variance if scales.matrix is None else 1.0) / length
        for own, transform in zip(free, transforms, strict=True):
            match own.declared.unit:
                case "variance" if own.declared.matrix:
                    yield np.asarray(scales.matrix) * (self.share if own.is_nugget else part)
                case "variance":
                    yield transform.unit * (self.share / nuggets if own.is_nugget else part)
                case "distance":
                    yield self.span if own.part == "time" else 2 * length if own.part == "joint" else next(lengths)
                case "precision" | "slope" | "speed" as unit:
                    yield {"precision": transform.unit, "slope": slope, "speed": 2 * length / self.span}[unit]
                case _:
                    yield self.azimuth if own.declared == AZIMUTH else own.declared.start or own.value


def _guesses(free: list[Parameter], scales: Scales) -> Iterator[_Guess]:
    """A spread of ranges, nugget shares and directions."""
    count = sum(own.is_range and own.part != "joint" for own in free)
    ranges = np.geomspace(2 * scales.shortest, scales.longest, 3 + max(count, 1))
    spreads: list = list(itertools.permutations(ranges, count)) if count < 3 else [ranges[1:]]
    shares = (0.05, 0.5) if any(own.is_nugget for own in free) else (0.0,)
    azimuths = (0.0, 45.0, 90.0, 135.0) if any(own.declared == AZIMUTH for own in free) else (0.0,)
    spans = np.geomspace(scales.times[0], scales.times[1] / 4, 4)[:3] * 2 if scales.times else [1.0]
    return map(_Guess._make, itertools.product(spreads, shares, azimuths, spans))


@brief
@jax.value_and_grad
def _value_and_grad(position: Array, coordinates: Coordinates, loss: Callable) -> Array:
    return loss(coordinates(position))


def _tidy(model: Covariance) -> Covariance:
    """Python numbers, with azimuths in [0, 180) where the dip allows."""

    def turned(part: object) -> object:
        if not isinstance(part, Anisotropic):
            return part
        turns, azimuth = divmod(part.azimuth, 180)
        sign = (-1) ** int(turns)
        plunge = None if part.plunge is None else sign * part.plunge + 0.0
        return dataclasses.replace(part, azimuth=azimuth, dip=sign * part.dip + 0.0, plunge=plunge)

    return jax.tree.map(turned, on_host(model), is_leaf=lambda part: isinstance(part, Anisotropic))


class CovarianceSearch:
    """The search for the model of a template's form that minimises `loss`, which is a pytree."""

    def __init__(
        self,
        template: Covariance,
        loss: Callable[[Covariance], Array],
        scales: Scales,
        fixed: Collection[str],
        log_sills: bool = False,
    ):
        template = _tidy(template)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for name in fixed:
            check_choice("parameter to fix", name, dict.fromkeys(own.name for own in parameters_of(template)))
        free = [own for own in parameters_of(template, scales.dimension) if own.is_free and own.name not in fixed]
        if not free:
            raise ValueError("Every parameter is fixed, so there is nothing to fit. Use the covariance as it is.")
        transforms = [_transform(own, scales, log_sills) for own in free]
        self.coordinates = Coordinates(
            with_leaves(template, {own.leaf: x for own, x in zip(free, transforms, strict=True)})
        )
        self.turns = any(own.declared == AZIMUTH for own in free)  # whether it seeks a direction
        self.loss = loss
        starts = [
            [own.value for own in free],
            *(list(x.values(free, transforms, scales)) for x in _guesses(free, scales)),
        ]
        with np.errstate(all="ignore"):
            low, high = map(np.concatenate, zip(*map(_limits, free, transforms, [scales] * len(free)), strict=True))
            self.starts = np.clip([self.coordinates.locate(values) for values in starts], low, high)
        self.limits = Limits(low, high, longest=1.0, steps=400)

    def _objective(self, loss: Callable[[Covariance], Array], shown: Unseen | None) -> Objective:
        known = jax.device_put((Coordinates(in_closed_form(self.coordinates.form)), loss))
        return counted(lambda position: _value_and_grad(position, *known), Unseen() if shown is None else shown)

    def search(self, tolerance: float = 1e-13, tries: int = 4, shown: Unseen | None = None) -> SearchState:
        limits = self.limits._replace(tolerance=tolerance)
        return laplace.descend(self._objective(self.loss, shown), self.starts, limits, tries)

    def polish(self, shown: Unseen, tolerance: float) -> SearchState:
        """From the template's own values, until Newton's method too promises nothing more."""
        objective = self._objective(self.loss, shown)
        search = minimise_few(objective, self.starts[0], self.limits._replace(tolerance=tolerance))
        return laplace.refine(objective, objective, search, self.limits) if np.isfinite(search.value) else search

    def refine(self, search: SearchState, loss: Callable[[Covariance], Array], shown: Unseen) -> SearchState:
        """Move on to the minimum of a costlier negative log-likelihood."""
        return laplace.refine(self._objective(loss, shown), self._objective(self.loss, shown), search, self.limits)

    def model_at(self, position: np.ndarray) -> Covariance:
        return _tidy(self.coordinates(position, np))

    def result(self, search: SearchState) -> Covariance:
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


_OVER_AREAS = "Its intervals for areas and blocks may be too narrow; jg.regression.fit allows for the doubt about it."


def check_fitted(model: Covariance, scales: Scales, evident: bool = True) -> None:
    """Warn if the model is all but flat over the lags of the data, is not `evident`, or never levels off."""
    if all(map(is_noise, model.parts)):  # as it was asked to be
        return
    flat, plain = False, not (scales.times or model.responses or is_local(model))
    if plain:
        lags = np.vstack([np.eye(scales.dimension) * lag for lag in (scales.shortest, scales.longest)])
        near, far = np.asarray(_variogram(in_closed_form(model), lags)).reshape(2, -1)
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
