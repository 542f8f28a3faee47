"""The reader of delimited text, as people and their spreadsheets save it.

`text_rows` detects the separator, splits the text into rows of fields and drops the comments. `table_of` then finds
the header, the decimal mark and the missing values, and converts the columns. The rows of a workbook go through
`table_of` too. Each row keeps its line number, for messages.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing, warn
from jaxgeo.data import numerals
from jaxgeo.data.times import looks_like_date
from jaxgeo.files.tables.binary import Dated, Rows

_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "."]
# These codes can also be real labels: no treatment, sodium, and a place in Thailand.
_ALSO_LABELS = ["none", "None", "NONE", "Na", "Nan"]
# A spreadsheet's error values, such as #DIV/0!, #NAME? and #WERT!. A row that begins with one is data, not a comment.
_SPREADSHEET_ERROR = re.compile(r"#N/A|#NV$|#[A-ZÀ-Þ¡¿/0]+[!?]$")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(numerals.plain(field)))


def _fields(text: str, separator: str) -> Rows:
    """The line number and fields of each row that is not blank."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    stripped = ((reader.line_num, [field.strip() for field in row]) for row in reader)
    return [(line, row) for line, row in stripped if any(row)]


def _is_hashed(row: list[str]) -> bool:
    """Whether a row begins with a # that is not part of a spreadsheet's error value."""
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.match(row[0])


def _hashed_header(rows: Rows, first: int, width: int) -> Rows:
    """The header in the comment just above line `first`, where NumPy's savetxt puts it.

    The result is a list of that one row, or is empty if the comment does not hold `width` names.
    """
    for line, row in [own for own in rows if own[0] < first][-1:]:
        names = [row[0].lstrip("# ") or "#", *row[1:]]
        for own in (names, re.split(r"[\s,;]+", " ".join(row).lstrip("# "))):
            if len(own) == width and not any(map(_is_number, own)):
                return [(line, own)]
    return []


def _without_comments(rows: Rows, text: str, path: Path) -> Rows:
    """Drop the rows that begin with #, except for a header and for rows of data whose label begins with #.

    A full row with numbers counts as data if its label is in quotation marks, if it is like #3 where the other labels
    are like A1, or if there are no other rows of data. A label like #A3 could be either, so its row is dropped
    with a warning.
    """
    plain = [own for own in rows if not _is_hashed(own[1])]
    if len(plain) == len(rows):
        return rows
    lines = text.split("\n")
    width = _width([own for own in plain if any(map(_is_number, own[1]))] or plain)[0]
    start = first_of_numbers(plain)
    labels = [row[0] for _, row in plain[start:]] if start is not None else []
    has_labels = not any(map(_is_number, labels[:200]))
    kept = list(plain)
    ambiguous = []
    for line, row in rows:
        if not _is_hashed(row) or len(row) != width or not any(map(_is_number, row[1:])):
            continue
        is_tight = bool(re.match(r"#[^\s#]", row[0]))  # no space or second # follows the first
        is_numbered = is_tight and row[0][1].isdigit() and not any(label[:1].isdigit() for label in labels[:200])
        is_quoted = lines[line - 1].lstrip().startswith('"')
        if is_quoted or (has_labels and is_tight and (is_numbered or not labels)):
            kept.append((line, row))
        elif has_labels and is_tight:
            ambiguous.append(line)
    if ambiguous:
        warn(
            f"{path}: a full row begins with # and is passed over as a comment, in line {listing(ambiguous)}. If it is "
            "data, put its label in quotation marks. If it is a comment, put a space after the #."
        )
    kept.sort()
    return _hashed_header(rows, kept[0][0], len(kept[0][1])) + kept if first_of_numbers(kept) == 0 else kept


def _width(rows: Rows) -> tuple[int, int]:
    """The most usual number of fields, and how many rows have it."""
    return max(Counter(len(row) for _, row in rows).items(), key=lambda item: item[::-1], default=(0, 0))


def _separator(text: str) -> str:
    """Detect the separator from the first 200 lines.

    It should give several columns and some numbers. Among those that do, the one that gives the most rows of equal
    length wins, and a space loses any tie.
    """
    start = "\n".join(text.split("\n", 200)[:200])

    def merit(separator: str) -> tuple[bool, int, bool]:
        every = _fields(start, separator)
        plain = [(line, row) for line, row in every if not _is_hashed(row)]
        rows = plain if len(plain) > 1 else every  # every label may begin with #
        width, regular = _width(rows)
        numeric = any(_is_number(field) for _, row in rows for field in row)
        # Decimal commas split a row regularly too, so commas win only where the header agrees.
        return width > 1 and numeric, regular, separator != " "

    return max((";", "\t", "|", ",", " "), key=merit)


