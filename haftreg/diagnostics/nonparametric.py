"""Survival curves that assume no model, to set beside the fitted ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.diagnostics.turnbull import turnbull
from haftreg.engine.observations import EXACT
from haftreg.prediction.intervals import survival_columns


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

    def limits(self, times: Array, variance: Array, z: float) -> Array:
        """Return the ends of the log-log interval at some times, given the `log_variance`."""
        with np.errstate(all="ignore"):
            band = survival_columns(-np.log(self.survival), np.sqrt(variance), z)
        falls = np.searchsorted(self.time, times, side="right")
        return np.array([np.append(1.0, end)[falls] for end in (band.lower, band.upper)])

    def corners(self) -> tuple[Array, Array]:
        """Return the x and y of the curve, to join by straight lines."""
        x = np.column_stack([self.since, self.time]).ravel()
        y = np.column_stack([self.before, self.survival]).ravel()
        last = self.at(np.array([self.end]))
        return np.concatenate([[self.start], x, [self.end]]), np.concatenate([[1.0], y, last])


def nonparametric_curve(times: Times, weights: Array, origin: float = 0.0) -> Curve:
    """Estimate survival from `origin`, or with delayed entry from the first entry on.

    The estimate is Kaplan and Meier's, or Turnbull's where there is left or interval censoring.
    """
    if not times.is_right_censored:
        since, until, survival = turnbull(times, weights)
        end = float(times.end.max())
        return Curve("Turnbull", origin, end, np.maximum(since, origin), until, survival)
    start = origin if times.entry is None else max(origin, float(times.entry.min()))
    at, survival = np.empty((2, 0))
    if (times.kind == EXACT).any():
        from statsmodels.duration.survfunc import SurvfuncRight

        with np.errstate(all="ignore"):
            found = SurvfuncRight(
                times.time, times.kind == EXACT, times.entry, freq_weights=weights
            )
        # Once everyone at risk has failed the curve is zero, even if others enter later.
        at, survival = found.surv_times, np.minimum.accumulate(found.surv_prob)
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


def log_variance(times: Times, weights: Array, units: Array | None = None) -> Array:
    """Return the variance of the log of Kaplan and Meier's survival, after each event time.

    It is Greenwood's, or with the codes of independent `units` the infinitesimal jackknife's.
    It is NaN once the survival is zero.
    """
    at, events = count_events(times, weights)
    risk = at_risk(times, weights, at)
    over = np.logical_or.accumulate(risk - events <= 1e-12 * weights.sum())
    per_survivor = np.divide(1, risk - events, out=np.zeros(len(at)), where=~over)
    greenwood = np.cumsum(events / np.maximum(risk, events) * per_survivor)  # sum d / (n (n - d))
    if units is None:
        return np.where(over, np.nan, greenwood)
    return np.where(over, np.nan, _jackknife(times, weights, units, at, greenwood, per_survivor))


def _jackknife(
    times: Times, weights: Array, units: Array, at: Array, greenwood: Array, per_survivor: Array
) -> Array:
    """Sum the squares of the units' influences on log S(t).

    With G for Greenwood's sum, a row's influence is its weight times the growth of G while it is
    at risk, less 1 / (n - d) at its event. So a unit's is a + r G(t), where r is its weight at
    risk, and a and r change only as its rows enter and leave.
    """

    def latest(values: Array, moments: Array) -> Array:
        return np.append(0.0, values)[np.searchsorted(at, moments, side="right")]

    entry = np.full(len(weights), -np.inf) if times.entry is None else times.entry
    is_event = times.kind == EXACT
    at_exit = latest(greenwood, times.time) - is_event * latest(per_survivor, times.time)
    entering = {"time": entry, "a": -weights * latest(greenwood, entry), "r": weights}
    leaving = {"time": times.time, "a": weights * at_exit, "r": -weights}
    changes = pd.concat(
        [pd.DataFrame(each).assign(unit=units) for each in (entering, leaving)], ignore_index=True
    ).sort_values("time", kind="stable")
    after = changes.groupby("unit")[["a", "r"]].cumsum()
    before = after - changes[["a", "r"]]
    last = np.searchsorted(changes["time"], at, side="right") - 1

    def total(x: str, y: str) -> Array:
        return (after[x] * after[y] - before[x] * before[y]).cumsum().to_numpy()[last]

    squares = total("a", "a") + 2 * greenwood * total("a", "r") + greenwood**2 * total("r", "r")
    return np.maximum(squares, 0.0)
