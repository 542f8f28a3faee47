"""The language inside a formula's terms.

Terms are evaluated as Python and formulas are saved with fits, so they may hold only columns, numbers,
arithmetic and the functions listed here. A file can then never run other code.
"""

import ast
import re
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxgeo.core.problems import suggestion

_NUMERIC = {
    name: getattr(np, name)
    for name in (
        *("abs", "sqrt", "cbrt", "square", "power", "exp", "expm1", "log", "log2", "log10", "log1p"),
        *(
            "sin",
            "cos",
            "tan",
            "arcsin",
            "arccos",
            "arctan",
            "arctan2",
            "arcsinh",
            "tanh",
            "radians",
            "deg2rad",
        ),
        *("hypot", "minimum", "maximum", "clip", "where", "sign", "floor", "ceil"),
    )
}
_FORMULAIC = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum")
CONTEXT: dict[str, Any] = {**_NUMERIC, "np": SimpleNamespace(pi=np.pi, **_NUMERIC)}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.keyword, ast.List, ast.Tuple)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def quote_names(formula: str, columns: Iterable[Any]) -> str:
    """Put backticks around column names that Python could not read, such as `soil depth` or `Y.1`."""
    odd = [c for c in columns if isinstance(c, str) and re.fullmatch(r"[^\W\d][\w. ]*", c) and not c.isidentifier()]
    if not odd:
        return formula
    names = "|".join(re.escape(name) for name in sorted(odd, key=len, reverse=True))
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])({names})(?![\w.(])"""
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], formula)


def columns_in(expression: str) -> list[str]:
    """The columns that a term reads. Refuses anything outside the language."""
    quoted: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        name = f"_quoted_{len(quoted)}"
        quoted[name] = found[1]
        return name

    def refuse(node: ast.AST) -> ValueError:
        known = [*_NUMERIC, *_FORMULAIC]
        part = ast.unparse(node)
        return ValueError(
            f"The formula's term {expression!r} uses {part!r}, which formulas do not allow."
            f"{suggestion(part, known)} Compute it as a column first, or use: {', '.join(known)}."
        )

    def is_numpy(node: ast.AST, names: Iterable[str]) -> bool:
        return isinstance(node, ast.Attribute) and ast.unparse(node) in [f"np.{name}" for name in names]

    def visit(node: ast.AST) -> list[str]:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            return [quoted.get(node.id, node.id)]
        if is_numpy(node, ["pi"]):
            return []
        if isinstance(node, ast.Call):
            listed = isinstance(node.func, ast.Name) and node.func.id in (*_NUMERIC, *_FORMULAIC)
            if not (listed or is_numpy(node.func, _NUMERIC)):
                raise refuse(node.func)
            children.remove(node.func)
        elif not isinstance(node, _SYNTAX + _OPERATORS):
            raise refuse(node)
        return [name for child in children for name in visit(child)]

    try:
        tree = ast.parse(re.sub(r""""[^"]*"|'[^']*'|`([^`]*)`""", alias, expression).strip(), mode="eval")
    except SyntaxError as error:
        raise ValueError(f"Cannot read the formula's term {expression!r}: {error.msg}.") from None
    return list(dict.fromkeys(visit(tree.body)))
