"""Refit a model without some rows, and predict those rows."""

import numpy as np

from haftreg._types import Array
from haftreg.distributions.predictors import lifetime
from haftreg.engine.fitting.estimability import Cause
from haftreg.engine.fitting.estimate import Estimate
from haftreg.engine.fitting.maximize import Start
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.model.arrays import ModelArrays, linear_predictors
from haftreg.prediction.subjects import needs_aliased


def held_out(arrays: ModelArrays, whole: Estimate, tests: list[Array]) -> dict[str, Array]:
    """Return the predictors of some folds' rows, given the `whole` fit. NaN marks a failure."""
    found: dict[str, list[Array]] = {part: [] for part in whole.predictor_slices}
    for test in tests:
        estimate = _refit(
            arrays.take(np.delete(np.arange(len(arrays.cases)), test)), Start(whole.coefficients)
        )
        predictors = dict.fromkeys(found, np.full(len(test), np.nan))
        if estimate is not None:
            matrices = arrays.matrices.take(test)
            lost = needs_aliased(estimate, matrices, len(test))
            for part, values in linear_predictors(estimate, matrices, len(test)).items():
                predictors[part] = np.where(lost, np.nan, values)
        for part, values in predictors.items():
            found[part].append(values)
    return {part: np.concatenate(values) for part, values in found.items()}


def _refit(train: ModelArrays, start: Start) -> Estimate | None:
    """Fit some rows, or return None.

    Under separation some censored rows become certain, and the fit to the others is the limit of
    the estimate. It predicts every row that needs no divergent coefficient.
    """
    times, family, n = train.cases.times, train.family, len(train.cases)
    if not (times.kind == EXACT).any() or n < train.matrices.n_free:
        return None
    estimate, failure = train.fit(start)
    if failure is None:
        return estimate
    if failure.cause is not Cause.SEPARATION:
        return None
    with np.errstate(all="ignore"):
        life = lifetime(family, linear_predictors(estimate, train.matrices, n), with_gradient=False)
        log_survival = life.log_survival(family.transform(times.time)).value
    certain = (times.kind == RIGHT) & (log_survival > -1e-9)
    return _refit(train.take(np.flatnonzero(~certain)), start) if certain.any() else None


def make_folds(units: Array, k: int | None, rng: np.random.Generator) -> list[Array]:
    """Deal rows into k folds, or with None a fold per unit. Rows of one unit stay together."""
    n_units = int(units.max()) + 1
    fold = units if k is None else (rng.permutation(n_units) % k)[units]
    order = np.argsort(fold, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(fold[order])) + 1)
