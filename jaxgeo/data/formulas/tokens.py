"""Splitting a formula into tokens. This is the only code that reads the user's text: later steps see the tokens."""

import codecs
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

LONGEST_FORMULA = 20_000  # the most characters that a formula may have
_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]*`)
    | (?P<text>"(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*')
    | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]* | \.[0-9]+) (?:[eE][+-]?[0-9]+)?)
    | (?P<name>[^\W\d] (?:[\w.] | [^\x00-\x7f\s])*)
    | (?P<sign>%in% | \*\* | // | [<>=!]= | \S)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\(?:[\\'"nt]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4})""")
_SPACE = re.compile(r"\s*")


class Token(NamedTuple):
    """A word, number or sign of a formula, with its position in the text."""

    kind: Literal["column", "name", "text", "number", "sign"]  # a "name" may be a column or a function
    value: str  # the token's text, without any quotes
    start: int
    end: int

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.value in signs


def _token(text: str, start: int, spaced: list[str]) -> Token:
    """Read the token at `start`. `spaced` lists the column names that contain spaces, longest first."""
    for name in spaced:
        end = start + len(name)
        if text.startswith(name, start) and not re.match(r"[\w.(]", text[end : end + 1]):
            return Token("column", name, start, end)
    found = _TOKEN.match(text, start)
    assert found is not None  # the last alternative takes any character
    if found.lastgroup == "quoted":
        return Token("column", found[0][1:-1], *found.span())
    if found.lastgroup == "text":
        value = _ESCAPE.sub(lambda escape: codecs.decode(escape[0], "unicode_escape"), found[0][1:-1])
        return Token("text", value, *found.span())
    return Token(found.lastgroup, found[0], *found.span())  # type: ignore[arg-type]


def split(text: str, columns: Iterable[object]) -> list[Token]:
    """Split a formula into tokens. A name with spaces, such as `soil depth`, is one token if it is in `columns`."""
    if len(text) > LONGEST_FORMULA:
        raise ValueError(f"A formula may have {LONGEST_FORMULA:,} characters, not {len(text):,}. Shorten it.")
    spaced = [c for c in columns if isinstance(c, str) and " " in c and re.fullmatch(r"[^\W\d][\w. ]*", c)]
    spaced.sort(key=len, reverse=True)
    tokens: list[Token] = []
    while (start := _SPACE.match(text, tokens[-1].end if tokens else 0).end()) < len(text):  # type: ignore[union-attr]
        tokens.append(_token(text, start, spaced))
    return tokens
