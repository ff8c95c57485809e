"""What a part's coefficients compare: which have a ratio, each term's contrasts, and its test."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.matrices import Part
from haftreg.design.variable import Variable
from haftreg.errors import HaftError, held_warnings
from haftreg.formula.expression import call_of
from haftreg.formula.formulaic_adapter import Piece, Term
from haftreg.inference.wald import linear_combination, test_constraints
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart
from haftreg.prediction.subjects import breaks_relations

_MAKE_A_FACTOR = ("C", "factor", "as.factor", "relevel", "as.character")


def varies(part: Part) -> bool:
    """Say whether a part's predictor differs from row to row."""
    return any(variable.expression.columns for variable in part.variables.values())


def name_of(variable: Variable) -> str:
    """Name a variable. A column that is only made a factor, as in C(stage), keeps its own name."""
    expression = variable.expression
    if len(expression.columns) == 1:
        function, call = call_of(expression.source)
        if function in _MAKE_A_FACTOR and call and call.args and hasattr(call.args[0], "id"):
            return expression.columns[0]
    return expression.label


def levels_of(variable: Variable) -> tuple[Any, ...]:
    """Return the levels of a factor or of a true-or-false variable. Numbers have none."""
    return (False, True) if variable.is_flag else variable.levels or ()


def level_name(level: object) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def is_basis(variable: Variable) -> bool:
    """Say whether a variable is a set of numeric columns, such as a spline's or a polynomial's."""
    return not levels_of(variable) and variable.full.names != (variable.expression.label,)


def spans_intercept(part: Part, piece: Piece) -> bool:
    """Say whether a piece's columns add up to one, so that its coefficients are no changes."""
    return all(part.variables[s].reduced is not None and not reduced for s, reduced in piece)


def reference_of(variable: Variable) -> int | None:
    """Return the place of the level that each of a factor's coefficients is against, if any."""
    if variable.is_flag:
        return 0
    if variable.levels is None or variable.reduced is None or variable.reduced.matrix is None:
        return None
    coding = variable.reduced.matrix
    uncoded = np.flatnonzero(~coding.any(axis=0))
    is_indicators = np.isin(coding, (0, 1)).all() and (coding.sum(axis=1) == 1).all()
    return int(uncoded[0]) if is_indicators and len(uncoded) == 1 else None


def stands_alone(part: Part, term: Term) -> bool:
    """Say whether a term is one variable, whose columns of the data nothing else in the part reads.

    Only then can two subjects differ in this term alone.
    """
    if len(term) > 1:
        return False
    others = [source for other in part.terms.terms if other != term for source in other]
    others += part.terms.arguments("offset")
    own = set(part.variables[term[0]].expression.columns)
    return all(own.isdisjoint(part.variables[source].expression.columns) for source in others)


def built_on(part: Part, term: Term) -> list[Term]:
    """List a term and those that are built on it: for x, also x:z and I(x^2).

    Alone, a test of x beside x:z would be of its effect at z = 0, and would change with the coding
    of z. A test of all these does not.
    """

    def holds(other: Term, source: str) -> bool:
        if source in other:
            return True
        expression = part.variables[source].expression
        read = {column for each in other for column in part.variables[each].expression.columns}
        name = name_of(part.variables[source])
        return name in expression.columns and name in read

    return [other for other in part.terms.terms if all(holds(other, source) for source in term)]


def coding_of(part: Part, term: Term) -> Array:
    """Return the columns of a factor that is a term by itself: a row for each of its levels."""
    (source,) = term
    ((piece_of_term,),) = part.layout[part.terms.terms.index(term)]
    _, reduced = piece_of_term
    variable = part.variables[source]
    if variable.is_flag:
        return np.array([[0.0], [1.0]]) if reduced else np.eye(2)
    matrix = variable.coding(reduced).matrix
    assert matrix is not None
    return matrix.T


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def combination(model: Model, weights: Mapping[str, Array], level: float) -> Array:
    """Return w'b with its Wald limits, from the weights w of some parts' coefficients b.

    All are NaN if the data cannot tell it, because it needs an aliased coefficient.
    """
    row = np.zeros(len(model.estimate.root))
    for name, own in weights.items():
        row[model.parts[name].slice] = own
        relations = model.estimate.relations.get(name, np.empty((0, len(own))))
        if breaks_relations(relations, list(own[:, None]), 1).any():
            return np.array(UNKNOWN)
    row[np.isnan(model.estimate.vector)] = 0  # As in a prediction, the others stand in for these.
    if row[model.undefined].any() or not np.isfinite(row).all():
        return np.array(UNKNOWN)
    with held_warnings():  # A report has its own alert for a fit that did not converge.
        found = linear_combination(model, row, level)
    return np.array([found[column].item() for column in Interval._fields])


