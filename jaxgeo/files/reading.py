"""`read_table`, which recognises a file's format and passes it to the right reader."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import check_choice, listing, optional
from jaxgeo.data.columns import as_numbers, require
from jaxgeo.data.formulas.parsing import columns_for
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.rasters import Raster, measurements
from jaxgeo.files import gis, gis_layers, gis_rasters
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.tables import binary, delimited, geoeas
from jaxgeo.files.tables.binary import Rows
from jaxgeo.files.tables.decoding import decode, read_bytes

Codes: TypeAlias = str | float | Iterable[str | float]


def _marked(column: pd.Series, codes: Codes) -> np.ndarray:
    """Whether each entry of a column is one of the user's codes for a missing value. Text ignores letter case."""
    listed = pd.Index(list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes], object)
    if column.dtype.kind not in "iuf":
        words = {str(code).strip().casefold() for code in listed}
        return np.array([isinstance(entry, str) and entry.strip().casefold() in words for entry in column], bool)
    values = as_numbers(column)
    wanted = as_numbers(listed)
    # Fractional and huge codes may have been rounded to single precision, so they are compared in that too.
    rounded = wanted[(wanted != wanted.round()) | (np.abs(wanted) > 1e20)]
    with np.errstate(over="ignore"):
        return np.isin(values, wanted) | np.isin(values.astype(np.float32), rounded.astype(np.float32))


def _blank(table: pd.DataFrame, codes: Codes | Mapping[str, Codes] | None) -> pd.DataFrame:
    """Replace the user's codes for missing values by NaN."""
    if codes is None:
        return table
    by_column = codes if isinstance(codes, Mapping) else dict.fromkeys(table, codes)
    require(by_column, table.columns, "The file that na_values is for")
    table = table.copy()
    for name, own in by_column.items():
        if (found := _marked(table[name], own)).any():
            table[name] = table[name].mask(found)
    return table


def _only_sheet(sheets: Mapping[str, Rows], needs: Sequence[str] | None, path: Path) -> Rows:
    """The rows of the one sheet of a workbook that has the needed columns.

    If no columns are named, it is the sheet that has x and y, or else the one that has numbers.
    """
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    headers = {}
    numeric = []
    for name, rows in sheets.items():
        with suppress(ValueError):  # a sheet with no table, such as one of notes, is skipped
            headers[name], body = delimited.header(rows, None, path)
            numeric += [name] * (delimited.first_of_numbers(body) is not None)
    wanted = columns_for(needs or ("x", "y"), [column for header in headers.values() for column in header])
    found = [name for name, header in headers.items() if set(wanted) <= set(header)]
    found = found or ([] if needs else numeric)
    if len(found) == 1:
        return sheets[found[0]]
    if needs and not found:
        had = "; ".join(f"{name} has {listing(header)}" for name, header in headers.items())
        raise ValueError(f"No sheet of {path} has all of the columns {listing(wanted)}: {had}. Check their names.")
    raise ValueError(f"{path} has data in several sheets: {listing(found or sheets)}. Set sheet to one of them.")


def _layer_merit(needs: Sequence[str], present: list[str], geometry: str) -> tuple[int, ...]:
    """Score a layer of a GIS file as the source of the data. Scores are compared as tuples, and the highest wins.

    What counts most is that the layer has the responses. Next is that it holds points, which stand in for columns of
    coordinates, then how many needed columns it has, and last that it has any geometry.
    """

    def count_present(needs: Sequence[str]) -> int:
        try:
            return len(set(columns_for(needs, present)) & set(present))
        except ValueError:  # a formula with a space in a name cannot be parsed if that column is absent
            return 0

    responses = [need.partition("~")[0] + "~ 1" for need in needs if "~" in need]
    return count_present(responses), "Point" in geometry, count_present(needs), bool(geometry)


