"""NumPy/SciPy versions of the peers' algorithms, for machines on which a peer is not installed."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from benchmarks.cases import croatia_cells, walker
from benchmarks.harness import data


def spherical(distances: np.ndarray) -> np.ndarray:
    h = np.minimum(distances / 48, 1)
    return 57000 * (1 - h * (1.5 - 0.5 * h * h)) + 6000 * (distances == 0)


def _variogram(sites: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, 22))
    for i in range(len(sites) - 1):
        lags = np.minimum(np.ceil(cdist(sites[i : i + 1], sites[i + 1 :])[0] / 5), 21).astype(int)
        sums += np.bincount(lags, minlength=22), np.bincount(lags, (values[i] - values[i + 1 :]) ** 2, 22)
    return sums[1, 1:21] / sums[0, 1:21] / 2


def local_weights(kernel: Callable, near: np.ndarray, new: np.ndarray, border: int) -> tuple[np.ndarray, np.ndarray]:
    """Solutions and right sides of many small systems, bordered by ones if the mean is unknown."""
    near = near @ [1, 1j]
    new = new @ [1, 1j]
    system = np.pad(
        kernel(np.abs(near[:, None] - near[..., None])), ((0, 0), (0, border), (0, border)), constant_values=1
    )
    system[:, near.shape[1] :, near.shape[1] :] = 0
    right = np.pad(kernel(np.abs(near - new[:, None])), ((0, 0), (0, border)), constant_values=1)
    return np.linalg.solve(system, right[..., None])[..., 0], right


def _local(kernel: Callable, sites: np.ndarray, values: np.ndarray, new: np.ndarray, count: int) -> list:
    neighbours = KDTree(sites).query(new, count, workers=-1)[1]
    results = []
    for rows in np.array_split(np.arange(len(new)), len(new) // 200):
        weights, right = local_weights(kernel, sites[neighbours[rows]], new[rows], border=1)
        results.append(((weights[:, :-1] * values[neighbours[rows]]).sum(axis=1), (weights * right).sum(axis=1)))
    return results


def _global(sites: np.ndarray, values: np.ndarray, new: np.ndarray) -> tuple:
    cross = spherical(cdist(sites, new))
    solved = cho_solve(cho_factor(spherical(cdist(sites, sites))), np.column_stack([np.ones(len(sites)), cross]))
    gap = 1 - solved[:, 1:].sum(axis=0)
    weights = solved[:, 1:] + np.outer(solved[:, 0], gap / solved[:, 0].sum())
    return values @ weights, 63000 - (solved[:, 1:] * cross).sum(axis=0) + gap**2 / solved[:, 0].sum()


def interpolation(case: str) -> Callable:
    sites = walker()[["x", "y"]].to_numpy(dtype=float)
    values = walker()["V"].to_numpy()
    if case == "croatia":
        stations = data("croatia_january.csv").to_numpy()
        cells = croatia_cells().to_numpy()
        return lambda: _local(lambda d: np.hypot(d, 1e-5), stations[:, :2], stations[:, 2], cells, 10)
    few = sites[::167]
    their = values[::167]
    return {
        "variogram": lambda: _variogram(sites[:26000], values[:26000]),
        "local": lambda: _local(spherical, sites[::7], values[::7], sites, 32),
        "global": lambda: _global(sites[::53], values[::53], sites[::7]),
        "validation": lambda: [_global(np.delete(few, i, 0), np.delete(their, i), few[[i]]) for i in range(len(few))],
    }[case]


def simulation() -> Callable:
    """Sequential simulation along one random path, with the weights shared by all realisations."""
    from jaxgeo.core.neighbours.ordering import predecessors

    sites = walker()[["x", "y"]].to_numpy(dtype=float)
    values = walker()["V"].to_numpy()

    def work() -> np.ndarray:
        random = np.random.default_rng(0)
        known = np.arange(0, len(sites), 167)
        path = sites[np.append(known, random.permutation(np.delete(np.arange(len(sites)), known)))]
        near = predecessors(path, 32, len(known))
        field = random.normal(size=(len(sites), 100))
        field[: len(known)] = values[known, None] - 278
        for rows in np.array_split(np.arange(len(near)), 400):
            weights, right = local_weights(spherical, path[near[rows]], path[rows + len(known)], border=0)
            for row, own, sd in zip(rows, weights, np.sqrt(63000 - (weights * right).sum(axis=1)), strict=True):
                field[row + len(known)] = own @ field[near[row]] + sd * field[row + len(known)]
        return field + 278

    return work


def exponential_kriging(
    sites: np.ndarray, values: np.ndarray, new: np.ndarray, sill: float, nugget: float, decay: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ordinary kriging mean and variance of new measurements."""
    matrix = sill * np.exp(-decay * cdist(sites, sites)) + nugget * np.eye(len(sites))
    columns = np.column_stack([np.ones(len(sites)), values, sill * np.exp(-decay * cdist(sites, new))])
    white = solve_triangular(cholesky(matrix, lower=True), columns, lower=True, check_finite=False)
    one = white[:, 0]
    z = white[:, 1]
    cross = white[:, 2:]
    gap = 1 - one @ cross
    return z @ cross + gap * (one @ z) / (one @ one), sill + nugget - (cross**2).sum(axis=0) + gap**2 / (one @ one)


def bartlett_cells(count: int) -> Callable:
    """spPredict's work: a factorisation and a prediction for each of 200 draws."""
    table = data("bartlett.csv")
    sites = table[["x", "y"]].to_numpy()
    new = np.random.default_rng(0).uniform(sites.min(axis=0), sites.max(axis=0), (count, 2))
    decays = np.linspace(0.003, 0.009, 200)
    return lambda: [exponential_kriging(sites, np.log(table["biomass"]), new, 0.1, 0.04, decay) for decay in decays]


def automatic(sites: ArrayLike, values: ArrayLike, new: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Ordinary kriging with an exponential model that is fitted to the sample variogram."""
    sites = np.asarray(sites, float)
    values = np.asarray(values, float)
    distances = pdist(sites)
    halves = pdist(values[:, None], "sqeuclidean") / 2
    lags = np.minimum(6 * distances // distances.max(), 5).astype(int)
    h, gamma = (np.bincount(lags, x) / np.bincount(lags) for x in (distances, halves))
    start = np.array([gamma.max(), gamma.min() / 2, 4 / h.max()])
    found = least_squares(
        lambda x: (p := x * start)[1] - p[0] * np.expm1(-p[2] * h) - gamma, np.ones(3), bounds=(1e-6, 1e3)
    )
    return exponential_kriging(sites, values, np.asarray(new, float), *found.x * start)


if __name__ == "__main__":  # the first Meuse map
    meuse = data("meuse.csv")
    automatic(meuse[["x", "y"]], np.log(meuse["zinc"]), data("meuse_grid.csv")[["x", "y"]])
