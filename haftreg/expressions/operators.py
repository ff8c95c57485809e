"""R's arithmetic, three-valued logic, comparisons and `%in%`, on columns and constants."""

import ast
import datetime
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.column import (
    DATE,
    LABELS,
    TEXT,
    Column,
    gaps_in,
    if_any,
    plain,
    read_column,
    recode,
)
from haftreg.data.labels import match
from haftreg.errors import listing, suggest
from haftreg.expressions.calls import (
    ArgumentError,
    Findings,
    as_list,
    as_single,
    for_pandas,
    is_duration,
    is_na,
)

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


COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}


def has_labels(value: Any) -> bool:
    return isinstance(value, Column) and value.kind in LABELS


def compare(op: type, left: Any, right: Any, findings: Findings) -> Any:
    """Apply a comparison, whose answer is missing wherever an operand is."""
    if op in (ast.In, ast.NotIn):
        return _among(left, right, findings, wanted=op is ast.In)
    if not isinstance(left, Column) and not isinstance(right, Column):
        return np.nan if is_na(left) or is_na(right) else COMPARISONS[op](left, right)
    if not isinstance(left, Column) or (has_labels(right) and not has_labels(left)):
        op, left, right = _MIRRORED.get(op, op), right, left
    if not isinstance(right, Column):
        right = _one_value(right)
    if is_na(right):
        return Column.of_flags(np.zeros(len(left)), np.ones(len(left), dtype=bool))
    if op in EQUALITIES and _are_large_codes(left, [right]):
        a, b = _places_in_left(left, right)
    elif not has_labels(left):
        a, b = _on_one_scale(left, right, findings, quoted=op in EQUALITIES)
    elif op in EQUALITIES:
        a, b = _places_in_left(left, right)
    else:
        a, b = _ranks(left, right)
    return Column.of_flags(np.asarray(COMPARISONS[op](a, b)), gaps_in([left, right]))


def _are_large_codes(column: Column, others: list[Any]) -> bool:
    """Say whether whole numbers must be matched as labels, since floats would merge them."""

    def is_exact(value: Any) -> bool:
        if isinstance(value, Column):
            return value.exact is not None
        return isinstance(value, int | np.integer)

    return is_exact(column) and all(map(is_exact, others))


def _one_value(constant: Any) -> Any:
    values = as_list(constant)
    if len(values) != 1:
        raise ArgumentError("a column is compared with several values. Use %in% to test for any")
    return values[0]


def _on_one_scale(column: Column, other: Any, findings: Findings, *, quoted: bool) -> list[Any]:
    """Return numbers or times that can be compared. `quoted` allows a number in quotes."""
    if is_date(column) or is_date(other):
        if not is_date(column) or not (is_date(other) or isinstance(other, str)):
            raise ArgumentError("a date can only be compared with a date, such as '2020-01-31'")
        return [column.series(), other.series() if isinstance(other, Column) else _date(other)]
    if is_duration(column) and (is_duration(other) or isinstance(other, str)):
        return [column.series(), for_pandas(other)]
    if isinstance(other, str):
        other = _unquoted(other, allowed=quoted)
    numbers = [findings.floats(column), findings.floats(other)]
    if column.single and not isinstance(other, Column):
        return [as_single(each) for each in numbers]
    return numbers


def _date(constant: Any) -> Any:
    """Leave text for pandas, which reads it in the column's time zone."""
    return constant if isinstance(constant, str) else pd.Timestamp(constant)


def _unquoted(text: str, *, allowed: bool) -> float:
    if allowed and text in ("TRUE", "FALSE"):
        return float(text == "TRUE")
    number = pd.to_numeric(text, errors="coerce")
    if not allowed or pd.isna(number) or str(plain(number)) != text:
        raise ArgumentError(f"it compares numbers with the text {text!r}")
    return number


def _places_in_left(left: Column, right: Any) -> list[Any]:
    """Code both sides by the left one's labels."""
    labels, codes = left.labels()
    if isinstance(right, Column):
        others, other_codes = right.labels()
        return [codes, recode(other_codes, match(others, labels))]
    return [codes, match([plain(right)], labels)[0]]


def _ranks(left: Column, right: Any) -> list[Any]:
    """Code both sides by their place in an order: an ordered factor's, or that of text."""
    sides = [left, right]
    written = [each.labels()[0] if isinstance(each, Column) else [plain(each)] for each in sides]
    orders = {
        tuple(each.levels()[0]) for each in sides if isinstance(each, Column) and each.ordered
    }
    if any(isinstance(each, Column) and each.kind != TEXT and not each.ordered for each in sides):
        raise ArgumentError("its labels have no order. Use factor(g, ordered=TRUE), or %in%")
    if len(orders) > 1:
        raise ArgumentError("it compares two ordered factors whose levels differ")
    order = list(orders.pop()) if orders else sorted({*written[0], *written[1]})
    ranks = []
    for side, labels in zip(sides, written, strict=True):
        places = match(labels, order)
        if -1 in places:
            absent = labels[places.index(-1)]
            raise ArgumentError(f"{absent!r} is not among the levels {listing(order, 20)}")
        ranks.append(recode(side.labels()[1], places) if isinstance(side, Column) else places[0])
    return ranks


def _among(value: Any, table: Any, findings: Findings, *, wanted: bool) -> Any:
    """Apply `%in%`. It is never missing: NA is found only in a table that holds NA."""
    entries = as_list(for_pandas(table))
    if not isinstance(value, Column):
        if isinstance(table, Column):
            raise ArgumentError("the column goes before %in%, and the values after it")
        return (value in entries) == wanted
    known = [entry for entry in entries if not is_na(entry)]
    if has_labels(value) or _are_large_codes(value, known):
        labels, codes = value.labels()
        found = recode(codes, match(labels, [plain(entry) for entry in known])) >= 0
    elif is_date(value):
        days = pd.to_datetime(known)
        if days.tz is None:
            days = days.tz_localize(value.values.tz)
        found = value.values.isin(days.array)
    else:
        numbers = findings.floats(value)
        listed = [
            _unquoted(entry, allowed=True) if isinstance(entry, str) else findings.floats(entry)
            for entry in known
        ]
        if value.single:
            found = np.isin(as_single(numbers), as_single(listed))
        else:
            found = np.isin(numbers, listed)
    if len(known) < len(entries) and value.missing is not None:
        found = found | value.missing
    return Column.of_flags(found == wanted, None)


def report_absent(name: str, column: Column, sought: list[Any], findings: Findings) -> None:
    """Tell of the labels that an expression looks for in a column, and that never occur.

    One spare label among others that do occur is only noted, unless it looks like a misspelling.
    """
    labels = column.labels()[0]
    places = match(sought, labels)
    absent = [label for label, place in zip(sought, places, strict=True) if place < 0]
    if not absent:
        return
    others = [str(label) for i, label in enumerate(labels) if i not in places]
    hints = [suggest(label, others) for label in absent if isinstance(label, str)]
    hint = next(filter(None, hints), "")
    message = f"{name!r} is never {listing(absent)}. Its labels are {listing(labels, 20)}.{hint}"
    if hint or len(absent) == len(sought):
        findings.cautions.append(message)
    else:
        findings.notes.append(message)
