"""Probability paper: the axes on which each of a family's distributions is a straight line."""

from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.diagnostics.residuals import reference_law
from haftreg.distributions.laws import Law
from haftreg.errors import DataError
from haftreg.model.model import Model
from haftreg.plots.canvas import (
    GREY,
    axes_for,
    colour,
    finite,
    legend,
    line_style,
    log_axis,
    marker,
)
from haftreg.plots.curves import follow_up
from haftreg.plots.groups import FigureLabels, read_groups
from haftreg.plots.nonparametric import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_PERCENTS = (
    *(50, 10, 90, 1, 99, 0.1, 99.9, 0.01, 99.99, 0.001, 0.0001),
    *(30, 70, 20, 5, 2, 80, 95, 98, 0.5, 0.2, 0.05, 0.02, 40, 60),
)
"""The ticks of the paper, in the order in which they are given room."""


def probability(model: Model, by: Any, words: FigureLabels, ax: "Axes | None") -> "Axes":
    groups, law = read_groups(model, by, "The probability plot", words), reference_law(model)
    model.warn_if_failed()
    points = [_points(group.curve, law) for group in groups]
    times, heights = (np.concatenate(values) for values in zip(*points, strict=True))
    if not len(times):
        raise DataError("The probability plot has no points: no estimate lies between 0 and 1.")

    ylabel = "Percent with the event"
    if model.sample_summary.n_late:
        ylabel += ", from the first entry"
    ax = axes_for(ax, words.time, ylabel, 4.6)
    if model.family.log:
        log_axis(ax, "x")
    first_y, last_y = model.family.transform(np.array([times.min(), follow_up(model)]))
    margin = 0.04 * (last_y - first_y) or 0.5
    grid = model.family.time(np.linspace(first_y - margin, last_y, _POINTS))

    entries: list[tuple[Any, str]] = []
    size = 5 if len(times) < 150 else 3
    for i, (group, (x, y)) in enumerate(zip(groups, points, strict=True)):
        (dots,) = ax.plot(x, y, marker(i), color=colour(i), markersize=size, markeredgewidth=0)
        fitted = _height(law, group.fitted_survival(grid))
        (line,) = ax.plot(grid, fitted, linewidth=1.2, **line_style(i))
        if by:
            entries.append(((line, dots), group.label))
        if not len(x):  # A group with no events still has its line in view.
            heights = np.append(heights, fitted[-1])
    ax.set_xlim(grid[0], float(model.family.time(last_y + margin)))
    _rule_paper(ax, law, heights)
    (dots,) = ax.plot([], [], "o", color=GREY, markersize=4.5, markeredgewidth=0)
    (line,) = ax.plot([], [], color=GREY, linewidth=1.2)
    estimator = "Turnbull" if any(g.curve.name == "Turnbull" for g in groups) else "Kaplan-Meier"
    entries += [(dots, estimator), (line, f"fitted: {model.family.name}")]
    legend(ax, entries)
    return ax


def _height(law: Law, survival: Array) -> Array:
    """Return the place on the paper: the error's quantile. It is NaN at 0 and 1."""
    inside = (survival > 0) & (survival < 1 - 1e-12)
    with np.errstate(all="ignore"):
        heights = law.inverse_survival(np.log(np.where(inside, survival, 0.5)))
    return np.where(inside, finite(heights), np.nan)


def _points(curve: Curve, law: Law) -> tuple[Array, Array]:
    """Put a point halfway down a fall at an exact time, and at the end of one in an interval."""
    exact = curve.since == curve.time
    heights = _height(law, np.where(exact, (curve.before + curve.survival) / 2, curve.survival))
    drawn = ~np.isnan(heights)
    return curve.time[drawn], heights[drawn]


def _rule_paper(ax: "Axes", law: Law, heights: Array) -> None:
    """Show the range of some heights, with as many round percents as have room."""
    low, high = np.nanmin(heights), np.nanmax(heights)
    margin = max(0.08 * (high - low), 0.3)
    low, high = low - margin, high + margin
    ticks: dict[float, str] = {}
    places = _height(law, 1 - np.array(_PERCENTS) / 100)
    for percent, place in zip(_PERCENTS, places, strict=True):
        if low <= place <= high and all(abs(place - t) > (high - low) / 20 for t in ticks):
            ticks[place] = f"{percent:g}"
    ax.set_yticks(sorted(ticks), [ticks[place] for place in sorted(ticks)])
    ax.set_ylim(low, high)
    ax.grid(color="#DDDDDD", linewidth=0.5)
    ax.set_axisbelow(True)
