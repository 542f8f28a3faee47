"""The ground that cells stand for, and the share of it that a polygon covers."""

import numpy as np
import pytest

from jaxgeo.core.geometry.polygons import Region
from jaxgeo.data.spatial import cell_areas
from jaxgeo.data.spatial.cell_areas import CellShares, Footprints

shapely, pyproj = pytest.importorskip("shapely"), pytest.importorskip("pyproj")


def rings(shape):
    return [[np.array(ring.coords) for ring in (part.exterior, *part.interiors)] for part in shapely.get_parts(shape)]


def lattice(columns, rows, steps=(1.0, 1.0)):
    return np.indices((columns, rows)).reshape(2, -1).T * np.array(steps)


@pytest.mark.parametrize("seed", range(10))
def test_shares_are_those_of_shapely(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(0, 10, (5, 2))), random.uniform(0.2, 3, 5), quad_segs=3)
    shape = shapely.union_all([*discs[1:], shapely.box(1, 1, 4, 3)]).difference(discs[0])
    # Half of the cells are unit squares whose edges and corners lie on the box's own.
    centres = np.vstack([random.uniform(-1, 11, (100, 2)), lattice(10, 10) + 0.5])
    sides = np.vstack([random.normal(size=(100, 2, 2)), np.tile(np.eye(2), (100, 1, 1))])
    cells = shapely.polygons(centres[:, None] + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ sides)
    rows, shares = CellShares(Footprints(centres, sides, shapely.area(cells), False)).of(Region.of(rings(shape)))
    expected = shapely.area(shapely.intersection(cells, shape)) / shapely.area(cells)
    np.testing.assert_allclose(np.bincount(rows, shares, 200), expected, atol=2e-7)


@pytest.mark.parametrize("steps", [(100, 100), (100, 30), (20, 150)])
@pytest.mark.parametrize("angle, jitter", [(0, 0), (0, 0.01), (0.6, 0), (2, 0.05)])
def test_cells_on_a_turned_or_rough_lattice_have_their_size(steps, angle, jitter):
    random, points = np.random.default_rng(0), lattice(40, 40)
    points = points[np.abs(points[:, 0] - points[:, 1]) < 9]
    points = (points + random.uniform(-jitter, jitter, points.shape)) * steps
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    assert cell_areas.of_table(5e5 + points @ turn, False).sizes.mean() == pytest.approx(np.prod(steps), rel=0.005)


@pytest.mark.parametrize("crs, origin", [(32609, (5e5, 57e5)), (3031, (-3e4, -3e4)), (3460, (2.1e6, 4e6))])
@pytest.mark.parametrize("digits", [3, 10])
def test_projected_cells_listed_in_degrees(crs, origin, digits):
    """In UTM, about the South Pole and across the date line."""
    points = lattice(30, 30, (2000, 2000)) + origin
    degrees = np.column_stack(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*points.T))
    true = 4 / pyproj.Proj(crs).get_factors(*degrees.T).areal_scale
    found = cell_areas.of_table(degrees.round(digits), True)
    assert found.sizes.sum() == pytest.approx(true.sum(), rel=0.012)  # the sphere's curvature is not the ellipsoid's


def test_two_resolutions_and_separate_patches():
    fine, coarse = lattice(30, 30) + 0.5, 2 * lattice(15, 15) + [31, 1]
    assert cell_areas.of_table(np.vstack([fine, coarse]), False).sizes.sum() == pytest.approx(1800, rel=0.03)
    assert cell_areas.of_table(np.vstack([fine, fine + np.array([1000, 0])]), False).sizes.sum() == pytest.approx(1800)


@pytest.mark.parametrize("count", [1, 3, 12, 40, 3000])
@pytest.mark.parametrize("whole", [False, True])
def test_scattered_points_have_no_size(count, whole):
    points = np.random.default_rng(count).uniform(0, 200, (count, 2))
    assert cell_areas.of_table(np.unique(points.round(), axis=0) if whole else points, False).are_points


@pytest.mark.parametrize(
    "east, north", [(np.arange(-180, 181, 4), np.arange(-90, 91, 4)), (range(0, 365, 7), [-60, 0, 60])]
)
def test_the_cells_of_a_world_map_cover_the_globe_once(east, north):
    cells = cell_areas.of_raster(np.dstack(np.meshgrid(east, north)).astype(float), True)
    assert cells.sizes.sum() == pytest.approx(4 * np.pi * 6371.0088**2)
