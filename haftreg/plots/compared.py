"""The survival curves of several models, on one set of axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from haftreg._types import Array
from haftreg.plots.canvas import DASHES, GREY, colour, legend
from haftreg.plots.curves import check_count, row_name, survival_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curve(NamedTuple):
    times: Array
    survival: Array
    is_staircase: bool = False


def compared_survival(
    curves: Mapping[str, list[Curve]],
    labels: pd.Index,
    ax: "Axes | None",
) -> "Axes":
    """Draw each model's curves, a colour per model. True marks staircases, whose end is dotted."""
    check_count(len(labels), len(DASHES), "subjects")
    ax, entries = survival_axes(ax), []
    for i, (name, lines) in enumerate(curves.items()):
        for dashes, (times, alive, stairs) in zip(DASHES, lines, strict=False):
            style = {"drawstyle": "steps-post", "marker": "o", "markevery": [-1]} if stairs else {}
            ax.plot(times, alive, color=colour(i), linestyle=dashes, **style)  # type: ignore[arg-type]
        entries.append((*ax.plot([], [], color=colour(i)), name + " (ends with its data)" * stairs))
    if len(labels) > 1:
        pairs = zip(DASHES, labels, strict=False)
        entries += [(*ax.plot([], [], color=GREY, linestyle=d), row_name(x)) for d, x in pairs]
    legend(ax, entries)
    return ax
