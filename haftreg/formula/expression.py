"""Parse one variable of a formula, such as `log(alk.phos)` or `I(age^2)`, into a syntax tree.

An expression is known everywhere by its source: one spelling, which parses back to itself.
"""

import ast
import warnings
from functools import lru_cache

from haftreg.errors import FormulaError
from haftreg.formula.tokens import quote, tokenize, unquote

# R's logical operators bind more loosely than comparisons, as Python's words do.
_TO_PYTHON = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
}
_WORDS = {"and", "or", "not", "in", "True", "False", "None"}


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> ast.expr:
    """Parse an expression. A name keeps its dots, and its backticks if it needs them."""
    tokens = tokenize(text)
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        return ast.Name(quote(unquote(tokens[0].text)))
    words: list[str] = []
    names: dict[str, str] = {}
    for i, token in enumerate(tokens):
        word = _TO_PYTHON.get(token.text, token.text)
        if token.kind == "number":
            word = word.rstrip("L")
        elif token.kind in ("name", "quoted") and word not in _WORDS:
            if i + 1 < len(tokens) and tokens[i + 1].text == "=":
                word = word.replace(".", "_")
            elif not (word[0] == "." and i and tokens[i - 1].kind in ("close", "quoted")):
                names[f"_{i}"] = quote(unquote(word))
                word = f"_{i}"
        words.append(word)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An odd escape in a string is the user's own.
            tree = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        hint = " Write a range such as 1:3 as c(1, 2, 3)." * (":" in words)
        raise FormulaError(f"{text!r} is not a valid expression.{hint}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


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
    tree = parse_expression(source)
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree.func.id, tree
    return None, None
