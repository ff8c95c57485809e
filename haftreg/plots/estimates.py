"""Figures of the estimate itself: its coefficients, and the iterations that led to it."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg.design.matrices import INTERCEPT, Part
from haftreg.design.variable import Variable
from haftreg.errors import HaftError, check_flag
from haftreg.inference.wald import coefficient_table
from haftreg.model.combinations import PENALIZED
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart
from haftreg.plots.canvas import GREY, axes_for, colour, legend, literal, log_axis, marker
from haftreg.plots.labels import FigureLabels
from haftreg.report.blocks import percent, with_limits
from haftreg.report.terms import ratio_marks, reference_of, stands_alone

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LIMITS = ["estimate", "lower", "upper"]


class _ForestPart(NamedTuple):
    """One part's rows of a forest plot."""

    place: int
    """The part's place in the model, which sets its colour."""
    name: str
    rows: pd.DataFrame
    """The estimates and their limits, by label."""


def coefficients(
    model: Model, level: float, words: FigureLabels, ax: "Axes | None", *, ratios: bool
) -> "Axes":
    check_flag("ratios", ratios)
    table = coefficient_table(model, level)[_LIMITS]
    if ratios:
        sections, notes = _ratio_sections(model, table, words)
    else:
        sections, notes = _plain_sections(model, table, words), []
        if PENALIZED in model.features:
            notes.append("The penalized terms are not shown. See plot.term().")
    if not sections:
        raise HaftError("This model has no coefficients to draw.")
    model.warn_if_failed()
    lines = [line for note in notes for line in textwrap.wrap(note, 80)]
    height = 1.3 + 0.25 * sum(len(section.rows) for section in sections) + 0.15 * len(lines)
    longest = max(len(label) for section in sections for label in section.rows.index)
    what = "Ratio" if ratios else "Estimate"
    ax = axes_for(
        ax,
        f"{what}, with its {100 * level:g}% interval",
        "Term",
        height,
        max(7.2, 5.4 + 0.075 * longest),
    )
    if ratios:
        log_axis(ax, "x")
    entries, places, labels, top = [], [], [], 0.0
    for i, name, rows in sections:
        own = top - np.arange(len(rows))
        ax.hlines(own, rows["lower"], rows["upper"], color=colour(i))
        (marks,) = ax.plot(rows["estimate"].to_numpy(), own, marker(i), color=colour(i))
        entries.append((marks, name))
        places += own.tolist()
        for place, (label, estimate, lower, upper) in zip(own, rows.itertuples(), strict=True):
            labels.append(literal(f"{label} (aliased)" if np.isnan(estimate) else label))
            if not np.isnan(estimate):
                _write_beside(ax, place, _numbers(estimate, lower, upper, ratio=ratios))
        top = own[-1] - 1.6
    ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(places, labels)
    ax.set_ylim(places[-1] - 0.7, 0.7)
    _write_beside(ax, 1, f"{what} ({percent(level)} CI)", fontweight="bold")
    legend(ax, entries, above=True)
    if lines:
        ax.annotate(
            literal("\n".join(lines)),
            (1, 0),
            xycoords=("axes fraction", ax.xaxis.label),
            xytext=(0, -6),
            textcoords="offset points",
            horizontalalignment="right",
            verticalalignment="top",
            multialignment="left",
            fontsize="x-small",
        )
    return ax


def _numbers(estimate: float, lower: float, upper: float, *, ratio: bool) -> str:
    """Write a ratio as `effects` does, and a coefficient to two digits of its interval's width."""
    decimals = 2
    if not ratio and 0 < upper - lower < math.inf:
        decimals = max(2, 1 - math.floor(math.log10(upper - lower)))
    return with_limits(estimate, lower, upper, decimals, ratio=ratio)


def _write_beside(ax: "Axes", place: float, text: str, **style: Any) -> None:
    """Write in the margin to the right of a row."""
    ax.annotate(
        text,
        (1, place),
        xycoords=("axes fraction", "data"),
        xytext=(8, 0),
        textcoords="offset points",
        verticalalignment="center",
        fontsize="small",
        annotation_clip=False,
        **style,
    )


def _plain_sections(model: Model, table: pd.DataFrame, words: FigureLabels) -> list[_ForestPart]:
    """Give each part's coefficients. The intercepts are left out, unless there is nothing else."""
    sections = []
    for i, (name, part) in enumerate(model.parts.items()):
        if part.takes_terms and part.names:
            title = name if part.role.symbol == name else f"{name} ({part.role.symbol})"
            rows = table.iloc[part.slice][~model.in_penalized_term[part.slice]]
            rows = rows.droplevel("part")
            if words.are_given:
                rows = rows.rename(index=_in_words(part.design, words))
            sections.append(_ForestPart(i, title, rows))
    slopes = [
        section._replace(rows=section.rows.drop(INTERCEPT, errors="ignore")) for section in sections
    ]
    shown = [section for section in slopes if len(section.rows)]
    return shown or [section for section in sections if len(section.rows)]


