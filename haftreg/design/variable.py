"""One variable of a formula: learn its coding from the fitted rows, and apply it to new ones."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.evaluate import as_column, evaluate
from haftreg.design.frame import (
    DATE,
    LABELS,
    TEXT,
    Column,
    Frame,
    check_labels,
    check_text,
    holds_dates,
)
from haftreg.design.functions import Contrasted, State
from haftreg.design.program import Program
from haftreg.errors import DataError, FormulaError, HaftError, listing, name_rows
from haftreg.formula import formulaic_adapter

MOST_COEFFICIENTS = 5_000

Values = list[Array]
"""A numeric variable's columns, or one array of a factor's codes."""


@dataclass(frozen=True)
class Variable:
    """How to turn data into a variable's columns."""

    program: Program
    state: State
    full: formulaic_adapter.Coding
    reduced: formulaic_adapter.Coding | None = None
    """The coding beside an intercept, for a variable whose full coding spans one."""
    levels: tuple[Any, ...] | None = None
    by_row: bool = True
    """False if a row's value depends on the other rows, so new data cannot be coded."""

    def coding(self, reduced: bool) -> formulaic_adapter.Coding:
        return self.reduced if reduced and self.reduced is not None else self.full

    def columns(self, values: Values, reduced: bool) -> list[Array]:
        names, matrix = self.coding(reduced)
        if matrix is None:
            return values[len(values) - len(names) :]
        return [line.take(values[0]) for line in matrix]

    def apply(self, frame: Frame, rows: Array | None) -> Values:
        """Code new rows, which are complete in the columns that the variable needs."""
        label = self.program.label
        if not self.by_row:
            raise DataError(
                f"{label} cannot be computed for new data, because a row's value depends on the "
                "other rows. Compute it as a column before fitting, or use center() or scale()."
            )
        read = _read(self.program, frame, rows, self.state, learn=False)
        _check_finite(read, frame, rows)
        if self.levels is None:
            return [_numbers(name, column) for name, column in read.columns.items()]
        labels, codes = read.first.labels()
        return [places(label, labels, self.levels).take(codes)]


def places(name: str, labels: list[Any], levels: tuple[Any, ...]) -> Array:
    """Find each label among the fitted levels."""
    known = {level: i for i, level in enumerate(levels)}
    unseen = [label for label in labels if label not in known]
    if unseen:
        raise DataError(
            f"{name!r} has {listing(unseen)} in the new data, which the model has not seen. "
            f"Its known levels are {listing(levels, 30)}."
        )
    return np.array([known[label] for label in labels], dtype=np.intp)


class _Read(NamedTuple):
    columns: dict[str, Column]
    spans_intercept: bool = False
    contrasts: Any = None

    @property
    def first(self) -> Column:
        return next(iter(self.columns.values()))


def _read(program: Program, frame: Frame, rows: Array | None, state: State, learn: bool) -> _Read:
    if program.is_column:
        return _Read({program.label: frame.column(program.label).take(rows)})
    value, contrasts = evaluate(program, frame, rows, state, learn), None
    if isinstance(value, Contrasted):
        value, contrasts = value
    n = len(frame) if rows is None else len(rows)
    if getattr(value, "ndim", 1) not in (1, 2):
        raise FormulaError(f"{program.source} must give one value for each row.")
    columns, spans = formulaic_adapter.split_columns(program.label, value)
    if not columns:
        raise FormulaError(f"{program.source} gives no columns.")
    return _Read({name: as_column(program, x, n) for name, x in columns.items()}, spans, contrasts)


def incomplete(program: Program, frame: Frame, rows: Array, state: State, learn: bool) -> Array:
    """Mark the rows in which a program that deals with missing values still gives one."""
    gaps = np.zeros(len(rows), dtype=bool)
    for column in _read(program, frame, rows, state, learn).columns.values():
        if column.missing is not None:
            gaps |= column.missing
    return gaps


def learn(program: Program, frame: Frame, rows: Array | None) -> tuple[Variable, Values]:
    """Evaluate a variable on the fitted rows, and fix its coding."""
    state: State = {}
    read, label = _read(program, frame, rows, state, learn=True), program.label
    _check_finite(read, frame, rows)
    if len(read.columns) > 1 or read.first.kind not in LABELS:
        names = tuple(read.columns)
        reduced = formulaic_adapter.Coding(names[1:]) if read.spans_intercept else None
        variable = Variable(program, state, formulaic_adapter.Coding(names), reduced)
        values = [_numbers(name, column) for name, column in read.columns.items()]
    else:
        levels, codes = read.first.labels()
        if read.first.kind == TEXT:
            check_text(program.source, levels)
        if len(levels) > MOST_COEFFICIENTS:
            raise too_many(len(levels), len(codes), label)
        if program.opaque:
            check_labels(label, levels)
        try:
            full, reduced = (
                formulaic_adapter.factor_coding(label, levels, read.contrasts, r)
                for r in (False, True)
            )
        except (ValueError, TypeError, IndexError) as error:
            raise FormulaError(
                f"Cannot code {label}, whose levels are {listing(levels, 20)}: {error}"
            ) from None
        variable, values = Variable(program, state, full, reduced, tuple(levels)), [codes]
    if program.opaque and not _is_by_row(variable, values, frame, rows):
        variable = replace(variable, by_row=False)
    return variable, values


class TooWideError(DataError):
    """A design has too many columns. A search skips such a candidate."""


def too_many(n_coefficients: int, n_rows: int, largest: str) -> DataError:
    limit = (
        f"the {n_rows:,} rows" if n_coefficients > n_rows else f"the limit of {MOST_COEFFICIENTS:,}"
    )
    return TooWideError(
        f"The model would have {n_coefficients:,} coefficients, more than {limit}. "
        f"Its largest term is {largest}. Use fewer terms, and no id as a factor."
    )


def _numbers(name: str, column: Column) -> Array:
    if column.kind == DATE:
        raise holds_dates(name)
    if column.kind in LABELS:
        raise DataError(f"{name!r} must hold numbers, but has {listing(column.labels()[0])}.")
    return column.floats()


def _check_finite(read: _Read, frame: Frame, rows: Array | None) -> None:
    for name, column in read.columns.items():
        bad, what = column.missing, "undefined"
        if bad is None and isinstance(column.values, np.ndarray):
            bad, what = np.isinf(column.values), "infinite"
        if bad is not None and bad.any():
            labels = frame.table.index[np.flatnonzero(bad) if rows is None else rows[bad]]
            raise DataError(
                f"The term {name} is {what} in {name_rows(labels)}. "
                "Mend those values, leave out the rows, or change the term."
            )


def _is_by_row(variable: Variable, values: Values, frame: Frame, rows: Array | None) -> bool:
    """Check that a few rows come out the same alone as they did among all the others."""
    n = len(values[0])
    positions = np.arange(n) if rows is None else rows
    extremes = [pd.Series(values[0]).argmin(), pd.Series(values[0]).argmax()]
    for some in (*np.array([0, n // 2, *extremes])[:, None], np.arange(min(n, 200))[::-2]):
        try:
            alone = variable.apply(frame, positions[some])
        except HaftError:
            return False
        if len(alone) != len(values) or not all(
            np.allclose(new, old[some], rtol=1e-9, atol=1e-12 * np.abs(old).max())
            for new, old in zip(alone, values, strict=True)
        ):
            return False
    return True
