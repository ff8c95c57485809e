"""The measures of a prediction, each with its derivative in every row's weight.

Those derivatives are the rows' influences. They give a measure's standard error, and that of a
difference between two models. A measure at a time t weights an event by 1 / G(T-), where G is the
Kaplan-Meier curve of the censoring times, and the influences allow for the estimation of G.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.diagnostics.concordance import pairs_as_first, pairs_as_second
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.numerics.newton import Objective, Point, Stop, newton


class Measure(NamedTuple):
    estimate: float
    influence: Array

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.estimate - other.estimate, self.influence - other.influence)

    def over(self, other: "Measure") -> "Measure":
        ratio = np.divide(self.estimate, other.estimate)
        return Measure(float(ratio), (self.influence - ratio * other.influence) / other.estimate)


@dataclass(frozen=True)
class ScoredRows:
    """The outcomes of the rows that are scored. The caller silences numpy."""

    times: Times
    weights: Array
    folds: list[Array]
    """The rows that each fit predicted. Only rows of one fold are compared with each other, since
    a fit to fewer early events predicts late ones just where the early ones were held out."""

    def mean(self, values: Array) -> Measure:
        estimate = float(np.average(values, weights=self.weights))
        return Measure(estimate, (values - estimate) / self.weights.sum())

    def harrell(self, risk: Array) -> Measure:
        return self.share_in_order(self.times, risk, 1.0 * (self.times.kind != RIGHT))[0]

    def share_in_order(self, times: Times, risk: Array, factors: Array) -> tuple[Measure, Array]:
        """Find the share of pairs whose first row has the higher risk, with a factor on that row.

        Also return the derivative in the log of each factor.
        """
        first, second = np.zeros((2, 2, len(risk)))
        for rows in self.folds:
            own, order, weights = times.take(rows), -risk[rows], self.weights[rows]
            first[:, rows] = factors[rows] * pairs_as_first(own, order, weights, factors[rows] > 0)
            second[:, rows] = pairs_as_second(own, order, weights * factors[rows])
        pairs, in_order = first @ self.weights
        share = np.divide(in_order, pairs)
        as_first, as_second = ((each[1] - share * each[0]) / pairs for each in (first, second))
        return Measure(float(share), as_first + as_second), self.weights * as_first

    @cached_property
    def censoring(self) -> "Censoring":
        return Censoring(self.times, self.weights)


class Censoring:
    """Kaplan and Meier's curve G of the censoring times. Events at a tied time leave first."""

    def __init__(self, times: Times, weights: Array) -> None:
        self._distinct, self._place = np.unique(times.time, return_inverse=True)
        self._is_censored = times.kind == RIGHT
        leaving, censored = (
            np.bincount(self._place, w) for w in (weights, weights * self._is_censored)
        )
        # n - d of the usual formula: the weight of the rows whose time is later.
        self._later = np.append(np.cumsum(leaving[:0:-1])[::-1], np.inf)
        self._at_risk = self._later + censored
        self._hazard = censored / self._at_risk
        self._before = np.append(1.0, np.cumprod(1 - self._hazard))

    def steps(self, horizon: float) -> Array:
        """Count the steps of G before each row's time, or for a later row up to `horizon`."""
        return np.minimum(self._place, np.searchsorted(self._distinct, horizon, side="right"))

    def inverse(self, steps: Array) -> Array:
        return 1 / self._before[steps]

    def influence(self, steps: Array, slopes: Array) -> Array:
        """Differentiate through G, given a measure's derivative in each row's log(1 / G).

        At a step with d censored of n, d(-log G) / dw is (censored - at risk x d / n) / (n - d).
        """
        totals = np.bincount(steps, slopes, minlength=len(self._before))
        of_step = np.cumsum(totals[:0:-1])[::-1] / self._later
        at_risk_before = np.append(0.0, np.cumsum(of_step * self._hazard))[self._place]
        return self._is_censored * (of_step * (1 - self._hazard))[self._place] - at_risk_before


