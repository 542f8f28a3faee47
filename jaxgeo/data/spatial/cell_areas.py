"""The ground that each cell of a grid stands for, whether the cells come as a raster or as the rows of a table."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import cosdg, sindg

from jaxgeo.core.geometry.polygons import Region, cross
from jaxgeo.core.geometry.sphere import EARTH_RADIUS, unit_vectors
from jaxgeo.data.spatial import globe
from jaxgeo.data.spatial.grids import lattice

Axis = tuple[np.ndarray, np.ndarray]  # its values in order, and the place of every cell along it
_KM_PER_DEGREE = np.deg2rad(EARTH_RADIUS)
_POINT = 1e-6  # the side of what stands for a point, as a share of the whole width or of a cell's
_NEGLIGIBLE = 1e-7  # share of a cell
_FEWEST = 8  # neighbours that can show a lattice
_EXAMINED = 20_000  # cells, from which the others of a larger table take their shape
_OFF_LATTICE = 0.12  # steps, by which neighbours may miss a lattice in root mean square; random ones miss by 0.25


class Footprints(NamedTuple):
    """Cells as parallelograms in the sites' coordinates."""

    centres: np.ndarray  # (c, 2)
    sides: np.ndarray  # (c, 2, 2): a row for each of two sides that meet
    sizes: np.ndarray  # (c,) in squared units, or km² on the globe; NaN for scattered points, which have none
    geographic: bool

    @property
    def are_points(self) -> bool:
        return bool(np.isnan(self.sizes).any())


