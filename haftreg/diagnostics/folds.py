"""Refit a model without some rows, and predict those rows."""

from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.distributions.families import FAMILIES, Family
from haftreg.engine.estimability import Cause
from haftreg.engine.fit import Estimate, Start, fit
from haftreg.engine.observations import EXACT, RIGHT, Observations
from haftreg.engine.problem import Problem
from haftreg.model.model import Model, make_observations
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
        observations = make_observations(sample, model.family, matrices.offsets)
        return cls(
            observations, matrices, model.options.dist, model.options.t_df, model.estimate.start
        )

    @property
    def family(self) -> Family:
        return FAMILIES[self.dist]

    def held_out(self, test: Array) -> Array:
        """Return df, mu and sigma of the rows at `test`, as three lines. NaN marks a failure."""
        estimate = self._refit(np.delete(np.arange(len(self.observations.y)), test))
        if estimate is None:
            return np.full((3, len(test)), np.nan)
        columns = self.matrices.take(test)
        mu, eta = linear_predictors(estimate, columns, len(test))
        found = np.array([np.full(len(test), estimate.df or 0.0), mu, np.exp(eta / 2)])
        return np.where(needs_aliased(estimate, columns, len(test)), np.nan, found)

    def _refit(self, train: Array) -> Estimate | None:
        """Fit some rows, or return None.

        Under separation some censored rows become certain, and the fit to the others is the
        limit of the estimate. It predicts every row that needs no divergent coefficient.
        """
        rows, columns = self.observations.take(train), self.matrices.take(train)
        if not (rows.kind == EXACT).any() or len(train) < sum(map(len, columns.columns.values())):
            return None
        problem = Problem.of(
            rows, columns.columns["location"], columns.columns["scale"], self.family, self.t_df
        )
        estimate, failure = fit(problem, start=self.start)
        if failure is None:
            return estimate
        if failure.cause is not Cause.SEPARATION:
            return None
        mu, eta = linear_predictors(estimate, columns, len(train))
        with np.errstate(all="ignore"):
            log_survival = self.family.law(estimate.df).survival((rows.y - mu) * np.exp(-eta / 2))[
                0
            ]
        certain = (rows.kind == RIGHT) & (log_survival > -1e-9)
        return self._refit(train[~certain]) if certain.any() else None


def make_folds(units: Array, k: int | None, rng: np.random.Generator) -> list[Array]:
    """Deal rows into k folds, or with None a fold per unit. Rows of one unit stay together."""
    n_units = int(units.max()) + 1
    fold = units if k is None else (rng.permutation(n_units) % k)[units]
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
