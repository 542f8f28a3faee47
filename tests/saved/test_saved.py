"""Saved fits and checkpoints, including those of earlier releases."""

import argparse
import dataclasses
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.covariance.families import HalfMatern
from jaxgeo.covariance.surfaces import Surfaces
from jaxgeo.files.saved_fits import schema, storage
from tests.saved.write import RUNS, answers

HERE = Path(__file__).parent
KRIGING = HERE / "format_1/kriging.nc"


@pytest.mark.parametrize("name", ["kriging", "rbf", "btg", "regression", "deformation", "ppmt"])
@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_released_files_open_with_the_same_answers(version, name):
    file = HERE / f"format_{version}/{name}.nc"
    np.testing.assert_allclose(answers(name, jg.load(file)).ravel(), np.loadtxt(file.with_suffix(".txt")), rtol=1e-5)


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["counts", "sparse_counts", "template"])
def test_released_counts_and_templates_open_with_the_same_answers(name):
    file = HERE / f"format_2/{name}.nc"
    np.testing.assert_allclose(answers(name, jg.load(file)).ravel(), np.loadtxt(file.with_suffix(".txt")), rtol=1e-5)


@pytest.mark.parametrize("kind", schema.FITS)
def test_the_schema_leaves_nothing_of_a_fit_unsaved(kind):
    form = schema.FITS[kind]
    fields = dataclasses.fields(getattr(getattr(jg, form.module), form.name))
    assert {entry.attribute or name for name, entry in form.entries.items()} == {field.name for field in fields}


def test_the_schema_leaves_nothing_of_a_covariance_unsaved():
    classes = {name: x for name in jg.covariance.__all__ if isinstance(x := getattr(jg.covariance, name), type)}
    classes["HalfMatern"] = HalfMatern
    found = {name: tuple(field.name for field in dataclasses.fields(kind)) for name, kind in classes.items()}
    found["Nonstationary"] = tuple(name for name in found["Nonstationary"] if name != "origin")  # each fit sets its own
    assert {field.name for field in dataclasses.fields(Surfaces)} == {*schema.SURFACES, "origin"}
    assert found.keys() - schema.COVARIANCES.keys() == {"Covariance", "Scaled", "Warped"}  # these hold code
    assert {name: found[name] for name in schema.COVARIANCES} == schema.COVARIANCES


def test_an_entry_keeps_its_saved_name_when_its_attribute_has_another():
    form = schema.Schema("", "", {"size": schema.Entry(int, attribute="count"), "note": schema.Entry(str, "none")})
    assert form.saved(argparse.Namespace(count=3, note="", unsaved=1)) == {"size": 3, "note": ""}
    assert form.arguments({"size": 3}) == {"count": 3, "note": "none"}
    for saved in ({}, {"size": 3, "colour": 1}):
        with pytest.raises(TypeError, match=r"its (size|colour) is"):
            form.arguments(saved)
    with pytest.raises(TypeError, match="its size is not what a fit holds"):
        form.check_types({"size": "3"})


@pytest.mark.parametrize("name", ["formula", "hours"])
def test_a_released_fit_keeps_the_meaning_that_its_formula_and_times_had(name, tmp_path):
    """Release 0.2.0 wrote these, and their answers at their own first rows, moved east."""
    file = HERE / f"format_2/{name}.nc"
    jg.load(file).save(tmp_path / "again.nc")
    for fit in (jg.load(file), jg.load(tmp_path / "again.nc")):
        found = fit.predict(fit.sample.table[:6].eval("x = x + 30")).to_dataarray().to_numpy()
        np.testing.assert_allclose(found.ravel(), np.loadtxt(file.with_suffix(".txt")), rtol=1e-9)


def test_released_settings_open():
    assert jg.btg.Settings.load(HERE / "format_1/settings.json").lambda_range == (0, 1)


@pytest.mark.parametrize("name, value", [("nugget", "false"), ("lambda_range", [None, 3]), ("draws", 1.5)])
def test_settings_of_the_wrong_type_are_neither_read_nor_written(tmp_path, name, value):
    file = tmp_path / "settings.json"
    with pytest.raises(ValueError, match=f"{name} is .* must be of type"):
        jg.btg.Settings("rain.dat", **{name: value}).save(file)
    assert not file.exists()
    file.write_text(json.dumps({"btg_settings": 1, "data": "rain.dat", name: value}))
    with pytest.raises(ValueError, match=f"{name} is .* must be of type"):
        jg.btg.Settings.load(file)