def _ratio_sections(
    model: Model, table: pd.DataFrame, words: FigureLabels
) -> tuple[list[_ForestPart], list[str]]:
    """Give each coefficient's ratio, and the notes that they need."""
    if not model.family.log:
        raise HaftError(
            "ratios=True is not available for a family on the natural scale: its location's "
            "coefficients are differences in time. Leave out ratios=."
        )
    sections, left_out = [], []
    for i, (name, part) in enumerate(model.parts.items()):
        if not part.takes_terms:
            continue
        labels, without = _ratios_of(part, words)
        left_out += [f"{term} in the {name}" for term in without]
        if labels:
            rows = table.iloc[list(labels)].set_axis(list(labels.values()))
            sections.append(_ForestPart(i, part.role.measure, part.role.reported(rows)))
    if not sections:
        raise HaftError(
            "No coefficient of this model has a ratio. Leave out ratios=, or use plot.effect()."
        )
    notes = []
    if any(label.endswith(PARTIAL) for section in sections for label in section.rows.index):
        notes.append(f"{PARTIAL} Not the variable's whole effect: it is in other terms too.")
    if left_out:
        notes.append(f"Not shown, for want of a ratio: {'; '.join(left_out)}.")
    return sections, notes


def convergence(model: Model, ax: "Axes | None") -> "Axes":
    model.require_likelihood("plot.convergence()")
    ax = axes_for(ax, "Iteration", "Log-likelihood below its final value")
    history = model.estimate.history or (("newton", model.estimate.llf),)
    kinds, values = (np.array(column) for column in zip(*history, strict=True))
    steps, gaps = np.arange(1, len(values) + 1), np.maximum(model.estimate.llf - values, 0.0)
    ax.plot(steps, gaps, color=GREY, linewidth=0.8)
    entries = []
    for i, name in enumerate(("ECM", "Newton", "Smoothing")):
        taken = kinds == name.lower()
        if taken.any():
            (marks,) = ax.plot(steps[taken], gaps[taken], marker(i), color=colour(i), clip_on=False)
            entries.append((marks, f"{name} step"))
    ax.set_yscale("symlog", linthresh=1e-10)
    ax.set_ylim(0, 3 * max(gaps.max(), 1e-9))
    ax.locator_params(axis="x", integer=True)
    legend(ax, entries, None if model.failure is None else "Did not converge")
    return ax


PARTIAL = "*"
"""Marks a ratio whose variable is in other terms too."""


def _ratios_of(part: ModelPart, words: FigureLabels) -> tuple[dict[int, str], list[str]]:
    """Label the coefficients that have a ratio, by their places, and name the terms that lack one.

    A spline's columns have none, nor have levels that stand in for the intercept.
    """
    labels: dict[int, str] = {}
    design, without = part.design, []
    with_ratio = ratio_marks(design) if part.role.power is not None else {}
    written = _in_words(design, words)
    for term, places in part.term_columns.items():
        names = [part.names[j - part.slice.start] for j in places]
        if not all(name in with_ratio for name in names):
            without.append(":".join(words.variable(design.variables[source]) for source in term))
            continue
        mark = "" if stands_alone(design, term) else PARTIAL
        labels.update(zip(places, [written[name] + mark for name in names], strict=True))
    return labels, without


def _in_words(design: Part, words: FigureLabels) -> dict[str, str]:
    """Say what each coefficient of a part compares, by its name."""
    pieces = [piece for piece in design.pieces for _ in range(design.width(piece))]
    found = {}
    for name, piece, product in zip(design.names, pieces, design.factors, strict=True):
        factors = [
            _column_in_words(design.variables[source], reduced, column, words)
            for (source, reduced), column in zip(piece, product, strict=True)
        ]
        if len(factors) > 1:
            factors = [f"({factor})" if ": " in factor else factor for factor in factors]
        found[name] = " \N{MULTIPLICATION SIGN} ".join(factors) or name
    return found


def _column_in_words(variable: Variable, reduced: bool, column: str, words: FigureLabels) -> str:
    """Write one of a variable's columns, as in 'rx: Lev vs Obs' if there is a reference level."""
    name = words.variable(variable)
    coding = variable.coding(reduced)
    reference = reference_of(variable)
    if variable.levels is None or (reduced and reference is None):
        return name + column.removeprefix(variable.expression.label)
    assert coding.matrix is not None
    level = variable.levels[coding.matrix[coding.names.index(column)].argmax()]
    text = f"{name}: {words.level(variable, level)}"
    if reduced and reference is not None:
        text += f" vs {words.level(variable, variable.levels[reference])}"
    return text
