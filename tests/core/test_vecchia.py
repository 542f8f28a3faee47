"""Vecchia's approximation, against the dense model."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import multivariate_normal

import jaxgeo as jg
from jaxgeo.core.linalg.gaussian import condition
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.neighbours.ordering import coarse_to_fine, predecessors
from jaxgeo.core.neighbours.search import Layers


def model(p):
    return jg.covariance.Matern(p[0], p[1], p[2]) + jg.covariance.Nugget(p[3])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_order_spreads_out_and_the_neighbours_are_the_nearest(dimension):
    sites = np.random.default_rng(dimension).uniform(size=(700, dimension))
    sites[-20:] = sites[0]
    order = coarse_to_fine(sites)
    assert sorted(order) == list(range(700)) and pdist(sites[order[: 4**dimension]]).min() > 0.05
    distances, found = cdist(sites[order], sites[order]), predecessors(sites[order], 9)
    for row, near in enumerate(found):
        np.testing.assert_allclose(distances[row, near[near >= 0]], np.sort(distances[row, :row])[:9])
    np.testing.assert_array_equal(predecessors(sites[order], 9, start=300) < np.arange(300, 700)[:, None], True)


def test_with_all_neighbours_it_is_the_dense_model(x64, field):
    sites, design, values = field[["x", "y"]].to_numpy(), field[["u"]].assign(one=1).to_numpy(), field["z"].to_numpy()

    @jax.jit
    def results(p, plan):
        def fitted(p):
            return condition(model(p).solver(sites, plan), design, values)

        return jax.value_and_grad(lambda p: fitted(p).log_likelihood)(p), fitted(p).delete(np.array([[3, 7], [5, -1]]))

    p = np.array([1.3, 2.0, 0.9, 0.2])
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), results(p, Plan.of(sites, 39)), results(p, None)
    )


def test_the_error_falls_with_the_number_of_neighbours(x64):
    random, covariance = np.random.default_rng(0), jg.covariance.Exponential(1.0, 0.2) + jg.covariance.Nugget(0.05)
    matrix = np.asarray(covariance(sites := random.uniform(size=(500, 2))))

    @jax.jit
    def log_det(plan):
        return covariance.solver(sites, plan).gram(sites)[1]

    # Half the excess in the log determinant is the Kullback–Leibler divergence.
    few, more = (
        (
            log_det(Plan.of(sites, count))
            + 2 * multivariate_normal.logpdf(0 * sites[:, 0], cov=matrix)
            + 500 * np.log(2 * np.pi)
        )
        / 2
        for count in (5, 15)
    )
    assert 0 < more < few / 5 and more < 1


def test_layers_reach_every_shore_of_a_gap():
    sites = np.random.default_rng(0).uniform(-1, 1, (30_000, 2))
    sites = sites[np.hypot(*sites.T) > 0.5]
    layers = Layers(sites, 32)
    near = layers.near(np.array([[0.3, 0.0]]))[0]
    assert len(set(near)) == layers.count == 80 and sites[near[:32], 0].min() > 0 > sites[near, 0].min()
    rows = np.arange(0, len(sites), 7)
    assert not (layers.near(sites[rows], rows) == rows[:, None]).any()
