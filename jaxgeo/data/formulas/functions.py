"""The functions that a formula may call, and their arguments."""

from collections.abc import Callable

import numpy as np

# NumPy's functions, which work row by row.
NUMERIC: dict[str, Callable] = {
    name: getattr(np, name)
    for name in (
        *("abs", "sqrt", "cbrt", "square", "power", "exp", "expm1", "log", "log2", "log10", "log1p"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "tanh", "radians", "deg2rad"),
        *("hypot", "minimum", "maximum", "clip", "where", "sign", "floor", "ceil", "round"),
    )
}
# Transforms learn from the fitted rows. Each takes a column, and then the settings listed here, in this order.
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
FUNCTIONS = (*NUMERIC, "I", "offset", "days", *TRANSFORMS, *CONTRASTS)
_RENAMED = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "relevel"), "C"),
    **dict.fromkeys(("ns", "rcs"), "cr(x, df=4)"),
    **dict.fromkeys(("as.Date", "as.POSIXct", "julian"), "days"),
    **dict.fromkeys(("as.numeric", "as.integer"), "I"),
    **{"ifelse": "where", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil", "ln": "log"},
    **{"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "asinh": "arcsinh"},
    **{"interaction": "a:b", "qlogis": "log(p / (1 - p))", "logit": "log(p / (1 - p))"},
}
# Advice on what to write in place of R's functions and operators.
FROM_R = {name: f"Use {ours} in its place." for name, ours in _RENAMED.items()} | {
    "cbind": (
        "For successes and failures, write 'successes ~ ...' with family='binomial' and trials=, the column of their "
        "sum. For several responses, give a list of formulas."
    ),
    "c": "It belongs after %in%, as in I(soil %in% c('clay', 'loam')), or in a setting such as knots.",
    ".": "Write the covariates out, since R's dot would take in coordinates and labels too.",
    **dict.fromkeys(("s", "walk", "spatial"), "It is a term by itself, as in 'z ~ a + s(b)'."),
    "te": "Write a smooth of each covariate, as in s(a) + s(b). The field is the smooth of the coordinates.",
    "|": "For an effect of each group, write (1 | group) or C(group). To join comparisons, write I((a > 0) | (b > 0)).",
    "!": "Write the opposite comparison, or compare it with False.",
    "$": "Name the column alone.",
}


def arity(name: str) -> tuple[int, int]:
    """The least and the most positional arguments of a function. NumPy would take one more as an array to overwrite."""
    if name in TRANSFORMS:
        return 1, 1 + len(TRANSFORMS[name])
    if name in CONTRASTS:
        return 0, len(CONTRASTS[name])
    if name == "clip":
        return 1, 3
    count = 3 if name == "where" else getattr(NUMERIC.get(name), "nin", 1)
    return count, count
