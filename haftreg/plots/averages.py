"""Figures of population averages: adjusted survival and quantiles."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.errors import DataError, HaftError, held_warnings, warn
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
from haftreg.plots.curves import follow_up
from haftreg.plots.groups import describe
from haftreg.prediction.individual import why_infinite
from haftreg.prediction.intervals import PredictionColumns
from haftreg.prediction.interventions import (
    Intervention,
    Population,
    levels_of,
    read_by,
    read_population,
)
from haftreg.prediction.population import averages
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import read_levels, read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES = 150


def survival(
    model: Model, by: Any, data: Any, times: Any, level: float, ax: "Axes | None"
) -> "Axes":
    (origin, _), last = model.sample_summary.span, follow_up(model)
    grid = np.linspace(origin, last, _TIMES) if times is None else np.sort(read_times(model, times))
    population = population_for(model, data, "plot.survival() with no `newdata`")
    interventions = interventions_of(model, population, by)
    found = average_in(Quantity.read(model, "survival", grid), population, interventions, level)
    ax = survival_axes(ax)
    ax.set_ylabel("Adjusted survival" if by else "Mean survival")
    entries = _draw_averages(ax, grid, interventions, found)
    beyond = mark_follow_up(ax, last)
    legend(ax, [*entries, beyond], legend_title(found, level))
    return ax


def quantiles(model: Model, by: Any, q: Any, data: Any, level: float, ax: "Axes | None") -> "Axes":
    levels = np.linspace(0.05, 0.8, 31) if q is None else np.sort(read_levels(q))
    population = population_for(model, data, "plot.quantiles() with no `data`")
    interventions = interventions_of(model, population, by)
    found = average_in(Quantity.read(model, "quantile", levels), population, interventions, level)
    require_some_finite(model, found, "Give a lower `q`, or use plot.survival(by=).")
    ax = axes_for(ax, "Quantile level", "Mean population quantile of time")
    entries = _draw_averages(ax, levels, interventions, found)
    if np.isinf(found.estimate).any():
        ax.set_ylim(0, top_short_of_infinity(ax, found, 3 * follow_up(model)))
    beyond = mark_follow_up(ax, follow_up(model), axis="y")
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
    levels = [levels_of([model], name, population) for name in names]
    check_count(int(np.prod([len(each) for each in levels])), MOST_CURVES, "groups")
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*levels)]


def average_in(
    quantity: Quantity, population: Population, interventions: Sequence[Intervention], level: float
) -> PredictionColumns:
    """Return the averages with their intervals, with a row for each intervention."""
    z = quantity.critical_value(level)
    with held_warnings() as held:
        found = averages(quantity, population, interventions)
    # Many interventions can give one warning, as when a spline is extrapolated.
    for message, category in {str(each): type(each) for each in held}.items():
        warn(message, category)
    with np.errstate(all="ignore"):
        return quantity.interval(found.value, found.se, z)


def _draw_averages(
    ax: "Axes", x: Array, interventions: Sequence[Intervention], found: PredictionColumns
) -> list[tuple[Any, str]]:
    entries = []
    for i, intervention in enumerate(interventions):
        line = banded(ax, x, found.estimate[i], found.lower[i], found.upper[i], i)
        entries.append((line, noting_infinity(describe(intervention) or "All", found.estimate[i])))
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
