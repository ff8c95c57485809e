"""Bind the names in an expression to columns, functions and the user's own values."""

import ast
import copy
import itertools
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg.data.frame import Frame, unknown_column
from haftreg.data.labels import ColumnType
from haftreg.errors import FormulaError, suggest, user_frame
from haftreg.expressions.foreign import HANDLES_MISSING
from haftreg.expressions.functions import (
    CONSTANTS,
    FUNCTIONS,
    INSTEAD,
    MODULES,
    SUMMARIES,
    YIELDING,
)
from haftreg.expressions.penalized import PENALIZED
from haftreg.formula.expression import call_of, called_name, parse_expression, source_of
from haftreg.formula.formulaic_adapter import CONTRASTS
from haftreg.formula.syntax import variable_label
from haftreg.formula.tokens import unquote

ABSENT: Any = object()


@dataclass(frozen=True)
class Expression:
    """An expression, and what its names stand for."""

    source: str
    columns: tuple[str, ...] = ()
    captured: Mapping[str, Any] = field(default_factory=dict)
    """The user's functions and constants that it names."""
    required: tuple[str, ...] = ()
    """The columns without which a row can have no value."""
    opaque: bool = False
    """Whether it calls something that might look at other rows."""
    types: Mapping[str, ColumnType] = field(default_factory=dict)
    """What each column was in the fit. A term that is just a column needs none."""
    version: int = 2
    """1 for a term of a model that was saved in format 1, whose rules it keeps."""

    @property
    def label(self) -> str:
        return variable_label(self.source)

    @property
    def is_column(self) -> bool:
        return self.columns == (unquote(self.source),)

    @property
    def own_functions(self) -> set[str]:
        """The names that call a function of the user's."""
        return {name for name in self.captured if _is_own_function(name, self.captured)}

    @property
    def penalized_by(self) -> str | None:
        """The function, "s" or "ridge", if this is a penalized term."""
        name = self.source.partition("(")[0]
        if name not in PENALIZED or call_of(self.source)[0] != name:
            return None
        return None if name in self.own_functions else name


def user_namespace() -> Mapping[str, Any]:
    """Return the names that the user's calling line can see."""
    frame = user_frame()[0]
    layers = [frame.f_locals]
    while frame.f_code.co_name.endswith(("comp>", "genexpr>")) and frame.f_back:
        frame = frame.f_back
        layers.append(frame.f_locals)
    return ChainMap(*layers, frame.f_globals)


def look_up(name: str, namespace: Mapping[str, Any]) -> Any:
    """Follow a dotted name, or return ABSENT."""
    if name in namespace:
        return namespace[name]
    root, *attributes = name.split(".")
    try:
        return reduce(getattr, attributes, namespace[root])
    except (KeyError, AttributeError):
        return ABSENT


def library_value(name: str, *, called: bool) -> Any:
    """Find a name of numpy, pandas or the contrasts, or return ABSENT."""
    return CONTRASTS[name] if called and name in CONTRASTS else look_up(name, MODULES)


class Reference(NamedTuple):
    """A dotted name, split into a column and the attributes of it that follow."""

    column: str
    attributes: tuple[str, ...] = ()


def column_in(name: str, columns: Collection[str], *, called: bool) -> Reference | None:
    if name in columns and not called:
        return Reference(name)
    if called and (name in FUNCTIONS or library_value(name, called=True) is not ABSENT):
        return None
    words = name.split(".")
    for i in range(len(words) - 1, 0, -1):
        if ".".join(words[:i]) in columns and hasattr(pd.Series, words[i]):
            return Reference(".".join(words[:i]), tuple(words[i:]))
    return None


def names_in(tree: ast.expr) -> Iterator[tuple[ast.Name, bool]]:
    """Yield each name from left to right, with whether it is called."""
    pending: list[tuple[ast.AST, bool]] = [(tree, False)]
    while pending:
        node, called = pending.pop()
        if isinstance(node, ast.Name):
            yield node, called
        function = node.func if isinstance(node, ast.Call) else None
        pending += reversed([(child, child is function) for child in ast.iter_child_nodes(node)])


def bind(
    source: str,
    frame: Frame,
    namespace: Mapping[str, Any],
    *,
    is_status: bool = False,
    may_be_constant: bool = False,
) -> Expression:
    """Resolve every name. A value is first a column; a function is first one of ours."""
    tree = parse_expression(source)
    if isinstance(tree, ast.Name):
        name = unquote(source)
        if name in frame.names:
            return Expression(source, (name,), required=(name,))
        if not may_be_constant and column_in(name, frame.names, called=False) is None:
            raise unknown_column(name, frame)
    _check_subscripts(tree)

    references: dict[ast.Name, Reference] = {}
    captured: dict[str, Any] = {}
    for node, called in names_in(tree):
        name = unquote(node.id)
        reference = column_in(name, frame.names, called=called)
        if reference is not None:
            references[node] = reference
        elif called and _is_own_function(name, namespace):
            captured[name] = _own_function(name, namespace)
        elif not called and _is_own_constant(name, namespace):
            captured[name] = _own_constant(name, frame, namespace)

    columns = tuple(dict.fromkeys(reference.column for reference in references.values()))
    if not columns and not may_be_constant:
        raise FormulaError(f"{source} uses no column of the data.")
    column_of = {node: reference.column for node, reference in references.items()}
    own = {name for name in captured if _is_own_function(name, captured)}
    _check_penalized(tree, own)
    required = Requirements(column_of.get, own, is_status).of_expression(tree)
    return Expression(
        source,
        columns,
        captured,
        required=tuple(name for name in columns if name in required),
        opaque=any(_may_see_other_rows(node, references, own) for node in ast.walk(tree)),
        types={name: ColumnType.of(frame.column(name)) for name in columns},
    )


