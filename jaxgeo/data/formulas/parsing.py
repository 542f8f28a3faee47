"""Parsing the text of a formula into its response, its factors, the terms that combine them, and its random terms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from formulaic.parser.types import Term

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.formulas import algebra, expressions, random_syntax
from jaxgeo.data.formulas.expressions import Call, Column, Node, columns_in, walk
from jaxgeo.data.formulas.functions import FROM_R
from jaxgeo.data.formulas.random_terms import FormulaTerm
from jaxgeo.data.formulas.tokens import Token, split

_ALGEBRA = ("+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")")


def _is_plain_number(word: str) -> bool:
    return word.replace(".", "").isdecimal() and len(word) < 20


def _closing(tokens: Sequence[Token], start: int, text: str) -> int:
    """The index of the token that closes the bracket at `start`."""
    depth = 0
    for index in range(start, len(tokens)):
        depth += tokens[index].is_sign(*"({") - tokens[index].is_sign(*")}")
        if depth == 0:
            return index
    raise ValueError(f"Cannot read the formula {text!r}: a bracket is not closed.")


def _random_terms(
    tokens: Sequence[Token], text: str, columns: Collection[object]
) -> tuple[list[FormulaTerm], list[Token]]:
    """Take the random terms out of a formula's right side. Return them, and the tokens that remain."""
    found = list[FormulaTerm]()
    left = list[Token]()
    start = 0
    depth = 0
    while start < len(tokens):
        token = tokens[start]
        end = start
        is_call = token.kind == "name" and start + 1 < len(tokens) and tokens[start + 1].is_sign("(")
        if is_call or token.is_sign(*"({"):
            end = _closing(tokens, start + is_call, text)
        terms = random_syntax.read(tokens[start : end + 1], text, columns) if end > start else []
        if not terms:
            end = start if token.is_sign("(") else end  # brackets that group terms may hold a random term
            depth += (end == start) * (token.is_sign("(") - token.is_sign(")"))
            left += tokens[start : end + 1]
        elif (
            depth or (left and not left[-1].is_sign("+")) or (tokens[end + 1 :] and not tokens[end + 1].is_sign(*"+-"))
        ):
            raise ValueError(f"The formula {text!r} crosses or subtracts {terms[0].label}. Add it as a term by itself.")
        elif left:
            left.pop()
        elif tokens[end + 1 :] and tokens[end + 1].is_sign("+"):
            end += 1
        found += terms
        start = end + 1
    return found, left


def _skeleton(tokens: Sequence[Token], text: str, columns: Collection[object]) -> tuple[list[str], dict[str, Node]]:
    """The words of the right side with f0, f1, ... in place of its factors, and the factors' trees by label."""
    words = []
    start = 0
    factors: dict[str, Node] = {}
    places: dict[str, int] = {}
    while start < len(tokens):
        token = tokens[start]
        end = start
        tree: Node | None = None
        if token.kind == "name" and start + 1 < len(tokens) and tokens[start + 1].is_sign("("):
            end = _closing(tokens, start + 1, text)
            label, tree = expressions.read(tokens[start : end + 1], text, columns)
        elif token.is_sign("{"):
            end = _closing(tokens, start, text)
            label, tree = expressions.read(tokens[start + 1 : end], text, columns)
        elif token.kind in ("name", "column"):
            label = token.value
            tree = Column(token.value)
        elif not (token.is_sign(*_ALGEBRA) or (token.kind == "number" and _is_plain_number(token.value))):
            advice = FROM_R.get(
                token.value, "Put arithmetic and comparisons inside I(...), and odd names in backticks."
            )
            raise ValueError(
                f"The formula {text!r} uses {token.value!r} between its terms, which formulas do not allow. {advice}"
            )
        if tree is not None:
            # Backticks keep a column named "2" or "log(a)" apart from the number or the call.
            if _is_plain_number(label) or type(factors.get(label, tree)) is not type(tree):
                label = f"`{label}`"
            factors.setdefault(label, tree)
        words.append(token.value if tree is None else f"f{places.setdefault(label, len(places))}")
        start = end + 1
    return words, factors


def _is_offset(tree: Node | None) -> bool:
    return isinstance(tree, Call) and tree.function == "offset"


