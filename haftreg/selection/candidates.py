"""Fit the many candidates of a search to one sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Design, check_size, make_design
from haftreg.design.sample import Sample
from haftreg.engine.fitting.estimability import find_separation
from haftreg.engine.fitting.maximize import Control, Maximum, Start, maximize
from haftreg.engine.fitting.starts import is_regular
from haftreg.engine.likelihoods.problem import Coefficients, Problem, slices_of
from haftreg.formula.layout import MOST_COEFFICIENTS, TooWideError
from haftreg.formula.syntax import Formula
from haftreg.model.arrays import ModelArrays
from haftreg.model.fitting import fit_sample
from haftreg.model.options import Options
from haftreg.model.parts import describe_parts, lay_out
from haftreg.model.sample_summary import SampleSummary
from haftreg.model.verdict import explain
from haftreg.selection import screening
from haftreg.selection.columns import ColumnStore, PartColumns
from haftreg.selection.search import TIE, Change, Score

_RANKING_TOLERANCE = 1e-2
"""A Newton decrement below which the log-likelihood at the maximum is known to about 1e-3."""


class WarmStarts:
    """Starts for candidates: the current estimate, moved as the same change moved it last time.

    Coefficients are known by the numbers that a `ColumnStore` gives their columns.
    """

    def __init__(self) -> None:
        self.current: dict[int, float] = {}
        self._moves: dict[frozenset[int], dict[int, float]] = {}

    def guess(self, numbers: Sequence[int]) -> Array:
        move = self._moves.get(self._change(numbers), {})
        return np.array([self.current.get(j, 0.0) + move.get(j, 0.0) for j in numbers])

    def remember(self, found: dict[int, float]) -> None:
        move = {j: value - self.current.get(j, 0.0) for j, value in found.items()}
        self._moves[self._change(list(found))] = move

    def _change(self, numbers: Sequence[int]) -> frozenset[int]:
        return frozenset(self.current.keys() ^ numbers)


class _Candidate(NamedTuple):
    formula: Formula
    parts: dict[str, PartColumns]
    problem: Problem


class _Fit(NamedTuple):
    score: Score
    maximum: Maximum | None = None


class Candidates:
    """Scores the models that differ from a current one by a term.

    A candidate with one maximum needs a warm start alone, and can be ranked by a rough fit. Any
    other is fitted as `haft` fits it, and from the current estimate too.
    """

    roughness, tie = 2 * _RANKING_TOLERANCE, TIE

    def __init__(
        self, formula: Formula, options: Options, sample: Sample, start: Coefficients | None
    ) -> None:
        self.sample, self.family = sample, options.family
        self.sample_summary = SampleSummary.of(sample)
        self.bic_penalty = self.sample_summary.bic_penalty
        design = make_design(formula, sample, lay_out(formula, self.family))
        problem = ModelArrays(sample.cases, design.fitted(sample), options).problem()
        self._store = ColumnStore(sample, problem.standardize)
        parts = {name: self._store.of_part(name, part.terms) for name, part in design.parts.items()}
        self._model = _Candidate(formula, parts, problem)
        self.current = _Fit(Score(np.nan, 0))
        self._starts = WarmStarts()
        self._thorough: dict[str, _Fit] = {}
        """The fits of this step that took several starts, by their formulas."""
        if start is not None:
            self._starts.current = _by_number(start, parts)

    def settle(self, formula: Formula) -> Score:
        self._model = self._candidate(formula)
        self.current = self._fit(self._model, exact=True)
        self._thorough = {}
        if self.current.maximum is not None:
            self._starts.current = _by_number(self.current.maximum.coefficients, self._model.parts)
        return self.current.score

    def score(self, formula: Formula, exact: bool) -> Score:
        try:
            return self._fit(self._candidate(formula), exact).score
        except TooWideError as error:
            return Score(np.nan, 0, failure=str(error))

    def at_best(self, changes: list[Change]) -> dict[Change, Score]:
        score, maximum = self.current
        if maximum is None:
            return {}
        with np.errstate(all="ignore"):
            bounds = screening.bounds(maximum, self._model.parts, changes, self._store)
        return {
            change: Score(score.llf + bound.llf, score.n_params + bound.n_params)
            for change, bound in bounds.items()
        }

    def _candidate(self, formula: Formula) -> _Candidate:
        """Replace the current model's parts where a formula has other terms."""
        _, parts, problem = self._model
        changed = {
            name: self._store.of_part(name, terms)
            for name, terms in lay_out(formula, self.family).items()
            if terms != parts[name].part.terms
        }
        parts = parts | changed
        n_columns = sum(len(each.numbers) for each in parts.values())
        if n_columns > min(len(self.sample), MOST_COEFFICIENTS):
            check_size([each.part for each in parts.values()], len(self.sample))
        bases = {name: problem.make_basis(name, each.columns) for name, each in changed.items()}
        return _Candidate(formula, parts, problem.with_bases(bases))

    def _fit(self, candidate: _Candidate, exact: bool) -> _Fit:
        formula, parts, problem = candidate
        if self._thorough and str(formula) in self._thorough:
            return self._thorough[str(formula)]
        n_aliased = sum(len(basis.aliased) for basis in problem.bases.values())
        regular = is_regular(problem)
        with np.errstate(all="ignore"):
            failure = find_separation(problem)
            if failure is None:
                control = Control(tol=_RANKING_TOLERANCE if regular and not exact else None)
                found = maximize(problem, control, self._start(parts))
                failure = found.failure
        if failure is not None:
            design = Design(formula, {name: each.part for name, each in parts.items()}, {})
            cause, _ = explain(failure, describe_parts(design, self.family))
            fit = _Fit(Score(np.nan, problem.size, n_aliased, cause))
        else:
            llf, llf_log = self.sample_summary.on_both_scales(found.llf, self.family)
            at_limit = tuple(problem.bases.keys() - found.problem.bases.keys())
            fit = _Fit(Score(llf, problem.size, n_aliased, None, llf_log, at_limit), found)
            if regular and candidate is not self._model:
                self._starts.remember(_by_number(found.coefficients, parts))
        if not regular:
            self._thorough[str(formula)] = fit
        return fit

    def _start(self, parts: dict[str, PartColumns]) -> Start | None:
        if not self._starts.current:
            return None
        guess = self._starts.guess([j for each in parts.values() for j in each.numbers])
        slices = slices_of({name: len(each.numbers) for name, each in parts.items()})
        at_limit = self.current.score.at_limit
        return Start({name: guess[cut] for name, cut in slices.items() if name not in at_limit})


