"""Figures of the estimate itself: its coefficients, and the climb to it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from haftreg.design.matrices import INTERCEPT
from haftreg.inference.wald import coefficient_table
from haftreg.model.model import Model
from haftreg.plots.canvas import GREY, MARKERS, axes_for, colour, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(model: Model, level: float, ax: "Axes | None") -> "Axes":
    model.warn_if_failed()
    table = coefficient_table(model, level).reset_index()
    table = table[[model.parts[name].takes_terms for name in table["part"]]]
    slopes = table[table["term"] != INTERCEPT]
    table = slopes if len(slopes) else table
    ax = axes_for(
        ax, f"Estimate, with its {100 * level:g}% interval", "Term", 1.3 + 0.25 * len(table)
    )
    places = -(np.arange(len(table)) + 0.6 * pd.factorize(table["part"])[0])
    entries = []
    for i, (name, part) in enumerate(model.parts.items()):
        rows = (table["part"] == name).to_numpy()
        if rows.any():
            ax.hlines(places[rows], table["lower"][rows], table["upper"][rows], color=colour(i))
            (marks,) = ax.plot(table["estimate"][rows], places[rows], MARKERS[i], color=colour(i))
            entries.append((marks, f"{name} ({part.role.symbol})"))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    aliased = np.where(table["estimate"].isna(), " (aliased)", "")
    ax.set_yticks(
        places, [literal(term + mark) for term, mark in zip(table["term"], aliased, strict=True)]
    )
    ax.set_ylim(places.min(initial=0) - 0.7, 0.7)
    legend(ax, entries, above=True)
    return ax


def convergence(model: Model, ax: "Axes | None") -> "Axes":
    ax = axes_for(ax, "Iteration", "Log-likelihood below its final value")
    history = model.estimate.history or (("newton", model.estimate.llf),)
    kinds, values = (np.array(column) for column in zip(*history, strict=True))
    steps, gaps = np.arange(1, len(values) + 1), np.maximum(model.estimate.llf - values, 0.0)
    ax.plot(steps, gaps, color=GREY, linewidth=0.8)
    entries = []
    for i, name in enumerate(("ECM", "Newton")):
        taken = kinds == name.lower()
        if taken.any():
            entries.append(
                (
                    *ax.plot(steps[taken], gaps[taken], MARKERS[i], color=colour(i), clip_on=False),
                    f"{name} step",
                )
            )
    ax.set_yscale("symlog", linthresh=1e-10)
    ax.set_ylim(0, 3 * max(gaps.max(), 1e-9))
    ax.locator_params(axis="x", integer=True)
    legend(ax, entries, None if model.failure is None else "Did not converge")
    return ax
