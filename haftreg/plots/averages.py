"""Figures of population averages: against time, or against the quantile's level."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.errors import (
    DataError,
    HaftError,
    held_warnings,
    warn_once_each,
)
from haftreg.model.model import Model
from haftreg.plots.canvas import (
    MOST_CURVES,
    axes_for,
    banded,
    check_count,
    finite,
    interval_title,
    legend,
    mark_follow_up,
    survival_axes,
)
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.individual import why_infinite
from haftreg.prediction.intervals import PredictionColumns
from haftreg.prediction.population import (
    Intervention,
    Population,
    averages,
    read_by,
    read_population,
    values_of,
)
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import read_levels, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TIMES = 150


def survival(
    model: Model,
    by: Any,
    data: Any,
    times: Any,
    level: float,
    words: FigureLabels,
    ax: "Axes | None",
) -> "Axes":
    (origin, _), last = model.sample_summary.span, model.follow_up
    grid = np.linspace(origin, last, _TIMES) if times is None else np.sort(read_times(model, times))
    population = population_for(model, data, "plot.survival() with no `newdata`")
    interventions = interventions_of(model, population, by)
    found = average_in(Quantity.read(model, "survival", grid), population, interventions, level)
    ax = survival_axes(ax, words.time)
    ax.set_ylabel("Adjusted survival" if by else "Population-averaged survival")
    entries = _draw_averages(ax, grid, interventions, found, words)
    beyond = mark_follow_up(ax, last)
    legend(ax, [*entries, beyond], legend_title(found, level))
    return ax


def quantiles(
    model: Model, by: Any, q: Any, data: Any, level: float, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    levels = np.linspace(0.05, 0.8, 31) if q is None else np.sort(read_levels(q))
    population = population_for(model, data, "plot.quantiles() with no `data`")
    interventions = interventions_of(model, population, by)
    found = average_in(Quantity.read(model, "quantile", levels), population, interventions, level)
    require_some_finite(model, found, "Give a lower `q`, or use plot.survival(by=).")
    ax = axes_for(ax, "Quantile level", f"Mean population quantile of {words.noun}")
    entries = _draw_averages(ax, levels, interventions, found, words)
    if np.isinf(found.estimate).any():
        ax.set_ylim(0, top_short_of_infinity(ax, found, 3 * model.follow_up))
    beyond = mark_follow_up(ax, model.follow_up, axis="y")
    legend(ax, [*entries, beyond], legend_title(found, level))
    return ax


def population_for(model: Model, data: Any, purpose: str) -> Population:
    if data is None:
        model.rows(purpose)
    return read_population([model], data)


def interventions_of(model: Model, population: Population, by: Any) -> list[Intervention]:
    """Return an intervention for each combination of the levels of `by`."""
    names, frame = read_by(by), Frame(population.table)
    for name in set(names) & set(frame.names):
        distinct = frame.raw(name).nunique()
        if distinct > MOST_CURVES:
            raise DataError(
                f"{name!r} has {distinct:,} distinct values, too many for a curve each. "
                f"Use plot.effect({name!r})."
            )
    levels = [values_of([model], name, population) for name in names]
    check_count(int(np.prod([len(each) for each in levels])), MOST_CURVES, "groups")
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*levels)]


def average_in(
    quantity: Quantity, population: Population, interventions: Sequence[Intervention], level: float
) -> PredictionColumns:
    """Return the averages with their intervals, with a row for each intervention."""
    with held_warnings() as held:
        found = averages(quantity, population, interventions)
    # Many interventions can give one warning, as when a spline is extrapolated.
    warn_once_each(held)
    return quantity.columns(found, level)


def _draw_averages(
    ax: "Axes",
    x: Array,
    interventions: Sequence[Intervention],
    found: PredictionColumns,
    words: FigureLabels,
) -> list[tuple[Any, str]]:
    entries = []
    for i, intervention in enumerate(interventions):
        line = banded(ax, x, found.estimate[i], found.lower[i], found.upper[i], i)
        label = words.describe(intervention) or "All"
        entries.append((line, noting_infinity(label, found.estimate[i])))
    return entries


def noting_infinity(label: str, estimate: Array) -> str:
    return f"{label} (infinite)" if np.isinf(estimate).all() else label


def legend_title(found: PredictionColumns, level: float) -> str:
    if np.isinf(found.estimate).any():
        return f"{interval_title(level)}\nInfinite where not drawn"
    return interval_title(level)


def require_some_finite(model: Model, found: PredictionColumns, advice: str) -> None:
    if np.isinf(found.estimate).all():
        raise HaftError(
            f"There is nothing to draw: every average is infinite, because {why_infinite(model)}. "
            + advice
        )


def top_short_of_infinity(ax: "Axes", found: PredictionColumns, ceiling: float) -> float:
    """Choose the top of an axis that a curve rises without bound. Most of it stays in view."""
    _, top = ax.get_ylim()
    return min(top, max(ceiling, 2 * float(np.nanmedian(finite(found.estimate)))))
