"""The algebra of a formula's terms, in which + joins them, : and * cross them, and / and %in% nest them.

formulaic expands the algebra. It is given only the *skeleton* of the right side, in which the placeholders f0, f1, ...
stand for the factors, and so it has nothing to evaluate. The skeleton of `log(a) * b` is `f0 * f1`.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

MOST_PRODUCTS = 100_000  # the most terms that may be formed during the expansion, counting duplicates
MOST_TERMS = 1000
Terms = set[frozenset[str]]  # a set of terms, each of which is the set of its factors


def _products(node: ASTNode) -> float:
    """An upper bound on the number of terms that a node of formulaic's tree expands to."""
    if not hasattr(node, "operator"):
        return 1
    if node.operator.symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        if not power.isdecimal():
            raise SyntaxError("the power of a group of terms must be a whole number; for arithmetic, use I(...)")
        return math.prod([_products(node.args[0])] * int(power)) if float(power) <= 50 else math.inf
    sizes = [_products(part) for part in node.args]
    total = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(node.operator.symbol, sum(sizes))
    return total if total <= MOST_PRODUCTS else math.inf


def nested_as_in_r(words: Sequence[str]) -> list[str]:
    """Rewrite `a %in% (b + c)` in a skeleton as `a : b : c`, as R reads it. formulaic would add b and c as terms."""
    result = []
    rest = list(words)
    while rest:
        if (word := rest.pop(0)) != "%in%":
            result.append(word)
            continue
        depth = 0
        inner = []
        while rest and (depth or rest[0] not in ("+", "-", "*", "/", "%in%", ")")):
            inner.append(rest.pop(0))
            depth += (inner[-1] == "(") - (inner[-1] == ")")
        result += [part for factor in inner if factor.startswith("f") for part in (":", factor)] or [word, *inner]
    return result


def _crossed(left: Terms, right: Terms) -> Terms:
    return {one | other for one in left for other in right}


def _terms(node: ASTNode, idle: list[str]) -> Terms:
    """The terms that a node of formulaic's tree expands to. Each operator that has no effect is added to `idle`."""
    if not hasattr(node, "operator"):
        return {frozenset([node.token] if node.token.startswith("f") else [])}
    symbol = node.operator.symbol
    parts = [_terms(part, idle) for part in node.args]
    left, right = parts if len(parts) == 2 else (set(), parts[0])
    if symbol == "+":
        return left | right
    if symbol == "-":
        if any(right) and not any(left & right):
            idle.append(symbol)
        return left - right
    if symbol in ("**", "^"):
        result = left
        for _ in range(int(node.args[1].token) - 1):
            result = _crossed(result, left)
        if result == left:
            idle.append(symbol)
        return result
    products = _crossed({frozenset().union(*left)} if symbol == "/" else left, right)
    is_scaling = symbol == ":" and not (any(left) and any(right))
    if products <= left | right and not is_scaling:
        idle.append(symbol)
    return products | {":": set(), "/": left}.get(symbol, left | right)


def idle_operators(skeleton: str) -> list[str]:
    """The operators of a valid skeleton that change no term, as in x**2 or 1/x, where arithmetic was surely meant."""
    idle: list[str] = []
    with suppress(RecursionError):
        _terms(DefaultFormulaParser().get_ast(skeleton), idle)
    return list(dict.fromkeys(idle))


def expand(skeleton: str, labels: Sequence[str], text: str) -> list[Term]:
    """Expand a skeleton into terms, whose factors get their `labels` back. The formula's `text` is for messages."""

    def named(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        return Factor(labels[int(factor.expr[1:])], eval_method="lookup")

    try:
        small = _products(DefaultFormulaParser().get_ast(skeleton)) <= MOST_PRODUCTS
        terms = list(formulaic.Formula(skeleton)) if small else []
    except RecursionError:
        small = False
    except (FormulaicError, SyntaxError, StopIteration, TypeError, ValueError, IndexError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        for index, label in reversed(list(enumerate(labels))):
            cause = cause.replace(f"`f{index}`", f"`{label}`")
        raise ValueError(
            f"Cannot read the formula {text!r}: {cause}. "
            "Write it as in 'z ~ a + log(b)', with any arithmetic inside I(...)."
        ) from None
    if not small or len(terms) > MOST_TERMS:
        raise ValueError(f"The formula {text!r} expands to too many terms. Use fewer interactions.")
    return [Term(map(named, term.factors)) for term in terms]
