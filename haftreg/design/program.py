"""Bind the names in an expression to columns, functions and the user's own values."""

import ast
import copy
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from haftreg.design.frame import Frame
from haftreg.design.functions import CONSTANTS, FUNCTIONS, HANDLES_MISSING, INSTEAD, MODULES
from haftreg.errors import FormulaError, listing, suggest, user_frame
from haftreg.formula.expression import parse_expression
from haftreg.formula.tokens import unquote

ABSENT: Any = object()


@dataclass(frozen=True)
class Program:
    """An expression, and what its names stand for."""

    source: str
    columns: tuple[str, ...] = ()
    captured: Mapping[str, Any] = field(default_factory=dict)
    """The user's functions and constants that it names."""
    lenient: tuple[str, ...] = ()
    """The columns whose missing values it deals with itself."""
    opaque: bool = False
    """Whether it calls something that might look at other rows."""

    @property
    def label(self) -> str:
        return unquote(self.source)

    @property
    def is_column(self) -> bool:
        return self.columns == (self.label,)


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


def built_in(name: str, called: bool) -> Any:
    """Find a name that nothing of the user's can hide, or return ABSENT."""
    return FUNCTIONS[name] if called and name in FUNCTIONS else look_up(name, MODULES)


def column_in(name: str, columns: Collection[str], called: bool) -> tuple[str, list[str]] | None:
    """Split a dotted name into a column and the attributes of it that follow."""
    if name in columns and not called:
        return name, []
    parts = name.split(".")
    for i in range(len(parts) - 1, 0, -1):
        if ".".join(parts[:i]) in columns and hasattr(pd.Series, parts[i]):
            return ".".join(parts[:i]), parts[i:]
    return None


def bind(source: str, frame: Frame, namespace: Mapping[str, Any]) -> Program:
    """Resolve every name. A value is first a column; a function is first one of ours."""
    tree = parse_expression(source)
    if isinstance(tree, ast.Name) and column_in(unquote(source), frame.names, False) is None:
        raise unknown_column(unquote(source), frame)
    columns: dict[str, bool] = {}
    captured: dict[str, Any] = {}
    opaque = False

    def visit(node: ast.AST, called: bool, guarded: bool) -> None:
        nonlocal opaque
        if isinstance(node, ast.Call):
            called_name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
            guarded |= not HANDLES_MISSING.isdisjoint([called_name, called_name.split(".")[-1]])
        opaque |= isinstance(node, ast.Attribute | ast.Subscript)
        if not isinstance(node, ast.Name):
            for child in ast.iter_child_nodes(node):
                visit(child, isinstance(node, ast.Call) and child is node.func, guarded)
            return
        name = unquote(node.id)
        known = built_in(name, called)
        found = None if called and known is not ABSENT else column_in(name, frame.names, called)
        if found is not None:
            columns[found[0]] = columns.get(found[0], False) or guarded
            opaque |= bool(found[1])
        elif known is not ABSENT:
            plain = isinstance(known, np.ufunc) or (name in FUNCTIONS and name != "cut")
            opaque |= called and not plain and not name.startswith("contr.")
        elif called or name not in CONSTANTS or _is_setting(look_up(name, namespace)):
            captured[name] = _capture(name, called, frame, namespace)
            opaque |= called

    visit(tree, called=False, guarded=False)
    if not columns:
        raise FormulaError(f"{source} uses no column of the data.")
    lenient = tuple(name for name, guarded in columns.items() if guarded)
    return Program(source, tuple(columns), captured, lenient, opaque)


def _is_setting(value: Any) -> bool:
    """Say whether a value of the user's may stand in for a constant such as T or pi."""
    return isinstance(value, int | float | np.number)


def _capture(name: str, called: bool, frame: Frame, namespace: Mapping[str, Any]) -> Any:
    value = look_up(name, namespace)
    if called:
        if not callable(value):
            hint = f" {INSTEAD[name]}" if name in INSTEAD else suggest(name, FUNCTIONS)
            raise FormulaError(f"There is no function {name!r}.{hint}")
        return value
    if value is ABSENT:
        raise unknown_column(name, frame)
    by_row = isinstance(value, list | np.ndarray | pd.Series) and np.ndim(value) > 0
    if isinstance(value, pd.DataFrame) or (by_row and len(value) == len(frame)):
        raise FormulaError(
            f"{name!r} is not a column of the data, but has a value for each row. "
            "Add it as a column, so that it stays with its rows."
        )
    return copy.deepcopy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def unknown_column(name: str, frame: Frame) -> FormulaError:
    """Say that a column is missing, with the nearest name or what the columns are."""
    names = list(frame.names)
    hint = suggest(name, names) or f" Its columns are {listing(names, 12) or 'none'}."
    if len(names) == 1 and any(separator in names[0] for separator in ";\t|, "):
        hint = f" Their one column is {names[0]!r}: was the file read with the right separator?"
    return FormulaError(f"The data have no column {name!r}.{hint}")
