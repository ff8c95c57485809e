"""The delta method, over blocks of subjects.

A quantity with the gradient g in the predictors has the variance g' X V X' g, where X holds the
subject's columns and V = root root' is the covariance of the coefficients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.lifetime import Value
from haftreg.distributions.predictors import lifetime, take
from haftreg.model.model import Model
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects

_CELLS_AT_ONCE = 1 << 16
_ROWS_AT_ONCE = 1 << 11


class Estimates(NamedTuple):
    """Some estimates, and a root of their covariance with a line for each."""

    value: Array
    root: Array

    @property
    def se(self) -> Array:
        return np.hypot.reduce(self.root, axis=-1, initial=0.0)

    def take(self, rows: list[int]) -> "Estimates":
        return Estimates(self.value[rows], self.root[rows])


def blocks(
    model: Model, subjects: Subjects, quantity: Quantity, at: Array, given: Array | None = None
) -> Iterator[tuple[slice, Value]]:
    """Yield some subjects and their quantity. `at` has one row for all, or one for each."""
    stride = max(1, min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // at.shape[1]))
    for start in range(0, len(subjects.complete), stride):
        rows = slice(start, start + stride)
        life = lifetime(model.family, take(subjects.predictors, rows))
        if given is not None:
            life = life.given(model.family.transform(given[rows, None]))
        value, gradient = quantity(life, at if len(at) == 1 else at[rows])
        shape = (len(subjects.complete[rows]), at.shape[1])
        gradient = {part: np.broadcast_to(slope, shape) for part, slope in gradient.items()}
        yield rows, Value(np.broadcast_to(value, shape), gradient)


def loadings(model: Model, subjects: Subjects, rows: slice) -> dict[str, Array]:
    """Return a root of the covariance of each part's predictor, with a line for each subject."""
    estimate = model.estimate
    return {
        part: matrix.T @ estimate.root[estimate.slices[part]]
        for part, matrix in subjects.design(rows).items()
    }


def standard_errors(gradient: dict[str, Array], loadings: dict[str, Array]) -> Array:
    """Return the errors of a block, with a row per subject and a column per value."""
    roots = np.array([loadings[part] for part in gradient])
    covariance = np.einsum("ank,bnk->abn", roots, roots)
    slopes = np.array(list(gradient.values()))
    size = np.abs(slopes).max(axis=0)  # Taken out, so that a far tail's variance cannot underflow.
    unit = slopes / np.where(size > 0, size, 1.0)
    variance = np.einsum("anm,abn,bnm->nm", unit, covariance, unit)
    return size * np.sqrt(np.maximum(variance, 0.0))


def each_subject(model: Model, subjects: Subjects, quantity: Quantity, at: Array) -> Estimates:
    """Return every subject's estimates with their whole root, as (subject, value, coordinate)."""
    value = np.empty((len(subjects.complete), at.shape[1]))
    root = np.zeros((*value.shape, model.estimate.root.shape[1]))
    for rows, found in blocks(model, subjects, quantity, at):
        value[rows], loading = found.value, loadings(model, subjects, rows)
        for part, slope in found.gradient.items():
            root[rows] += slope[:, :, None] * loading[part][:, None, :]
    return Estimates(subjects.spread_out(value), subjects.spread_out(root))


def average(
    model: Model,
    subjects: Subjects,
    quantity: Quantity,
    at: Array,
    shares: Array,
    given: Array | None = None,
) -> Estimates:
    """Return weighted means over the subjects."""
    means, root = np.zeros(at.shape[1]), np.zeros((at.shape[1], model.estimate.root.shape[1]))
    if subjects.n_aliased:
        return Estimates(means + np.nan, root + np.nan)
    for rows, found in blocks(model, subjects, quantity, at, given):
        counted = shares[rows] > 0  # A row of no weight may have an infinite quantity.
        weights = shares[rows][counted]
        means += weights @ found.value[counted]
        loading = loadings(model, subjects, rows)
        for part, slope in found.gradient.items():
            root += (slope[counted].T * weights) @ loading[part][counted]
    return Estimates(means, root)
