"""Fit a model again on other rows or weights, repeating every choice that the data made."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Cases
from haftreg.design.matrices import Design, Matrices, make_design
from haftreg.design.sample import Sample, select_rows
from haftreg.distributions.predictors import Distributions
from haftreg.engine.fitting.estimability import Cause, Failure
from haftreg.engine.fitting.estimate import Estimate
from haftreg.engine.fitting.maximize import Control, Start
from haftreg.engine.observations import LEFT, RIGHT
from haftreg.errors import HaftError
from haftreg.formula.syntax import Formula
from haftreg.model.arrays import ModelArrays, linear_predictors
from haftreg.model.combinations import REFIT
from haftreg.model.model import Model
from haftreg.model.parts import describe_parts, lay_out
from haftreg.model.verdict import explain
from haftreg.selection.candidates import scorer_for
from haftreg.selection.search import SearchPlan, plans_of, repeat


class Refit(NamedTuple):
    """An estimate, with the formula that it is for. It holds no rows."""

    formula: Formula
    estimate: Estimate


@dataclass(frozen=True)
class Refitter:
    """Knots and levels stay the full data's. Any search and any smoothing are made again."""

    model: Model
    sample: Sample
    """The model's rows, with every variable that its searches tried."""
    tol: float | None = None
    """Refits take Newton steps, whatever the fit's own method, and stop at this decrement."""

    @classmethod
    def of(cls, model: Model, purpose: str, tol: float | None = None) -> "Refitter":
        model.require_likelihood(purpose)
        model.require(REFIT, purpose)
        plans, formula = plans_of(model.search_history), model.design.formula
        sample = sample_for(plans, formula, model.rows(purpose), model.family.log, purpose)
        return cls(model, sample, tol)

    @property
    def plans(self) -> tuple[SearchPlan, ...]:
        return plans_of(self.model.search_history)

    @cached_property
    def _arrays(self) -> ModelArrays:
        arrays = self.model.arrays("A refit")
        return replace(arrays, options=replace(arrays.options, control=Control(tol=self.tol)))

    @cached_property
    def _designs(self) -> dict[str, Design]:
        return {str(self.model.design.formula): self.model.design}

    def design(self, formula: Formula) -> Design:
        if str(formula) not in self._designs:
            layout = lay_out(formula, self.model.family)
            self._designs[str(formula)] = make_design(formula, self.sample, layout)
        return self._designs[str(formula)]

    def refit(self, rows: Array, cases: Cases) -> Refit | str:
        """Fit some rows as those cases. If that fails, return the reason."""
        found = self._attempt(rows, cases, gives_up=True)
        if isinstance(found, str):
            return found
        refit, failure = found
        if failure is not None:
            return self._reason(refit, failure)
        if np.isnan(refit.estimate.vector).sum() > np.isnan(self.model.estimate.vector).sum():
            return "A coefficient is aliased, as when a rare level is not drawn."
        return refit

    def refit_for_prediction(self, rows: Array) -> Refit | str:
        """Fit some rows as they are, well enough to predict any that need no lost coefficient.

        Under separation some censored rows become certain, and the fit to the others is the limit
        of the estimate.
        """
        cases = replace(self.sample.cases.take(rows), clusters=None)
        found = self._attempt(rows, cases, gives_up=False)
        if isinstance(found, str):
            return found
        refit, failure = found
        if failure is None:
            return refit
        if failure.cause is Cause.SEPARATION:
            family, times = self.model.options.family_at(refit.estimate.anchor), cases.times
            predictors = linear_predictors(refit.estimate, self.matrices(refit, rows), len(rows))
            with np.errstate(all="ignore"):
                log_survival = Distributions(family, predictors).log_survival(times.time)
            is_certain = (times.kind == RIGHT) & (log_survival > -1e-9)
            if is_certain.any():
                return self.refit_for_prediction(rows[~is_certain])
        return self._reason(refit, failure)

    def matrices(self, refit: Refit, rows: Array) -> Matrices:
        """Return a refit's columns for some of the rows."""
        if not self.plans:
            return self._arrays.matrices.take(rows)
        return self.design(refit.formula).fitted(self.sample).take(rows)

    def _reason(self, refit: Refit, failure: Failure) -> str:
        cause, _ = explain(failure, describe_parts(self.design(refit.formula), self.model.family))
        return cause

    def _attempt(
        self, rows: Array, cases: Cases, *, gives_up: bool
    ) -> tuple[Refit, Failure | None] | str:
        if (cases.times.kind == RIGHT).all() or (cases.times.kind == LEFT).all():
            return "There are no events."
        try:
            formula, arrays, start = self._chosen(rows, cases)
            if len(rows) < arrays.matrices.n_free:
                return "There are fewer rows than coefficients."
            estimate, failure = arrays.fit(start, gives_up=gives_up)
        except HaftError as error:
            return str(error)
        return Refit(formula, estimate), failure

    def _chosen(self, rows: Array, cases: Cases) -> tuple[Formula, ModelArrays, Start | None]:
        if not self.plans:
            arrays = replace(self._arrays, cases=cases, matrices=self._arrays.matrices.take(rows))
            return self.model.design.formula, arrays, Start(self.model.estimate.coefficients)
        sample, options = self.sample.resampled(rows, cases), self._arrays.options
        formula, scorer = repeat(self.plans, lambda start: scorer_for(start, options, sample))
        _, maximum = scorer.current
        start = None if maximum is None else Start(maximum.coefficients)
        return formula, ModelArrays(cases, self.design(formula).fitted(sample), options), start

    def as_model(self, refit: Refit) -> Model:
        """Make a fit that predicts, also for the original rows. It has no likelihood of those."""
        model = with_estimate(self.model, refit.estimate)
        if not self.plans:
            return model
        design = self.design(refit.formula)
        return replace(model, text=str(refit.formula), design=design, sample=self.sample)


def sample_for(
    plans: Iterable[SearchPlan], formula: Formula, sample: Sample, log: bool, purpose: str
) -> Sample:
    """Return a fit's rows, with every variable that its searches tried."""
    sources = [source for plan in plans for source in plan.sources]
    if sample.expressions.keys() >= set(sources):
        return sample
    wider = select_rows(sample.fixed_inputs(), formula, {}, log, sources)
    if len(wider) < len(sample):
        raise HaftError(
            f"{purpose} repeats the search, but some of these rows lack a term that it tried. "
            "Run step() again on these rows."
        )
    return wider


def with_estimate(model: Model, estimate: Estimate) -> Model:
    """Give a model other coefficients, and drop all that told of the way to its own."""
    bare = replace(estimate, llf=math.nan, history=(), other_maxima=(), llf_without_groups=None)
    return replace(model, estimate=bare, search_history=None, findings=(), saved_family_p=None)
