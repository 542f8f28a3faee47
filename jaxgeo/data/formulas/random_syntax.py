"""Parsing the random terms of a formula from its tokens. Their arguments are checked like any other expression."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from jaxgeo.data.formulas import expressions
from jaxgeo.data.formulas.expressions import Column
from jaxgeo.data.formulas.random_terms import (
    DYNAMICS,
    FieldCovariate,
    FormulaTerm,
    FurtherField,
    GroupEffects,
    RandomWalk,
    Smooth,
)
from jaxgeo.data.formulas.term_inputs import Expression
from jaxgeo.data.formulas.tokens import Token

Tokens = Sequence[Token]

_LARGEST_SMOOTH = 200  # the most coefficients that a smooth may have


def pieces(tokens: Tokens, *signs: str) -> list[Tokens]:
    """Split the tokens at each of these signs that lies outside all brackets."""
    found: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += token.is_sign(*"([{") - token.is_sign(*")]}")
        if depth == 0 and token.is_sign(*signs):
            found.append([])
        else:
            found[-1].append(token)
    return list(found)


@dataclass(frozen=True)
class _Written:
    """The tokens of one random term in the formula `text`, with methods that read its parts."""

    tokens: Tokens
    text: str
    columns: Collection[object]

    def refuse(self, advice: str) -> NoReturn:
        raise ValueError(f"Cannot read the term {self.text[self.tokens[0].start : self.tokens[-1].end]!r}. {advice}")

    def expression(self, tokens: Tokens) -> Expression:
        if not tokens:
            self.refuse("One of its parts is empty.")
        label, tree = expressions.read(tokens, self.text, self.columns)
        return Expression(tree.name if isinstance(tree, Column) else label, tree)

    def names(self, tokens: Tokens) -> tuple[str, ...]:
        """Read the names of columns that are joined by colons, as in a:b."""
        parts = pieces(tokens, ":")
        if any(len(part) != 1 or part[0].kind not in ("name", "column") for part in parts):
            self.refuse("A group is a column, such as g, or several joined as in a:b. Compute it as a column first.")
        return tuple(part[0].value for part in parts)

    def arguments(self, usage: str, counts: Collection[int], *keywords: str) -> tuple[list[Tokens], dict[str, Tokens]]:
        """Split the arguments into positional ones, whose number must be in `counts`, and allowed `keywords`."""
        plain = list[Tokens]()
        named = dict[str, Tokens]()
        for part in pieces(self.tokens[2:-1], ",") if len(self.tokens) > 3 else ():
            if len(part) < 3 or not part[1].is_sign("="):
                plain.append(part)
            elif part[0].value not in keywords or named.setdefault(part[0].value, part[2:]) != part[2:]:
                self.refuse(f"It takes no {part[0].value}=. {usage}")
        if len(plain) not in counts:
            self.refuse(usage)
        return plain, named

    def word(self, tokens: Tokens | None, keyword: str, choices: Collection[str | None]) -> str | None:
        """Read a keyword's value, which must be one of the `choices`. It is None if the keyword was not given."""
        word = None if tokens is None or tokens[0].value in ("None", "NULL") else tokens[0].value
        if word not in choices or len(tokens or ()) > 1:
            self.refuse(f"{keyword} is one of: {', '.join(map(repr, choices))}.")
        return word

    def number(self, tokens: Tokens | None, keyword: str) -> float | None:
        """Read a keyword's value, which must be a positive number. It is None if the keyword was not given."""
        if tokens is None:
            return None
        if len(tokens) > 1 or tokens[0].kind != "number" or not 0 < float(tokens[0].value) < float("inf"):
            self.refuse(f"{keyword} must be a positive number.")
        return float(tokens[0].value)


