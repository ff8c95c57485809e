"""Each part's linear predictor, from the estimate and some rows' columns."""

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.engine.fitting.estimate import Estimate


def combine(coefficients: Array, columns: list[Array], n: int) -> Array:
    """Sum columns one by one, so that equal rows get exactly equal sums. NaN counts as zero."""
    total = np.zeros(n)
    for coefficient, column in zip(coefficients, columns, strict=True):
        if coefficient and not np.isnan(coefficient):
            total += coefficient * column
    return total


def linear_predictors(estimate: Estimate, matrices: Matrices, n: int) -> dict[str, Array]:
    predictors = {}
    for part, coefficients in estimate.coefficients.items():
        predictors[part] = combine(coefficients, matrices.columns[part], n)
        if part in matrices.offsets:
            predictors[part] += matrices.offsets[part]
    return predictors
