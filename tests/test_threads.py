"""No call, from any thread, leaves global state changed."""

import gc
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import jax
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import jaxgeo as jg
from jaxgeo.core.hardware.shared_settings import filters_kept

pytestmark = pytest.mark.threaded

MODEL = jg.covariance.Exponential(1.0, 2.0) + jg.covariance.Nugget(0.2)


def state():
    threads = [pool["num_threads"] for pool in threadpool_info()]
    return threads, list(warnings.filters), dict(jax.config.values), np.geterr(), gc.isenabled()


def test_dask_and_plain_threads(field, two_blas_threads):
    grid = jg.grid(field, 0.25)
    grid["u"] = xr.ones_like(grid["x"] * grid["y"])

    def work(number):
        fit = jg.kriging.fit("z ~ u", field, covariance=MODEL, neighbors=10 if number % 2 else None)
        return fit.predict(grid.chunk({"x": 5})).compute(scheduler="threads", num_workers=4), fit.predict(grid)

    work(0), work(1)  # importing a library may add a filter
    interval = sys.getswitchinterval()
    with ThreadPoolExecutor(3) as pool:
        before = state()
        sys.setswitchinterval(1e-5)
        try:
            results = [work(0), *pool.map(work, range(6))]
        finally:
            sys.setswitchinterval(interval)
        assert state() == before
    for lazy, direct in results:
        xr.testing.assert_allclose(lazy, direct)


def test_filters_that_two_threads_swap_out_of_turn_are_put_back():
    first_in, second_in, first_out = Event(), Event(), Event()

    @filters_kept()
    def swap(go, entered, leave):
        go and go.wait()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            entered.set()
            leave.wait()
        first_out.set()

    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(swap, (None, first_in), (first_in, second_in), (second_in, first_out)))
    assert warnings.filters == before
