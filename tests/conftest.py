"""The settings, markers and fixtures that all tests share."""

import gc
import importlib
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from scipy.spatial.distance import cdist

import jaxgeo as jg
from docs.tools.compiler import compile_sooner
from jaxgeo.core.compilation import programs
from jaxgeo.core.hardware import machine

matplotlib.use("agg")
# Each worker keeps to one core. Otherwise all of them start a thread for every core, which slows the suite.
# A test that is marked `threaded` gets all the cores back.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
WORKER = os.environ.get("PYTEST_XDIST_WORKER", "").removeprefix("gw")
OWN_CORES = [CORES[int(WORKER) % len(CORES)]] if CORES and WORKER else CORES


def use_cores(cores):
    if cores:
        os.sched_setaffinity(0, cores)


use_cores(OWN_CORES)
SHARED = Path(os.environ.get("JAXGEO_SHARED", Path(__file__).parents[2] / "shared"))
# The usual cache is left alone. The workers of one run, and the processes that tests start, share this one.
if "JAXGEO_CACHE" not in os.environ:
    os.environ["JAXGEO_CACHE"] = (CACHE := tempfile.TemporaryDirectory()).name
compile_sooner()
# No setting of JAX's own may change the code that XLA generates. JAX reuses what one test has compiled in the next,
# whatever the setting is by then, and results would differ in the last bit from those of another process.
# Most of the suite's time goes on tracing and compiling, which deep tracebacks and garbage collection slow down.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 50, 100)
# Generated cases are the same in every run. `--hypothesis-profile=thorough` tries many new ones.
settings.register_profile(
    "seeded", max_examples=200, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=10_000, derandomize=False)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--studies", action="store_true", help="run the long statistical studies, and nothing else")


def _is_study(item):
    """A test that is marked `study(but="name")` keeps the case with that name in the usual run."""
    marker = item.get_closest_marker("study")
    return marker is not None and not ("but" in marker.kwargs and marker.kwargs["but"] in item.callspec.id)


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("studies")
    config.hook.pytest_deselected(items=[item for item in items if _is_study(item) != wanted])
    items[:] = [item for item in items if _is_study(item) == wanted]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Apply a test's markers. This spans the set-up too, so they reach the fits that a test shares with others."""
    use_cores(CORES if item.get_closest_marker("threaded") else OWN_CORES)
    with pytest.MonkeyPatch.context() as patch:
        if item.get_closest_marker("unoptimised"):
            patch.setenv("JAXGEO_COMPILE", "quick")
        return (yield)


def pytest_xdist_setupnodes():
    # There is a worker on each core, and BLAS threads that find none free spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # ArviZ writes a file at its first import of the day, and fails if two workers do so at once.
    importlib.import_module("arviz")


@pytest.fixture
def two_blas_threads():
    """So that a limit of one shows. `threadpool_limits` would stop other threads from setting it."""
    before = [library.num_threads for library in machine._libraries()]
    machine._set_threads([2] * len(before))
    yield
    machine._set_threads(before)


@pytest.fixture(scope="module", autouse=True)
def settle_garbage():
    """A worker would run out of memory mappings, since JAX keeps what the tests of pure functions compile. This acts
    before jaxgeo would release its own programs, which could be in the middle of a test that counts compilations."""
    if machine.mappings_used() > 0.55:
        programs.release()
        gc.unfreeze()
        gc.collect()
    gc.collect(1)
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of data and reference results that may not be redistributed."""
    if not SHARED.is_dir():
        reason = f"the reference data are not at {SHARED}"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def meuse():
    return jg.datasets.meuse()


@pytest.fixture(scope="session")
def field():
    """40 sites with two correlated responses, a covariate and a category."""
    random = np.random.default_rng(1)
    sites = random.uniform(0, [10, 6], (40, 2))
    effects = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 2)) @ random.normal(size=(40, 2))
    u, noise = random.normal(size=40), random.normal(0, 0.4, (40, 2))
    return pd.DataFrame(
        {
            "x": sites[:, 0],
            "y": sites[:, 1],
            "u": u,
            "soil": random.choice(["clay", "loam", "sand"], 40),
            "z": 5 + u + effects[:, 0] + noise[:, 0],
            "w": -2 - effects[:, 0] + effects[:, 1] + noise[:, 1],
        }
    )
