"""The design and the judging of networks."""

import json

import numpy as np
import pytest
from matplotlib.path import Path

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget, Spherical

MODEL = Spherical(1.0, 6.0) + Nugget(0.1)
ELL = np.array([[0, 0], [10, 0], [10, 3], [3, 3], [3, 8], [0, 8]])


@pytest.mark.parametrize(("degree", "trend"), [(0, "1"), (1, "x + y")])
def test_the_standard_error_is_krigings(degree, trend):
    network = jg.network.design(MODEL, (0, 0, 12, 6), (3, 2), degree=degree)
    assert network.stations[["x", "y"]].values.tolist() == [[x, y] for y in (1.5, 4.5) for x in (2, 6, 10)]
    sd = jg.kriging.fit(f"z ~ {trend}", network.stations.assign(z=0.0), covariance=MODEL).predict(network.sd)["sd"]
    assert network.mean_standard_error == pytest.approx(sd.mean().item())


def test_placed_beats_regular_beats_random_inside_a_polygon():
    regular = jg.network.design(MODEL, ELL, 12)
    count = len(regular.stations)
    random, placed = jg.network.design(MODEL, ELL, count, layout="random"), jg.network.place(MODEL, ELL, count)
    assert abs(count - 12) <= 2 and placed.mean_variance < regular.mean_variance < random.mean_variance
    for network in (regular, random, placed):
        assert Path(ELL).contains_points(network.stations[["x", "y"]], radius=1e-9).all()
    assert len(placed.plot().axes) == 2


def test_known_optima():
    centre = jg.network.place(Exponential(1.0, 3.0), (5e6, 0, 5e6 + 4, 2), 1).stations
    np.testing.assert_allclose(centre[["x", "y"]], [[5e6 + 2, 1]], atol=0.02, rtol=0)
    stations = jg.network.place(MODEL, (0, 0, 12, 2), 1, existing={"x": [2], "y": [1]}).stations
    assert stations["new"].tolist() == [False, True] and 7 < stations["x"][1] < 10
    # The best place for one station is the middle of a frame, which is a hole.
    frame = {
        "type": "Polygon",
        "coordinates": [[[-2, -2], [2, -2], [2, 2], [-2, 2]], [[-1, -1], [1, -1], [1, 1], [-1, 1]]],
    }
    station = jg.network.place(jg.covariance.Gaussian(1.0, 9.0), frame, 1).stations
    assert np.abs(station[["x", "y"]].values).max() == pytest.approx(1)


def test_a_grid_cut_to_a_polygon(field, tmp_path):
    (file := tmp_path / "area.geojson").write_text(
        json.dumps({"type": "MultiPolygon", "coordinates": [[ELL.tolist()]]})
    )
    grid = jg.grid(step=0.5, boundary=file)
    expected = (grid.y <= 3) | (grid.x <= 3)
    np.testing.assert_array_equal(grid["inside"], expected)
    np.testing.assert_array_equal(
        jg.kriging.fit("z ~ 1", field, covariance=MODEL).predict(grid)["sd"].notnull(), expected
    )


@pytest.mark.parametrize(
    ("boundary", "options", "message"),
    [
        ((0, 0, 0, 1), {}, "empty"),
        ([[0, 0], [1, 1], [2, 2]], {}, "no area"),
        ({"type": "Point", "coordinates": [0, 0]}, {}, "other than polygons"),
        ((0, 0, 1, 1), {"degree": 2}, "cannot determine a trend"),
    ],
)
def test_bad_input(boundary, options, message):
    with pytest.raises(ValueError, match=message):
        jg.network.design(MODEL, boundary, 4, **options)
