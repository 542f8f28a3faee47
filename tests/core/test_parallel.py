"""Running work in chunks and on several cores."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxgeo.core.compilation.parallel import double_precision, map_chunks

pytestmark = pytest.mark.threaded


def test_chunks_keep_order_and_precision_and_compile_once():
    shapes = []

    def function(part):
        shapes.append(part["a"].shape)
        return part["a"] + 1e-12, part["b"].sum(axis=1)

    for count in (1, 7, 8, 9, 100):
        rows = {"a": np.arange(count, dtype=float), "b": np.ones((count, 3))}
        with double_precision():
            first, second = map_chunks(jax.tree_util.Partial(function), (rows,), 8)
        np.testing.assert_array_equal(first, rows["a"] + 1e-12)
        np.testing.assert_array_equal(second, np.full(count, 3))
    assert shapes == [(8,)]


def test_importing_is_light_and_changes_no_jax_setting():
    code = """
import sys, jaxgeo, jaxgeo.cli
assert "jax" not in sys.modules and "pandas" not in sys.modules
import jax
before = dict(jax.config.values)
jaxgeo.regression, jaxgeo.covariance, jaxgeo.load
assert all(jax.config.values[name] == value for name, value in before.items())
assert "arviz" not in sys.modules and "matplotlib" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
