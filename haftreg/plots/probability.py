"""Probability paper: the axes on which each of a family's distributions is a straight line."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.diagnostics.nonparametric import count_events
from haftreg.diagnostics.residuals import reference_law
from haftreg.distributions.laws import Law
from haftreg.distributions.predictors import Predictors
from haftreg.errors import DataError, held_warnings
from haftreg.model.model import Model
from haftreg.model.parts import sigma_of
from haftreg.plots.canvas import (
    GREY,
    axes_for,
    colour,
    dashes,
    finite,
    interval_title,
    legend,
    line_style,
    log_axis,
    mark_follow_up,
    open_marker,
)
from haftreg.plots.curves import by_subject, read_table, times_of_fall
from haftreg.plots.groups import Group, read_groups
from haftreg.plots.labels import FigureLabels, subject_names
from haftreg.prediction.delta import average
from haftreg.prediction.individual import predict_curve, survival_of
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import read_subjects
from haftreg.report.blocks import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_MOST_TIED = 100
"""The points at one time. More would only be drawn over each other."""
_EDGE = 1e-11
"""A band that comes nearer to 0 or 1 is cut there, far outside the view."""
_WIDEST_KEY = 44
"""The characters in a line of the legend."""
_ETA = "\N{GREEK SMALL LETTER ETA}"
_PERCENTS = (
    *(50, 10, 90, 1, 99, 0.1, 99.9, 0.01, 99.99, 0.001, 0.0001),
    *(30, 70, 20, 5, 2, 80, 95, 98, 0.5, 0.2, 0.05, 0.02, 40, 60),
)
"""The ticks of the paper, in the order in which they are given room."""


class _Line(NamedTuple):
    """A fitted distribution on the paper: a group's, or that at some conditions of use."""

    label: str
    survival: Array
    limits: tuple[Array, Array] | None
    parameters: list[str]


