"""Parsing the expressions within a formula, such as `log(a + 1)`, into checked trees.

Formulas are saved with fits, so they must not be able to run code. Python's parser only orders the operators: it is
given placeholders for every name, number and text. What it returns is rebuilt from the three kinds of node below, and
`evaluation` interprets those. Nothing is ever compiled or passed to `eval`.
"""

import ast
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

from jaxgeo.core.messages import suggestion
from jaxgeo.data.formulas.functions import CONTRASTS, FROM_R, FUNCTIONS, KEYWORDS, NUMERIC, TRANSFORMS, arity
from jaxgeo.data.formulas.tokens import Token

DEEPEST = 100  # the greatest depth to which operations may be nested
_SIGNS = (*"+-*/%&|^<>=()[],", "**", "//", "<=", ">=", "==", "!=", "%in%")
_CONSTANTS = {"True": True, "False": False, "None": None, "np.pi": math.pi, "TRUE": True, "FALSE": False, "pi": math.pi}
_PYTHON = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda", "await", "import")
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}


@dataclass(frozen=True, eq=False)
class Column:
    """A node that stands for a column of the table."""

    name: str


@dataclass(frozen=True, eq=False)
class LiteralValue:
    """A node that holds a constant."""

    value: str | float | bool | None


@dataclass(frozen=True, eq=False)
class Call:
    """A node that applies a function or an operator, or that makes a list if its `function` is "list".

    Nodes are compared by identity, so two calls with the same text each keep their own learnt state.
    """

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


Node = Column | LiteralValue | Call


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all the nodes below it, in the order in which they were written."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending += reversed([*node.arguments, *(value for _, value in node.keywords)])


def columns_in(node: Node) -> list[str]:
    """The distinct names of the columns that an expression reads."""
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Column)))


def _number(text: str) -> float:
    """Read a number. Only small whole numbers stay integers, so that no arithmetic has an unbounded cost."""
    return int(text) if text.replace("_", "").isdecimal() and len(text) < 16 else float(text)


