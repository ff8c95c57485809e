"""Parse one variable of a formula, such as `log(alk.phos)` or `I(age^2)`, into a syntax tree.

R's operators bind as they do in R, and Python's as in Python. An expression is known everywhere
by its source: one spelling, in Python's operators, which parses back to itself. So
`10 * age %/% 10` has the source `10 * (age // 10)`.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from haftreg.errors import FormulaError
from haftreg.formula.tokens import Cursor, Token, quote, tokenize, unquote

DEEPEST = 250
"""How many operators may be applied one to the result of another."""
LONGEST_RANGE = 100_000

# How tightly each kind of operator binds, from the loosest.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10)
_INFIX: dict[str, tuple[int, Any]] = {
    **dict.fromkeys(["|", "||", "or"], (_OR, ast.Or)),
    **dict.fromkeys(["&", "&&", "and"], (_AND, ast.And)),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "in": (_COMPARISON, ast.In),
    "not": (_COMPARISON, ast.NotIn),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "//": (_PRODUCT, ast.FloorDiv),
    "%": (_PRODUCT, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%%": (_SPECIAL, ast.Mod),
    "%in%": (_SPECIAL, ast.In),
    ":": (_RANGE, None),
    **dict.fromkeys(["^", "**"], (_POWER, ast.Pow)),
}
_PREFIX: dict[str, tuple[int, Any]] = {
    **dict.fromkeys(["!", "not"], (_NOT, ast.Not)),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
}
_LITERALS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}


@dataclass(frozen=True, repr=False)
class Range:
    """R's `1:3`, as the value of a constant."""

    first: int
    last: int

    def __repr__(self) -> str:
        return f"{self.first}:{self.last}"

    def numbers(self) -> list[int]:
        step = 1 if self.first <= self.last else -1
        return list(range(self.first, self.last + step, step))


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> ast.expr:
    """Parse an expression. A name keeps its dots, and its backticks if it needs them."""
    tokens = tokenize(text)
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        return _name(tokens[0].text)
    parser = _ExpressionParser(text, tokens, len(text))
    try:
        tree = parser.expression()
    except RecursionError:
        raise _too_deep(text) from None
    if not parser.at_end:
        raise parser.unexpected()
    if _depth(tree) > DEEPEST:
        raise _too_deep(text)
    return tree


@lru_cache(maxsize=4096)
def source_of(tree: ast.expr) -> str:
    """Spell an expression in the one way that identifies it."""
    if isinstance(tree, ast.Name):
        return tree.id
    text = ast.unparse(tree)
    for token in reversed(tokenize(text)):
        if token.text == "**":
            text = text[: token.start].rstrip() + "^" + text[token.end :].lstrip()
    return text


def call_of(source: str) -> tuple[str, ast.Call] | tuple[None, None]:
    """Return the function that an expression calls outermost, with the call."""
    if source.endswith(")"):
        tree = parse_expression(source)
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            return tree.func.id, tree
    return None, None


def called_name(call: ast.Call) -> str:
    """Return the whole name of a call's function, or `.method` if it follows an expression."""
    if isinstance(call.func, ast.Name):
        return unquote(call.func.id)
    return f".{call.func.attr}" if isinstance(call.func, ast.Attribute) else ""


