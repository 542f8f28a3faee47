"""Fitting the parameters of any covariance model to any loss, from automatic starting values."""

import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeo.core.compiling import brief, unoptimised
from jaxgeo.core.neighbours import spacing
from jaxgeo.core.problems import ConvergenceWarning, check_choice, warn
from jaxgeo.core.progress import Unseen, counted
from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.covariance.families import FAMILIES, in_closed_form
from jaxgeo.covariance.parameters import VERTICAL, leaf_names, parameters
from jaxgeo.inference import laplace
from jaxgeo.inference.charts import Chart, Free
from jaxgeo.inference.optimising import Limits, Objective, Search, minimise_few

# A sill is searched as the root of its share of the variance, so that it can reach this share but not
# stall at zero; an angle in radians; anything else as a logarithm.
LEAST_SHARE = 1e-8
FARTHEST = 100  # ranges lie within this factor beyond the shortest and the longest lag
BOUNDS = {"smoothness": (0.05, 20), "power": (0.05, 2), "shape": (0.02, 100), "ratio": (0.01, 100)}
BOUNDS["vertical_ratio"] = (1e-4, 100)


class Scales(NamedTuple):
    """What the data can show: their variance, the shortest and longest lags, and the dimension."""

    variance: float
    shortest: float
    longest: float
    dimension: int

    def at(self, sites: np.ndarray) -> "Scales":
        """With the lags of these sites."""
        return self._replace(shortest=spacing(sites), longest=float(np.linalg.norm(np.ptp(sites, axis=0))) / 2)


def as_template(model: Any, nugget: bool = True, anisotropic: bool = False) -> Covariance:
    """A covariance as it is, or one with placeholder values from one or several families."""
    if not isinstance(model, Covariance):
        names = {kind: name for name, kind in FAMILIES.items()}
        chosen: list[Any] = [names.get(item, item) for item in (model if isinstance(model, list | tuple) else [model])]
        for name in chosen or [model]:
            check_choice("covariance family", name, FAMILIES)
        structures = [FAMILIES[name](1.0, 1.0) for name in chosen]
        model = sum(structures[1:], structures[0])
        model = model.anisotropic(0.0, 1.0) if anisotropic else model
        return model + Nugget(1.0) if nugget else model
    return model.anisotropic(0.0, 1.0) if anisotropic else model


def _starts(chart: Chart, given: list[float], scales: Scales) -> list[np.ndarray]:
    """The model's own values, and a spread of ranges, nugget shares and directions."""
    structures, starts = max(chart.names.count("sill"), 1), [given]
    ranges = np.geomspace(2 * scales.shortest, scales.longest, 3 + structures)
    count = chart.names.count("range")
    spreads: list[Any] = list(itertools.permutations(ranges, count)) if count < 3 else [ranges[1:]]
    for lengths, share, azimuth in itertools.product(
        spreads,
        (0.05, 0.5) if "nugget" in chart.names else (0.0,),
        (0.0, 45.0, 90.0, 135.0) if "azimuth" in chart.names else (0.0,),
    ):
        known = {"nugget": share * scales.variance, "sill": (1 - share) * scales.variance / structures}
        known |= {"azimuth": azimuth, "ratio": 0.6, "smoothness": 0.8}
        length = iter(lengths)
        starts.append(
            [next(length) if n == "range" else known.get(n, v) for n, v in zip(chart.names, given, strict=True)]
        )
    return [chart.locate(values) for values in starts]


def _limits(chart: Chart, scales: Scales) -> Limits:
    sills = (LEAST_SHARE * scales.variance, 1e6 * scales.variance)
    bounds = BOUNDS | {"sill": sills, "nugget": sills, "range": (scales.shortest / FARTHEST, scales.longest * FARTHEST)}
    low, high = zip(*(bounds.get(name, (-np.inf, np.inf)) for name in chart.names), strict=True)
    return Limits(chart.locate(low), chart.locate(high), longest=1.0, steps=400)


