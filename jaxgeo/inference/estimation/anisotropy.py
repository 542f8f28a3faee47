"""Estimation of geometric anisotropy by REML, as a search for the linear map that makes the sites' field isotropic.

Angles mean nothing where the ranges are equal, so a search in them can stall at its start. The search therefore uses
six coordinates of the map, which are smooth there. A *position* holds them in this order: the log of the range, the log
of the vertical ratio, the two entries of a traceless symmetric matrix whose exponential stretches the plane, and the
two slopes of the layers. A *shape* is an `Anisotropic` model of which only the angles and ratios are used.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.linalg import expm

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.neighbours.search import Search
from jaxgeo.core.numerics.optimising import Limits, minimise_few
from jaxgeo.core.parameters import parameters_of, with_leaves
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Anisotropic, Covariance, Nugget
from jaxgeo.covariance.anisotropy import VERTICAL_RATIO
from jaxgeo.covariance.searching import FARTHEST, Scales
from jaxgeo.inference.estimation.profile_likelihood import Profiles

# The anisotropy that a fit tries. "never" tries none, and "vertical" only a vertical ratio. "clear" also tries a
# direction in the plane and a tilt of the layers. Each is kept only on clear evidence, except that "always" keeps the
# vertical ratio and the direction regardless.
Anisotropy = Literal["never", "vertical", "clear", "always"]
SHAPE = ("azimuth", "ratio", "dip", "vertical_ratio", "plunge")
_FEWEST = 80  # the fewest sites at which a direction is tried automatically; fewer hardly ever show one clearly
# The groups of coordinates of a position.
_RANGE = [0]
_VERTICAL = [1]
_PLANE = [2, 3]
_TILT = [4, 5]
_MILD = 0.7  # `with_mild_anisotropy` keeps a ratio between this and its reciprocal.
_PROBE = 0.3  # the step from which the gain of freeing a coordinate is estimated
_STEP = 1e-3  # the step of the finite differences that give the gradient
_SPREAD = 256  # the number of scattered sites in `pilot_rows`, besides the patches
_PATCHES = 32
_PATCH = 8  # the number of sites in a patch


def is_tried(anisotropy: Anisotropy, count: int, dimension: int) -> bool:
    """Whether any anisotropy is searched for among `count` sites of this dimension."""
    if anisotropy == "never" or dimension == 1:
        return False
    return dimension == 3 or anisotropy == "always" or (anisotropy == "clear" and count >= _FEWEST)


def clear_evidence(parameters: int, count: int) -> float:
    """The gain in log-likelihood that counts as clear evidence for so many more parameters.

    It is ½ log n for each (Schwarz 1978), where n is the `count` of sites but at least 100.
    """
    return parameters * np.log(max(count, 100)) / 2


def pilot_rows(sites: np.ndarray) -> np.ndarray:
    """Choose about 500 of many sites for a preliminary search: some at random, and small patches for the short lags."""
    spread = np.random.default_rng(0).permutation(len(sites))[: _SPREAD + _PATCHES]
    return np.union1d(spread, Search(sites, _PATCH).near(sites[spread[:_PATCHES]]))


def _matrix(position: np.ndarray) -> np.ndarray:
    """The 3 × 3 matrix M at a position, for which sites @ M have a range of 1 in all directions."""
    length, vertical, a, b, *slopes = position
    matrix = np.eye(3)
    matrix[:2, :2] = expm(np.array([[a, b], [b, -a]]))
    matrix[:, 2] = *np.multiply(slopes, min(np.exp(-vertical), 1)), np.exp(-vertical)
    return matrix / np.exp(length)


def shape_of(matrix: np.ndarray) -> Anisotropic:
    """Convert a 3 × 3 map to angles and ratios.

    The third axis is the steepest one. The main axis is whichever of the other two has the longer range.
    """
    axes, shrinking, _ = np.linalg.svd(matrix)
    third = int(np.abs(axes[2]).argmax())
    main, second = sorted({0, 1, 2} - {third}, key=lambda axis: (shrinking[axis].round(12), -abs(axes[1, axis])))
    east, north, up = axes[:, main] * (-1 if tuple(axes[:2, main]) < (0, 0) else 1)
    azimuth = float(np.rad2deg(np.arctan2(east, north))) + 0.0
    dip = float(np.rad2deg(np.arcsin(up))) + 0.0
    _, across, above = Anisotropic(Nugget(0.0), azimuth, 1.0, dip).warp(axes[:, third], np)
    plunge = float(np.rad2deg(np.arctan(across / above)))
    ratio, vertical_ratio = (float(shrinking[main] / shrinking[axis]) for axis in (second, third))
    return Anisotropic(
        base=Nugget(0.0),
        azimuth=azimuth,
        ratio=ratio,
        dip=dip,
        vertical_ratio=vertical_ratio,
        plunge=plunge if abs(plunge) > 1e-6 else None,
    )


def _promise(rises: np.ndarray) -> np.ndarray:
    """The fall in a loss that a parabola along each of some axes predicts, summed over the axes.

    `rises` holds the change in the loss a step ahead along each axis, and then the change a step behind.
    """
    ahead, behind = np.split(rises, 2)
    return ((ahead - behind) ** 2 / (8 * np.maximum(ahead + behind, 0.05))).sum(axis=0)


def may_be_stretched(profiles: Profiles, sites: Sequence[np.ndarray], models: Sequence[Covariance]) -> np.ndarray:
    """Whether `find_shape` would search for a direction, for each of several planar data sets and isotropic models."""
    steps = _PROBE * np.eye(6)[_PLANE]
    maps = [_matrix(position)[:2, :2] for position in (np.zeros(6), *steps, *-steps)]
    scaled = [own / model.parts[0].range for own, model in zip(sites, models, strict=True)]  # type: ignore[attr-defined]
    kinds = np.array([type(model.parts[0]).__name__ for model in models])
    promises = np.zeros(len(models))
    for first in np.unique(kinds, return_index=True)[1]:
        values = np.array([profiles.at(models[first], [own @ matrix for own in scaled]) for matrix in maps])
        promises = np.where(kinds == kinds[first], _promise(values[1:] - values[0]), promises)
    return promises > [clear_evidence(2, len(own)) / 2 for own in sites]


class _ShapeSearch:
    """A search for the linear map, which frees one group of its coordinates at a time.

    Attributes:
        position: the best map so far.
        value: minus the log-likelihood there.
        free: the indices of the coordinates that have been freed.
    """

    def __init__(self, profile: Profiles, sites: np.ndarray, model: Covariance, scales: Scales, shown: SilentBar):
        self.profile = profile
        self.sites = sites
        self.model = model
        self.shown = shown
        lengths = np.log([scales.shortest / FARTHEST, scales.longest * FARTHEST])
        self.low, self.high = np.array(
            [lengths, np.log(np.array(VERTICAL_RATIO.bounds)), *[(-1.6, 1.6)] * 2, *[(-50, 50)] * 2]
        ).T
        self.position = np.append(np.log(model.parts[0].range), np.zeros(5))  # type: ignore[attr-defined]
        self.free = _RANGE
        (self.value,) = self._values([self.position])

    def _values(self, positions: list[np.ndarray] | np.ndarray) -> np.ndarray:
        """Minus the log-likelihood at each position, with the best sill and nugget."""

        def one(position: np.ndarray) -> float:
            size = self.sites.shape[1]
            return self.profile.at(self.model, [self.sites @ _matrix(position)[:size, :size]])[0]

        self.shown.update(len(positions))
        return np.array(list(on_all_cores(one, positions)))

    def promise(self, group: list[int]) -> float:
        """Estimate the log-likelihood that freeing these coordinates would gain, by a parabola along each."""
        steps = _PROBE * np.eye(6)[group]
        return float(_promise(self._values(self.position + np.vstack([steps, -steps])) - self.value))

    def vertical_start(self) -> np.ndarray:
        """The best of several starting values for the range and the vertical ratio.

        Several are needed because the isotropic range may be the vertical one, the horizontal one, or neither.
        """
        extent = np.ptp(self.sites, axis=0)
        logs = np.log([5, 30, 200])
        moves = [*((x, -x) for x in logs), *((0, -x) for x in logs), (0, logs[0]), (0, 0)]
        starts = self.position + np.pad(moves, ((0, 0), (0, 4)))
        starts[-1, :2] = np.log([extent[:2].max() / 5, extent[2] / extent[:2].max()])
        starts = np.clip(starts, self.low, self.high)
        return starts[self._values(starts).argmin()]

    def descend(self, group: list[int], needed: float, start: np.ndarray) -> None:
        """Optimise with this group of coordinates free too, and keep the result if it gains more than is `needed`."""
        free = self.free + group
        directions = np.eye(6)[free]

        def objective(moved: np.ndarray) -> tuple[float, np.ndarray]:
            position = start + (moved - start[free]) @ directions
            value, *others = self._values([position, *(position + _STEP * directions)])
            return value, (np.array(others) - value) / _STEP

        limits = Limits(self.low[free], self.high[free], tolerance=2e-3, longest=1.5, steps=40)
        search = minimise_few(objective, start[free], limits)
        if self.value - search.value > needed:
            self.position = start + (search.position - start[free]) @ directions
            self.value = float(search.value)
            self.free = free


def find_shape(
    profile: Profiles, sites: np.ndarray, model: Covariance, scales: Scales, anisotropy: Anisotropy, shown: SilentBar
) -> Anisotropic | None:
    """Find the anisotropy to keep, or None, starting from the best isotropic `model` of one structure and a nugget."""
    search = _ShapeSearch(profile, sites, model, scales, shown)
    extent = np.ptp(sites, axis=0)
    solid = scales.dimension == 3 and extent[2] > 0 and extent[:2].any()
    forced = anisotropy == "always"
    if solid:
        search.descend(_VERTICAL, -np.inf if forced else clear_evidence(1, len(sites)), search.vertical_start())
    groups: list[list[int]] = []
    if forced or (anisotropy == "clear" and len(sites) >= _FEWEST):
        groups = [_PLANE, _TILT] if solid else [_PLANE]
    for group in groups:
        needed = -np.inf if forced and group == _PLANE else clear_evidence(2, len(sites))
        if search.promise(group) > needed / 2:
            search.descend(group, needed, search.position)
    if search.free == _RANGE:
        return None
    shape = shape_of(_matrix(search.position))
    return shape if scales.dimension == 3 else Anisotropic(shape.base, shape.azimuth, shape.ratio)


def with_mild_anisotropy(model: Covariance) -> Covariance:
    """The model with only a mild anisotropy in the plane, as the start for a fit that has random terms.

    A preliminary fit ignores those terms, and takes their effects for noise. Its ratio can therefore be far too
    extreme, and neighbours that were chosen by it would lie along one line.
    """
    ratios = [own for own in parameters_of(model) if own.name == "ratio"]
    return with_leaves(model, {own.leaf: float(np.clip(own.value, _MILD, 1 / _MILD)) for own in ratios})
