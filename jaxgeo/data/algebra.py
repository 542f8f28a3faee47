"""The algebra of a formula's terms, in which + joins them, : and * cross them, and / and %in% nest them.

formulaic expands it. It is given the placeholders f0, f1, ... for the factors, and so has nothing to evaluate.
"""

import math
from collections.abc import Sequence

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

MOST_PRODUCTS = 100_000  # of terms, formed while the algebra is expanded
MOST_TERMS = 1000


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


def expand(skeleton: str, labels: Sequence[str], text: str) -> list[Term]:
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
        raise ValueError(f"Cannot read the formula {text!r}: {cause}. Write it as in 'z ~ a + log(b)'.") from None
    if not small or len(terms) > MOST_TERMS:
        raise ValueError(f"The formula {text!r} expands to too many terms. Use fewer interactions.")
    return [Term(map(named, term.factors)) for term in terms]
