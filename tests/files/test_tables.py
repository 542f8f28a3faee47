"""Entries, lines and layers that a reader might wrongly discard."""

import bz2
import gzip
import lzma
import tarfile
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import jaxgeo as jg
from jaxgeo.cli import main

MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.1)


@pytest.mark.parametrize(
    ("entries", "missing"),
    [
        ("none shade None NA clear", [3]),
        ("Na K Ca N/A Mg", [3]),
        ("+ - + - ?", [4]),
        ("1.5 none <0.5 - 2", [1, 3]),
        ("2021-06-13 none 2021-06-14 2021-06-15 null", [1, 4]),
    ],
)
def test_among_words_a_code_may_be_a_word(read, entries, missing):
    text = "x,y,v\n" + "".join(f"1,2,{entry}\n" for entry in entries.split())
    assert list(np.flatnonzero(read(text)["v"].isna())) == missing
    assert list(read(text, keep_default_na=False)["v"]) == entries.split()


def test_the_default_codes_can_be_turned_off(read, field, tmp_path, capsys):
    assert read("title\n2\nx\nv\n1 -999\n2 3\n", keep_default_na=False)["v"].tolist() == [-999, 3]
    assert read("x,y,v\n1,2,NA\n1,3,\n1,4,-9\n", keep_default_na=False, na_values=-9)["v"].count() == 1
    field.replace({"soil": {"clay": "NA"}}).to_csv(tmp_path / "a.csv")
    with pytest.raises(SystemExit) as exit:
        main(["variogram", str(tmp_path / "a.csv"), "-f", "z ~ soil", "--no-keep-default-na"])
    assert not exit.value.code, capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ('id,x,y\nA1,1,2\n"#B",2,3\n#3,5,3\n# A5,1,1\n#a note\nA4,3,1\n', ["A1", "#B", "#3", "A4"]),
        ("id,x,y\n#a,1,2\n#b,2,3\n", ["#a", "#b"]),
        ("id x y\nA1 1 2\n#2 2 3\n", ["A1", "#2"]),
        ("id,x,y\n1,1,2\n#2,2,3\n3,3,4\n", [1, 3]),
        ("#,x,y\n1,1,2\n3,3,4\n", [1, 3]),
    ],
)
def test_a_label_may_begin_with_a_hash(read, text, labels):
    assert read(text).iloc[:, 0].tolist() == labels


@pytest.mark.parametrize("entry", ["#DIV/0!", "#NAME?", "#WERT!", "#¡VALOR!"])
def test_a_row_that_begins_with_a_spreadsheet_error_is_no_comment(tmp_path, entry):
    (file := tmp_path / "sheet.csv").write_text(f"x,y,z\n1,2,3\n{entry},5,6\n7,8,9\n", encoding="utf-8")
    assert jg.read_table(file)["z"].tolist() == [3, 6, 9]
    with pytest.raises(ValueError, match=r"'x' must hold numbers.* in row 1"):
        jg.check("z ~ 1", file)


def test_a_row_that_may_be_a_comment_is_named_and_our_own_labels_come_back(read, tmp_path):
    with pytest.warns(jg.JaxgeoWarning, match="passed over as a comment, in line 3"):
        assert len(read("id,x,y\nA1,1,2\n#A2,2,3\nA3,3,4\n")) == 2
    table = pd.DataFrame({"id": ["A1", "#A2", "# 3"], "x": [1, 2, 3], "y": [0.5, np.nan, 2]})
    jg.write(table, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(jg.read_table(tmp_path / "a.csv"), table)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["x y z", "A survey of 2021\nx,y,z"])
def test_numpys_header(field, tmp_path, delimiter, header):
    np.savetxt(tmp_path / "a.txt", field[["x", "y", "z"]], delimiter=delimiter, header=header, footer="the end")
    pd.testing.assert_frame_equal(jg.read_table(tmp_path / "a.txt"), field[["x", "y", "z"]])


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip"])
def test_compressed_tables(field, tmp_path, ending):
    field.to_csv(file := tmp_path / f"a.csv.{ending}", index=False)
    pd.testing.assert_frame_equal(jg.read_table(file), field)
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        jg.read_table(file)


