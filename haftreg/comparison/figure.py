"""A comparison's figure: several models' survival curves on one set of axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from haftreg._types import Array
from haftreg.comparison.curves import Prediction
from haftreg.comparison.entries import Entry, FittedRows
from haftreg.comparison.fingerprints import Fingerprint, all_agree, of_times
from haftreg.data.frame import Frame
from haftreg.design.sample import Sample
from haftreg.diagnostics.nonparametric import Curve, nonparametric_curve
from haftreg.errors import HaftError, warn
from haftreg.plots.canvas import (
    DASHES,
    GREY,
    check_count,
    colour,
    dashes,
    legend,
    line_style,
    mark_follow_up,
    survival_axes,
)
from haftreg.plots.curves import time_axis
from haftreg.plots.groups import split_rows
from haftreg.plots.labels import FigureLabels, subject_names
from haftreg.prediction.subjects import read_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_POINTS = 200
_MOST_ARMS = 10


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
    columns = [column for model in models for column in model.columns_among()]
    subjects = subject_names(newdata, columns or Frame.of(newdata, copy=False).names, words)
    check_count(len(subjects), len(DASHES), "subjects")
    return compared_survival(curves, subjects, last, survival_axes(ax, words.time))


def plot_means(
    entries: Mapping[str, Entry], by: list[str], times: Any, words: FigureLabels, ax: "Axes | None"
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
    fitted = {name: entry.rows for name, entry in with_rows.items() if entry.rows is not None}
    arms = {name: _arms(rows.sample, by, words) for name, rows in fitted.items()}
    first = next(iter(fitted))
    _check_same_arms({name: rows.sample for name, rows in fitted.items()}, arms)
    sample = fitted[first].sample
    merged, origin = sample.times.with_ties_merged(), min(0.0, float(sample.times.time.min()))
    observed, curves = {}, {}
    for arm, rows in arms[first].items():
        observed[arm] = nonparametric_curve(merged.take(rows), sample.case_weights[rows], origin)
        start = observed[arm].start
        grid = _grid(with_rows, times, start)
        curves[arm] = {
            _legend(name, entries[name]): _mean_from(own, arms[name][arm], grid, start, origin)
            for name, own in fitted.items()
        }
    ax = survival_axes(ax, words.time)
    starts = {curve.start for curve in observed.values()}
    if len(starts) > 1:
        ax.set_ylabel("Survival from each group's first entry")
    elif start > origin:
        ax.set_ylabel(f"Survival from {words.moment(start)}")
    keys = _draw_arms(ax, curves, observed) if by else _draw_means(ax, curves[""], observed[""])
    legend(ax, [*keys, mark_follow_up(ax, _end_of_follow_up(with_rows))])
    return ax


def _arms(sample: Sample, by: list[str], words: FigureLabels) -> dict[str, Array]:
    """Return the places of each group's rows, by its name. Each fit may have its own order."""
    columns = {name: sample.column(name) for name in by}
    combinations, places = split_rows(columns, len(sample), _MOST_ARMS, words)
    return {words.key(values): np.flatnonzero(places == i) for i, values in enumerate(combinations)}


def _check_same_arms(samples: Mapping[str, Sample], arms: Mapping[str, dict[str, Array]]) -> None:
    def fingerprint(name: str, arm: str) -> Fingerprint:
        sample, rows = samples[name], arms[name][arm]
        return of_times(sample.times.take(rows), sample.case_weights[rows])

    first, *others = samples
    for name in others:
        if arms[name].keys() != arms[first].keys() or not all(
            all_agree([fingerprint(first, arm), fingerprint(name, arm)]) for arm in arms[first]
        ):
            raise HaftError(
                f"`by` makes other groups in the data of {name} than in those of {first}."
            )


def _mean_from(
    fitted: FittedRows, rows: Array, grid: Array, start: float, origin: float
) -> Prediction:
    """With delayed entry, the data tell survival from the first entry on, so divide by that."""
    curve = fitted.mean_curve(rows, grid)
    if start == origin:
        return curve
    (reached,) = fitted.mean_curve(rows, np.array([start])).survival
    kept = curve.times >= start
    return curve._replace(times=curve.times[kept], survival=curve.survival[kept] / reached)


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
        for style, curve in zip(DASHES, own, strict=False):
            _draw(ax, curve, color=colour(i), linestyle=style)
        entries.append((*ax.plot([], [], color=colour(i)), _named(name, own[0])))
    title = subjects[0] if len(subjects) == 1 else None
    if title is None:
        for style, subject in zip(DASHES, subjects, strict=False):
            entries.append((*ax.plot([], [], color=GREY, linestyle=style), subject))
    legend(ax, [*entries, mark_follow_up(ax, last)], title)
    return ax


def _draw_means(
    ax: "Axes", curves: Mapping[str, Prediction], observed: Curve
) -> list[tuple[Any, ...]]:
    """Draw each model's mean curve over the one that assumes no model, and return their keys."""
    (line,) = ax.plot(*observed.corners(), color=GREY, linewidth=3, alpha=0.6)
    entries: list[tuple[Any, ...]] = [(line, observed.name)]
    for i, (name, curve) in enumerate(curves.items()):
        entries.append((_draw(ax, curve, linewidth=1.3, **line_style(i)), _named(name, curve)))
    return entries


def _draw_arms(
    ax: "Axes", curves: Mapping[str, Mapping[str, Prediction]], observed: Mapping[str, Curve]
) -> list[tuple[Any, ...]]:
    """Do the same with a colour for each group, and dashes for each model."""
    entries: list[tuple[Any, ...]] = []
    for i, (arm, own) in enumerate(curves.items()):
        ax.plot(*observed[arm].corners(), color=colour(i), linewidth=3, alpha=0.35)
        for k, curve in enumerate(own.values()):
            _draw(ax, curve, color=colour(i), linestyle=dashes(k), linewidth=1.3)
        entries.append((*ax.plot([], [], color=colour(i), linewidth=4), arm))
    estimator = max(curve.name for curve in observed.values())  # Turnbull's includes the other.
    entries.append((*ax.plot([], [], color=GREY, linewidth=3, alpha=0.5), estimator))
    for k, (name, curve) in enumerate(own.items()):
        style = {"color": "black", "linestyle": dashes(k), "linewidth": 1.3}
        entries.append((*ax.plot([], [], **style), _named(name, curve)))
    return entries


def _draw(ax: "Axes", curve: Prediction, **style: Any) -> Any:
    if curve.is_staircase:
        style |= {"drawstyle": "steps-post", "marker": "o", "markevery": [-1]}
    (line,) = ax.plot(curve.times, curve.survival, **style)
    return line


def _named(name: str, curve: Prediction) -> str:
    return f"{name} (ends with its data)" if curve.is_staircase else name
