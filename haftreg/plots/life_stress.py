"""What makes a plot of quantiles against a stress a life-stress plot: its axis, and the data."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import NUMBER
from haftreg.data.frame import Frame, Rows
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.model.model import Model
from haftreg.plots.canvas import colour, log_axis
from haftreg.prediction.population import Intervention, Population
from haftreg.report.terms import is_basis, levels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STRESSES = 12
"""A column with more values is no stress of a designed test."""
_MOST_COUNTS = 100
_ZEROS = {"Arrhenius": -273.15, "reciprocal": 0.0}
"""The value from which each scale of reciprocals counts."""
_KINDS = {EXACT: ("event", "x"), LEFT: ("event by this time", "v"), RIGHT: ("censored", "^")}
"""Each kind of row's name and marker. An interval is shown by its end, as left censoring is."""


def straight_scale(model: Model, column: str, x: Array) -> str | None:
    """Name the scale of a column on which the location is a straight line over some values.

    It is "log", "Arrhenius" or "reciprocal". The term's values tell, however it is spelt.
    """
    terms = [v for v in model.design.location.variables.values() if column in v.expression.columns]
    if len(terms) != 1 or not np.ptp(x):
        return None
    (term,) = terms
    if len(term.expression.columns) > 1 or levels_of(term) or is_basis(term):
        return None
    x = np.linspace(x.min(), x.max(), 9)
    values = term.evaluate(Rows(Frame(pd.DataFrame({column: x})))).first.values
    scales: dict[str | None, Array] = {None: x}
    if x[0] > 0:
        scales["log"] = np.log(x)
    scales |= {name: _reciprocal(zero, x) for name, zero in _ZEROS.items() if x[0] > zero}
    slopes = {name: np.diff(values) / np.diff(places) for name, places in scales.items()}
    for tolerance in (1e-9, 1e-3):  # The second allows for 273 in place of 273.15.
        for name, each in slopes.items():
            if np.allclose(each, each[0], rtol=tolerance, atol=0):
                return name
    return None


def _reciprocal(zero: float, x: Any) -> Any:
    """Return -1 / (x - zero), which rises with x."""
    with np.errstate(divide="ignore"):
        return -1 / (x - zero)


def _from_reciprocal(zero: float, place: Any) -> Any:
    return zero + _reciprocal(0.0, place)


def set_scale(ax: "Axes", scale: str) -> None:
    """Space the horizontal axis by a scale, with the ticks still in the column's own units."""
    if scale == "log":
        log_axis(ax, "x")
        return
    zero = _ZEROS[scale]
    ax.set_xscale(
        "function", functions=(partial(_reciprocal, zero), partial(_from_reciprocal, zero))
    )
    ax.set_xlabel(f"{ax.get_xlabel()}, on the {scale} scale")
    low, high = _reciprocal(zero, ax.dataLim.intervalx)
    margin = min(0.05 * (high - low), -high / 2)  # The place of an infinite value is zero.
    ax.set_xlim(*_from_reciprocal(zero, np.array([low - margin, high + margin])))


def tested_rows(
    model: Model,
    column: str,
    population: Population,
    groups: Sequence[Intervention],
    scale: str | None,
) -> list[pd.DataFrame]:
    """Count each group's fitted rows at each stress, time and kind, if the data are of a life test.

    They are if the column has few values, or has a scale of its own and nothing is averaged over.
    A row is shown only where the population has its values of the other columns.
    """
    sample = model.sample
    if sample is None or not model.supports("A nonparametric curve"):
        return []
    stress = sample.column(column)
    others = [name for name in model.design.columns if name != column]
    is_whole_model = scale is not None and set(others) <= set(groups[0])
    has_few = len(np.unique(stress.values)) <= _MOST_STRESSES
    if stress.kind != NUMBER or not (has_few or is_whole_model):
        return []
    times = sample.times.with_ties_merged()
    counts = sample.counts(model.is_sandwich)
    rows = pd.DataFrame(
        {"x": stress.values, "time": times.end, "kind": times.kind, "count": counts}
    )
    rows["kind"] = rows["kind"].replace(INTERVAL, LEFT)
    found = []
    for group in groups:
        kept = np.ones(len(rows), dtype=bool)
        for name in others:
            wanted = [group[name]] if name in group else Frame(population.table).raw(name).unique()
            kept &= sample.inputs.frame.raw(name).iloc[sample.positions].isin(wanted).to_numpy()
        found.append(rows[kept].groupby(["kind", "x", "time"], as_index=False).sum())
    return found if any(len(own) for own in found) else []


def draw_tested(ax: "Axes", tested: Sequence[pd.DataFrame]) -> list[tuple[Any, str]]:
    """Draw the rows of `tested_rows`, and return the entries for the legend.

    The groups stand a little apart, and a marker for several rows has their number beside it.
    """
    from matplotlib.transforms import ScaledTranslation

    with_counts = sum((rows["count"] > 1).sum() for rows in tested) <= _MOST_COUNTS
    entries = []
    for kind, (label, shape) in _KINDS.items():
        for g, rows in enumerate(tested):
            own = rows[rows["kind"] == kind]
            if own.empty:
                continue
            inches = (g - (len(tested) - 1) / 2) * min(0.14, 0.44 / len(tested))
            shifted = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            tint = colour(g) if len(tested) > 1 else "black"
            style = _marker_style(shape, tint)
            ax.scatter(own["x"], own["time"], transform=shifted, zorder=3, clip_on=False, **style)
            ax.update_datalim(own[["x", "time"]].to_numpy())
            for _, x, time, count in own[with_counts & (own["count"] > 1)].to_numpy():
                ax.annotate(
                    f"{count:,.0f}",
                    (x, time),
                    xycoords=shifted,
                    xytext=(3, 2 if kind == RIGHT else -8),
                    textcoords="offset points",
                    color=tint,
                    fontsize="x-small",
                    annotation_clip=False,
                )
        if any((rows["kind"] == kind).any() for rows in tested):
            entries.append((ax.scatter([], [], **_marker_style(shape, "black")), label))
    ax.autoscale_view()
    return entries


def _marker_style(shape: str, tint: str) -> dict[str, Any]:
    paint = {"color": tint} if shape == "x" else {"facecolors": "none", "edgecolors": tint}
    return {"marker": shape, "s": 24, "linewidths": 0.9, **paint}
