"""Newton's method on the partial likelihood, which is concave."""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.cox_model.partial_likelihood import PartialLikelihood
from haftreg.engine.basis import cholesky, solve

TIGHT = 1e-9
"""A Newton decrement at which the log-likelihood at the top is known to within its rounding."""

_SHORT_STEP = 0.3
_LONGEST_STEP = 10.0
"""Bounds on the reach of a step: how much it changes the log hazard ratio of any two rows."""

_MOST_STEPS, _MOST_HALVINGS = 60, 10


class Top(NamedTuple):
    """Where a climb ended, after a last Newton step that is taken on trust."""

    beta: Array
    llf: float
    factor: Array
    """The Cholesky factor of the information."""
    is_finite: bool
    """Whether the last step was short, which shows that there is a maximum nearby."""


def climb(likelihood: PartialLikelihood, X: Array, beta: Array, tolerance: float) -> Top | None:
    """Climb until the decrement, score' information^-1 score, is below `tolerance`.

    On the way to an infinite estimate the decrement vanishes, but every step has a reach of 1 or
    more. Such a climb goes on to TIGHT, where the flat direction stands out. Returns None if
    the climb stalls, or the information is singular.
    """
    point = likelihood.evaluate(X, beta)
    for _ in range(_MOST_STEPS):
        factor = cholesky(point.information)
        if factor is None or not np.isfinite(point.llf):
            return None
        step = solve(factor, point.score)
        decrement, reach = float(step @ point.score), float(np.ptp(step @ X))
        is_short = reach < _SHORT_STEP
        if decrement < TIGHT or (decrement < tolerance and is_short):
            return Top(beta + step, point.llf + decrement / 2, factor, is_short)
        if reach > _LONGEST_STEP:
            step *= _LONGEST_STEP / reach
        rounding = 1e-13 * abs(point.llf)
        for _ in range(_MOST_HALVINGS):
            new = likelihood.evaluate(X, beta + step)
            if np.isfinite(new.llf) and new.llf > point.llf - rounding:
                break
            step /= 2
        else:
            return None
        beta, point = beta + step, new
    return None
