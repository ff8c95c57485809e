"""The variables that a reader sees behind a formula's terms, and the values at which to show them.

To the reader, x + I(x^2) is one variable, x, and s(x, by=g) is two.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.column import DATE, FLAG, LABELS, NUMBER, plain, read_column
from haftreg.design.matrices import Part
from haftreg.design.variable import Variable
from haftreg.errors import HaftError, listing, suggest
from haftreg.formula.tokens import quote
from haftreg.model.model import Model
from haftreg.model.paths import first_rows
from haftreg.numerics.interpolation import weighted_quantiles
from haftreg.report.terms import is_basis, levels_of, name_of, reference_of
from haftreg.report.wording import Labels

_FEW_VALUES = 4
_QUARTILES = [0.25, 0.5, 0.75]


@dataclass(frozen=True)
class Covariate:
    """A heading of the table. Two parts share a heading where theirs are equal."""

    name: str
    heading: str
    title: str = field(compare=False)
    """The heading without its unit, as it is named beside another covariate."""
    values: tuple[Any, ...] = field(default=(), compare=False)
    """A factor's levels, or the values of a column that are shown. Empty if none are known."""
    labels: tuple[str, ...] = field(default=(), compare=False)
    """The words for each value."""
    column: str | None = field(default=None, compare=False)
    """The column of the data that takes the values. A factor takes them itself."""
    variable: Variable | None = field(default=None, compare=False)
    """The one variable of the formula that it is: a factor, or a number that is shown per unit."""
    reference: int = field(default=0, compare=False)
    is_factor: bool = field(default=False, compare=False)
    at_quartiles: bool = field(default=False, compare=False)


Covariates = dict[str, tuple[Covariate, ...]]
"""The covariates that each variable of a part depends on, by its source."""


def read_covariates(model: Model, at: Any, words: Labels) -> dict[str, Covariates]:
    """Find each part's covariates. A column that is a curve in one part has its values in all."""
    chosen = _read_at(model, at)
    shared = {name: _shared_columns(part) for name, part in model.design.parts.items()}
    curved = {
        column
        for name, part in model.design.parts.items()
        for variable in part.variables.values()
        if _is_curve(variable, words) or shared[name].intersection(variable.expression.columns)
        for column in variable.expression.columns
    }
    columns = {name: _column(model, name, chosen, words) for name in model.design.columns}

    def behind(variable: Variable, part: str) -> tuple[Covariate, ...]:
        own = variable.expression.columns
        is_tied = not shared[part].isdisjoint(own) or not chosen.keys().isdisjoint(own)
        if is_tied or _is_spline(variable):
            return tuple(columns[name] for name in own)
        if len(own) == 1 and own[0] in curved and not levels_of(variable):
            column = columns[own[0]]
            if column.values and variable.by_row:  # Or else one unit of it must do.
                return (column,)
        return (_whole(variable, columns, words),)

    return {
        name: {source: behind(variable, name) for source, variable in part.variables.items()}
        for name, part in model.design.parts.items()
    }


def _read_at(model: Model, at: Any) -> dict[str, tuple[Any, ...]]:
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise HaftError(
            "`at` maps a column to two or more values, as in {'age': [50, 60, 70]}. "
            f"It cannot be a {type(at).__name__}."
        )
    columns = list(
        dict.fromkeys(
            column
            for part in model.design.parts.values()
            for term in part.terms.terms
            for source in term
            for column in part.variables[source].expression.columns
        )
    )
    chosen = {}
    for name, given in at.items():
        if name not in columns:
            raise HaftError(
                f"`at` has {name!r}, which is not among the columns of the model's terms, "
                f"{listing(columns, 20)}.{suggest(str(name), columns)}"
            )
        is_list = pd.api.types.is_list_like(given, allow_sets=False)
        values = list(given) if is_list and not isinstance(given, Mapping) else []
        is_flat = all(pd.api.types.is_scalar(value) and not pd.isna(value) for value in values)
        if not is_flat or len(values) < 2 or len(set(values)) < len(values):
            raise HaftError(
                f"`at` must give {name!r} a list of two or more different values, with none "
                f"missing, not {given!r:.60}. The first is the reference."
            )
        column = read_column(pd.Series(values))
        holds_numbers = model.design.labels.get(name, ()) is None
        if holds_numbers and column.kind in LABELS:
            raise HaftError(f"`at` must give {name!r} numbers, not {listing(values)}.")
        chosen[name] = tuple(map(plain, values) if column.kind in (NUMBER, FLAG) else values)
    return chosen


def _shared_columns(part: Part) -> set[str]:
    """Return the columns that several of a part's variables read."""
    readers = Counter(name for each in part.variables.values() for name in each.expression.columns)
    return {name for name, n_readers in readers.items() if n_readers > 1}


