"""Inverting the transformation of a response, such as `log(zinc + 1)`, to report results in the column's own units.

The transformation is broken into a chain of monotone steps that each have a known inverse. A `Scale` holds that chain.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxgeo.core.arrays import SameArray
from jaxgeo.data.columns import numbers
from jaxgeo.data.formulas.evaluation import Evaluator, States
from jaxgeo.data.formulas.expressions import Call, Column, Node, columns_in
from jaxgeo.data.formulas.parsing import ParsedFormula

_ALL = (-np.inf, np.inf)
_POSITIVE = (0.0, np.inf)
_RIGHT_ANGLE = (-np.pi / 2, np.pi / 2)
# The inverse, the domain and the range of each increasing function.
_FUNCTIONS = {
    "log": ("exp", _POSITIVE, _ALL),
    "exp": ("log", _ALL, _POSITIVE),
    "arcsinh": ("sinh", _ALL, _ALL),
    "tanh": ("arctanh", _ALL, (-1.0, 1.0)),
    "arcsin": ("sin", (-1.0, 1.0), _RIGHT_ANGLE),
    "arctan": ("tan", _ALL, _RIGHT_ANGLE),
}
_LINEAR = ("I", "negative", "positive", "center", "scale", "standardize", "radians", "deg2rad")
_EXPONENTS = {"sqrt": 0.5, "cbrt": 1 / 3, "square": 2.0}


class TransformStep(NamedTuple):
    """One monotone step of a transformation. A value beyond its domain or range is clipped to it.

    The `kind` is a key of `_FUNCTIONS`, "logit", "linear" for a x + b, "power" for x^a with x ≥ 0, or "odd" for sign(x)
    |x|^a.
    """

    kind: str
    a: float = 1.0
    b: float = 0.0

    def forward(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "linear":
            return self.a * x + self.b
        if self.kind == "logit":
            return np.log(np.clip(x, 0, 1)) - np.log1p(-np.clip(x, 0, 1))
        if self.kind in ("power", "odd"):
            return np.maximum(x, 0) ** self.a if self.kind == "power" else np.sign(x) * np.abs(x) ** self.a
        return getattr(np, self.kind)(np.clip(x, *_FUNCTIONS[self.kind][1]))

    def back(self, y: PyTree, xp: ModuleType) -> PyTree:
        """Apply the inverse of the step, using `xp`, which is numpy or jax.numpy."""
        if self.kind == "linear":
            return (y - self.b) / self.a
        if self.kind == "logit":
            return 1 / (1 + xp.exp(-y))
        if self.kind in ("power", "odd"):
            return xp.maximum(y, 0) ** (1 / self.a) if self.kind == "power" else xp.sign(y) * abs(y) ** (1 / self.a)
        inverse, _, ends = _FUNCTIONS[self.kind]
        return getattr(xp, inverse)(y if ends == _ALL else xp.clip(y, *ends))


@dataclass(frozen=True)
class Scale:
    """A monotone transformation from the quantity `name` to the model's scale, as a chain of steps."""

    name: str
    steps: tuple[TransformStep, ...] = ()

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform values to the model's scale."""
        with np.errstate(all="ignore"):
            for step in self.steps:
                values = step.forward(values)
        return values

    def back(self, values: SameArray, xp: ModuleType = np) -> SameArray:
        """Transform values back from the model's scale, using `xp`, which is numpy or jax.numpy."""
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                values = step.back(values, xp)
        return values

    @property
    def curves(self) -> list[str]:
        """The kinds of the steps that are not linear."""
        return [step.kind for step in self.steps if step.kind != "linear"]

    @property
    def rises(self) -> bool:
        """Whether the transformation is increasing."""
        return sum(step.a < 0 for step in self.steps) % 2 == 0

    @property
    def slope(self) -> float:
        """The slope of `back`, if every step is linear."""
        return float(np.diff(self.back(np.arange(2.0)))[0])

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value that the transformation can give on the model's scale."""
        low, high = np.sort(self.forward(np.array(_ALL)))
        return float(low), float(high)

    @property
    def ends(self) -> np.ndarray:
        """The least and the greatest value that the column can have."""
        return np.sort(self.back(np.array(self.range)))

    def then(self, kind: str, a: float = 1.0, b: float = 0.0) -> "Scale":
        """Append a step. Two linear steps in a row are merged into one."""
        steps = self.steps
        if kind == "linear" and steps and steps[-1].kind == "linear":
            previous = steps[-1]
            steps = steps[:-1]
            b = a * previous.b + b
            a = a * previous.a
        return Scale(self.name, (*steps, TransformStep(kind, float(a), float(b))))


