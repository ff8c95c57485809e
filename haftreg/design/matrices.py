"""The columns of each part: their layout, their names, and their values on fitted or new rows."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import LABELS, either, gaps_in
from haftreg.data.frame import Frame, Rows
from haftreg.design.sample import Sample
from haftreg.design.variable import Values, Variable, places, too_many
from haftreg.engine.penalty import Penalty
from haftreg.errors import DataError, FormulaError, listing, suggest
from haftreg.formula.formulaic_adapter import Piece
from haftreg.formula.layout import MOST_COEFFICIENTS, Roles, choose_pieces
from haftreg.formula.syntax import Formula, Terms, term_label

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Part:
    """One part of a model, laid out in blocks of columns."""

    terms: Terms
    variables: Mapping[str, Variable]

    @cached_property
    def layout(self) -> list[tuple[Piece, ...]]:
        """The pieces of each term."""

        def those(test: Callable[[Variable], bool]) -> frozenset[str]:
            return frozenset(source for source, each in self.variables.items() if test(each))

        roles = Roles(
            spanning=those(lambda each: each.reduced is not None),
            factors=those(lambda each: each.follows_margins),
            flags=those(lambda each: each.is_flag),
            centred=those(lambda each: each.shift is not None),
        )
        return list(choose_pieces(self.terms.terms, self.terms.intercept, roles))

    @cached_property
    def pieces(self) -> list[Piece]:
        """All the pieces in order. The intercept is the empty product."""
        intercept: list[Piece] = [()] if self.terms.intercept else []
        return intercept + [piece for pieces in self.layout for piece in pieces]

    def width(self, piece: Piece) -> int:
        return math.prod(len(self.variables[s].coding(reduced).names) for s, reduced in piece)

    @cached_property
    def factors(self) -> list[tuple[str, ...]]:
        """For each column, the names of the columns that it is the product of."""
        return [
            product
            for piece in self.pieces
            for product in _products([self.variables[s].coding(r).names for s, r in piece])
        ]

    @cached_property
    def names(self) -> list[str]:
        return [":".join(product) or INTERCEPT for product in self.factors]

    @cached_property
    def penalized_terms(self) -> dict[str, range]:
        """The columns of each s() and ridge(), by its source."""
        found, start = {}, 0
        if any(variable.expression.penalized_by for variable in self.variables.values()):
            for piece in self.pieces:
                if piece and self.variables[piece[0][0]].expression.penalized_by:
                    found[piece[0][0]] = range(start, start + self.width(piece))
                start += self.width(piece)
        return found

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [
            penalty
            for source, columns in self.penalized_terms.items()
            for penalty in self.variables[source].penalties(columns.start)
        ]

    def block(self, piece: Piece, values: Callable[[str], Values], n: int) -> list[Array]:
        """Build one piece's columns. A plain numeric column is the data's own array."""
        if not piece:
            return [np.broadcast_to(1.0, n)]
        factors = [self.variables[s].columns(values(s), reduced) for s, reduced in piece]
        if len(factors) == 1:
            return factors[0]
        try:
            with np.errstate(over="raise"):
                return [reduce(np.multiply, product) for product in _products(factors)]
        except FloatingPointError:
            term = term_label(tuple(source for source, _ in piece))
            raise DataError(f"The term {term} is infinite in some rows. Rescale it.") from None

    def columns(self, values: Callable[[str], Values], n: int) -> list[Array]:
        return [column for piece in self.pieces for column in self.block(piece, values, n)]

    def offset(self, values: Callable[[str], Values]) -> Array | None:
        offsets = [values(source)[0] for source in self.terms.arguments("offset")]
        return reduce(np.add, offsets) if offsets else None


def _products(factors: list[Any]) -> list[tuple[Any, ...]]:
    """Cross some lists, with the first varying fastest."""
    return [product[::-1] for product in itertools.product(*reversed(factors))]


@dataclass(frozen=True)
class Matrices:
    """Each part's columns on some rows. Parts with equal columns share one list."""

    columns: Mapping[str, list[Array]]
    offsets: Mapping[str, Array]
    """The offset of each part that has one."""
    penalties: Mapping[str, list[Penalty]] = field(default_factory=dict)

    def of(self, predictor: str) -> list[Array]:
        """Return a predictor's columns. Those of a block, such as "shape[2]", are its part's."""
        return self.columns[predictor if predictor in self.columns else predictor.split("[")[0]]

    @property
    def n_free(self) -> int:
        """The number of columns that have no penalty."""
        penalized = sum(len(each.columns) for own in self.penalties.values() for each in own)
        return sum(map(len, self.columns.values())) - penalized

    def take(self, rows: Array) -> "Matrices":
        taken: dict[int, list[Array]] = {}
        for columns in self.columns.values():
            if id(columns) not in taken:
                taken[id(columns)] = [column[rows] for column in columns]
        return Matrices(
            {name: taken[id(columns)] for name, columns in self.columns.items()},
            {name: offset[rows] for name, offset in self.offsets.items()},
            self.penalties,
        )


