"""Check that the formula which a saved model shows is the one that it runs.

The text is as the user typed it, so it may hold `.` and strata(), or be older than today's rules.
"""

import ast
from dataclasses import replace

from haftreg.errors import FormulaError
from haftreg.formula.expression import parse_expression
from haftreg.formula.sides import DOT
from haftreg.formula.syntax import Formula, Terms, split_formula, variable_label
from haftreg.formula.tokens import tokenize

_AS_PYTHON = {"%%": "%", "%/%": "//", "%in%": "in"}


def check_text(text: str, formula: Formula, *, may_be_version_1: bool) -> None:
    """Raise a ValueError unless the text can have given these terms."""
    if _gives(text, formula, exactly=True):
        return
    if may_be_version_1 and _gives(
        _as_version_1_read_it(text), formula, exactly="%in%" not in text
    ):
        return
    raise ValueError(f"it shows the formula {text!r}, but holds the terms of {str(formula)!r}")


def _gives(text: str, formula: Formula, *, exactly: bool) -> bool:
    """Compare the terms, or where they cannot be known, as under a `.`, the variables."""
    sources = dict.fromkeys(source for part in formula.parts.values() for source in part.sources)
    columns = [source for source in sources if isinstance(parse_expression(source), ast.Name)]
    dot = Terms(tuple((column,) for column in columns))
    try:
        response, sides = split_formula(text)
        parts = {name: side.fixed_terms(lambda: dot) for name, side in sides.items()}
    except FormulaError:
        return False
    shown = Formula.of(str(response), parts, sides["location"].group).with_strata_in_scale()
    if (shown.response, shown.group) != (formula.response, formula.group):
        return False
    for name in {*shown.parts, *formula.parts}:
        ours, theirs = shown.part(name), formula.part(name)
        if replace(ours, terms=()) != replace(theirs, terms=()):
            return False
        has_dot = name in sides and DOT in sides[name].written.uses
        if exactly and not has_dot:
            same = _labels(ours) == _labels(theirs)
        else:
            unknown = set(map(variable_label, columns)) if has_dot else set()
            same = set().union(*_labels(ours)) - unknown == set().union(*_labels(theirs)) - unknown
        if not same:
            return False
    return True


def _labels(part: Terms) -> set[frozenset[str]]:
    return {frozenset(map(variable_label, term)) for term in part.terms}


def _as_version_1_read_it(text: str) -> str:
    """Within a variable, R's `%` operators were Python's. Among the terms, `+ -` was `-`."""
    try:
        tokens = tokenize(text)
    except FormulaError:
        return text
    in_variable = [False]  # For the formula, and then for each open bracket.
    written, end = "", 0
    for i, token in enumerate(tokens):
        word, before = token.text, tokens[i - 1] if i else token
        if token.kind == "open":
            is_call = word != "(" or before.kind in ("name", "quoted", "close")
            in_variable.append(in_variable[-1] or is_call)
        elif token.kind == "close":
            in_variable.pop()
        elif word in _AS_PYTHON and (in_variable[-1] or word != "%in%"):
            word = f" {_AS_PYTHON[word]} "
        elif word == "-" and before.text == "+" and not in_variable[-1]:
            written = written.removesuffix("+")
        written += text[end : token.start] + word
        end = token.end
    return written
