"""Run an expression on some rows, with R's arithmetic and logic."""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from haftreg._types import Array
from haftreg.design.frame import (
    DURATION,
    FLAG,
    LABELS,
    NUMBER,
    Column,
    Frame,
    holds_dates,
    numbers_as_text,
    read_column,
)
from haftreg.design.functions import CONSTANTS, NUMERIC, SPLINES, STATEFUL, TAKES_DATES, State
from haftreg.design.program import ABSENT, Program, built_in, column_in
from haftreg.errors import DataError, FormulaError, HaftError, listing
from haftreg.formula import formulaic_adapter
from haftreg.formula.expression import parse_expression, source_of
from haftreg.formula.tokens import unquote

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda x, values: x.isin(
        list(values) if pd.api.types.is_list_like(values) else [values]
    ),
    ast.NotIn: lambda x, values: ~_OPERATORS[ast.In](x, values),
}


def evaluate(
    program: Program, frame: Frame, rows: Array | None, state: State, learn: bool = False
) -> Any:
    """Evaluate on the rows at some positions, or on all.

    When learning, `state` takes what the expression draws from all the rows: a spline's knots,
    or the mean in `I(x - mean(x))`. Later runs use that, so a new row is coded as a fitted one.
    """
    try:
        with np.errstate(all="ignore"):
            return _Run(program, frame, rows, state, learn).value(parse_expression(program.source))
    except HaftError:
        raise
    except Exception as error:
        kind = FormulaError if learn else DataError
        raise kind(f"Cannot evaluate {program.source}: {error}") from None


def as_column(program: Program, value: Any, n: int) -> Column:
    """Read a value that must have one entry per row."""
    if not isinstance(value, pd.Series):
        value = pd.Series(value) if isinstance(value, pd.Categorical | list) else np.asarray(value)
    if value.shape != (n,) or value.dtype.kind == "c":
        raise FormulaError(f"{program.source} must give one real value for each row.")
    return read_column(value)


def evaluate_column(program: Program, frame: Frame, rows: Array | None) -> Column:
    """Evaluate an expression with one value per row, which is never coded again."""
    if program.is_column:
        return frame.column(program.label).take(rows)
    n = len(frame) if rows is None else len(rows)
    return as_column(program, evaluate(program, frame, rows, {}, learn=True), n)