def _groups(term: _Written) -> list[FormulaTerm]:
    """Read a term such as `(x | g)`, which gives a term for each of its coefficients and groups.

    As in lme4, there is an intercept unless a 0 or −1 removes it, and the group a/b stands for both a and a:b.
    """
    sides = [side for side in pieces(term.tokens[1:-1], "|") if side]  # lme4's || is read as |
    if len(sides) != 2:
        term.refuse("Write it as in (1 | g) or (x | g).")
    has_intercept = True
    slopes = list[Expression | None]()
    for part in pieces(sides[0], "+"):
        part, *removed = pieces(part, "-")
        words = [token.value for token in part]
        if any([token.value for token in own] != ["1"] for own in removed) or len(pieces(part, "*", ":", "/")) > 1:
            term.refuse("Join its covariates by +, and put any arithmetic inside I().")
        has_intercept &= not removed and words != ["0"]
        if words not in ([], ["0"], ["1"]):
            slopes.append(term.expression(part))
    if has_intercept:
        slopes.insert(0, None)
    if not slopes:
        term.refuse("It has neither an intercept nor a covariate.")
    found = list[FormulaTerm]()
    by = tuple[str, ...]()
    for nested in pieces(sides[1], "/"):
        by += term.names(nested)
        group = ":".join(by)
        for slope in slopes:
            name = f"{slope.label}|{group}" if slope else group
            found.append(
                GroupEffects(label=f"({slope.label if slope else 1} | {group})", name=name, slope=slope, by=by)
            )
    return found


def _smooth(term: _Written) -> list[FormulaTerm]:
    usage = "Write it as in s(depth), s(depth, k=20) or s(month, period=12). A smooth has one covariate."
    (argument,), named = term.arguments(usage, [1], "k", "bs", "period")
    along = term.expression(argument)
    size = term.number(named.get("k"), "k")
    if size is not None and (size % 1 or not 3 <= size <= _LARGEST_SMOOTH):
        term.refuse(f"k must be a whole number from 3 to {_LARGEST_SMOOTH}.")
    period = term.number(named.get("period"), "period")
    is_cyclic = term.word(named.get("bs"), "bs", (None, "tp", "cc")) == "cc" or period is not None
    label = f"s({along.label})"
    return [
        Smooth(
            label=label, name=label, along=along, size=int(size) if size else None, is_cyclic=is_cyclic, period=period
        )
    ]


def _walk(term: _Written) -> list[FormulaTerm]:
    arguments = term.arguments("Write it as in walk(month), or for a coefficient as in walk(month, x).", [1, 2])[0]
    along, *slope = map(term.expression, arguments)
    label = f"walk({', '.join(own.label for own in (along, *slope))})"
    return [RandomWalk(label=label, name=label, along=along, slope=slope[0] if slope else None)]


def _field(term: _Written) -> list[FormulaTerm]:
    usage = (
        "Write it as in spatial(x), spatial(by=year) or spatial(by=year, dynamics='ar1'). The main field needs no term."
    )
    arguments, named = term.arguments(usage, [0, 1], "by", "dynamics", "range")
    dynamics = term.word(named.get("dynamics"), "dynamics", DYNAMICS)
    if "by" not in named and (dynamics or not arguments):
        term.refuse(usage)
    slope = term.expression(arguments[0]) if arguments else None
    along = term.expression(named["by"]) if dynamics else None
    by = term.names(named["by"]) if "by" in named and not dynamics else ()
    words = [slope.label] if slope else []
    if "by" in named:
        words.append(f"by={along.label if along else ':'.join(by)}")
    name = ", ".join(words)
    is_shared = term.word(named.get("range"), "range", (None, "own", "shared")) == "shared"
    field = FurtherField(label=f"spatial({name})", name=name, slope=slope, along=along, by=by, dynamics=dynamics)
    return [replace(field, shares_range=is_shared)]


def _covariate(term: _Written) -> list[FormulaTerm]:
    (argument,), _ = term.arguments("Write it as in nonstationary(elev), once for each covariate.", [1])
    along = term.expression(argument)
    return [FieldCovariate(label=f"nonstationary({along.label})", name=along.label, along=along)]


WORDS: dict[str, Callable[[_Written], list[FormulaTerm]]] = {
    "s": _smooth,
    "walk": _walk,
    "spatial": _field,
    "nonstationary": _covariate,
}


def read(tokens: Tokens, text: str, columns: Collection[object]) -> list[FormulaTerm]:
    """The random terms that a call or a pair of brackets stands for. The list is empty if it is an ordinary term."""
    if tokens[0].kind == "name" and tokens[0].value in WORDS:
        return WORDS[tokens[0].value](_Written(tokens, text, columns))
    if tokens[0].is_sign("(") and len(pieces(tokens[1:-1], "|")) > 1:
        return _groups(_Written(tokens, text, columns))
    return []
