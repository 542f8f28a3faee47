"""The input files of the C program: its parameter file, and plain matrices of numbers.

The parameter file has a line for each of `NAMES`, in that order. Only the first field of a line is read.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxgeo.files.atomic import PathLike
from jaxgeo.files.tables.decoding import decode, read_bytes

# N and T count the sites and times. V is the variance (c for constant, n for a field), and C the correlation (e for
# exponential, p for powered exponential). The sites i,j are fixed. One step in I is kept, until there are J draws.
# The rest are starting values, parameters of priors (tau, s1a, s2a and p...) and step sizes (...mcs... and nu_lb).
NAMES = (
    *("N", "T", "V", "C", "i,j", "I", "J", "tau", "w_mcs", "s1a", "s2a", "mcsa", "theta", "ptheta", "theta_mcs"),
    *("theta2", "ptheta2", "theta2_mcs", "nugget", "pnugget", "nugget_mcs", "imu", "isigma2", "pmu", "psigma2"),
    *("palpha", "pbeta", "nu_lb", "thetat", "pthetat", "thetat_mcs"),
)
Settings = dict[str, Any]  # the value of each of those names: a number, a letter, or the pair of fixed sites
_LETTERS = {"V": ("c", "n"), "C": ("e", "p")}


def _lines(path: PathLike) -> list[tuple[int, str]]:
    """The number and the text of each line that is not blank."""
    text = decode(read_bytes(Path(path)), None, Path(path))
    return [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]


def _value(name: str, line: str, known: Settings) -> str | float | tuple[int, int]:
    """The value of the parameter `name` on its line, given the parameters `known` from earlier lines.

    The message of a ValueError says only what the value should have been. The caller completes the sentence.
    """
    field = line.split()[0]
    if name in _LETTERS:
        if field.strip("\"'").lower() in _LETTERS[name]:
            return field.strip("\"'").lower()
        raise ValueError(" or ".join(_LETTERS[name]))
    if name == "i,j":
        pair = re.match(r"(\d+)[\s,]+(\d+)", line)
        if pair and int(pair[1]) != int(pair[2]) and all(1 <= int(x) <= known["N"] for x in pair.groups()):
            return int(pair[1]), int(pair[2])
        raise ValueError(f"two different sites between 1 and {known['N']}, such as 1,2")
    if name in ("N", "T", "I", "J"):
        if field.isdecimal() and int(field) >= {"N": 4, "T": 2, "I": 1, "J": 1}[name]:
            return int(field)
        raise ValueError("a positive whole number (at least 4 sites and 2 times)")
    value = float(field) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", field) else np.nan
    low = -np.inf if name in ("imu", "pmu") else 0
    high = {"nu_lb": 100, "ptheta2": 2 + 1e-12}.get(name, np.inf)
    if low < value < high:
        return value
    raise ValueError(f"a number between {low:g} and {high:g}")


def read_parameters(path: PathLike) -> Settings:
    lines = _lines(path)
    values = Settings()
    for name, (number, line) in zip(NAMES, lines, strict=False):
        try:
            values[name] = _value(name, line, values)
        except ValueError as wanted:
            raise ValueError(
                f"{path}, line {number}: {name} must be {wanted}, but the line is {line[:50]!r}."
            ) from None
    if len(values) < len(NAMES):
        raise ValueError(
            f"{path} ends after line {lines[-1][0] if lines else 0}, with {len(values)} of the {len(NAMES)} "
            f"parameters. Add a line for each of: {', '.join(NAMES[len(values) :])}."
        )
    return values


def format_parameters(values: Settings) -> str:
    def field(value: object) -> str:
        return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)

    return "".join(f"{field(values[name]):<24} {name}\n" for name in NAMES)


def read_matrix(path: PathLike, rows: int, columns: int) -> np.ndarray:
    """Read a matrix of numbers separated by blanks or commas. As in the C program, line ends do not matter."""
    values: list[float] = []
    lines = [(number, line.replace(",", " ").split()) for number, line in _lines(path)]
    for number, fields in lines:
        try:
            parsed = [float(field) for field in fields]
            values += parsed
        except ValueError:
            parsed = [np.nan]
        if not np.isfinite(parsed).all():
            raise ValueError(
                f"{path}, line {number}: {' '.join(fields)[:50]!r} is not a row of finite numbers. Remove any header."
            )
    if len(values) != rows * columns:
        odd = next((f"; line {number} has {len(fields)}" for number, fields in lines if len(fields) != columns), "")
        raise ValueError(
            f"{path} holds {len(values)} numbers, but N = {rows} needs {rows} rows of {columns}{odd}. Correct it, or N."
        )
    return np.reshape(values, (rows, columns))