def probability(
    model: Model, by: Any, newdata: Any, level: float | None, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    groups, law = read_groups(model, by, "The probability plot", words), reference_law(model)
    points = [_points(group, law) for group in groups]
    times, heights = (np.concatenate(values) for values in zip(*points, strict=True))
    if not len(times):
        raise DataError("The probability plot has no points: no estimate lies between 0 and 1.")

    span, in_use = np.array([times.min(), model.follow_up]), []
    if newdata is None:
        grid, end = _grid(model, span)
        model.warn_if_doubtful(from_zero=False, wald=level is not None)
    else:
        table = read_table(newdata)
        start = None if groups[0].times.entry is None else min(g.curve.start for g in groups)
        # The time axis runs on until these lines have crossed the paper.
        log_survival = law.survival(np.array(_view(heights)))[0]
        crossings = times_of_fall(model, table, start, -np.expm1(log_survival))
        grid, end = _grid(model, np.append(span, crossings))
        in_use = _lines_of_use(model, table, grid, start, level, words)
    lines = [_line_of_group(group, grid, level) for group in groups] + in_use

    ylabel = "Percent with the event"
    if model.sample_summary.n_late:
        ylabel += ", from the first entry"
    ax = axes_for(ax, words.time, ylabel, 4.6)
    if model.family.log:
        log_axis(ax, "x")
    keys, size = [], 6.5 if len(times) < 150 else 3.5
    for i, line in enumerate(lines):
        if i < len(groups):
            (dots,) = ax.plot(*points[i], linestyle="", markersize=size, zorder=3, **open_marker(i))
            keys.append((_draw(ax, law, grid, line, line_style(i)), dots))
        else:
            style = {"color": "black", "linestyle": dashes(1 + i - len(groups))}
            keys.append(_draw(ax, law, grid, line, style))
        if i >= len(groups) or not len(points[i][0]):  # A line with no points is in view too.
            highest = _height(law, line.survival[-1:])
            heights = np.append(heights, np.minimum(highest, np.nanmax(heights)))
    ax.set_xlim(grid[0], end)
    _rule_paper(ax, law, heights)

    # A parameter that all the lines share is written once.
    shared = [text for text in lines[0].parameters if all(text in x.parameters for x in lines)]
    entries: list[tuple[Any, ...] | None] = []
    if by or in_use:
        for key, line in zip(keys, lines, strict=True):
            own = [text for text in line.parameters if text not in shared]
            label = _in_lines([f"{line.label}: {own[0]}", *own[1:]]) if own else line.label
            entries.append((key, label))
    tint = GREY if entries else colour(0)
    estimator = "Turnbull" if any(g.curve.name == "Turnbull" for g in groups) else "Kaplan-Meier"
    fitted = _in_lines([f"fitted: {model.family.name}", *shared])
    entries.append((*ax.plot([], [], "o", color=tint, markerfacecolor="none"), estimator))
    entries.append((*ax.plot([], [], color=tint, linewidth=1.2), fitted))
    if in_use and (crossings > model.follow_up).any():
        entries.append(mark_follow_up(ax, model.follow_up))
    title = [] if level is None else [interval_title(level)]
    if any(text.startswith(_ETA) for line in lines for text in line.parameters):
        title.append(f"{_ETA} is the characteristic life{model.whose_life}")
    legend(ax, entries, "\n".join(title))
    return ax


def _grid(model: Model, times: Array) -> tuple[Array, float]:
    """Return an even grid from just before some times to the last, and the end of their axis."""
    y = finite(model.family.transform(times))
    first, last = np.nanmin(y), np.nanmax(y)
    margin = 0.04 * (last - first) or 0.5
    grid = model.family.time(np.linspace(first - margin, last, _POINTS))
    return grid, float(model.family.time(last + margin))


def _draw(ax: "Axes", law: Law, grid: Array, line: _Line, style: dict[str, Any]) -> Any:
    if line.limits is not None:
        top, bottom = (_height(law, np.clip(each, _EDGE, 1 - _EDGE)) for each in line.limits)
        ax.fill_between(grid, bottom, top, color=style["color"], alpha=0.12, linewidth=0)
    return ax.plot(grid, _height(law, line.survival), linewidth=1.2, **style)[0]


def _line_of_group(group: Group, grid: Array, level: float | None) -> _Line:
    limits = None if level is None else _limits(group, grid, level)
    parameters = _parameters(group.model, group.subjects.predictors)
    return _Line(group.label, group.fitted_survival(grid), limits, parameters)


def _limits(group: Group, grid: Array, level: float) -> tuple[Array, Array]:
    """Return the interval of `predict_survival`, or if the rows differ that of their average."""
    model, subjects = group.model, group.subjects
    given = None if group.times.entry is None else np.full(len(group.weights), group.curve.start)
    if all(map(_is_constant, subjects.predictors.values())):
        first = subjects.only(np.arange(1))
        found = survival_of(model, first, grid, None if given is None else given[:1], level)
    else:
        quantity = Quantity(model, "survival", grid)
        with np.errstate(all="ignore"):
            mean = average(quantity, subjects, group.weights / group.weights.sum(), given)
        found = quantity.columns(mean, level)
    return found.lower.ravel(), found.upper.ravel()


def _lines_of_use(
    model: Model,
    table: pd.DataFrame,
    grid: Array,
    start: float | None,
    level: float | None,
    words: FigureLabels,
) -> list[_Line]:
    found = predict_curve(model, "survival", table, grid, start, 0.95 if level is None else level)
    survival, lower, upper = by_subject(found, len(table))
    with held_warnings():  # The prediction gave them.
        subjects = read_subjects(model, table)
    lines = []
    for i, name in enumerate(subject_names(table, model.columns_among(), words)):
        parameters = ["no prediction"]
        if i in subjects.complete:
            parameters = _parameters(model, subjects.only(subjects.complete == i).predictors)
        limits = None if level is None else (lower[i], upper[i])
        lines.append(_Line(name, survival[i], limits, parameters))
    return lines


def _is_constant(values: Array) -> bool:
    return bool(np.allclose(values, values[0], rtol=1e-10, atol=1e-12))


def _parameters(model: Model, predictors: Predictors) -> list[str]:
    """Write the parameters that some rows share."""
    mu, sigma, shape = predictors["location"], sigma_of(predictors["scale"]), model.family.shape
    found = {"\N{GREEK SMALL LETTER MU}": mu, "\N{GREEK SMALL LETTER SIGMA}": sigma}
    with np.errstate(over="ignore"):
        if model.family.is_weibull:
            found = {_ETA: np.exp(mu), "shape": 1 / sigma}
        if shape is not None:
            own = predictors["shape"]
            found[shape.symbol] = own if shape.takes_terms else np.exp(own)
    for title, part in model.parts.items():
        if part.role.addition:
            found |= {name: read(predictors[title]) for name, read in part.role.known_as.items()}
    return [f"{name} = {_written(x[0])}" for name, x in found.items() if _is_constant(x)]


def _in_lines(phrases: list[str]) -> str:
    """Join phrases by commas, and start a new line where one would outgrow narrow axes."""
    lines = phrases[:1]
    for phrase in phrases[1:]:
        if len(lines[-1]) + len(phrase) < _WIDEST_KEY:
            lines[-1] += f", {phrase}"
        else:
            lines.append(phrase)
    return ",\n".join(lines)


def _written(value: float) -> str:
    """Keep three digits, and all those before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else figure(value, 0, 3)


def _height(law: Law, survival: Array) -> Array:
    """Return the place on the paper: the error's quantile. It is NaN at 0 and 1."""
    inside = (survival > 0) & (survival < 1 - 1e-12)
    with np.errstate(all="ignore"):
        heights = law.inverse_survival(np.log(np.where(inside, survival, 0.5)))
    return np.where(inside, finite(heights), np.nan)


def _points(group: Group, law: Law) -> tuple[Array, Array]:
    """Give each event at an exact time a point, and each interval with events one at its end.

    The d events at one time share its fall in the curve, and the j-th is (j - 1/2) / d of the way
    down. That is where they would be if their times differed slightly.
    """
    curve, counts = group.curve, group.counts
    exact = curve.since == curve.time
    at, events = count_events(group.times, counts)
    d = np.ones(len(exact), dtype=np.intp)
    d[exact] = np.minimum(events[np.searchsorted(at, curve.time[exact])], _MOST_TIED)
    fall = np.repeat(np.arange(len(d)), d)
    j = np.arange(1, len(fall) + 1) - (np.cumsum(d) - d)[fall]
    way_down = np.where(exact[fall], (j - 0.5) / d[fall], 1.0)
    heights = _height(law, (1 - way_down) * curve.before[fall] + way_down * curve.survival[fall])
    drawn = ~np.isnan(heights)
    return curve.time[fall][drawn], heights[drawn]


def _view(heights: Array) -> tuple[float, float]:
    low, high = np.nanmin(heights), np.nanmax(heights)
    margin = max(0.08 * (high - low), 0.3)
    return low - margin, high + margin


def _rule_paper(ax: "Axes", law: Law, heights: Array) -> None:
    """Show the range of some heights, with as many round percents as have room."""
    low, high = _view(heights)
    ticks: dict[float, str] = {}
    places = _height(law, 1 - np.array(_PERCENTS) / 100)
    for percent, place in zip(_PERCENTS, places, strict=True):
        if low <= place <= high and all(abs(place - t) > (high - low) / 20 for t in ticks):
            ticks[place] = f"{percent:g}"
    ax.set_yticks(sorted(ticks), [ticks[place] for place in sorted(ticks)])
    ax.set_ylim(low, high)
    ax.grid(color="#DDDDDD", linewidth=0.5)
    ax.set_axisbelow(True)
