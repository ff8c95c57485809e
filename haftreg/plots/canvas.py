"""What all the figures share: axes, colours and labels. Nothing here sets a global option."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from haftreg.errors import HaftError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREY = "#808080"
_BEYOND = "#EDEDED"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", "--", ":", "-.")

# Okabe and Ito's palette, which readers with the common kinds of colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", GREY)


def colour(i: int) -> str:
    return _COLOURS[i % len(_COLOURS)]


def line_style(i: int) -> dict[str, Any]:
    """Tell lines apart by colour, and by dashes once the colours run out."""
    return {"color": colour(i), "linestyle": DASHES[i // len(_COLOURS) % len(DASHES)]}


def axes_for(ax: "Axes | None", xlabel: str, ylabel: str, height: float = 4.2) -> "Axes":
    """Label the user's axes, or new ones."""
    if ax is None:
        ax = grid_of_axes(1, 1, (6.4, height - 1))[1][0, 0]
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


def survival_axes(ax: "Axes | None") -> "Axes":
    ax = axes_for(ax, "Time", "Survival")
    ax.set_ylim(0, 1.02)
    ax.margins(x=0.01)
    return ax


def mark_follow_up(ax: "Axes", last: float, *, axis: str = "x") -> tuple[Any, str] | None:
    """Shade the times after `last`, once the curves are drawn. `axis` is the one that has time.

    Return an entry for `legend`, or None if nothing runs that far.
    """
    drawn = ax.dataLim.x1 if axis == "x" else ax.dataLim.y1
    low, high = ax.get_xlim() if axis == "x" else ax.get_ylim()
    if min(drawn, high) <= last:
        return None
    span = ax.axvspan if axis == "x" else ax.axhspan
    shade = span(max(last, low), high, facecolor=_BEYOND, linewidth=0, zorder=0)
    ax.set(**{f"{axis}lim": (low, high)})
    return shade, "beyond the follow-up"


def legend(
    ax: "Axes",
    entries: Sequence[tuple[Any, ...] | None],
    title: str | None = None,
    *,
    above: bool = False,
) -> None:
    """Add a legend of (handle, label) pairs, inside the axes or in a row above them.

    An entry that is None is left out.
    """
    handles, labels = zip(*(entry for entry in entries if entry is not None), strict=True)
    place: dict[str, Any] = {"loc": "best"}
    if above:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
    ax.legend(
        handles, list(map(literal, labels)), title=title and literal(title), frameon=False, **place
    )
