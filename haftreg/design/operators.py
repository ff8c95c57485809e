"""R's arithmetic and three-valued logic, on columns and constants."""

import ast
import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from haftreg.design.calls import ArgumentError, Findings, for_pandas, is_duration
from haftreg.design.frame import DATE, Column, if_any, read_column

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def is_date(value: Any) -> bool:
    if isinstance(value, Column):
        return value.kind == DATE
    return isinstance(value, datetime.date | np.datetime64)


def arithmetic(op: type, operands: list[Any], findings: Findings) -> Any:
    """Apply an operator. Beside a date or a duration, a plain number is a number of days."""
    if any(map(is_date, operands)):
        if op not in (ast.Add, ast.Sub) or len(operands) == 1:
            raise ArgumentError("dates can only be subtracted, or moved by a number of days")
        return _on_times(op, [as_time(operand) for operand in operands])
    if _stays_a_duration(op, operands):
        return _on_times(op, operands)
    numbers = [findings.floats(operand) for operand in operands]
    if op is ast.Pow and np.ndim(numbers[1]) == 0 and numbers[1] == 2:
        return findings.computed(np.square(numbers[0], dtype=float), operands)
    if op in (ast.Div, ast.FloorDiv, ast.Mod) and np.ndim(numbers[1]) == 0 and numbers[1] == 0:
        numbers[1] = np.float64(0)  # Python's own numbers refuse to divide by zero.
    return findings.computed(ARITHMETIC[op](*numbers), operands)


def _stays_a_duration(op: type, operands: list[Any]) -> bool:
    durations = [is_duration(operand) for operand in operands]
    if op is ast.Mult:
        return sum(durations) == 1
    if op is ast.Div:
        return durations[0]
    return op is not ast.Pow and all(durations)


def as_time(value: Any) -> Any:
    """Return a date or a duration as pandas holds it, and a number as so many days."""
    if is_date(value):
        return value if isinstance(value, Column) else pd.Timestamp(value)
    if is_duration(value):
        return value if isinstance(value, Column) else pd.Timedelta(value)
    if isinstance(value, Column):
        return read_column(pd.Series(pd.to_timedelta(value.values, unit="D")))
    return pd.to_timedelta(value, unit="D")


def _on_times(op: type, operands: list[Any]) -> Any:
    result = ARITHMETIC[op](*map(for_pandas, operands))
    return read_column(result) if isinstance(result, pd.Series) else result


def negate(value: Any, findings: Findings) -> Any:
    """Apply `!`."""
    if isinstance(value, Column):
        return Column.of_flags(findings.floats(value) == 0, value.missing)
    return np.nan if pd.isna(value) else not value


def join(op: type, operands: list[Any], findings: Findings) -> Any:
    """Apply `|` or `&`. One operand that settles the answer outweighs a missing one."""
    settles = op is ast.Or
    settled = unknown = np.zeros((), dtype=bool)
    for operand in operands:
        numbers = findings.floats(operand)
        gaps = np.isnan(numbers)
        settled = settled | (((numbers != 0) == settles) & ~gaps)
        unknown = unknown | gaps
    true, missing = settled == settles, unknown & ~settled
    if any(isinstance(operand, Column) for operand in operands):
        return Column.of_flags(true, if_any(missing))
    return np.nan if missing else bool(true)
