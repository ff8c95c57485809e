"""Figures of predictions: survival curves and population quantiles."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import Frame
from haftreg.engine.observations import EXACT
from haftreg.errors import DataError
from haftreg.model.model import Model
from haftreg.plots.canvas import (
    GREY,
    axes_for,
    check_count,
    colour,
    legend,
    line_style,
    survival_axes,
)
from haftreg.plots.names import row_name, subject_names
from haftreg.prediction import quantities
from haftreg.prediction.arguments import read_levels, read_times
from haftreg.prediction.delta import average
from haftreg.prediction.individual import predict_curve
from haftreg.prediction.population import population_average
from haftreg.prediction.subjects import read_subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["check_count", "row_name", "survival_axes"]

_MOST_CURVES = 28
_POINTS = 200


def _banded(ax: "Axes", x: Array, rows: pd.DataFrame, i: int) -> Any:
    ax.fill_between(x, rows["lower"], rows["upper"], color=colour(i), alpha=0.15, linewidth=0)
    return ax.plot(x, rows["estimate"], **line_style(i))[0]


def survival(
    model: Model, newdata: Any, times: Any, given: Any, level: float, ax: "Axes | None"
) -> "Axes":
    frame = Frame.of(newdata, copy=False)
    check_count(len(frame), _MOST_CURVES, "subjects")
    grid = (
        np.linspace(*model.facts.span, _POINTS)
        if times is None
        else np.sort(read_times(model, times))
    )
    table = predict_curve(model, "survival", frame.table, grid, given, level)
    ax = survival_axes(ax)
    lines = [
        _banded(ax, grid, table.iloc[i * len(grid) : (i + 1) * len(grid)], i)
        for i in range(len(frame))
    ]
    legend(
        ax,
        list(zip(lines, subject_names(frame.table, model.design.columns), strict=True)),
        f"With {100 * level:g}% intervals",
    )
    return ax


def quantiles(
    model: Model, by: str | None, q: Any, data: Any, level: float, ax: "Axes | None"
) -> "Axes":
    levels = np.linspace(0.05, 0.8, 31) if q is None else np.sort(read_levels(q))
    table = population_average(model, "quantile", levels, by, None, data, level)
    groups = [table.iloc[i : i + len(levels)] for i in range(0, len(table), len(levels))]
    ax = axes_for(ax, "Quantile level", "Mean population quantile of time")
    entries = [
        (_banded(ax, levels, rows, i), "All" if by is None else f"{by} = {rows[by].iloc[0]}")
        for i, rows in enumerate(groups)
    ]
    legend(ax, entries, f"With {100 * level:g}% intervals")
    return ax


def kaplan_meier(model: Model, by: str | None, ax: "Axes | None") -> "Axes":
    sample = model.rows("The Kaplan-Meier plot")
    times = sample.times
    if not times.is_right_censored:
        raise DataError("A Kaplan-Meier curve is undefined for left or interval censoring.")
    labels, codes = (["All"], np.zeros(len(sample))) if by is None else sample.column(by).labels()
    groups = [(label, codes == i) for i, label in enumerate(labels)]
    groups += [("missing", codes < 0)] * bool((codes < 0).any())
    check_count(len(groups), _MOST_CURVES, "groups")
    model.warn_if_failed()
    subjects, ax = read_subjects(model, None), survival_axes(ax)
    weights = sample.case_weights
    entries = []
    for i, (label, rows) in enumerate(groups):
        some = times.take(rows)
        first = (
            model.facts.span[0]
            if some.entry is None
            else max(some.entry.min(), model.facts.span[0])
        )
        at, alive = product_limit(some.time, some.kind == EXACT, weights[rows], some.entry)
        ax.step(
            [first, *at, some.time.max()],
            [1, *alive, alive[-1] if len(alive) else 1],
            where="post",
            color=colour(i),
            linewidth=1,
        )
        grid = np.linspace(first, some.time.max(), _POINTS)
        given = None if some.entry is None else np.full(len(sample), first)
        with np.errstate(all="ignore"):
            shares = weights * rows / weights[rows].sum()
            fitted = average(model, subjects, quantities.survival, grid[None], shares, given).value
        ax.plot(grid, fitted, "--", color=colour(i), linewidth=1.8)
        entries.append(
            (
                *ax.plot([], [], color=colour(i), linewidth=4),
                label if by is None else f"{by} = {label}",
            )
        )
    entries = entries * (by is not None) + [
        (*ax.plot([], [], color=GREY, linewidth=1), "Kaplan-Meier"),
        (*ax.plot([], [], "--", color=GREY, linewidth=1.8), "fitted"),
    ]
    legend(ax, entries)
    return ax


def product_limit(
    time: Array, event: Array, weights: Array, entry: Array | None
) -> tuple[Array, Array]:
    """Return the times of the events, and Kaplan and Meier's survival after each."""
    from statsmodels.duration.survfunc import SurvfuncRight

    if not event.any():
        return np.empty(0), np.empty(0)
    with np.errstate(all="ignore"):
        found = SurvfuncRight(time, event.astype(int), entry=entry, freq_weights=weights)
    return found.surv_times, found.surv_prob
