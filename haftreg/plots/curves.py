"""Each subject's survival and hazard over time."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.distributions.predictors import Distributions
from haftreg.errors import held_warnings
from haftreg.model.model import Model
from haftreg.plots.canvas import (
    MOST_CURVES,
    axes_for,
    banded,
    check_count,
    finite,
    interval_title,
    legend,
    log_axis,
    mark_follow_up,
    survival_axes,
)
from haftreg.plots.labels import FigureLabels, subject_names
from haftreg.prediction.individual import predict_curve
from haftreg.prediction.subjects import read_given, read_subjects, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300
_FLAT = 0.05
"""A curve is flat if it makes less than this share of its fall within the follow-up."""
_WIDEST_LINEAR = 20
"""The largest ratio of two medians that a linear axis can show."""


class _TimeAxis(NamedTuple):
    times: Array
    log: bool = False


def survival(
    model: Model,
    newdata: Any,
    times: Any,
    given: Any,
    level: float,
    words: FigureLabels,
    ax: "Axes | None",
) -> "Axes":
    subjects = read_table(newdata)
    axis = time_axis(model, subjects, times, given)
    table = predict_curve(model, "survival", subjects, axis.times, given, level)
    ax = survival_axes(ax, words.time)
    if given is not None:
        start = words.moment(given) if isinstance(given, int | float) else "the given time"
        ax.set_ylabel(f"Survival from {start}")
    return _draw(ax, model, subjects, axis, table, level, words)


def hazard(
    model: Model, newdata: Any, times: Any, level: float, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    subjects = read_table(newdata)
    axis = time_axis(model, subjects, times, None)
    if times is None:  # The hazard at the origin may be infinite.
        axis = axis._replace(times=axis.times[1:])
    table = predict_curve(model, "hazard", subjects, axis.times, None, level)
    ax = axes_for(ax, words.time, "Hazard")
    ax.margins(x=0.01)
    _draw(ax, model, subjects, axis, table, level, words)
    highest = np.fmax.reduce(finite(table["estimate"]))
    if axis.log:
        log_axis(ax, "y")
    elif highest > 0:
        _, top = ax.get_ylim()
        ax.set_ylim(0, min(top, 2.5 * highest))  # A band that soars would flatten the curves.
    return ax


def read_table(newdata: Any) -> pd.DataFrame:
    table = Frame.of(newdata, copy=False).table
    check_count(len(table), MOST_CURVES, "subjects")
    return table


def by_subject(table: pd.DataFrame, n_subjects: int) -> Array:
    """Return a prediction's estimates and two limits, each as (subject, time)."""
    return table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, n_subjects, -1)


def _draw(
    ax: "Axes",
    model: Model,
    subjects: pd.DataFrame,
    axis: _TimeAxis,
    table: pd.DataFrame,
    level: float,
    words: FigureLabels,
) -> "Axes":
    if axis.log:
        log_axis(ax, "x")
    estimate, lower, upper = by_subject(table, len(subjects))
    entries = []
    for i, name in enumerate(subject_names(subjects, model.columns_among(), words)):
        line = banded(ax, axis.times, estimate[i], lower[i], upper[i], i)
        entries.append((line, f"{name} (no prediction)" if np.isnan(estimate[i]).all() else name))
    beyond = mark_follow_up(ax, model.follow_up)
    legend(ax, [*entries, beyond], interval_title(level))
    return ax


def time_axis(model: Model, table: pd.DataFrame, times: Any, given: Any) -> _TimeAxis:
    """Take the user's times, or else the follow-up, and more if a curve is flat within it."""
    if times is not None:
        return _TimeAxis(np.sort(read_times(model, times)))
    (origin, _), last = model.sample_summary.span, model.follow_up
    early, fifth, half = times_of_fall(model, table, given, np.array([_FLAT, 0.2, 0.5])).T
    flat = (early > last) & np.isfinite(half)
    if not flat.any():
        return _TimeAxis(np.linspace(origin, last, _POINTS))
    end = half[flat].max()
    if model.family.log and end > _WIDEST_LINEAR * max(last, half.min()) and early.min() > 0:
        return _TimeAxis(np.geomspace(early.min() / 10, end, _POINTS), log=True)
    if not flat.all():  # Stop sooner, to keep the other curves in view.
        end = fifth[flat].max()
    return _TimeAxis(np.linspace(origin, end, _POINTS))


def times_of_fall(model: Model, table: pd.DataFrame, given: Any, shares: Array) -> Array:
    """Return when each curve has made some shares of its fall. The cured have no part in that."""
    with held_warnings():  # The prediction itself gives them.
        subjects = read_subjects(model, table)
    if not len(subjects.complete):
        return np.empty((0, len(shares)))
    start = read_given(model, subjects, given)
    uncured = {part: x for part, x in subjects.predictors.items() if part != "cure"}
    with np.errstate(all="ignore"):
        life = Distributions(model.family, uncured).lifetime(start)
        return model.family.time(life.quantile(np.log1p(-shares)[None]).value)
