"""A write that fails or is cut short keeps the old file, and leaves nothing behind."""

import errno
import json
import os
import signal
import subprocess
import sys

import pyproj
import pytest
import rasterio

import jaxgeo as jg
from jaxgeo.cli import main
from jaxgeo.files.atomic import atomic

MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.1)
# A limit on the size of files fails a write as a full disk does. It would harm pytest, so this is another process.
ON_A_FULL_DISK = """
import json, os, resource
import jaxgeo as jg
from jaxgeo.cli import main

data = jg.datasets.meuse()
data.to_csv("data.csv")
fit = jg.kriging.fit("zinc ~ 1", data, covariance=jg.covariance.Exponential(1e5, 400))
grid = jg.grid(data, 40)
result = fit.predict(grid)
figure, matrices = jg.plot.maps(result), result.rename(sd="uncertainty")
writers = {f"map.{end}": lambda path: jg.write(result, path) for end in ("tif", "nc", "csv", "dat")}
writers |= {f"map.{end}": lambda path: jg.write(figure, path) for end in ("png", "svg")}
writers |= {"fit.nc": fit.save, "streamed.nc": lambda path: fit.predict_to(path, grid)}
writers |= {"median.txt": lambda path: jg.btg.write_map(matrices, path, "other.txt")}
writers |= {"settings.json": jg.btg.Settings("data.csv").save}
found = []
for path, write in writers.items():
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    write(path)
    write(path)  # a figure's layout settles once it has been drawn
    old = open(path, "rb").read()
    for limit in (0, 100, len(old) // 20, len(old) // 2, len(old) - 60):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
        try:
            write(path)
            outcome = None
        except OSError as error:
            outcome = [error.errno, str(error)]
        found.append([path, outcome, open(path, "rb").read() == old])
print(json.dumps(found), flush=True)
main("predict kriging data.csv -f zinc~1 --covariance Exponential(1e5,400) --grid 40 -q -o map.tif".split())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_every_writer_on_a_full_disk(tmp_path):
    done = subprocess.run([sys.executable, "-c", ON_A_FULL_DISK], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "Cannot write map.tif: file too large" in done.stderr, done.stderr
    found = json.loads(done.stdout)
    assert len(found) == 50
    assert [path for path, outcome, _ in found if outcome is None] == []
    for path, (number, message), is_kept in found:
        assert number == errno.EFBIG and f"Cannot write {path}: file too large" in message and is_kept
    assert not list(tmp_path.glob(".*"))


def test_a_read_only_file_is_respected(field, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jg.write(field, "data.csv")
    (kept := tmp_path / "kept.nc").write_text("old")
    kept.chmod(0o444)
    fit = jg.kriging.fit("z ~ 1", field, covariance=MODEL)
    for write in (fit.save, lambda path: jg.write(field, path), lambda path: fit.predict_to(path, jg.grid(field, 2))):
        with pytest.raises(PermissionError, match=r"kept\.nc: it is read-only"):
            write("kept.nc")
    with pytest.raises(SystemExit):
        main(["predict", "kriging", "data.csv", "-f", "z ~ 1", "--grid", "2", "-o", "kept.nc"])
    said = capsys.readouterr()
    assert "read-only" in said.err and not said.out and kept.read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="it ends a process with no signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_scratch_file(tmp_path, name):
    script = f"""
import os, signal
from jaxgeo.files.atomic import atomic
signal.signal(signal.{name}, signal.SIG_DFL)
with atomic("a.txt") as first, atomic("b.txt") as second:
    first.write_text("new")
    os.kill(os.getpid(), signal.{name})
    second.write_text("new")
"""
    (tmp_path / "a.txt").write_text("old")
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -getattr(signal, name)
    assert os.listdir(tmp_path) == ["a.txt"] and (tmp_path / "a.txt").read_text() == "old"


@pytest.mark.parametrize("handler", [signal.SIG_DFL, print])
def test_the_handlers_of_signals_are_left_as_they_were(tmp_path, handler):
    before = signal.signal(signal.SIGTERM, handler)
    with atomic(tmp_path / "a.txt") as scratch:
        scratch.write_text("new")
        assert (signal.getsignal(signal.SIGTERM) is print) == (handler is print)
    assert signal.signal(signal.SIGTERM, before) is handler


def test_a_crs_that_geotiff_cannot_hold_is_kept_beside_it(field, tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    result = jg.kriging.fit("z ~ 1", field, covariance=MODEL).predict(jg.grid(field, 2))
    jg.write(result.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()})), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert pyproj.CRS(file.crs.to_wkt()).to_cf().items() >= pole.items()
