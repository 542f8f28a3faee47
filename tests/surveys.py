"""Simulated surveys with a known truth."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def surface(ranges, seed=0, turn=None):
    """A function of points with unit variance and the correlation exp(−|lag @ turn / ranges|)."""
    random = np.random.default_rng(seed)
    waves = random.normal(size=(1500, len(ranges))) / np.abs(random.normal(size=(1500, 1))) / ranges
    waves, phases = waves if turn is None else waves @ turn.T, random.uniform(0, 2 * np.pi, 1500)
    return lambda points: np.sqrt(2 / 1500) * np.cos(np.asarray(points) @ waves.T + phases).sum(axis=1)


def measured(points, truth, noise=0.2, seed=0):
    table = pd.DataFrame(points, columns=list("xyz")[: points.shape[1]])
    return table.assign(v=truth(points) + noise * np.random.default_rng(seed + 100).normal(size=len(points)))


def anywhere(count, high=(1000, 1000), seed=1):
    return np.random.default_rng(seed).uniform(size=(count, len(high))) * high


def boreholes(holes, depth):
    return np.column_stack([anywhere(holes, seed=2).repeat(depth, axis=0), np.tile(np.arange(depth), holes)])


def lines(count, each):
    along, across = np.meshgrid(np.linspace(0, 1000, each), np.linspace(0, 1000, count))
    return np.column_stack([along.ravel(), across.ravel()])


def error(fit, new):
    return np.sqrt(np.mean((fit.predict(new)["prediction"].values - new["v"]) ** 2))


def drawn(matrix, seed=0, count=None):
    """From a normal distribution with this covariance."""
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=(len(matrix), *[count] * bool(count)))


def kriged(matrix, cross, own, design, new_design, values):
    """The textbook system with Lagrange multipliers, for (n, c) `cross` covariances: means, and their covariance."""
    system = np.block([[matrix, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    right = np.vstack([cross, new_design.T])
    weights = np.linalg.solve(system, right)
    return weights[: len(values)].T @ values, own - right.T @ weights


def network(stations, times, seed=1):
    """The (x, y, t) of every station at every time."""
    return np.column_stack([anywhere(stations, seed=seed).repeat(times, axis=0), np.tile(np.arange(times), stations)])


def convolved(sites, variances, matrices, correlation=lambda h: np.exp(-h)):
    """Equation 5 of Paciorek and Schervish (2006), for a variance and a (d, d) kernel matrix at each site."""
    mean, lags = (matrices[:, None] + matrices) / 2, sites[:, None] - sites
    distances = np.sqrt((lags * np.linalg.solve(mean, lags[..., None])[..., 0]).sum(axis=-1))
    amplitudes = np.sqrt(variances) * np.linalg.det(matrices) ** 0.25
    return np.outer(amplitudes, amplitudes) / np.sqrt(np.linalg.det(mean)) * correlation(distances)


def uneven(points, sd, ranges=None, seed=0, noise=0.15, length=80):
    """A table of an exponential field and its noise, both times `sd`, whose range is `length` times `ranges`."""
    sd, lengths = sd(points), length * (np.ones(len(points)) if ranges is None else ranges(points))
    mean = (lengths[:, None] ** 2 + lengths**2) / 2
    matrix = (np.outer(lengths, lengths) / mean) ** (points.shape[1] / 2) * np.exp(-cdist(points, points) / mean**0.5)
    values = sd * drawn(matrix + noise**2 * np.eye(len(points)), seed)
    return pd.DataFrame(points, columns=list("xyz")[: points.shape[1]]).assign(v=values, sd=sd, range=lengths)


def rising(points):
    """A standard deviation that grows tenfold from x = 0 to 1000."""
    return 10 ** (points[:, 0] / 1000 - 0.5)
