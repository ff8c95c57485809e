"""Refit a model without some rows, and predict those rows."""

from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.engine.families import FAMILIES, Family
from haftreg.engine.fit import Start, fit
from haftreg.engine.observations import EXACT, Observations
from haftreg.engine.problem import Problem
from haftreg.formula.design import Matrices
from haftreg.model import Model, make_observations
from haftreg.prediction.subjects import linear_predictors, needs_aliased


@dataclass(frozen=True)
class Refitter:
    """A model as arrays alone, light enough to send to a worker."""

    observations: Observations
    matrices: Matrices
    dist: str
    t_df: float | None
    start: Start

    @classmethod
    def of(cls, model: Model) -> "Refitter":
        sample = model.rows("Cross-validation")
        matrices = model.design.fitted(sample)
        observations = make_observations(sample, model.family, *matrices[2:])
        return cls(
            observations, matrices, model.options.dist, model.options.t_df, model.estimate.start
        )

    @property
    def family(self) -> Family:
        return FAMILIES[self.dist]

    def held_out(self, test: Array) -> Array:
        """Return df, mu and sigma of the rows at `test`, as three lines. NaN marks a failure."""
        train = np.delete(np.arange(len(self.observations.y)), test)
        rows, failed = self.observations.take(train), np.full((3, len(test)), np.nan)
        columns = self.matrices.take(train)
        if not (rows.kind == EXACT).any() or len(train) < len(columns.location) + len(
            columns.scale
        ):
            return failed
        problem = Problem.of(rows, columns.location, columns.scale, self.family, self.t_df)
        estimate, failure = fit(problem, start=self.start)
        if failure is not None:
            return failed
        columns = self.matrices.take(test)
        mu, eta = linear_predictors(estimate, columns, len(test))
        found = np.array([np.full(len(test), estimate.df or 0.0), mu, np.exp(eta / 2)])
        return np.where(needs_aliased(estimate, columns, len(test)), np.nan, found)


def make_folds(units: Array, k: int | None, rng: np.random.Generator) -> list[Array]:
    """Deal rows into k folds, or with None a fold per unit. Rows of one unit stay together."""
    n_units = int(units.max()) + 1
    fold = units if k is None else (rng.permutation(n_units) % k)[units]
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
