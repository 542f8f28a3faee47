"""The pilot fit: a quick preliminary fit of one structure and a nugget, which finds the anisotropy and the smoothness.

It uses Fisher's scoring on a few thousand terms of Vecchia's likelihood, and so is quick at any number of sites. The
anisotropy is a linear map M of the sites, as in `inference/estimation/anisotropy.py`. A *stretching* is a symmetric
matrix A that gives a direction in which the map can change, to M exp(tA). Stretchings are freed in groups: the range,
the vertical ratio, the direction in the plane, and the tilt of the layers. Any anisotropy that is kept takes its last
steps on many more terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.neighbours.search import AUTOMATIC_PREDECESSORS
from jaxgeo.covariance import Anisotropic, Covariance, Exponential, Matern, Nugget, Spherical
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.covariance.searching import FARTHEST, LEAST_SHARE, Scales
from jaxgeo.inference.estimation.anisotropy import Anisotropy, clear_evidence, is_tried, shape_of
from jaxgeo.inference.estimation.innovations import Innovations, PilotModel, innovations
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms, dispersion

USUAL_TERMS = 3000  # the most terms that the pilot is fitted to
_MOST_TERMS = 60_000  # the most terms in its last steps
_LAST_STEPS = 2
_CLASSES = 10  # the most classes of terms in `_gain_at_each_scale`
_MOST_STEPS = 30
_LONGEST_STEP = 2.0
_NEAR_ENOUGH = 0.05  # the gain in log-likelihood below which the search stops
_MOST_PLANS = 3  # the most times that the neighbours are chosen again
_SUITED = 1.5  # They are chosen again if the anisotropy has changed by more than this ratio.
_MOST_STRETCH = 25.0  # the largest ratio of the longest range in the plane to the shortest

# The stretchings of space, by group. Those of the plane preserve area. `_UNITS[i, j]` is zero except for a 1 at (i, j).
_UNITS = np.eye(3)[:, None, :, None] * np.eye(3)[None, :, None, :]
_STRETCHINGS = {
    "range": [np.eye(3)],
    "vertical": [_UNITS[2, 2]],
    "plane": [_UNITS[0, 0] - _UNITS[1, 1], _UNITS[0, 1] + _UNITS[1, 0]],
    "tilt": [_UNITS[0, 2] + _UNITS[2, 0], _UNITS[1, 2] + _UNITS[2, 1]],
}


def stretchings(groups: tuple[str, ...], size: int) -> np.ndarray:
    """The (s, size, size) stretchings of these groups."""
    return np.array([own for group in groups for own in _STRETCHINGS[group]])[:, :size, :size]


def _groups_of(shape: Anisotropic | None) -> tuple[str, ...]:
    """The groups of stretchings that an anisotropy in three dimensions uses."""
    if shape is None:
        return ("range",)
    is_stretched = abs(float(shape.ratio) - 1) > 1e-6
    is_tilted = abs(float(shape.dip)) > 1e-6 or shape.plunge is not None
    return ("range", "vertical", *["plane"] * is_stretched, *["tilt"] * is_tilted)


def as_pilot(model: Covariance, size: int) -> PilotModel:
    """Convert one structure and a nugget, with any anisotropy, to a pilot model for sites with `size` coordinates."""
    single, shape = unstretched(model)
    structure = single.parts[0]
    smoothness = None if isinstance(structure, Spherical) else getattr(structure, "smoothness", 0.5)
    matrix = np.eye(size) if shape is None else shape.warp(np.eye(size), np)
    return PilotModel(smoothness, structure.sill, float(single.nugget), matrix / structure.range)  # type: ignore[attr-defined]


class _ScoringStep(NamedTuple):
    """One step of Fisher's scoring, and the gain that it predicts."""

    change: np.ndarray
    gain: float  # the gain in log-likelihood, if that is quadratic


def _scoring_step(found: Innovations, free: np.ndarray | None = None) -> _ScoringStep:
    """Fisher's scoring step in the `free` parameters, with Levenberg's damping until it is short enough to trust."""
    free = np.ones(found.by_mean.shape[1], bool) if free is None else free
    score = found.scores.sum(axis=0)[free]
    information = found.information[np.ix_(free, free)]
    bends, axes = np.linalg.eigh(information)
    change = np.zeros(len(free))
    for damping in np.geomspace(1e-6, 1e9, 51):
        change[free] = axes @ (score @ axes / (np.abs(bends) + damping))
        if np.abs(change).max() <= _LONGEST_STEP:
            break
    return _ScoringStep(change, float(change[free] @ (score - information @ change[free] / 2)))


