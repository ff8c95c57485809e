"""All that is asked of formulaic: contrasts, splines, polynomials and linear constraints.

Only its public interface is used. Columns are named as formulaic names them.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from formulaic import FactorValues
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.constraints import LinearConstraints

from haftreg._types import Array
from haftreg.errors import FormulaError

Term = tuple[str, ...]
"""The sources of the variables that a term multiplies."""

Piece = tuple[tuple[str, bool], ...]
"""A block of columns: variables to multiply, each with whether its coding is of reduced rank."""

STATEFUL: dict[str, Callable[..., Any]] = {
    name: TRANSFORMS[name]
    for name in ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
}
CONTRASTS: dict[str, Any] = {
    name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
}


class Coding(NamedTuple):
    """The columns of a variable. For a factor, `matrix` is (column, level)."""

    names: tuple[str, ...]
    matrix: Array | None = None


def treatment_codings(name: str, levels: Sequence[Any]) -> tuple[Coding, Coding]:
    """Code a factor in full, and against its first level.

    A lone level keeps its column, so that it is reported as aliased.
    """
    indicators = np.eye(len(levels))
    full = Coding(tuple(f"{name}[{level}]" for level in levels), indicators)
    if len(levels) == 1:
        return full, full
    return full, Coding(tuple(f"{name}[T.{level}]" for level in levels[1:]), indicators[1:])


def factor_codings(name: str, levels: Sequence[Any], contrasts: Any) -> tuple[Coding, Coding]:
    """Code a factor in full, and by its contrasts."""
    if contrasts is None or len(levels) == 1:
        return treatment_codings(name, levels)
    if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    elif not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    return (
        _coding(name, levels, contrasts, reduced=False),
        _coding(name, levels, contrasts, reduced=True),
    )


def _coding(name: str, levels: Sequence[Any], contrasts: Any, *, reduced: bool) -> Coding:
    template = contrasts.get_factor_format(levels, reduced_rank=reduced)
    table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(list(levels), reduced_rank=reduced)
    names = tuple(template.format(name=name, field=field) for field in fields)
    return Coding(names, np.ascontiguousarray(table.to_numpy(dtype=float).T))


def split_columns(value: Any) -> dict[Any, Any] | None:
    """Return the columns of a matrix, a frame or a dict by their fields, or None for one column."""
    columns = as_columns(value)
    return dict(columns) if isinstance(columns, dict) else None


def spans_intercept(value: Any) -> bool:
    """Say whether a transform's columns add up to a constant."""
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.spans_intercept


def _as_difference(equation: str) -> str:
    """Move everything to the left. formulaic reads no sign that follows another operator."""
    equation = re.sub(r"[+-][\s+-]*", lambda run: "-" if run[0].count("-") % 2 else "+", equation)
    equation = re.sub(r"([*/])\s*([+-])", r"\1(0\g<2>1)\1", equation)
    sides = re.split("==?", equation)
    if not all(re.search(r"[\w.)]\s*$", side) for side in sides):
        raise ValueError("a side is empty, or ends in an operator")
    return " - ".join(f"({side})" for side in sides)


def linear_constraints(equations: list[str], names: list[str], text: str) -> tuple[Array, Array]:
    """Read equations in some plain names as a matrix and a right-hand side."""
    try:
        algebra = ", ".join(map(_as_difference, equations))
        found = LinearConstraints.from_spec(algebra, names)
    except (FormulaicError, ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
        raise FormulaError(
            f"Cannot read {text!r} as linear equations, such as 'age = 0, a = 2 * b'."
        ) from None
    return np.asarray(found.constraint_matrix), np.asarray(found.constraint_values)