def _check_subscripts(tree: ast.expr) -> None:
    for node in ast.walk(tree):
        match node:
            case ast.Subscript(ast.Call(ast.Name("c" | "quantile"))):
                raise FormulaError(
                    f"{source_of(node)} is ambiguous: R counts from 1, and Python from 0. "
                    "Ask for the one value, as in quantile(x, 0.25)."
                )


def _check_penalized(tree: ast.expr, own: Collection[str]) -> None:
    inner_calls = (n for n in ast.walk(tree) if n is not tree and isinstance(n, ast.Call))
    for call in inner_calls:
        if called_name(call) in PENALIZED and called_name(call) not in own:
            raise FormulaError(
                f"{source_of(call)} must be a term by itself, but is inside {source_of(tree)}. "
                "Transform its argument instead, as in s(log(x))."
            )


def _may_see_other_rows(
    node: ast.AST, references: Mapping[ast.Name, Reference], own: Collection[str]
) -> bool:
    match node:
        case ast.Attribute() | ast.Subscript():
            return True
        case ast.Name():
            return node in references and bool(references[node].attributes)
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[table]):
            return any(inner in references for inner in ast.walk(table))
        case ast.Call():
            name = called_name(node)
            if name in own:
                return True
            if name in FUNCTIONS or name in CONTRASTS or name.startswith("contr."):
                return False
            return not isinstance(library_value(name, called=True), np.ufunc)
    return False


def _is_own_function(name: str, namespace: Mapping[str, Any]) -> bool:
    if name in YIELDING:
        return callable(look_up(name, namespace))
    return name not in FUNCTIONS and library_value(name, called=True) is ABSENT


def _is_own_constant(name: str, namespace: Mapping[str, Any]) -> bool:
    if name in CONSTANTS:  # Only a number of the user's stands in for one such as T or pi.
        return isinstance(look_up(name, namespace), int | float | np.number)
    return library_value(name, called=False) is ABSENT


def _own_function(name: str, namespace: Mapping[str, Any]) -> Any:
    function = look_up(name, namespace)
    if not callable(function):
        hint = f" {INSTEAD[name]}" if name in INSTEAD else suggest(name, [*FUNCTIONS, *CONTRASTS])
        raise FormulaError(f"There is no function {name!r}.{hint}")
    return function


def _own_constant(name: str, frame: Frame, namespace: Mapping[str, Any]) -> Any:
    value = look_up(name, namespace)
    if value is ABSENT:
        raise unknown_column(name, frame)
    is_vector = isinstance(value, list | np.ndarray | pd.Series) and np.ndim(value) > 0
    if isinstance(value, pd.DataFrame) or (is_vector and len(value) == len(frame)):
        raise FormulaError(
            f"{name!r} is not a column of the data, but has a value for each row. "
            "Add it as a column, so that it stays with its rows."
        )
    can_change = isinstance(value, list | dict | set | np.ndarray | pd.Series)
    return copy.deepcopy(value) if can_change else value


class Requirements(NamedTuple):
    """Finds the columns whose gaps are sure to be gaps of an expression, without evaluating it.

    Those rows are dropped first. In most formulas no others are, so each term is evaluated once.
    """

    column_of: Callable[[ast.Name], str | None]
    own_functions: Collection[str]
    is_status: bool = False
    """A missing status stays missing under %in%, which is otherwise false there."""

    def of_expression(self, tree: ast.expr) -> set[str]:
        """Return what the value needs, with all that is summarized with no na.rm=TRUE."""
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        summaries = [c for c in calls if called_name(c) in SUMMARIES and not _removes_na(c)]
        return self.of_any([tree, *(argument for call in summaries for argument in call.args)])

    def of(self, node: ast.AST) -> set[str]:
        match node:
            case ast.Name():
                column = self.column_of(node)
                return set() if column is None else {column}
            case ast.BoolOp():
                return set.intersection(*map(self.of, node.values))
            case ast.Compare():
                pairs = itertools.pairwise([node.left, *node.comparators])
                tests = zip(node.ops, pairs, strict=True)
                return set.intersection(*(self.of_test(op, *pair) for op, pair in tests))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(exponent)) if exponent:
                return self.of(node.left)
            case ast.BinOp(op=ast.Pow()):  # NA^0 and 1^NA are 1.
                return set()
            case ast.Call():
                return self.of_call(node)
        return self.of_any(ast.iter_child_nodes(node))

    def of_any(self, nodes: Iterable[ast.AST]) -> set[str]:
        columns = set()
        for node in nodes:
            columns |= self.of(node)
        return columns

    def of_test(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> set[str]:
        if not isinstance(op, ast.In | ast.NotIn):
            return self.of_any([left, right])
        lists_na = any(isinstance(node, ast.Name) and node.id == "NA" for node in ast.walk(right))
        return self.of(left) if self.is_status and not lists_na else set()

    def of_call(self, call: ast.Call) -> set[str]:
        name = called_name(call)
        method = name.rpartition(".")[2]
        if name in self.own_functions or name in SUMMARIES or name == "is.na" or _removes_na(call):
            return set()
        if name == "ifelse" or method in ("where", "mask"):
            return self.of_any(call.args[:1])  # The test.
        if method in HANDLES_MISSING:
            return set()
        return self.of_any(ast.iter_child_nodes(call))


def _removes_na(call: ast.Call) -> bool:
    given = [option.value for option in call.keywords if option.arg == "na_rm"]
    return any(ast.unparse(value) not in ("False", "F") for value in given)
