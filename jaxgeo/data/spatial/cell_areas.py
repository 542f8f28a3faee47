"""The ground that each cell of a grid covers, whether the cells come as a raster or as the rows of a table.

A cell's *footprint* is a parallelogram about its centre, whose sides are inferred from the neighbouring centres. Totals
and means over an area use the footprints' sizes, and the share of each that lies inside the area.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import cosdg, sindg

from jaxgeo.core.geometry.polygons import Region, cross
from jaxgeo.core.geometry.sphere import EARTH_RADIUS, unit_vectors
from jaxgeo.data.spatial import globe
from jaxgeo.data.spatial.grids import lattice

Axis = tuple[np.ndarray, np.ndarray]  # an axis's sorted values, and the index of each cell among them
_KM_PER_DEGREE = np.deg2rad(EARTH_RADIUS)
_POINT = 1e-6  # a tiny length, which sets the side of the square that stands for a point or for a cell at a pole
_NEGLIGIBLE = 1e-7  # a cell is ignored if its share in a region is below this fraction of the largest share
_FEWEST = 8  # the fewest neighbours from which a lattice can be recognised
_EXAMINED = 20_000  # the most cells whose shape is estimated; any others copy the nearest of these
_OFF_LATTICE = 0.12  # the RMS distance, in steps, by which neighbours may miss a lattice; random ones miss by 0.25


class Footprints(NamedTuple):
    """The footprints of c cells, as parallelograms in the sites' coordinates."""

    centres: np.ndarray  # (c, 2)
    sides: np.ndarray  # (c, 2, 2): a row for each of two sides that meet
    sizes: np.ndarray  # (c,) areas in squared units, or km² on the globe; NaN for scattered points
    geographic: bool

    @property
    def are_points(self) -> bool:
        return bool(np.isnan(self.sizes).any())


