"""REML for one isotropic structure and a nugget, as a search along the range alone.

Let R be the correlation matrix at some range, and N an orthonormal basis of the contrasts, the vectors that the trend
cannot fit. The first vector of N is along the residual. Let T be the tridiagonal form of N′RN, which keeps that first
direction. For a nugget of g times the sill, the best sill is |N′y|² (T + gI)⁻¹₁₁ / (n − p), and the deviance is log |T
+ gI| + (n − p) log(sill) up to a constant. So one reduction to T serves every sill and nugget.

G independent data sets can be searched in step, so that each call to compiled code serves them all. Their arrays are
padded to one number of rows, the *room*. T is stored as *bands*: its diagonal, and the entries beside that.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpttrf

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.loops import map_first
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.hardware.padding import row_room, term_room, with_copies, with_zeros
from jaxgeo.core.parameters import parameters_of, with_leaves
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import Isotropic, in_closed_form
from jaxgeo.covariance.searching import FARTHEST, LEAST_SHARE, Scales

_RATIOS = np.linspace(np.log(1 / LEAST_SHARE), np.log(1e-10), 29)  # the first grid of log g, in decreasing order
_MOST_SCANNED = 11  # the most ranges that `_scanned` gives
_MOST_SINGLY = 24  # the most matrices T for LAPACK; more are quicker to factor side by side
_LARGEST_UNSHARED = 128  # the most sites for which starting threads takes longer than the work
_ZOOM = np.linspace(0, 1, 11)  # a finer grid, between the neighbours of the best point of the last
_MOST_STEPS = 100
_TOLERANCE = 1e-6  # The search stops when the log-likelihood can gain no more than this.
_ROUGH_TOLERANCE = 1e-3  # the tolerance when several families are compared


def can_be_profiled(template: Covariance, fixed: Collection[str]) -> bool:
    """Whether the template is one isotropic structure and a nugget, with just its sill, range and nugget free."""
    names = [own.name for own in parameters_of(template)]
    free = [name for name in names if name not in fixed]
    return set(fixed) <= set(names) and free == ["sill", "range", "nugget"] and isinstance(template.parts[0], Isotropic)


class Contrasts(NamedTuple):
    """The sites and the contrasts N of G data sets, padded to one size.

    N is the first `dofs` columns of I − UV′, which is a product of a few Householder reflections.
    """

    sites: AnyArray  # (G, room, d)
    u: AnyArray  # (G, room, k)
    v: AnyArray  # (G, room, k)
    dofs: AnyArray  # (G,)


@quickly_compiled
def _tridiagonal(contrasts: Contrasts, structure: Isotropic, sets: Array, lengths: Array, count: int) -> Array:
    """The (2, room) bands of T, for each of the first `count` pairs of a data set and a range."""

    def one(item: tuple[Array, Array]) -> Array:
        sites, u, v, dof = (x[item[0]] if len(x) > 1 else x[0] for x in contrasts)
        matrix = eqx.tree_at(lambda s: (s.sill, s.range), structure, (1.0, item[1]))(sites)
        pushed = matrix @ u
        pushed -= v @ (u.T @ pushed) / 2
        reflected = matrix - jnp.hstack([v, pushed]) @ jnp.hstack([pushed, v]).T
        kept = jnp.arange(len(sites)) < dof
        _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(jnp.where(kept & kept[:, None], reflected, 0))
        return jnp.stack([diagonal, jnp.pad(beside, (1, 0))])

    return map_first(one, (sets, lengths), count)


def _pivots_of_few(bands: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log determinant and the last pivot of T + gI, for a few T and each of their `ratios` g.

    LAPACK factors all these matrices as one long one. It stops at any that fails, and is restarted at the next T.
    """
    size = bands.shape[2]
    pivots = (bands[:, :1, ::-1] + ratios[..., None]).reshape(-1, size)
    beside = bands[:, 1, ::-1].repeat(ratios.shape[1], axis=0)
    start = 0
    while start < len(pivots):
        found, _, failed = dpttrf(pivots[start:].ravel(), beside[start:].ravel()[:-1])
        end = start + (failed - 1) // size if failed else len(pivots)
        pivots[start:end] = found.reshape(-1, size)[: end - start]
        start = (end // ratios.shape[1] + 1) * ratios.shape[1]
        pivots[end:start] = np.nan
    return np.log(pivots).sum(axis=1).reshape(ratios.shape), pivots[:, -1].reshape(ratios.shape)


def _pivots_of_many(bands: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same results as `_pivots_of_few`, computed a row at a time across all the matrices.

    Eight pivots are multiplied before their logarithm is taken.
    """
    diagonals = bands[:, 0].T[::-1, :, None]
    squares = bands[:, 1].T[::-1, :, None] ** 2
    pivot = diagonals[0] + ratios
    log_det = np.zeros(pivot.shape)
    product = pivot.copy()
    least = pivot.copy()
    for row in range(1, len(diagonals)):
        np.divide(squares[row - 1], pivot, out=pivot)
        np.subtract(ratios, pivot, out=pivot)
        pivot += diagonals[row]
        product *= pivot
        np.minimum(least, pivot, out=least)
        if row % 8 == 0:
            log_det += np.log(product)
            product.fill(1)
    return np.where(least > 0, log_det + np.log(product), np.nan), pivot


def _at_ratios(bands: np.ndarray, dofs: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log-likelihood and the best sill, for (b, 2, room) bands at (b, k) decreasing values of log g.

    The residuals are taken to have a mean square of 1. Each matrix is factored from its last row, so that its last
    pivot is 1 / (T + gI)⁻¹₁₁. Rounding can spoil the smallest g, whose loss is then infinite.
    """
    bands = bands[..., : dofs.max()]
    ratios = np.exp(logs)
    with np.errstate(all="ignore"):
        log_det, last = (_pivots_of_many if len(bands) > _MOST_SINGLY else _pivots_of_few)(bands, ratios)
        log_det -= (dofs.max() - dofs)[:, None] * logs  # Each row of padding has the pivot g.
        values = (log_det + dofs[:, None] * (1 - np.log(last))) / 2
        return np.where(np.isnan(values), np.inf, values), 1 / last


def _profiled(bands: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """Find the best g for each of b matrices T, and return (b, 3) rows of minus the log-likelihood, the sill and g.

    The search uses three ever finer grids, and then the vertex of a parabola.
    """
    rows = np.arange(len(bands))
    logs = np.tile(_RATIOS, (len(bands), 1))
    for _ in range(2):
        best = _at_ratios(bands, dofs, logs)[0].argmin(axis=1)
        high, low = logs[rows, np.maximum(best - 1, 0)], logs[rows, np.minimum(best + 1, logs.shape[1] - 1)]
        logs = high[:, None] + (low - high)[:, None] * _ZOOM
    values = np.full((len(bands), len(_ZOOM) + 2), np.inf)
    values[:, 1:-1] = _at_ratios(bands, dofs, logs)[0]
    best = values[:, 1:-1].argmin(axis=1)
    with np.errstate(invalid="ignore"):
        fall, rise = (values[rows, best + side] - values[rows, best + 1] for side in (0, 2))
        log = logs[rows, best] + (low - high) * _ZOOM[1] * np.nan_to_num((fall - rise) / (2 * (fall + rise)))
    return np.column_stack([*_at_ratios(bands, dofs, log[:, None]), np.exp(log)])


class Brackets(NamedTuple):
    """Each data set's best range so far for one structure, between the nearest ranges tried on either side.

    If the best is the shortest or longest that was tried, it serves as its own missing neighbour.
    """

    points: np.ndarray  # (G, 3, 4): the log of the range, minus the log-likelihood, the sill, and g

    @classmethod
    def among(cls, points: np.ndarray) -> "Brackets":
        """Bracket the best of (G, k, 4) points, which are in the order of their ranges."""
        around = (points[..., 1].argmin(axis=1)[:, None] + np.arange(-1, 2)).clip(0, points.shape[1] - 1)
        return cls(np.take_along_axis(points, around[..., None], axis=1))

    def add(self, sets: np.ndarray, new: np.ndarray) -> None:
        """Narrow the brackets of b data sets in place, with (b, 4) new points that lie inside them."""
        points = np.concatenate([self.points[sets], new[:, None]], axis=1)
        ordered = np.take_along_axis(points, points[..., :1].argsort(axis=1, kind="stable"), axis=1)
        is_copy = np.diff(ordered[..., 0], axis=1, append=np.inf) == 0
        ordered[is_copy[:, 0], :3] = ordered[is_copy[:, 0], 1:]  # A repeated first point would hide the new one.
        self.points[sets] = Brackets.among(ordered).points

    @property
    def best(self) -> np.ndarray:
        return self.points[:, 1]

    def prospects(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each loss can still fall inside its bracket if it is convex there, and the next log range to try.

        That next point is the vertex of the parabola, unless it would hardly narrow the bracket.
        """
        before, after = np.diff(self.points[..., 0]).T
        fall, rise = self.points[:, ::2, 1].T - self.best[:, 1]
        with np.errstate(all="ignore"):
            gain = np.maximum(fall * after / before, rise * before / after)
            step = np.nan_to_num((fall * after**2 - rise * before**2) / (2 * (fall * after + rise * before)))
        gain = np.where(before * after > 0, gain, np.where(before + after > 0.2, fall + rise, 0))
        wider = np.where(after > before, after, -before)
        return np.nan_to_num(gain), self.best[:, 0] + np.where(np.abs(step) > 0.1 * np.abs(wider), step, 0.1 * wider)


def _scanned(scales: Sequence[Scales], kinked: bool) -> np.ndarray:
    """The (G, k) log ranges that are tried first.

    A `kinked` structure, whose correlation ends at its range, has a rough profile likelihood and so needs more.
    """
    shortest, longest = np.log([(own.shortest, own.longest) for own in scales]).T
    usual = np.linspace(shortest + np.log(1.5 if kinked else 0.5), longest + np.log(2), 9 if kinked else 4)
    return np.sort(np.column_stack([shortest - np.log(FARTHEST), *usual, longest + np.log(FARTHEST)]))


def _reflections(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The QR decomposition of (G, n, k) columns, as the U and V for which Q = I − UV′, and the diagonal of R."""
    packed, factors = np.linalg.qr(columns, mode="raw")
    v = np.tril(packed.mT, -1) + np.eye(*columns.shape[1:])
    u = v * factors[:, None]
    for k in range(1, columns.shape[2]):
        u[..., k : k + 1] -= u[..., :k] @ (v[..., :k].mT @ u[..., k : k + 1])
    return u, v, np.diagonal(packed, axis1=1, axis2=2)


class Profiles:
    """The profile likelihoods of G data sets, whose designs have the same number of columns.

    The sites are given with each call, so that a search for anisotropy can move them.
    """

    def __init__(self, designs: Sequence[np.ndarray], values: Sequence[np.ndarray], room: int):
        self.room = room
        self.terms = designs[0].shape[1]
        self.dofs = np.array([len(own) for own in values]) - self.terms
        columns = [with_zeros(np.column_stack(own), room) for own in zip(designs, values, strict=True)]
        with one_blas_thread():
            *factors, diagonal = _reflections(np.array(columns))
        shape = len(columns), room, term_room(self.terms + 1, dense=True)
        self.factors = jax.device_put([self._trend_last(with_zeros(x, *shape)) for x in factors])
        self.squares = diagonal[:, -1] ** 2 / self.dofs
        self.constants = self.dofs * np.log(self.squares) / 2 + np.log(np.abs(diagonal[:, :-1])).sum(axis=1)

    def _trend_last(self, rows: np.ndarray) -> np.ndarray:
        """Rotate the rows, so that the first columns of Q, which span the trend, come last in I − UV′."""
        return np.roll(rows, -self.terms, axis=1)

    def _contrasts(self, sites: Sequence[np.ndarray]) -> Contrasts:
        padded = self._trend_last(np.array([with_copies(own, self.room) for own in sites]))
        return jax.device_put(Contrasts(padded, self.factors[0], self.factors[1], self.dofs))

    def _points(self, contrasts: Contrasts, structure: Isotropic, sets: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The points for `Brackets`, at pairs of a data set and a log range. `places` holds the log ranges."""
        room = _MOST_SCANNED * len(self.dofs)
        items = with_copies(sets, room), with_copies(np.exp(places), room)
        bands = np.asarray(_tridiagonal(contrasts, structure, *items, len(sets)))[: len(sets)]
        return np.column_stack([places, _profiled(bands, self.dofs[sets])])

    def at(self, template: Covariance, sites: Sequence[np.ndarray]) -> np.ndarray:
        """Minus each data set's log-likelihood, with a range of 1 and the best sill and nugget."""
        sets = np.arange(len(self.dofs))
        structure = _unit(template)
        return self._points(self._contrasts(sites), structure, sets, 0.0 * sets)[:, 1] + self.constants

    def _model(self, template: Covariance, index: int, best: np.ndarray, variance: float) -> Covariance:
        """The template with the values of a `Brackets` point, in the units of the data set with this index."""
        sill = best[2] * self.squares[index]
        numbers = sill, np.exp(best[0]), max(sill * best[3], LEAST_SHARE * variance)
        leaves = 0, 1, len(jax.tree.leaves(template)) - 1  # the indices of the sill, the range and the nugget
        return with_leaves(template, dict(zip(leaves, map(float, numbers), strict=True)))

    def most_likely(
        self,
        handicaps: Sequence[tuple[Covariance, Numeric]],
        sites: Sequence[np.ndarray],
        scales: Sequence[Scales],
        shown: SilentBar,
    ) -> list[tuple[Covariance, float]]:
        """Fit the templates to each data set, and return its best model and minus the log-likelihood of that.

        Each template comes with a handicap, which is added to its loss when the templates are compared.
        """
        contrasts = self._contrasts(sites)
        count = len(self.dofs)
        structures = [_unit(template) for template, _ in handicaps]
        penalties = np.array([np.broadcast_to(handicap, count) for _, handicap in handicaps])

        def scan(structure: Isotropic) -> Brackets:
            places = _scanned(scales, np.isfinite(structure.reach))
            points = self._points(contrasts, structure, np.arange(count).repeat(places.shape[1]), places.ravel())
            return Brackets.among(points.reshape(*places.shape, -1))

        # Each structure has a curve of loss against range. Only the curve that could yet be lowest is refined.
        tolerance = _TOLERANCE if len(structures) == 1 else _ROUGH_TOLERANCE
        with one_blas_thread():
            curves = list((on_all_cores if self.room > _LARGEST_UNSHARED else map)(scan, structures))
            for _ in range(_MOST_STEPS):
                shown.update()
                every = Brackets(np.concatenate([curve.points for curve in curves]))
                gains, places, values = np.reshape([*every.prospects(), every.best[:, 1]], (3, -1, count))
                lowest = (values + penalties - gains).argmin(axis=0)
                is_open = gains[lowest, np.arange(count)] >= tolerance
                if not is_open.any():
                    break
                for index, (curve, structure) in enumerate(zip(curves, structures, strict=True)):
                    if len(sets := np.flatnonzero(is_open & (lowest == index))):
                        curve.add(sets, self._points(contrasts, structure, sets, places[index, sets]))
        winners = (np.array([curve.best[:, 1] for curve in curves]) + penalties).argmin(axis=0)
        found = []
        for index, winner in enumerate(winners):
            best = curves[winner].best[index]
            model = self._model(handicaps[winner][0], index, best, scales[index].variance)
            found.append((model, best[1] + self.constants[index]))
        return found


def _unit(template: Covariance) -> Isotropic:
    """The template's structure without its nugget. `_tridiagonal` sets its sill to 1, and supplies its range."""
    return cast(Isotropic, in_closed_form(template.parts[0]))


def of_one(design: np.ndarray, values: np.ndarray) -> Profiles:
    """The `Profiles` of a single data set.

    The cost grows as the cube of the room. Just past 64 sites the usual padding to 96 would triple it, so 80 is used.
    """
    return Profiles([design], [values], 80 if 64 < len(values) <= 80 else row_room(len(values)))
