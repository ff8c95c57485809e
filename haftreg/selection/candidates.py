"""Fit many formulas to one sample, building each block of columns once."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Design, Part, check_size, make_design, make_part
from haftreg.design.sample import Sample
from haftreg.design.variable import MOST_COEFFICIENTS, TooWideError
from haftreg.engine.basis import Basis, Columns, join, make_basis, standardize
from haftreg.engine.estimability import find_separation
from haftreg.engine.maximize import Control, Maximum, Start, maximize
from haftreg.engine.neighbours import Neighbours
from haftreg.engine.problem import Problem
from haftreg.engine.rows import SortedRows
from haftreg.engine.starts import FEW_EVENTS_PER_PARAMETER
from haftreg.formula.formulaic_adapter import Piece, Term
from haftreg.formula.syntax import Formula, Terms
from haftreg.model.facts import Facts
from haftreg.model.likelihoods import has_independent_rows, make_observations, make_problem
from haftreg.model.model import Model
from haftreg.model.parts import describe_parts, lay_out
from haftreg.model.verdict import explain
from haftreg.selection.scope import Change, margins
from haftreg.selection.search import Score

_RANKING_TOLERANCE = 1e-2
"""A Newton decrement below which the log-likelihood at the top is known to about 1e-3."""

_NUMBERS_AT_ONCE = 1 << 21

ByColumn = dict[str, dict[int, float]]
"""Each part's values by the number of their column, which is the same in every candidate."""


class _Built(NamedTuple):
    """One part of a formula, ready to fit."""

    part: Part
    basis: Basis
    numbers: list[int]


