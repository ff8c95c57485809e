"""The fitted incidences, drawn over Aalen and Johansen's."""

from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.competing_risks.causes import Causes, Incidence
from haftreg.data.column import Column
from haftreg.design.cases import Times
from haftreg.design.sample import Sample
from haftreg.diagnostics.nonparametric import nonparametric_curve
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.plots.canvas import GREY, axes_for, banded, colour, dashes, interval_title, legend
from haftreg.plots.groups import split_rows
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.delta import average
from haftreg.prediction.population import read_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 21
_POINTS = 100
_LEVEL = 0.95


def plot_incidence(causes: Causes, by: Any, labels: Any, ax: "Axes | None") -> "Axes":
    models = list(causes.models.values())
    words = FigureLabels(labels, models, others=causes.models)
    samples = [model.rows("plot_incidence()") for model in models]
    events = np.array([sample.times.kind == EXACT for sample in samples])
    times, weights = samples[0].times.with_ties_merged(), samples[0].case_weights
    columns = {name: _column(samples, name) for name in read_by(by)}
    groups, places = split_rows(columns, len(weights), max(1, _MOST_CURVES // len(models)), words)
    whole = Incidence.of(causes, None)
    whole.warn_if_doubtful(is_conditional=True)
    everyone = whole.subjects(None)
    ax = axes_for(ax, words.time, "Cumulative incidence")
    keys = {}
    for g, values in enumerate(groups):
        rows = np.flatnonzero(places == g)
        some = times.take(rows)
        # With delayed entry, both curves are of those who are alive at the group's first entry.
        first = causes.first.sample_summary.span[0] if some.entry is None else some.entry.min()
        given = None if some.entry is None else np.full(len(rows), first)
        grid = first + (some.time.max() - first) * np.linspace(0, 1, _POINTS) ** 2
        incidence, shares = Incidence.of(causes, grid), weights[rows] / weights[rows].sum()
        with np.errstate(all="ignore"):
            mean = average(incidence, everyone.only(rows), shares, given)
        fitted, _, lower, upper = incidence.columns(mean, _LEVEL)
        at, observed = aalen_johansen(some.time, events[:, rows], weights[rows], some.entry)
        for k, name in enumerate(map(words.name, causes.models)):
            # The colours tell the groups apart, or else the causes, and the dashes the causes.
            i = g if columns else k
            steps = np.append(0.0, observed[k])
            x, y = [first, *at, grid[-1]], [*steps, steps[-1]]
            ax.step(x, y, where="post", color=colour(i), linewidth=1)
            line = banded(ax, grid, fitted[k], lower[k], upper[k], i)
            line.set(linestyle=dashes(1 + k if columns else 1), linewidth=1.8)
            keys[k, g] = (line, f"{name}, {words.key(values)}" if columns else name)
    ax.set_ylim(bottom=0)
    ax.margins(x=0.01)
    entries: list[tuple[Any, ...]] = [keys[i] for i in sorted(keys)]
    entries.append((*ax.plot([], [], color=GREY, linewidth=1), "Aalen-Johansen"))
    if not columns:
        entries.append((*ax.plot([], [], "--", color=GREY, linewidth=1.8), "fitted"))
    legend(ax, entries, interval_title(_LEVEL))
    return ax


def _column(samples: list[Sample], name: str) -> Column:
    """Read a column from the data of any cause that has it."""
    sample = next((each for each in samples if name in each.inputs.frame.names), samples[0])
    return sample.column(name)


def aalen_johansen(
    time: Array, events: Array, weights: Array, entry: Array | None
) -> tuple[Array, Array]:
    """Return the times of the events, and each cause's incidence after them.

    `events` has a row for each cause. Each fall in the Kaplan-Meier curve of all the causes is
    shared among them, by the weight of their events at that time.
    """
    any_event = events.any(axis=0)
    if not any_event.any():
        return np.empty(0), np.empty((len(events), 0))
    curve = nonparametric_curve(
        Times(np.where(any_event, EXACT, RIGHT), time, entry=entry), weights
    )
    at, places = np.unique(time[any_event], return_inverse=True)
    counts = np.array([np.bincount(places, (weights * own)[any_event]) for own in events])
    falls = curve.before - curve.survival
    return at, np.cumsum(falls * counts / counts.sum(axis=0), axis=1)
