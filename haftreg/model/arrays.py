"""A model as arrays alone: the one way to the engine, for a fit and for every refit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Cases
from haftreg.design.matrices import Matrices
from haftreg.distributions.families import Family
from haftreg.distributions.laws import NORMAL
from haftreg.engine.fitting.estimability import Failure
from haftreg.engine.fitting.estimate import Estimate, fit
from haftreg.engine.fitting.maximize import Start
from haftreg.engine.intervals.few_clusters import reduce_bias
from haftreg.engine.intervals.few_groups import correct_for_groups
from haftreg.engine.intervals.restricted import correct
from haftreg.engine.likelihoods.accumulated import AccumulatedProblem, Pieces
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.engine.observations import Observations
from haftreg.errors import DataError, HaftError
from haftreg.model.options import Options
from haftreg.model.paths import Paths, observation_rows


@dataclass(frozen=True)
class ModelArrays:
    """All that a fit needs. It holds no frame, so it is light enough to send to a worker.

    Knots and levels are those of the design that made the matrices, whichever rows are taken.
    """

    cases: Cases
    matrices: Matrices
    options: Options
    anchor: float | None = None
    """That of a flexible law. If it is not given, the fit chooses it."""

    @property
    def family(self) -> Family:
        return self.options.family_at(self.anchor)

    def take(self, rows: Array) -> "ModelArrays":
        return replace(self, cases=self.cases.take(rows), matrices=self.matrices.take(rows))

    def fit(
        self, start: Start | None = None, *, gives_up: bool = False
    ) -> tuple[Estimate, Failure | None]:
        problem, options = self.problem(), self.options
        if options.control.method == "ecm" and not problem.has_ecm:
            what = "delayed entry" if problem.is_truncated else f"dist={options.dist!r}"
            raise HaftError(
                f"method='ecm' cannot fit {what}. It fits the normal and t families, "
                "without delayed entry. Use method='auto'."
            )
        units = None
        if options.robust or self.cases.clusters is not None:
            units = observation_rows(self.cases).units
        plain, failure = fit(problem, options.control, start, units, gives_up=gives_up)
        if not options.reml or failure is not None:
            return plain, failure
        if units is not None:
            return reduce_bias(problem, plain, units), None
        if isinstance(problem, RandomInterceptProblem):
            return correct_for_groups(problem, plain)
        return correct(problem, plain)

    def problem(self) -> Problem:
        if not self.options.flexible:
            return self._likelihood(self.options.family, self.matrices.columns)
        columns = {part: self.matrices.columns[part] for part in ("location", "scale")}
        own_family = replace(self.family, flexible=None)
        return self._likelihood(own_family, columns).with_flexible_law(self.anchor)

    def _likelihood(self, family: Family, columns: Mapping[str, list[Array]]) -> Problem:
        """Choose the likelihood: of subjects' paths, of groups, or of independent rows."""
        cases, offsets = self.cases, dict(self.matrices.offsets)
        penalties = self.matrices.penalties
        if cases.subjects is not None:
            paths = Paths.of(cases)
            offset = offsets.pop("location", np.zeros(len(cases)))
            pieces = Pieces(paths.order, paths.shares, offset[paths.order], paths.edges)
            offsets = {part: values[paths.first_rows] for part, values in offsets.items()}
            subjects = _observations(paths.as_rows(), family, offsets)
            return AccumulatedProblem.from_paths(subjects, pieces, columns, family, penalties)
        problem = Problem.of(_observations(cases, family, offsets), columns, family, penalties)
        if cases.groups is None:
            return problem
        if family.base is NORMAL and cases.groups.max() + 1 == len(cases):
            raise DataError(
                "Every group of the random intercept has one row, so a normal intercept cannot be "
                "told from a normal error. Check the grouping column, or leave the intercept out."
            )
        return RandomInterceptProblem.from_groups(
            problem, cases.groups, by_row=self.options.truncation == "row"
        )


def _observations(cases: Cases, family: Family, offsets: dict[str, Array]) -> Observations:
    return replace(cases.times.observations(family), weights=cases.weights, offsets=offsets)


def combine(coefficients: Array, columns: list[Array], n: int) -> Array:
    """Sum columns one by one, so that equal rows get exactly equal sums. NaN counts as zero."""
    total = np.zeros(n)
    for coefficient, column in zip(coefficients, columns, strict=True):
        if coefficient and not np.isnan(coefficient):
            total += coefficient * column
    return total


def linear_predictors(estimate: Estimate, matrices: Matrices, n: int) -> dict[str, Array]:
    predictors, vector = {}, estimate.vector
    for part, own in estimate.predictor_slices.items():
        predictors[part] = combine(vector[own], matrices.of(part), n)
        if part in matrices.offsets:
            predictors[part] += matrices.offsets[part]
    return predictors
