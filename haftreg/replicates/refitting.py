"""Fit a model again on other rows or weights, repeating every choice that the data made."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Cases
from haftreg.design.matrices import Design, make_design
from haftreg.design.sample import Sample, select_rows
from haftreg.engine.fitting.estimate import Estimate
from haftreg.engine.fitting.maximize import Control, Start
from haftreg.engine.observations import LEFT, RIGHT
from haftreg.errors import HaftError
from haftreg.formula.syntax import Formula
from haftreg.model.arrays import ModelArrays
from haftreg.model.model import Model
from haftreg.model.parts import describe_parts, lay_out
from haftreg.model.verdict import explain
from haftreg.selection import stepwise

_CONTROL = Control(tol=1e-8)
"""Newton steps, whatever the fit's own method, to within 1e-4 standard errors."""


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

    @classmethod
    def of(cls, model: Model, purpose: str) -> "Refitter":
        model.require_likelihood(purpose)
        sample = model.rows(purpose)
        refitter = cls(model, sample)
        sources = [source for plan in refitter.plans for source in plan.sources]
        if sample.expressions.keys() >= set(sources):
            return refitter
        wider = select_rows(
            sample.fixed_inputs(), model.design.formula, {}, model.family.log, sources
        )
        if len(wider) < len(sample):
            raise HaftError(
                f"{purpose} repeats the search, but some of these rows lack a term that it tried. "
                "Run step() again on these rows."
            )
        return cls(model, wider)

    @property
    def plans(self) -> tuple[Any, ...]:
        return () if self.model.search_history is None else self.model.search_history.plans

    @cached_property
    def _arrays(self) -> ModelArrays:
        arrays = self.model.arrays("A refit")
        return replace(arrays, options=replace(arrays.options, control=_CONTROL))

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
        if (cases.times.kind == RIGHT).all() or (cases.times.kind == LEFT).all():
            return "There are no events."
        try:
            formula, arrays, start = self._chosen(rows, cases)
            estimate, failure = arrays.fit(start, gives_up=True)
        except HaftError as error:
            return str(error)
        if failure is not None:
            cause, _ = explain(failure, describe_parts(self.design(formula), self.model.family))
            return cause
        n_aliased, expected = (
            np.isnan(each.vector).sum() for each in (estimate, self.model.estimate)
        )
        if n_aliased > expected:
            return "A coefficient is aliased, as when a rare level is not drawn."
        return Refit(formula, estimate)

    def _chosen(self, rows: Array, cases: Cases) -> tuple[Formula, ModelArrays, Start | None]:
        if not self.plans:
            arrays = replace(self._arrays, cases=cases, matrices=self._arrays.matrices.take(rows))
            return self.model.design.formula, arrays, Start(self.model.estimate.coefficients)
        sample, options = self.sample.resampled(rows, cases), self._arrays.options
        formula, start = stepwise.repeat(self.plans, options, sample)
        return formula, ModelArrays(cases, self.design(formula).fitted(sample), options), start

    def as_model(self, refit: Refit) -> Model:
        """Make a fit that predicts, also for the original rows. It has no likelihood of those."""
        model = with_estimate(self.model, refit.estimate)
        if not self.plans:
            return model
        design = self.design(refit.formula)
        return replace(model, text=str(refit.formula), design=design, sample=self.sample)


def with_estimate(model: Model, estimate: Estimate) -> Model:
    """Give a model other coefficients, and drop all that told of the way to its own."""
    bare = replace(estimate, llf=math.nan, history=(), other_maxima=(), llf_without_groups=None)
    return replace(model, estimate=bare, search_history=None, findings=(), saved_family_p=None)
