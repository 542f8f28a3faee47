"""The maps of results."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import LogNorm

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from jaxgeo.plot.colours import colours_for
from jaxgeo.variogram.figures import pocket_figure


def fitted(field, width=1.0, height=1.0, coords=("x", "y")):
    data = field.assign(x=4e5 + width * field["x"], y=5e6 + height * field["y"], depth=field["u"])
    return data, jg.kriging.fit(
        "log(z) ~ 1", data, coords, covariance=Exponential(0.1, 3 * max(width, height)) + Nugget(0.02)
    )


def titles(figure):
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


def assert_whole(figure):
    figure.draw_without_rendering()
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert box.x0 > -0.02 and box.y0 > -0.02 and box.x1 < width + 0.02 and box.y1 < height + 0.02
    assert not any(axis.get_offset_text().get_text() for axes in figure.axes for axis in (axes.xaxis, axes.yaxis))


def test_every_result_is_drawn(field):
    data, fit = fitted(field)
    grid, areas = jg.grid(data, 0.5), [(4e5, 5e6, 4e5 + 4, 5e6 + 5), (4e5 + 4, 5e6, 4e5 + 9, 5e6 + 5)]
    for result, expected in (
        (fit.predict(grid, scale="original", exceed=[5]), ["z: prediction", "z: sd", "z: probability above 5"]),
        (fit.exceedance(grid, 1.5), ["log(z): probability above 1.5"]),
        (fit.quantile(data, [0.1, 0.9]), ["log(z): 0.1 quantile", "log(z): 0.9 quantile"]),
        (fit.simulate(grid, 9), [f"log(z): draw {index}" for index in range(6)]),
        (fit.aggregate(areas, grid, "total"), ["log(z): total", "log(z): sd"]),
        (fit.cross_validate(), ["log(z): observed", "log(z): prediction", "log(z): residual"]),
    ):
        figure = jg.plot.maps(result, data)
        assert titles(figure) == expected
        assert_whole(figure)


@pytest.mark.parametrize("width, height", [(1e4, 300), (100, 1e4), (1e-3, 1e-3), (1e4, 1)])
def test_nothing_is_cut_off_at_any_extent(field, width, height):
    data, fit = fitted(field, width, height)
    assert_whole(jg.plot.maps(fit.predict(jg.grid(data, (width / 2, height / 2))), data))
    assert_whole(fit.plot_diagnostics())


@pytest.mark.parametrize("coords", [("x",), ("x", "y", "depth")])
def test_transects_and_clouds(field, coords):
    data, fit = fitted(field, coords=coords)
    for result in (fit.simulate(data.assign(x=data["x"] + 0.1), 3), fit.cross_validate(), fit.exceedance(data, 1.5)):
        assert jg.plot.maps(result, coords=coords).axes
    assert len(titles(fit.plot_diagnostics())) == 6


def test_colours_suit_the_values():
    normal = np.random.default_rng(0).normal(size=1000)
    resistant = colours_for("prediction", np.append(10 + normal, [1e4, 2e4]))
    assert resistant.norm.vmax < 14 and resistant.extend == "max"
    assert isinstance(colours_for("prediction", np.exp(normal)).norm, LogNorm)
    for name, values in (("prediction", normal + 0.5), ("residual", normal + 5)):
        assert (norm := colours_for(name, values).norm).vmin == -norm.vmax


def test_a_fits_html_escapes_the_users_text(field):
    data = field.assign(soil=field["soil"].replace("sand", "sand<script>")).rename(columns={"z": "<b>"})
    html = jg.kriging.fit("`<b>` ~ soil", data, covariance=Exponential(1, 2))._repr_html_()
    assert "<table" in html and "&lt;script&gt;" in html and "<script>" not in html and "<b>" not in html


def test_pocket_labels_do_not_overprint():
    table = pd.DataFrame({"line": np.repeat([1, 2], 20), "other": np.tile(np.arange(20), 2)})
    figure = pocket_figure(table.assign(P=np.tile([*np.linspace(0, 0.1, 17), 1, 1.001, 1.002], 2)), "P", "y")
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == 6 and all(box.count_overlaps(boxes) == 1 for box in boxes)
