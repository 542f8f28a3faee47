"""BTG medians and symmetric intervals on the Swiss rainfall, beside the paper's bisection on the same mixture."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import boxcox, softmax, stdtr

import jaxgeo as jg
from benchmarks.harness import at_best, compare, measure, report

RANGE = (1.0, 1000.0)
MESH = 1000


def cells() -> dict[str, np.ndarray]:
    data = jg.datasets.sic97()
    x, y = np.meshgrid(*(np.linspace(data[name].min(), data[name].max(), 100) for name in "xy"))
    return {"x": x.ravel(), "y": y.ravel()}


def fitted() -> jg.btg.BTGFit:
    return jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), interval="symmetric", z_range=RANGE)


def ours(file: str) -> Callable:
    fit = jg.load(file)
    return lambda: fit.predict(cells())


def whole() -> Callable:
    return lambda: fitted().predict(cells())


def bisect(function: Callable, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Bisect to the paper's precision, which is one step of the mesh."""
    for _ in range(int(np.ceil(np.log2(MESH)))):
        middle = (low + high) / 2
        below = function(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def baseline(file: str) -> Callable:
    fit = jg.load(file)
    (thetas, (powers,), bases) = fit.nodes
    unit, scale = fit.units
    count = len(fit.sample)
    sites = fit.sample.sites / unit
    z = fit.sample.values / scale
    new = (np.column_stack(list(cells().values())) - fit.sample.frame.origin) / unit
    ours = fit.predict(cells())

    def work() -> dict[str, float]:
        logs = []
        locations = []
        scales = []
        far = np.log(cdist(sites, new))
        for theta, base in zip(thetas, bases, strict=True):
            factor = cholesky(np.exp(-theta[0] * cdist(sites, sites) ** theta[1]), lower=True)
            columns = (np.ones(count), boxcox(z, powers), np.exp(-theta[0] * np.exp(theta[1] * far)))
            one, g, cross = (solve_triangular(factor, x, lower=True, check_finite=False) for x in columns)
            residual = g - np.outer(one, beta := one @ g / (one @ one))
            q = (residual**2).sum(axis=0)
            logs.append(base - np.log(factor.diagonal()).sum() - (np.log(one @ one) + (count - 1) * np.log(q)) / 2)
            locations.append(beta + cross.T @ residual)
            scales.append(
                np.sqrt(np.outer(1 - (cross**2).sum(axis=0) + (1 - one @ cross) ** 2 / (one @ one), q / (count - 1)))
            )
        weights = softmax(logs)
        location = np.stack(locations, axis=1)
        spread = np.stack(scales, axis=1)

        def cdf(value: np.ndarray) -> np.ndarray:
            return np.tensordot(
                stdtr(count - 1, (boxcox(value[:, None, None] / scale, powers) - location) / spread), weights
            )

        median = bisect(lambda x: cdf(x) - 0.5, *np.outer(RANGE, np.ones(len(new))))
        radius = bisect(
            lambda r: cdf(median + r) - cdf(median - r) - 0.95,
            0 * median,
            np.minimum(median - RANGE[0], RANGE[1] - median),
        )
        return {"difference": float(np.abs([median - ours["prediction"], median + radius - ours["upper"]]).max())}

    return work


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        (fit := fitted()).save(file := str(Path(folder) / "fit.nc"))
        peer = at_best(lambda threads: measure(baseline, file, repeats=1, threads=threads))
        row = compare(f"BTG, {fit.nodes.log_weights.size} pairs of θ and λ", "bisection", peer, measure(ours, file))
    report([row | {"largest difference": peer["difference"]}])
    report([{"work": "with the fit"} | measure(whole, repeats=1)])
