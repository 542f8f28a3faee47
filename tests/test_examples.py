"""The examples in the docstrings. That of a method begins with the names that its class's example leaves."""

import doctest
import inspect

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from docs.tools import interface

# As the reference's first page says.
GIVEN = {"jg": jg, "np": np, "pd": pd, "xr": xr, "jax": jax, "jnp": jax.numpy}
PUBLIC = dict(interface.everything())
PASSED = set()  # a verb that several fits inherit is run once


def run(name, thing, names):
    """The names that the example leaves."""
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", names, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with np.printoptions(precision=3, suppress=True):
        assert not runner.run(example, out=report.append, clear_globs=False).failed, "".join(report)
    plt.close("all")
    return example.globs


def test_every_function_and_verb_has_an_example():
    functions = {name: thing for name, thing in PUBLIC.items() if not isinstance(thing, type)}
    for name, kind in PUBLIC.items():
        if isinstance(kind, type):
            functions |= {f"{name}.{verb}": method for verb, method in interface.methods(kind).items()}
    assert len(functions) > 200
    assert [name for name, function in functions.items() if ">>> " not in function.__doc__] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run(name, thing := PUBLIC[name], GIVEN)
    for verb, method in interface.methods(thing).items() if isinstance(thing, type) else ():
        if method.__doc__ not in PASSED:
            run(f"{name}.{verb}", method, names)
            PASSED.add(method.__doc__)