class CellShares:
    """Finds the share of each cell that lies in a region, for many regions."""

    def __init__(self, cells: Footprints):
        self.cells = cells
        self._order = np.argsort(cells.centres[:, 1], kind="stable")
        self._x, self._y = cells.centres[self._order].T.copy()
        self._reach = np.nanmax(np.abs(cells.sides).sum(axis=1), axis=0) / 2
        self._span = np.nanmin(self._x) - self._reach[0], np.nanmax(self._x) + self._reach[0]

    def _windings(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        low, high = region.bounds + np.array([-self._reach, self._reach])
        band = slice(*np.searchsorted(self._y, [low[1], high[1]]))
        rows = self._order[band][(self._x[band] >= low[0]) & (self._x[band] <= high[0])]
        return rows, region.mean_winding(self.cells.centres[rows], self.cells.sides[rows])

    def of(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The cells that the region meets, and their shares. Those of regions that share an edge add up."""
        copies = globe.turned(region, *self._span) if self.cells.geographic else [region]
        found = [(np.zeros(0, int), np.zeros(0)), *map(self._windings, copies)]
        rows, place = np.unique(np.concatenate([own[0] for own in found]), return_inverse=True)
        shares = np.bincount(place, np.concatenate([own[1] for own in found]))
        # A ring that crosses itself winds the other way about some of its parts.
        shares = np.minimum(np.abs(shares), 1)
        return rows[kept := shares > _NEGLIGIBLE * shares.max(initial=1e-3)], shares[kept]


def area_of(region: Region, geographic: bool) -> float:
    """In squared units, or km² on the globe."""
    if not geographic:
        return float(cross(region.starts - region.starts[0], region.ends - region.starts[0]).sum() / 2)
    steps = region.ends - region.starts
    middles = (region.starts + region.ends) / 2
    mean_sines = sindg(middles[:, 1].clip(-90, 90)) * np.sinc(steps[:, 1] / 360)
    return float(-(EARTH_RADIUS**2) * np.deg2rad(steps[:, 0]) @ mean_sines)


def _bounds(axis: np.ndarray) -> np.ndarray:
    """The (2, n) edges of the cells along a sorted axis: midway between their centres, unless some are left out."""
    steps = np.diff(axis)
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    halves = np.where((steps > 1.9 * beside) & (beside > 0), beside, steps) / 2
    return np.array([axis - np.append(halves[0], halves), axis + np.append(halves, halves[-1])])


def _rectangles(across: Axis, up: Axis, geographic: bool) -> Footprints:
    x, y = _bounds(across[0]), _bounds(up[0])
    if geographic:  # the first and the last column share what both cover, and a row beside a pole ends there
        overlap = max(np.ptp(x) - 360, 0)
        x = x.clip(x.min() + overlap / 2, x.max() - overlap / 2)
        y = np.where(90 - np.abs(y) < 0.499 * np.diff(y, axis=0).min(), 90 * np.sign(y), y)
    (left, right) = x[:, across[1]]
    (bottom, top) = y[:, up[1]]
    lengths = np.column_stack([right - left, top - bottom])
    sizes = lengths.prod(axis=1)
    if geographic:
        sizes = EARTH_RADIUS**2 * np.deg2rad(right - left) * (sindg(top) - sindg(bottom))
    sides = np.maximum(lengths, 1e-9 * lengths.max())[:, None] * np.eye(2)
    return Footprints(np.column_stack([left + right, bottom + top]) / 2, sides, sizes, geographic)


def _in_space(points: np.ndarray, geographic: bool) -> np.ndarray:
    return EARTH_RADIUS * unit_vectors(points) if geographic else points


def _on_the_ground(vectors: np.ndarray, points: np.ndarray, geographic: bool) -> np.ndarray:
    """(c, k, d) vectors in space, as their (c, k, 2) lengths to the east and the north of each point."""
    if not geographic:
        return vectors
    east, north = unit_vectors(points * [1, 0] + [90, 0]), unit_vectors(points + np.array([0, 90]))
    return vectors @ np.stack([east, north], axis=-1)


def _parallelograms(points: np.ndarray, sides: np.ndarray, geographic: bool) -> Footprints:
    """From sides on the ground."""
    sizes = np.abs(cross(sides[:, 0], sides[:, 1]))
    if not geographic:
        return Footprints(points, sides, sizes, geographic)
    reach = np.abs(sides).sum(axis=(1, 2)) / _KM_PER_DEGREE
    degrees = sides / _KM_PER_DEGREE
    degrees[..., 0] /= cosdg(points[:, 1:]).clip(min=_POINT)
    # Beside a pole a cell is no parallelogram in degrees, so there it belongs wholly to where its centre is.
    polar = 90 - np.abs(points[:, 1]) < reach / 2
    degrees[polar] = _POINT * np.eye(2)
    centres = np.column_stack([points[:, 0], points[:, 1].clip(_POINT - 90, 90 - _POINT)])
    return Footprints(centres, degrees, sizes, geographic)


def _points(points: np.ndarray, geographic: bool) -> Footprints:
    """A tiny square stands for each, so that a point on an edge is shared between the two sides."""
    side = 1e-3 * _POINT * max(np.abs(points).max(), np.ptp(points, axis=0).max(), _POINT)
    return Footprints(points, np.tile(side * np.eye(2), (len(points), 1, 1)), np.full(len(points), np.nan), geographic)


def _axes(points: np.ndarray) -> list[Axis] | None:
    """Two axes and each point's place along them, if the points are cells in rows and columns."""
    distinct: list[Axis] = [np.unique(values, return_inverse=True) for values in points.T]
    regular = [axis for values in points.T if (axis := lattice(values))]
    if len(regular) == 2:
        # Rounded coordinates lie on a fine lattice too, but few of them have a neighbour on it.
        width = len(regular[0][0]) + 1
        numbers = regular[0][1] + width * regular[1][1]
        beside = [np.isin(numbers + step, numbers) | np.isin(numbers - step, numbers) for step in (1, width)]
        if min(map(np.mean, beside)) >= 0.6:
            return regular
    counts = [len(axis) for axis, _ in distinct]
    return distinct if min(counts) > 1 and np.prod(counts) == len(points) else None


def _lattice_through(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (c, k, 2) offsets to the nearest cells, the (c, 2, 2) steps of a lattice and whether they all lie on it."""
    lengths = np.linalg.norm(offsets, axis=-1)
    askew = np.abs(cross(offsets[:, :1], offsets)) > 0.6 * lengths[:, :1] * lengths
    found = askew.any(axis=1)
    steps = np.stack([offsets[:, 0], offsets[np.arange(len(offsets)), askew.argmax(axis=1)]], axis=1)
    # The nearest cells are those that errors have brought closer, so the steps are fitted to more and more of them.
    for near in (offsets[:, : offsets.shape[1] // 3 + 2], offsets, offsets):
        steps[~found] = np.eye(2)
        counts = np.round(near @ np.linalg.inv(steps))
        steps = np.linalg.pinv(counts) @ near
        found &= np.abs(np.linalg.det(steps)) > 0.1 * lengths[:, 0] ** 2
    steps[~found] = np.eye(2)
    misses = np.sqrt(((offsets @ np.linalg.inv(steps) - counts) ** 2).mean(axis=(1, 2)))
    adjacent = (np.abs(counts).sum(axis=-1) == 1).sum(axis=1)
    return steps, found & (misses < _OFF_LATTICE) & (adjacent >= 3)


def _local_sides(points: np.ndarray, geographic: bool) -> np.ndarray | None:
    """The sides on the ground of cells on a lattice that is turned, bent or roughly kept; None if there is none."""
    spatial = _in_space(points, geographic)
    some = np.random.default_rng(0).permutation(len(points))[:_EXAMINED]
    tree = KDTree(spatial, balanced_tree=False)
    for wanted in (20, 80):  # those nearest to a long, narrow cell are all in its own row
        if (count := min(wanted, len(points) - 1)) < _FEWEST:
            break
        vectors = spatial[tree.query(spatial[some], count + 1)[1][:, 1:]] - spatial[some, None]
        sides, regular = _lattice_through(_on_the_ground(vectors, points[some], geographic))
        if regular.mean() >= 0.4:
            return sides[regular][KDTree(spatial[some[regular]]).query(spatial)[1]]
    return None


def of_table(points: np.ndarray, geographic: bool) -> Footprints:
    """From the (c, 2) centres of distinct cells, whose sizes follow from their spacing."""
    if axes := _axes(points):
        return _rectangles(axes[0], axes[1], geographic)
    sides = _local_sides(points, geographic)
    return _points(points, geographic) if sides is None else _parallelograms(points, sides, geographic)


def _is_upright(mesh: np.ndarray) -> bool:
    return bool((mesh[..., 0] == mesh[:1, :, 0]).all() and (mesh[..., 1] == mesh[:, :1, 1]).all())


def of_raster(mesh: np.ndarray, geographic: bool) -> Footprints:
    """From the (rows, columns, 2) centres of a raster's cells, some of which may have no position."""
    points = mesh.reshape(-1, 2)
    if min(mesh.shape[:2]) < 2:
        return _points(np.nan_to_num(points), geographic)
    if _is_upright(mesh) or _is_upright(mesh.swapaxes(0, 1)):
        x = np.unwrap(np.unwrap(mesh[..., 0], period=360), axis=0, period=360) if geographic else mesh[..., 0]
        across, up = (np.unique(values, return_inverse=True) for values in (x.ravel(), points[:, 1]))
        return _rectangles(across, up, geographic)
    spatial = _in_space(points, geographic).reshape(*mesh.shape[:2], -1)
    vectors = np.stack([np.gradient(spatial, axis=axis).reshape(len(points), -1) for axis in (0, 1)], axis=1)
    sides = _on_the_ground(vectors, points, geographic)
    placed = np.isfinite(points).all(axis=1)
    whole = np.isfinite(sides).all(axis=(1, 2))
    if (placed & ~whole).any():  # at the rim of a projection, a cell is like the nearest that has all its neighbours
        sides[placed & ~whole] = sides[whole][KDTree(points[whole]).query(points[placed & ~whole])[1]]
    return _parallelograms(points, sides, geographic)
