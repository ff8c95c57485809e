"""Well-conditioned coordinates for a design matrix, and its aliased columns.

Matrices in the engine are stored transposed, one line per column, so each column is contiguous.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from haftreg._types import Array

BLOCK = 8192
"""Rows that are worked on at once: few enough to stay in the processor's cache."""

_WELL_CONDITIONED = 3e-3
_ALIASED = 1e-10
_ROUNDING = 1e-14


class Columns(NamedTuple):
    """Columns less their `centre` and divided by their `spread`."""

    values: Array
    centre: Array
    spread: Array


def standardize(columns: Sequence[Array], order: Array, centred: bool) -> Columns:
    """Copy columns with their rows in `order`, scaled, and centred beside an intercept.

    A constant column is left as ones, or zeros.
    """
    n = len(order)
    values = np.empty((len(columns), n))
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    stride = max(1, 16 * BLOCK // max(n, 1))  # Short columns go together, and long ones alone.
    for start in range(0, len(columns), stride):
        some = slice(start, start + stride)
        lines = values[some]
        for column, line in zip(columns[some], lines, strict=True):
            if column.strides == (0,):
                line[:] = column[0]
            else:
                column.take(order, out=line, mode="clip")
        mean = lines.sum(axis=1) / n if centred else np.zeros(len(lines))
        lines -= mean[:, None]
        size = _root_mean_squares(lines)
        constant = size <= 10 * _ROUNDING * np.abs(mean)
        centre[some] = np.where(constant, 0.0, mean)
        spread[some] = np.where(constant, np.where(mean == 0, 1.0, mean), size)
        lines *= (1 / np.where(constant, 1.0, size))[:, None]
        lines[constant] = (mean[constant] != 0)[:, None]
    return Columns(values, centre, spread)


def _root_mean_squares(lines: Array) -> Array:
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", lines, lines)
    sizes = np.sqrt(squares / lines.shape[1])
    for j in np.flatnonzero(~((squares > 1e-280) & (squares < 1e280))):
        top = np.abs(lines[j]).max()
        sizes[j] = top * np.sqrt(np.mean((lines[j] / top) ** 2)) if top else 0.0
    return sizes


def join(blocks: Sequence[Columns]) -> Columns:
    """Set blocks of standardized columns side by side."""
    return Columns(*(np.concatenate(members) for members in zip(*blocks, strict=True)))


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
    """Fit a response by weighted least squares, or return zeros if the weights forbid it."""
    factor = cholesky(weighted_gram(matrix, weights))
    if factor is None:
        return np.zeros(len(matrix))
    return solve(factor, matrix @ (response if weights is None else weights * response))


def is_well_conditioned(gram: Array, n: int) -> bool:
    """Say whether each of some standardized columns stands clear of those before it."""
    factor = cholesky(gram)
    return factor is not None and factor.diagonal().min(initial=n) > _WELL_CONDITIONED * n**0.5


@dataclass(frozen=True)
class Basis:
    """A matrix of full rank with the span of the user's columns."""

    matrix: Array
    gram: Array
    bounded_gram: Array
    """The Gram matrix of the exact and interval rows alone."""
    to_user: Array
    from_user: Array
    """The maps between coefficients of `matrix` and of the user's columns."""
    spread: Array
    aliased: tuple[int, ...]
    relations: Array
    """A line per aliased column, whose product with any fitted row is zero."""

    def take(self, rows: Array) -> "Basis":
        """Keep some rows, for a rough fit: the Gram matrices are only scaled to match."""
        share = len(rows) / self.matrix.shape[1]
        return replace(self, matrix=self.matrix.take(rows, axis=1), gram=self.gram * share)


def make_basis(columns: Columns, n_bounded: int) -> Basis:
    """Find a basis for columns whose first `n_bounded` rows are exact or intervals."""
    values, centre, spread = columns
    p, n = values.shape
    to_user, from_user = np.diag(1 / spread), np.diag(spread)
    if p:
        to_user[0] -= centre / spread
        from_user[0] += centre
    bounded, gram = _grams(values, n_bounded)
    if is_well_conditioned(gram, n):
        return Basis(values, gram, bounded, to_user, from_user, spread, (), np.empty((0, p)))

    noise = np.maximum(_ALIASED, _ROUNDING * np.abs(centre / spread))
    kept, coordinates = _independent(values, noise)
    aliased = sorted(set(range(p)) - set(kept))
    rotation = np.zeros((p, len(kept)))
    if kept:
        rotation[kept] = lapack.dtrtri(np.triu(coordinates[:, kept]))[0]
    relations = np.eye(p)[:, aliased] - rotation @ coordinates[:, aliased]
    matrix = rotation.T @ values
    bounded, gram = _grams(matrix, n_bounded)
    return Basis(
        matrix,
        gram,
        bounded,
        to_user @ rotation,
        coordinates @ from_user,
        spread,
        tuple(aliased),
        (to_user @ relations).T,
    )


def _grams(values: Array, n_bounded: int) -> tuple[Array, Array]:
    bounded = weighted_gram(values[:, :n_bounded], None)
    return bounded, bounded + weighted_gram(values[:, n_bounded:], None)


def _independent(values: Array, noise: Array) -> tuple[list[int], Array]:
    """Keep each column that is no combination of those before it, as R does.

    Returns the kept columns, and every column's coordinates in an orthonormal basis of them.
    """
    p, n = values.shape
    triangle = np.empty((0, p))
    stride = max(BLOCK, 4 * p)
    for start in range(0, n, stride):
        stacked = np.vstack([triangle, values[:, start : start + stride].T])
        triangle = triangular_factor(stacked)
    triangle /= n**0.5
    kept: list[int] = []
    axes = np.zeros((p, len(triangle)))
    for j, column in enumerate(triangle.T):
        known = axes[: len(kept)]
        rest = column - (known @ column) @ known
        rest -= (known @ rest) @ known
        size = np.linalg.norm(rest)
        if size > noise[j]:
            axes[len(kept)] = rest / size
            kept.append(j)
    return kept, axes[: len(kept)] @ triangle
