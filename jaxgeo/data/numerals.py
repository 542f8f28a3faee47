"""Reading numbers as people type them: with digits of any script, gaps between thousands, or a sign such as "<"."""

import math
import re
import unicodedata

import pandas as pd

_SIGNS = str.maketrans("−－＋．，٫ｅＥ", "--+.,.eE")
_DIGIT = re.compile(r"(?![0-9])\d")
# Spaces of any width and apostrophes never mark decimals, so before groups of three digits they mark thousands.
_GAP = r"[\s'’]"
_GROUPED = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:{_GAP}[0-9]{{3}})+(?:[.,][0-9]*)?")
SIGN = r"^\s*([<>]=?|[≤≥])\s*"  # the sign before a limit of detection
_RANGE = re.compile(r"([\d.]+(?:[eE][+-]?\d+)?)\s*(?:-|–|to)\s*([\d.]+(?:[eE][+-]?\d+)?)")
_ODD = re.compile(r"[^\x00-\x7f]|[ ']")


def plain(text: str) -> str:
    """The text with ASCII digits and signs, and without the gaps between thousands. Superscripts stay."""
    if not _ODD.search(text):
        return text
    text = _DIGIT.sub(lambda digit: str(unicodedata.decimal(digit[0])), text.strip()).translate(_SIGNS)
    return re.sub(_GAP, "", text) if _GROUPED.fullmatch(text) else text


def plain_column(column: pd.Series) -> pd.Series:
    """Apply `plain` to each text in a column."""
    texts = [entry for entry in column.to_numpy(dtype=object) if isinstance(entry, str)]
    if not _ODD.search("".join(texts)):
        return column
    return column.map(lambda entry: plain(entry) if isinstance(entry, str) else entry)


def as_limits(text: str) -> tuple[str, float, float] | None:
    """The sign and the lower and upper limits in an entry such as "<0.5", "≥ 20" or "1-5"; None for other text.

    The sign of a range is "-".
    """
    try:
        if signed := re.match(SIGN, text):
            sign = signed[1].replace("≤", "<=").replace("≥", ">=")
            limit = float(plain(text[signed.end() :]))
            limits = (-math.inf, limit) if "<" in sign else (limit, math.inf)
            return (sign, *limits) if math.isfinite(limit) else None
        both = _RANGE.fullmatch(text.strip())
        return ("-", float(both[1]), float(both[2])) if both else None
    except ValueError:
        return None
