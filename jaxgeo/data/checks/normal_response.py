"""Checks that a response which is modelled as normal is not binary, or heaped at one value."""

import numpy as np
import pandas as pd

from jaxgeo.core.messages import warn
from jaxgeo.data.formulas.expressions import Column
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.responses import two_labels

_BINOMIAL = "jg.regression.fit(..., family='binomial'), or --family binomial"
_HEAP = 0.15  # the share of a response's values that must equal its minimum or maximum to get a warning
_FOR_ZEROS = (
    "If they are true zeros, use jg.regression.fit on the untransformed column, with family='tweedie' or 'delta_gamma' "
    "for amounts, or 'negative_binomial' for counts. "
)
_FOR_LIMITS = "If that is a limit of detection, mark those rows with censored= in jg.regression.fit."


def check_not_labelled(table: pd.DataFrame, formula: ParsedFormula) -> None:
    """Refuse a normal response that holds just two words, such as "yes" and "no", and suggest a binomial."""
    if not isinstance(formula.left, Column):
        return
    name = formula.response_columns[0]
    labels = two_labels(table[name])
    if len(labels) == 2:
        raise ValueError(
            f"Column {name!r} must hold numbers, but holds only {labels[0]!r} and {labels[1]!r}. For the probability "
            f"of {labels[1]!r}, use {_BINOMIAL}."
        )


def check_continuous(response: str, values: np.ndarray) -> None:
    """Warn if a response that is modelled as normal is binary, or is heaped at one end."""
    if values.min() == 0 and values.max() == 1 and np.isin(values, (0, 1)).all():
        warn(
            f"{response} holds only 0 and 1, and is modelled as a normal variable, so predictions can leave [0, 1]. "
            f"For a probability, use {_BINOMIAL}."
        )
    else:
        check_heaps(response, values)


def check_heaps(response: str, values: np.ndarray) -> None:
    """Warn if many values equal the least or the greatest, as true zeros or a limit of detection would cause.

    A response with only a few distinct values, such as a grade, has heaps everywhere and gets no warning.
    """
    for end, word in ((values.min(), "least"), (values.max(), "greatest")):
        count = int((values == end).sum())
        if count >= max(_HEAP * len(values), 10) and len(np.unique(values)) > 10:
            remedy = _FOR_ZEROS * (word == "least") + _FOR_LIMITS
            warn(
                f"{count:,} of the {len(values):,} values of {response} are heaped at its {word} value, {end:.4g}, "
                f"which a normal model cannot describe. {remedy}"
            )