def p_value_of(model: Model, part: ModelPart, terms: Sequence[Term]) -> float:
    """Test that some terms make no difference."""
    design, columns, unit = part.design, part.term_columns, np.eye(len(model.names))
    pieces = dict(zip(design.terms.terms, design.layout, strict=True))
    undefined, constraints = model.undefined, []
    for tested in terms:
        start = columns[tested].start
        for piece in pieces[tested]:
            places = range(start, start + design.width(piece))
            rows = unit[[j for j in places if not undefined[j]]]
            # Coefficients that stand in for the intercept are equal under the hypothesis.
            constraints += list(np.diff(rows, axis=0) if spans_intercept(design, piece) else rows)
            start = places.stop
    if not constraints:
        return math.nan
    try:
        zeros = np.zeros(len(constraints))
        return test_constraints(model, np.array(constraints), zeros, "the terms").pvalue
    except HaftError:  # There are too few clusters for so many constraints.
        return math.nan


_SHARED = "*"
_CONTRASTS = "\N{DAGGER}"
RATIO_FOOTNOTES = {
    _SHARED: "Not a variable's whole effect, since it is in an interaction or in several terms. "
    "In a model with x:z, the ratio for x applies where z is zero, and that for x:z is a ratio "
    "of two such ratios.",
    _CONTRASTS: "The ratio is for a contrast of the factor's coding, not for a level against "
    "a reference.",
}


def ratio_marks(part: Part) -> dict[str, str]:
    """Map each coefficient that has a ratio to its footnote marks, if any.

    An intercept has none, nor have the levels that stand in for it, nor a spline's columns.
    """
    marks, names = {}, iter(part.names)
    if part.terms.intercept:
        next(names)
    for term, pieces in zip(part.terms.terms, part.layout, strict=True):
        for piece in pieces:
            own = [next(names) for _ in range(part.width(piece))]
            if spans_intercept(part, piece) or any(is_basis(part.variables[s]) for s in term):
                continue
            mark = "" if stands_alone(part, term) else _SHARED
            coded = (part.variables[source] for source, reduced in piece if reduced)
            if any(reference_of(variable) is None for variable in coded):
                mark += _CONTRASTS
            marks.update(dict.fromkeys(own, mark))
    return marks


def ratio_columns(frame: pd.DataFrame, ratio: str, has_ratio: list[bool]) -> pd.DataFrame:
    """Exponentiate the estimates and the limits of the rows that have a ratio."""
    names = {"estimate": ratio, "lower": f"{ratio}_lower", "upper": f"{ratio}_upper"}
    with np.errstate(over="ignore"):
        values = np.exp(frame[list(names)].to_numpy(dtype=float))
    values[~np.array(has_ratio, dtype=bool)] = np.nan
    return pd.DataFrame(values, frame.index, list(names.values()))


def reference_levels(parts: Iterable[Part]) -> list[tuple[str, str]]:
    """Name the level that each factor's coefficients are against, as an item for `Pairs`."""
    found = {}
    for part in parts:
        for source in (source for piece in part.pieces for source, reduced in piece if reduced):
            variable = part.variables[source]
            place = reference_of(variable)
            if variable.levels is not None and place is not None:
                found[name_of(variable), level_name(variable.levels[place])] = variable
    names = [name for name, _ in found]
    said = [
        # A column can be coded in two ways, and then only the expression tells which is meant.
        f"{name if names.count(name) == 1 else variable.expression.label} = {level}"
        for (name, level), variable in found.items()
    ]
    return [("Reference levels", ", ".join(said))] if said else []