class _Tracer:
    """A reader of a response's expression, which builds its `Scale` from the column outwards.

    The data decide which branch of a power is meant: `x**2` can be inverted if x has only one sign.
    """

    def __init__(self, parsed: ParsedFormula, table: pd.DataFrame):
        self.parsed = parsed
        self.name = parsed.response_columns[0]
        if len(parsed.response_columns) > 1:
            self.refuse("it has several columns")
        values = numbers(table, self.name, allow_missing=True)
        self.table = table[~np.isnan(values)]
        self.values = values[~np.isnan(values)]

    def refuse(self, cause: str) -> NoReturn:
        raise ValueError(
            f"scale='original' cannot undo {self.parsed.response}: {cause}. It takes a monotone function of one "
            "column, built from logs, roots, powers, shifts and scalings. Otherwise transform the draws of simulate."
        )

    def _constant(self, node: Node) -> float:
        return float(Evaluator(self.table, {}, States()).factor(self.parsed.response, node))

    def _linear(self, node: Call, inner: Scale) -> Scale:
        """Append a linear function such as center or scale, whose constants are found by applying it to the data."""
        x = inner.forward(self.values)
        y = np.ravel(Evaluator(self.table, {self.name: self.values}, States()).factor(self.parsed.response, node))
        if not np.ptp(y):
            self.refuse("it is constant")
        slope = (y[x.argmax()] - y[x.argmin()]) / np.ptp(x)
        return inner.then("linear", slope, y[x.argmin()] - slope * x.min())

    def _power(self, inner: Scale, exponent: float, odd: bool) -> Scale:
        """Append a power. `odd` says whether it keeps the sign of its argument, as a cube does."""
        x = inner.forward(self.values)
        if exponent == 0:
            self.refuse("it is constant")
        if odd and exponent > 0:
            return inner.then("odd", exponent)
        if x.min() < 0 < x.max():
            self.refuse("it is not monotone over the data")
        if x.min() >= 0:
            return inner.then("power", exponent)
        return inner.then("linear", -1).then("power", exponent).then("linear", -1 if odd else 1)

    def _ratio(self, top: Scale, bottom: Scale) -> Scale:
        """The scale of a ratio (a x + b) / (c x + d), such as the odds p / (1 − p)."""
        if top.curves or bottom.curves:
            self.refuse("the column occurs more than once")
        (b, a), (d, c) = (np.diff(own.forward(np.arange(2.0)), prepend=0) for own in (top, bottom))
        if a * d == b * c:
            self.refuse("it is constant")
        return self._power(bottom, -1, True).then("linear", b - a * d / c, a / c)

    def _binary(self, name: str, inner: Scale, constant: float, first: bool) -> Scale:
        """Append arithmetic with a constant. `first` says whether the column is in the first operand."""
        if constant == 0 and name not in "+-":
            self.refuse("it is constant")
        if name in ("**", "power"):
            if first:
                return self._power(inner, constant, constant % 2 == 1)
            return inner.then("linear", np.log(constant)).then("exp")
        if name == "/":
            return (
                inner.then("linear", 1 / constant) if first else self._power(inner, -1, True).then("linear", constant)
            )
        if name == "-":
            return inner.then("linear", 1, -constant) if first else inner.then("linear", -1, constant)
        return inner.then("linear", constant) if name == "*" else inner.then("linear", 1, constant)

    def trace(self, node: Node) -> Scale:
        """The scale that leads from the column to the value of this part of the expression."""
        if isinstance(node, Column):
            return Scale(self.name)
        assert isinstance(node, Call)
        name = node.function
        varying = [part for part in node.arguments if columns_in(part)]
        if len(varying) == 2 and name == "/":
            return self._ratio(*map(self.trace, varying))
        if len(varying) != 1:
            self.refuse("the column occurs more than once")
        inner = self.trace(varying[0])
        first = varying[0] is node.arguments[0]
        if name in ("+", "-", "*", "/", "**", "power"):
            return self._binary(name, inner, self._constant(node.arguments[first]), first)
        if name in _LINEAR:
            return inner if name == "I" else self._linear(node, inner)
        if name in _EXPONENTS:
            return self._power(inner, _EXPONENTS[name], name == "cbrt")
        match name:
            case "log2" | "log10":
                return inner.then("log").then("linear", 1 / np.log(float(name[3:])))
            case "log1p":
                return inner.then("linear", 1, 1).then("log")
            case "expm1":
                return inner.then("exp").then("linear", 1, -1)
        if name not in _FUNCTIONS:
            self.refuse(f"{name} has no inverse")
        return inner.then(name)


def scale_of(parsed: ParsedFormula, table: pd.DataFrame) -> Scale:
    """The transformation of the response in a formula fitted to `table`. One that has no inverse is refused."""
    return _Tracer(parsed, table).trace(parsed.left)
