"""Intervals that stay in range."""

from typing import NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array


class Columns(NamedTuple):
    """The columns of a prediction."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array


def bounded_interval(
    estimate: Array, se: Array, z: float, low: Array | float, high: Array | float = np.inf
) -> Columns:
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
    return Columns(estimate, se, *ends)


def survival_columns(hazard: Array, se: Array, z: float) -> Columns:
    """Turn a cumulative hazard into survival, with its error and a log-log interval."""
    return as_survival(bounded_interval(hazard, se, z, 0.0))


def as_survival(cumulative_hazard: Columns) -> Columns:
    """Take each column through S = exp(-H)."""
    hazard, se, low, high = cumulative_hazard
    alive, dead = np.exp(-hazard), np.isinf(hazard)
    se, lower, upper = (np.where(dead, 0.0, x) for x in (alive * se, np.exp(-high), np.exp(-low)))
    return Columns(alive, se, lower, upper)
