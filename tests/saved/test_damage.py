"""No damage to a saved fit ends in anything but a result or a clear error."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxgeo as jg
from jaxgeo.files.saved_fits import storage
from tests.outcomes import result_or_clear_error
from tests.saved.write import answers

HERE = Path(__file__).parent
KINDS = ["kriging", "rbf", "btg", "regression", "deformation", "ppmt"]
FEWER = settings(max_examples=settings.default.max_examples // 10)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "fit.nc"


@given(kind=st.sampled_from(KINDS), place=st.floats(0, 1), change=st.integers(0, 255), cut=st.booleans())
def test_changed_or_missing_bytes_never_change_a_fit(scratch, kind, place, change, cut):
    sound = (HERE / f"format_{storage.FORMAT}/{kind}.nc").read_bytes()
    at = int(place * (len(sound) - 1))
    scratch.write_bytes(sound[:at] if cut else sound[:at] + bytes([change]) + sound[at + 1 :])
    with result_or_clear_error():
        fit = jg.load(scratch)
        np.testing.assert_allclose(
            answers(kind, fit).ravel(), np.loadtxt(HERE / f"format_{storage.FORMAT}/{kind}.txt"), rtol=1e-5
        )


@given(place=st.integers(0, 1200) | st.integers(-2048, 28_000), change=st.sampled_from([0, 40, 255]))
@example(place=536, change=0)  # HDF5 would never return
def test_changed_bytes_in_a_file_with_no_seal(scratch, place, change):
    raw = bytearray((HERE / "format_1/rbf.nc").read_bytes())
    raw[raw.index(b"GCOL") + place] = change
    scratch.write_bytes(raw)
    with result_or_clear_error():
        answers("rbf", jg.load(scratch))


@pytest.mark.parametrize("change", [0, 3, 40, 255])
def test_a_changed_index_of_chunks_never_changes_an_array(scratch, change):
    """Every byte of one index, up to its last key. HDF5 crashes on some, and gives zeros for others."""
    sound = (path := HERE / "format_1/rbf.nc").read_bytes()
    _, arrays = storage._open(path)
    start, refused = sound.index(b"TREE"), 0
    for at in range(start, start + 80):
        scratch.write_bytes(sound[:at] + bytes([change]) + sound[at + 1 :])
        try:
            np.testing.assert_equal(storage._open(scratch)[1], arrays)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused >= 5


def slots(node):
    """Every place in a JSON tree, as its container and key."""
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from slots(node[key])


VALUES = [None, True, 0, -1, 3, 1.5, 10**12, float("nan"), "", "x", "z ~ x", [], [1], {}, {"array": "array_0"}]


@pytest.mark.parametrize("kind", KINDS)
@FEWER
@given(data=st.data())
def test_contents_that_another_program_has_changed(scratch, kind, data):
    file = xr.load_dataset(HERE / f"format_{data.draw(st.integers(1, storage.FORMAT))}/{kind}.nc")
    contents = json.loads(file.attrs["contents"])
    places = list(slots(contents))
    (node, key), name = places[data.draw(st.integers(0, len(places) - 1))], data.draw(st.sampled_from(list(file)))
    match data.draw(st.sampled_from(["replace", "replace", "replace", "delete", "shorten", "drop", "label"])):
        case "replace":
            node[key] = data.draw(st.sampled_from(VALUES))
        case "delete":
            del node[key]
        case "shorten":
            file = file.isel(dict.fromkeys(file[name].dims[-1:], slice(1, None))).drop_encoding()
        case "drop":
            file = file.drop_vars(name)
        case "label":
            file.attrs[data.draw(st.sampled_from(["kind", "jaxgeo_format"]))] = data.draw(st.sampled_from([*KINDS, 0]))
    file.assign_attrs(contents=json.dumps(contents)).to_netcdf(scratch, engine="h5netcdf")
    with result_or_clear_error():
        answers(kind, jg.load(scratch))


def test_a_formula_in_a_file_runs_nothing(scratch, monkeypatch):
    monkeypatch.chdir(scratch.parent)
    file = xr.load_dataset(HERE / "format_1/kriging.nc")
    term = json.dumps("I(dist + ('\"\\'`' == open('marker', 'w').close() == '`'))")[1:-1]
    file.assign_attrs(contents=file.attrs["contents"].replace("sqrt(dist)", term)).to_netcdf(scratch, engine="h5netcdf")
    with pytest.raises(ValueError, match="formulas do not allow"):
        jg.load(scratch)
    assert not Path("marker").exists()


@pytest.mark.parametrize("kind", KINDS)
def test_pickles_keep_every_digit(scratch, kind):
    fit = jg.load(HERE / f"format_{storage.FORMAT}/{kind}.nc")
    before = answers(kind, fit)  # this fills the caches
    joblib.dump(fit, scratch)
    for copy in (pickle.loads(pickle.dumps(fit)), joblib.load(scratch), joblib.load(scratch, mmap_mode="r")):
        np.testing.assert_array_equal(answers(kind, copy), before)