def _raster_table(path: Path, needs: Sequence[str]) -> pd.DataFrame:
    """Read a raster as a table with a row for each cell that holds a value. With a CRS it is a GeoDataFrame."""
    cells = gis_rasters.open_raster(path)
    named = len(needs) > 1 and set(needs[:2]) <= cells.coords.keys()
    raster = Raster.of(cells, Coords.of(needs[:2] if named else ("x", "y")))
    others = [need for need in needs if "~" in need or need in cells.variables]
    table = measurements(raster, raster.axes, others, labelled=True)
    if not raster.axes.system:
        return table
    geopandas = optional("geopandas", "geo")
    points = geopandas.points_from_xy(*(table[name] for name in raster.axes))
    return geopandas.GeoDataFrame(table, geometry=points, crs=raster.axes.system)


@filters_kept()
def read_table(
    path: PathLike,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
    sheet: str | None = None,
    na_values: Codes | Mapping[str, Codes] | None = None,
    columns: Sequence[str] | None = None,
    keep_default_na: bool = True,
) -> pd.DataFrame:
    """Read a table from delimited text, Geo-EAS, an Excel workbook (.xlsx), Parquet or a GIS file.

    The format is recognised from the contents. The first four formats and GeoJSON may be compressed, and may hold up
    to 256 MB once unpacked. Titles above the header, blank rows and comments that begin with # are skipped. A column
    becomes numeric only if every entry is a number or missing. So an entry such as `<0.5` is kept, and is reported when
    the column is used.

    Args:
        path: the file.
        separator: the character between the fields of a text file. By default it is detected.
        decimal: the decimal mark, "." or ",". By default it is detected.
        encoding: the encoding of a text file. By default it is detected.
        names: the names of the columns, for text with no header.
        sheet: the sheet of a workbook or the layer of a GeoPackage, if several would do.
        na_values: further codes for a missing value, such as -9999 or "n.d.", or a dictionary of them by column.
        columns: the column names or formulas that will be used. Of several sheets, the one that has them is read, with
            all its columns.
        keep_default_na: whether NA, null, - and their like, and −999 in Geo-EAS, are missing. If False, only blanks
            and `na_values` are.

    Returns:
        A DataFrame. A shapefile, GeoPackage or GeoJSON file gives a GeoDataFrame. A raster gives a row for each cell
        that holds a value, as a GeoDataFrame if it has a CRS.

    Examples:
        >>> wells = pd.DataFrame({"x": [10, 15], "y": [20, 25], "depth": [3.5, -9999]})
        >>> wells.to_csv("wells.csv", sep=";", decimal=",", index=False)
        >>> jg.read_table("wells.csv", na_values=-9999)["depth"].tolist()
        [3.5, nan]
    """
    file = Path(path)
    needs = [columns] if isinstance(columns, str) else list(columns or ())
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    blank = partial(_blank, codes=na_values)
    if (driver := gis.driver(file)) in gis.RASTERS:
        return blank(_raster_table(file, needs))
    if driver in gis.LAYERS:
        return blank(gis_layers.read_layer(file, sheet, partial(_layer_merit, needs)))
    raw = read_bytes(file)
    if gis.format_of(raw[:400]):
        raise ValueError(f"{file} is a compressed {gis.format_of(raw[:400])} file. Unpack it first.")
    if raw.startswith(b"PAR1"):
        return blank(binary.parquet(raw, file))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # the signatures of .xlsx and of the older .xls
        rows = _only_sheet(binary.workbook(raw, sheet, file), needs, file)
        separator = "\t"
    else:
        text = decode(raw, encoding, file)
        if gis_layers.is_json(text):
            return blank(gis_layers.geojson_table(gis_layers.parse_geojson(text, file), file))
        if not separator and not names and geoeas.recognise(text):
            return blank(geoeas.parse(text, file, keep_default_na))
        rows, separator = delimited.text_rows(text, separator, file)
    return blank(delimited.table_of(rows, names, separator, decimal, blank, keep_default_na, file))
