"""A population average against one covariate: a curve for a number, and points for a factor."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import NUMBER
from haftreg.data.frame import Frame
from haftreg.errors import (
    DataError,
    HaftError,
    check_choice,
    listing,
    suggest,
)
from haftreg.model.model import Model
from haftreg.plots import life_stress
from haftreg.plots.averages import (
    average_in,
    interventions_of,
    legend_title,
    noting_infinity,
    population_for,
    require_some_finite,
    top_short_of_infinity,
)
from haftreg.plots.canvas import (
    MOST_CURVES,
    axes_for,
    banded,
    check_count,
    colour,
    colour_cycle,
    dashes,
    finite,
    legend,
    literal,
    log_axis,
    mark_follow_up,
    marker,
    rug,
)
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.intervals import PredictionColumns
from haftreg.prediction.population import (
    KINDS,
    Population,
    read_by,
    read_settings,
    values_of,
)
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import read_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_VALUES = 60
_FEW_VALUES = 12
_KIND_NAMES = {"quantile": "Quantile of {}", "survival": "Survival", "rmst": "Restricted mean {}"}


def effect(
    model: Model,
    column: str,
    *,
    kind: str,
    at: Any,
    by: Any,
    values: Any,
    data: Any,
    level: float,
    words: FigureLabels,
    ax: "Axes | None",
) -> "Axes":
    check_choice("kind", kind, KINDS)
    known = model.design.columns
    if not isinstance(column, str) or column not in known:
        raise DataError(
            f"{column!r:.60} is not among the model's columns, {listing(known, 20)}."
            + suggest(str(column), known)
        )
    if column in read_by(by):
        raise HaftError(f"{column!r} is on the axis, so it cannot be in `by` too.")
    quantity = Quantity.read(model, kind, at)
    population = population_for(model, data, "plot.effect() with no `data`")
    groups = interventions_of(model, population, by)
    n_curves = len(groups) * len(quantity.at)
    check_count(n_curves, MOST_CURVES, "curves")
    seen = _numbers_seen(model, population, column)
    settings = _settings(model, population, column, values, seen)
    interventions = [{**group, column: value} for group in groups for value in settings]
    found = average_in(quantity, population, interventions, level)
    require_some_finite(model, found, "Give a lower `at`, or use kind='survival' or 'rmst'.")

    scale, tested = None, []
    if kind == "quantile" and seen is not None:
        scale = life_stress.straight_scale(model, column, np.append(seen, settings))
        tested = life_stress.tested_rows(model, column, population, groups, scale)

    # With the data shown, the axis has the name of the time, and the keys need not repeat it.
    plain = FigureLabels(None) if tested else words
    names = [_quantity_name(model, kind, each, plain) for each in quantity.at]
    ylabel = names[0] if len(names) == 1 else _KIND_NAMES[kind].format(words.noun)
    ax = axes_for(ax, words.name(column), words.time if tested else ylabel)
    if kind == "quantile" and model.family.log:
        log_axis(ax, "y")
    entries: list[tuple[Any, str] | None] = []
    for i, (g, k) in enumerate(itertools.product(range(len(groups)), range(len(names)))):
        curve = PredictionColumns(
            *(x.reshape(len(groups), len(settings), -1)[g, :, k] for x in found)
        )
        if seen is None:
            key = _draw_levels(ax, curve, i, n_curves)
        elif len(tested) > 1:  # A group's curves have the colour of its points.
            key = banded(ax, np.array(settings), curve.estimate, curve.lower, curve.upper, g)
            key.set_linestyle(dashes(k + len(names) * colour_cycle(g)))
        else:
            key = banded(ax, np.array(settings), curve.estimate, curve.lower, curve.upper, i)
            if len(settings) <= _FEW_VALUES and not tested:
                key.set(marker=marker(i), markersize=4)
        label = words.describe(groups[g])
        if len(names) > 1 or tested:
            label = f"{label}: {names[k]}" if label else names[k]
        entries.append((key, noting_infinity(label or "Population average", curve.estimate)))
    if seen is None:
        ax.set_xticks(range(len(settings)), [literal(words.value(column, x)) for x in settings])
        ax.set_xlim(-0.5, len(settings) - 0.5)
    elif tested:
        entries += life_stress.draw_tested(ax, tested)
    else:
        rug(ax, seen)
    if scale is not None:
        life_stress.set_scale(ax, scale)
    if kind == "quantile":
        if np.isinf(found.estimate).any() and model.family.log:
            top = top_short_of_infinity(ax, found, 20 * model.follow_up)
            lowest = np.nanmin(
                [*finite(found.estimate).flat, *(rows["time"].min() for rows in tested)]
            )
            ax.set_ylim(lowest / 2, top)
        entries.append(mark_follow_up(ax, model.follow_up, axis="y"))
    legend(ax, entries, legend_title(found, level))
    return ax


def _quantity_name(model: Model, kind: str, at: float, words: FigureLabels) -> str:
    if kind == "quantile":
        return f"Median {words.noun}" if at == 0.5 else f"{100 * at:g}% quantile of {words.noun}"
    if kind == "survival":
        name = f"Survival at {words.moment(at)}"
    else:
        name = f"Mean {words.noun} up to {at:,g}"
    return f"{name}, beyond the follow-up" if at > model.follow_up else name


def _numbers_seen(model: Model, population: Population, column: str) -> Array | None:
    """Return the distinct values of a numeric column, or None if it is a set of levels."""
    frame = Frame(population.table)
    as_factor = any(
        variable.levels is not None and column in variable.expression.columns
        for variable in model.design.variables.values()
    )
    if column not in frame.names:
        return None if as_factor else np.empty(0)
    if frame.column(column).kind != NUMBER:
        return None
    numbers = frame.column(column).values
    seen = np.unique(numbers[np.isfinite(numbers)])
    is_indicator = seen.tolist() in ([0, 1], [1, 2])
    return None if is_indicator or (as_factor and len(seen) <= MOST_CURVES) else seen


def _settings(
    model: Model, population: Population, column: str, values: Any, seen: Array | None
) -> list[Any]:
    """Return the values of the column at which to draw."""
    if seen is None and values is None:
        return values_of([model], column, population)
    if seen is None:
        interventions, _ = read_settings([model], population, column, values, None)
        return [intervention[column] for intervention in interventions]
    if values is not None:
        numbers = read_numbers(values, "values")
        if not np.isfinite(numbers).all():
            raise DataError(f"`values` must be finite values of {column!r}.")
        return np.unique(numbers).tolist()
    if len(seen) < 2:
        raise DataError(f"`data` gives no range of {column!r}. Give the `values` to draw at.")
    # Half the values follow the data, since that is where a spline bends.
    places = np.linspace(0, 1, _VALUES // 2)
    return np.union1d(seen[0] + places * (seen[-1] - seen[0]), np.quantile(seen, places)).tolist()


def _draw_levels(ax: "Axes", curve: PredictionColumns, i: int, n_curves: int) -> Any:
    """Draw a point and its interval at each level, beside those of the other curves."""
    x = np.arange(len(curve.estimate)) + (i - (n_curves - 1) / 2) * min(0.15, 0.7 / n_curves)
    ax.plot([x, x], finite([curve.lower, curve.upper]), color=colour(i))
    (points,) = ax.plot(x, finite(curve.estimate), marker(i), color=colour(i))
    return points
