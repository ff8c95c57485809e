"""Fit many formulas to one sample."""

from typing import NamedTuple

import numpy as np

from haftreg.design.matrices import Design, check_size, make_design
from haftreg.design.sample import Sample
from haftreg.design.variable import MOST_COEFFICIENTS, TooWideError
from haftreg.engine.estimability import find_separation
from haftreg.engine.maximize import Control, Maximum, Start, maximize
from haftreg.engine.problem import Coefficients, Problem
from haftreg.engine.rows import SortedRows
from haftreg.engine.starts import is_regular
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


class _Fit(NamedTuple):
    score: Score
    coefficients: ByColumn


class Candidates:
    """Scores the models that differ from a current one by a term.

    A candidate with one maximum starts from the current estimate, moved as the same change moved
    it at the step before. Any other is fitted as `haft` fits it, and from the current estimate too.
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
        self._thorough: dict[str, _Fit] = {}
        """The fits of this step that took several starts, by their formulas."""
        if model.failure is None and len(sample) == len(model.rows("A search")):
            self._current = _by_column(model.estimate.coefficients, self._build(formula))

    def settle(self, formula: Formula) -> Score:
        self._maximum = None
        score, coefficients = self._fit(formula, exact=True, settle=True)
        self.current, self._thorough = score, {}
        if score.failure is None:
            self._current = coefficients
        return score

    def score(self, formula: Formula, exact: bool) -> Score:
        return self._fit(formula, exact).score

    def estimate(self) -> Start:
        """Return the current model's coefficients."""
        return Start({part: np.array([*x.values()]) for part, x in self._current.items()})

    def at_best(self, formula: Formula, changes: list[Change]) -> dict[Change, Score]:
        found = self._maximum
        if found is None:
            return {}
        with np.errstate(all="ignore"):
            bounds = screening.bounds(found, self._build(formula), changes, self._store)
        llf, _ = self.facts.on_both_scales(found.llf, self.family)
        return {
            change: Score(llf + bound.llf, found.problem.size + bound.n_params)
            for change, bound in bounds.items()
        }

    def _build(self, formula: Formula) -> dict[str, BuiltPart]:
        layout = lay_out(formula, self.family)
        return {
            name: self._held.get(terms) or self._store.build(terms)
            for name, terms in layout.items()
        }

    def _fit(self, formula: Formula, exact: bool, settle: bool = False) -> _Fit:
        if self._thorough and str(formula) in self._thorough:
            return self._thorough[str(formula)]
        try:
            built = self._build(formula)
            design = Design(formula, {name: each.part for name, each in built.items()}, {})
            n_columns = sum(len(each.numbers) for each in built.values())
            if n_columns > min(len(self.sample), MOST_COEFFICIENTS):
                check_size(list(design.parts.values()), len(self.sample))
        except TooWideError as error:
            return _Fit(Score(np.nan, 0, failure=str(error)), {})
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
        regular = is_regular(problem)
        with np.errstate(all="ignore"):
            failure = find_separation(problem)
            if failure is None:
                control = Control(tol=_RANKING_TOLERANCE if regular and not exact else None)
                start = self._start(built, self._moves.get(change, {}) if regular else {})
                found = maximize(problem, control, start)
                failure = found.failure
        if failure is not None:
            cause, _ = explain(failure, describe_parts(design, self.family))
            return _Fit(Score(np.nan, problem.size, aliased, cause), {})

        values = _by_column(found.coefficients, built)
        llf, llf_log = self.facts.on_both_scales(found.llf, self.family)
        at_limit = tuple(problem.bases.keys() - values.keys())
        fit = _Fit(Score(llf, problem.size, aliased, None, llf_log, at_limit), values)
        if not regular:
            self._thorough[str(formula)] = fit
        elif settle:
            self._maximum = found
            self._held = {each.part.terms: each for each in built.values()}
        else:
            self._moves[change] = {
                name: {j: x - now.get(j, 0.0) for j, x in values[name].items()}
                for name, now in self._current.items()
            }
        return fit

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


def _by_column(coefficients: Coefficients, built: dict[str, BuiltPart]) -> ByColumn:
    """Key coefficients by their columns. An aliased one is zero, and a part at its limit goes."""
    return {
        name: dict(zip(built[name].numbers, np.where(np.isnan(x), 0.0, x).tolist(), strict=True))
        for name, x in coefficients.items()
        if not np.isinf(x).any()
    }