def _without_offsets(terms: list[Term], factors: dict[str, Node], text: str) -> list[Term]:
    """The terms that are not offsets. An offset that is crossed or subtracted is refused."""
    offsets = {label for label, tree in factors.items() if _is_offset(tree)}
    holding = [term for term in terms if offsets & {factor.expr for factor in term.factors}]
    if len(holding) != len(offsets) or any(len(term.factors) > 1 for term in holding):
        raise ValueError(
            f"The formula {text!r} crosses or subtracts an offset. Add it as a term by itself, with any arithmetic "
            "inside, as in 'z ~ a + offset(-2 * b)'."
        )
    return [term for term in terms if term not in holding]


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """A formula that has been parsed and checked, but not yet evaluated on any data.

    Attributes:
        text: the whole formula as it was written.
        response: the text of the response and its transformation, such as "log(zinc)".
        left: the tree of that expression.
        factors: the trees of the trend's factors, by label.
        terms: the terms of the trend.
        offsets: the trees of the terms whose coefficient is fixed at 1, by label.
        skeleton: the right side without its random terms, and with f0, f1, ... in place of its factors.
        legacy: whether the formula comes from a fit saved in format 1 or 2, and so keeps that format's meaning. There a
            sum of conditions is their "or", `a %in% b` is `b / a`, and `cr` keeps all its columns beside an intercept.
        random: the random terms: group effects, smooths, walks and further fields.
    """

    text: str
    response: str
    left: Node
    factors: dict[str, Node]
    terms: list[Term]
    offsets: dict[str, Node]
    skeleton: str
    legacy: bool
    random: tuple[FormulaTerm, ...] = ()

    @classmethod
    def of(cls, text: object, columns: Collection[object], legacy: bool = False) -> "ParsedFormula":
        """Parse a formula for a table that has these columns."""
        tokens = split(text, columns) if isinstance(text, str) else []
        tildes = [index for index, token in enumerate(tokens) if token.is_sign("~")]
        if not isinstance(text, str) or len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
            raise ValueError(f"A formula has a response, one '~' and a trend, as in 'zinc ~ 1', not {text!r}.")
        left = expressions.read(tokens[: tildes[0]], text, columns)[1]
        if _is_offset(left):
            raise ValueError(f"The offset of {text!r} belongs on the right, as in 'z ~ a + offset(b)'.")
        random, trend = _random_terms(tokens[tildes[0] + 1 :], text, columns)
        words, factors = _skeleton(trend, text, columns)
        skeleton = " ".join(words if legacy else algebra.nested_as_in_r(words)) or "1"
        terms = _without_offsets(algebra.expand(skeleton, list(factors), text), factors, text)
        return cls(
            text=text,
            response=text[: tokens[tildes[0]].start].strip().replace("`", ""),
            left=left,
            factors={f.expr: factors[f.expr] for term in terms for f in term.factors if f.expr in factors},
            terms=terms,
            offsets={label: tree for label, tree in factors.items() if _is_offset(tree)},
            skeleton=skeleton,
            legacy=legacy,
            random=tuple(random),
        )

    def check_operators(self) -> None:
        """Warn of operators that change no term, as in `z ~ x**2`, where arithmetic was probably meant."""
        if idle := algebra.idle_operators(self.skeleton):
            warn(
                f"In {self.text!r}, {listing(map(repr, idle))} has no effect. Between terms the operators cross, "
                "nest and remove terms, as in R. Put arithmetic inside I(), as in I(x**2), I(1 / x) or I(a - b)."
            )

    @property
    def response_columns(self) -> list[str]:
        return columns_in(self.left)

    @property
    def trend_covariates(self) -> list[str]:
        """The columns that the trend and the offsets read."""
        return list(dict.fromkeys(name for tree in (self.factors | self.offsets).values() for name in columns_in(tree)))

    @property
    def covariates(self) -> list[str]:
        """The columns that the right side reads, including those of its random terms."""
        return list(
            dict.fromkeys([*self.trend_covariates, *(name for term in self.random for name in term.covariates)])
        )

    @property
    def classes(self) -> set[str]:
        """The columns that are read inside C(...), or only as the levels of random terms."""
        calls = (n for tree in self.factors.values() for n in walk(tree) if isinstance(n, Call) and n.function == "C")
        groups = {name for term in self.random for name in term.by} - {*self.trend_covariates}
        return groups | {name for call in calls for name in columns_in(call)}


def columns_for(needs: Sequence[str], columns: Collection[object]) -> list[str]:
    """The columns that a list of column names and formulas refers to, in a table that has these `columns`."""
    names = []
    for need in needs:
        formula = ParsedFormula.of(need, columns) if need not in columns and "~" in str(need) else None
        names += [*formula.response_columns, *formula.covariates] if formula else [need]
    return list(dict.fromkeys(names))
