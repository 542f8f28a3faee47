"""What is compiled, when, and where it is kept."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxgeo as jg
from jaxgeo.core.compilation.programs import Program

pytestmark = pytest.mark.threaded

MODEL = jg.covariance.Exponential(1.0, 2.0) + jg.covariance.Nugget(0.1)


def used(fit, data):
    fit.predict(data[:3].assign(x=data["x"] + 0.1))
    return fit.cross_validate()


JOBS = {
    "kriging": lambda data, formula: used(jg.kriging.fit(formula, data, covariance="spherical"), data),
    "neighbours": lambda data, formula: used(
        jg.kriging.fit(formula + " + x", data, covariance=MODEL, neighbors=9), data
    ),
    "rbf": lambda data, formula: used(jg.rbf.fit(formula, data, kernel="M", rho=0), data),
    "regression": lambda data, formula: used(jg.regression.fit(formula, data), data),
    "btg": lambda data, formula: used(jg.btg.fit(formula, data, lambda_range=1, draws=256), data),
    "variogram": lambda data, formula: jg.variogram.estimate(formula, data, lags=5).fit("exponential", "ml"),
    "ppmt": lambda data, _: (fit := jg.ppmt.fit(data, ["z", "w"], iterations=len(data) - 34)).inverse(
        fit.transform(data)
    ),
    "network": lambda data, _: jg.network.place(MODEL, (0, 0, 10, 6), 2, existing=data, cells=200),
}


@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")
@pytest.mark.parametrize("job", JOBS)
def test_other_numbers_of_sites_and_terms_compile_nothing(field, job):
    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details)

    JOBS[job](field, "z ~ 1")
    lowered = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        JOBS[job](field[:37], "z ~ u + y")
        assert lowered == []
        jax.jit(lambda x: x + 1)(1.0)
        assert lowered
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGEO_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def anew(constant=2.0):
    """A program as a new process would meet it."""
    return float(Program(lambda x: 5000 * x + constant)(np.float32(1)))


def test_programs_that_differ_deep_in_a_large_constant_are_told_apart(folder):
    for last in (2.0, 3.0, 2.0):
        table = np.append(np.ones(5000), last)
        assert Program(lambda x, table=table: (x * table).sum())(np.float32(1)) == 5000 + last


def test_a_program_is_loaded_and_not_compiled_again(folder, monkeypatch):
    assert anew() == 5002 and anew(3.0) == 5003 and len(list(folder.iterdir())) == 2
    assert folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert anew() == 5002 and anew(3.0) == 5003


def test_quick_and_optimised_code_are_kept_apart(folder, monkeypatch):
    program = Program(lambda x: 5000 * x + 2)
    for count, effort in enumerate(["quick", "optimised"], 1):
        monkeypatch.setenv("JAXGEO_COMPILE", effort)
        assert program(np.float32(1)) == 5002 and len(list(folder.iterdir())) == count
    monkeypatch.setenv("JAXGEO_COMPILE", "fast")
    with pytest.raises(ValueError, match="JAXGEO_COMPILE is 'fast'"):
        program(np.float32(1))


def test_a_damaged_entry_is_replaced(folder):
    anew()
    (file,) = folder.iterdir()
    file.write_bytes(damaged := file.read_bytes()[:-9])
    assert anew() == 5002 and file.read_bytes() != damaged


def test_the_cache_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    anew(0.0)
    (first,) = folder.iterdir()
    monkeypatch.setenv("JAXGEO_CACHE_MB", str(2.5 * first.stat().st_size / 2**20))
    for constant in (2.0, 0.0, 3.0, 0.0, 4.0):
        anew(constant)
    assert len(list(folder.iterdir())) == 2 and first.exists()


@pytest.mark.parametrize("trouble", ["off", "shared", "file"])
def test_a_cache_that_is_off_or_unsafe_is_passed_over(folder, monkeypatch, trouble):
    if trouble == "off":
        monkeypatch.chdir(folder.parent)
        monkeypatch.setenv("JAXGEO_CACHE", "off")
    elif trouble == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        folder.write_text("")
    assert anew() == 5002 and not list(folder.parent.rglob("*.program"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a limit to read")
def test_many_forms_stay_within_the_mappings_of_a_process(tmp_path):
    """In a process of its own, with a limit that leaves room for some 40 forms, four programs meet 100."""
    code = """
import pathlib, sys, numpy as np
from jaxgeo.core.compilation import programs
from jaxgeo.core.hardware import machine
programs = [programs.unoptimised(lambda x: (x + 1, x * x, x / 2, x.sum())) for _ in range(4)]
def mappings_after(size):
    assert programs[size % 4](np.ones(size))[-1] == size
    return len(pathlib.Path("/proc/self/maps").read_text().splitlines())
counts = [mappings_after(size) for size in range(2, 12)]
each = (counts[-1] - counts[4]) / 5
machine._MAPPING_LIMIT = pathlib.Path(sys.argv[1])
machine._MAPPING_LIMIT.write_text(str(round((counts[-1] + 30 * each) / 0.75)))
later = np.array([mappings_after(size) for size in [*range(12, 102), 2]])
print(each, (later.max() - counts[-1]) / each)
"""
    each, most_forms = map(float, subprocess.check_output([sys.executable, "-c", code, tmp_path / "limit"]).split())
    assert each >= 2 and 25 < most_forms < 55


def test_options_that_xla_does_not_know_are_left_out(folder):
    assert Program(lambda x: x + 1, {"xla_no_such_option": True})(1.0) == 2


def test_a_second_process_compiles_nothing_and_no_setting_changes(tmp_path):
    code = """
import gc, sys, jax, jaxgeo as jg
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: compiled.append("backend_compile" in name))
result = jg.kriging.fit("log(zinc) ~ 1", jg.datasets.meuse()).predict(jg.datasets.meuse_grid())
assert all(jax.config.values[name] == value for name, value in before.items()) and gc.isenabled()
assert not {"numpyro", "optax", "tqdm", "matplotlib"} & sys.modules.keys()
print(sum(compiled), float(result["sd"].sum()).hex())
"""
    environment = {name: x for name, x in os.environ.items() if name != "JAXGEO_CACHE"} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    first, second = (subprocess.check_output([sys.executable, "-c", code], env=environment).split() for _ in range(2))
    assert int(first[0]) > 0 and second == [b"0", first[1]] and any((tmp_path / "jaxgeo/compiled").iterdir())