class _Run:
    def __init__(
        self, program: Program, frame: Frame, rows: Array | None, state: State, learn: bool
    ) -> None:
        self.program, self.frame, self.rows, self.state, self.learn = (
            program,
            frame,
            rows,
            state,
            learn,
        )
        self.n = len(frame) if rows is None else len(rows)
        self.reads = 0

    def value(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant():
                return node.value
            case ast.Name():
                return self.name(unquote(node.id), called=False)
            case ast.Call():
                return self.call(node)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](self.number(node.left), self.number(node.right))
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return self.logic(np.logical_not, self.number(node.operand))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](self.number(node.operand))
            case ast.BoolOp():
                return self.join(isinstance(node.op, ast.Or), node.values)
            case ast.Compare():
                pairs = zip(
                    node.ops, [node.left, *node.comparators], node.comparators, strict=False
                )
                return reduce(operator.mul, (self.compare(*pair) for pair in pairs))
            case ast.List() | ast.Tuple() | ast.Set():
                return [self.value(item) for item in node.elts]
            case ast.Dict():
                return dict(
                    zip(map(self.value, node.keys), map(self.value, node.values), strict=True)
                )
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.Slice():
                return slice(*map(self.value, (node.lower, node.upper, node.step)))
        raise FormulaError(f"{self.program.source} uses syntax that a formula does not have.")

    def name(self, name: str, called: bool) -> Any:
        known = built_in(name, called)
        if called and known is not ABSENT:
            return known
        found = column_in(name, self.program.columns, called)
        if found is not None:
            self.reads += 1
            return reduce(getattr, found[1], self.frame.column(found[0]).take(self.rows).series())
        if known is not ABSENT:
            return known
        return self.program.captured[name] if name in self.program.captured else CONSTANTS[name]

    def call(self, node: ast.Call) -> Any:
        key, reads = source_of(node), self.reads
        name = unquote(node.func.id) if isinstance(node.func, ast.Name) else ""
        if name not in STATEFUL and key in self.state:
            self.reads += 1
            return self.state[key]
        function = self.name(name, called=True) if name else self.value(node.func)
        numeric = name in NUMERIC or name in SPLINES or name in formulaic_adapter.STATEFUL
        args = [
            self.number(arg, days=True) if numeric and i == 0 else self.value(arg)
            for i, arg in enumerate(node.args)
        ]
        if numeric and name not in TAKES_DATES and any(map(is_datetime64_any_dtype, args[:1])):
            raise holds_dates(source_of(node.args[0]))
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        if name in STATEFUL:
            options["_state"] = self.state.setdefault(key, {})
            return function(*args, **options, **({"_term": key} if name in SPLINES else {}))
        result = function(*args, **options)
        if self.learn and self.reads > reads and self.is_summary(result):
            self.state[key] = result
        return result

    def is_summary(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "fiu" and value.shape[:1] != (self.n,)
        return isinstance(value, int | float | np.number | pd.Timestamp)

    def number(self, node: ast.expr, days: bool = False) -> Any:
        """Evaluate an operand of arithmetic, in which true is 1 and labels are refused."""
        value = self.value(node)
        if isinstance(value, str):
            raise FormulaError(f"{self.program.source} does arithmetic on the text {value!r}.")
        if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1:
            return value
        column = read_column(value)
        if column.kind in LABELS:
            raise self.not_numbers(node, column)
        if column.kind in (NUMBER, FLAG) or (days and column.kind == DURATION):
            return pd.Series(column.floats())
        return value

    def not_numbers(self, node: ast.expr, column: Column) -> DataError:
        name, labels = unquote(source_of(node)), [str(label) for label in column.labels()[0]]
        problem = numbers_as_text(name, labels) or f"{name!r} holds labels: {listing(labels)}"
        return DataError(f"{self.program.source} needs numbers, but {problem}.")

    def compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        a, b = self.value(left), self.value(right)
        for node, values, other in ((left, a, b), (right, b, a)):
            if isinstance(values, pd.Series) and not isinstance(other, pd.Series):
                self.check_comparable(node, read_column(values), other)
        return self.logic(_OPERATORS[type(op)], a, b)

    def check_comparable(self, node: ast.expr, column: Column, other: Any) -> None:
        """Refuse to compare text with a number, which is false for every row."""
        other = other[0] if isinstance(other, list) and other else other
        texts = column.kind in LABELS and all(isinstance(x, str) for x in column.labels()[0])
        if texts and isinstance(other, int | float):
            raise self.not_numbers(node, column)
        if (
            column.kind in (NUMBER, FLAG)
            and isinstance(other, str)
            and not np.isnan(column.values).all()
        ):
            raise DataError(
                f"{self.program.source} compares the numbers in {source_of(node)} "
                f"with the text {other!r}."
            )

    def logic(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Apply a test, whose answer is missing wherever an operand is."""
        result = function(*operands)
        gaps = [x.isna() for x in operands if isinstance(x, pd.Series) and x.hasnans]
        return result.astype(float).mask(reduce(operator.or_, gaps)) if gaps else result

    def join(self, either: bool, nodes: list[ast.expr]) -> pd.Series:
        """Apply `or` or `and`. One operand that settles the answer outweighs a missing one."""
        values = np.array(
            [np.broadcast_to(self.number(node), self.n) for node in nodes], dtype=float
        )
        gaps = np.isnan(values)
        settled = (((values != 0) == either) & ~gaps).any(axis=0)
        result, unknown = pd.Series(settled == either), gaps.any(axis=0) & ~settled
        return result.astype(float).mask(unknown) if unknown.any() else result
