"""Cholesky factors and least squares, straight from LAPACK: scipy's checks cost more than they do.

A design matrix X is stored transposed, so that each of its columns is contiguous: X[j] is column j.
"""

import numpy as np
from scipy.linalg import lapack

from haftreg._types import Array

BLOCK = 8192
"""Rows that are worked on at once: few enough to stay in the processor's cache."""


def weighted_gram(matrix: Array, weights: Array | None) -> Array:
    """Return X' diag(weights) X without a second copy of X."""
    total = np.zeros((len(matrix), len(matrix)))
    for start in range(0, matrix.shape[1], BLOCK):
        block = matrix[:, start : start + BLOCK]
        total += (block if weights is None else block * weights[start : start + BLOCK]) @ block.T
    return total


def cholesky(matrix: Array) -> Array | None:
    """Return the lower Cholesky factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return None if failed or not np.isfinite(factor.trace()) else factor


def triangular_factor(matrix: Array) -> Array:
    """Return R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def solve(factor: Array, vector: Array) -> Array:
    """Solve a system from its Cholesky factor."""
    return lapack.dpotrs(factor, vector, lower=True)[0] if len(vector) else vector


def solve_least_squares(matrix: Array, response: Array, weights: Array | None = None) -> Array:
    """Fit a response by weighted least squares. The answer is NaN if the weights forbid it."""
    factor = cholesky(weighted_gram(matrix, weights))
    if factor is None:
        return np.full(len(matrix), np.nan)
    return solve(factor, matrix @ (response if weights is None else weights * response))


def inverse_root(information: Array) -> Array:
    """Return R with R R' the inverse of a matrix. It is NaN unless that is positive definite."""
    factor = cholesky(information)
    if factor is None:
        return np.full(information.shape, np.nan)
    return lapack.dtrtri(factor, lower=True)[0].T if len(factor) else factor


def totals_by(codes: Array, matrix: Array) -> Array:
    """Add up each column of a matrix over the rows that share a code, such as a cluster's."""
    return np.array([np.bincount(codes, column) for column in matrix])


def errors_from(root: Array) -> Array:
    """Return the square roots of the diagonal of root root', with no overflow or underflow."""
    return np.hypot.reduce(root, axis=-1, initial=0.0)