@brief
@jax.value_and_grad
def _value_and_grad(position: Array, chart: Chart, loss: Callable) -> Array:
    return loss(chart(position))


def _tidy(model: Covariance) -> Covariance:
    """Python numbers, with azimuths in [0, 180) where the dip allows."""
    (leaves, structure), names = jax.tree.flatten(jax.tree.map(float, model)), leaf_names(model)
    for index in (i for i, name in enumerate(names) if name == "azimuth"):
        turns, leaves[index] = divmod(leaves[index], 180)
        for angle in (i for i in (index + 2, index + 4) if names[i : i + 1] in (["dip"], ["plunge"])):
            leaves[angle] = leaves[angle] * (-1) ** int(turns) + 0.0
    return jax.tree.unflatten(structure, leaves)


class Problem:
    """The search for the model of a template's form that minimises `loss`, which is a pytree."""

    def __init__(
        self,
        template: Covariance,
        loss: Callable[[Covariance], Array],
        scales: Scales,
        fixed: Collection[str],
        log_sills: bool = False,
    ):
        template, names = _tidy(template), leaf_names(template)
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for name in fixed:
            check_choice("parameter to fix", name, dict.fromkeys(names))
        fixed += [] if scales.dimension == 3 else VERTICAL
        leaves, structure = jax.tree.flatten(template)
        held = jax.tree.unflatten(
            structure, [x if name in fixed else Free() for name, x in zip(names, leaves, strict=True)]
        )
        self.chart = Chart(
            held, np.asarray(scales.variance), tuple(name for name in names if name not in fixed), log_sills
        )
        if not self.chart.names:
            raise ValueError("Every parameter is fixed, so there is nothing to fit. Use the covariance as it is.")
        self.limits, self.loss = _limits(self.chart, scales), loss
        given = [x for name, x in zip(names, leaves, strict=True) if name not in fixed]
        with np.errstate(divide="ignore"):
            self.starts = np.clip(_starts(self.chart, given, scales), self.limits.low, self.limits.high)

    def _objective(self, loss: Callable[[Covariance], Array], shown: Unseen | None) -> Objective:
        known = jax.device_put((dataclasses.replace(self.chart, held=in_closed_form(self.chart.held)), loss))
        return counted(lambda position: _value_and_grad(position, *known), Unseen() if shown is None else shown)

    def search(self, tolerance: float = 1e-13, tries: int = 4, shown: Unseen | None = None) -> Search:
        limits = self.limits._replace(tolerance=tolerance)
        return laplace.descend(self._objective(self.loss, shown), self.starts, limits, tries)

    def polish(self, shown: Unseen) -> Search:
        """From the template's own values, until Newton's method too promises nothing more."""
        objective = self._objective(self.loss, shown)
        search = minimise_few(objective, self.starts[0], self.limits._replace(tolerance=1e-4))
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


def check_fitted(model: Covariance, scales: Scales, evident: bool = True) -> None:
    """Warn if the model is all but flat over the lags of the data, is not `evident`, or never levels off."""
    lags = np.vstack([np.eye(scales.dimension) * lag for lag in (scales.shortest, scales.longest)])
    near, far = np.asarray(_variogram(in_closed_form(model), lags)).reshape(2, -1)
    ranges = [value for name, value in parameters(model, scales.dimension) if name == "range"]
    if not evident or near.min() > 0.9 * far.max():
        warn(
            f"The fitted covariance, {model}, is in effect a pure nugget: the data show no spatial correlation at "
            "their spacing, and a map will be little more than the trend. Look for outliers, or transform the response."
        )
    elif len(ranges) == 1 and ranges[0] > 0.9 * FARTHEST * scales.longest:
        warn(
            f"The range of {model} is at its bound: the variogram reaches no sill among the sites, so only its slope "
            "means anything. That serves a map between the sites. To reach beyond them, add a trend such as x + y."
        )


_variogram = unoptimised(Covariance.variogram)
