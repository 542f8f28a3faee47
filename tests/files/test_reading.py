"""Reading tables as people and spreadsheets save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg

CLEAN = "x,y,höhe,soil\n1,2.5,-0.125,clay\n2,3.5,,sand\n3,1000.5,4e-3,clay\n"
EXPECTED = pd.DataFrame(
    {
        "x": [1, 2, 3],
        "y": [2.5, 3.5, 1000.5],
        "höhe": [-0.125, np.nan, 0.004],
        "soil": ["clay", "sand", "clay"],
    }
)
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   ").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000").encode(),
    "thousands": CLEAN.replace("1000.5", '"1,000.5"').encode(),
    "title": ("Survey of 1998\n\n" + CLEAN).encode(),
    "padded title": ("Survey,,,\n,,,\n" + CLEAN + ",,,\n").encode(),
    "comment": ("# metres\n" + CLEAN).encode(),
    "padded names": CLEAN.replace(",", " , ").encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").encode(),
    "missing spelled out": CLEAN.replace(",,", ",#N/A,").encode(),
    "separator hint": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(jg.JaxgeoWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    pd.testing.assert_frame_equal(read(CLEAN.encode("cp850"), encoding="cp850"), EXPECTED)


def test_a_detection_limit_is_kept(read):
    assert list(read(b"x,y,z\n1,2,<0.5\n2,3,0.7\n")["z"]) == ["<0.5", "0.7"]


def test_an_ambiguous_comma_is_settled_by_the_option(read):
    content = b"x\ty\n1,234\t2\n5,678\t3\n"
    with pytest.raises(ValueError, match=r"'1,234'.*decimal"):
        read(content)
    assert read(content, decimal=",")["x"][0] == 1.234
    assert read(content, decimal=".")["x"][0] == 1234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no data"),
        (b"x,y\n", "no data"),
        (b"1,2\n3,4\n", "no header"),
        (b"x,y\n1,2\n3,4\n5,6,7\n", "line 4: found 3 fields"),
        (b"x,x\n1,2\n", "more than one column named x"),
        (b"x;y\n1,5;2\n2.5;3\n", "line 3: '2.5'"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
    ],
)
def test_bad_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_bundled_data():
    sizes = {
        "meuse": 155,
        "meuse_grid": 3103,
        "coalash": 208,
        "jura": 359,
        "sic97": 467,
        "walker_sample": 470,
    }
    assert {name: len(getattr(jg.datasets, name)()) for name in sizes} == sizes


def test_written_text_stays_text(tmp_path):
    jg.write(pd.DataFrame({"=name": ["=1+1", "clay"], "z": [-1.5, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == ["'=name,z", "'=1+1,-1.5", "clay,2.0"]


@pytest.mark.parametrize("gap", [" ", "\xa0", "\u202f", "\u2009", "'", "’"])
@pytest.mark.parametrize(("separator", "mark"), [(";", ","), (",", "."), ("\t", ",")])
def test_gaps_between_thousands(read, gap, separator, mark):
    text = "x|y|z\n181_072|-1_333_611|1_022.5\n181_025|558|640.5\n"
    table = read(text.translate(str.maketrans("_|.", gap + separator + mark)).encode())
    assert table.to_dict("list") == {"x": [181072, 181025], "y": [-1333611, 558], "z": [1022.5, 640.5]}


def test_full_width_digits_are_numbers_and_superscripts_are_not(read):
    table = read("x,y,z,note\n１２,－３．５,10²,１ 号\n٤,４ｅ２,5,1 2\n".encode())
    assert table.to_dict("list") == {"x": [12, 4], "y": [-3.5, 400], "z": ["10²", "5"], "note": ["１ 号", "1 2"]}


def test_codes_for_missing_values(read):
    content = b"x;z;w;soil\n1;-999,90;N.D.;-9999\n-9999;2,5;3;clay\n"
    expected = pd.DataFrame({"x": [1, np.nan], "z": [np.nan, 2.5], "w": [np.nan, 3], "soil": [None, "clay"]})
    pd.testing.assert_frame_equal(read(content, na_values=[-9999, -999.9, "n.d."]), expected)
    assert read(content, na_values={"soil": -9999}).isna().sum().tolist() == [0, 0, 0, 1]
    with pytest.raises(ValueError, match="no column 'Z'"):
        read(content, na_values={"Z": 1})
