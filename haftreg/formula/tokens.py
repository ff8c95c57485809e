"""Cut formula text into tokens, with R's names and operators."""

import keyword
import re
from typing import NamedTuple

from haftreg.errors import FormulaError

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<package>{_NAME}:::?)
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
_PACKAGES = ("survival", "splines", "stats", "base")
MOST_BRACKETS = 50
"""How deeply brackets may be nested."""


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
    """Return all tokens but spaces and R's `package::`, having checked that brackets balance."""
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
        if kind == "package" and word.rstrip(":") not in _PACKAGES:
            problem = f"R's package {word.rstrip(':')} is not here. The manual lists the functions."
            raise error_at(text, position, problem)
        if len(opened) > MOST_BRACKETS:
            problem = f"Brackets are nested more deeply than the limit of {MOST_BRACKETS}."
            raise error_at(text, position, problem)
        if kind not in ("space", "package"):
            tokens.append(Token(kind, word, position, len(opened)))
        if kind == "open":
            opened.append(position)
        position = match.end()
    if opened:
        problem = f"Unbalanced brackets: {text[opened[-1]]!r} is never closed."
        raise error_at(text, opened[-1], problem)
    return tokens


class Cursor:
    """A place among some tokens of a text, for a parser to move."""

    def __init__(self, text: str, tokens: list[Token], end: int) -> None:
        self.text, self.tokens, self.end = text, tokens, end
        self.position = 0

    @property
    def at_end(self) -> bool:
        return self.position == len(self.tokens)

    @property
    def word(self) -> str:
        return self.ahead(0)

    @property
    def kind(self) -> str:
        return "" if self.at_end else self.tokens[self.position].kind

    def ahead(self, steps: int) -> str:
        """Return the text of a later token, or nothing past the end."""
        place = self.position + steps
        return self.tokens[place].text if place < len(self.tokens) else ""

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def skip(self, word: str) -> bool:
        """Move past a word if it comes next, and say whether it did."""
        if self.word != word:
            return False
        self.position += 1
        return True

    def skip_brackets(self) -> None:
        """Move from an opening bracket to just past its partner."""
        depth = self.take().depth
        while self.take().depth > depth:
            pass

    def text_from(self, position: int) -> str:
        """Return the text from an earlier position to here."""
        return self.text[self.tokens[position].start : self.tokens[self.position - 1].end]

    def error(self, problem: str, token: Token | None = None) -> FormulaError:
        """Make an error that points at a token, by default the next."""
        if token is None and not self.at_end:
            token = self.tokens[self.position]
        return error_at(self.text, self.end if token is None else token.start, problem)


def quote(name: str) -> str:
    """Write a name as a formula must have it."""
    plain = re.fullmatch(_NAME, name) and not keyword.iskeyword(name) and name not in _RESERVED
    return name if plain else f"`{name}`"


def unquote(source: str) -> str:
    """Return the name in backticks, or any other source as it is."""
    return source[1:-1] if source[0] == source[-1] == "`" and source.count("`") == 2 else source
