"""Figures of what is penalized: a smooth's curves, a ridge's coefficients, a flexible law."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from haftreg._types import Array
from haftreg.diagnostics.residuals import range_of_errors
from haftreg.errors import HaftError, check_choice, listing
from haftreg.expressions.penalized import curve_columns
from haftreg.inference.wald import critical_value, wald_limits
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart
from haftreg.numerics.linear_algebra import errors_from
from haftreg.plots.canvas import (
    GREY,
    MOST_CURVES,
    axes_for,
    banded,
    check_count,
    colour,
    interval_title,
    legend,
    literal,
    rug,
    shade,
)
from haftreg.plots.labels import FigureLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_MOST_MARKS = 2_000
_MOST_LABELS = 40


def term(
    model: Model, name: str, part: str, level: float, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    check_choice("part", part, list(model.parts))
    source, z = _find(model, name, part), critical_value(level)
    model.warn_if_failed()
    own = model.parts[part]
    places = own.slice.start + np.array(own.design.penalized_terms[source])
    if own.design.variables[source].expression.penalized_by == "s":
        return _curves(model, own, source, places, level, words, ax)
    variable = own.design.variables[source]
    label = variable.expression.label
    names = [_ridge_name(model.names[j][1][len(label) + 1 : -1], words) for j in places]
    values, rows = model.params[places], -np.arange(len(places))
    xlabel = f"Coefficient of {_quantity(own)}, with its {100 * level:g}% interval"
    ax = axes_for(ax, xlabel, words.variable(variable), 1.3 + 0.25 * min(len(names), _MOST_LABELS))
    ax.hlines(rows, *wald_limits(values, model.standard_errors[places], z), color=colour(0))
    ax.plot(values, rows, "o", color=colour(0))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    stride = 1 + (len(names) - 1) // _MOST_LABELS
    ax.set_yticks(rows[::stride], [literal(name) for name in names[::stride]])
    return ax


def _ridge_name(name: str, words: FigureLabels) -> str:
    """Label one coefficient of a ridge, such as age or centre[3]."""
    column, _, level = name.partition("[")
    if not level or not name.endswith("]"):
        return words.name(name)
    return f"{words.name(column)}[{words.value(column, level[:-1])}]"


def _find(model: Model, name: str, part: str) -> str:
    """Find a term as it was written, or if that is enough, as s(x) or x."""
    design, wanted = model.parts[part].design, str(name).replace(" ", "")
    near = []
    for source in design.penalized_terms:
        variable = design.variables[source]
        if wanted == variable.expression.label.replace(" ", ""):
            return source
        argument = variable.learned.get("argument", "").replace(" ", "")
        if wanted in (f"s({argument})", argument) or name in variable.expression.columns:
            near.append(source)
    if len(near) == 1:
        return near[0]
    known = [f"{label} in the {title}" for title, label in model.penalized_terms]
    raise HaftError(
        f"{name!r} does not name one penalized term of the {part}. The model has "
        f"{listing(known, 20) or 'none'}. For any other term, use plot.effect(), and for a "
        "flexible law plot.errors()."
    )


def _quantity(part: ModelPart) -> str:
    return part.role.title.partition(": ")[2]


def _curves(
    model: Model,
    part: ModelPart,
    source: str,
    places: Array,
    level: float,
    words: FigureLabels,
    ax: "Axes | None",
) -> "Axes":
    variable = part.design.variables[source]
    learned, smoothing = variable.learned, model.estimate.smoothing
    assert smoothing is not None
    levels, knots = learned.get("levels", [None]), learned["knots"]
    check_count(len(levels), MOST_CURVES, "curves")
    argument = replace(variable.expression, source=learned["argument"])
    xlabel = words.variable(replace(variable, expression=argument))
    ax = axes_for(ax, xlabel, f"Effect on {_quantity(part)}")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    coefficients, entries = np.nan_to_num(model.estimate.vector), []
    for i, own in enumerate(np.split(places, len(levels))):
        seen = _fitted_values(model, source, i)
        low, high = (knots[0], knots[-1]) if seen is None else (seen[0], seen[-1])
        x = np.linspace(low, high, _POINTS)
        columns = curve_columns(learned, x, i)
        value = columns @ coefficients[own]
        se = errors_from(columns @ model.estimate.root[own])
        line = banded(ax, x, value, *wald_limits(value, se, critical_value(level)), i)
        if levels[i] is None:
            name = words.variable(variable)
        else:
            name = words.value(":".join(learned.get("by", ())), levels[i])
        entries.append((line, f"{name}, edf {smoothing.edf[own].sum():.2f}"))
        if seen is not None:
            marks = np.append(seen[: -1 : 1 + len(seen) // _MOST_MARKS], seen[-1])
            rug(ax, marks, "black" if levels[i] is None else colour(i))
    legend(ax, entries, interval_title(level))
    return ax


def _fitted_values(model: Model, source: str, curve: int) -> Array | None:
    """Return the distinct values of x in one curve's rows, if the model has its rows."""
    if model.sample is None:
        return None
    variable, values = model.sample.learned(source)
    knots, centres = variable.learned["knots"], variable.learned["centres"]
    # A curve's columns are zero in other rows. The first is x, scaled to the knots and centred.
    own = np.split(np.array(values), len(centres))[curve]
    unit = own[0, own.any(axis=0)] + centres[curve, 0]
    return np.unique(knots[0] + (knots[-1] - knots[0]) * unit)


def errors(model: Model, level: float, ax: "Axes | None") -> "Axes":
    flexible, z = model.family.flexible, critical_value(level)
    if flexible is None:
        raise HaftError(
            "plot.errors() draws a flexible law, and this fit's law is its family's. "
            "Refit with update(flexible=True), or check the family with plot.qq()."
        )
    model.warn_if_failed()
    bent = flexible.at(model.estimate.coefficients["shape"])
    with np.errstate(all="ignore"):
        # Start from the middle 99% of both laws, and take in every event.
        ends = np.array(
            [law.inverse_survival(np.log([0.995, 0.005])) for law in (bent.law, flexible.base)]
        )
        seen = None if model.sample is None else range_of_errors(model)
        low, high = min([ends.min(), *(seen or ())]), max([ends.max(), *(seen or ())])
        e = np.linspace(low, high, 2 * _POINTS)
        log_density, _, _, slopes, _ = bent.kernel_with_slopes("density", e)
        se = errors_from(slopes.T @ model.estimate.root[model.parts["shape"].slice])
        density, lower, upper = np.exp([log_density, *wald_limits(log_density, se, z)])
        own = np.exp(flexible.base.density(e)[0])
    ax = axes_for(ax, "Standardized error", "Density")
    entries = [
        (
            banded(ax, e, density, lower, upper, 0),
            f"flexible, edf {model.edf['shape', 'flexible']:.2f}",
        )
    ]
    entries.append((ax.plot(e, own, color="black", linestyle="--")[0], model.family.title))
    if seen is not None and (low < seen[0] or seen[1] < high):
        shades = [
            shade(ax, *span) for span in ((low, seen[0]), (seen[1], high)) if span[0] < span[1]
        ]
        entries.append((shades[0], "no events here"))
    top = max(density.max(), own.max())
    ax.set(xlim=(low, high), ylim=(0, 1.05 * np.clip(np.nanmax(upper), top, 2 * top)))
    legend(ax, entries, interval_title(level))
    return ax
