"""Excel workbooks and Parquet files."""

import io
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgeo.core.problems import check_choice, listing, optional
from jaxgeo.data import decoding

_MOST_CELLS = 500_000_000


def _cell(value: Any) -> str:
    return "" if value is None else repr(value) if isinstance(value, float) else str(value).strip()


def workbook(raw: bytes, sheet: str | None, path: Path) -> list[tuple[int, list[str]]]:
    """The numbered rows of a sheet as text, so that they meet the same rules as those of a text file."""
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
    elif len(filled) > 1:
        raise ValueError(f"{path} has data in several sheets: {listing(filled)}. Set sheet to one of them.")
    page = filled[sheet] if sheet else next(iter(filled.values()), book[0])
    rows = ([_cell(value) for value in row] for row in page.iter_rows(min_col=page.min_column, values_only=True))
    return [(number, row) for number, row in enumerate(rows, start=1) if any(row)]


def parquet(raw: bytes, path: Path) -> pd.DataFrame:
    arrow = optional("pyarrow", "files")
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(io.BytesIO(raw))
        table = file.read().to_pandas() if file.metadata.num_rows * file.metadata.num_columns <= _MOST_CELLS else None
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}). Copy or write it again.") from None
    if table is None:
        raise ValueError(f"{path} holds more than {_MOST_CELLS:,} values. Read the columns you need with pandas.")
    return table.reset_index(drop=table.index.names == [None])
