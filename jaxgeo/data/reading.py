"""The one reader of tables, as people and their programs save them."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgeo.core.problems import check_choice, listing
from jaxgeo.data import binary, geoeas
from jaxgeo.data.decoding import decode, read_bytes

Rows = list[tuple[int, list[str]]]  # each with its line number

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "."]
_NUMBER = re.compile(r"[+−-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def _split(text: str, separator: str) -> Rows:
    """The line number and fields of each row that is neither blank nor a comment."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    stripped = ((reader.line_num, [field.strip() for field in row]) for row in reader)
    return [(line, row) for line, row in stripped if any(row) and not re.match(r"#(?!N/A)", row[0])]


def _width(rows: Rows) -> tuple[int, int]:
    """The most usual number of fields, and how many rows have it."""
    return max(Counter(len(row) for _, row in rows).items(), key=lambda item: item[::-1], default=(0, 0))


def _separator(text: str) -> str:
    """The separator that yields the most fields that are numbers; then the most regular rows."""
    start = "\n".join(text.split("\n", 200)[:200])

    def merit(separator: str) -> tuple[bool, int, bool]:
        rows = _split(start, separator)
        width, regular = _width(rows)
        numeric = any(_NUMBER.fullmatch(field) for _, row in rows for field in row)
        # Decimal commas split a row regularly too, so commas win only where the header agrees.
        return width > 1 and numeric, regular, separator != " "

    return max((";", "\t", "|", ",", " "), key=merit)


def _decimal_mark(table: pd.DataFrame, separator: str, path: Path) -> str:
    cells = pd.Series(table.to_numpy().ravel())
    commas = cells[cells.str.fullmatch(r"[+−-]?\d*,\d+([eE][+-]?\d+)?")]
    if commas.empty:
        return "."
    if separator != ";" and commas.str.fullmatch(r"[+−-]?[1-9]\d{0,2},\d{3}").all():
        raise ValueError(
            f"{path} has numbers such as {commas.iloc[0]!r}, whose comma may mark decimals or thousands. "
            "Set decimal to ',' for decimals, or to '.' for thousands."
        )
    return ","


def _convert(column: pd.Series, decimal: str, path: Path) -> pd.Series:
    """Numbers if every entry is a number or missing; otherwise the text as it stands."""
    column = column.mask(column.str.lower().isin(_MISSING))
    plain = column.str.replace("−", "-")
    group = "," if decimal == "." else "."
    if plain.str.contains(group, regex=False).any():
        grouped = plain.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?", na=False)
        stray = plain.str.fullmatch(rf"[+-]?\d*[{group}]\d+", na=False) & ~grouped
        if stray.any():
            raise ValueError(
                f"{path}, line {stray.idxmax()}: {column[stray].iloc[0]!r} in column {column.name!r} does not use "
                f"the decimal mark {decimal!r} of the other numbers. Use one mark throughout, or set decimal."
            )
        plain = plain.mask(grouped, plain.str.replace(group, ""))
    plain = plain.str.replace(decimal, ".")
    numbers = pd.to_numeric(plain, errors="coerce")
    if numbers.count() < column.count():
        return column
    # Python's own conversion rounds correctly, which that of pandas does not promise.
    return numbers if numbers.dtype.kind in "iu" else plain.astype(object).astype(np.float64)


def _text_rows(text: str, separator: str | None, path: Path) -> tuple[Rows, str]:
    if hint := re.match(r"sep=(.)\n", text):
        separator, text = separator or hint[1], text[5:]
    try:
        separator = separator or _separator(text)
        return _split(text, separator), separator
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Check it for an unclosed quotation mark.") from None


def _header(rows: Rows, given: Sequence[str] | None, path: Path) -> tuple[list[str], Rows]:
    """The names of the columns, and the rows of data."""
    # The header is the last row without numbers before the data, or failing that the first full row.
    first = next((i for i, (_, row) in enumerate(rows) if sum(bool(_NUMBER.fullmatch(f)) for f in row) > 1), 1)
    if given and rows[first:]:
        return list(given), rows[first:]
    if len(rows) < 2:
        raise ValueError(f"{path} has no data: it needs a header and at least one row.")
    if first == 0:
        # Stations may be numbered, after a column of dates.
        if not re.fullmatch(r"(?i)date|time|day|month|year", rows[0][1][0]):
            raise ValueError(
                f"{path} has no header: line {rows[0][0]} holds numbers. Add a line that names the columns, or give "
                "names."
            )
        first = 1
    filled = [sum(map(bool, row)) for _, row in rows[:first]]
    start = filled.index(max(filled))
    names, body = rows[start][1], rows[start + 1 :]
    while not names[-1] and not any(any(row[len(names) - 1 :]) for _, row in body):
        names = names[:-1]
    return [name or f"column_{index + 1}" for index, name in enumerate(names)], body


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Geo-EAS, an Excel workbook (.xlsx) or Parquet, gzipped or not, of up to 256 MB.

    The format is told from the contents. Titles above the header, blank rows and lines that begin with # are passed
    over. A column becomes numeric only if every entry is a number or missing, so an entry such as `<0.5` is kept,
    and is reported when the column is used.

    Args:
        path: the file.
        separator, decimal, encoding: of a text file, if they are not to be detected.
        names: the names of the columns, for text with no header.
        sheet: the sheet to read, if a workbook has several with data.
    """
    file = Path(path)
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    raw = read_bytes(file)
    if raw.startswith(b"PAR1"):
        return binary.parquet(raw, file)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, separator = binary.workbook(raw, sheet, file), "\t"
    else:
        text = decode(raw, encoding, file)
        if not separator and not names and geoeas.recognise(text):
            return geoeas.parse(text, file)
        rows, separator = _text_rows(text, separator, file)
    names, body = _header(rows, names, file)
    for line, row in body:
        if len(row) < len(names) or any(row[len(names) :]):
            raise ValueError(
                f"{file}, line {line}: found {len(row)} fields where there are {len(names)} columns "
                f"({listing(names)}). "
                f"Correct the line, or set separator if it is not {separator!r}."
            )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{file} has more than one column named {listing(repeated)}. Rename one.")
    table = pd.DataFrame([row[: len(names)] for _, row in body], [line for line, _ in body], names, dtype=str)
    mark = decimal or _decimal_mark(table, separator, file)
    return pd.DataFrame({name: _convert(table[name], mark, file) for name in names}).reset_index(drop=True)
