"""What all the figures share: axes, colours and labels. Nothing here sets a global option."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np

from haftreg._types import Array
from haftreg.errors import HaftError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend


GREY = "#808080"
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*")
DASHES = ("-", "--", ":", "-.")
MOST_CURVES = 28
_MOST_INSIDE = 9
"""The entries of a legend that can leave room in the axes for the curves."""
_OWN_FIGURES: "WeakSet[Any]" = WeakSet()
"""The figures that were made here for one plot, and so may be widened."""

# Six of Okabe and Ito's colours, which readers with the common kinds of colour blindness can tell
# apart, and four darker ones. Grey and black are kept for what belongs to no group.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#882255", "#999933", "#332288", "#663300"),
)


def colour(i: int) -> str:
    return _COLOURS[i % len(_COLOURS)]


def colour_cycle(i: int) -> int:
    """Count the times that the colours have run out before the i-th."""
    return i // len(_COLOURS)


def dashes(i: int) -> Any:
    """Return the i-th kind of line. After the named ones, each has one more dot to a dash."""
    return DASHES[i] if i < len(DASHES) else (0, (6, 1.5, *(1, 1.5) * (i - 2)))


def line_style(i: int) -> dict[str, Any]:
    """Tell lines apart by colour, and by dashes once the colours run out."""
    return {"color": colour(i), "linestyle": dashes(colour_cycle(i))}


def marker(i: int) -> str:
    return MARKERS[(i + colour_cycle(i)) % len(MARKERS)]


def open_marker(i: int) -> dict[str, Any]:
    """Make the i-th group's marker an outline, so that another's shows through it."""
    shape = {"P": "+", "X": "x"}.get(marker(i), marker(i))  # The outline of a cross is a blot.
    return {"marker": shape, "markerfacecolor": "none", "markeredgecolor": colour(i)}


def axes_for(
    ax: "Axes | None", xlabel: str, ylabel: str, height: float = 4.2, width: float = 6.4
) -> "Axes":
    """Label the user's axes, or new ones."""
    if ax is None:
        figure, axes = grid_of_axes(1, 1, (width, height - 1))
        _OWN_FIGURES.add(figure)
        ax = axes[0, 0]
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    return ax


def grid_of_axes(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple["Figure", Any]:
    """Make a figure of panels of a given size each, with room for a legend."""
    from matplotlib import pyplot

    whole = (max(6.4, columns * size[0]), max(4.0, rows * size[1] + 1))
    figure, axes = pyplot.subplots(
        rows, columns, figsize=whole, layout="constrained", squeeze=False, **sharing
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(label: Any) -> str:
    """Keep a label as text: dollars would open mathematics, and a first underscore hide it."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def check_count(n: int, most: int, what: str) -> None:
    if not 0 < n <= most:
        raise HaftError(f"This plot takes 1 to {most} {what}, not {n:,}.")


def survival_axes(ax: "Axes | None", time: str, *, height: float = 4.2) -> "Axes":
    ax = axes_for(ax, time, "Survival", height)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0.01)
    return ax


def finite(values: Any) -> Array:
    """Turn infinities into gaps, so that a line stops short of them."""
    return np.where(np.isfinite(values), values, np.nan)


def banded(ax: "Axes", x: Array, estimate: Any, lower: Any, upper: Any, i: int) -> Any:
    """Draw the i-th curve in its band, and return the line."""
    ax.fill_between(x, finite(lower), finite(upper), color=colour(i), alpha=0.15, linewidth=0)
    (line,) = ax.plot(x, finite(estimate), **line_style(i))
    return line


def rug(ax: "Axes", values: Array, colour: str = "black") -> None:
    """Mark some distinct values of the data along the foot of the axes."""
    width = 1.2 if len(values) <= 12 else 0.5
    ax.vlines(values, 0, 0.018, transform=ax.get_xaxis_transform(), color=colour, linewidth=width)


def interval_title(level: float) -> str:
    return f"With {100 * level:g}% intervals"


def log_axis(ax: "Axes", axis: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers at its ticks."""
    from haftreg.plots.ticks import PlainLogFormatter, PlainLogLocator

    ax.set(**{f"{axis}scale": "log"})
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_major_locator(PlainLogLocator())
    ticks.set_major_formatter(PlainLogFormatter())
    ticks.set_minor_formatter("")


def mark_follow_up(ax: "Axes", last: float, *, axis: str = "x") -> tuple[Any, str] | None:
    """Shade the times after `last`, once the curves are drawn. `axis` is the one that has time.

    Return an entry for `legend`, or None if nothing runs that far.
    """
    drawn = ax.dataLim.x1 if axis == "x" else ax.dataLim.y1
    low, high = ax.get_xlim() if axis == "x" else ax.get_ylim()
    if min(drawn, high) <= last:
        return None
    shaded = shade(ax, max(last, low), high, axis=axis)
    ax.set(**{f"{axis}lim": (low, high)})
    return shaded, "beyond the follow-up"


def shade(ax: "Axes", low: float, high: float, *, axis: str = "x") -> Any:
    """Grey out a stretch of an axis in which there are no data."""
    span = ax.axvspan if axis == "x" else ax.axhspan
    return span(low, high, facecolor="#F4F4F4", edgecolor="#C8C8C8", linewidth=0.6, zorder=0)


def legend(
    ax: "Axes",
    entries: Sequence[tuple[Any, ...] | None],
    title: str | None = None,
    *,
    above: bool = False,
) -> None:
    """Add a legend of (handle, label) pairs. An entry that is None is left out.

    It goes in a row above the axes if asked, or else inside them, or beside them for lack of room.
    """
    handles, labels = zip(*(entry for entry in entries if entry is not None), strict=True)

    def add(**place: Any) -> "Legend":
        return ax.legend(
            handles,
            [literal(label) for label in labels],
            title=title and literal(title),
            frameon=False,
            alignment="left",
            handlelength=2.8,
            fontsize="small",
            title_fontsize="small",
            **place,
        )

    if above:
        add(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3 if len(handles) == 3 else 2)
        return
    figure: Any = ax.figure
    is_own = figure in _OWN_FIGURES
    if is_own and figure.get_layout_engine() is not None:
        figure.get_layout_engine().execute(figure)
    if len(handles) <= _MOST_INSIDE:
        inside = add(loc="best")
        if not (is_own and _hides_data(ax, inside)):
            return
    beside = add(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(handles) // 20)
    if is_own:
        figure.set_figwidth(figure.get_figwidth() + beside.get_window_extent().width / figure.dpi)


def _hides_data(ax: "Axes", key: "Legend") -> bool:
    box = key.get_window_extent()
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        if line.get_linestyle() == "None":
            if box.count_contains(path.vertices):
                return True
        elif np.isfinite(path.vertices).any() and path.intersects_bbox(box, filled=False):
            return True
    scattered = (c.get_offset_transform().transform(c.get_offsets()) for c in ax.collections)
    return any(box.count_contains(places) for places in scattered)
