"""Fit many formulas to one sample, building each block of columns once."""

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import Basis, Columns, join, make_basis, standardize
from haftreg.engine.estimability import find_separation
from haftreg.engine.fit import Control, Start, coefficients, maximize
from haftreg.engine.problem import Problem, SortedRows
from haftreg.errors import DataError
from haftreg.fitting import NO_SCALE
from haftreg.formula.design import Part, check_size, make_part
from haftreg.formula.rules import Piece
from haftreg.formula.sample import Sample
from haftreg.formula.syntax import Formula, Terms
from haftreg.model import Facts, Model, make_observations
from haftreg.selection.search import Score
from haftreg.verdict import explain

_RANKING_TOLERANCE = 1e-4
"""A Newton decrement below which the log-likelihood at the top is known to about 1e-6."""


class Candidates:
    """Scores the neighbours of a current model, each started from its estimate."""

    def __init__(self, model: Model, sample: Sample) -> None:
        self.sample, self.options, self.facts = sample, model.options, Facts.of(sample)
        self.bic_penalty = self.facts.bic_penalty
        formula = model.design.formula
        offsets = (
            make_part(t, sample).offset(self._values) for t in (formula.location, formula.scale)
        )
        observations = make_observations(sample, model.family, *offsets)
        self.rows = SortedRows(observations, formula.location.intercept)
        self._blocks: dict[tuple[Piece, bool], Columns] = {}
        self._held: dict[Terms, tuple[Part, Basis]] = {}
        self._estimates: list[dict[str, float]] | None = None
        self._df = model.estimate.df

    def settle(self, formula: Formula) -> Score:
        return self.score(formula, exact=True, settle=True)

    def score(self, formula: Formula, exact: bool = False, settle: bool = False) -> Score:
        family = self.options.family
        sides = (formula.location, formula.scale if family.has_scale else NO_SCALE)
        parts = [self._held[t][0] if t in self._held else make_part(t, self.sample) for t in sides]
        try:
            check_size(parts, len(self.sample))
        except DataError as error:
            return Score(np.nan, 0, failure=str(error))
        location, scale = (self._basis(part) for part in parts)
        problem = Problem(self.rows, location, scale, family, self.options.t_df)
        size = problem.gamma.stop + problem.estimates_df
        aliased = len(location.aliased) + len(scale.aliased)
        with np.errstate(all="ignore"):
            failure = find_separation(problem)
            if failure is None:
                control = Control(tol=None if exact else _RANKING_TOLERANCE)
                found = maximize(problem, control, self._start(parts))
                failure = found.failure
        if failure is not None:
            return Score(np.nan, size, aliased, explain(failure, *parts)[0])
        if settle:
            theta = found.climb.point.theta
            pairs = zip(parts, coefficients(found.problem, theta), strict=True)
            self._estimates = [dict(zip(part.names, x, strict=True)) for part, x in pairs]
            self._df = found.problem.df_at(theta)
            self._held = {sides[0]: (parts[0], location), sides[1]: (parts[1], scale)}
        llf, llf_log = self.facts.on_both_scales(found.llf, family)
        return Score(llf, size, aliased, None, llf_log)

    def _values(self, source: str) -> list[Array]:
        return self.sample.learned(source)[1]

    def _basis(self, part: Part) -> Basis:
        if part.terms in self._held:
            return self._held[part.terms][1]
        centred, blocks = part.terms.intercept, [standardize([], self.rows.order, False)]
        for piece in part.pieces:
            if (piece, centred) not in self._blocks:
                columns = part.block(piece, self._values, len(self.sample))
                self._blocks[piece, centred] = standardize(columns, self.rows.order, centred)
            blocks.append(self._blocks[piece, centred])
        return make_basis(join(blocks), self.rows.n_bounded)

    def _start(self, parts: list[Part]) -> Start | None:
        if self._estimates is None:
            return None
        beta, gamma = (
            np.array([known.get(name, 0.0) for name in part.names])
            for part, known in zip(parts, self._estimates, strict=True)
        )
        return Start(beta, gamma, self._df)
