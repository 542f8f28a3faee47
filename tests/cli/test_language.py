"""Several responses, times and known errors from the shell."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from tests.surveys import network


def test_cokriging_with_a_second_file_and_known_errors(run, field):
    model = "Coregional([[1, -0.9], [-0.9, 2]], Exponential(1, 2)) + Coregional([[0.2, 0], [0, 0.2]], Nugget(1))"
    first, second = field[:20].assign(e=0.1), field[["x", "y", "w"]]
    first.to_csv("first.csv", index=False)
    second.to_csv("second.csv", index=False)
    words = ["kriging", "first.csv", "-f", "z ~ 1", "-f", "w ~ 1", "--secondary", "second.csv", "--covariance", model]
    words += ["--error-variance", "e", "--error-variance", ""]
    assert run("predict", *words, "--grid", 2, "-o", "map.nc", "-o", "map.png", "-q") == (0, "")
    options = {"covariance": jg.covariance.parse(model), "error_variance": ["e", None]}
    fit = jg.kriging.fit(["z ~ 1", "w ~ 1"], [first, second], **options)
    xr.testing.assert_allclose(xr.load_dataset("map.nc"), fit.predict(jg.grid(first, 2)))
    assert run("cross-validate", *words, "--leave-out", "value", "-o", "held.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv("held.csv")["sd"], fit.cross_validate(leave_out="value")["sd"])


@pytest.mark.filterwarnings("ignore:The posterior of time_phi is piled")  # six days of a slow wave
def test_space_and_time(run):
    table = pd.DataFrame(network(15, 6), columns=["x", "y", "t"])
    table["v"] = np.sin(table["x"] / 300 + table["t"] / 3) + np.random.default_rng(0).normal(0, 0.1, 90)
    table["day"] = (pd.Timestamp("2024-01-01") + pd.to_timedelta(table["t"], "D")).astype(str)
    table.to_csv("days.csv", index=False)
    common = ["days.csv", "-f", "v ~ 1", "--time", "day"]
    status, printed = run("variogram", *common, "--lags", 4, "--model", "separable", "-o", "variogram.png", "-q")
    assert status == 0 and (model := printed.splitlines()[-1]).startswith("Separable(")
    assert (
        run("predict", "kriging", *common, "--covariance", model, "--grid", 300, "-o", "map.nc", "--save", "fit.nc")[0]
        == 0
    )
    assert (
        run("predict", "fit.nc", "--grid", 300, "--times", "2024-01-02", "2024-01-04", "-o", "two.nc", "-o", "two.tif")[
            0
        ]
        == 0
    )
    xr.testing.assert_allclose(xr.load_dataset("two.nc"), xr.load_dataset("map.nc").isel(time=[1, 3]))
    form = "Separable(Exponential(1, 500), Exponential(1, 5)) + Nugget(0.01)"
    status, printed = run(
        "cross-validate", "regression", *common, "--covariance", form, "--sampler", "laplace", "--folds", 3
    )
    assert status == 0 and "time_phi" in printed
