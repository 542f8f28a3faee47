"""Each benchmark's kind of job on bundled or generated data, for comparing devices and plans.

A workload takes a share of the benchmark's size, prepares its input, and returns the work. That returns an array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxgeo as jg
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.compilation.programs import Program
from jaxgeo.core.linalg.vecchia import Plan

Work = Callable[[], np.ndarray]
MODEL = jg.covariance.Spherical(1.0, 48) + jg.covariance.Nugget(0.1)
QUIET = {"progress": False}


def _survey(count: float, side: float = 280) -> pd.DataFrame:
    random = np.random.default_rng(0)
    x, y = random.uniform(0, side, (2, max(int(count), 40)))
    return pd.DataFrame({"x": x, "y": y, "v": np.sin(x / 20) * np.cos(y / 30) + 0.3 * random.normal(size=len(x))})


def _cells(count: float) -> dict[str, np.ndarray]:
    axis = np.linspace(0, 280, round(count**0.5))
    return dict(zip("xy", (x.ravel() for x in np.meshgrid(axis, axis)), strict=True))


def _map(fit, cells) -> np.ndarray:
    return fit.predict(cells, **QUIET).to_dataarray().to_numpy()


@Program
def _gram(model, sites, plan, values):
    return model.solver(sites, plan).gram(values)


def likelihood(share: float) -> Work:
    table = _survey(1e6 * share, 1000 * share**0.5)
    plan = Plan.of(sites := table[["x", "y"]].to_numpy(), 15)
    return double_precision()(lambda: np.append(*_gram(MODEL, sites, plan, table[["v"]].to_numpy())))


def variogram(share: float) -> Work:
    table = _survey(26_000 * share**0.5)
    return lambda: jg.variogram.estimate("v ~ 1", table, max_distance=100, estimators="classic").table.to_numpy(float)[
        :, -1
    ]


def local_map(share: float) -> Work:
    table = _survey(11_143 * share)
    cells = _cells(78_000 * share)
    return lambda: _map(jg.kriging.fit("v ~ 1", table, covariance=MODEL, neighbors=32), cells)


def global_map(share: float) -> Work:
    table = _survey(1472 * share**0.25)
    cells = _cells(11_143 * share**0.25)
    return lambda: _map(jg.kriging.fit("v ~ 1", table, covariance=MODEL), cells)


def leave_one_out(share: float) -> Work:
    table = _survey(468 * share)
    return lambda: jg.kriging.fit("v ~ 1", table, covariance=MODEL).cross_validate()["prediction"].to_numpy()


def automatic_map(share: float) -> Work:
    table = jg.datasets.meuse()
    cells = jg.datasets.meuse_grid()
    return lambda: _map(jg.kriging.fit("log(zinc) ~ 1", table, **QUIET), cells[: int(len(cells) * share)])


def many_maps(share: float) -> Work:
    table = _survey(365 * 64 * share).assign(day=lambda table: np.arange(len(table)) // 64)
    return lambda: _map(jg.kriging.fit_each("v ~ 1", table[: len(table) // 64 * 64], by="day", **QUIET), _cells(4900))


def simulation(share: float) -> Work:
    fit = jg.kriging.fit("v ~ 1", _survey(468), covariance=MODEL, mean=0, neighbors=32)
    return lambda: fit.simulate(_cells(78_000 * share), max(int(100 * share), 3), neighbors=32, **QUIET).to_numpy()


def thin_plate(share: float) -> Work:
    table = _survey(11_143 * share)
    cells = _cells(78_000 * share)
    return lambda: _map(jg.rbf.fit("v ~ x + y", table, kernel="TPS", eta=1, rho=0, neighbors=32), cells)


def space_time(share: float) -> Work:
    table = _survey(20_000 * share).assign(day=lambda table: table.index % 30)
    model = jg.covariance.Separable(MODEL.parts[0], jg.covariance.Exponential(1.0, 5.0)) + jg.covariance.Nugget(0.1)
    fit = jg.kriging.fit("v ~ 1", table, time="day", covariance=model, neighbors=50)
    return lambda: fit.cross_validate(**QUIET)["prediction"].to_numpy()


def btg(share: float) -> Work:
    table = _survey(100).assign(v=lambda table: np.exp(table["v"]))
    cells = _cells(10_000 * share)
    return lambda: _map(jg.btg.fit("v ~ 1", table, **QUIET), cells)


def ppmt(share: float) -> Work:
    a, b, c = np.random.default_rng(0).normal(size=(3, int(100_000 * share)))
    table = np.column_stack([a, a**2 + b / 2, np.exp(a / 2) * c])
    fit = jg.ppmt.fit(table, iterations=5, **QUIET)
    return lambda: np.asarray(fit.inverse(fit.transform(table) / 2))


def regression(share: float) -> Work:
    table = _survey(415 * share**0.5)
    cells = _cells(123_709 * share)
    return lambda: _map(jg.regression.fit("v ~ 1", table, **QUIET), cells)


def counts(share: float) -> Work:
    table = _survey(65).assign(v=lambda table: np.random.default_rng(1).poisson(5 * np.exp(table["v"])))
    return lambda: _map(jg.regression.fit("v ~ 1", table, family="poisson", **QUIET), _cells(1000 * share))


def deformation(share: float) -> Work:
    series, sites = jg.datasets.irish_wind()
    return lambda: jg.deformation.fit(series[:365], sites, jg.lonlat(), **QUIET).summary()["mean"].to_numpy()


class Workload(NamedTuple):
    prepare: Callable[[float], Work]
    tolerance: float  # of the largest difference between devices, over the largest result


# A search ends within its tolerance, and chains part for good once rounding has changed one decision.
_EXACT = 1e-8
_SEARCHED = 1e-4
_SAMPLED = 0.05
WORKLOADS = {
    "likelihood of a million sites": Workload(likelihood, _EXACT),
    "local map": Workload(local_map, _EXACT),
    "simulation": Workload(simulation, _EXACT),
    "variogram": Workload(variogram, _EXACT),
    "global map": Workload(global_map, _EXACT),
    "leave-one-out": Workload(leave_one_out, _EXACT),
    "thin plate": Workload(thin_plate, _EXACT),
    "space and time": Workload(space_time, _EXACT),
    "PPMT": Workload(ppmt, _EXACT),
    "automatic map": Workload(automatic_map, _SEARCHED),
    "many maps": Workload(many_maps, _SEARCHED),
    "BTG": Workload(btg, _SEARCHED),
    "regression": Workload(regression, _SAMPLED),
    "counts": Workload(counts, _SAMPLED),
    "deformation": Workload(deformation, _SAMPLED),
}