class _ExpressionParser(Cursor):
    def unexpected(self) -> FormulaError:
        what = "it ends too soon" if self.at_end else f"{self.word} cannot stand here"
        return self.error(f"This is not a valid expression: {what}.")

    def expression(self, loosest: int = _OR, *, ranges: bool = True) -> ast.expr:
        """Read operators that bind at least so tightly. In a slice or a dict, `:` is no range."""
        left = self.operand(ranges=ranges)
        previous = None
        while self.word in _INFIX and (ranges or self.word != ":"):
            level, operator = _INFIX[self.word]
            if level < loosest:
                break
            token = self.take()
            if token.text == "not" and not self.skip("in"):
                raise self.unexpected()
            right = self.expression(_SIGN if level == _POWER else level + 1, ranges=ranges)
            if level == _RANGE:
                left = self.range(left, right, token)
            elif level == previous and isinstance(left, ast.BoolOp):
                left.values.append(right)
            elif level == previous == _COMPARISON and isinstance(left, ast.Compare):
                left.ops.append(operator())
                left.comparators.append(right)
            elif issubclass(operator, ast.boolop):
                left = ast.BoolOp(operator(), [left, right])
            elif issubclass(operator, ast.cmpop):
                left = ast.Compare(left, [operator()], [right])
            else:
                left = ast.BinOp(left, operator(), right)
            previous = level
        return left

    def range(self, first: ast.expr, last: ast.expr, colon: Token) -> ast.expr:
        try:
            ends = Range(int(source_of(first)), int(source_of(last)))
        except ValueError:
            problem = "A range takes two whole numbers, as in 1:3. List other values with c()."
            raise self.error(problem, colon) from None
        if abs(ends.last - ends.first) >= LONGEST_RANGE:
            raise self.error(f"A range may hold at most {LONGEST_RANGE:,} numbers.", colon)
        return ast.Constant(ends)  # type: ignore[arg-type]

    def operand(self, *, ranges: bool) -> ast.expr:
        if self.word in _PREFIX:
            level, operator = _PREFIX[self.take().text]
            return ast.UnaryOp(operator(), self.expression(level, ranges=ranges))
        value = self.atom()
        while True:
            if self.skip("("):
                value = self.call(value)
            elif self.skip("["):
                places = self.items("]", self.place)
                value = ast.Subscript(value, places[0] if len(places) == 1 else ast.Tuple(places))
            elif self.kind == "name" and self.word.startswith("."):
                for attribute in self.take().text.removeprefix(".").split("."):
                    value = ast.Attribute(value, attribute)
            else:
                return value

    def atom(self) -> ast.expr:
        if self.word in _LITERALS:
            return ast.Constant(_LITERALS[self.take().text])
        if self.kind in ("name", "quoted") and self.word not in _INFIX:
            return _name(self.take().text)
        if self.kind == "number":
            digits = self.take().text.removesuffix("L")
            return ast.Constant(int(digits) if digits.isdigit() else float(digits))
        if self.kind == "string":
            return self.string()
        if self.skip("["):
            return ast.List(self.items("]", self.expression))
        if self.skip("{"):
            return self.braces()
        if not self.skip("("):
            raise self.unexpected()
        items = self.items(")", self.expression)
        if len(items) != 1 or self.ahead(-2) == ",":
            return ast.Tuple(items)
        if isinstance(items[0], ast.Constant) and isinstance(items[0].value, Range):
            return ast.Call(ast.Name("c"), items, [])  # A source keeps no brackets of a constant.
        return items[0]

    def string(self) -> ast.expr:
        token = self.take()
        text = re.sub(r"\\([4-7][0-7]{2}|.)", _valid_escape, token.text.replace("\n", "\\n"))
        try:
            return ast.Constant(ast.literal_eval(text))
        except (SyntaxError, ValueError):
            raise self.error("This text has a backslash that cannot be read.", token) from None

    def items(self, closing: str, read: Callable[[], Any]) -> list[Any]:
        """Read items apart by commas, and the bracket that ends them."""
        found = []
        while not self.skip(closing):
            found.append(read())
            if self.word != closing and not self.skip(","):
                raise self.unexpected()
        return found

    def call(self, function: ast.expr) -> ast.expr:
        given = self.items(")", self.argument)
        arguments = [each for each in given if not isinstance(each, ast.keyword)]
        options = [each for each in given if isinstance(each, ast.keyword)]
        if len({option.arg for option in options}) < len(options):
            raise self.error("This call names an argument twice.", self.tokens[self.position - 1])
        match function, given:
            case ast.Name("Q"), [ast.Constant(str(column))] if column and "`" not in column:
                return ast.Name(quote(column))
        return ast.Call(function, arguments, options)

    def argument(self) -> ast.expr | ast.keyword:
        if self.kind == "name" and self.ahead(1) == "=":
            name = self.take().text.replace(".", "_")
            self.take()
            return ast.keyword(name, self.expression())
        return self.expression()

    def place(self) -> ast.expr:
        """Read one index of a subscript, which may be a slice."""

        def bound() -> ast.expr | None:
            return None if self.word in (":", ",", "]") else self.expression(ranges=False)

        lower = bound()
        if self.skip(":"):
            upper = bound()
            return ast.Slice(lower, upper, bound() if self.skip(":") else None)
        if lower is None:
            raise self.unexpected()
        return lower

    def braces(self) -> ast.expr:
        def entry() -> tuple[ast.expr, ast.expr | None]:
            key = self.expression(ranges=False)
            return key, self.expression() if self.skip(":") else None

        entries = self.items("}", entry)
        keys = [key for key, _ in entries]
        values = [value for _, value in entries if value is not None]
        if len(values) == len(keys):
            return ast.Dict(keys, values)
        if values:
            raise self.error("A key has no value.", self.tokens[self.position - 1])
        return ast.Set(keys)


def _valid_escape(escape: re.Match[str]) -> str:
    """Respell an escape that Python would read with a warning, so that it means the same."""
    if len(escape[1]) == 3:
        return chr(int(escape[1], 8))
    return escape[0] if escape[1] in "\\'\"abfnrtvxNuU01234567" else "\\" + escape[0]


def _name(word: str) -> ast.Name:
    return ast.Name(quote(unquote(word)))


def _depth(tree: ast.expr) -> int:
    depth, level = 0, [tree]
    while level:
        children = (child for node in level for child in ast.iter_child_nodes(node))
        depth, level = depth + 1, list(children)  # type: ignore[arg-type]
    return depth - 1


def _too_deep(text: str) -> FormulaError:
    return FormulaError(
        f"{text[:40]}... chains more operators than the limit of {DEEPEST}. "
        "Compute it as a column of the data."
    )
