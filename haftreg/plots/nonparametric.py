"""Survival curves that assume no model, to draw beside the fitted ones."""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.response import Times
from haftreg.engine.observations import EXACT
from haftreg.errors import DataError


class Curve(NamedTuple):
    """A survival curve that is 1 at `start`, falls a number of times, and is known up to `end`."""

    name: str
    start: float
    end: float
    since: Array
    time: Array
    """Each fall is somewhere from `since` to `time`. They are equal for an exact time."""
    survival: Array
    """The survival after each fall."""

    @property
    def before(self) -> Array:
        """The survival before each fall."""
        return np.append(1.0, self.survival)[:-1]

    def at(self, times: Array) -> Array:
        """Return the survival after the falls that are over by some times."""
        return np.append(1.0, self.survival)[np.searchsorted(self.time, times, side="right")]

    def corners(self) -> tuple[Array, Array]:
        """Return the x and y of the curve, to join by straight lines."""
        x = np.column_stack([self.since, self.time]).ravel()
        y = np.column_stack([self.before, self.survival]).ravel()
        last = self.at(np.array([self.end]))
        return np.concatenate([[self.start], x, [self.end]]), np.concatenate([[1.0], y, last])


def nonparametric_curve(times: Times, weights: Array, origin: float = 0.0) -> Curve:
    """Estimate survival from `origin`, or with delayed entry from the first entry on."""
    if not times.is_right_censored:
        raise DataError("A Kaplan-Meier curve is undefined for left or interval censoring.")
    start = origin if times.entry is None else max(origin, float(times.entry.min()))
    at, events = count_events(times, weights)
    # S(t) = prod (1 - d / n) over the events up to t.
    survival = np.cumprod(1 - events / np.maximum(at_risk(times, weights, at), events))
    return Curve("Kaplan-Meier", start, float(times.time.max()), at, at, survival)


def count_events(times: Times, weights: Array) -> tuple[Array, Array]:
    """Return the distinct times of the events, and the weight of the events at each."""
    event = times.kind == EXACT
    at, places = np.unique(times.time[event], return_inverse=True)
    return at, np.bincount(places, weights[event])


def at_risk(times: Times, weights: Array, at: Array) -> Array:
    """Weigh the rows with entry < t <= time, for each t."""
    staying = _weight_from(times.time, weights, at)
    if times.entry is None:
        return staying
    return staying - _weight_from(times.entry, weights, at)


def _weight_from(values: Array, weights: Array, at: Array) -> Array:
    """Weigh the rows whose value is t or more, for each t."""
    order = np.argsort(values)
    totals = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return totals[np.searchsorted(values[order], at)]
