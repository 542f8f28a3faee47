"""The pure functions, and the table-level calls, inside a user's own transformations and settings."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxgeo as jg
from jaxgeo.core.linalg import lapack
from jaxgeo.covariance import Exponential, Matern, Nugget

pytestmark = pytest.mark.threaded

START = """
import jax, jax.numpy as jnp, numpy as np, jaxgeo as jg
from jax.sharding import PartitionSpec as P
from jaxgeo.covariance import Exponential, Nugget
from jaxgeo.field import GaussianField, estimate, plan
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
"""


def run(script, **environment):
    command = [sys.executable, "-c", START + textwrap.dedent(script)]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=300)


def test_many_data_sets_with_a_gradient_and_a_prediction_do_not_hang():
    run("""
        def one(sites, values):
            def density(length):
                return GaussianField(Exponential(1.0, length) + Nugget(0.1), sites).log_prob(values)
            return jax.grad(density)(0.3), jg.kriging.predict(Exponential(1.0, 0.2), sites, values, sites[:50] + 0.01)
        sites, values = random.uniform(size=(200, 150, 2)), random.normal(size=(200, 150))
        for _ in range(3):
            found = jax.block_until_ready(jax.jit(jax.vmap(one))(sites, values))
        for many, single in zip(jax.tree.leaves(found), jax.tree.leaves(one(sites[7], values[7]))):
            np.testing.assert_allclose(many[7], single, rtol=1e-7)
    """)


def test_fields_work_in_shards_and_tables_inside_a_mesh():
    script = """
        mesh = jax.make_mesh((2,), ("sets",))
        sites, values = random.uniform(size=(100, 2)), random.normal(size=(2, 100))
        terms, lengths = plan(sites, 6), np.array([0.2, 0.3])
        def one(length, values):
            def total(length):
                field = GaussianField(Exponential(1.0, length[0]) + Nugget(0.1), sites, plan=terms)
                mapped = field.predict(values, sites[:5] + 0.01, neighbors=8)[0]
                dense = GaussianField(Exponential(1.0, 0.2), sites, length[0]).log_prob(values).sum()
                return field.log_prob(values).sum() + field.from_white(values).sum() + mapped.sum() + dense
            return jax.grad(total)(length)
        wanted = [jax.jit(one)(lengths[i : i + 1], values[i : i + 1])[0] for i in range(2)]
        data = jg.datasets.meuse()
        def mapped():
            return jg.kriging.fit("log(zinc) ~ 1", data, covariance=Exponential(0.6, 400), neighbors=9).predict(data)
        outside = mapped()
        with jax.set_mesh(mesh):
            placed = jax.device_put((lengths, values), P("sets"))
            found = jax.jit(jax.shard_map(one, in_specs=P("sets"), out_specs=P("sets")))(*placed)
            assert mapped().equals(outside)
        np.testing.assert_allclose(found, wanted)
    """
    run(script, JAX_NUM_CPU_DEVICES="2")


def test_strict_settings_of_the_user_change_nothing(field):
    def answers():
        fit = jg.regression.fit("z ~ u", field, sampler="laplace")
        sites, values = field[["x", "y"]].to_numpy(), field["z"].to_numpy()

        def density(smoothness):
            return jg.field.GaussianField(Matern(1.0, 2.0, smoothness) + Nugget(0.1), sites, 5.0).log_prob(values)

        return jg.kriging.fit("z ~ u", field).predict(field[:5]), fit.predict(field[:5]), jax.grad(density)(0.8)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = answers()
    usual = answers()
    assert strict[0].equals(usual[0]) and strict[1].equals(usual[1]) and strict[2] == usual[2]


def test_the_factorisations_have_their_derivatives_under_vmap(x64):
    def function(tall):
        basis, triangle = lapack.qr(tall)
        return lapack.cholesky_solve(lapack.cholesky(tall.T @ tall), triangle @ basis[0]), basis

    talls = np.random.default_rng(0).normal(size=(2, 5, 3))
    check_grads(jax.jit(jax.vmap(function)), (jnp.asarray(talls),), order=2)
    basis, triangle = np.linalg.qr(talls[1])
    wanted = np.linalg.solve(talls[1].T @ talls[1], triangle @ basis[0])
    np.testing.assert_allclose(jax.vmap(function)(talls)[0][1], wanted)


@pytest.mark.parametrize("planned", [False, True])
def test_drawing_adds_nothing_by_scattering(planned):
    """A GPU makes such sums in no fixed order."""
    sites = np.random.default_rng(0).uniform(size=(50, 2))
    field = jg.field.GaussianField(Exponential(1.0, 0.3), sites, plan=jg.field.plan(sites) if planned else None)
    drawing = jax.jit(lambda key: field.simulate(key, field.sample(key), sites + 0.01))
    text = drawing.trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    assert all("unique_indices = true" in line for line in text.splitlines() if "stablehlo.scatter" in line)