@dataclass(frozen=True)
class Horizon:
    """The measures at one time. Each takes the rows' predicted cumulative hazards H then."""

    rows: ScoredRows
    time: float

    @cached_property
    def has_event(self) -> Array:
        return (self.rows.times.kind == EXACT) & (self.rows.times.time <= self.time)

    @cached_property
    def _steps(self) -> Array:
        return self.rows.censoring.steps(self.time)

    @cached_property
    def inverse_chances(self) -> Array:
        """1 / G for a row whose status at the horizon is known, and zero for any other."""
        is_known = self.has_event | (self.rows.times.time > self.time)
        return is_known * self.rows.censoring.inverse(self._steps)

    def _through_g(self, measure: Measure, slopes: Array) -> Measure:
        extra = self.rows.censoring.influence(self._steps, slopes)
        return Measure(measure.estimate, measure.influence + extra)

    def _weighted_mean(self, values: Array) -> Measure:
        terms, weights = self.inverse_chances * values, self.rows.weights
        return self._through_g(self.rows.mean(terms), terms * weights / weights.sum())

    @cached_property
    def observed(self) -> Measure:
        """One less the Kaplan-Meier curve of the events, which is this weighted mean."""
        return self._weighted_mean(self.has_event)

    def brier(self, H: Array) -> Measure:
        return self._weighted_mean((self.has_event + np.expm1(-H)) ** 2)

    def ipa(self, H: Array) -> Measure:
        null = self._weighted_mean((self.has_event - self.observed.estimate) ** 2)
        ratio = self.brier(H).over(null)
        return Measure(1 - ratio.estimate, -ratio.influence)

    def uno(self, H: Array) -> Measure:
        factors = self.has_event * self.inverse_chances**2
        share, slopes = self.rows.share_in_order(self.rows.times, H, factors)
        return self._through_g(share, 2 * slopes)

    def auc(self, H: Array) -> Measure:
        # Put every event at time 0, and the rows still at risk at 1. The others leave before both.
        time = np.where(self.rows.times.time > self.time, 1.0, self.has_event - 1.0)
        outcomes = Times(np.where(self.has_event, EXACT, RIGHT), time)
        share, slopes = self.rows.share_in_order(outcomes, H, self.has_event * self.inverse_chances)
        return self._through_g(share, slopes)

    def observed_expected(self, H: Array) -> Measure:
        return self.observed.over(self.rows.mean(-np.expm1(-H)))

    def slope(self, H: Array, at_own_time: Array) -> Measure:
        """Make a Poisson regression on u = log H, with the offset log H(min(T, t)) - u."""
        u = np.log(H)
        if np.isfinite(u).all() and any(np.ptp(u[rows]) > 1e-9 for rows in self.rows.folds):
            exposure = np.minimum(at_own_time, H) / H
            poisson = _Poisson(self.rows, self.has_event, u, exposure)
            result = newton(poisson, np.ones(1))
            if result.stop is Stop.STATIONARY:
                (slope,) = result.point.theta
                _, expected, centred = poisson.fitted(slope)
                scores = (self.has_event - expected) * centred
                return Measure(float(slope), scores / result.point.information.item())
        return Measure(math.nan, np.full(len(H), np.nan))


@dataclass(frozen=True)
class _Poisson(Objective):
    """A Poisson likelihood in one slope, at each fold's best intercept."""

    rows: ScoredRows
    events: Array
    u: Array
    exposure: Array

    def fitted(self, slope: float) -> tuple[float, Array, Array]:
        """Return the log-likelihood, each row's mean, and u less its fold's weighted mean."""
        value, (expected, centred) = 0.0, np.zeros((2, len(self.u)))
        for rows in self.rows.folds:
            w, u = self.rows.weights[rows], self.u[rows] - self.u[rows].mean()
            rates, n_events = self.exposure[rows] * np.exp(slope * u), w @ self.events[rows]
            if n_events:
                expected[rows] = n_events * rates / (w @ rates)
                centred[rows] = u - (w * rates) @ u / (w @ rates)
                value += slope * (w * self.events[rows]) @ u - n_events * np.log(w @ rates)
        return value, expected, centred

    def evaluate(self, theta: Array) -> Point:
        value, expected, centred = self.fitted(theta[0])
        weights = self.rows.weights
        score, information = (weights * self.events) @ centred, (weights * expected) @ centred**2
        return Point(theta, float(value), np.array([score]), np.array([[information]]))
