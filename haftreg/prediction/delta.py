"""The delta method, over blocks of rows, and intervals that stay in range."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.model.model import Model
from haftreg.prediction.quantities import Lifetimes, Quantity
from haftreg.prediction.subjects import Subjects

_CELLS_AT_ONCE = 1 << 17
_DF_STEP = 1e-4


def _blocks(
    model: Model, subjects: Subjects, quantity: Quantity, at: Array, given: Array | None
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield rows, their estimates, and the derivatives in mu, eta and an estimated df."""
    estimate, family = model.estimate, model.family
    stride = max(1, _CELLS_AT_ONCE // max(at.shape[1], len(estimate.root)))
    for start in range(0, len(subjects.mu), stride):
        rows = slice(start, start + stride)
        mu, sigma = subjects.mu[rows, None], np.exp(subjects.eta[rows, None] / 2)
        life = Lifetimes(family, model.law, mu, sigma, None if given is None else given[rows, None])
        where = at if len(at) == 1 else at[rows]
        value, *slopes = quantity(life, where)
        if estimate.estimates_df and estimate.df and estimate.df < math.inf:
            step = _DF_STEP * estimate.df
            up, down = (
                quantity(life._replace(law=family.law(estimate.df + change)), where)[0]
                for change in (step, -step)
            )
            slopes.append((up - down) / (2 * step))
        yield rows, value, np.array(np.broadcast_arrays(*slopes))


def _loadings(model: Model, W: Array, Z: Array) -> list[Array]:
    """Return roots of the covariance of mu, eta and df, a line for each column of W and Z."""
    root, p = model.estimate.root, len(W)
    return [W.T @ root[:p], Z.T @ root[p : p + len(Z)], root[-1:]]


def individual(
    model: Model, subjects: Subjects, quantity: Quantity, at: Array, given: Array | None
) -> tuple[Array, Array]:
    """Return estimates and standard errors, with a row per subject and a column per value."""
    estimates, errors = np.empty((2, len(subjects.mu), at.shape[1]))
    for rows, value, slopes in _blocks(model, subjects, quantity, at, given):
        roots = np.array(
            np.broadcast_arrays(*_loadings(model, *subjects.design(rows))[: len(slopes)])
        )
        covariance = np.einsum("ank,bnk->abn", roots, roots)
        size = np.abs(slopes).max(axis=0)
        unit = slopes / np.where(size > 0, size, 1.0)
        variance = np.einsum("anm,abn,bnm->nm", unit, covariance, unit)
        estimates[rows], errors[rows] = value, size * np.sqrt(np.maximum(variance, 0.0))
    return subjects.spread_out(estimates), subjects.spread_out(errors)


def average(
    model: Model,
    subjects: Subjects,
    quantity: Quantity,
    at: Array,
    shares: Array,
    given: Array | None = None,
) -> tuple[Array, Array]:
    """Return weighted means over the subjects, and a root of their covariance."""
    means, root = np.zeros(at.shape[1]), np.zeros((at.shape[1], model.estimate.root.shape[1]))
    for rows, value, slopes in _blocks(model, subjects, quantity, at, given):
        means += shares[rows] @ value
        for slope, loading in zip(slopes, _loadings(model, *subjects.design(rows)), strict=False):
            root += (slope.T * shares[rows]) @ np.broadcast_to(loading, (len(slope), root.shape[1]))
    return means, root


def bounded_interval(
    estimate: Array, se: Array, z: float, low: Array | float, high: Array | float = np.inf
) -> tuple[Array, Array]:
    """Make an interval on the log or logit scale, as one bound is finite or both."""
    above, below, reach = estimate - low, high - estimate, z * se
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    ends = []
    for change in (-reach, reach):
        logit = np.log(above / below) + change / above + change / below
        end = np.select(
            [has_low & has_high, has_low, has_high],
            [
                low + (above + below) * special.expit(logit),
                low + above * np.exp(change / above),
                high - below * np.exp(-change / below),
            ],
            estimate + change,
        )
        ends.append(np.where((above <= 0) | (below <= 0), estimate + 0 * se, end))
    return ends[0], ends[1]


def survival_columns(hazard: Array, se: Array, z: float) -> tuple[Array, Array, Array, Array]:
    """Turn a cumulative hazard into survival, with its error and a log-log interval."""
    low, high = bounded_interval(hazard, se, z, 0.0)
    alive, dead = np.exp(-hazard), np.isinf(hazard)
    return alive, *(np.where(dead, 0.0, x) for x in (alive * se, np.exp(-high), np.exp(-low)))  # type: ignore[return-value]
