"""Everything that is asked of formulaic: term algebra, coding rules, contrasts and splines.

formulaic decides which columns a formula has and what they are called. Filling them is left
to `design.py`, so that a fit or a search builds each column once.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.materializers import FormulaMaterializer
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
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

_PARSER = DefaultFormulaParser(include_intercept=False)


class Coding(NamedTuple):
    """The columns of a variable. For a factor, `matrix` has a line per column over its levels."""

    names: tuple[str, ...]
    matrix: Array | None = None


@lru_cache(maxsize=512)
def expand(algebra: str) -> tuple[Term, ...]:
    """Expand a right-hand side of plain names into terms, lowest order first."""
    try:
        terms: Any = _PARSER.get_terms(algebra)
        found = [tuple(factor.expr for factor in term.factors) for term in terms.root]
    except (FormulaicError, TypeError, StopIteration):
        raise FormulaError("Its operators do not combine into terms.") from None
    return tuple(sorted(found, key=len))


def lay_out(
    terms: Iterable[Term], intercept: bool, factors: Collection[str]
) -> list[tuple[Piece, ...]]:
    """Choose each term's pieces, so that none repeats what earlier terms span.

    `factors` are the variables whose full coding spans the intercept.
    """
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()} if intercept else set()
    layout = []
    for term in terms:
        typed = tuple(zip(term, map(factors.__contains__, term), strict=True))
        keys = _span(typed)[0]
        layout.append(_simplified(typed, tuple(map(spanned.__contains__, keys))))
        spanned.update(keys)
    return layout


@lru_cache(maxsize=4096)
def _span(term: Piece) -> tuple[list[frozenset[tuple[str, bool]]], list[Any]]:
    factors = []
    for source, spans in term:
        values = FactorValues(
            0, kind="categorical" if spans else "numerical", spans_intercept=spans
        )
        factors.append(EvaluatedFactor(Factor(source), values))
    scoped = list(FormulaMaterializer._get_scoped_terms_spanned_by_evaled_factors(factors))
    return [frozenset(_piece(each)) for each in scoped], scoped


@lru_cache(maxsize=4096)
def _simplified(term: Piece, spanned: tuple[bool, ...]) -> tuple[Piece, ...]:
    scoped = [each for each, old in zip(_span(term)[1], spanned, strict=True) if not old]
    return tuple(_piece(each) for each in FormulaMaterializer._simplify_scoped_terms(scoped))


def _piece(scoped: Any) -> Piece:
    return tuple((each.factor.expr, each.reduced) for each in scoped.factors)


def factor_coding(name: str, levels: Sequence[Any], contrasts: Any, reduced: bool) -> Coding:
    """Code a factor. A lone level keeps its column, so that it is reported as aliased."""
    if contrasts is None or len(levels) == 1:
        contrasts, reduced = TreatmentContrasts(), reduced and len(levels) > 1
    elif isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        contrasts = contrasts()
    elif not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    template = contrasts.get_factor_format(levels, reduced_rank=reduced)
    table = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    fields = contrasts.get_coding_column_names(list(levels), reduced_rank=reduced)
    names = tuple(template.format(name=name, field=field) for field in fields)
    return Coding(names, np.ascontiguousarray(table.to_numpy(dtype=float).T))


def split_columns(name: str, value: Any) -> tuple[dict[str, Any], bool]:
    """Name the columns of a numeric value, and say whether together they span the intercept."""
    spans = isinstance(value, FactorValues) and value.__formulaic_metadata__.spans_intercept
    columns = as_columns(value)
    if not isinstance(columns, dict):
        return {name: value}, False
    return {f"{name}[{field}]": column for field, column in columns.items()}, spans


def linear_constraints(algebra: str, names: list[str], text: str) -> tuple[Array, Array]:
    """Read equations in some plain names, apart by commas, as a matrix and a right-hand side."""
    try:
        found = LinearConstraints.from_spec(algebra.replace("==", "="), names)
    except (FormulaicError, ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
        raise FormulaError(
            f"Cannot read {text!r} as linear equations, such as 'age = 0, a = 2 * b'."
        ) from None
    return np.asarray(found.constraint_matrix), np.asarray(found.constraint_values)
