"""A parser that builds a covariance from text, such as its repr."""

import ast
import operator
from collections.abc import Callable

from jaxgeo.core.messages import check_choice
from jaxgeo.covariance.base import Covariance, Nugget
from jaxgeo.covariance.coregional import Coregional
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.covariance.nonstationary import Nonstationary
from jaxgeo.covariance.products import Constant
from jaxgeo.covariance.spacetime import ProductSum, Separable, SumMetric
from jaxgeo.covariance.unbounded import UNBOUNDED

_KINDS: list[type] = [
    *FAMILIES.values(),
    *UNBOUNDED.values(),
    Nugget,
    Constant,
    Nonstationary,
    Coregional,
    Separable,
    ProductSum,
    SumMetric,
]
_CLASSES: dict[str, Callable[..., Covariance]] = {kind.__name__: kind for kind in _KINDS}


def _build(node: ast.expr) -> Covariance:
    """Build the covariance that a node of the syntax tree describes."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _build(left) + _build(right)
        case ast.BinOp(left, ast.Mult(), right):
            if isinstance(product := operator.mul(_argument(left), _argument(right)), Covariance):
                return product
            raise TypeError(f"{ast.unparse(node)!r} is not a model")
        case ast.Call(ast.Name(name)):
            check_choice("covariance", name, _CLASSES)
            make = _CLASSES[name]
        case ast.Call(ast.Attribute(base, "anisotropic" | "zonal" as method)):
            make = getattr(_build(base), method)
        case _:
            raise TypeError(f"{ast.unparse(node)!r} is not a model")
    return make(*map(_argument, node.args), **{str(word.arg): _argument(word.value) for word in node.keywords})


def _argument(node: ast.expr) -> float | list | Covariance:
    """The value of an argument or a factor: a number, a list or a covariance."""
    match node:
        case ast.List(items):
            return list(map(_argument, items))
        case ast.Name("inf"):
            return float("inf")
        case ast.Call(ast.Name(name)) if name[0].isupper():
            return _build(node)
        case ast.Call(ast.Attribute(ast.Call() | ast.BinOp())) | ast.BinOp():
            return _build(node)
    try:
        return float(ast.literal_eval(node))
    except ValueError:
        raise TypeError(f"{ast.unparse(node)!r} is not a number") from None


def parse(text: str) -> Covariance:
    """Build a covariance from `text` that is written as in Python, such as the printed form of a model.

    The text is only parsed, and is never run as code.

    Examples:
        >>> jg.covariance.parse("Spherical(0.59, 874) + Nugget(0.04)")
        Spherical(sill=0.59, range=874) + Nugget(sill=0.04)
    """
    if "fitted surfaces" in str(text):
        raise ValueError(
            "A text does not hold the surfaces of a Nonstationary. Save the fit and load it; or take out the words "
            "'fitted surfaces', to have them estimated anew."
        )
    try:
        return _build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, OverflowError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"Cannot read the covariance {text!r}: {error}. Write it as in 'Spherical(0.59, 874) + Nugget(0.04)'."
        ) from None