class Candidates:
    """Scores the neighbours of a current model.

    Each starts from the current estimate, moved as the same change moved it at the step before.
    """

    def __init__(self, model: Model, sample: Sample) -> None:
        self.sample, self.family, self.facts = sample, model.family, Facts.of(sample)
        self.bic_penalty, self.roughness = self.facts.bic_penalty, 2 * _RANKING_TOLERANCE
        formula = model.design.formula
        offsets = make_design(formula, sample).fitted(sample).offsets
        observations = make_observations(sample, self.family, offsets)
        self.rows = SortedRows(observations, centred=formula.location.intercept)
        self._blocks: dict[tuple[Piece, bool], tuple[Columns, range]] = {}
        self._n_columns = 0
        self._held: dict[Terms, _Built] = {}
        self._current: ByColumn = {}
        self._maximum: Maximum | None = None
        self._terms: dict[Term, list[tuple[Columns, range]]] = {}
        self._moves: dict[tuple[frozenset[int], ...], ByColumn] = {}

    def settle(self, formula: Formula) -> Score:
        self._maximum = None
        return self.score(formula, exact=True, settle=True)

    def at_best(self, formula: Formula, changes: list[Change]) -> dict[Change, Score]:
        found, layout = self._maximum, lay_out(formula, self.family)
        if found is None or not self._is_regular(found.problem, layout):
            return {}
        problem, point = found.problem, found.climb.point
        screened = [part for part, terms in layout.items() if _is_hierarchical(terms)]
        changes = [change for change in changes if change.part in screened]
        gains: dict[Change, tuple[float, int]] = {}
        additions: dict[tuple[str, int], dict[Change, Array]] = defaultdict(dict)
        with np.errstate(all="ignore"):
            neighbours, coefficients = (
                Neighbours(problem, point.theta, point.information),
                found.coefficients,
            )
            for change in changes:
                try:
                    blocks = self._term_blocks(change.term)
                except TooWideError:
                    continue
                numbers = [j for _, own in blocks for j in own]
                if change.action == "add":
                    columns = np.concatenate([block.values for block, _ in blocks])
                    additions[change.part, len(numbers)][change] = columns
                else:
                    places = [self._held[layout[change.part]].numbers.index(j) for j in numbers]
                    loss = neighbours.least_lost(change.part, places, coefficients[change.part])
                    gains[change] = -loss, -len(numbers)
            for (part, width), sets in additions.items():
                stride = max(1, _NUMBERS_AT_ONCE // (width * problem.rows.n))
                for start in range(0, len(sets), stride):
                    some = list(sets)[start : start + stride]
                    most = neighbours.most_gained(part, np.array([sets[each] for each in some]))
                    gains.update((each, (x, width)) for each, x in zip(some, most, strict=True))
        llf, _ = self.facts.on_both_scales(found.llf, self.family)
        room = min(len(self.sample), MOST_COEFFICIENTS) - problem.size
        return {
            change: Score(llf + gain, problem.size + more)
            for change, (gain, more) in gains.items()
            if np.isfinite(gain) and more <= room
        }

    def _is_regular(self, problem: Problem, layout: dict[str, Terms]) -> bool:
        """Say whether the likelihood is near enough to a quadratic for its neighbours' bounds."""
        if not has_independent_rows(self.sample) or list(layout) != ["location", "scale"]:
            return False
        if any(basis.aliased for basis in problem.bases.values()):
            return False
        return problem.rows.n_events >= FEW_EVENTS_PER_PARAMETER * problem.size

    def _term_blocks(self, term: Term) -> list[tuple[Columns, range]]:
        """Return the blocks of a term beside all its margins, which no other term can alter."""
        if term not in self._terms:
            closure = [each for k in range(len(term)) for each in combinations(term, k + 1)]
            part = make_part(Terms(tuple(closure)), self.sample)
            self._terms[term] = [self._block(part, piece) for piece in part.layout[-1]]
        return self._terms[term]

    def score(self, formula: Formula, exact: bool, settle: bool = False) -> Score:
        layout = lay_out(formula, self.family)
        try:
            built = {
                name: self._held.get(terms) or self._build(terms) for name, terms in layout.items()
            }
            design = Design(formula, {name: each.part for name, each in built.items()}, {})
            n_columns = sum(len(each.numbers) for each in built.values())
            if n_columns > min(len(self.sample), MOST_COEFFICIENTS):
                check_size(list(design.parts.values()), len(self.sample))
        except TooWideError as error:
            return Score(np.nan, 0, failure=str(error))
        if has_independent_rows(self.sample):
            problem = Problem(
                self.rows, {name: each.basis for name, each in built.items()}, self.family
            )
        else:
            problem = make_problem(self.sample, design.fitted(self.sample), self.family)
        aliased = sum(len(basis.aliased) for basis in problem.bases.values())
        change = tuple(
            frozenset(self._current.get(name, {}).keys() ^ each.numbers)
            for name, each in built.items()
        )
        with np.errstate(all="ignore"):
            failure = find_separation(problem)
            if failure is None:
                control = Control(tol=None if exact else _RANKING_TOLERANCE)
                start = self._start(built, self._moves.get(change, {}))
                found = maximize(problem, control, start, thorough=exact)
                failure = found.failure
        if failure is not None:
            cause, _ = explain(failure, describe_parts(design, self.family))
            return Score(np.nan, problem.size, aliased, cause)
        values = {
            name: dict(
                zip(built[name].numbers, np.where(np.isnan(x), 0.0, x).tolist(), strict=True)
            )
            for name, x in found.coefficients.items()
        }
        if settle:
            self._current, self._maximum = values, found
            self._held = {layout[name]: each for name, each in built.items()}
        else:
            self._moves[change] = {
                name: {j: x - now.get(j, 0.0) for j, x in values[name].items()}
                for name, now in self._current.items()
                if name in values
            }
        llf, llf_log = self.facts.on_both_scales(found.llf, self.family)
        at_limit = tuple(problem.bases.keys() - values.keys())
        return Score(llf, problem.size, aliased, None, llf_log, at_limit)

    def _values(self, source: str) -> list[Array]:
        _, values = self.sample.learned(source)
        return values

    def _block(self, part: Part, piece: Piece) -> tuple[Columns, range]:
        """Return a piece's standardized columns, and their numbers."""
        centred = part.terms.intercept
        if (piece, centred) not in self._blocks:
            check_size([part], len(self.sample))
            columns = part.block(piece, self._values, len(self.sample))
            numbers = range(self._n_columns, self._n_columns + len(columns))
            self._blocks[piece, centred] = standardize(columns, self.rows.order, centred), numbers
            self._n_columns = numbers.stop
        return self._blocks[piece, centred]

    def _build(self, terms: Terms) -> _Built:
        part = make_part(terms, self.sample)
        if _is_hierarchical(terms):
            blocks = [self._block(part, ())]
            blocks += [block for term in terms.terms for block in self._term_blocks(term)]
        else:
            blocks = [self._block(part, piece) for piece in part.pieces]
        columns = [block for block, _ in blocks] or [
            standardize([], self.rows.order, centred=False)
        ]
        basis = make_basis(join(columns), self.rows.n_bounded)
        return _Built(part, basis, [j for _, numbers in blocks for j in numbers])

    def _start(self, built: dict[str, _Built], moves: ByColumn) -> Start | None:
        if not self._current:
            return None
        coefficients = {}
        for name, now in self._current.items():
            move = moves.get(name, {})
            coefficients[name] = np.array(
                [now.get(j, 0.0) + move.get(j, 0.0) for j in built[name].numbers]
            )
        return Start(coefficients)


def _is_hierarchical(terms: Terms) -> bool:
    """Say whether a part has an intercept and every margin, so no term's coding can change."""
    present = {frozenset(term) for term in terms.terms}
    return terms.intercept and all(present.issuperset(margins(term)) for term in terms.terms)
