"""Variograms, kriging and radial basis functions beside gstat, PyKrige, geospt and SciPy.

Every time includes checking the table, searching for neighbours and labelling the result.
"""

import importlib.util
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import stand_ins
from benchmarks.cases import croatia_cells, walker
from benchmarks.harness import at_best, compare, data, has_r, measure, report, run_r


def ours(case: str) -> Callable:
    import jaxgeo as jg

    cells = walker()
    model = jg.covariance.Spherical(57000, 48) + jg.covariance.Nugget(6000)
    endless = jg.covariance.Exponential(57000, 16) + jg.covariance.Nugget(6000)
    if case == "croatia":
        stations = data("croatia_january.csv")
        cells = croatia_cells()
        return lambda: jg.rbf.fit("temp ~ 1", stations, kernel="M", eta=1e-5, rho=0, neighbors=10).predict(cells)
    return {
        "variogram": lambda: jg.variogram.estimate(
            "V ~ 1", cells[:26000], lags=20, max_distance=100, estimators="classic"
        ),
        "local": lambda: jg.kriging.fit("V ~ 1", cells[::7], covariance=model, neighbors=32).predict(cells),
        "global": lambda: jg.kriging.fit("V ~ 1", cells[::53], covariance=model).predict(cells[::7]),
        "global, exponential": lambda: jg.kriging.fit("V ~ 1", cells[::53], covariance=endless).predict(cells[::7]),
        "validation": lambda: jg.kriging.fit("V ~ 1", cells[::167], covariance=model).cross_validate(),
        "thin plate": lambda: jg.rbf.fit("V ~ x + y", cells[::7], kernel="TPS", eta=1, rho=0, neighbors=32).predict(
            cells
        ),
    }[case]


def pykrige(family: str) -> Callable:
    from pykrige import OrdinaryKriging

    known, new = (walker()[::step].astype(float) for step in (53, 7))
    model = {"psill": 57000, "range": 48, "nugget": 6000}  # its exponential range is three of ours
    return lambda: OrdinaryKriging(known["x"], known["y"], known["V"], family, model).execute(
        "points", new["x"], new["y"]
    )


def scipy_rbf() -> Callable:
    from scipy.interpolate import RBFInterpolator

    sites = walker()[["x", "y"]].to_numpy(dtype=float)
    values = walker()["V"].to_numpy()
    return lambda: RBFInterpolator(sites[::7], values[::7], neighbors=32, kernel="thin_plate_spline")(sites)


def peer(case: str) -> tuple[str, dict]:
    if case == "thin plate":
        return "SciPy", at_best(lambda n: measure(scipy_rbf, repeats=1, threads=n))
    if case.startswith("global"):
        case, _, family = case.partition(", ")
        if importlib.util.find_spec("pykrige"):
            return "PyKrige", at_best(lambda n: measure(pykrige, family or "spherical", repeats=1, threads=n))
        print("PyKrige is not installed; a NumPy/SciPy version of its algorithm stands in.")
    elif case == "croatia":
        if has_r("geospt"):
            with tempfile.TemporaryDirectory() as folder:
                croatia_cells().to_csv(file := Path(folder) / "cells.csv", index=False)
                return "geospt", at_best(lambda n: run_r("geospt.R", file, threads=n))
    elif has_r("gstat"):
        return "gstat", at_best(lambda n: run_r("gstat.R", case, threads=n))
    return "stand-in", at_best(lambda n: measure(stand_ins.interpolation, case, repeats=1, threads=n))


if __name__ == "__main__":
    cases = sys.argv[1:] or [
        "variogram",
        "local",
        "global",
        "global, exponential",
        "validation",
        "croatia",
        "thin plate",
    ]
    report([compare(case, *peer(case), measure(ours, case)) for case in cases])
