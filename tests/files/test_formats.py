"""The file formats that are read and written."""

import sys

import numpy as np
import pandas as pd
import polars
import pytest

import jaxgeo as jg
from jaxgeo.files.tables import decoding

TABLE = pd.DataFrame({"x": [1, 2, 3], "höhe m": [0.1 + 0.2, np.nan, 4e-9], "soil": ["clay", "sand", "=1+1"]})
GEOEAS = "Survey, 1998\n3 2 1 1\nEast\nNorth (m)\nAu\n1 2 -999\n 3.5\t4 1.5D+01\n\n"


def test_parquet_and_workbooks(tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(jg.read_table(tmp_path / "t.parquet"), TABLE)
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        TABLE.replace("=1+1", "peat").to_excel(book, sheet_name="wells", index=False, startrow=2, startcol=1)
        book.sheets["wells"]["B1"] = "A title"
        TABLE.to_excel(book, sheet_name="notes")
    with pytest.raises(ValueError, match=r"several sheets: wells, notes. Set sheet"):
        jg.read_table(tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(jg.read_table(tmp_path / "t.xlsx", sheet="wells"), TABLE.replace("=1+1", "peat"))
    for name in ("t.parquet", "t.xlsx"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
        with pytest.raises(ValueError, match="damaged"):
            jg.read_table(tmp_path / name)


def test_geoeas_both_ways(tmp_path):
    (file := tmp_path / "t.dat").write_text(GEOEAS)
    table = jg.read_table(file)
    assert table.attrs == {"title": "Survey, 1998", "grid": (2, 1, 1)} and list(table) == ["East", "North (m)", "Au"]
    np.testing.assert_array_equal(table, [[1, 2, np.nan], [3.5, 4, 15]])
    jg.write(table, file)
    assert file.read_text().startswith("Survey, 1998\n3 2 1 1\nEast\n") and jg.read_table(file).equals(table)
    with pytest.raises(ValueError, match="soil holds text"):
        jg.write(TABLE, file)
    file.write_text(GEOEAS + "1 2\n")
    with pytest.raises(ValueError, match="line 9: expected 3 numbers"):
        jg.read_table(file)


def test_files_with_no_header(tmp_path):
    (file := tmp_path / "t.txt").write_text("6.105 0.772 29.55\n1 2 3\n")
    with pytest.raises(ValueError, match=r"no header.*give names"):
        jg.read_table(file)
    assert jg.read_table(file, names="xyz")["z"].tolist() == [29.55, 3]


def test_text_stays_text_and_size_is_limited(tmp_path, monkeypatch):
    jg.write(TABLE, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().endswith(",'=1+1\n")
    monkeypatch.setattr(decoding, "LARGEST_FILE", 10)
    with pytest.raises(ValueError, match="more than 10 bytes"):
        jg.read_table(tmp_path / "t.csv")


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    (tmp_path / "t.xlsx").write_bytes(b"PK\x03\x04")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[files\]'"):
        jg.read_table(tmp_path / "t.xlsx")


def test_polars_tables_and_odd_names(field):
    model, odd = jg.covariance.Exponential(1, 2), field.rename(columns={"z": "Höhe ü. NN", "u": "soil.depth"})
    table = polars.from_pandas(odd)
    result = jg.kriging.fit("log(Höhe ü. NN) ~ soil.depth + soil", table[3:], covariance=model).predict(table[:3])
    expected = jg.kriging.fit("log(z) ~ u + soil", field[3:], covariance=model).predict(field[:3])
    np.testing.assert_allclose(result.to_dataarray(), expected.to_dataarray())


def test_the_only_sheet_with_the_needed_columns_is_taken(field, tmp_path):
    with pd.ExcelWriter(file := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["A survey", "of 1998"]}).to_excel(book, sheet_name="notes", index=False)
        field.rename(columns={"z": "soil depth"}).to_excel(book, sheet_name="wells", index=False)
    assert len(jg.read_table(file)) == 40
    with pd.ExcelWriter(file, mode="a") as book:
        field[["x", "y", "w"]][:9].to_excel(book, sheet_name="cores", index=False)
    assert len(jg.read_table(file, columns=["soil"])) == 40
    assert len(jg.variogram.estimate("log(soil depth) ~ u", file, estimators="classic").sample) == 40
    with pytest.raises(ValueError, match="several sheets: wells, cores"):
        jg.check("w ~ 1", file)
    with pytest.raises(ValueError, match=r"No sheet .* cores has x, y, w"):
        jg.check("depth ~ 1", file)


@pytest.mark.parametrize("line", ["3 columns", "3   - number of variables", " 3, 2, 1, 1  nx ny nz", "3\t! nvar"])
def test_words_after_the_count_of_geoeas_columns(tmp_path, line):
    (file := tmp_path / "t.dat").write_text(GEOEAS.replace("3 2 1 1", line))
    np.testing.assert_array_equal(jg.read_table(file, na_values=15), [[1, 2, np.nan], [3.5, 4, np.nan]])


def test_a_table_is_not_taken_for_geoeas(tmp_path):
    (file := tmp_path / "t.txt").write_text("n soil\n2 clay\nNA sand\nNA loam\n3 peat\n")
    assert jg.read_table(file)["soil"].tolist() == ["clay", "sand", "loam", "peat"]


def test_codes_that_passed_through_single_precision(tmp_path):
    pd.DataFrame({"z": np.float32([-999.9, 1, -3.4e38])}).to_parquet(tmp_path / "t.parquet")
    assert jg.read_table(tmp_path / "t.parquet", na_values=[-999.9, -3.4e38])["z"].isna().tolist() == [
        True,
        False,
        True,
    ]
