"""The pure functions follow their inputs' precision, and are fit for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import jaxgeo as jg
from jaxgeo.btg.families import CORRELATIONS
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.neighbours.search import Search
from jaxgeo.covariance import Deformed, Exponential, Matern, Nugget

CASES = {}


def case(build):
    """`build(field)` gives a function and its arguments, the first of which it is differentiated in."""
    CASES[build.__name__] = build
    return build


def arrays(field):
    sites = field[["x", "y"]].to_numpy()
    return sites, field["z"].to_numpy(), sites[:10] + 0.3


def nearest(sites, new):
    return Search(sites, 12).near(new)


def density_of(model, *arguments):
    with jax.enable_x64(True), handlers.trace() as trace, handlers.seed(rng_seed=0):
        model(*arguments)
    free = {name: site for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    values = {name: np.asarray(site["value"]) for name, site in free.items()}
    return lambda values, *arguments: log_density(model, arguments, {}, values)[0], values, *arguments


@case
def kriging(field):
    def function(model, sites, z, new):
        return jg.kriging.predict(model, sites, z, new), jg.kriging.leave_one_out(model, sites, z)

    return function, Matern(1.0, 2.0, 0.8) + Nugget(0.1), *arrays(field)


@case
def local_kriging(field):
    def function(base, affine, coefficients, sites, z, new, near):
        return jg.kriging.predict(Deformed(base, affine, sites[:4], coefficients), sites, z, new, neighbors=near)

    sites, z, new = arrays(field)
    bend = np.vstack([np.full((5, 2), 1e-3), np.eye(2)])
    return function, Exponential(1.0, 2.0) + Nugget(0.1), np.eye(3, 2), bend, sites, z, new, nearest(sites, new)


@case
def dense_field(field):
    def function(model, sites, z, new):
        lines = jg.field.Functionals.lines(sites, sites + 1, nodes=3)
        own = jg.field.GaussianField(jg.field.estimate(model, sites, z, fixed="range"), lines, 5.0)
        return own.log_prob(z), own.from_white(z), own.predict(z, new)

    return function, Exponential(1.0, 2.0) + Nugget(0.1), *arrays(field)


@case
def sparse_field(field):
    def function(model, sites, z, new, plan):
        own = jg.field.GaussianField(model, sites, 5.0, plan)
        # Each precision draws other normals, which cancel in this difference.
        high, low = (own.simulate(jax.random.key(0), x, new, neighbors=8) for x in (z, 0 * z))
        return own.log_prob(z), own.from_white(z), own.to_white(z), own.predict(z, new), high - low

    return function, Exponential(1.0, 2.0) + Nugget(0.1), *arrays(field), jg.field.plan(arrays(field)[0], 8)


@case
def rbf(field):
    def function(eta, sites, z, new, near):
        given = ("M", eta, -0.1, sites, z)
        return jg.rbf.predict(*given, new), jg.rbf.predict(*given, new, neighbors=near), jg.rbf.leave_one_out(*given)

    sites, z, new = arrays(field)
    return function, np.array(0.5), sites, z, new, nearest(sites, new)


@case
def network(field):
    sites, _, new = arrays(field)
    return lambda stations, cells: jg.network.kriging_variance(Exponential(1, 2), stations, cells, 1), sites, new


@case
def regression(field):
    def function(parameters, observations, new):
        design = jnp.repeat(jnp.eye(2, dtype=new.dtype), len(new), axis=0)
        fitted = jg.regression.log_likelihood(parameters, observations)
        return fitted, jg.regression.predict(parameters, observations, new, design)

    parameters = {"K": np.array([[1, 0.3], [0.3, 2]]), "Psi": np.array([0.2, 0.3]), "phi": np.array(0.5)}
    return function, parameters, jg.regression.prepare(["z ~ 1", "w ~ 1"], field)[0], arrays(field)[2]


@case
def vecchia(field):
    return density_of(jg.regression.model, *jg.regression.prepare("z ~ u", field, neighbors=12))


@case
def counts(field):
    table = field.assign(count=field["z"].round())
    return density_of(jg.regression.model, *jg.regression.prepare("count ~ u", table, family="poisson"))


@case
def btg(field):
    def function(new, model, nodes):
        at = jnp.array([0.2, 0.5], new.dtype)
        fitted = jg.btg.log_likelihood(model, nodes.thetas[0], nodes.powers[0])
        return jg.btg.quantile(model, nodes, new, at), jg.btg.cdf(model, nodes, new, 10 * at), fitted

    sites, z, new = arrays(field)
    model = jg.btg.Model(
        sites, np.ones((40, 1)), z, 10.0, 5.0, jg.btg.box_cox, CORRELATIONS["powered_exponential"], True
    )
    return function, new, model, jg.btg.Nodes(np.array([[5.0, 1, 0.1]]), np.array([[0.5, 1]]), np.zeros((1, 2)))


@case
def deformation(field):
    series = np.random.default_rng(0).normal(size=(20, 6))
    series[0, 0] = np.nan
    return density_of(jg.deformation.model, *jg.deformation.prepare(series, field[:6]))


@case
def ppmt(field):
    def function(values, tables):
        factors = jg.ppmt.forward(tables, values)
        return factors, jg.ppmt.backward(tables, factors / 2), jg.ppmt.index(values[0], factors)

    return function, 0.9 * field[["z", "w"]].to_numpy(), jg.ppmt.fit(field, ["z", "w"], iterations=2).tables


def with_gradient(function):
    def total(*arguments):
        results = function(*arguments)
        return sum(x.sum() for x in jax.tree.leaves(results)), results

    return jax.jit(jax.grad(total, has_aux=True))


def in_single(tree):
    return jax.tree.map(lambda x: np.asarray(x, np.float32) if np.asarray(x).dtype == float else x, tree)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_and_lowering_for_cuda(name, field):
    function, *arguments = CASES[name](field)
    with jax.enable_x64(True):
        expected = jax.device_get(unoptimised(with_gradient(function))(*arguments))
    traced = with_gradient(function).trace(*in_single(arguments))
    for found, wanted in zip(
        *map(jax.tree.leaves, (traced.lower().compile()(*in_single(arguments)), expected)), strict=True
    ):
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, wanted, atol=1e-3 * np.abs(wanted).max())
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\S*(callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
