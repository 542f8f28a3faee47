"""Readers of the binary table formats: Excel workbooks and Parquet files."""

import datetime
import io
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxgeo.core.messages import check_choice, optional
from jaxgeo.files.tables import decoding

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Rows = list[tuple[int, list[str]]]  # the line number and the fields of each row
_MOST_CELLS = 500_000_000  # the most values that are read from a Parquet file


class Dated(str):
    """The text of a cell that the workbook holds as a date."""


def _cell(value: object) -> str:
    """A cell's value as text, with all the digits of a number."""
    if isinstance(value, datetime.date):
        return Dated(value)
    if value is None:
        return ""
    return repr(value) if isinstance(value, float) else str(value).strip()


def _rows(page: "Worksheet") -> Rows:
    rows = ([_cell(value) for value in row] for row in page.iter_rows(min_col=page.min_column, values_only=True))
    return [(number, row) for number, row in enumerate(rows, start=1) if any(row)]


def workbook(raw: bytes, sheet: str | None, path: Path) -> dict[str, Rows]:
    """The rows of the named `sheet`, or of every sheet that has data, by the name of the sheet.

    The cells are turned into text, so that the same rules apply to them as to a text file.
    """
    openpyxl = optional("openpyxl", "files")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        book = (
            [] if size > decoding.LARGEST_FILE else openpyxl.load_workbook(io.BytesIO(raw), data_only=True).worksheets
        )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise ValueError(
            f"{path} is not an .xlsx workbook, or is damaged ({error}). Save it as .xlsx or CSV."
        ) from None
    if not book:
        raise ValueError(f"{path} unpacks to more than {decoding.LARGEST_FILE:,} bytes. Save it as Parquet.")
    filled = {page.title: page for page in book if page.max_row > 1}
    if sheet is not None:
        check_choice("sheet", sheet, filled)
    pages = {sheet: filled[sheet]} if sheet is not None else filled or {"": book[0]}
    return {name: _rows(page) for name, page in pages.items()}


def parquet(raw: bytes, path: Path) -> pd.DataFrame:
    """The table in the bytes of a Parquet file. GeoParquet gives a GeoDataFrame."""
    arrow = optional("pyarrow", "files")
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise ValueError(f"{path} holds more than {_MOST_CELLS:,} values. Read the columns you need with pandas.")
        table = file.read().to_pandas(date_as_object=False)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}). Copy or write it again.") from None
    if b"geo" in (file.schema_arrow.metadata or {}):
        table = optional("geopandas", "geo").read_parquet(io.BytesIO(raw)).assign(**table.select_dtypes("datetime"))
    return table.reset_index(drop=table.index.names == [None])
