"""Conditional simulation beside gstat, and PPMT beside the paper's algorithm in NumPy."""

import sys
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erf, ndtri

from benchmarks import stand_ins
from benchmarks.cases import walker
from benchmarks.harness import at_best, compare, has_r, measure, report, run_r

ORDER = 8
ITERATIONS = 25


def simulation() -> Callable:
    import jaxgeo as jg

    cells = walker()
    model = jg.covariance.Spherical(57000, 48) + jg.covariance.Nugget(6000)
    return lambda: jg.kriging.fit("V ~ 1", cells[::167], covariance=model, mean=278, neighbors=32).simulate(cells, 100)


def table() -> np.ndarray:
    a, b, c, d, e, f, g = np.random.default_rng(0).normal(size=(7, 100_000))
    return np.column_stack(
        [a, a**2 + 0.5 * b, np.exp(a / 2) * c, np.sin(2 * b) + 0.5 * d, abs(c) + 0.5 * e, d * f, e + g]
    )


def normals() -> np.ndarray:
    return np.random.default_rng(1).normal(size=(1_000_000, 7))


def ppmt(part: str) -> Callable:
    import jaxgeo as jg

    data = table()
    new = normals()
    if part == "fit":
        return lambda: jg.ppmt.fit(data, iterations=ITERATIONS)
    fit = jg.ppmt.fit(data, iterations=ITERATIONS)
    return lambda: fit.inverse(new)


def _index(direction: np.ndarray, columns: np.ndarray, slope: bool = False) -> tuple:
    p = direction @ columns
    r = erf(p * 0.5**0.5)
    before = 1.0
    now = r
    derivative = 1.0
    value = 0.0
    pull = 0.0
    for j in range(1, ORDER + 1):
        mean = now.mean()
        value += (j + 0.5) * mean**2
        if slope:
            pull = pull + (2 * j + 1) * mean * derivative
            derivative = r * derivative + (j + 1) * now
        before, now = now, ((2 * j + 1) * r * now - j * before) / (j + 1)
    if not slope:
        return value, None
    gradient = columns @ (pull * np.exp(-(p**2) / 2))
    return value, gradient - direction * (gradient @ direction)


def _search(columns: np.ndarray) -> tuple[np.ndarray, float]:
    axes = np.eye(len(columns))
    value, direction = max(((_index(axis, columns)[0], axis) for axis in axes), key=lambda pair: pair[0])
    improved = True
    while improved:
        improved = False
        for move in (*axes, *-axes):
            if 0.1 < (length := np.linalg.norm(direction + move)) < 1.999:
                tried = _index((direction + move) / length, columns)[0]
                if tried > 1.001 * value:
                    value = tried
                    direction = (direction + move) / length
                    improved = True
    step = 0.2
    gradient = _index(direction, columns, True)[1]
    while step > 0.01:
        moved = direction + step * gradient / np.linalg.norm(gradient)
        tried, slope = _index(moved := moved / np.linalg.norm(moved), columns, True)
        value, direction, gradient, step = (
            (tried, moved, slope, step) if tried > value else (value, direction, gradient, step / 2)
        )
    return direction, value


def _pursue(data: np.ndarray) -> np.ndarray:
    scores = ndtri((np.arange(len(data)) + 0.5) / len(data))
    columns = np.empty(data.shape[::-1])
    for column, values in zip(columns, data.T, strict=True):
        column[np.argsort(values)] = scores
    values, vectors = np.linalg.eigh(np.cov(columns))
    columns = vectors / np.sqrt(values) @ vectors.T @ columns
    normal = np.empty(len(data))
    for _ in range(ITERATIONS):
        direction = _search(columns)[0]
        normal[np.argsort(projection := direction @ columns)] = scores
        columns += np.outer(direction, normal - projection)
    return columns.T


def baseline(part: str) -> Callable:
    data = table()
    new = normals()
    if part == "fit":
        return lambda: _pursue(data)
    mapped = _pursue(data)

    def inverse() -> np.ndarray:
        distances, rows = KDTree(mapped).query(new, 8, workers=-1)
        return (data[rows] / distances[..., None]).sum(axis=1) / (1 / distances).sum(axis=1, keepdims=True)

    return inverse


def accuracy() -> None:
    """The greatest index that either search finds in each result."""
    import jaxgeo as jg

    data = table()
    for name, factors in (
        ("NumPy", _pursue(data)),
        ("jaxgeo", jg.ppmt.fit(data, iterations=ITERATIONS).transform(data)),
    ):
        found = _search(np.array(factors).T)[1], jg.ppmt.fit(factors, iterations=0).history[0]
        print(f"Index left by {name} after {ITERATIONS} iterations: {max(found):.4f}")


if __name__ == "__main__":
    if "ppmt" not in sys.argv:
        if has_r("gstat"):
            name = "gstat"
            peer = run_r("gstat.R", "simulation", threads=1)
        else:
            name = "stand-in"
            peer = measure(stand_ins.simulation, repeats=1)
        report([compare("simulation", name, peer, measure(simulation), "cold")])
    if "simulation" not in sys.argv:
        peers = {
            "fit": at_best(lambda n: measure(baseline, "fit", repeats=1, threads=n)),
            "inverse": measure(baseline, "inverse", repeats=1),
        }
        runs = {part: measure(ppmt, part) for part in peers}
        report([compare(f"PPMT {part}", "NumPy", peers[part], runs[part]) for part in peers])
        accuracy()