@dataclass(frozen=True)
class Design:
    """All that is needed to code data for a model, and none of the data."""

    formula: Formula
    parts: Mapping[str, Part]
    """The model's parts, in order. A family can add a constant one that the formula lacks."""
    labels: Mapping[str, tuple[Any, ...] | None]
    """For each column that is used as it is, its fitted labels, or None if it has none."""

    @property
    def location(self) -> Part:
        return self.parts["location"]

    @property
    def variables(self) -> dict[str, Variable]:
        return _variables_of(self.parts)

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the parts read."""
        expressions = (variable.expression for variable in self.variables.values())
        return list(
            dict.fromkeys(name for expression in expressions for name in expression.columns)
        )

    def matrices(self, values: Callable[[str], Values], n: int) -> Matrices:
        built: dict[tuple[Piece, ...], list[Array]] = {}
        columns, offsets = {}, {}
        for name, part in self.parts.items():
            pieces = tuple(part.pieces)
            if pieces not in built:
                built[pieces] = part.columns(values, n)
            columns[name] = built[pieces]
            offset = part.offset(values)
            if offset is not None:
                offsets[name] = offset
        return Matrices(columns, offsets, {name: p.penalties for name, p in self.parts.items()})

    def fitted(self, sample: Sample) -> Matrices:
        return self.matrices(lambda source: sample.learned(source)[1], len(sample))


def _variables_of(parts: Mapping[str, Part]) -> dict[str, Variable]:
    return {source: each for part in parts.values() for source, each in part.variables.items()}


def make_part(terms: Terms, sample: Sample) -> Part:
    variables = {source: sample.learned(source)[0] for source in dict.fromkeys(terms.sources)}
    for term in terms.terms:
        if len(term) > 1 and any(variables[source].expression.penalized_by for source in term):
            raise FormulaError(
                f"A penalized term cannot be in an interaction, as in {term_label(term)}. For a "
                "curve at each level of a factor, write g + s(x, by=g)."
            )
    return Part(terms, variables)


def make_design(
    formula: Formula, sample: Sample, layout: Mapping[str, Terms] | None = None
) -> Design:
    """Learn the coding of a formula from a sample, and refuse a design that cannot be fitted.

    `layout` gives the model's parts, where they are not just the formula's.
    """
    parts = {name: make_part(terms, sample) for name, terms in (layout or formula.parts).items()}
    check_size(list(parts.values()), len(sample))
    for part in parts.values():
        for source in part.terms.arguments("offset"):
            offset, values = sample.learned(source)
            if offset.levels is not None or len(values) > 1:
                raise DataError(f"The offset {source} must be one number for each row.")
        twice = [name for name, times in Counter(part.names).items() if times > 1]
        if twice:
            raise FormulaError(
                f"Two coefficients would be named {listing(twice)}. Rename the column."
            )
    labels: dict[str, tuple[Any, ...] | None] = {}
    for variable in _variables_of(parts).values():
        if variable.expression.opaque:
            continue
        for name in variable.expression.columns:
            column = sample.column(name)
            labels[name] = tuple(column.labels()[0]) if column.kind in LABELS else None
    return Design(formula, parts, labels)


def check_size(parts: list[Part], n_rows: int) -> None:
    """Refuse more unpenalized coefficients than rows, before any column is built."""
    widths = [(part.width(piece), piece) for part in parts for piece in part.pieces]
    total = sum(width for width, _ in widths)
    penalized = sum(len(penalty.columns) for part in parts for penalty in part.penalties)
    if total - penalized > n_rows or total > MOST_COEFFICIENTS:
        largest = term_label(tuple(source for source, _ in max(widths)[1]))
        raise too_many(total, n_rows, largest or "the intercept")


class Coded(NamedTuple):
    """New data: every row's label, the positions of the complete rows, and their columns."""

    labels: pd.Index
    complete: Array
    matrices: Matrices


def code(design: Design, frame: Frame) -> Coded:
    """Build each part's columns for the rows of a frame in which every term has a value."""
    absent = [name for name in design.columns if name not in frame.names]
    if absent:
        spare = [name for name in frame.names if name not in design.columns]
        raise DataError(
            f"The new data lack {listing(absent, 20)}, which the model needs."
            + suggest(absent[0], spare)
        )
    variables = design.variables
    required = {name for variable in variables.values() for name in variable.expression.required}
    gaps = gaps_in(frame.column(name) for name in required)
    rows = Rows(frame) if gaps is None else Rows.where(frame, ~gaps)
    evaluated_terms = {}
    if len(rows):
        _check_kinds(design, rows)
        evaluated_terms = {
            source: variable.evaluate(rows) for source, variable in variables.items()
        }
        gaps = either(evaluated.gaps() for evaluated in evaluated_terms.values())
        if gaps is not None:
            rows = Rows(frame, rows.in_frame(np.flatnonzero(~gaps)))
    complete = rows.in_frame(np.arange(len(rows)))
    labels = frame.table.index.copy()  # A result's index can be renamed in place.
    if not len(complete):
        nothing = {name: [np.empty(0)] * len(part.names) for name, part in design.parts.items()}
        return Coded(labels, complete, Matrices(nothing, {}))
    for name, known in design.labels.items():
        if known is not None:
            places(name, rows.column(name).labels()[0], known)
    values = {
        source: variable.values(evaluated_terms[source].narrowed(rows))
        for source, variable in variables.items()
    }
    return Coded(labels, complete, design.matrices(values.__getitem__, len(complete)))


def _check_kinds(design: Design, rows: Rows) -> None:
    """Refuse labels in place of numbers, and the reverse, before any term stumbles on them."""
    for name, known in design.labels.items():
        column = rows.column(name)
        if known is not None:
            if column.kind not in LABELS and all(isinstance(label, str) for label in known):
                places(name, column.labels()[0], known)
        elif column.kind in LABELS:
            labels = column.labels()[0]
            if labels and not _only_as_factor(design, name):
                raise DataError(
                    f"{name!r} held numbers in the fit, but has the labels {listing(labels)} "
                    "in the new data."
                )


def _only_as_factor(design: Design, name: str) -> bool:
    """Say whether a column enters through factors alone, which check their own levels."""
    users = (v for v in design.variables.values() if name in v.expression.columns)
    return all(variable.levels is not None for variable in users)
