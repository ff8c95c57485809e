"""A comparison's figure: several models' survival curves on one set of axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.comparison.curves import Prediction
from haftreg.comparison.entries import Entry
from haftreg.comparison.fingerprints import all_agree
from haftreg.data.frame import Frame
from haftreg.errors import HaftError, warn
from haftreg.plots import nonparametric
from haftreg.plots.canvas import (
    DASHES,
    GREY,
    check_count,
    colour,
    legend,
    line_style,
    mark_follow_up,
    survival_axes,
)
from haftreg.plots.curves import time_axis
from haftreg.plots.groups import FigureLabels, subject_names
from haftreg.plots.nonparametric import nonparametric_curve
from haftreg.prediction.subjects import read_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS = 200


def plot_subjects(
    entries: Mapping[str, Entry], newdata: Any, times: Any, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    for name, entry in entries.items():
        if entry.ignores_entry:
            raise HaftError(
                f"{name} is a lifelines Cox fit with delayed entry, which lifelines' baseline "
                "hazard ignores, so its curves would be wrong. Fit it with haftreg.cox()."
            )
    grid, last = _grid(entries, times, 0.0), _end_of_follow_up(entries)
    models = [entry.model for entry in entries.values() if entry.model is not None]
    if times is None and models:
        # A subject whose curve is flat within the follow-up needs a longer axis.
        table = Frame.of(newdata, copy=False).table
        end = np.median([time_axis(model, table, None, None).times[-1] for model in models])
        grid = np.linspace(0.0, max(end, grid[-1]), _POINTS)
    # Our own models go first, since they say best what is wrong with new data.
    ours_first = sorted(entries, key=lambda name: entries[name].model is None)
    found = {name: entries[name].curves(newdata, grid) for name in ours_first}
    curves = {_legend(name, entry): found[name] for name, entry in entries.items()}
    columns = [column for model in models for column in model.design.columns]
    subjects = subject_names(newdata, columns or Frame.of(newdata, copy=False).names, words)
    check_count(len(subjects), len(DASHES), "subjects")
    return compared_survival(curves, subjects, last, survival_axes(ax, words.time))


def plot_means(
    entries: Mapping[str, Entry], times: Any, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    for entry in entries.values():
        if entry.model is not None:
            entry.model.require("A nonparametric curve")
    with_rows = {name: entry for name, entry in entries.items() if entry.rows is not None}
    if not with_rows:
        raise HaftError("None of these models holds its rows to average over. Pass new data.")
    if not all_agree(entry.fingerprint for entry in with_rows.values()):
        raise HaftError(
            "The models have different rows, responses or weights, so no one nonparametric curve "
            "goes with them all. Pass new data."
        )
    for name in entries:
        if name not in with_rows:
            warn(f"{name} is left out. It does not hold its rows to average over.")
    rows = next(entry.rows for entry in with_rows.values() if entry.rows is not None)
    sample, origin = rows.sample, min(0.0, float(rows.sample.times.time.min()))
    observed = nonparametric_curve(sample.times.with_ties_merged(), sample.case_weights, origin)
    start = observed.start
    grid, curves = _grid(with_rows, times, start), {}
    for name, entry in with_rows.items():
        assert entry.rows is not None
        curve = entry.rows.mean_curve(grid)
        if start > origin:  # With delayed entry, the data tell survival from the first entry on.
            (reached,) = entry.rows.mean_curve(np.array([start])).survival
            kept = curve.times >= start
            curve = curve._replace(times=curve.times[kept], survival=curve.survival[kept] / reached)
        curves[_legend(name, entry)] = curve
    ax = compared_means(
        curves, observed, _end_of_follow_up(with_rows), survival_axes(ax, words.time)
    )
    if start > origin:
        ax.set_ylabel(f"Survival from {words.moment(start)}")
    return ax


def _grid(entries: Mapping[str, Entry], times: Any, start: float) -> Array:
    if times is not None:
        return np.sort(read_numbers(times, "times"))
    return np.linspace(start, 2 * max(entry.last_time for entry in entries.values()), _POINTS)


def _end_of_follow_up(entries: Mapping[str, Entry]) -> float:
    """Return the last recorded time. A saved model has only a round number above it."""
    return min(
        entry.last_time if entry.rows is None else float(entry.rows.sample.times.end.max())
        for entry in entries.values()
    )


def _legend(name: str, entry: Entry) -> str:
    return name if entry.failure is None else f"{name} (did not converge)"


def compared_survival(
    curves: Mapping[str, list[Prediction]], subjects: Sequence[str], last: float, ax: "Axes"
) -> "Axes":
    """Draw some subjects' curves, with a colour for each model and dashes for each subject."""
    entries = []
    for i, (name, own) in enumerate(curves.items()):
        for dashes, curve in zip(DASHES, own, strict=False):
            _draw(ax, curve, color=colour(i), linestyle=dashes)
        entries.append((*ax.plot([], [], color=colour(i)), _named(name, own[0])))
    title = subjects[0] if len(subjects) == 1 else None
    if title is None:
        for dashes, subject in zip(DASHES, subjects, strict=False):
            entries.append((*ax.plot([], [], color=GREY, linestyle=dashes), subject))
    legend(ax, [*entries, mark_follow_up(ax, last)], title)
    return ax


def compared_means(
    curves: Mapping[str, Prediction],
    observed: nonparametric.Curve,
    last: float,
    ax: "Axes",
) -> "Axes":
    """Draw each model's mean curve over the one that assumes no model."""
    (line,) = ax.plot(*observed.corners(), color=GREY, linewidth=3, alpha=0.6)
    entries: list[tuple[Any, str]] = [(line, observed.name)]
    for i, (name, curve) in enumerate(curves.items()):
        entries.append((_draw(ax, curve, linewidth=1.3, **line_style(i)), _named(name, curve)))
    legend(ax, [*entries, mark_follow_up(ax, last)])
    return ax


def _draw(ax: "Axes", curve: Prediction, **style: Any) -> Any:
    if curve.is_staircase:
        style |= {"drawstyle": "steps-post", "marker": "o", "markevery": [-1]}
    (line,) = ax.plot(curve.times, curve.survival, **style)
    return line


def _named(name: str, curve: Prediction) -> str:
    return f"{name} (ends with its data)" if curve.is_staircase else name
