"""The functions that a formula may call, and their arguments."""

from collections.abc import Callable

import numpy as np

# These work row by row.
NUMERIC: dict[str, Callable] = {
    name: getattr(np, name)
    for name in (
        *("abs", "sqrt", "cbrt", "square", "power", "exp", "expm1", "log", "log2", "log10", "log1p"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "tanh", "radians", "deg2rad"),
        *("hypot", "minimum", "maximum", "clip", "where", "sign", "floor", "ceil"),
    )
}
# These learn from the fitted rows. After the values come these settings, in this order.
TRANSFORMS = {
    "C": ("contrasts", "levels", "spans_intercept"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation"),
}
CONTRASTS = {"Treatment": ("reference",), "Sum": ()}
KEYWORDS = {"clip": ("a_min", "a_max", "min", "max")} | {n: w for n, w in (TRANSFORMS | CONTRASTS).items() if w}
FUNCTIONS = (*NUMERIC, "I", *TRANSFORMS, *CONTRASTS)


def arity(name: str) -> tuple[int, int]:
    """The least and most positional arguments. A further one would tell NumPy to overwrite it."""
    if name in TRANSFORMS:
        return 1, 1 + len(TRANSFORMS[name])
    if name in CONTRASTS:
        return 0, len(CONTRASTS[name])
    if name == "clip":
        return 1, 3
    count = 3 if name == "where" else getattr(NUMERIC.get(name), "nin", 1)
    return count, count
