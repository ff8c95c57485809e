"""Solve many equations at once, each in one unknown, by Newton steps that cannot go astray."""

import math
from collections.abc import Callable

import numpy as np

from haftreg._types import Array

Equations = Callable[[Array, Array], tuple[Array, Array, Array | float]]
"""From x, and the numbers of the equations that it is for, to f(x), f'(x) and a tolerance for f."""

_MOST_STEPS = 100
_SLOW = 0.7
"""Newton's method is crawling if a step is not shorter than this share of the one before."""


def find_roots(
    equations: Equations,
    start: Array,
    *,
    low: Array | float = -math.inf,
    high: Array | float = math.inf,
    unit: Array | float = 1.0,
) -> Array:
    """Solve f(x) = 0 for increasing functions f, with roots between `low` and `high`.

    No step is over twice as long as the last one, or as `unit`. Where Newton's method crawls or
    would leave the bracket, the steps double until the root is bracketed, and then bisect it.
    A start that is not finite is returned as it is, and a root that is not found is NaN.
    """
    roots = np.where(np.isfinite(start), np.nan, start)
    unsolved: Array = np.flatnonzero(np.isfinite(start))
    if not len(unsolved):
        return roots
    x, low, high, unit = (np.full(len(start), each)[unsolved] for each in (start, low, high, unit))
    last_move, last_newton = unit, np.full(len(x), math.inf)
    for _ in range(_MOST_STEPS):
        value, slope, tolerance = equations(x, unsolved)
        newton = -value / slope
        is_above = value > 0
        low, high = np.where(is_above, low, x), np.where(is_above, x, high)
        width = high - low

        # A last Newton step squares the error. A bracket can also shrink to rounding error.
        is_solved = np.abs(value) < tolerance
        is_done = is_solved | (width <= 4e-16 * np.abs(x))
        if is_done.any():
            last = np.where(is_solved & np.isfinite(newton), x + newton, x)
            roots[unsolved[is_done]] = last[is_done]
            if is_done.all():
                break

        newton = np.abs(newton)
        crawls = ~(newton < _SLOW * last_newton)
        move = np.where(crawls, 2 * last_move, np.minimum(newton, 2 * np.maximum(last_move, unit)))
        bisects = np.isfinite(width) & (crawls | (move >= width))
        move = np.where(bisects, width / 2, move)
        x = np.where(is_above, x - move, x + move)
        left = np.flatnonzero(~is_done)
        unsolved, x, low, high, unit, last_move, last_newton = (
            each[left] for each in (unsolved, x, low, high, unit, move, newton)
        )
    return roots
