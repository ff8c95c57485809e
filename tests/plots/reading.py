"""Read the numbers back from a figure."""

import numpy as np
from matplotlib.collections import PathCollection, PolyCollection


def curves(ax, **style):
    """The x and y of each line that has data, and a given style such as linestyle="--"."""
    return [
        np.array(line.get_data(), dtype=float)
        for line in ax.lines
        if len(line.get_xdata()) and all(getattr(line, f"get_{k}")() == v for k, v in style.items())
    ]


def outlines(ax):
    """The corners of each band."""
    filled = [c for c in ax.collections if isinstance(c, PolyCollection) and c.get_paths()]
    return [np.vstack([path.vertices for path in c.get_paths()]) for c in filled]


def edges(outline, x):
    """The lower and upper edges of a smooth band, at some of its own x."""
    return np.array([np.sort(outline[outline[:, 0] == each, 1])[[0, -1]] for each in x]).T


def step_edges(outline, x):
    """The lower and upper edges of a band of steps, just after some x."""
    (x0, y), (x1, _) = outline[:-1].T, outline[1:].T
    over = [(np.minimum(x0, x1) <= each) & (each < np.maximum(x0, x1)) for each in x]
    return np.array([[y[sides].min(), y[sides].max()] for sides in over]).T


def points(ax):
    """The x and y of all the scattered points."""
    scattered = [c.get_offsets().data for c in ax.collections if isinstance(c, PathCollection)]
    return np.vstack(scattered).T


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def shaded_from(ax, axis="x"):
    """Where the shade beyond the follow-up starts."""
    (shade,) = ax.patches
    box = shade.get_window_extent().transformed(ax.transData.inverted())
    return box.x0 if axis == "x" else box.y0
