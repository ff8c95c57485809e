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
from haftreg.prediction.quantities import Quantity, cumulative_hazard
from haftreg.prediction.subjects import Subjects

_CELLS_AT_ONCE = 1 << 16
_ROWS_AT_ONCE = 1 << 11
_STEPS_TO_THE_EDGE = 12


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


def early_upper_limits(
    model: Model,
    subjects: Subjects,
    quantity: Quantity,
    times: Array,
    given: Array | None,
    z: float,
) -> Array:
    """Return an upper limit at each subject's time if the delta method fails there, or else inf.

    Far in the left tail log H is nowhere near linear in the parameters, and its limit
    log H + z se turns round and grows as time goes back to zero, which no H can do. The limit is
    then the quantity's largest value within z standard errors of the estimates. That is the
    delta method's own limit for anything linear, but it needs no linearity.
    """
    family, limits = model.family, np.full(len(times), np.inf)
    if family.shape is not None and not family.shape.takes_terms:
        return limits  # The t law takes one df for all, and here each subject needs its own.
    loading = loadings(model, subjects, slice(None))

    def evaluate(quantity: Quantity, rows: Array, at: Array, shift: Array) -> Estimates:
        """Evaluate some subjects, each with the coefficients moved by root @ its shift."""
        predictors = {
            part: (values[rows] + (loading[part][rows] * shift).sum(axis=1))[:, None]
            for part, values in subjects.predictors.items()
        }
        life = lifetime(family, predictors)
        if given is not None:
            life = life.given(family.transform(given[rows, None]))
        value, gradient = quantity(life, at[:, None])
        root = np.sum([slope * loading[part][rows] for part, slope in gradient.items()], axis=0)
        return Estimates(value[:, 0], root)

    rows, shift = np.arange(len(times)), np.zeros(loading["location"].shape)
    later = family.time(family.transform(times) + 0.01 * np.exp(subjects.predictors["scale"] / 2))
    now, soon = (evaluate(cumulative_hazard, rows, at, shift) for at in (times, later))
    rise = np.log(soon.value / now.value) + z * (soon.se / soon.value - now.se / now.value)
    rows = np.flatnonzero((rise < 0) & (now.value < np.log(2)))
    if not len(rows):
        return limits
    # At the largest value on the sphere |shift| = z, the shift points along the gradient. Each
    # step turns it halfway there.
    shift = shift[rows]
    found = evaluate(quantity, rows, times[rows], shift)
    for _ in range(_STEPS_TO_THE_EDGE):
        shift = shift + z * found.root / found.se[:, None]
        shift *= z / np.linalg.norm(shift, axis=1, keepdims=True)
        found = evaluate(quantity, rows, times[rows], shift)
    limits[rows] = np.where(np.isnan(found.value), np.inf, found.value)
    return limits
