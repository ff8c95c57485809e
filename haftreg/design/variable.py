"""One variable of a formula: learn its coding from the fitted rows, and apply it to new ones."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import DATE, FLAG, LABELS, TEXT, Column
from haftreg.data.frame import Frame, Rows
from haftreg.data.labels import check_labels, check_text, holds_dates, match, unseen_levels
from haftreg.engine.penalty import Penalty
from haftreg.errors import DataError, FormulaError, HaftError, held_warnings, listing
from haftreg.expressions.binding import Expression
from haftreg.expressions.calls import State
from haftreg.expressions.terms import EvaluatedTerm, evaluate
from haftreg.expressions.transforms import SHIFT
from haftreg.formula.expression import call_of, source_of
from haftreg.formula.formulaic_adapter import Coding, factor_codings
from haftreg.formula.layout import MOST_COEFFICIENTS, TooWideError

Values = list[Array]
"""A numeric variable's columns, or one array of a factor's codes."""


@dataclass(frozen=True)
class Variable:
    """How to turn data into a variable's columns."""

    expression: Expression
    state: State
    full: Coding
    reduced: Coding | None = None
    """The coding beside an intercept, for a variable whose full coding spans one."""
    levels: tuple[Any, ...] | None = None
    by_row: bool = True
    """False if a row's value depends on the other rows, so new data cannot be coded."""
    is_flag: bool = False
    """True or false: one column beside its margin, and without it one for each, as in R."""
    shift: tuple[float, ...] | None = None
    """What a natural spline's centred columns lose where their margin is absent."""

    @property
    def follows_margins(self) -> bool:
        """Whether R's rule codes it. In format 1, a factor had all that no earlier term spans."""
        return self.expression.version > 1 and (self.is_flag or self.levels is not None)

    @property
    def learned(self) -> State:
        """What its outermost function learned, such as the knots of s()."""
        return self.state.get(self.expression.source, {})

    def penalties(self, first: int = 0) -> list[Penalty]:
        """Return a penalty for each of its curves, with its columns counted from `first`."""
        if self.expression.penalized_by is None:
            return []
        found, theta = [], self.learned.get("theta")
        for weights in self.learned["penalty"]:
            columns = np.flatnonzero(weights)
            if len(columns):
                found.append(Penalty(first + columns, weights[columns], theta or 1.0, bool(theta)))
            first += len(weights)
        return found

    def coding(self, reduced: bool) -> Coding:
        return self.reduced if reduced and self.reduced is not None else self.full

    def columns(self, values: Values, reduced: bool) -> list[Array]:
        matrix = self.coding(reduced).matrix
        if matrix is not None:
            return [by_level.take(values[0]) for by_level in matrix]
        if self.is_flag:
            return values if reduced else [1 - values[0], values[0]]
        if self.shift is not None and not reduced:
            return [column - shift for column, shift in zip(values, self.shift, strict=True)]
        return values[1:] if reduced and self.reduced is not None else values

    def evaluate(self, rows: Rows) -> EvaluatedTerm:
        """Evaluate on new rows."""
        if not self.by_row:
            raise DataError(
                f"{self.expression.label} cannot be computed for new data, because a row's value "
                "depends on the other rows. Compute it as a column before fitting, or use "
                "center() or scale()."
            )
        return evaluate(self.expression, rows, self.state)

    def values(self, evaluated: EvaluatedTerm) -> Values:
        """Code new rows, all of which must have a value."""
        evaluated.check()
        if self.levels is None:
            if len(evaluated.columns) != (1 if self.is_flag else len(self.full.names)):
                raise DataError(
                    f"{self.expression.label} gives other columns for the new data than in the fit."
                )
            return [_numbers(name, column) for name, column in evaluated.columns.items()]
        labels, codes = evaluated.first.labels()
        return [places(self.expression.label, labels, self.levels).take(codes)]

    def apply(self, frame: Frame, rows: Array | None) -> Values:
        """Evaluate and code the rows at some positions, or all."""
        return self.values(self.evaluate(Rows(frame, rows)))


def places(name: str, labels: list[Any], levels: tuple[Any, ...]) -> Array:
    """Find each label among the fitted levels. Here a number does not match its own text."""
    found = match(labels, levels)
    unseen = [
        label
        for label, place in zip(labels, found, strict=True)
        if place < 0 or isinstance(label, str) != isinstance(levels[place], str)
    ]
    if unseen:
        raise DataError(unseen_levels(name, unseen, levels))
    return np.array(found, dtype=np.intp)


def learn(expression: Expression, evaluated: EvaluatedTerm) -> tuple[Variable, Values]:
    """Fix a variable's coding from its value on the fitted rows."""
    evaluated.check()
    if len(evaluated.columns) == 1 and evaluated.first.kind in LABELS:
        variable, values = _factor(expression, evaluated), [evaluated.first.labels()[1]]
    else:
        variable = _numeric(expression, evaluated)
        values = [_numbers(name, column) for name, column in evaluated.columns.items()]
    if expression.opaque and not _is_by_row(variable, values, evaluated.rows):
        variable = replace(variable, by_row=False)
    return variable, values


def _numeric(expression: Expression, evaluated: EvaluatedTerm) -> Variable:
    names = tuple(evaluated.columns)
    if names == (expression.label,) and evaluated.first.kind == FLAG:
        return Variable(expression, evaluated.state, *flag_codings(expression.label), is_flag=True)
    reduced = Coding(names[1:]) if evaluated.spans_intercept else None
    shift = _shift(expression.source, evaluated.state) if evaluated.state else None
    return Variable(expression, evaluated.state, Coding(names), reduced, shift=shift)


def flag_codings(label: str) -> tuple[Coding, Coding]:
    return Coding((f"{label}[False]", f"{label}[True]")), Coding((label,))


def _shift(source: str, state: State) -> tuple[float, ...] | None:
    match call_of(source):
        case "ns", _:
            return tuple(state[source][SHIFT]) if source in state else None
        case "I", ast.Call(args=[inside]):
            return _shift(source_of(inside), state)
    return None


def _factor(expression: Expression, evaluated: EvaluatedTerm) -> Variable:
    column, label = evaluated.first, expression.label
    levels = column.labels()[0]
    if column.kind == TEXT:
        check_text(expression.source, levels)
    if len(levels) > MOST_COEFFICIENTS:
        raise too_many(len(levels), len(column), label)
    if expression.opaque:
        check_labels(label, levels)
    try:
        full, reduced = factor_codings(label, levels, evaluated.contrasts)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(
            f"The contrasts of {label} do not suit its levels, {listing(levels, 20)}. ({error})"
        ) from None
    return Variable(expression, evaluated.state, full, reduced, tuple(levels))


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


def _is_by_row(variable: Variable, values: Values, rows: Rows) -> bool:
    """Check that a few rows come out the same alone as they did among all the others."""
    n = len(rows)
    lone_rows = [0, n // 2, values[0].argmin(), values[0].argmax()]
    trials = [*(np.array([row]) for row in lone_rows), np.arange(min(n, 200))[::-2]]
    tolerances = [1e-12 * np.abs(column).max() for column in values]
    for some in trials:
        try:
            with held_warnings():  # The fit has given any that are due.
                alone = variable.apply(rows.frame, rows.in_frame(some))
        except (HaftError, Warning):  # The user's filters may make an error of a warning.
            return False
        if len(alone) != len(values) or not all(
            np.allclose(new, old[some], rtol=1e-9, atol=tolerance)
            for new, old, tolerance in zip(alone, values, tolerances, strict=True)
        ):
            return False
    return True
