"""The fitted incidences, drawn over Aalen and Johansen's."""

from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.competing_risks.causes import Causes
from haftreg.competing_risks.incidence import average, keep_rows
from haftreg.design.response import Times
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import HaftError
from haftreg.plots.canvas import GREY, axes_for, colour, legend
from haftreg.plots.nonparametric import nonparametric_curve
from haftreg.prediction.subjects import read_subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 21
_POINTS = 100
_DASHES = ("--", ":", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))


def plot_incidence(causes: Causes, by: str | None, ax: "Axes | None") -> "Axes":
    models = list(causes.models.values())
    samples = [model.rows("plot_incidence()") for model in models]
    events = np.array([sample.times.kind == EXACT for sample in samples])
    times, weights = samples[0].times, samples[0].case_weights
    groups = _groups(samples, by)
    if len(groups) * len(models) > _MOST_CURVES:
        raise HaftError(
            f"This plot takes up to {_MOST_CURVES} curves, not {len(models)} causes in "
            f"{len(groups):,} groups. Choose a column with fewer values for `by`."
        )
    causes.warn_if_failed()
    everyone = [read_subjects(model, None) for model in models]
    ax = axes_for(ax, "Time", "Cumulative incidence")
    keys = {}
    for g, (label, rows) in enumerate(groups.items()):
        some = times.take(rows)
        # With delayed entry, both curves are of those who are alive at the group's first entry.
        first = causes.first.facts.span[0] if some.entry is None else some.entry.min()
        given = None if some.entry is None else np.full(len(rows), first)
        grid = first + (some.time.max() - first) * np.linspace(0, 1, _POINTS) ** 2
        subjects = [keep_rows(each, rows) for each in everyone]
        fitted = average(causes, subjects, grid, weights[rows] / weights[rows].sum(), given).value
        at, observed = aalen_johansen(some.time, events[:, rows], weights[rows], some.entry)
        for k, name in enumerate(causes.models):
            # The colours tell the groups apart, or else the causes, and the dashes the causes.
            tint = colour(k if by is None else g)
            dashes = "--" if by is None else _DASHES[k % len(_DASHES)]
            steps = np.append(0.0, observed[k])
            x, y = [first, *at, grid[-1]], [*steps, steps[-1]]
            ax.step(x, y, where="post", color=tint, linewidth=1)
            (line,) = ax.plot(grid, fitted[k], linestyle=dashes, color=tint, linewidth=1.8)
            keys[k, g] = (line, name if by is None else f"{name}, {by} = {label}")
    ax.set_ylim(bottom=0)
    ax.margins(x=0.01)
    entries: list[tuple[Any, ...]] = [keys[i] for i in sorted(keys)]
    entries.append((*ax.plot([], [], color=GREY, linewidth=1), "Aalen-Johansen"))
    if by is None:
        entries.append((*ax.plot([], [], "--", color=GREY, linewidth=1.8), "fitted"))
    legend(ax, entries)
    return ax


def _groups(samples: list[Sample], by: str | None) -> dict[Any, Array]:
    """Return the positions of each group's rows."""
    if by is None:
        return {None: np.arange(len(samples[0]))}
    if not isinstance(by, str):
        raise HaftError(f"`by` takes the name of one column, not {by!r}.")
    sample = next((each for each in samples if by in each.inputs.frame.names), samples[0])
    labels, codes = sample.column(by).labels()
    groups = {labels[code]: np.flatnonzero(codes == code) for code in np.unique(codes[codes >= 0])}
    if (codes < 0).any():
        groups["missing"] = np.flatnonzero(codes < 0)
    return groups


def aalen_johansen(
    time: Array, events: Array, weights: Array, entry: Array | None
) -> tuple[Array, Array]:
    """Return the times of the events, and each cause's incidence after them.

    `events` has a line for each cause. Each fall in the Kaplan-Meier curve of all the causes is
    shared among them, by the weight of their events at that time.
    """
    any_event = events.any(axis=0)
    if not any_event.any():
        return np.empty(0), np.empty((len(events), 0))
    curve = nonparametric_curve(
        Times(np.where(any_event, EXACT, RIGHT), time, entry=entry), weights
    )
    at, places = np.unique(time[any_event], return_inverse=True)
    counts = np.array([np.bincount(places, (weights * line)[any_event]) for line in events])
    falls = curve.before - curve.survival
    return at, np.cumsum(falls * counts / counts.sum(axis=0), axis=1)
