"""The execution plans for a CPU and for a GPU."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgeo as jg
from benchmarks import device
from benchmarks.steps import counting
from benchmarks.workloads import WORKLOADS
from jaxgeo.core.compilation.programs import Program
from jaxgeo.core.hardware.loops import map_blocks


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.study] * (name == "BTG"))
        for name in WORKLOADS
        if name not in ("counts", "deformation", "leave-one-out")
    ],
)
def test_both_plans_give_the_same_results(name):
    work, results = WORKLOADS[name].prepare(0.02), []
    for plan in ("narrow", "wide"):
        with jg.execution(plan, memory=1e9):
            results.append(work())
    assert device.difference(*results) < 1e-8


@pytest.mark.study(but="local map")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["likelihood of a million sites", "local map", "simulation"])
def test_the_wide_plan_takes_a_fiftieth_of_the_steps(name):
    counts = device.count(name, 1.0)
    assert counts["fewer steps"] >= 50
    assert counts["wide: waits"] <= min(counts["narrow: waits"], 10)


def test_steps_and_waits_are_counted_truly():
    @Program
    def halve(x):
        inner = lambda x: jax.lax.scan(lambda x, _: (x * 2 ** (-1 / 3), None), x, length=3)[0]  # noqa: E731
        return jax.lax.map(lambda x: jax.lax.while_loop(lambda x: x > 1.5, inner, x), x)

    with counting() as tally:
        result = jax.device_get(halve(halve(np.array([8.0, 32.0], np.float32))))
    np.testing.assert_allclose(result, 1, rtol=1e-5)
    assert (tally.dispatches, tally.synchronisations, tally.steps) == (2, 1, 3 * (3 + 5) + 2)


def test_a_users_function_takes_the_plan_of_the_platform_that_it_is_lowered_for():
    traced = jax.jit(lambda x: map_blocks(jnp.cumsum, x, 8)).trace(np.ones(4096, np.float32))
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "tensor<512x8xf32>" in cpu and "tensor<512x8xf32>" not in cuda and "tensor<1x4096xf32>" in cuda


def test_a_batch_stays_within_the_memory():
    def block(rows):
        sizes.append(len(rows))
        return (rows[:, None] * jnp.ones(10**7)[:1000]).sum(axis=1)  # what all rows share does not count

    for memory in (1e8, 1e9):
        sizes = []
        with jg.execution("wide", memory):
            jax.eval_shape(lambda x: map_blocks(block, x, 8), np.ones(10**6, np.float32))
        assert memory / 100 < max(sizes) * 4000 < memory / 4


def test_the_comparison_of_devices_runs_and_reports(capsys):
    assert device.main(["variogram", "--share", "0.01"]) == 0
    assert "| variogram |" in capsys.readouterr().out


def test_a_default_device_confines_the_work():
    code = """
import jax, jaxgeo as jg
from jaxgeo.core.compilation.programs import Program
used, call = set(), Program._call
def watched(*arguments):
    result = call(*arguments)
    used.update(own.id for x in jax.tree.leaves(result) if not isinstance(x, jax.core.Tracer) for own in x.devices())
    return result
Program._call = watched
data, model = jg.datasets.meuse(), jg.covariance.Exponential(1e5, 300)
with jax.default_device(jax.devices()[2]):
    for neighbors in (None, 8):
        jg.kriging.fit("zinc ~ 1", data, covariance=model, neighbors=neighbors).predict(jg.grid(data, 30))
print(*used)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split() == ["2"]