class CellShares:
    """An index of cells that finds the share of each that lies in a region. It is built once for many regions."""

    def __init__(self, cells: Footprints):
        self.cells = cells
        self._order = np.argsort(cells.centres[:, 1], kind="stable")
        self._x, self._y = cells.centres[self._order].T.copy()
        self._reach = np.nanmax(np.abs(cells.sides).sum(axis=1), axis=0) / 2
        self._span = np.nanmin(self._x) - self._reach[0], np.nanmax(self._x) + self._reach[0]

    def _windings(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The cells near a region, and the region's winding number averaged over each: its signed share."""
        low, high = region.bounds + np.array([-self._reach, self._reach])
        band = slice(*np.searchsorted(self._y, [low[1], high[1]]))
        rows = self._order[band][(self._x[band] >= low[0]) & (self._x[band] <= high[0])]
        return rows, region.mean_winding(self.cells.centres[rows], self.cells.sides[rows])

    def of(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the cells that a region meets, and the share of each that lies inside it.

        The shares of regions that have an edge in common add up to those of their union.
        """
        copies = globe.shifted_copies(region, *self._span) if self.cells.geographic else [region]
        found = [(np.zeros(0, int), np.zeros(0)), *map(self._windings, copies)]
        rows, place = np.unique(np.concatenate([own[0] for own in found]), return_inverse=True)
        shares = np.bincount(place, np.concatenate([own[1] for own in found]))
        # A ring that crosses itself winds the other way about some of its parts.
        shares = np.minimum(np.abs(shares), 1)
        kept = shares > _NEGLIGIBLE * shares.max(initial=1e-3)
        return rows[kept], shares[kept]


def area_of(region: Region, geographic: bool) -> float:
    """The area of a region, in squared units of the coordinates, or in km² on the globe."""
    if not geographic:
        return float(cross(region.starts - region.starts[0], region.ends - region.starts[0]).sum() / 2)
    steps = region.ends - region.starts
    middles = (region.starts + region.ends) / 2
    mean_sines = sindg(middles[:, 1].clip(-90, 90)) * np.sinc(steps[:, 1] / 360)
    return float(-(EARTH_RADIUS**2) * np.deg2rad(steps[:, 0]) @ mean_sines)


def _bounds(axis: np.ndarray) -> np.ndarray:
    """The (2, n) edges of the cells along a sorted axis, which lie midway between their centres.

    A gap that is about twice as wide as those beside it, or wider, is taken as missing cells and is not filled.
    """
    steps = np.diff(axis)
    beside = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
    halves = np.where((steps > 1.9 * beside) & (beside > 0), beside, steps) / 2
    return np.array([axis - np.append(halves[0], halves), axis + np.append(halves, halves[-1])])


def _rectangles(across: Axis, up: Axis, geographic: bool) -> Footprints:
    """The footprints of cells that lie in rows and columns along the two axes."""
    x = _bounds(across[0])
    y = _bounds(up[0])
    if geographic:  # the first and last columns split any overlap between them, and a row beside a pole ends at it
        overlap = max(np.ptp(x) - 360, 0)
        x = x.clip(x.min() + overlap / 2, x.max() - overlap / 2)
        y = np.where(90 - np.abs(y) < 0.499 * np.diff(y, axis=0).min(), 90 * np.sign(y), y)
    left, right = x[:, across[1]]
    bottom, top = y[:, up[1]]
    lengths = np.column_stack([right - left, top - bottom])
    sizes = lengths.prod(axis=1)
    if geographic:
        sizes = EARTH_RADIUS**2 * np.deg2rad(right - left) * (sindg(top) - sindg(bottom))
    sides = np.maximum(lengths, 1e-9 * lengths.max())[:, None] * np.eye(2)
    return Footprints(np.column_stack([left + right, bottom + top]) / 2, sides, sizes, geographic)


def _in_space(points: np.ndarray, geographic: bool) -> np.ndarray:
    """The points in Cartesian coordinates. Longitudes and latitudes become km from the Earth's centre."""
    return EARTH_RADIUS * unit_vectors(points) if geographic else points


def _on_the_ground(vectors: np.ndarray, points: np.ndarray, geographic: bool) -> np.ndarray:
    """Resolve (c, k, d) Cartesian vectors into their (c, k, 2) components east and north at each point."""
    if not geographic:
        return vectors
    east = unit_vectors(points * [1, 0] + [90, 0])
    north = unit_vectors(points + np.array([0, 90]))
    return vectors @ np.stack([east, north], axis=-1)


def _parallelograms(points: np.ndarray, sides: np.ndarray, geographic: bool) -> Footprints:
    """The footprints of cells with these centres and sides. On the globe the sides are in km east and north."""
    sizes = np.abs(cross(sides[:, 0], sides[:, 1]))
    if not geographic:
        return Footprints(points, sides, sizes, geographic)
    reach = np.abs(sides).sum(axis=(1, 2)) / _KM_PER_DEGREE
    degrees = sides / _KM_PER_DEGREE
    degrees[..., 0] /= cosdg(points[:, 1:]).clip(min=_POINT)
    # Beside a pole a cell is not a parallelogram in degrees, so its whole area is put at its centre.
    polar = 90 - np.abs(points[:, 1]) < reach / 2
    degrees[polar] = _POINT * np.eye(2)
    centres = np.column_stack([points[:, 0], points[:, 1].clip(_POINT - 90, 90 - _POINT)])
    return Footprints(centres, degrees, sizes, geographic)


def _points(points: np.ndarray, geographic: bool) -> Footprints:
    """The footprints of scattered points: tiny squares, so that a point on an edge is split between its two sides."""
    side = 1e-3 * _POINT * max(np.abs(points).max(), np.ptp(points, axis=0).max(), _POINT)
    return Footprints(points, np.tile(side * np.eye(2), (len(points), 1, 1)), np.full(len(points), np.nan), geographic)


def _axes(points: np.ndarray) -> list[Axis] | None:
    """The two axes of the points, if they are cells in rows and columns; otherwise None."""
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
    """Fit a lattice to the (c, k, 2) offsets from each cell to its nearest neighbours.

    The result is the (c, 2, 2) steps of each cell's lattice, and whether its neighbours lie close to that lattice.
    """
    lengths = np.linalg.norm(offsets, axis=-1)
    askew = np.abs(cross(offsets[:, :1], offsets)) > 0.6 * lengths[:, :1] * lengths
    found = askew.any(axis=1)
    steps = np.stack([offsets[:, 0], offsets[np.arange(len(offsets)), askew.argmax(axis=1)]], axis=1)
    # The nearest cells tend to be those that errors have brought closer, so the steps are refitted to more of them.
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
    """The sides of cells on a lattice that is rotated, curved or slightly irregular; None if there is no lattice."""
    spatial = _in_space(points, geographic)
    some = np.random.default_rng(0).permutation(len(points))[:_EXAMINED]
    tree = KDTree(spatial, balanced_tree=False)
    for wanted in (20, 80):  # the 20 nearest to a long, narrow cell may all lie in its own row
        if (count := min(wanted, len(points) - 1)) < _FEWEST:
            break
        vectors = spatial[tree.query(spatial[some], count + 1)[1][:, 1:]] - spatial[some, None]
        sides, regular = _lattice_through(_on_the_ground(vectors, points[some], geographic))
        if regular.mean() >= 0.4:
            return sides[regular][KDTree(spatial[some[regular]]).query(spatial)[1]]
    return None


def of_table(points: np.ndarray, geographic: bool) -> Footprints:
    """The footprints of distinct cells with these (c, 2) centres. Their sizes are inferred from their spacing."""
    if axes := _axes(points):
        return _rectangles(axes[0], axes[1], geographic)
    sides = _local_sides(points, geographic)
    return _points(points, geographic) if sides is None else _parallelograms(points, sides, geographic)


def _is_upright(mesh: np.ndarray) -> bool:
    """Whether x changes only from column to column of a mesh, and y only from row to row."""
    return bool((mesh[..., 0] == mesh[:1, :, 0]).all() and (mesh[..., 1] == mesh[:, :1, 1]).all())


def of_raster(mesh: np.ndarray, geographic: bool) -> Footprints:
    """The footprints of a raster's cells, from their (rows, columns, 2) centres, of which some may be NaN."""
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
    if (placed & ~whole).any():  # a cell at a projection's rim copies the nearest that has all its neighbours
        sides[placed & ~whole] = sides[whole][KDTree(points[whole]).query(points[placed & ~whole])[1]]
    return _parallelograms(points, sides, geographic)