class _Reader:
    """A parser that checks one expression and builds its tree.

    It also writes the real words back over the placeholders in Python's tree, which then prints as the label.
    """

    def __init__(self, tokens: Sequence[Token], written: str, columns: Collection[object]):
        self.tokens = tokens
        self.written = written
        self.columns = columns

    def refuse(self, part: str, advice: str | None = None) -> NoReturn:
        advice = advice or FROM_R.get(part)
        hint = suggestion(part, [*FUNCTIONS, *self.columns])
        raise ValueError(
            f"The formula's term {self.written!r} uses {part!r}, which formulas do not allow."
            + (f" {advice}" if advice else f"{hint} Compute it as a column first, or use: {', '.join(FUNCTIONS)}.")
        )

    def parse(self) -> ast.expr:
        """Check the tokens, and have Python parse them with the placeholders _0, _1, ... for all but the signs."""
        for token, following in zip(self.tokens, [*self.tokens[1:], None], strict=True):
            if token.kind == "sign" and token.value not in _SIGNS:
                self.refuse(token.value)
            if token.kind == "name" and token.value in _PYTHON and token.value not in self.columns:
                self.refuse(token.value, "Join comparisons with & or |, as in (a > 0) & (b < 1), or use where.")
            if token.kind == "name" and token.value != "c" and following and following.is_sign("("):
                self.function(token)
        words = [t.value if t.kind == "sign" else f"_{index}" for index, t in enumerate(self.tokens)]
        source = " ".join(words).replace("%in%", "@")
        try:
            return ast.parse(source, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"Cannot read the formula's term {self.written!r}. Check its brackets, commas and operators, and put "
                "odd names in backticks."
            ) from None

    def token(self, placeholder: str) -> Token:
        return self.tokens[int(placeholder[1:])]

    def function(self, token: Token) -> str:
        """The name of the function that a token calls, without any "np.". One that is not allowed is refused."""
        name = token.value.removeprefix("np.")
        if token.kind != "name" or name not in (FUNCTIONS if name == token.value else NUMERIC):
            self.refuse(token.value)
        return name

    def leaf(self, node: ast.Name) -> Node:
        """Build the column or the constant that a placeholder stands for."""
        kind, word, *_ = self.token(node.id)
        leaf: Node = Column(word)
        if kind in ("number", "text"):
            leaf = LiteralValue(word if kind == "text" else _number(word))
            word = repr(leaf.value)
        elif kind == "name" and word not in self.columns and word in _CONSTANTS:
            leaf = LiteralValue(_CONSTANTS[word])
        elif kind == "name" and word not in self.columns and (word.startswith("np.") or "__" in word):
            self.refuse(word)
        elif kind == "column" or not word.isidentifier():
            word = f"`{word}`"
        node.id = word
        return leaf

    def setting(self, node: ast.expr, depth: int) -> Node:
        """Build an argument that is the same for all rows. Only such an argument may be a list or a contrast."""
        match node:
            case ast.Call(ast.Name(name) as function, items, []) if self.token(name).value == "c" and depth < DEEPEST:
                function.id = "c"
                return Call("list", tuple(self.setting(item, depth + 1) for item in items))
        if isinstance(node, ast.List | ast.Tuple) and depth < DEEPEST:
            return Call("list", tuple(self.setting(item, depth + 1) for item in node.elts))
        built = self.call(node, depth, True) if isinstance(node, ast.Call) else self.value(node, depth)
        if used := columns_in(built):
            self.refuse(used[0], "Only the first argument of a transform can hold a column; give the others as values.")
        return built

    def call(self, node: ast.Call, depth: int, setting: bool = False) -> Node:
        """Build a call of a function, after checking its arguments. `setting` says whether the call is a setting."""
        if not isinstance(node.func, ast.Name) or any(word.arg is None for word in node.keywords) or depth > DEEPEST:
            self.refuse(self.written)
        token = self.token(node.func.id)
        name = self.function(token)
        node.func.id = token.value
        if name in CONTRASTS and not setting:
            self.refuse(name, f"It belongs inside C, as in C(soil, {name}()).")
        if name == "offset" and depth:
            self.refuse(name, "It is a term by itself, as in 'z ~ a + offset(log(b))'.")
        for word in node.keywords:
            word.arg = self.token(str(word.arg)).value
            if word.arg not in KEYWORDS.get(name, ()):
                self.refuse(f"{word.arg}=", f"The keywords of {name} are: {', '.join(KEYWORDS.get(name, ['none']))}.")
        least, most = arity(name)
        if not least <= len(node.args) <= most or len({word.arg for word in node.keywords}) < len(node.keywords):
            wanted = f"{least}" if least == most else f"{least} to {most}"
            self.refuse(f"{name} with these arguments", f"It takes {wanted} by position, and each keyword once.")
        # The first `by_row` arguments may vary from row to row, and the rest are settings.
        if name in TRANSFORMS:
            by_row = 1
        elif name in CONTRASTS:
            by_row = 0
        else:
            by_row = most
        readers = [self.value] * by_row + [self.setting] * (most - by_row)
        arguments = tuple(read(part, depth + 1) for read, part in zip(readers, node.args, strict=False))
        keywords = tuple((str(word.arg), readers[-1](word.value, depth + 1)) for word in node.keywords)
        return Call(name, arguments, keywords)

    def value(self, node: ast.expr, depth: int = 0) -> Node:
        """Build the tree of an expression that may vary from row to row."""
        if depth > DEEPEST:
            raise ValueError(f"A term of the formula nests more than {DEEPEST} operations. Compute it as a column.")
        match node:
            case ast.Name():
                return self.leaf(node)
            case ast.Call():
                return self.call(node, depth)
            case ast.UnaryOp(op, operand):
                return Call(_OPERATORS[type(op)], (self.value(operand, depth + 1),))
            case ast.BinOp(ast.BinOp(op=ast.Mult() | ast.Div()) as left, ast.MatMult()) if (
                left.col_offset == node.col_offset
            ):
                self.refuse("%in% after a product", "Put brackets around the part that is to come first.")
            case ast.BinOp(left, ast.MatMult(), right):
                return Call("%in%", (self.value(left, depth + 1), self.setting(right, depth + 1)))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return Call(_OPERATORS[type(op)], (self.value(left, depth + 1), self.value(right, depth + 1)))
            case ast.Compare():
                self.refuse("a chain of comparisons", "Write them as in (0 < a) & (a < 1).")
        self.refuse("a list" if isinstance(node, ast.List | ast.Tuple) else self.written)


def read(tokens: Sequence[Token], text: str, columns: Collection[object]) -> tuple[str, Node]:
    """Parse some tokens of the formula `text`, for a table with these columns. Return their label and their tree."""
    reader = _Reader(tokens, text[tokens[0].start : tokens[-1].end] if tokens else "", columns)
    parsed = reader.parse()
    tree = reader.value(parsed)
    if not columns_in(tree):
        raise ValueError(f"The formula's term {reader.written!r} names no column.")
    label = ast.unparse(parsed)
    return label.replace(" @ ", " %in% ") if any(token.is_sign("%in%") for token in tokens) else label, tree
