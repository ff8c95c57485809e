"""The rows to predict for, with each part's columns and predictor, and the times that are asked."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import DURATION, NUMBER, read_column
from haftreg.data.frame import Frame
from haftreg.data.inputs import per_row
from haftreg.design.matrices import Coded, Design, Matrices, code
from haftreg.distributions.predictors import Predictors
from haftreg.engine.fitting.estimate import Estimate
from haftreg.errors import DataError, listing, name_rows, warn
from haftreg.model.arrays import combine, linear_predictors
from haftreg.model.model import Model


@dataclass(frozen=True)
class Subjects:
    """Coded rows. The matrices and the predictors are of the rows that can be predicted."""

    labels: pd.Index
    complete: Array
    """The positions of those rows."""
    matrices: Matrices
    predictors: Predictors
    roots: Mapping[str, Array]
    """Each part's rows of a root of the coefficients' covariance."""
    n_aliased: int = 0
    """How many of the other rows are complete, but need an aliased coefficient."""

    def design(self, rows: slice) -> dict[str, Array]:
        """Return each predictor's matrix for some of those rows, as (column, row)."""
        n = len(self.complete[rows])
        columns = {part: [x[rows] for x in self.matrices.of(part)] for part in self.roots}
        return {part: np.reshape(own, (len(own), n)) for part, own in columns.items()}

    def loadings(self, rows: slice = slice(None)) -> dict[str, Array]:
        """Return a root of the covariance of each part's predictor, with a row for each subject."""
        return {part: matrix.T @ self.roots[part] for part, matrix in self.design(rows).items()}

    def only(self, rows: Array) -> "Subjects":
        """Treat all but some of those rows as if they could not be predicted."""
        return replace(
            self,
            complete=self.complete[rows],
            matrices=self.matrices.take(rows),
            predictors={part: values[rows] for part, values in self.predictors.items()},
        )

    def spread_out(self, values: Array) -> Array:
        """Give the other rows NaN, in their places."""
        if len(self.complete) == len(self.labels):
            return values
        full = np.full((len(self.labels), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


def read_subjects(model: Model, newdata: Any) -> Subjects:
    """Code new data, or with None the fitted rows."""
    roots = model.predictor_roots
    if newdata is None:
        sample = model.rows("Predicting with no `newdata`")
        matrices = model.design.fitted(sample)
        predictors = linear_predictors(model.estimate, matrices, len(sample))
        predictors |= model.other_predictors(None)
        return Subjects(sample.index, np.arange(len(sample)), matrices, predictors, roots)
    frame = Frame.of(newdata, copy=False)
    labels, complete, matrices = _coded(model.design, frame)
    lost = needs_aliased(model.estimate, matrices, len(complete))
    if lost.any():
        warn(
            f"The prediction is NaN for {name_rows(labels[complete[lost]])}: it needs a "
            "coefficient that was aliased in the fit."
        )
        complete, matrices = complete[~lost], matrices.take(np.flatnonzero(~lost))
    predictors = linear_predictors(model.estimate, matrices, len(complete))
    predictors |= {name: values[complete] for name, values in model.other_predictors(frame).items()}
    return Subjects(labels, complete, matrices, predictors, roots, int(lost.sum()))


_remembered: ContextVar[deque[tuple[Design, pd.DataFrame, Coded]] | None] = ContextVar(
    "remembered", default=None
)


@contextmanager
def coding_remembered() -> Iterator[None]:
    """Code each new table once, while many models of one design predict for the same few."""
    token = _remembered.set(deque(maxlen=8))
    try:
        yield
    finally:
        _remembered.reset(token)


def _coded(design: Design, frame: Frame) -> Coded:
    remembered = _remembered.get()
    if remembered is None:
        return code(design, frame)
    for known_design, table, coded in remembered:
        if known_design is design and table.equals(frame.table):
            return coded._replace(labels=frame.table.index.copy())
    own = Frame(frame.table.copy(), from_polars=frame.from_polars)  # The caller may change theirs.
    remembered.appendleft((design, own.table, code(design, own)))
    return remembered[0][2]._replace(labels=frame.table.index.copy())


def needs_aliased(estimate: Estimate, matrices: Matrices, n: int) -> Array:
    broken = np.zeros(n, dtype=bool)
    for part, relations in estimate.relations.items():
        broken |= breaks_relations(relations, matrices.columns[part], n)
    return broken


def breaks_relations(relations: Array, columns: list[Array], n: int) -> Array:
    """Mark the rows that break a linear relation which held in all the fitted ones."""
    broken = np.zeros(n, dtype=bool)
    for relation in relations:
        size = combine(np.abs(relation), [np.abs(column) for column in columns], n)
        broken |= np.abs(combine(relation, columns, n)) > 1e-7 + 1e-12 * size
    return broken


_DEFAULT_TIMES = 50


def read_numbers(values: Any, argument: str) -> Array:
    """Read a number or a flat list of them. Durations are in days."""
    flat = pd.api.types.is_scalar(values) or np.ndim(values) == 1 or isinstance(values, np.ndarray)
    if flat and np.ndim(values) <= 1:
        column = read_column(pd.Series(values if np.ndim(values) else [np.asarray(values)[()]]))
        if column.kind in (NUMBER, DURATION) and len(column.values):
            return column.floats()
    raise DataError(f"`{argument}` must be a number or a list of numbers, not {values!r:.60}.")


def read_levels(q: Any, argument: str = "q") -> Array:
    levels = read_numbers(q, argument)
    bad = ~((levels > 0) & (levels < 1))
    if bad.any():
        raise DataError(
            f"`{argument}` must lie strictly between 0 and 1, not {listing(levels[bad])}."
        )
    return levels


def read_times(model: Model, times: Any, argument: str = "times") -> Array:
    """Read times, or with None make a grid over the recorded ones."""
    if times is None:
        return np.linspace(*model.sample_summary.span, _DEFAULT_TIMES + 1)[1:]
    return _check_times(model, read_numbers(times, argument), argument)


def read_given(model: Model, subjects: Subjects, given: Any) -> Array | None:
    """Return the time that each subject has survived, from one for all or one for each."""
    if given is None:
        return None
    return read_own_times(model, subjects.labels, given, "given")[subjects.complete]


def read_own_times(model: Model, labels: pd.Index, times: Any, argument: str) -> Array:
    """Return a time for each row, from one for all or one for each."""
    if np.ndim(times):
        times = per_row(Frame(pd.DataFrame(index=labels)), times, argument)
    found = _check_times(model, read_numbers(times, argument), argument)
    return np.broadcast_to(found, len(labels))


def warn_if_own_times(model: Model, newdata: Any, times: Any) -> None:
    """Warn of times that look like a column of the data, and are about to be crossed with it."""
    if not isinstance(times, pd.Series) or len(times) < 2:
        return
    if newdata is None:
        sample = model.rows("Predicting with no `newdata`")
        indexes = [sample.index, sample.inputs.frame.table.index]
    else:
        indexes = [Frame.of(newdata, copy=False).table.index]
    if any(len(index) == len(times) and index.isin(times.index).all() for index in indexes):
        warn(
            f"`times` is a Series on the data's index, but every row is predicted at all "
            f"{len(times):,} of its times. To give each row its own time, pass paired=True. To "
            "keep every pair without this warning, pass the times as a list."
        )


def _check_times(model: Model, times: Array, argument: str) -> Array:
    bad = ~np.isfinite(times) | ((times < 0) & model.family.log)
    if bad.any():
        rule = "finite and not negative" if model.family.log else "finite"
        raise DataError(f"`{argument}` must be {rule}, not {listing(times[bad])}.")
    return times
