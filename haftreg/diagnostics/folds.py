"""Refit a model without some rows, and predict those rows."""

from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.distributions.predictors import lifetime
from haftreg.engine.fitting.estimability import Cause
from haftreg.engine.fitting.estimate import Estimate, fit
from haftreg.engine.fitting.maximize import Control, Start
from haftreg.engine.intervals.restricted import fit_restricted
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import EXACT, RIGHT, Observations
from haftreg.model.likelihoods import make_observations
from haftreg.model.model import Model
from haftreg.model.options import Options
from haftreg.model.predictors import linear_predictors
from haftreg.prediction.subjects import needs_aliased


@dataclass(frozen=True)
class Refitter:
    """A model as arrays alone, light enough to send to a worker."""

    observations: Observations
    matrices: Matrices
    options: Options
    start: Start

    @classmethod
    def of(cls, model: Model) -> "Refitter":
        sample = model.rows("Cross-validation")
        matrices = model.design.fitted(sample)
        observations = make_observations(sample, model.family, matrices.offsets)
        return cls(observations, matrices, model.options, Start(model.estimate.coefficients))

    def held_out(self, tests: list[Array]) -> dict[str, Array]:
        """Return each part's predictor for the rows of some folds. NaN marks a failure."""
        found: dict[str, list[Array]] = {part: [] for part in self.matrices.columns}
        for test in tests:
            estimate = self._refit(np.delete(np.arange(len(self.observations.y)), test))
            predictors = dict.fromkeys(found, np.full(len(test), np.nan))
            if estimate is not None:
                matrices = self.matrices.take(test)
                lost = needs_aliased(estimate, matrices, len(test))
                for part, values in linear_predictors(estimate, matrices, len(test)).items():
                    predictors[part] = np.where(lost, np.nan, values)
            for part, values in predictors.items():
                found[part].append(values)
        return {part: np.concatenate(values) for part, values in found.items()}

    def _refit(self, train: Array) -> Estimate | None:
        """Fit some rows, or return None.

        Under separation some censored rows become certain, and the fit to the others is the
        limit of the estimate. It predicts every row that needs no divergent coefficient.
        """
        rows, matrices = self.observations.take(train), self.matrices.take(train)
        if not (rows.kind == EXACT).any() or len(train) < sum(map(len, matrices.columns.values())):
            return None
        family = self.options.family
        maximize = fit_restricted if self.options.reml else fit
        estimate, failure = maximize(
            Problem.of(rows, matrices.columns, family), Control(), self.start
        )
        if failure is None:
            return estimate
        if failure.cause is not Cause.SEPARATION:
            return None
        predictors = linear_predictors(estimate, matrices, len(train))
        with np.errstate(all="ignore"):
            life = lifetime(family, predictors, with_gradient=False)
            certain = (rows.kind == RIGHT) & (life.log_survival(rows.y).value > -1e-9)
        return self._refit(train[~certain]) if certain.any() else None


def make_folds(units: Array, k: int | None, rng: np.random.Generator) -> list[Array]:
    """Deal rows into k folds, or with None a fold per unit. Rows of one unit stay together."""
    n_units = int(units.max()) + 1
    fold = units if k is None else (rng.permutation(n_units) % k)[units]
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
