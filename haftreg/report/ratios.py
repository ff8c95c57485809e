"""Which coefficients have a ratio, and what must be said of those that do."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from haftreg.design.matrices import Part
from haftreg.report.terms import (
    is_basis,
    level_name,
    name_of,
    reference_of,
    spans_intercept,
    stands_alone,
)

_SHARED = "*"
_CONTRASTS = "\N{DAGGER}"
_FOOTNOTES = {
    _SHARED: "Not a variable's whole effect, since it is in an interaction or in several terms. "
    "Beside x:z, the ratio of x holds where z is zero, and that of x:z is a ratio of such ratios.",
    _CONTRASTS: "The ratio of a contrast as the factor is coded, not of a level to a reference.",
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


def footnotes(marks: Iterable[str]) -> list[str]:
    used = "".join(marks)
    return [f"{mark} {text}" for mark, text in _FOOTNOTES.items() if mark in used]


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
