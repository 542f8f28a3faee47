"""The reader and writer of Geo-EAS, the format of GSLIB.

Line 1 is a title, and line 2 holds the number of columns and any grid sizes. A line with the name of each column
follows, and then the rows of numbers.
"""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import listing
from jaxgeo.data.spatial.coordinates import MAPPING

SUFFIXES = (".dat", ".out", ".gslib", ".geoeas")
MISSING = -999


def _counts(line: str) -> list[str]:
    """The number of columns and any grid sizes in line 2, or an empty list if the line does not have that form.

    Words after the numbers are ignored, as in Fortran.
    """
    found = re.fullmatch(r"\s*([1-9]\d{0,3}(?:[\s,]+[-+]?[\d.]+(?:[eE][-+]?\d+)?)*)[\s,]*(\s[^\d\s,;].*)?", line)
    return found[1].replace(",", " ").split() if found else []


def recognise(text: str) -> bool:
    """Whether a text looks like a Geo-EAS file."""
    lines = text.split("\n", 2)
    if len(lines) < 3 or not (counts := _counts(lines[1])):
        return False
    count = int(counts[0])
    *names, body = lines[2].split("\n", count)
    # An ordinary table may also have whole numbers in line 2, but then it has numbers, not names, in line 3.
    named = all(re.match(r"\s*([^\W\d]|\d+[^\W\deE]|[\"'(%])", name) for name in (names or [body])[:2])
    # If line 2 has words too, more evidence is needed: all the names, and then a row of numbers.
    worded = re.search(r"[^\d\s,.eE+-]", lines[1])
    return named and (not worded or (len(names) == count and bool(re.match(r"[-+\d.eEdD\s,]+(\n|$)", body))))


def parse(text: str, path: Path, keep_default_na: bool = True) -> pd.DataFrame:
    """Read a Geo-EAS text as a table, by default with −999 as NaN. Its `attrs` hold the title and any grid sizes."""
    title, second, rest = text.split("\n", 2)
    count, *sizes = _counts(second)
    *names, body = rest.split("\n", int(count))
    names = [name.strip() for name in names]
    if len(names) < int(count) or not body.strip():
        raise ValueError(f"{path} announces {count} Geo-EAS columns in line 2, but ends before their data begin.")
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has more than one column named {listing({n for n in names if names.count(n) > 1})}.")
    body = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", body.replace(",", " "))  # Fortran writes 1e3 as 1d3
    try:
        values = np.loadtxt(io.StringIO(body), ndmin=2).reshape(-1, len(names)) if _regular(body, len(names)) else None
    except ValueError:
        values = None
    if values is None:  # find the faulty line, for the message
        for number, line in enumerate(body.split("\n"), start=3 + len(names)):
            fields = pd.to_numeric(pd.Series(line.split(), dtype=object), errors="coerce")
            if len(fields) and (len(fields) != len(names) or fields.isna().any()):
                raise ValueError(
                    f"{path}, line {number}: expected {len(names)} numbers, as line 2 announces, and found "
                    f"{line.strip()[:60]!r}. Correct it, writing {MISSING} for a missing value."
                )
        raise ValueError(f"{path} is not a Geo-EAS table of numbers.")
    table = pd.DataFrame(np.where((values == MISSING) & keep_default_na, np.nan, values), columns=names)
    table.attrs = {"title": title.strip()} | ({"grid": tuple(map(float, sizes))} if sizes else {})
    return table


def _regular(body: str, width: int) -> bool:
    """Whether the first row of data has `width` fields."""
    return len(body.strip().split("\n", 1)[0].split()) == width


def write(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
    """Write a result or a table of numbers as a Geo-EAS file.

    A grid is written in GSLIB's order, with x varying fastest and the realisation slowest, and has its sizes in line 2.
    """
    table = result
    sizes = result.attrs.get("grid", ())
    if isinstance(result, xr.Dataset):
        dims = list(next(iter(result.values())).dims)
        space = [dim for dim in dims if dim not in ("draw", "response")]
        if "site" not in dims:
            result = result.sortby(space)
            sizes = [
                *(result.sizes[dim] for dim in reversed(space)),
                *[1] * (3 - len(space)),
                result.sizes.get("draw", 1),
            ]
        table = result.drop_vars(MAPPING, errors="ignore").to_dataframe(dims).reset_index()
        if "response" in dims:
            raise ValueError("A Geo-EAS file holds one response. Choose it with result.sel(response=...).")
        table = table.drop(columns=["site"] if "site" in dims else [c for c in table if c not in result.data_vars])
    assert isinstance(table, pd.DataFrame)
    if text := list(table.select_dtypes(exclude=["number", "bool"])):
        raise ValueError(f"A Geo-EAS file holds only numbers, but {listing(text)} holds text. Drop it, or write .csv.")
    if (clash := (table == MISSING).any()).any():
        raise ValueError(
            f"{listing(table.columns[clash])} holds {MISSING}, which Geo-EAS reads as missing. Write .csv."
        )
    header = [result.attrs.get("title", "jaxgeo"), " ".join(f"{n:.15g}" for n in (table.shape[1], *sizes)), *table]
    with path.open("w", encoding="utf-8") as file:
        file.writelines(" ".join(str(line).split()) + "\n" for line in header)
        table.astype(float).to_csv(file, sep=" ", header=False, index=False, na_rep=str(MISSING), lineterminator="\n")