def test_what_must_be_unpacked_first(field, tmp_path):
    field.to_csv(tmp_path / "a.csv")
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.csv", "a.csv")
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "x")
        archive.writestr("b.csv", "y")
    (tmp_path / "a.zst").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(range(200)))
    for name, module in (("a.asc.gz", gzip), ("a.asc.xz", lzma), ("a.asc.bz2", bz2)):
        (tmp_path / name).write_bytes(module.compress(b"ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n"))
    for name in ("a.tar.gz", "two.zip", "a.zst", "a.asc.gz", "a.asc.xz", "a.asc.bz2"):
        with pytest.raises(ValueError, match="Unpack"):
            jg.read_table(tmp_path / name)


def test_dates_give_one_slope_from_any_file(field, tmp_path):
    dated = field.assign(date=pd.Timestamp("2020-01-20") + pd.to_timedelta(field.index % 6 * 30, "D"))
    dated.to_excel(tmp_path / "a.xlsx", index=False)
    dated.assign(date=dated["date"].dt.date).to_parquet(tmp_path / "a.parquet")
    dated.to_csv(tmp_path / "a.csv", date_format="%d.%m.%Y")
    right = jg.kriging.fit("z ~ date", dated, covariance=MODEL)
    for name, term in (("a.xlsx", "date"), ("a.parquet", "date"), ("a.csv", "days(date)")):
        fit = jg.kriging.fit(f"z ~ {term}", tmp_path / name, covariance=MODEL)
        np.testing.assert_allclose(fit.summary(), right.summary())
        np.testing.assert_allclose(
            fit.predict(dated.eval("x = x + 1"))["sd"], right.predict(dated.eval("x = x + 1"))["sd"]
        )
    with pytest.warns(jg.JaxgeoWarning, match=r"dates as text.*6 categories.*days\(date\).*C\(date\)"):
        jg.check("z ~ date", tmp_path / "a.csv")


@pytest.fixture
def boreholes(field):
    points = np.column_stack([field[["x", "y"]][:10].to_numpy().repeat(4, axis=0), field.index % 4])
    return gpd.GeoDataFrame(field[["w"]], geometry=shapely.points(points), crs=32632)


def test_the_z_of_points(boreholes):
    with pytest.warns(jg.JaxgeoWarning, match=r"differ only in their Z.*coords=\('x', 'y', 'z'\)"):
        jg.check("w ~ 1", boreholes)
    fit = jg.kriging.fit("w ~ 1", boreholes, ("x", "y", "z"), covariance=MODEL)
    np.testing.assert_allclose(fit.predict(boreholes)["prediction"], boreholes["w"])
    collars = boreholes.iloc[np.arange(10) * 4 + np.arange(10) % 4]
    heights = jg.kriging.fit("z ~ 1", collars, covariance=MODEL)
    np.testing.assert_allclose(heights.predict(collars)["prediction"], collars.geometry.z)
    trend = jg.kriging.fit("w ~ z", collars, covariance=MODEL)
    np.testing.assert_allclose(trend.predict(collars)["prediction"], collars["w"])


def test_the_layer_that_holds_the_response_is_read(field, tmp_path):

    points, file = gpd.points_from_xy(field.x, field.y, crs=32632), tmp_path / "a.gpkg"
    gpd.GeoDataFrame(field[["w"]], geometry=points.buffer(0.1)).to_file(file, layer="areas")
    gpd.GeoDataFrame(field[["u"]], geometry=points).to_file(file, layer="homes")
    pyogrio.write_dataframe(field[["x", "y", "z"]], file, layer="plain")
    assert "u" in jg.read_table(file)
    np.testing.assert_allclose(jg.kriging.fit("z ~ 1", file, covariance=MODEL).sample.values[:, 0], field.z)
    with pytest.raises(ValueError, match=r"not a point.*but Polygon.*centroids"):
        jg.check("w ~ 1", file)


def test_sites_on_the_edge_of_a_plot_are_no_codes(field):
    table = field.assign(x=100 * field.x, y=np.r_[[999.0] * 4, np.linspace(0, 990, 36)])
    assert jg.check("z ~ 1", table) is None
    with pytest.warns(jg.JaxgeoWarning, match="code for a missing"):
        jg.check("y ~ 1", table, ("x", "u"))
