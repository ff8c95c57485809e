"""The numbers in the table of effects: each term's contrasts, and its test."""

import math
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.errors import HaftError
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import term_label
from haftreg.inference.wald import critical_value, test_constraints
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart, Role, sigma_of
from haftreg.prediction.subjects import breaks_relations
from haftreg.report.terms import built_on, spans_intercept


class Measure(NamedTuple):
    """How a change d in a part's predictor is reported: as the ratio exp(power d), or as it is."""

    name: str
    power: float | None = None

    def of(self, change: Array) -> Array:
        with np.errstate(over="ignore"):
            return change if self.power is None else np.exp(self.power * change)


def measure_of(name: str, role: Role) -> Measure:
    if role.ratio is not None:
        words = role.ratio.replace("_", " ").capitalize()
        return Measure(words if name == "location" else f"{words} of {name}", power=1.0)
    if role.parameter is sigma_of:
        return Measure("Sigma ratio", power=0.5)
    return Measure("Difference in time" if name == "location" else f"Difference in {role.symbol}")


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def combination(model: Model, name: str, weights: Array, level: float) -> Array:
    """Return w'b with its Wald limits, for the coefficients b of one part.

    All are NaN if the data cannot tell it, because it needs an aliased coefficient.
    """
    estimate, place = model.estimate, model.parts[name].slice
    undefined = model.undefined[place]
    relations = estimate.relations.get(name, np.empty((0, len(weights))))
    if weights[undefined].any() or breaks_relations(relations, list(weights[:, None]), 1).any():
        return np.array(UNKNOWN)
    value = weights[~undefined] @ estimate.coefficients[name][~undefined]
    se = np.hypot.reduce(weights[~undefined] @ estimate.root[place][~undefined], initial=0.0)
    reach = critical_value(level, estimate.df_resid) * se
    return np.array([value, value - reach, value + reach])


def p_value_of(model: Model, part: ModelPart, term: Term) -> float:
    """Test that a term, and every term that is built on it, makes no difference.

    Alone, the test of x beside x:z would be of its effect at z = 0, and would change with the
    coding of z. This one does not.
    """
    design, columns, unit = part.design, part.term_columns, np.eye(len(model.names))
    pieces = dict(zip(design.terms.terms, design.layout, strict=True))
    undefined, constraints = model.undefined, []
    for tested in built_on(design, term):
        start = columns[tested].start
        for piece in pieces[tested]:
            places = range(start, start + design.width(piece))
            lines = unit[[j for j in places if not undefined[j]]]
            # Coefficients that stand in for the intercept are equal under the hypothesis.
            constraints += list(np.diff(lines, axis=0) if spans_intercept(design, piece) else lines)
            start = places.stop
    if not constraints:
        return math.nan
    try:
        zeros = np.zeros(len(constraints))
        return test_constraints(model, np.array(constraints), zeros, term_label(term)).pvalue
    except HaftError:  # There are too few clusters for so many constraints.
        return math.nan
