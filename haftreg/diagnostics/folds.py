"""Refit a model without some rows, and predict those rows."""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.predictors import Distributions
from haftreg.model.arrays import linear_predictors
from haftreg.prediction.subjects import needs_aliased
from haftreg.selection.refitting import Refitter


class HeldOut(NamedTuple):
    """The rows of a fold that need no aliased coefficient, with their distributions."""

    rows: Array
    fitted: Distributions


def predict_fold(refitter: Refitter, test: Array) -> HeldOut | str:
    """Predict a fold from a fit to the other rows. If that fails, return the reason."""
    refit = refitter.refit_for_prediction(np.delete(np.arange(len(refitter.sample)), test))
    if isinstance(refit, str):
        return refit
    matrices = refitter.matrices(refit, test)
    kept = np.flatnonzero(~needs_aliased(refit.estimate, matrices, len(test)))
    predictors = linear_predictors(refit.estimate, matrices.take(kept), len(kept))
    family = refitter.model.options.family_at(refit.estimate.anchor)
    return HeldOut(test[kept], Distributions(family, predictors))


def held_out(refitter: Refitter, tests: list[Array]) -> Distributions:
    """Join some folds of a model whose terms are fixed. NaN marks a failure."""
    model = refitter.model
    found = {
        part: np.full(len(refitter.sample), np.nan) for part in model.estimate.predictor_slices
    }
    for test in tests:
        fold = predict_fold(refitter, test)
        if isinstance(fold, HeldOut):
            for part, values in fold.fitted.predictors.items():
                found[part][fold.rows] = values
    return Distributions(model.family, found).take(np.concatenate(tests))


def make_folds(units: Array, k: int | None, rng: np.random.Generator) -> list[Array]:
    """Deal rows into k folds, or with None a fold per unit. Rows of one unit stay together."""
    n_units = int(units.max()) + 1
    fold = units if k is None else (rng.permutation(n_units) % k)[units]
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
