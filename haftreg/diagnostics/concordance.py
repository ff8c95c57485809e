"""Harrell's C in O(n log n), for every kind of censoring, with weights and delayed entry."""

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.distributions.predictors import Distributions
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.model.model import Model
from haftreg.prediction.means import mean
from haftreg.prediction.subjects import read_subjects

_ROWS_AT_ONCE = 1 << 11


def model_concordance(model: Model) -> float:
    model.require("The concordance")
    sample = model.rows("The concordance")
    fitted = Distributions(model.family, read_subjects(model, None).predictors)
    predicted = typical_times(fitted, model.follow_up if model.has_cured else None)
    return concordance(sample.times.with_ties_merged(), predicted, sample.case_weights)


def typical_times(subjects: Distributions, restriction: float | None = None) -> Array:
    """Return what ranks some subjects: the median, on the scale of the linear model.

    With a cured fraction many have none, so rank them by the mean up to a `restriction`.
    """
    with np.errstate(all="ignore"):
        if restriction is None:
            return subjects.lifetime().quantile(np.log([[0.5]])).value[:, 0]
        means = np.empty(len(subjects.predictors["location"]))
        for start in range(0, len(means), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            means[rows] = mean(subjects.take(rows).lifetime(), np.array([[restriction]])).value[
                :, 0
            ]
        return means


def concordance(times: Times, predicted: Array, weights: Array) -> float:
    """Return the share of comparable pairs that a prediction of time puts in the right order.

    A pair is comparable if one row's event is known to come first, while the other was being
    watched. Tied predictions count half, and tied events are not comparable.
    """
    if np.isnan(predicted).any():
        return np.nan
    first = weights * (times.kind != RIGHT)
    pairs, in_order = pairs_as_first(times, predicted, weights, first > 0) @ first
    return float(in_order / pairs) if pairs > 0 else np.nan


def pairs_as_first(times: Times, predicted: Array, weights: Array, is_first: Array) -> Array:
    """For each row that is first, weigh those that outlive it: all, and those predicted to."""
    _, rank = np.unique(predicted, return_inverse=True)
    counts = _later(_outlived(times), rank, weights, times.end[is_first], rank[is_first])
    if times.entry is not None:
        counts -= _later(times.entry, rank, weights, times.end[is_first], rank[is_first])
    found = np.zeros((2, len(rank)))
    everyone, below, tied = counts
    found[:, is_first] = everyone, everyone - below - tied / 2
    return found


def pairs_as_second(times: Times, predicted: Array, first_weights: Array) -> Array:
    """For each row, weigh the events that it outlives: all, and those predicted to come first."""
    _, rank = np.unique(predicted, return_inverse=True)
    counts = _later(-times.end, rank, first_weights, -_outlived(times), rank)
    if times.entry is not None:
        counts -= _later(-times.end, rank, first_weights, -times.entry, rank)
    everyone, below, tied = counts
    return np.array([everyone, below + tied / 2])


def _outlived(times: Times) -> Array:
    """A censored row outlives its recorded time, so it outlives an event at that time."""
    outlived = np.where(times.kind == EXACT, np.nextafter(times.time, -np.inf), times.time)
    outlived[times.kind == LEFT] = -np.inf
    return outlived


def _later(time: Array, rank: Array, weights: Array, since: Array, own: Array) -> Array:
    """For each query, weigh the rows with time >= since: all, those below its rank, those at it.

    The rows are partitioned by one bit of the rank at a time, as in a wavelet matrix, and each
    query follows the range of rows that share its leading bits.
    """
    order = np.argsort(-time, kind="stable")
    rank, weights = rank[order], weights[order]
    low = np.zeros(len(since), dtype=np.intp)
    high = np.searchsorted(-time[order], -since, side="right")
    everyone, below = _running(weights)[high], np.zeros(len(since))
    for bit in reversed(range(int(rank.max()).bit_length())):
        zero, one = (rank >> bit) & 1 == 0, (own >> bit) & 1 == 1
        zeros, mass = _running(zero), _running(weights * zero)
        below += one * (mass[high] - mass[low])
        low, high = (np.where(one, zeros[-1] + x - zeros[x], zeros[x]) for x in (low, high))
        rank, weights = (np.concatenate([x[zero], x[~zero]]) for x in (rank, weights))
    mass = _running(weights)
    return np.array([everyone, below, mass[high] - mass[low]])


def _running(values: Array) -> Array:
    return np.concatenate([[0], np.cumsum(values)])