def _unit_of(variable: Variable) -> str | None:
    """Return the words after a column's name, if a function of it has a unit that readers know."""
    expression = variable.expression
    if len(expression.columns) != 1:
        return None
    x = quote(expression.columns[0])
    divided = re.fullmatch(rf"I\({re.escape(x)} / ([\d.]+)\)", expression.source)
    if divided:
        return f", per {divided[1]} units"
    units = {x: "", f"center({x})": "", f"scale({x})": ", per SD", f"log2({x})": ", per doubling"}
    return units.get(expression.source)


def _is_spline(variable: Variable) -> bool:
    """Say whether a variable has several columns that make a curve, as a polynomial has too."""
    expression = variable.expression
    return expression.penalized_by == "s" or (is_basis(variable) and len(expression.columns) == 1)


def _is_curve(variable: Variable, words: Labels) -> bool:
    """Say whether a number is shown at values. One whose unit the user has labelled is not."""
    if _is_spline(variable):
        return True
    if levels_of(variable) or len(variable.expression.columns) != 1:
        return False
    return _unit_of(variable) is None and not words.of(variable.expression.label, "")


def _whole(variable: Variable, columns: Mapping[str, Covariate], words: Labels) -> Covariate:
    """Describe a variable that is the only one to read its columns."""
    expression, heading, levels = variable.expression, words.variable(variable), levels_of(variable)
    column = columns[expression.columns[0]] if len(expression.columns) == 1 else None
    if levels:
        if column is not None and expression.source.startswith(f"cut({quote(column.name)},"):
            heading = words.of(expression.label, column.heading)
        return Covariate(
            name_of(variable),
            heading,
            title=heading,
            values=levels,
            labels=tuple(words.level(variable, level) for level in levels),
            variable=variable,
            reference=reference_of(variable) or 0,
            is_factor=True,
        )
    if column is None:
        return Covariate(expression.label, heading, title=heading, variable=variable)
    unit = _unit_of(variable)
    if unit is not None:
        heading = words.of(expression.label, column.heading + unit)
    return replace(column, heading=heading, variable=variable)


def _column(
    model: Model, name: str, chosen: Mapping[str, tuple[Any, ...]], words: Labels
) -> Covariate:
    """Describe a column of the data, at the user's values, or its levels, or its quartiles."""
    readers = [v for v in model.design.variables.values() if v.expression.columns == (name,)]
    factor = next((v for v in readers if levels_of(v) and name_of(v) == name), None)
    is_factor = factor is not None or bool(model.design.labels.get(name))
    at_quartiles, reference = False, 0
    if name in chosen:
        values = chosen[name]
    elif model.design.labels.get(name):
        values = model.design.labels[name] or ()
    elif factor is not None and not isinstance(levels_of(factor)[0], str):
        values = levels_of(factor)
    else:
        values, at_quartiles = _fitted_values(model, name)
    if factor is not None and name not in chosen:
        level = levels_of(factor)[reference_of(factor) or 0]
        reference = values.index(level) if level in values else 0

    heading = name
    for variable in filter(is_basis, readers):
        heading = words.of(variable.expression.label, heading)
    heading = words.of(name, heading)
    labels = tuple(words.level(factor, x) if factor else words.value(name, x) for x in values)
    return Covariate(
        name,
        heading,
        title=heading,
        values=values,
        labels=labels,
        column=name,
        reference=reference,
        is_factor=is_factor,
        at_quartiles=at_quartiles,
    )


def _fitted_values(model: Model, name: str) -> tuple[tuple[Any, ...], bool]:
    """Return all of a column's few values, or its quartiles, and say whether they are those."""
    sample = model.sample
    if sample is None:
        return (), False
    column = sample.column(name)
    if column.kind in (*LABELS, FLAG):
        return tuple(column.labels()[0]), False
    if column.kind == DATE:
        return (), False
    x = column.floats()
    distinct = np.unique(x[np.isfinite(x)])
    if len(distinct) <= _FEW_VALUES:
        return tuple(map(plain, distinct)) if len(distinct) > 1 else (), False
    rows = first_rows(sample)  # Each subject counts once, as it was at its start.
    rows = rows[np.isfinite(x[rows])]
    values = distinct[:0]
    if len(rows):
        values = np.unique(weighted_quantiles(x[rows], sample.case_weights[rows], _QUARTILES))
    at_quartiles = len(values) > 1
    if not at_quartiles:  # Most rows share one value, as with a dose that is mostly zero.
        values = np.union1d(values, weighted_quantiles(distinct, None, _QUARTILES))
    spread = values[-1] - values[0]
    rounded = np.clip([_rounded(value, spread) for value in values], distinct[0], distinct[-1])
    return tuple(map(plain, np.unique(rounded))), at_quartiles


def _rounded(value: float, spread: float) -> float:
    """Round to the third significant digit of the spread, but keep two of the value's own."""
    decimals = 2 - math.floor(math.log10(spread))
    if value:
        decimals = max(decimals, 1 - math.floor(math.log10(abs(value))))
    return round(float(value), decimals)
