"""REML for one isotropic structure and a nugget, as a search along the range alone.

Let N be an orthonormal basis of what the trend cannot fit, with the residual first, and T the tridiagonal form of N′RN,
which keeps that direction. For a nugget of g times the sill, the best sill is |N′y|² (T + gI)⁻¹₁₁ / (n − p), and the
deviance is log |T + gI| + (n − p) log(sill) but for a constant. So one reduction serves every sill and nugget.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpttrf

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compiling import brief
from jaxgeo.core.loops import map_first
from jaxgeo.core.machine import one_blas_thread
from jaxgeo.core.mapping import on_all_cores
from jaxgeo.core.padding import row_room, with_copies, with_zeros
from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.progress import Unseen
from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.covariance.families import Isotropic, in_closed_form
from jaxgeo.covariance.searching import FARTHEST, LEAST_SHARE, Scales

_RATIOS = np.linspace(np.log(1 / LEAST_SHARE), np.log(1e-10), 43)  # log g, falling
_MOST_SCANNED = 11
_ZOOM = np.linspace(0, 1, 41)
_TOLERANCE, _MOST_STEPS = 1e-6, 100  # on what the log-likelihood could still gain
_ROUGH_TOLERANCE = 1e-3  # where the family itself is in doubt


def suits(template: Covariance, fixed: Collection[str]) -> bool:
    names = [own.name for own in parameters_of(template)]
    free = [name for name in names if name not in fixed]
    return set(fixed) <= set(names) and free == ["sill", "range", "nugget"] and isinstance(template.parts[0], Isotropic)


class Contrasts(NamedTuple):
    sites: AnyArray
    basis: AnyArray  # N, padded with zeros


@brief
def _tridiagonal(contrasts: Contrasts, structure: Isotropic, lengths: Array, count: int) -> Array:
    """For each of the first `count` ranges the diagonal of T, and before each entry the one beside it."""

    def one(length: Array) -> Array:
        matrix = eqx.tree_at(lambda s: (s.sill, s.range), structure, (1.0, length))(contrasts.sites)
        _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(contrasts.basis.T @ matrix @ contrasts.basis)
        return jnp.stack([diagonal, jnp.pad(beside, (1, 0))])

    return map_first(one, lengths, count)


class Point(NamedTuple):
    place: float  # the log of the range
    value: float  # minus the log-likelihood, but for a constant
    sill: float
    ratio: float


def _at_ratios(bands: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log-likelihood and the sill at each falling log g, for a residual of mean square 1."""
    # All the matrices are factored as one, each from its last row, so that its last pivot is 1 / (T + gI)⁻¹₁₁.
    (diagonal, beside), dof = bands[:, ::-1], bands.shape[1]
    pivots, _, failed = dpttrf((diagonal + np.exp(logs)[:, None]).ravel(), np.tile(beside, len(logs))[:-1])
    sound = (failed - 1) // dof if failed else len(logs)  # rounding can spoil the smallest g
    pivots = pivots.reshape(-1, dof)[:sound]
    return (np.log(pivots).sum(axis=1) + dof * (1 - np.log(pivots[:, -1]))) / 2, 1 / pivots[:, -1]


def _profile(place: float, bands: np.ndarray) -> Point:
    """At the best g: on a coarse grid, on a fine one about its best, and then at the vertex of a parabola."""
    best = int(_at_ratios(bands, _RATIOS)[0].argmin())
    high, low = _RATIOS[max(best - 1, 0)], _RATIOS[min(best + 1, len(_RATIOS) - 1)]
    logs = high + (low - high) * _ZOOM
    values = _at_ratios(bands, logs)[0]
    log = logs[best := int(values.argmin())]
    if 0 < best < len(values) - 1:
        fall, rise = values[best - 1] - values[best], values[best + 1] - values[best]
        log += (logs[1] - logs[0]) * (fall - rise) / (2 * (fall + rise))
    (value,), (sill,) = _at_ratios(bands, np.array([log]))
    return Point(place, value, sill, np.exp(log))


