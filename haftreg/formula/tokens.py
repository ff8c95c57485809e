"""Cut formula text into tokens, with R's names and operators."""

import keyword
import re
from typing import NamedTuple

from haftreg.errors import FormulaError

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
    |(?P<name>{_NAME})
    |(?P<open>[(\[{{])
    |(?P<close>[)\]}}])
    |(?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||[-+*/^:~|&!<>=,%.])""",
    re.VERBOSE,
)
_PAIRS = {")": "(", "]": "[", "}": "{"}
_RESERVED = {"TRUE", "FALSE", "NULL"}


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    depth: int
    """How many brackets are open around it. A bracket does not count itself."""

    @property
    def end(self) -> int:
        return self.start + len(self.text)


def error_at(text: str, position: int, problem: str) -> FormulaError:
    """Make an error that shows the line of the formula, with a caret under the place."""
    first = text.rfind("\n", 0, position) + 1
    line = text[first:].split("\n")[0].replace("\t", " ")
    column = position - first
    skip = max(0, column - 60)
    return FormulaError(f"{problem}\n    {line[skip : skip + 100]}\n    {' ' * (column - skip)}^")


def tokenize(text: str) -> list[Token]:
    """Return all tokens but spaces, having checked that the brackets balance."""
    tokens: list[Token] = []
    opened: list[int] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            if text[position] in "'\"`":
                raise error_at(text, position, "This quote is never closed.")
            raise error_at(
                text,
                position,
                f"{text[position]!r} has no meaning in a formula. "
                "Put a column name with such characters between backticks.",
            )
        kind, word = str(match.lastgroup), match.group()
        if kind == "close" and (not opened or text[opened.pop()] != _PAIRS[word]):
            raise error_at(text, position, f"Unbalanced brackets: {word!r} closes nothing.")
        if kind != "space":
            tokens.append(Token(kind, word, position, len(opened)))
        if kind == "open":
            opened.append(position)
        position = match.end()
    if opened:
        problem = f"Unbalanced brackets: {text[opened[-1]]!r} is never closed."
        raise error_at(text, opened[-1], problem)
    return tokens


def quote(name: str) -> str:
    """Write a name as a formula must have it."""
    plain = re.fullmatch(_NAME, name) and not keyword.iskeyword(name) and name not in _RESERVED
    return name if plain else f"`{name}`"


def unquote(source: str) -> str:
    """Return the name in backticks, or any other source as it is."""
    return source[1:-1] if source[0] == source[-1] == "`" and source.count("`") == 2 else source
