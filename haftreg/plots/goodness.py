"""The goodness of fit of several models, side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from haftreg.errors import HaftError
from haftreg.plots.canvas import GREY, MARKERS, colour, grid_of_axes, literal
from haftreg.plots.labels import FigureLabels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "deviance": "Deviance",
    "rmse": "RMSE",
    "pi_width": "Width of the 95% interval",
    "shapiro_p": "Shapiro-Wilk p-value",
}


def goodness_of_fit(tables: Mapping[str, pd.DataFrame], *, labels: Any = None) -> "Figure":
    """Draw each statistic by status and kind of cross-validation, with a line for each model.

    Parameters
    ----------
    tables : dict
        Each model's name, with the result of its `goodness_of_fit()`.
    labels : dict, optional
        Words for the models, and for the statistics by their columns.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_lung
    >>> fit = haft("Surv(time, status) ~ sex", load_lung())
    >>> figure = haftreg.plots.goodness_of_fit({"AFT": fit.goodness_of_fit(folds=[None, 5])})
    >>> len(figure.axes)
    8
    """
    needed = {"folds", "status", *_TITLES}
    if not (
        isinstance(tables, Mapping)
        and tables
        and all(needed <= set(getattr(t, "columns", ())) for t in tables.values())
    ):
        raise HaftError("Pass a dict of goodness_of_fit() results, as in {'HAFT': table}.")
    words = FigureLabels(labels, others=tables)
    tables = words.renamed(tables)
    schemes = list(dict.fromkeys(_name(k) for table in tables.values() for k in table["folds"]))
    figure, axes = grid_of_axes(2, len(_TITLES), (2.8, 2.3), sharex=True)
    handles = {}
    for line, (status, label) in zip(
        axes, (("event", "Events"), ("censored", "Censored rows")), strict=True
    ):
        line[0].set_ylabel(label)
        for ax, (column, title) in zip(line, _TITLES.items(), strict=True):
            for i, (name, table) in enumerate(tables.items()):
                rows = table[table["status"] == status]
                x = [schemes.index(_name(k)) for k in rows["folds"]]
                marker = MARKERS[i % len(MARKERS)]
                (handles[literal(name)],) = ax.plot(
                    x, rows[column], color=colour(i), marker=marker, linewidth=0.8
                )
            ax.set_title(literal(words.of(column, title)), fontsize=10)
            ax.set_xticks(np.arange(len(schemes)), schemes)
            ax.ticklabel_format(axis="y", useOffset=False)
        line[-1].axhline(0.05, color=GREY, linestyle=":")
        line[-1].set_yscale("log")
    figure.supxlabel("Folds of cross-validation")
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=len(handles), frameon=False
    )
    return figure


def _name(folds: Any) -> str:
    return "none" if pd.isna(folds) else str(folds).upper()
