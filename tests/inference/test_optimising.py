"""The optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeo as jg
from jaxgeo.core.numerics.optimising import Limits, minimise
from jaxgeo.inference.estimation.host_optimiser import minimise_stepwise


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_several_starts_under_vmap(x64):
    starts = np.random.default_rng(0).uniform(-2, 2, (6, 2))
    searches = jax.jit(jax.vmap(lambda start: minimise(rosenbrock, start, Limits(tolerance=1e-16))))(starts)
    np.testing.assert_allclose(searches.position, 1, atol=1e-5)
    assert searches.converged.all()


def test_bounds_and_undefined_regions(x64):
    loss = jax.jit(jax.value_and_grad(lambda x: jnp.where(x[1] > 0.3, jnp.nan, rosenbrock(x))))
    search = minimise_stepwise(loss, np.array([0.0, -1]), Limits(high=np.array([0.5, 9]), tolerance=1e-16))
    np.testing.assert_allclose(search.position, [0.5, 0.25], atol=1e-6)


def test_a_ridge_that_runs_into_a_bound_ends_there(field):
    with pytest.warns(jg.JaxgeoWarning, match="at its bound") as caught:
        jg.variogram.estimate("w ~ 1", field).fit("exponential")
    assert len(caught) == 1