def _gain_at_each_scale(found: Innovations, count: int) -> float:
    """Estimate the gain from the last `count` parameters, if the others may differ between classes of terms.

    Terms are classed by their sd of prediction, which shows how near their neighbours lie. On survey lines the short
    lags all run one way, so without the classes a second structure would be mistaken for a direction.
    """
    score = np.zeros(count)
    information = np.zeros((count, count))
    for rows in np.array_split(np.argsort(found.weights[:, -1]), int(np.clip(len(found.values) // 100, 1, _CLASSES))):
        own = Innovations(*(part[rows] for part in found))
        totals = own.scores.sum(axis=0)
        whole = own.information
        explained = np.linalg.lstsq(whole[:-count, :-count], whole[:-count, -count:], 1e-10)[0]
        score += totals[-count:] - totals[:-count] @ explained
        information += whole[-count:, -count:] - whole[-count:, :-count] @ explained
    return float(score @ np.linalg.lstsq(information + 1e-6 * np.eye(count), score)[0] / 2)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A pilot model and the terms that it is fitted to. Each step of the fit returns a new `Pilot`.

    Attributes:
        every: all the terms of the likelihood, with neighbours that suit the model's anisotropy.
        terms: the subset that the model is fitted to.
        scales: the variance and the lags of the data, which bound the parameters.
        groups: the groups of stretchings that are free.
    """

    every: LocalTerms
    terms: LocalTerms
    scales: Scales
    model: PilotModel
    groups: tuple[str, ...] = ("range",)

    @cached_property
    def _stretchings(self) -> np.ndarray:
        return stretchings(self.groups, len(self.model.matrix))

    @cached_property
    def found(self) -> Innovations:
        """The innovations of the terms under the model, which are their standardised errors of prediction."""
        return innovations(self.terms, self.model, self._stretchings)

    @property
    def _range(self) -> float:
        """The geometric mean of the ranges in the plane."""
        plane = self.model.matrix[: min(self.scales.dimension, 2)]
        return float(np.linalg.det(plane @ plane.T) ** (-0.5 / len(plane)))

    def _moved(self, change: np.ndarray) -> "Pilot":
        """The pilot after a change in the log of the sill, the log of the nugget, and each stretching."""
        model = self.model
        scales = self.scales
        sill, nugget = np.maximum(np.exp(change[:2]) * [model.sill, model.nugget], LEAST_SHARE * scales.variance)
        matrix = model.matrix @ expm(np.tensordot(change[2:], self._stretchings, 1))
        return replace(self, model=PilotModel(model.smoothness, float(sill), float(nugget), matrix))

    def _step(self) -> _ScoringStep:
        """The next scoring step. A range that has passed a bound is not moved farther beyond it."""
        step = _scoring_step(self.found)
        longer = step.change[2] < 0
        is_beyond = self._range > self.scales.longest * FARTHEST if longer else self._range < self.scales.shortest / 10
        return _scoring_step(self.found, np.arange(len(step.change)) != 2) if is_beyond else step

    def climbed(self, goal: float = np.inf) -> "Pilot":
        """The pilot at its optimum. The search stops early once it is plain that the loss will not reach the `goal`."""
        best = self
        for count in range(_MOST_STEPS):
            step = best._step()
            if step.gain < _NEAR_ENOUGH or (count > 2 and best.found.loss - 4 * step.gain > goal):
                break
            terms = best.terms.detrended(best.found.weights)
            trials = (replace(best._moved(step.change / 3**back), terms=terms) for back in range(4))
            better = next((own for own in trials if own._is_sound and own.found.loss < best.found.loss), None)
            if better is None:
                break
            gain = best.found.loss - better.found.loss
            best = better
            if gain < _NEAR_ENOUGH:
                break
        return best

    @property
    def _is_sound(self) -> bool:
        """Whether the stretch of the plane is within its limit."""
        return "plane" not in self.groups or np.linalg.cond(self.model.matrix[:2]) < _MOST_STRETCH

    def needed(self, parameters: int) -> float:
        """The gain in log-likelihood that is clear evidence for so many parameters, with allowance for heavy tails."""
        return clear_evidence(parameters, len(self.terms.rows)) * dispersion(self.found.values)

    def freeing(self, group: str) -> "Pilot":
        """The pilot refitted with a further group of stretchings if the evidence for it is clear, or else unchanged."""
        wider = replace(self, groups=(*self.groups, group))
        needed = self.needed(len(_STRETCHINGS[group]))
        if _gain_at_each_scale(wider.found, len(_STRETCHINGS[group])) < needed / 2:
            return self
        wider = wider.climbed(self.found.loss - needed)
        return wider if self.found.loss - wider.found.loss > needed else self

    def smoother(self) -> "Pilot | None":
        """The pilot refitted with a Matérn whose smoothness is greater by 1, or None without clear evidence for it."""
        smoothness, sill, nugget, matrix = self.model
        assert smoothness is not None
        lags = self.terms.points[self.terms.rows[:, 0]] - self.terms.points[self.terms.own]
        usual_lag = max(float(np.median(np.linalg.norm(lags @ matrix, axis=1))), 1e-6)
        usual_variance = float(np.median(self.found.weights[:, -1])) ** -2
        # The start has about the same semivariance at the usual lag, and a little more nugget.
        shortening = max(2.0, usual_lag**-0.5) if smoothness < 1 else 1.6
        start = PilotModel(smoothness + 1, sill, nugget + 0.1 * usual_variance, shortening * matrix)
        goal = self.found.loss - self.needed(1)
        other = replace(self, model=start).climbed(goal)
        return other if other.found.loss < goal else None

    def replanned(self) -> "Pilot":
        """The pilot refitted with new neighbours, which are the nearest under its present anisotropy."""
        every = self.every.planned(Plan.of(self.every.points @ self.model.matrix, AUTOMATIC_PREDECESSORS))
        return replace(self, every=every, terms=every.at_most(USUAL_TERMS)).climbed()

    def steadied(self) -> "Pilot":
        """The pilot after a few more steps on many more terms, which make its estimates less noisy."""
        if len(self.every.rows) <= len(self.terms.rows):
            return self
        many = replace(self, terms=self.every.at_most(_MOST_TERMS))
        for _ in range(_LAST_STEPS):
            many = replace(many._moved(many._step().change), terms=many.terms.detrended(many.found.weights))
        return replace(many, terms=self.terms)

    @property
    def shape(self) -> Anisotropic | None:
        """The angles and ratios of the anisotropy, or None if the model is isotropic."""
        if self.groups == ("range",):
            return None
        if self.scales.dimension == 3:
            return shape_of(self.model.matrix)
        shape = shape_of(np.pad(self.model.matrix[:2, :2], (0, 1)) + _UNITS[2, 2])
        return Anisotropic(shape.base, shape.azimuth, shape.ratio)

    @property
    def covariance(self) -> Covariance:
        """The model as an ordinary `Covariance`."""
        smoothness, sill, nugget, matrix = self.model
        assert smoothness is not None
        shape = self.shape
        east = np.eye(len(matrix))[0]
        warped_east = east if shape is None else shape.warp(east, np)
        length = float(np.linalg.norm(warped_east) / np.linalg.norm(east @ matrix))
        structure = Exponential(sill, length) if smoothness < 1 else Matern(sill, length, smoothness)
        return stretched(structure + Nugget(nugget), shape)

    @classmethod
    def of(cls, values: LocalTerms, scales: Scales, anisotropy: Anisotropy, layers: Anisotropic | None) -> "Pilot":
        """Fit an exponential model, with any anisotropy for which the evidence is clear.

        In three dimensions the fit starts from `layers`, an anisotropy that was found beforehand.
        """
        matrix = np.eye(values.points.shape[1])
        if layers is not None:
            matrix = layers.warp(matrix, np)
            scales = scales.at(values.points @ matrix)
        every = values.planned(Plan.of(values.points @ matrix, AUTOMATIC_PREDECESSORS))
        length = np.sqrt(scales.shortest * scales.longest)
        start = PilotModel(0.5, 0.9 * scales.variance, 0.1 * scales.variance, matrix / length)
        best = cls(every, every.at_most(USUAL_TERMS), scales, start, _groups_of(layers)).climbed()
        if anisotropy == "clear" and is_tried(anisotropy, len(values.points), min(scales.dimension, 2)):
            for group in ("plane",) if layers is None else ("plane", "tilt"):
                best = best if group in best.groups else best.freeing(group)
        for _ in range(_MOST_PLANS):
            if np.linalg.cond(np.linalg.solve(matrix, best.model.matrix)) < _SUITED:
                break
            matrix = best.model.matrix
            best = best.replanned()
        return best
