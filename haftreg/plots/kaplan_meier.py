"""Kaplan-Meier curves under the fitted ones, with their bands and the numbers at risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.diagnostics.nonparametric import at_risk, log_variance
from haftreg.engine.observations import RIGHT
from haftreg.errors import DataError, check_flag
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.plots.canvas import GREY, colour, colour_cycle, dashes, legend, literal, survival_axes
from haftreg.plots.groups import Group, read_groups
from haftreg.plots.labels import FigureLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS = 200
_MOST_MARKS = 100
_CENSORED: dict[str, Any] = {
    "linestyle": "",
    "marker": "|",
    "markersize": 5,
    "markeredgewidth": 0.6,
}


def kaplan_meier(
    model: Model,
    by: Any,
    words: FigureLabels,
    ax: "Axes | None",
    *,
    level: float | None,
    risk_table: bool,
) -> "Axes":
    check_flag("risk_table", risk_table)
    z = None if level is None else critical_value(level)
    groups = read_groups(model, by, "The Kaplan-Meier plot", words)
    if not all(group.times.is_right_censored for group in groups):
        raise DataError(
            "A Kaplan-Meier curve is undefined for left or interval censoring. "
            "Use plot.probability(), which draws Turnbull's estimate."
        )
    model.warn_if_failed()
    height = 4.5 + 0.2 * len(groups) if risk_table else 4.2
    ax = survival_axes(ax, words.time, height=height)
    if model.sample_summary.n_late:
        ax.set_ylabel("Survival from the first entry")

    entries: list[tuple[Any, str]] = []
    for i, group in enumerate(groups):
        key = _draw_group(ax, group, i, z)
        if by:
            entries.append((key, group.label))
    (steps,) = ax.plot([], [], color=GREY, linewidth=1)
    if level is None:
        entries.append((steps, "Kaplan-Meier"))
    else:
        shade = ax.fill_between([], [], [], color=GREY, alpha=0.2, linewidth=0)
        entries.append(((shade, steps), f"Kaplan-Meier, {100 * level:g}% band"))
    if model.sample_summary.kinds[RIGHT]:
        (marks,) = ax.plot([], [], color=GREY, **_CENSORED)
        entries.append((marks, "censored"))
    (fitted,) = ax.plot([], [], "--", color=GREY, linewidth=1.8)
    if risk_table:
        _write_risk_table(ax, groups)
    legend(ax, [*entries, (fitted, "fitted")])
    return ax


def _draw_group(ax: "Axes", group: Group, i: int, z: float | None) -> Any:
    """Draw the i-th group, and return its key for the legend."""
    curve, times = group.curve, group.times
    x = np.concatenate([[curve.start], curve.time, [curve.end]])
    ax.step(x, curve.at(x), where="post", color=colour(i), linewidth=1)
    grid = np.linspace(curve.start, curve.end, _POINTS)
    style = dashes(1 + colour_cycle(i))
    (fitted,) = ax.plot(
        grid, group.fitted_survival(grid), linestyle=style, color=colour(i), linewidth=1.8
    )
    censored = _thinned(np.unique(times.time[times.kind == RIGHT]), curve.end - curve.start)
    ax.plot(censored, curve.at(censored), color=colour(i), **_CENSORED)
    if z is not None:
        lower, upper = curve.limits(x, log_variance(times, group.weights, group.units), z)
        ax.fill_between(x, lower, upper, step="post", color=colour(i), alpha=0.15, linewidth=0)
    if colour_cycle(i):
        return fitted
    (swatch,) = ax.plot([], [], color=colour(i), linewidth=4)
    return swatch


def _thinned(marks: Array, length: float) -> Array:
    """Where so many marks would blot out the curve, keep one in each small stretch."""
    if len(marks) <= _MOST_MARKS:
        return marks
    _, firsts = np.unique(np.floor(marks / length * _MOST_MARKS), return_index=True)
    return marks[firsts]


def _write_risk_table(ax: "Axes", groups: list[Group]) -> None:
    """Write the numbers at risk under the ticks of the time axis, and fix those ticks."""
    from matplotlib import rcParams

    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)
    size = rcParams["font.size"]

    def write(text: str, line: int, x: float | None, **style: Any) -> None:
        """Write in a line of the table, under the time x or with None in the margin."""
        ax.annotate(
            text,
            (0 if x is None else x, 0),
            xycoords="axes fraction" if x is None else ax.get_xaxis_transform(),
            xytext=(-2 * size if x is None else 0, -size * (4.4 + 1.25 * line)),
            textcoords="offset points",
            horizontalalignment="right" if x is None else "center",
            fontsize=0.9 * size,
            annotation_clip=False,
            **style,
        )

    counts = all((group.weights % 1 == 0).all() for group in groups)
    write("At risk" if counts else "Weight at risk", 0, None, fontweight="bold")
    for i, group in enumerate(groups):
        write(literal(group.label), i + 1, None, color=colour(i))
        for tick, number in zip(ticks, _numbers_at_risk(group, ticks), strict=True):
            write(f"{number:,.0f}" if counts else f"{number:,.1f}", i + 1, tick)


def _numbers_at_risk(group: Group, ticks: Array) -> Array:
    """Count those who enter at the very start as at risk there."""
    moments = ticks
    if group.times.entry is not None:
        moments = np.where(ticks == group.curve.start, np.nextafter(ticks, np.inf), ticks)
    return np.maximum(at_risk(group.times, group.weights, moments), 0.0)
