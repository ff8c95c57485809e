"""Which coefficients a forest plot shows as ratios, and what it calls them."""

import numpy as np

from haftreg.design.variable import Variable
from haftreg.formula.formulaic_adapter import Piece
from haftreg.model.parts import ModelPart, Role, sigma_of
from haftreg.plots.names import value_name

PARTIAL = "*"
"""Marks a ratio whose variable is in other terms too."""


def measure(name: str, role: Role) -> tuple[str, float]:
    """Name the ratio exp(power x coefficient) of a part that has one, and give the power."""
    if role.ratio is None:
        return "Sigma ratio", 0.5  # The scale's predictor is log sigma^2.
    words = role.ratio.replace("_", " ").capitalize()
    return (words if name == "location" else f"{words} of {name}"), 1.0


def ratios_of(part: ModelPart) -> tuple[dict[int, str], list[str]]:
    """Label the coefficients that have a ratio, by their places, and name the terms that lack one.

    A spline's columns have none, nor have levels that stand in for the intercept.
    """
    labels: dict[int, str] = {}
    design, without = part.design, []
    part_has_ratios = part.role.ratio is not None or part.role.parameter is sigma_of
    readers = [source for term in design.terms.terms for source in term]
    readers += design.terms.arguments("offset")
    read = [column for source in readers for column in design.variables[source].program.columns]
    for (term, places), pieces in zip(part.term_columns.items(), design.layout, strict=True):
        variables = [design.variables[source] for source in term]
        if (
            not part_has_ratios
            or any(map(_is_basis, variables))
            or any(_spans_intercept(part, piece) for piece in pieces)
        ):
            without.append(":".join(variable.program.label for variable in variables))
            continue
        names = [part.names[j - part.slice.start] for j in places]
        if len(term) == 1:
            names = _contrasts(variables[0]) or names
        alone = len(term) == 1 and all(read.count(c) == 1 for c in variables[0].program.columns)
        labels.update(zip(places, names if alone else [n + PARTIAL for n in names], strict=True))
    return labels, without


def _is_basis(variable: Variable) -> bool:
    return variable.reduced is None and variable.full.names != (variable.program.label,)


def _spans_intercept(part: ModelPart, piece: Piece) -> bool:
    variables = part.design.variables
    return all(variables[source].reduced is not None and not reduced for source, reduced in piece)


def _contrasts(variable: Variable) -> list[str] | None:
    """Say what a factor's coefficients compare, as in 'rx: Lev vs Obs', if it has a reference."""
    if variable.levels is None or variable.reduced is None or variable.reduced.matrix is None:
        return None
    coding, levels = variable.reduced.matrix, [value_name(level) for level in variable.levels]
    if not (np.isin(coding, (0, 1)).all() and (coding.sum(axis=1) == 1).all()):
        return None
    reference = levels[coding.sum(axis=0).argmin()]
    name = variable.program.label
    for column in variable.program.columns:
        if name in (f"C({column})", f"factor({column})", f"as.factor({column})"):
            name = column
    return [f"{name}: {levels[k]} vs {reference}" for k in coding.argmax(axis=1)]
