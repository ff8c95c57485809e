"""The parameters that readers know by name, such as sigma, each on its own scale."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from haftreg._types import Array
from haftreg.distributions.laws import EXTREME_VALUE
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart, sigma_of
from haftreg.report.blocks import ABSENT, Table, figure, percent
from haftreg.report.term_effects import combination
from haftreg.report.terms import coding_of, level_name, levels_of, name_of

_Readings = dict[str, Callable[[Array], Array]]
"""Named functions of a part's predictor. Each is monotone, so it maps limits to limits."""

_READINGS: dict[str, _Readings] = {
    "scale": {"sigma": sigma_of},
    "cure": {"chance of cure": expit},
    "random": {"sd of the intercepts": sigma_of},
}


def _weibull_shape(log_variance: Array) -> Array:
    return 1 / sigma_of(log_variance)


def parameter_table(model: Model, level: float) -> Table | None:
    """Give each parameter once if it is constant, or by level if one factor sets it."""
    rows = []
    for name, part in model.parts.items():
        readings = dict(_READINGS.get(name, {}))
        if name == "scale" and model.family.log and model.family.base is EXTREME_VALUE:
            readings["Weibull shape"] = _weibull_shape
        for parameter, read in readings.items():
            if name in model.estimate.parts_at_limit:
                (value,) = read(model.estimate.coefficients[name])
                rows.append([parameter, f"{value:g}", ABSENT, ABSENT])
                continue
            for where, weights in _cases(part).items():
                with np.errstate(over="ignore", divide="ignore"):
                    value, *limits = read(combination(model, name, weights, level))
                rows.append([parameter + where, *map(figure, [value, *sorted(limits)])])
    header = ["", "estimate", f"lower {percent(level)}", f"upper {percent(level)}"]
    return Table("Parameters of the distribution", header, rows) if rows else None


def _cases(part: ModelPart) -> dict[str, Array]:
    """Return the part's distinct lines of the design, if it is constant or one factor."""
    design, terms = part.design, part.design.terms
    if terms.arguments("offset") or len(terms.sources) > 1:
        return {}
    if not terms.terms:
        return {"": np.ones(1)} if terms.intercept else {}
    ((source,),) = terms.terms
    variable = design.variables[source]
    if not levels_of(variable):
        return {}
    lines = coding_of(design, (source,))
    if terms.intercept:
        lines = np.column_stack([np.ones(len(lines)), lines])
    return {
        f", {name_of(variable)} = {level_name(level)}": line
        for level, line in zip(levels_of(variable), lines, strict=True)
    }
