"""The paper's two figures of the simulation study."""

from typing import TYPE_CHECKING

import pandas as pd

from haftreg.errors import HaftError
from haftreg.plots.canvas import GREY, MARKERS, colour, grid_of_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_rmse(study: pd.DataFrame) -> "Figure":
    """Draw the normalized RMSE of a `run_study` result, with a panel for each setting.

    Parameters
    ----------
    study : pandas.DataFrame
        A result of `run_study`.

    Examples
    --------
    >>> from haftreg.simulation import Scenario, plot_rmse, run_study
    >>> len(plot_rmse(run_study(Scenario(n=300, p=1), replicates=5, rng=1)).axes)
    1
    """
    figure = _panels(study, "rmse", "Normalized RMSE")
    for ax in figure.axes:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    return figure


def plot_coverage(study: pd.DataFrame) -> "Figure":
    """Draw the coverage of a `run_study` result, with a dotted line at the nominal 95%.

    Parameters
    ----------
    study : pandas.DataFrame
        A result of `run_study`.

    Examples
    --------
    >>> from haftreg.simulation import Scenario, plot_coverage, run_study
    >>> len(plot_coverage(run_study(Scenario(n=300, p=1), replicates=5, rng=1)).axes)
    1
    """
    figure = _panels(study, "coverage", "Coverage of the 95% interval")
    for ax in figure.axes:
        ax.axhline(0.95, color=GREY, linestyle=":", linewidth=1)
        ax.set_ylim(-0.04, 1.04)
    return figure


def _panels(study: pd.DataFrame, column: str, label: str) -> "Figure":
    keys = ["model", "p", "cv", "censoring", "q", "x_level"]
    if not {*keys, column} <= set(getattr(study, "columns", ())) or study.duplicated(keys).any():
        raise HaftError("Pass a result of run_study() whose settings differ in p, cv or censoring.")
    rows = sorted(set(study["p"]))
    columns = sorted(set(zip(study["cv"], study["censoring"], strict=True)))
    models, levels = (list(dict.fromkeys(study[name])) for name in ("model", "x_level"))
    figure, axes = grid_of_axes(len(rows), len(columns), (1.9, 2.1), sharex=True, sharey=True)
    handles = {}
    for (p, cv, censoring, model, level), line in study.groupby(
        ["p", "cv", "censoring", "model", "x_level"]
    ):
        ax = axes[rows.index(p), columns.index((cv, censoring))]
        (handles[f"{model}, covariate level {level:g}"],) = ax.plot(
            line["q"],
            line[column],
            color=colour(1 - models.index(model) % 2),
            linestyle="-" if model == "HAFT" else "--",
            marker=MARKERS[levels.index(level) % len(MARKERS)],
            markersize=4,
            linewidth=1,
        )
        ax.set_title(f"p = {p}, CV = {cv:g}\n{censoring:.0%} censored", fontsize=9)
        ax.set_xticks([0.1, 0.5, 0.9])
    figure.supxlabel("Quantile level")
    figure.supylabel(label)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=2, frameon=False)
    return figure
