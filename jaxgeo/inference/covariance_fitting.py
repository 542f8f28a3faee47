"""Fitting the parameters of any covariance model to any loss, from automatic starting values."""

import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compiling import brief, unoptimised
from jaxgeo.core.neighbours import spacing
from jaxgeo.core.problems import ConvergenceWarning, check_choice, warn
from jaxgeo.core.progress import Unseen, counted
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import is_noise, on_host
from jaxgeo.covariance.deformed import is_deformed
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.parameters import ANGLES, Leaf, acts, leaves_of, parameters, role, with_values
from jaxgeo.inference import laplace
from jaxgeo.inference.optimising import Limits, Objective, Search, minimise_few
from jaxgeo.inference.transforms import Chart, Factor, Free, Logarithm, Root

LEAST_SHARE = 1e-8  # of the variance, that a sill can have
FARTHEST = 100  # ranges lie within this factor beyond the shortest and the longest lag
BOUNDS = {"smoothness": (0.05, 20), "power": (0.05, 2.0), "shape": (0.02, 100), "ratio": (0.01, 100)}
BOUNDS |= {"vertical_ratio": (1e-4, 100), "exponent": (0.02, 1.98)}
_SHARES = ("sill", "nugget", "k", "matrix")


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


def _mark(leaf: Leaf, scales: Scales, log_sills: bool) -> Free:
    """With many sites the likelihood is a thin ridge along which sill and range grow together.

    `log_sills` makes it straight.
    """
    kind, variance = role(leaf.name), np.asarray(1.0 if leaf.relative else scales.variance)
    if kind == "matrix":
        assert scales.matrix is not None
        return Factor(np.outer(sds := np.sqrt(np.diagonal(scales.matrix)), sds))
    if kind in ("sill", "nugget"):
        return Logarithm(variance) if log_sills and leaf.name == "sill" and not scales.times else Root(variance)
    if kind == "k":
        return Root(np.asarray(1 / scales.variance if scales.matrix is None else 1.0))
    if kind in ANGLES:
        return Free(np.rad2deg(np.asarray(1.0)))
    return Logarithm(np.asarray(1.0)) if leaf.value > 0 else Free(np.asarray(abs(leaf.value) or 1.0))


def _guesses(chart: Chart, scales: Scales, share: float, azimuth: float, span: float) -> dict[str, float]:
    """For a nugget of this `share`, and a range in time of this `span`."""
    names, length = chart.names, np.sqrt(2 * scales.shortest * scales.longest)
    structures = max(sum(role(name) == "sill" for name in names), names.count("matrix") - 1, 1)
    nuggets = max(sum(role(name) == "nugget" for name in names), 1)
    part = (1 - share) / structures
    known = {"nugget": share / nuggets, "sill": part, "k": 1.0, "azimuth": azimuth, "ratio": 0.6, "smoothness": 0.8}
    variance = scales.variance if scales.matrix is None else 1.0
    known |= dict.fromkeys(("slope", "scale"), part * variance / length) | {"exponent": 1.0}
    return known | {"time_range": span, "joint_range": 2 * length, "speed": 2 * length / span}


def _starts(chart: Chart, given: list[Numeric], scales: Scales, noises: list[bool]) -> list[np.ndarray]:
    """The model's own values, and a spread of ranges, nugget shares and directions.

    `noises` says of each matrix whether it is a nugget's.
    """
    count, starts = chart.names.count("range"), [given]
    ranges = np.geomspace(2 * scales.shortest, scales.longest, 3 + max(count, 1))
    spreads: list = list(itertools.permutations(ranges, count)) if count < 3 else [ranges[1:]]
    spans = np.geomspace(scales.times[0], scales.times[1] / 4, 4)[:3] * 2 if scales.times else [1.0]
    for lengths, share, azimuth, span in itertools.product(
        spreads,
        (0.05, 0.5) if "nugget" in map(role, chart.names) or any(noises) else (0.0,),
        (0.0, 45.0, 90.0, 135.0) if "azimuth" in chart.names else (0.0,),
        spans,
    ):
        known = _guesses(chart, scales, share, azimuth, span)
        length = iter(lengths)
        noise = iter(noises)
        values = []
        for name, mark, value in zip(chart.names, chart.marks, given, strict=True):
            if name == "matrix":
                values.append(np.asarray(scales.matrix) * (share if next(noise) else known["sill"]))
            elif role(name) in _SHARES:
                values.append(mark.unit * known[role(name)])
            else:
                values.append(next(length) if name == "range" else known.get(name, known.get(role(name), value)))
        starts.append(values)
    return [chart.locate(values) for values in starts]


