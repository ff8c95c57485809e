"""The figure of one penalized term: a smooth's curves, or a ridge's coefficients."""

from typing import TYPE_CHECKING

import numpy as np

from haftreg._types import Array
from haftreg.errors import HaftError, check_choice, listing
from haftreg.expressions.penalized import curve_columns
from haftreg.inference.wald import critical_value, wald_limits
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart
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
)
from haftreg.plots.groups import value_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_MOST_MARKS = 2_000
_MOST_LABELS = 40


def term(model: Model, name: str, part: str, level: float, ax: "Axes | None") -> "Axes":
    check_choice("part", part, list(model.parts))
    source, z = _find(model, name, part), critical_value(level)
    model.warn_if_failed()
    own = model.parts[part]
    places = own.slice.start + np.array(own.design.penalized_terms[source])
    if own.design.variables[source].expression.penalized_by == "s":
        return _curves(model, own, source, places, level, ax)
    label = own.design.variables[source].expression.label
    names = [model.names[j][1][len(label) + 1 : -1] for j in places]
    values, rows = model.params[places], -np.arange(len(places))
    xlabel = f"Coefficient of {_quantity(own)}, with its {100 * level:g}% interval"
    ax = axes_for(ax, xlabel, label, 1.3 + 0.25 * min(len(names), _MOST_LABELS))
    ax.hlines(rows, *wald_limits(values, model.standard_errors[places], z), color=colour(0))
    ax.plot(values, rows, "o", color=colour(0))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    stride = 1 + (len(names) - 1) // _MOST_LABELS
    ax.set_yticks(rows[::stride], [literal(name) for name in names[::stride]])
    return ax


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
        f"{listing(known, 20) or 'none'}. For any other term, use plot.effect()."
    )


def _quantity(part: ModelPart) -> str:
    return part.role.title.partition(": ")[2]


def _curves(
    model: Model, part: ModelPart, source: str, places: Array, level: float, ax: "Axes | None"
) -> "Axes":
    variable = part.design.variables[source]
    learned, smoothing = variable.learned, model.estimate.smoothing
    assert smoothing is not None
    levels, knots = learned.get("levels", [None]), learned["knots"]
    check_count(len(levels), MOST_CURVES, "curves")
    ax = axes_for(ax, learned["argument"], f"Effect on {_quantity(part)}")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    coefficients, entries = np.nan_to_num(model.estimate.vector), []
    for i, own in enumerate(np.split(places, len(levels))):
        seen = _fitted_values(model, source, i)
        low, high = (knots[0], knots[-1]) if seen is None else (seen[0], seen[-1])
        x = np.linspace(low, high, _POINTS)
        columns = curve_columns(learned, x, i)
        value = columns @ coefficients[own]
        se = np.linalg.norm(columns @ model.estimate.root[own], axis=1)
        line = banded(ax, x, value, *wald_limits(value, se, critical_value(level)), i)
        name = variable.expression.label if levels[i] is None else value_name(levels[i])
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
