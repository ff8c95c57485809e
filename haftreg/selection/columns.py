"""The columns of a search's terms, each block built and standardized once."""

from itertools import combinations
from typing import NamedTuple

from haftreg._types import Array
from haftreg.design.matrices import Part, check_size, make_part
from haftreg.design.sample import Sample
from haftreg.engine.basis import Basis, Columns, join, make_basis, standardize
from haftreg.engine.rows import SortedRows
from haftreg.formula.formulaic_adapter import Piece, Term
from haftreg.formula.syntax import Terms
from haftreg.selection.scope import is_hierarchical


class Block(NamedTuple):
    """Some columns, each with a number that is the same in every candidate."""

    columns: Columns
    numbers: range


class BuiltPart(NamedTuple):
    """One part of a formula, ready to fit."""

    part: Part
    basis: Basis
    numbers: list[int]


class ColumnStore:
    """Builds the parts of many formulas on one sample."""

    def __init__(self, sample: Sample, rows: SortedRows) -> None:
        self.sample, self.rows = sample, rows
        self._of_pieces: dict[tuple[Piece, bool], Block] = {}
        self._of_terms: dict[Term, list[Block]] = {}
        self._n_columns = 0

    def build(self, terms: Terms) -> BuiltPart:
        part = make_part(terms, self.sample)
        if is_hierarchical(terms):
            blocks = [self._of_piece(part, ())]
            blocks += [block for term in terms.terms for block in self.of_term(term)]
        else:
            blocks = [self._of_piece(part, piece) for piece in part.pieces]
        columns = [block.columns for block in blocks]
        joined = join(columns) if columns else standardize([], self.rows.order, centred=False)
        numbers = [j for block in blocks for j in block.numbers]
        return BuiltPart(part, make_basis(joined, self.rows.n_bounded), numbers)

    def of_term(self, term: Term) -> list[Block]:
        """Return the blocks of a term beside all its margins, which no other term can alter."""
        if term not in self._of_terms:
            closure = [each for k in range(len(term)) for each in combinations(term, k + 1)]
            part = make_part(Terms(tuple(closure)), self.sample)
            self._of_terms[term] = [self._of_piece(part, piece) for piece in part.layout[-1]]
        return self._of_terms[term]

    def _of_piece(self, part: Part, piece: Piece) -> Block:
        centred = part.terms.intercept
        if (piece, centred) not in self._of_pieces:
            check_size([part], len(self.sample))
            columns = part.block(piece, self._values, len(self.sample))
            numbers = range(self._n_columns, self._n_columns + len(columns))
            standard = standardize(columns, self.rows.order, centred=centred)
            self._of_pieces[piece, centred] = Block(standard, numbers)
            self._n_columns = numbers.stop
        return self._of_pieces[piece, centred]

    def _values(self, source: str) -> list[Array]:
        _, values = self.sample.learned(source)
        return values
