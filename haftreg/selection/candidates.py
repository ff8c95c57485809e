"""Fit many formulas to one sample, building each block of columns once."""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Part, check_size, make_design, make_part
from haftreg.design.sample import Sample
from haftreg.design.variable import MOST_COEFFICIENTS, TooWideError
from haftreg.engine.basis import Basis, Columns, join, make_basis, standardize
from haftreg.engine.estimability import find_separation
from haftreg.engine.fit import Control, Start, coefficients, maximize
from haftreg.engine.problem import Problem, SortedRows
from haftreg.formula.formulaic_adapter import Piece
from haftreg.formula.syntax import NO_TERMS, Formula, Terms
from haftreg.model.model import Facts, Model, make_observations
from haftreg.model.verdict import explain
from haftreg.selection.search import Score

_RANKING_TOLERANCE = 1e-2
"""A Newton decrement below which the log-likelihood at the top is known to about 1e-3."""

Coefficients = dict[int, float]
"""Values by the number of their column, which is the same in every candidate."""


class _Built(NamedTuple):
    """One side of a formula, ready to fit."""

    part: Part
    basis: Basis
    numbers: list[int]


class Candidates:
    """Scores the neighbours of a current model.

    Each starts from the current estimate, moved as the same change moved it at the step before.
    """

    def __init__(self, model: Model, sample: Sample) -> None:
        self.sample, self.options, self.facts = sample, model.options, Facts.of(sample)
        self.bic_penalty, self.roughness = self.facts.bic_penalty, 2 * _RANKING_TOLERANCE
        formula = model.design.formula
        offsets = make_design(formula, sample).fitted(sample).offsets
        self.rows = SortedRows(
            make_observations(sample, model.family, offsets), formula.location.intercept
        )
        self._blocks: dict[tuple[Piece, bool], tuple[Columns, range]] = {}
        self._n_columns = 0
        self._held: dict[Terms, _Built] = {}
        self._current: list[Coefficients] = [{}, {}]
        self._moves: dict[tuple[frozenset[int], ...], list[Coefficients]] = {}
        self._df = model.estimate.df

    def settle(self, formula: Formula) -> Score:
        return self.score(formula, exact=True, settle=True)

    def score(self, formula: Formula, exact: bool, settle: bool = False) -> Score:
        family = self.options.family
        terms = (formula.location, formula.scale if family.has_scale else NO_TERMS)
        try:
            sides = location, scale = [self._held.get(each) or self._build(each) for each in terms]
            if len(location.numbers + scale.numbers) > min(len(self.sample), MOST_COEFFICIENTS):
                check_size([location.part, scale.part], len(self.sample))
        except TooWideError as error:
            return Score(np.nan, 0, failure=str(error))
        problem = Problem(self.rows, location.basis, scale.basis, family, self.options.t_df)
        size = problem.gamma.stop + problem.estimates_df
        aliased = len(location.basis.aliased) + len(scale.basis.aliased)
        pairs = list(zip(sides, self._current, strict=True))
        change = tuple(frozenset(now.keys() ^ side.numbers) for side, now in pairs)
        with np.errstate(all="ignore"):
            failure = find_separation(problem)
            if failure is None:
                control = Control(tol=None if exact else _RANKING_TOLERANCE)
                found = maximize(problem, control, self._start(pairs, change))
                failure = found.failure
        if failure is not None:
            return Score(np.nan, size, aliased, explain(failure, location.part, scale.part)[0])
        theta = found.climb.point.theta
        values = [
            dict(zip(side.numbers, np.where(np.isnan(x), 0.0, x).tolist(), strict=True))
            for side, x in zip(sides, coefficients(found.problem, theta), strict=True)
        ]
        if settle:
            self._current, self._df = values, found.problem.df_at(theta)
            self._held = dict(zip(terms, sides, strict=True))
        else:
            self._moves[change] = [
                {j: x - now.get(j, 0.0) for j, x in new.items()}
                for new, now in zip(values, self._current, strict=True)
            ]
        llf, llf_log = self.facts.on_both_scales(found.llf, family)
        return Score(llf, size, aliased, None, llf_log)

    def _values(self, source: str) -> list[Array]:
        return self.sample.learned(source)[1]

    def _build(self, terms: Terms) -> _Built:
        part, centred = make_part(terms, self.sample), terms.intercept
        for piece in part.pieces:
            if (piece, centred) not in self._blocks:
                check_size([part], len(self.sample))
                columns = part.block(piece, self._values, len(self.sample))
                numbers = range(self._n_columns, self._n_columns + len(columns))
                self._blocks[piece, centred] = (
                    standardize(columns, self.rows.order, centred),
                    numbers,
                )
                self._n_columns = numbers.stop
        blocks = [self._blocks[piece, centred] for piece in part.pieces]
        joined = join([block for block, _ in blocks] or [standardize([], self.rows.order, False)])
        basis = make_basis(joined, self.rows.n_bounded)
        return _Built(part, basis, [j for _, numbers in blocks for j in numbers])

    def _start(
        self, pairs: list[tuple[_Built, Coefficients]], change: tuple[frozenset[int], ...]
    ) -> Start | None:
        if not self._held:
            return None
        beta, gamma = (
            np.array([now.get(j, 0.0) + move.get(j, 0.0) for j in side.numbers])
            for (side, now), move in zip(pairs, self._moves.get(change, [{}, {}]), strict=True)
        )
        return Start(beta, gamma, self._df)
