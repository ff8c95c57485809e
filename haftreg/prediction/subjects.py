"""The rows to predict for, with each part's columns and predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.design.matrices import Coded, Matrices, code
from haftreg.distributions.predictors import Predictors
from haftreg.engine.fitting.estimate import Estimate
from haftreg.errors import name_rows, warn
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
    n_aliased: int = 0
    """How many of the other rows are complete, but need an aliased coefficient."""

    def design(self, rows: slice) -> dict[str, Array]:
        """Return each part's matrix for some of those rows, a line per column."""
        n = len(self.complete[rows])
        return {
            part: np.array([column[rows] for column in columns]).reshape(len(columns), n)
            for part, columns in self.matrices.columns.items()
        }

    def take(self, rows: slice | Array) -> "Subjects":
        """Keep some of those rows, and no others."""
        places = np.arange(len(self.complete))[rows]
        predictors = {part: values[rows] for part, values in self.predictors.items()}
        labels = self.labels[self.complete[rows]]
        return Subjects(labels, np.arange(len(places)), self.matrices.take(places), predictors)

    def spread_out(self, values: Array) -> Array:
        """Give the other rows NaN, in their places."""
        if len(self.complete) == len(self.labels):
            return values
        full = np.full((len(self.labels), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


def read_subjects(model: Model, newdata: Any) -> Subjects:
    """Code new data, or with None the fitted rows."""
    if newdata is None:
        sample = model.rows("Predicting with no `newdata`")
        matrices = model.design.fitted(sample)
        predictors = linear_predictors(model.estimate, matrices, len(sample))
        return Subjects(sample.index, np.arange(len(sample)), matrices, predictors)
    return of_coded(model, code(model.design, Frame.of(newdata, copy=False)))


def of_coded(model: Model, coded: Coded) -> Subjects:
    labels, complete, matrices = coded
    lost = needs_aliased(model.estimate, matrices, len(complete))
    if lost.any():
        warn(
            f"The prediction is NaN for {name_rows(labels[complete[lost]])}: it needs a "
            "coefficient that was aliased in the fit."
        )
        complete, matrices = complete[~lost], matrices.take(np.flatnonzero(~lost))
    predictors = linear_predictors(model.estimate, matrices, len(complete))
    return Subjects(labels, complete, matrices, predictors, int(lost.sum()))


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
