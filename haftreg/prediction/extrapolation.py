"""Warn of an answer that comes mostly from the fitted distribution beyond the follow-up.

For a mean, the share of the remaining life that does so is 1 - (E min(T, last) - a) / (E T - a),
where a is the time survived and `last` the end of the follow-up.
"""

import numpy as np

from haftreg._types import Array
from haftreg.errors import name_rows, warn
from haftreg.model.model import Model
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects

_STEPS = 8


def warn_of_extrapolation(what: str, whom: str, shares: Array, last: float, advice: str) -> None:
    low, high = f"{shares.min():.0%}", f"{shares.max():.0%}"
    warn(
        f"The {what} is mostly extrapolation for {whom}: "
        f"{low if low == high else f'{low} to {high}'} of it comes from beyond the follow-up, "
        f"which ends by time {last:g}. That part rests on the family "
        f"alone, which the interval does not show. {advice}"
    )


def warn_of_means(model: Model, whom: str, shares: Array, instead: str) -> None:
    """Warn of some means, given their shares from beyond the follow-up."""
    if (shares > 0.5).any():
        advice = f"Use {instead} with a time within the follow-up."
        last = model.sample_summary.span[1]
        warn_of_extrapolation("mean", whom, shares[shares > 0.5], last, advice)


def check_own_means(
    model: Model,
    subjects: Subjects,
    given: Array | None,
    means: Array,
    instead: str,
    whom: str = "",
) -> None:
    """Warn of the subjects whose means are mostly extrapolation."""
    start, last = _starts(model, subjects, given), model.sample_summary.span[1]
    remaining = means - start
    # The life within the follow-up is the area under S, which is at least that of some steps below
    # the curve. This cheap bound spares most subjects the integral.
    step = np.clip(last - start, 0.0, 2 * remaining) / _STEPS
    steps = Quantity(model, "survival", start[:, None] + step[:, None] * np.arange(1, _STEPS + 1))
    at_least = step * steps.values(subjects, given).sum(axis=1)
    rows = np.flatnonzero(np.isfinite(means) & (at_least < remaining / 2))
    some = subjects.only(rows)
    shares = (
        1 - _within_follow_up(model, some, None if given is None else given[rows]) / remaining[rows]
    )
    whom = whom or name_rows(some.labels[some.complete[shares > 0.5]])
    warn_of_means(model, whom, shares, instead)


def share_of_average(
    model: Model, subjects: Subjects, given: Array | None, weights: Array, mean: float
) -> float:
    """Return the share of an average remaining life that lies beyond the follow-up."""
    remaining = mean - weights @ _starts(model, subjects, given)
    if not remaining > 0:
        return 0.0
    return float(1 - weights @ _within_follow_up(model, subjects, given) / remaining)


def _starts(model: Model, subjects: Subjects, given: Array | None) -> Array:
    return np.full(len(subjects.complete), model.sample_summary.span[0]) if given is None else given


def _within_follow_up(model: Model, subjects: Subjects, given: Array | None) -> Array:
    """Return E min(T, last) - a, or zero for a subject who is already older."""
    restricted = Quantity(model, "rmst", np.array([model.sample_summary.span[1]]))
    return np.maximum(
        restricted.values(subjects, given)[:, 0] - _starts(model, subjects, given), 0.0
    )
