"""Cox's log partial likelihood with Efron's ties: its value, score, information and row scores.

Row i has the covariates x_i, the case weight w_i and the risk r_i = exp(x_i'beta). A moment is a
time at which events happen. Efron's method takes the d events of a moment one after another in an
unknown order, so that the kth, for k = 0, ..., d - 1, faces a risk set that has lost the share
k / d of each of the d rows. So row i has the presence

    a_ik = 0 if it is not at risk, 1 - k / d if it is one of the d, and otherwise 1

in the risk set of event k. With v_k the mean weight of the d rows, and k running over all events:

    S_k = sum_i a_ik w_i r_i                      the total risk
    m_k = sum_i a_ik w_i r_i x_i / S_k            the mean of the covariates
    h_k = v_k / S_k                               the step of the baseline hazard
    e_i = r_i sum_k a_ik h_k                      the expected number of events of row i

    log-likelihood = sum_i w_i event_i x_i'beta - sum_k v_k log S_k
    score          = sum_i w_i (event_i - e_i) x_i
    information    = sum_i w_i e_i x_i x_i' - sum_k v_k m_k m_k'

As in the engine, a matrix is stored transposed, so the rows run along its last axis.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT
from haftreg.errors import listing
from haftreg.numerics.linear_algebra import solve
from haftreg.numerics.newton import Objective, Point, newton

EXACT_TOLERANCE = 1e-9
"""A Newton decrement at which the maximum is known to within its rounding."""


class PartialLikelihood:
    """The partial likelihood of some rows, for any covariates: a sum over the strata.

    Its methods take matrices whose rows have been put in `order`.
    """

    def __init__(self, times: Times, weights: Array, strata: Array) -> None:
        times, event = times.with_ties_merged(), times.kind == EXACT
        # By stratum, then from the last time to the first, with the censored first among equals.
        self.order = np.lexsort((event, -times.time, strata))
        self._strata: list[tuple[slice, _Stratum]] = []
        for places in pd.Series(self.order).groupby(strata[self.order]).indices.values():
            rows = self.order[places]
            if event[rows].any():
                span = slice(places[0], places[-1] + 1)
                self._strata.append((span, _Stratum(times.take(rows), weights[rows])))

    def evaluate(self, X: Array, beta: Array) -> Point:
        by_stratum = [stratum.evaluate(X[:, span], beta) for span, stratum in self._strata]
        llf, score, information = (reduce(np.add, each) for each in zip(*by_stratum, strict=True))
        return Point(beta, float(llf), score, information)

    def row_scores(self, X: Array, beta: Array) -> Array:
        """Return each row's share of the score, for sandwich errors, in the shape of X."""
        scores = np.zeros(X.shape)
        for span, stratum in self._strata:
            scores[:, span] = stratum.row_scores(X[:, span], beta)
        return scores


@dataclass(frozen=True)
class CoxObjective(Objective):
    """The partial likelihood of some covariates, whose rows are in the likelihood's order."""

    likelihood: PartialLikelihood
    X: Array

    def evaluate(self, theta: Array) -> Point:
        point = self.likelihood.evaluate(self.X, theta)
        # Where a risk set's sum has cancelled to zero, the value can be plus infinity.
        return point if np.isfinite(point.value) else point._replace(value=-np.inf)

    def step_length(self, step: Array) -> float:
        """A step may change the log hazard ratio of two rows by 10."""
        return float(np.ptp(step @ self.X)) / 10

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        """On the way to an infinite estimate, each step changes some log hazard ratio by 1.

        Such a fit goes on to `EXACT_TOLERANCE`, where its flat direction stands out.
        """
        return self.step_length(step) < 0.03 or float(step @ point.score) < EXACT_TOLERANCE

    def maximize(self, start: Array, tol: float) -> "CoxMaximum | None":
        """Return None if the iterations stall, or the information is singular."""
        with np.errstate(all="ignore"):
            result = newton(self, start, 60, tol)
        if result.factor is None or not np.isfinite(result.point.value):
            return None
        step = solve(result.factor, result.point.score)
        beta, llf = result.theta_after_last_step, result.point.value + result.gain
        return CoxMaximum(beta, llf, result.factor, is_finite=self.step_length(step) < 0.03)


class CoxMaximum(NamedTuple):
    """Where the iterations ended, after a last Newton step that is taken on trust."""

    beta: Array
    llf: float
    factor: Array
    """The Cholesky factor of the information."""
    is_finite: bool
    """Whether the last step was short, which shows that there is a maximum nearby."""