def test_settings_keep_every_form_that_fit_takes(tmp_path):
    settings = jg.btg.Settings(
        str(tmp_path / "rain.dat"), lambda_range=0.5, z_range=(1, 9.5), nugget=0.1, neighbors="all"
    )
    settings.save(tmp_path / "settings.json")
    assert jg.btg.Settings.load(tmp_path / "settings.json") == settings


def test_damaged_foreign_newer_and_hostile_files(tmp_path):
    saved, file = xr.load_dataset(KRIGING), tmp_path / "fit.nc"
    hostile = saved.attrs["contents"].replace("sqrt(dist)", "open('touched', 'w')")
    for dataset, message in [
        (xr.Dataset({"a": 1}), "not a saved fit"),
        (saved.assign_attrs(jaxgeo_format=99), "format 99.*Upgrade"),
        (saved.assign_attrs(contents="{"), "damaged"),
        (saved.assign_attrs(contents='{"dict": {}}'), "damaged"),
        (saved.assign_attrs(contents=hostile), "formulas do not allow"),
    ]:
        dataset.to_netcdf(file, engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            jg.load(file)
    file.write_bytes(KRIGING.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated"):
        jg.load(file)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_, file, **__):
        file.write(b"half")
        raise OSError("the disk is full")

    (file := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="full"):
        jg.load(KRIGING).save(file)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_covariance_of_ones_own_is_asked_for(field, tmp_path):
    class Wave(jg.covariance.Exponential):
        pass

    model = Wave(1.0, 2.0) + jg.covariance.Nugget(0.1)
    jg.kriging.fit("z ~ 1", field, covariance=model).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="covariance=<your Wave>"):
        jg.load(tmp_path / "fit.nc")
    assert jg.load(tmp_path / "fit.nc", covariance=model).covariance is model


# The command line, with a checkpoint every second in place of every ten.
SAVING_OFTEN = """
import runpy
from jaxgeo.inference.mcmc import checkpoints
checkpoints._SECONDS = 1.0
runpy.run_module("jaxgeo", run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_draws(field, tmp_path, ending):
    field.to_csv(tmp_path / "field.csv", index=False)
    words = "predict regression field.csv -f z~1 --grid 9 --draws 9000000 --chains 2 --checkpoint run.nc -o map.nc"
    job = subprocess.Popen([sys.executable, "-c", SAVING_OFTEN, *words.split()], cwd=tmp_path, stderr=subprocess.PIPE)
    try:
        while job.poll() is None and not (
            (tmp_path / "run.nc").exists() and storage.read(tmp_path / "run.nc")[1]["records"]
        ):
            time.sleep(0.5)
        job.send_signal(ending)
        assert b"Traceback" not in job.communicate(timeout=60)[1] and job.returncode in (-9, 130)
    finally:
        job.kill()
    assert not (tmp_path / "map.nc").exists()
    if ending == signal.SIGKILL:
        options = {
            "draws": storage.read(tmp_path / "run.nc")[1]["records"]["stats"]["lp"].shape[1] + 100,
            "chains": 2,
            "progress": False,
        }
        resumed = jg.regression.fit("z ~ 1", field, checkpoint=tmp_path / "run.nc", **options)
        np.testing.assert_array_equal(resumed.draws["phi"], jg.regression.fit("z ~ 1", field, **options).draws["phi"])
        with pytest.raises(ValueError, match="not a checkpoint of this run"):
            jg.regression.fit("z ~ 1", field, checkpoint=tmp_path / "run.nc", correlation="spherical", **options)


@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_released_checkpoint_resumes(name, meuse, tmp_path):
    shutil.copy(HERE / f"{name}.nc", file := tmp_path / "run.nc")
    begun, options = storage.read(file)[1]["records"]["draw"], RUNS[name] | {"chains": 2, "checkpoint": file}
    with pytest.raises(ValueError, match="not a checkpoint of this run"):
        jg.regression.fit(data=meuse[:20].assign(x=2 * meuse["x"]), draws=30, **options)
    fit = jg.regression.fit(data=meuse[:20], draws=30, **options)
    assert fit.draws["beta"].shape[:2] == (2, 30)
    np.testing.assert_array_equal(fit.draws["phi"][:, :10], begun["phi"])
