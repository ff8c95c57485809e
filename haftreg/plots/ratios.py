"""Which coefficients a forest plot shows as ratios, and what it calls them."""

from haftreg.design.variable import Variable
from haftreg.model.parts import ModelPart, Role, sigma_of
from haftreg.plots.names import value_name
from haftreg.report.ratios import ratio_marks
from haftreg.report.terms import name_of, reference_of, stands_alone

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
    with_ratio = ratio_marks(design) if part_has_ratios else {}
    for term, places in part.term_columns.items():
        variables = [design.variables[source] for source in term]
        names = [part.names[j - part.slice.start] for j in places]
        if not all(name in with_ratio for name in names):
            without.append(":".join(variable.program.label for variable in variables))
            continue
        if len(term) == 1:
            names = _contrasts(variables[0]) or names
        mark = "" if stands_alone(design, term) else PARTIAL
        labels.update(zip(places, [name + mark for name in names], strict=True))
    return labels, without


def _contrasts(variable: Variable) -> list[str] | None:
    """Say what a factor's coefficients compare, as in 'rx: Lev vs Obs', if it has a reference."""
    reference = reference_of(variable)
    if variable.levels is None or reference is None:
        return None
    levels, coding = [value_name(level) for level in variable.levels], variable.coding(reduced=True)
    assert coding.matrix is not None
    name = name_of(variable)
    return [f"{name}: {levels[k]} vs {levels[reference]}" for k in coding.matrix.argmax(axis=1)]
