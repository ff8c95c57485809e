"""The delta method.

A quantity with the gradient g in the predictors has the variance g' X V X' g, where X holds the
subject's columns and V = root root' is the covariance of the coefficients. The caller silences
numpy's floating-point warnings.
"""

from dataclasses import replace

import numpy as np

from haftreg._types import Array
from haftreg.prediction.intervals import Estimates
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects

_STEPS_TO_THE_EDGE = 12


def standard_errors(gradient: dict[str, Array], loadings: dict[str, Array]) -> Array:
    """Return the errors of some subjects' values, whose last axes are (subject, value)."""
    roots = np.array([loadings[part] for part in gradient])
    covariance = roots.transpose(1, 0, 2) @ roots.transpose(1, 2, 0)  # As (subject, part, part).
    slopes = np.array(list(gradient.values()))
    size = np.abs(slopes).max(axis=0)  # Taken out, so that a far tail's variance cannot underflow.
    unit = slopes / np.where(size > 0, size, 1.0)
    unit = np.moveaxis(unit, 0, -2)
    variance = (unit * (covariance @ unit)).sum(axis=-2)
    return size * np.sqrt(np.maximum(variance, 0.0))


def roots(gradient: dict[str, Array], loadings: dict[str, Array]) -> Array:
    """Return the rows of the root of some subjects' values, as (subject, value, coordinate)."""
    return np.asarray(
        sum(g[:, :, None] * loadings[part][:, None, :] for part, g in gradient.items())
    )


def each_subject(quantity: Quantity, subjects: Subjects, given: Array | None = None) -> Estimates:
    """Return the estimates with their whole root, as (subject, value, coordinate)."""
    value = np.empty((len(subjects.complete), quantity.at.shape[-1]))
    root = np.zeros((*value.shape, _n_coordinates(subjects)))
    for rows, found in quantity.blocks(subjects, given):
        value[rows], root[rows] = found.value, roots(found.gradient, subjects.loadings(rows))
    return Estimates(value, root)


def average(
    quantity: Quantity, subjects: Subjects, shares: Array, given: Array | None = None
) -> Estimates:
    """Return weighted means over the subjects. They are NaN if any needs an aliased coefficient."""
    means = np.zeros((*quantity.outcomes, len(quantity.at)))
    root = np.zeros((*means.shape, _n_coordinates(subjects)))
    if subjects.n_aliased:
        return Estimates(means + np.nan, root + np.nan)
    for rows, found in quantity.blocks(subjects, given):
        counted = shares[rows] > 0  # A row of no weight may have an infinite quantity.
        weights, loadings = shares[rows][counted], subjects.loadings(rows)
        means += weights @ found.value[..., counted, :]
        for part, slope in found.gradient.items():
            root += (slope[..., counted, :].swapaxes(-1, -2) * weights) @ loadings[part][counted]
    return Estimates(means, root)


def _n_coordinates(subjects: Subjects) -> int:
    return int(next(iter(subjects.roots.values())).shape[1])


def early_upper_limits(
    quantity: Quantity, subjects: Subjects, given: Array | None, z: Array
) -> Array:
    """Return an upper limit at each subject's own time if the delta method fails there, else inf.

    Far in the left tail log H is nowhere near linear in the parameters, and its limit
    log H + z se turns round and grows as time goes back to zero, which no H can do. The limit is
    then the quantity's largest value within z standard errors of the estimates. That is the
    delta method's own limit for anything linear, but it needs no linearity.
    """
    family, times = quantity.model.family, quantity.at
    limits = np.full(len(times), np.inf)
    if family.shape is not None and not family.shape.takes_terms:
        return limits  # The t law takes one df for all, and here each subject needs its own.
    if family.flexible is not None or family.intercepts is not None:
        return _least_later_limits(quantity, subjects, given, z)
    sigma = np.exp(subjects.predictors["scale"][:, None] / 2)
    now_and_soon = np.hstack([times, family.time(family.transform(times) + 0.01 * sigma)])
    H = each_subject(Quantity(quantity.model, "cumulative_hazard", now_and_soon), subjects, given)
    now, soon = (np.log(H.value) + z * H.se / H.value).T
    rows = np.flatnonzero((soon < now) & (H.value[:, 0] < np.log(2)))
    if not len(rows):
        return limits

    # Move each subject's coefficients by root @ shift. At the largest value on the sphere
    # |shift| = z, the shift points along the gradient, and each step turns it halfway there.
    some, quantity = subjects.only(rows), replace(quantity, at=times[rows])
    given, loadings, z = None if given is None else given[rows], some.loadings(), z[rows]
    found, shift = each_subject(quantity, some, given), np.zeros(loadings["location"].shape)
    for _ in range(_STEPS_TO_THE_EDGE):
        shift += z * found.root[:, 0] / found.se
        shift *= z / np.linalg.norm(shift, axis=1, keepdims=True)
        moved = {
            part: values + (loadings[part] * shift).sum(axis=1)
            for part, values in some.predictors.items()
        }
        found = each_subject(quantity, replace(some, predictors=moved), given)
    limits[rows] = np.where(np.isnan(found.value[:, 0]), np.inf, found.value[:, 0])
    return limits


def _least_later_limits(
    quantity: Quantity, subjects: Subjects, given: Array | None, z: Array
) -> Array:
    """A cumulative hazard never falls, so its upper limit at a later time is one now too."""
    if quantity.kind != "cumulative_hazard":
        return np.full(len(quantity.at), np.inf)
    family = quantity.model.family
    y = family.transform(quantity.at)
    to_the_middle = np.maximum(subjects.predictors["location"][:, None] - y, 0.0)
    later = family.time(y + to_the_middle * np.linspace(0, 1, 17)[1:])
    H = each_subject(replace(quantity, at=later), subjects, given)
    return np.fmin.reduce(H.value * np.exp(z * H.se / H.value), axis=1, initial=np.inf)