class Curve:
    """The points so far on one structure's profile."""

    def __init__(self, template: Covariance, contrasts: Contrasts, dof: int):
        self.template, self.contrasts, self.dof = template, contrasts, dof
        self.structure = in_closed_form(template.parts[0])
        self.points: list[Point] = []

    def add(self, places: np.ndarray) -> None:
        """Several in one call, since for a few dozen sites a call costs as much as its work."""
        lengths = with_copies(np.exp(places), _MOST_SCANNED)
        bands = np.asarray(_tridiagonal(self.contrasts, self.structure, lengths, len(places)))[..., : self.dof]
        self.points = sorted([*self.points, *map(_profile, places, bands)])
        lowest = min(range(len(self.points)), key=lambda index: self.points[index].value)
        self.best = self.points[lowest]
        # At either end the missing neighbour is the point itself.
        self.sides = self.points[max(lowest - 1, 0)], self.points[min(lowest + 1, len(self.points) - 1)]

    def _bracket(self) -> tuple[float, ...]:
        """The distances to the neighbours of the best point, and their heights above it."""
        (left, right), best = self.sides, self.best
        return best.place - left.place, right.place - best.place, left.value - best.value, right.value - best.value

    @property
    def gain(self) -> float:
        """How much lower the curve can go between those neighbours, if it is convex there."""
        before, after, fall, rise = self._bracket()
        if not before or not after:
            return (fall + rise) * (before + after > 0.2)
        return max(fall * after / before, rise * before / after)

    @property
    def next_place(self) -> float:
        """The vertex of the parabola, unless that would hardly narrow the bracket."""
        before, after, fall, rise = self._bracket()
        wider = after if after > before else -before
        step = (fall * after**2 - rise * before**2) / (2 * (fall * after + rise * before) or np.inf)
        return self.best.place + (step if abs(step) > 0.1 * abs(wider) else 0.1 * wider)

    def model(self, square: float, variance: float) -> Covariance:
        """For a residual of this mean square."""
        sill, length = float(self.best.sill * square), float(np.exp(self.best.place))
        structure = eqx.tree_at(lambda s: (s.sill, s.range), self.template.parts[0], (sill, length))
        return structure + Nugget(float(max(sill * self.best.ratio, LEAST_SHARE * variance)))


def _scanned(scales: Scales, kinked: bool) -> np.ndarray:
    """A structure that ends at its range has a rough profile, which needs more points."""
    usual = np.geomspace(scales.shortest * (1.5 if kinked else 0.5), 2 * scales.longest, 9 if kinked else 4)
    return np.unique(np.log([scales.shortest / FARTHEST, *usual, scales.longest * FARTHEST]))


class Profile:
    """The likelihood of one set of values, wherever their sites are taken to lie."""

    def __init__(self, design: np.ndarray, values: np.ndarray):
        with one_blas_thread():
            whole, triangle = np.linalg.qr(np.column_stack([design, values]), mode="complete")
        basis, (*pivots, residual) = whole[:, design.shape[1] :], np.abs(np.diagonal(triangle))
        self.count, self.dof = basis.shape
        self.basis = jax.device_put(with_zeros(basis, row_room(self.count), row_room(self.count)))
        self.square = residual**2 / self.dof
        self.constant = self.dof * np.log(self.square) / 2 + np.log(pivots).sum()

    def _curve(self, template: Covariance, sites: np.ndarray) -> Curve:
        return Curve(template, Contrasts(with_copies(sites, len(self.basis)), self.basis), self.dof)

    def at(self, template: Covariance, sites: np.ndarray) -> float:
        """Minus the log-likelihood with a range of 1, at the best sill and nugget."""
        (curve := self._curve(template, sites)).add(np.zeros(1))
        return curve.best.value + self.constant

    def most_likely(
        self, handicaps: Sequence[tuple[Covariance, float]], sites: np.ndarray, scales: Scales, shown: Unseen
    ) -> tuple[Covariance, float]:
        """The best model of any of these templates, each with its handicap, and minus its log-likelihood."""
        curves = {self._curve(template, sites): handicap for template, handicap in handicaps}
        for _ in on_all_cores(lambda curve: curve.add(_scanned(scales, np.isfinite(curve.structure.reach))), curves):
            shown.update()
        # Only the curve that could yet be lowest is refined.
        tolerance = _TOLERANCE if len(curves) == 1 else _ROUGH_TOLERANCE
        with one_blas_thread():
            for _ in range(_MOST_STEPS):
                if (curve := min(curves, key=lambda own: own.best.value + curves[own] - own.gain)).gain < tolerance:
                    break
                curve.add(np.array([curve.next_place]))
                shown.update()
        winner = min(curves, key=lambda own: own.best.value + curves[own])
        return winner.model(self.square, scales.variance), winner.best.value + self.constant
