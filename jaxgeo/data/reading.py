"""The one reader of tables: delimited text as people and spreadsheets save it."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgeo.core.problems import check_choice, listing, warn

LARGEST_FILE = 2 * 1024**3
_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "."]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+−-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def _bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    too_large = ValueError(f"{path} holds more than {LARGEST_FILE:,} bytes. Read it with pandas, and pass the table.")
    if path.stat().st_size > LARGEST_FILE:
        raise too_large
    if not zipped:
        return path.read_bytes()
    try:
        with gzip.open(path) as unzipped:
            raw = unzipped.read(LARGEST_FILE + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or compress it again.") from None
    if len(raw) > LARGEST_FILE:
        raise too_large
    return raw


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    start = raw[:200]
    if not marked and start.count(0) > len(start) // 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for candidate in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(str(candidate))
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
        if "\0" in text:
            break
        if candidate == "cp1252" and not encoding:
            warn(f"{path} is not UTF-8, and was read as Windows-1252. If accents look wrong, give its encoding.")
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise ValueError(f"{path} is not text in a known encoding. Save it as CSV, or give its encoding.")


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The line number and fields of each row that is neither blank nor a comment."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    stripped = ((reader.line_num, [field.strip() for field in row]) for row in reader)
    return [(line, row) for line, row in stripped if any(row) and not re.match(r"#(?!N/A)", row[0])]


def _width(rows: list[tuple[int, list[str]]]) -> tuple[int, int]:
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


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a delimited text file with a header, which may be gzipped.

    The encoding, separator and decimal mark are detected unless given. Titles above the header, blank
    rows and lines that begin with # are passed over. A column becomes numeric only if every entry is a
    number or missing, so an entry such as `<0.5` is kept, and is reported when the column is used.
    """
    file = Path(path)
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    text = re.sub(r"\r+\n?", "\n", _decode(_bytes(file), encoding, file))
    if hint := re.match(r"sep=(.)\n", text):
        separator, text = separator or hint[1], text[5:]
    try:
        separator = separator or _separator(text)
        rows = _split(text, separator)
    except csv.Error as error:
        raise ValueError(f"{file} is not a table ({error}). Check it for an unclosed quotation mark.") from None
    if len(rows) < 2:
        raise ValueError(f"{file} has no data: it needs a header and at least one row.")
    # The header is the last row without numbers before the data, or failing that the first full row.
    first = next((i for i, (_, row) in enumerate(rows) if sum(bool(_NUMBER.fullmatch(f)) for f in row) > 1), 1)
    if first == 0:
        raise ValueError(f"{file} has no header: line {rows[0][0]} holds numbers. Add a line that names the columns.")
    filled = [sum(map(bool, row)) for _, row in rows[:first]]
    start = filled.index(max(filled))
    names, body = rows[start][1], rows[start + 1 :]
    while not names[-1] and not any(any(row[len(names) - 1 :]) for _, row in body):
        names = names[:-1]
    for line, row in body:
        if len(row) < len(names) or any(row[len(names) :]):
            raise ValueError(
                f"{file}, line {line}: found {len(row)} fields where the header has {len(names)}. Correct the "
                f"line, or set separator if it is not {separator!r}."
            )
    names = [name or f"column_{index + 1}" for index, name in enumerate(names)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{file} has more than one column named {listing(repeated)}. Rename one.")
    table = pd.DataFrame([row[: len(names)] for _, row in body], [line for line, _ in body], names, dtype=str)
    mark = decimal or _decimal_mark(table, separator, file)
    return pd.DataFrame({name: _convert(table[name], mark, file) for name in names}).reset_index(drop=True)
