"""The columns of a search's terms, each built and standardized once."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

from haftreg._types import Array
from haftreg.design.matrices import Part, check_size, make_part
from haftreg.design.sample import Sample
from haftreg.engine.basis import Columns, join
from haftreg.formula.formulaic_adapter import Piece, Term
from haftreg.formula.syntax import Terms
from haftreg.selection.search import is_hierarchical

Standardize = Callable[[str, Sequence[Array], bool], Columns]
"""From a part's name, some of its columns and whether to centre them, to the fit's own copy."""


class NumberedColumns(NamedTuple):
    """Some columns, each with a number that is the same in every candidate."""

    columns: Columns
    numbers: Sequence[int]


class PartColumns(NamedTuple):
    """One part of a formula, with its numbered columns."""

    part: Part
    columns: Columns
    numbers: list[int]


class ColumnStore:
    """Builds the parts of many formulas on one sample."""

    def __init__(self, sample: Sample, standardize: Standardize) -> None:
        self._sample, self._standardize = sample, standardize
        self._of_pieces: dict[tuple[str, Piece, bool], NumberedColumns] = {}
        self._of_terms: dict[tuple[str, Term], list[NumberedColumns]] = {}
        self._n_columns = 0

    def of_part(self, name: str, terms: Terms) -> PartColumns:
        part = make_part(terms, self._sample)
        if is_hierarchical(terms):
            pieces = [self._of_piece(name, part, ())]
            pieces += [each for term in terms.terms for each in self.of_term(name, term)]
        else:
            pieces = [self._of_piece(name, part, piece) for piece in part.pieces]
        columns = [each.columns for each in pieces] or [self._standardize(name, [], False)]
        return PartColumns(part, join(columns), [j for each in pieces for j in each.numbers])

    def of_term(self, name: str, term: Term) -> list[NumberedColumns]:
        """Return the pieces of a term beside all its margins, which no other term can alter."""
        if (name, term) not in self._of_terms:
            margins = [each for k in range(len(term)) for each in combinations(term, k + 1)]
            part = make_part(Terms(tuple(margins)), self._sample)
            self._of_terms[name, term] = [self._of_piece(name, part, p) for p in part.layout[-1]]
        return self._of_terms[name, term]

    def _of_piece(self, name: str, part: Part, piece: Piece) -> NumberedColumns:
        key = (name, piece, part.terms.intercept)
        if key not in self._of_pieces:
            check_size([part], len(self._sample))
            own = part.block(piece, lambda s: self._sample.learned(s)[1], len(self._sample))
            columns = self._standardize(name, own, part.terms.intercept)
            numbers = range(self._n_columns, self._n_columns + len(columns.values))
            self._of_pieces[key], self._n_columns = NumberedColumns(columns, numbers), numbers.stop
        return self._of_pieces[key]
