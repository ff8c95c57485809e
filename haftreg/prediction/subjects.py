"""The rows to predict for: their location and scale, and how uncertain those are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import Frame
from haftreg.design.matrices import Matrices
from haftreg.design.newdata import Coded, code
from haftreg.engine.fit import Estimate
from haftreg.errors import name_rows, warn
from haftreg.model.model import Model


@dataclass(frozen=True)
class Subjects:
    """Coded rows. `mu`, `eta` and the matrices are of the complete rows alone."""

    labels: pd.Index
    complete: Array
    matrices: Matrices
    mu: Array
    """NaN in a row that needs an aliased coefficient."""
    eta: Array

    def design(self, rows: slice) -> tuple[Array, Array]:
        """Return W and Z of some complete rows, a line per column."""
        n = len(self.mu[rows])
        W, Z = (
            np.array([x[rows] for x in part]).reshape(len(part), n)
            for part in self.matrices.columns.values()
        )
        return W, Z

    def spread_out(self, values: Array) -> Array:
        """Give the incomplete rows NaN, in their places."""
        if len(self.complete) == len(self.labels):
            return values
        full = np.full((len(self.labels), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full


def read_subjects(model: Model, newdata: Any) -> Subjects:
    """Code new data, or with None the fitted rows."""
    if newdata is None:
        sample = model.rows("Predicting with no `newdata`")
        labels, matrices = sample.index, model.design.fitted(sample)
        mu, eta = linear_predictors(model.estimate, matrices, len(sample))
        return Subjects(labels, np.arange(len(sample)), matrices, mu, eta)
    return of_coded(model, code(model.design, Frame.of(newdata, copy=False)))


def of_coded(model: Model, coded: Coded) -> Subjects:
    labels, complete, matrices = coded
    mu, eta = linear_predictors(model.estimate, matrices, len(complete))
    lost = needs_aliased(model.estimate, matrices, len(complete))
    if lost.any():
        warn(
            f"The prediction is NaN for {name_rows(labels[complete[lost]])}: it needs a "
            "coefficient that was aliased in the fit."
        )
        mu[lost] = eta[lost] = np.nan
    return Subjects(labels, complete, matrices, mu, eta)


def combine(coefficients: Array, columns: list[Array], n: int) -> Array:
    """Sum columns one by one, so that equal rows get exactly equal sums. NaN counts as zero."""
    total = np.zeros(n)
    for coefficient, column in zip(coefficients, columns, strict=True):
        if coefficient and not np.isnan(coefficient):
            total += coefficient * column
    return total


def linear_predictors(estimate: Estimate, matrices: Matrices, n: int) -> tuple[Array, Array]:
    mu, eta = (
        combine(estimate.beta, matrices.columns["location"], n),
        combine(estimate.gamma, matrices.columns["scale"], n),
    )
    for values, offset in (
        (mu, matrices.offsets.get("location")),
        (eta, matrices.offsets.get("scale")),
    ):
        if offset is not None:
            values += offset
    return mu, eta


def needs_aliased(estimate: Estimate, matrices: Matrices, n: int) -> Array:
    location = breaks_relations(estimate.location_relations, matrices.columns["location"], n)
    return location | breaks_relations(estimate.scale_relations, matrices.columns["scale"], n)


def breaks_relations(relations: Array, columns: list[Array], n: int) -> Array:
    """Mark the rows that break a linear relation which held in all the fitted ones."""
    broken = np.zeros(n, dtype=bool)
    for relation in relations:
        size = combine(np.abs(relation), [np.abs(column) for column in columns], n)
        broken |= np.abs(combine(relation, columns, n)) > 1e-7 + 1e-12 * size
    return broken
