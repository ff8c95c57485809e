"""Turnbull's estimate: the distribution that makes censored intervals most likely.

Its mass lies on the innermost intervals, each of which runs from some row's lower end to the next
upper end. A row holds a run of them, so its probability is F[stop] - F[start], where F is the
distribution function before each. The fit alternates two steps. Self-consistency (EM) is safe
but slow, and the iterative convex minorant empties at once the intervals that should be empty.
"""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.errors import ConvergenceWarning, warn
from haftreg.numerics.newton import halve_until

_TOLERANCE = 1e-7
_MOST_STEPS = 2_000


class _Runs(NamedTuple):
    """Each row holds the innermost intervals from `start` up to `stop`. The shares sum to one."""

    start: Array
    stop: Array
    share: Array

    def chances(self, cdf: Array) -> Array:
        return cdf[self.stop] - cdf[self.start]

    def loglik(self, cdf: Array) -> float:
        chances = self.chances(cdf)
        return float(self.share @ np.log(chances)) if (chances > 0).all() else -np.inf

    def totals(self, values: Array, size: int) -> tuple[Array, Array]:
        """Add up the rows' values by where they start, and by where they stop."""
        return np.bincount(self.start, values, size), np.bincount(self.stop, values, size)


def turnbull(times: Times, weights: Array) -> tuple[Array, Array, Array]:
    """Return both ends of each bounded interval that has mass, and the survival after it."""
    since, until, rows = _innermost(times, weights)
    cdf = np.linspace(0, 1, len(since) + 1)
    for _ in range(_MOST_STEPS):
        # The slope of the log-likelihood in each mass. At the maximum, none is above one.
        starting, stopping = rows.totals(rows.share / rows.chances(cdf), len(cdf))
        slopes = np.cumsum(starting - stopping)[:-1]
        if slopes.max() < 1 + _TOLERANCE:
            break
        cdf = np.append(0.0, np.cumsum(np.diff(cdf) * slopes))
        cdf = _convex_minorant_step(rows, cdf / cdf[-1])
    else:
        warn("Turnbull's estimate did not converge, so it is approximate.", ConvergenceWarning)
    kept = (np.diff(cdf) > 1e-10) & np.isfinite(until)
    return since[kept], until[kept], 1 - cdf[1:][kept]


def _innermost(times: Times, weights: Array) -> tuple[Array, Array, _Runs]:
    lower = np.where(times.kind == LEFT, -np.inf, times.time)
    upper = np.where(times.kind == RIGHT, np.inf, times.end)
    # A row is (lower, upper], so the first time in it is just above `lower`, unless it is exact.
    first = np.where(times.kind == EXACT, lower, np.nextafter(lower, np.inf))
    firsts, examples = np.unique(first, return_index=True)
    uppers = np.unique(upper)
    latest = np.searchsorted(firsts, uppers, side="right") - 1
    opening, closing = np.unique(latest, return_index=True)
    until = uppers[closing]
    start, stop = np.searchsorted(until, first), np.searchsorted(until, upper, side="right")
    return lower[examples[opening]], until, _Runs(start, stop, weights / weights.sum())


def _convex_minorant_step(rows: _Runs, cdf: Array) -> Array:
    """Take Newton's step with the diagonal of the information, and keep F rising."""
    from scipy.optimize import isotonic_regression

    chances = rows.chances(cdf)
    starting, stopping = rows.totals(rows.share / chances, len(cdf))
    score = (stopping - starting)[1:-1]
    information = np.add(*rows.totals(rows.share / chances**2, len(cdf)))[1:-1]
    inner = isotonic_regression(cdf[1:-1] + score / information, weights=information).x
    target = np.concatenate([[0.0], np.clip(inner, 0, 1), [1.0]])
    reached = rows.loglik(cdf)
    step = halve_until(lambda step: rows.loglik(cdf + step) >= reached, target - cdf, most=10)
    return cdf if step is None else cdf + step
