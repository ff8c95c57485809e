"""Fit many formulas to one sample."""

import numpy as np

from haftreg.design.matrices import Design, check_size, make_design
from haftreg.design.sample import Sample
from haftreg.design.variable import MOST_COEFFICIENTS, TooWideError
from haftreg.engine.estimability import find_separation
from haftreg.engine.maximize import Control, Maximum, Start, maximize
from haftreg.engine.problem import Problem
from haftreg.engine.rows import SortedRows
from haftreg.formula.syntax import Formula, Terms
from haftreg.model.facts import Facts
from haftreg.model.likelihoods import has_independent_rows, make_observations, make_problem
from haftreg.model.model import Model
from haftreg.model.parts import describe_parts, lay_out
from haftreg.model.verdict import explain
from haftreg.selection import screening
from haftreg.selection.columns import BuiltPart, ColumnStore
from haftreg.selection.scope import Change
from haftreg.selection.search import Score

_RANKING_TOLERANCE = 1e-2
"""A Newton decrement below which the log-likelihood at the top is known to about 1e-3."""

ByColumn = dict[str, dict[int, float]]
"""Each part's values by the number of their column, which is the same in every candidate."""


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
        self._store = ColumnStore(sample, self.rows)
        self._held: dict[Terms, BuiltPart] = {}
        self._current: ByColumn = {}
        self._maximum: Maximum | None = None
        self._moves: dict[tuple[frozenset[int], ...], ByColumn] = {}

    def settle(self, formula: Formula) -> Score:
        self._maximum = None
        return self.score(formula, exact=True, settle=True)

    def at_best(self, formula: Formula, changes: list[Change]) -> dict[Change, Score]:
        found = self._maximum
        if found is None:
            return {}
        parts = {name: self._held[terms] for name, terms in lay_out(formula, self.family).items()}
        with np.errstate(all="ignore"):
            bounds = screening.bounds(found, parts, changes, self._store)
        llf, _ = self.facts.on_both_scales(found.llf, self.family)
        return {
            change: Score(llf + bound.llf, found.problem.size + bound.n_params)
            for change, bound in bounds.items()
        }

    def score(self, formula: Formula, exact: bool, settle: bool = False) -> Score:
        layout = lay_out(formula, self.family)
        try:
            built = {
                name: self._held.get(terms) or self._store.build(terms)
                for name, terms in layout.items()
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

    def _start(self, built: dict[str, BuiltPart], moves: ByColumn) -> Start | None:
        if not self._current:
            return None
        coefficients = {}
        for name, now in self._current.items():
            move = moves.get(name, {})
            coefficients[name] = np.array(
                [now.get(j, 0.0) + move.get(j, 0.0) for j in built[name].numbers]
            )
        return Start(coefficients)
