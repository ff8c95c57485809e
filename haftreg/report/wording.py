"""What the summary, the table of effects and comparisons all say of a model."""

import math
from collections.abc import Mapping

import numpy as np

from haftreg.model.model import Model
from haftreg.report.blocks import Note
from haftreg.report.terms import varies

SELECTED = "The terms were chosen stepwise. The p-values and intervals ignore that selection."
WITHIN_GROUPS = "The coefficients compare members of one group."


def kind_of(model: Model) -> str:
    """Only a model whose scale varies is heteroscedastic."""
    return "HAFT" if varies(model.design.parts["scale"]) else "AFT"


def title_of(model: Model) -> str:
    title = f"{model.family.title} {kind_of(model)} regression"
    if "cure" in model.parts:
        title += " with a cured fraction"
    if "random" in model.parts:
        title += " with a random intercept"
    return title


def total(weight: float) -> str:
    """Write a count, or a sum of weights."""
    return f"{weight:,.0f}" if weight % 1 == 0 else f"{round(weight, 2) or weight:,.10g}"


def events(weight: float) -> str:
    return f"{total(weight)} event{'' if weight == 1 else 's'}"


def rows_dropped(dropped: Mapping[str, int]) -> str:
    """Count the rows that a fit did without, by reason."""
    return ", ".join(f"{n:,} {reason}" for reason, n in dropped.items()) or "0"


def dropped_notes(dropped: Mapping[str, int]) -> list[str]:
    """Say the same under a table, if any were dropped."""
    return [f"Rows dropped: {rows_dropped(dropped)}."] if dropped else []


def failure_alert(reason: str) -> Note:
    return Note(f"The fit did not converge, so do not use these figures. {reason}", alert=True)


def meaning_of_ratios(model: Model) -> list[str]:
    """Say what the location's and the cure's coefficients compare, if they have any terms."""
    notes = []
    if model.design.location.terms.terms:
        if model.family.log:
            notes.append(_of_quantiles(model))
        if "cure" in model.parts:
            notes.append("The time ratios and their quantiles are those of the uncured.")
        if "random" in model.parts:
            notes.append(WITHIN_GROUPS)
        if model.facts.n_pieces is not None:
            notes.append(
                "The ratios compare subjects whose covariates stay constant. Where one changes, "
                "its time ratio stretches the time that is spent at that value."
            )
    if "cure" in model.parts and model.design.parts["cure"].terms.terms:
        notes.append("An odds ratio above 1 means a greater chance of being cured.")
    return notes


def _of_quantiles(model: Model) -> str:
    """log T = mu + sigma eps, so exp(beta) multiplies the quantile at which eps is zero."""
    shape = model.design.parts.get("shape")
    if shape is not None and varies(shape):
        return (
            "The shape varies, so a time ratio, exp(beta), multiplies every quantile of time only "
            "for a term that is in neither the scale nor the shape. For others, use contrast()."
        )
    if not varies(model.design.parts["scale"]):
        return "A time ratio, exp(beta), multiplies every quantile of time."
    value = float(np.sum(model.estimate.coefficients.get("shape", 0.0)))
    with np.errstate(all="ignore"):
        log_survival, _, _ = model.family.law(value).survival(np.zeros(1))
    share = -math.expm1(log_survival[0])
    what = "medians" if math.isclose(share, 0.5) else f"{100 * share:.1f}% quantiles"
    return (
        f"The scale varies, so a time ratio, exp(beta), is a ratio of {what}. "
        "For a term that is also in the scale, other quantiles have other ratios."
    )