def _limits(chart: Chart, scales: Scales) -> Limits:
    lengths = (scales.shortest / FARTHEST, scales.longest * FARTHEST)
    bounds = BOUNDS | dict.fromkeys(_SHARES, (LEAST_SHARE, 1e6)) | {"range": lengths}
    if scales.times:
        soonest, latest = scales.times[0] / FARTHEST, scales.times[1] * FARTHEST
        bounds |= {"time_range": (soonest, latest), "speed": (scales.shortest / latest, scales.longest / soonest)}

    def ends(name: str, mark: Free) -> tuple[np.ndarray, np.ndarray]:
        own = bounds.get(name, bounds.get(role(name)))
        return mark.limits(*own) if own else (np.array([-np.inf]), np.array([np.inf]))

    low, high = zip(*map(ends, chart.names, chart.marks), strict=True)
    return Limits(np.concatenate(low), np.concatenate(high), longest=1.0, steps=400)


@brief
@jax.value_and_grad
def _value_and_grad(position: Array, chart: Chart, loss: Callable) -> Array:
    return loss(chart(position))


def _tidy(model: Covariance) -> Covariance:
    """Python numbers, with azimuths in [0, 180) where the dip allows."""
    (leaves, structure), names = jax.tree.flatten(on_host(model)), [leaf.name for leaf in leaves_of(model)]
    for index in (i for i, name in enumerate(names) if name == "azimuth"):
        turns, leaves[index] = divmod(leaves[index], 180)
        for angle in (i for i in (index + 2, index + 4) if names[i : i + 1] in (["dip"], ["plunge"])):
            leaves[angle] = leaves[angle] * (-1) ** int(turns) + 0.0
    return jax.tree.unflatten(structure, leaves)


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
        leaves = leaves_of(template := _tidy(template))
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for name in fixed:
            check_choice("parameter to fix", name, dict.fromkeys(leaf.name for leaf in leaves if leaf.name))
        free = [leaf for leaf in leaves if acts(leaf.name, scales.dimension) and not leaf.redundant]
        free = [leaf for leaf in free if leaf.name not in fixed]
        if not free:
            raise ValueError("Every parameter is fixed, so there is nothing to fit. Use the covariance as it is.")
        marks = {id(leaf): _mark(leaf, scales, log_sills) for leaf in free}
        held = with_values(template, (marks.get(id(leaf), leaf.value) for leaf in leaves))
        self.chart = Chart(held, tuple(leaf.name for leaf in free))
        self.limits, self.loss = _limits(self.chart, scales), loss
        noises = [is_noise(part) for part in template.parts if part.responses]
        with np.errstate(divide="ignore"):
            starts = _starts(self.chart, [leaf.value for leaf in free], scales, noises)
        self.starts = np.clip(starts, self.limits.low, self.limits.high)

    def _objective(self, loss: Callable[[Covariance], Array], shown: Unseen | None) -> Objective:
        known = jax.device_put((dataclasses.replace(self.chart, held=in_closed_form(self.chart.held)), loss))
        return counted(lambda position: _value_and_grad(position, *known), Unseen() if shown is None else shown)

    def search(self, tolerance: float = 1e-13, tries: int = 4, shown: Unseen | None = None) -> Search:
        limits = self.limits._replace(tolerance=tolerance)
        return laplace.descend(self._objective(self.loss, shown), self.starts, limits, tries)

    def polish(self, shown: Unseen, tolerance: float) -> Search:
        """From the template's own values, until Newton's method too promises nothing more."""
        objective = self._objective(self.loss, shown)
        search = minimise_few(objective, self.starts[0], self.limits._replace(tolerance=tolerance))
        return laplace.refine(objective, objective, search, self.limits) if np.isfinite(search.value) else search

    def refine(self, search: Search, loss: Callable[[Covariance], Array], shown: Unseen) -> Search:
        """Move on to the minimum of a costlier negative log-likelihood."""
        return laplace.refine(self._objective(loss, shown), self._objective(self.loss, shown), search, self.limits)

    def model_at(self, position: np.ndarray) -> Covariance:
        return _tidy(self.chart(position, np))

    def result(self, search: Search) -> Covariance:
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
    flat, plain = False, not (scales.times or model.responses or is_deformed(model))
    if plain:
        lags = np.vstack([np.eye(scales.dimension) * lag for lag in (scales.shortest, scales.longest)])
        near, far = np.asarray(_variogram(in_closed_form(model), lags)).reshape(2, -1)
        flat = near.min() > 0.9 * far.max()
    ranges = [value for name, value in parameters(model, scales.dimension) if name == "range" and plain]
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