def _decimal_mark(table: pd.DataFrame, separator: str, path: Path) -> str:
    """Detect whether decimals follow a point or a comma. Numbers such as 1,234 alone may be refused as ambiguous."""
    cells = numerals.plain_column(pd.Series(table.to_numpy().ravel())).dropna()
    commas = cells[cells.str.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?")]
    if commas.empty:
        return "."
    if separator != ";" and commas.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}").all():
        raise ValueError(
            f"{path} has numbers such as {commas.iloc[0]!r}, whose comma may mark decimals or thousands. "
            "Set decimal to ',' for decimals, or to '.' for thousands."
        )
    return ","


def _missing(column: pd.Series, keep_default_na: bool) -> pd.Series:
    """Whether each entry is blank or a usual code for a missing value.

    In a column that is mostly words, codes such as "none" and "Na" are kept as words, and so is "-" beside "+".
    """
    coded = column.str.lower().isin(_MISSING) if keep_default_na else column == ""
    minus_beside_plus = (column == "-") & (column == "+").any()
    labels = column.isin(_ALSO_LABELS) | minus_beside_plus
    if labels.any():
        others = column[~coded].dropna().unique()[:200]
        if sum(_is_number(x) or looks_like_date(x) for x in others) < len(others) / 2:
            return coded & ~labels
    return coded


def _convert(column: pd.Series, decimal: str, path: Path) -> pd.Series:
    """Convert a column to numbers if every entry is a number or missing. Otherwise return the text as it stands."""
    if column.isna().all():
        return column.astype(float)
    plain = numerals.plain_column(column)
    if plain.str.contains(",", regex=False).any() and (signs := plain.str.extract(numerals.SIGN)[0]).notna().any():
        # Detection limits such as <0,5 stay text, but their decimal mark must become a point.
        bare = _convert(plain.str.replace(numerals.SIGN, "", regex=True), decimal, path)
        return signs.fillna("") + bare.map(str, na_action="ignore") if bare.dtype.kind in "iuf" else column
    group = "," if decimal == "." else "."  # the mark between thousands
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


def text_rows(text: str, separator: str | None, path: Path) -> tuple[Rows, str]:
    """Split a text into rows of fields, without its comments. Return them and the separator, given or detected."""
    if hint := re.match(r"sep=(.)\n", text):  # a first line such as sep=; names the separator
        separator = separator or hint[1]
        text = text[5:]
    try:
        separator = separator or _separator(text)
        return _without_comments(_fields(text, separator), text, path), separator
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Check it for an unclosed quotation mark.") from None


def first_of_numbers(rows: Rows) -> int | None:
    """The index of the first row that holds at least two numbers, or None if no row does."""
    return next((index for index, (_, row) in enumerate(rows) if sum(map(_is_number, row)) > 1), None)


def header(rows: Rows, given: Sequence[str] | None, path: Path) -> tuple[list[str], Rows]:
    """Split the rows into the names of the columns and the rows of data. Names that are `given` replace a header."""
    # The header is the first of the fullest rows above the numbers. With no row of numbers, it is the first row.
    found = first_of_numbers(rows)
    first = 1 if found is None else found
    if given and rows[first:]:
        return list(given), rows[first:]
    if len(rows) < 2:
        raise ValueError(f"{path} has no data: it needs a header and at least one row.")
    if first == 0:
        # A first row of numbers is still a header if it names a column of dates and then numbered stations.
        if not re.fullmatch(r"(?i)date|time|day|month|year", rows[0][1][0]):
            raise ValueError(
                f"{path} has no header: line {rows[0][0]} holds numbers. Add a line that names the columns, or give "
                "names."
            )
        first = 1
    filled = [sum(map(bool, row)) for _, row in rows[:first]]
    start = filled.index(max(filled))
    names = rows[start][1]
    body = rows[start + 1 :]
    while not names[-1] and not any(any(row[len(names) - 1 :]) for _, row in body):
        names = names[:-1]
    return [str(name) or f"column_{index + 1}" for index, name in enumerate(names)], body


def table_of(
    rows: Rows,
    names: Sequence[str] | None,
    separator: str,
    decimal: str | None,
    blank: Callable[[pd.DataFrame], pd.DataFrame],
    keep_default_na: bool,
    file: Path,
) -> pd.DataFrame:
    """Build a table from rows of text, with columns of numbers or dates wherever every entry allows it.

    `blank` replaces the user's own codes for missing values by NaN. It comes first, since a code such as "n.d." would
    keep a column from being read as numbers.
    """
    names, body = header(rows, names, file)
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
    table = blank(table)
    mark = decimal or _decimal_mark(table, separator, file)
    columns = {}
    for index, name in enumerate(names):
        column = table[name].mask(_missing(table[name], keep_default_na))
        cells = (body[row][1][index] for row in np.flatnonzero(column.notna()))
        if column.notna().any() and all(isinstance(cell, Dated) for cell in cells):
            columns[name] = pd.to_datetime(column, format="ISO8601")
        else:
            columns[name] = _convert(column, mark, file)
    return pd.DataFrame(columns).reset_index(drop=True)
