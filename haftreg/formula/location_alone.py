"""The check that a formula has a location and nothing else, for models with no other part."""

from haftreg.errors import FormulaError
from haftreg.formula.syntax import LEFT_OUT, Formula


def require_location_alone(formula: Formula, model: str) -> None:
    """Refuse any further part by its name. `model` starts the message, as in "A Cox model"."""
    if formula.group is not None:
        cluster = "cluster=" if ":" in formula.group else f"cluster({formula.group})"
        raise FormulaError(f"{model} has no random intercept. For dependent rows, use {cluster}.")
    for name, terms in formula.parts.items():
        if name != "location" and terms != LEFT_OUT[name]:
            raise FormulaError(f"{model} has no {name} part. Write its formula with no bar.")
