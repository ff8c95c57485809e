"""From estimates and their errors to intervals that stay in range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.errors import warn
from haftreg.inference.wald import wald_limits
from haftreg.numerics.linear_algebra import errors_from


class Estimates(NamedTuple):
    """Some estimates, and a root of their covariance with a row for each."""

    value: Array
    root: Array

    @property
    def se(self) -> Array:
        return errors_from(self.root)

    def take(self, rows: list[int]) -> "Estimates":
        return Estimates(self.value[rows], self.root[rows])


class PredictionColumns(NamedTuple):
    """The columns of a prediction."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array


def bounded_interval(
    estimate: Array, se: Array, z: float, low: Array | float, high: Array | float = np.inf
) -> PredictionColumns:
    """Make an interval on the log or logit scale, as one bound is finite or both."""
    above, below = estimate - low, high - estimate
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    ends = []
    for change in wald_limits(0.0, se, z):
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
    return PredictionColumns(estimate, se, *ends)


def survival_columns(hazard: Array, se: Array, z: float) -> PredictionColumns:
    """Turn a cumulative hazard into survival, with its error and a log-log interval."""
    return as_survival(bounded_interval(hazard, se, z, 0.0))


def as_survival(cumulative_hazard: PredictionColumns) -> PredictionColumns:
    """Take each column through S = exp(-H)."""
    hazard, se, low, high = cumulative_hazard
    alive, dead = np.exp(-hazard), np.isinf(hazard)
    se, lower, upper = (np.where(dead, 0.0, x) for x in (alive * se, np.exp(-high), np.exp(-low)))
    return PredictionColumns(alive, se, lower, upper)


def compared(
    found: Estimates,
    reference: Estimates,
    measure: str,
    critical: Callable[[Array], Any],
    widest: Array | float,
) -> PredictionColumns:
    """Set estimates against a reference. A difference cannot be larger than `widest`.

    `critical` gives the z or t of a comparison, from its root.
    """
    finite = np.isfinite(found.value) & np.isfinite(reference.value)
    if measure == "difference":
        difference = Estimates(found.value - reference.value, found.root - reference.root)
        se = np.where(finite, difference.se, np.nan)
        lower, upper = wald_limits(difference.value, se, critical(difference.root))
        return PredictionColumns(
            difference.value, se, np.maximum(lower, -widest), np.minimum(upper, widest)
        )
    undefined = (found.value <= 0) | (reference.value <= 0)
    if undefined.any():
        warn(
            "A ratio is NaN where one of its two values is zero or negative. "
            "Use measure='difference'."
        )
    ratio = np.where(undefined, np.nan, found.value / reference.value)
    log_root = found.root / found.value[..., None] - reference.root / reference.value[..., None]
    se = np.where(finite, ratio * Estimates(ratio, log_root).se, np.nan)
    return bounded_interval(ratio, se, critical(log_root), 0.0)