class _Stratum:
    """The risk sets of rows that are sorted from the last time to the first.

    In that order a risk set is the first so many rows, less those that have yet to enter, so
    every sum is a running one. Events and moments are numbered in the same order.
    """

    def __init__(self, times: Times, weights: Array) -> None:
        self.weights, self.is_event = weights, times.kind == EXACT
        self.events = np.flatnonzero(self.is_event)
        # Negated, the times increase, as searchsorted needs.
        exits = -times.time
        event_times = exits[self.events]

        _, self.first_of_moment, self.moment, ties = np.unique(
            event_times, return_index=True, return_inverse=True, return_counts=True
        )
        self.d = ties[self.moment]
        last_of_moment = self.first_of_moment[self.moment] + self.d - 1
        self.lost = (last_of_moment - np.arange(len(self.events))) / self.d  # k / d
        self.v = self._sum_over_ties(weights[self.events]) / self.d

        # Row i is at risk at a time t if entry_i < t <= time_i.
        self.n_not_yet_left = np.searchsorted(exits, event_times, side="right")
        self.n_events_after_exit = np.searchsorted(event_times, exits, side="left")
        self.by_entry = None
        if times.entry is not None:
            entries = -times.entry
            self.by_entry = np.argsort(entries)
            self.n_not_yet_entered = np.searchsorted(entries[self.by_entry], event_times, "right")
            self.n_events_after_entry = np.searchsorted(event_times, entries, side="left")

    def evaluate(self, X: Array, beta: Array) -> tuple[float, Array, Array]:
        w, v = self.weights, self.v
        log_r, r, S, m = self._risks(X, beta)
        e = r * self._sum_over_events(v / S)
        llf = w[self.events] @ log_r[self.events] - v @ np.log(S)
        return llf, X @ (w * (self.is_event - e)), (X * (w * e)) @ X.T - (m * v) @ m.T

    def row_scores(self, X: Array, beta: Array) -> Array:
        """Return w_i (event_i (x_i - M_i) - r_i sum_k a_ik h_k (x_i - m_k)).

        M_i is the mean of m_k over the events at row i's moment.
        """
        _, r, S, m = self._risks(X, beta)
        h = self.v / S
        scores = -r * (X * self._sum_over_events(h) - self._sum_over_events(h * m))
        scores[:, self.events] += X[:, self.events] - self._sum_over_ties(m) / self.d
        return self.weights * scores

    def _risks(self, X: Array, beta: Array) -> tuple[Array, Array, Array, Array]:
        """Return log r, r, S and m. A common factor of r cancels, so the largest is made 1."""
        log_r = beta @ X
        log_r -= log_r.max()
        r = np.exp(log_r)
        weighted = self.weights * r
        S = self._sum_over_rows(weighted)
        return log_r, r, S, self._sum_over_rows(X * weighted) / S

    def _sum_over_rows(self, values: Array) -> Array:
        """For each event k, return sum_i a_ik values_i."""
        running = _running_sums(values)
        # A moment's own d events are the last rows of its risk set.
        with_ties = running.take(self.n_not_yet_left, axis=-1)
        without_ties = running.take(self.n_not_yet_left - self.d, axis=-1)
        total = (1 - self.lost) * with_ties + self.lost * without_ties
        if self.by_entry is not None:
            running = _running_sums(values.take(self.by_entry, axis=-1))
            total -= running.take(self.n_not_yet_entered, axis=-1)
        return total

    def _sum_over_events(self, values: Array) -> Array:
        """For each row i, return sum_k a_ik values_k."""
        from_the_earliest = _running_sums(values[..., ::-1])[..., ::-1]
        total = from_the_earliest.take(self.n_events_after_exit, axis=-1)
        if self.by_entry is not None:
            total -= from_the_earliest.take(self.n_events_after_entry, axis=-1)
        total[..., self.events] -= self._sum_over_ties(self.lost * values)
        return total

    def _sum_over_ties(self, values: Array) -> Array:
        """For each event, add up the values of all the events at its moment."""
        return np.add.reduceat(values, self.first_of_moment, axis=-1).take(self.moment, axis=-1)


def _running_sums(values: Array) -> Array:
    """Return the sums of the first 0, 1, 2, ... values along the last axis."""
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    return running


FLAT = 1e4
"""How many times the variance of a well-determined direction marks a divergent one."""


def centre_in_strata(column: Array, strata: Array) -> Array:
    """Take out what the baseline hazards absorb. A column that they absorb whole becomes zero."""
    means = np.bincount(strata, column) / np.bincount(strata)
    rest = column - means[strata]
    if np.abs(rest).max() <= 1e-12 * np.abs(column).max():
        return np.zeros(len(column))
    return rest


def event_share(sample: Sample) -> float:
    return float(np.mean(sample.times.kind == EXACT))


def divergence(names: list[str], covariance: Array, gram: Array, share: float) -> str | None:
    """Look for a direction in which the partial likelihood has gone flat, and put it in words.

    `gram` is X' diag(w) X of the centred columns, and `share` the share of rows with an event.
    A well-determined fit has an information near share * gram, so the eigenvalues of
    share * covariance @ gram are near 1.
    """
    size = np.sqrt(gram.diagonal())
    sizes = np.outer(size, size)
    if not np.isfinite(covariance * sizes).all():
        return "Its covariance is not finite."
    values, vectors = np.linalg.eig(share * (covariance * sizes) @ (gram / sizes))
    direction = np.abs(vectors[:, np.abs(values) > FLAT]).sum(axis=1)
    if not direction.any():
        return None
    leading = [name for name, x in zip(names, direction, strict=True) if x > 0.02 * direction.max()]
    return (
        f"There is no finite estimate for {listing(leading)}: "
        "the partial likelihood is flat or still rising there."
    )