class Refits:
    """Scores each model by a whole fit, for a search in which each chooses its own smoothing."""

    roughness, tie = 0.0, 1e-2

    def __init__(self, options: Options, sample: Sample) -> None:
        self._sample, self._options = sample, options
        self.bic_penalty = SampleSummary.of(sample).bic_penalty
        self._scores: dict[str, Score] = {}
        self.current = _Fit(Score(np.nan, 0))

    def settle(self, formula: Formula) -> Score:
        self.current = _Fit(self.score(formula, exact=True))
        return self.current.score

    def score(self, formula: Formula, exact: bool) -> Score:
        if str(formula) not in self._scores:
            self._scores[str(formula)] = self._fit(formula)
        return self._scores[str(formula)]

    def at_best(self, changes: list[Change]) -> dict[Change, Score]:
        return {}

    def _fit(self, formula: Formula) -> Score:
        try:
            model = fit_sample(formula, self._sample, self._options)
        except TooWideError as error:
            return Score(np.nan, 0, failure=str(error))
        estimate, n_aliased = model.estimate, int(model.aliased.sum())
        at_limit = tuple(estimate.parts_at_limit)
        return Score(
            model.llf, estimate.n_params, n_aliased, model.failure, model.llf_log, at_limit
        )


def scorer_for(
    formula: Formula, options: Options, sample: Sample, start: Coefficients | None = None
) -> Candidates | Refits:
    """Choose how to score the neighbours of a formula. `start` is its estimate, if known."""
    if sample.has_penalized_terms or options.flexible:
        return Refits(options, sample)
    return Candidates(formula, options, sample, start)


def _by_number(coefficients: Coefficients, parts: dict[str, PartColumns]) -> dict[int, float]:
    """Key coefficients by their columns. One that is aliased, or at a limit, counts as zero."""
    found: dict[int, float] = {}
    for name, values in coefficients.items():
        finite = np.where(np.isfinite(values), values, 0.0)
        found.update(zip(parts[name].numbers, finite.tolist(), strict=True))
    return found
