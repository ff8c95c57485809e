"""The value of one variable on some rows: its columns, its gaps, and what is wrong with it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import NUMBER, Column, either, gaps_in, if_any
from haftreg.data.frame import Rows
from haftreg.errors import DataError, FormulaError, name_rows
from haftreg.expressions.binding import Expression
from haftreg.expressions.calls import Findings, State, Unseen
from haftreg.expressions.evaluate import Evaluator
from haftreg.expressions.factors import Contrasted
from haftreg.expressions.foreign import lift
from haftreg.expressions.version_1 import Version1Evaluator
from haftreg.formula.formulaic_adapter import spans_intercept, split_columns


@dataclass(frozen=True)
class EvaluatedTerm:
    rows: Rows
    columns: dict[str, Column]
    state: State = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)
    spans_intercept: bool = False
    contrasts: Any = None

    @property
    def first(self) -> Column:
        return next(iter(self.columns.values()))

    def gaps(self) -> Array | None:
        """Mark the rows whose value is missing, other than by a fault that `check` refuses."""
        missing = gaps_in(self.columns.values())
        if missing is None:
            return None
        faults = either([self.findings.undefined, *(each.rows for each in self.findings.unseen)])
        return missing if faults is None else if_any(missing & ~faults)

    def narrowed(self, rows: Rows) -> "EvaluatedTerm":
        """Keep some of the rows, with what was learned from them all."""
        if len(rows) == len(self.rows):
            return self
        assert rows.positions is not None
        places = rows.positions
        if self.rows.positions is not None:
            places = np.searchsorted(self.rows.positions, rows.positions)
        undefined = self.findings.undefined
        findings = replace(
            self.findings,
            undefined=None if undefined is None else undefined[places],
            unseen=[Unseen(each.rows[places], each.message) for each in self.findings.unseen],
        )
        columns = {name: column.take(places) for name, column in self.columns.items()}
        return replace(self, rows=rows, columns=columns, findings=findings)

    def widened(self, rows: Rows, present: Array) -> "EvaluatedTerm":
        """Place the values among more rows, in the others of which they are missing."""
        undefined = None
        if self.findings.undefined is not None:
            undefined = np.zeros(len(rows), dtype=bool)
            undefined[present] = self.findings.undefined
        columns = {name: column.spread(present) for name, column in self.columns.items()}
        findings = replace(self.findings, undefined=undefined)
        return replace(self, rows=rows, columns=columns, findings=findings)

    def check(self) -> None:
        """Refuse any value that is not a finite number or a known label."""
        for name, column in self.columns.items():
            if column.missing is not None:
                for unseen in self.findings.unseen:
                    if (unseen.rows & column.missing).any():
                        raise DataError(unseen.message)
                raise self._not_finite(name, column.missing, "undefined")
            if column.kind == NUMBER and not column.finite and np.isinf(column.values).any():
                raise self._not_finite(name, np.isinf(column.values), "infinite")

    def _not_finite(self, name: str, bad: Array, what: str) -> DataError:
        return DataError(
            f"The term {name} is {what} in {name_rows(self.rows.index(bad))}. "
            "Mend those values, leave out the rows, or change the term."
        )


def evaluate(
    expression: Expression, rows: Rows, state: State | None = None, weights: Array | None = None
) -> EvaluatedTerm:
    """Evaluate an expression by what it has learned, or with no `state`, learn from these rows."""
    if expression.is_column:
        return EvaluatedTerm(rows, {expression.label: rows.column(expression.label)})
    rules = Version1Evaluator if expression.version == 1 else Evaluator
    evaluator = rules(expression, rows, {} if state is None else state, learning=state is None)
    evaluator.weights = weights
    value, contrasts = evaluator.run(), None
    if isinstance(value, Contrasted):
        value, contrasts = value
    columns = _columns(expression, value, len(rows))
    return EvaluatedTerm(
        rows, columns, evaluator.state, evaluator.findings, spans_intercept(value), contrasts
    )


def reevaluate(expression: Expression, first: EvaluatedTerm, rows: Rows) -> EvaluatedTerm:
    """Evaluate on the rows that are left of a first evaluation's, to learn from them alone.

    That can make new gaps: cut(x, quantile(x)) leaves out the lowest value, whichever rows it is
    given. Then the first evaluation stands, as it would in R.
    """
    if len(rows) == len(first.rows):
        return first
    again = evaluate(expression, rows)
    return again if again.gaps() is None else first.narrowed(rows)


def _columns(expression: Expression, value: Any, n: int) -> dict[str, Column]:
    if not expression.columns and np.ndim(value) == 0:
        value = np.full(n, value)
    fields = split_columns(value) if getattr(value, "ndim", 1) <= 2 else None
    if fields is None:
        columns = {expression.label: lift(value, n)}
    else:
        columns = {f"{expression.label}[{name}]": lift(each, n) for name, each in fields.items()}
    if not columns:
        raise FormulaError(f"{expression.source} gives no columns.")
    if not all(isinstance(each, Column) and len(each) == n for each in columns.values()):
        raise FormulaError(f"{expression.source} must give one real value for each row.")
    return columns
