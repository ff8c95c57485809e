"""The survival curves of several models, on one set of axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from haftreg._types import Array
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

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction(NamedTuple):
    """A model's survival curve. A staircase ends with the data."""

    times: Array
    survival: Array
    is_staircase: bool = False


def compared_survival(
    curves: Mapping[str, list[Prediction]], subjects: Sequence[str], last: float, ax: "Axes | None"
) -> "Axes":
    """Draw some subjects' curves, with a colour for each model and dashes for each subject."""
    check_count(len(subjects), len(DASHES), "subjects")
    ax, entries = survival_axes(ax), []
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
    ax: "Axes | None",
) -> "Axes":
    """Draw each model's mean curve over the one that assumes no model."""
    ax = survival_axes(ax)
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
