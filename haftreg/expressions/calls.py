"""What the functions of a formula share: what they learn, and what they have to report."""

import datetime
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import DURATION, NUMBER, Column, either, gaps_in
from haftreg.data.frame import Rows

State = dict[Any, Any]
"""What was learned from the fitted rows. It is empty the first time."""


class ArgumentError(Exception):
    """A function or an operator cannot take what it was given. The message completes a sentence."""


class Unseen(NamedTuple):
    """Rows of new data with a level that the fit did not have."""

    rows: Array
    message: str


@dataclass
class Findings:
    """What came to light while one expression was evaluated."""

    undefined: Array | None = None
    """The rows in which arithmetic made a NaN of numbers, as sqrt(-1) does."""
    unseen: list[Unseen] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    counted_days: bool = False

    def floats(self, value: Any) -> Any:
        """Return the numbers of a column or a constant. A duration counts in days."""
        if is_duration(value):
            self.counted_days = True
            if not isinstance(value, Column):
                return pd.Timedelta(value) / pd.Timedelta(days=1)
        if isinstance(value, Column):
            return value.floats()
        if isinstance(value, list | tuple):
            return np.asarray(value)
        return int(value) if isinstance(value, bool | np.bool_) else value

    def computed(self, result: Any, operands: list[Any]) -> Any:
        """Make a column of the numbers that were computed from some columns and constants."""
        columns = [operand for operand in operands if isinstance(operand, Column)]
        if not columns or np.ndim(result) != 1:
            return result
        column = Column.of_floats(np.asarray(result, dtype=float), single=all_single(columns))
        if not any(is_na(operand) for operand in operands):
            self.mark_undefined(column.missing, gaps_in(columns))
        return column

    def mark_undefined(self, missing: Array | None, missing_before: Array | None) -> None:
        if missing is not None:
            new = missing if missing_before is None else missing & ~missing_before
            self.undefined = either([self.undefined, new])


class Call(NamedTuple):
    """The first argument of each of our functions."""

    source: str
    rows: Rows
    state: State
    learning: bool
    findings: Findings
    weights: Array | None = None
    """How much each row counts in what a penalized term learns."""


def is_na(value: Any) -> bool:
    """Say whether a value is a missing constant, such as R's NA."""
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def is_duration(value: Any) -> bool:
    if isinstance(value, Column):
        return value.kind == DURATION
    return isinstance(value, datetime.timedelta | np.timedelta64)


def all_single(values: list[Any]) -> bool:
    """Say whether the columns of numbers among some values are float32, and there are some."""
    numbers = [each for each in values if isinstance(each, Column) and each.kind == NUMBER]
    return bool(numbers) and all(column.single for column in numbers)


def as_single(numbers: Any) -> Array:
    """Round to float32, so that 0.1 equals the 0.1 of a float32 column."""
    return np.asarray(numbers, dtype=np.float32)


def as_list(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def for_pandas(value: Any) -> Any:
    return value.series() if isinstance(value, Column) else value


def a_column(value: Any) -> Column:
    if not isinstance(value, Column):
        raise ArgumentError("it needs a column of the data, with one value for each row")
    return value
