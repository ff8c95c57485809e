"""Check a loaded variable against its expression, without running it.

Damage raises a ValueError, which `load` reports under the file's name.
"""

import ast
from collections.abc import Iterator

import numpy as np

from haftreg.design.variable import Variable
from haftreg.errors import listing, warn
from haftreg.expressions.binding import ABSENT, Program, column_in, library_value, names_in
from haftreg.expressions.foreign import COMPARES, HANDLES_MISSING
from haftreg.expressions.functions import CONSTANTS, FUNCTIONS, SUMMARIES
from haftreg.expressions.transforms import LEARNED
from haftreg.formula.expression import called_name, parse_expression, source_of
from haftreg.formula.formulaic_adapter import CONTRASTS
from haftreg.formula.tokens import unquote

_ARITHMETIC = {"clip", "round", "abs", "mean", "median", "std", "min", "max", "sum", "quantile"}
_HARMLESS_METHODS = {*HANDLES_MISSING, *COMPARES, *_ARITHMETIC, "isin", "astype"}
_HARMLESS = {
    *FUNCTIONS,
    *CONTRASTS,
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")),
    *(f"np.{name}" for name in (*HANDLES_MISSING, *_ARITHMETIC)),
    *(f"pd.{name}" for name in ("Timestamp", "Timedelta", "isna", "isnull", "notna", "notnull")),
}


def check_variable(variable: Variable) -> None:
    """Refuse a variable whose columns, names or learned values are not its expression's."""
    program, label = variable.program, variable.program.label
    tree = parse_expression(program.source)
    columns = set()
    for node, called in names_in(tree):
        name = unquote(node.id)
        reference = column_in(name, program.columns, called=called)
        if reference is not None:
            columns.add(reference.column)
        elif not _is_known(name, program, called=called):
            raise ValueError(f"{label} uses {name!r}, of which it holds nothing")
    needs_types = program.version > 1 and not program.is_column
    if columns != set(program.columns) or (needs_types and columns != set(program.types)):
        raise ValueError(f"the columns of {label} are not those that it reads")
    for coding in filter(None, (variable.full, variable.reduced)):
        if not all(name == label or name.startswith(f"{label}[") for name in coding.names):
            raise ValueError(f"the coefficients {listing(coding.names)} are not those of {label}")
    calls = {source_of(call): call for call in _calls(tree)}
    if not calls.keys() >= variable.state.keys():
        raise ValueError(f"{label} holds what another term learned")
    for source, call in calls.items():
        if variable.by_row and not _has_learned(variable, source, call):
            raise ValueError(f"{source} lacks what it learned from the fitted rows")


def _is_known(name: str, program: Program, *, called: bool) -> bool:
    if name in program.captured or name in (FUNCTIONS if called else CONSTANTS):
        return True
    return library_value(name, called=called) is not ABSENT


def _calls(tree: ast.expr) -> Iterator[ast.Call]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call))


def _has_learned(variable: Variable, source: str, call: ast.Call) -> bool:
    name, learned = called_name(call), variable.state.get(source, {})
    if name not in FUNCTIONS or name in variable.program.own_functions:
        return True
    reads_rows = any(_reads_rows(variable, child) for child in (*call.args, *call.keywords))
    is_summary = not isinstance(learned, dict)
    if name in SUMMARIES or is_summary:
        return not reads_rows or (name in SUMMARIES and is_summary)
    keywords = {option.arg for option in call.keywords}
    needed = LEARNED.get(name, ())
    if name == "poly" and ("raw" in keywords or len(call.args) > 2) and not learned:
        needed = ()
    elif name == "relevel":
        needed = ("first",)
    elif variable.program.version > 1 and name in ("factor", "as.factor", "interaction"):
        given = name != "interaction" and ("levels" in keywords or len(call.args) > 1)
        needed = () if given else ("levels",)
    if not learned.keys() >= set(needed):
        return False
    return all(len(learned[key]) for key in needed if key in ("knots", "alpha", "norms2", "levels"))


def _reads_rows(variable: Variable, node: ast.AST) -> bool:
    """Say whether a column is read other than through a summary that was saved."""
    if isinstance(node, ast.Name):
        return column_in(unquote(node.id), variable.program.columns, called=False) is not None
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        if not isinstance(variable.state.get(source_of(node), {}), dict):
            return False
        if called_name(node) in FUNCTIONS:
            children.remove(node.func)
    for child in children:  # noqa: SIM110 (a generator would double the depth of the stack)
        if _reads_rows(variable, child):
            return True
    return False


def warn_of_calls(variable: Variable) -> None:
    """Warn of a term that calls more than the manual's functions, arithmetic and the user's own."""
    program = variable.program
    calls = _calls(parse_expression(program.source))
    others = [source_of(call.func) for call in calls if not _is_harmless(call, program)]
    if others:
        warn(
            f"The saved term {program.label} calls {listing(dict.fromkeys(others))}, which will "
            "run when the model predicts. Use it only if you trust the file."
        )


def _is_harmless(call: ast.Call, program: Program) -> bool:
    name = called_name(call)
    if name in _HARMLESS or name in program.own_functions:
        return True
    if name.startswith(".") or column_in(name, program.columns, called=True) is not None:
        return name.rpartition(".")[2] in _HARMLESS_METHODS
    return isinstance(library_value(name, called=True), np.ufunc)
