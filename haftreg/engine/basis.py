"""Well-conditioned coordinates for a design matrix, and its aliased columns.

Every matrix in the engine is stored transposed: X[j] is column j of the design.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from haftreg._types import Array
from haftreg.engine.penalty import Penalty
from haftreg.numerics.linear_algebra import (
    BLOCK,
    cholesky,
    solve,
    solve_least_squares,
    triangular_factor,
    weighted_gram,
)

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
        batch = values[some]
        for column, target in zip(columns[some], batch, strict=True):
            if column.strides == (0,):
                target[:] = column[0]
            else:
                column.take(order, out=target, mode="clip")
        mean = batch.sum(axis=1) / n if centred else np.zeros(len(batch))
        batch -= mean[:, None]
        size = _root_mean_squares(batch)
        constant = size <= 10 * _ROUNDING * np.abs(mean)
        centre[some] = np.where(constant, 0.0, mean)
        spread[some] = np.where(constant, np.where(mean == 0, 1.0, mean), size)
        batch *= (1 / np.where(constant, 1.0, size))[:, None]
        batch[constant] = (mean[constant] != 0)[:, None]
    return Columns(values, centre, spread)


def _root_mean_squares(batch: Array) -> Array:
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", batch, batch)
    sizes = np.sqrt(squares / batch.shape[1])
    for j in np.flatnonzero(~((squares > 1e-280) & (squares < 1e280))):
        top = np.abs(batch[j]).max()
        sizes[j] = top * np.sqrt(np.mean((batch[j] / top) ** 2)) if top else 0.0
    return sizes


def join(blocks: Sequence[Columns]) -> Columns:
    """Set blocks of standardized columns side by side."""
    return Columns(*(np.concatenate(members) for members in zip(*blocks, strict=True)))


def is_well_conditioned(gram: Array, n: int) -> bool:
    """Say whether each of some standardized columns stands clear of those before it."""
    factor = cholesky(gram)
    return factor is not None and factor.diagonal().min(initial=n) > _WELL_CONDITIONED * n**0.5


@dataclass(frozen=True)
class Basis:
    """A matrix with the span of the user's columns.

    Its unpenalized columns come first, and have full rank. A penalty identifies any others.
    """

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
    """A vector for each aliased column, whose product with any fitted row is zero."""
    penalties: tuple[Penalty, ...] = field(default=(), kw_only=True)
    """On the coefficients of `matrix`."""

    @property
    def n_free(self) -> int:
        """The number of unpenalized columns."""
        return len(self.matrix) - sum(len(penalty.columns) for penalty in self.penalties)

    def without_penalized(self) -> "Basis":
        """Hold the penalized coefficients at zero, as an infinite penalty does."""
        free = slice(self.n_free)
        return replace(
            self,
            matrix=self.matrix[free],
            gram=self.gram[free, free],
            bounded_gram=self.bounded_gram[free, free],
            to_user=self.to_user[:, free],
            from_user=self.from_user[free],
            penalties=(),
        )

    def least_squares(
        self, values: Array, weights: Array | None = None, matrix: Array | None = None
    ) -> Array:
        """Fit values by the unpenalized columns, or give zeros. `matrix` is for other rows."""
        theta, free = np.zeros(len(self.matrix)), slice(self.n_free)
        if weights is None and matrix is None:
            factor = cholesky(self.gram[free, free])
            found = theta[free] if factor is None else solve(factor, self.matrix[free] @ values)
        else:
            found = solve_least_squares(
                (self.matrix if matrix is None else matrix)[free], values, weights
            )
        if np.isfinite(found).all():
            theta[free] = found
        return theta

    def take(self, rows: Array) -> "Basis":
        """Keep some rows, for a rough fit that does not look for separation."""
        matrix = self.matrix.take(rows, axis=1)
        return replace(self, matrix=matrix, gram=weighted_gram(matrix, None))


def make_basis(columns: Columns, n_bounded: int, penalties: Sequence[Penalty] = ()) -> Basis:
    """Find a basis for columns whose first `n_bounded` rows are exact or intervals."""
    if penalties:
        return _with_penalties(columns, n_bounded, penalties)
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


def _with_penalties(columns: Columns, n_bounded: int, penalties: Sequence[Penalty]) -> Basis:
    """Put the penalized columns, as they are, after a basis of the others."""
    values, centre, spread = columns
    penalized = np.concatenate([penalty.columns for penalty in penalties])
    free = np.setdiff1d(np.arange(len(values)), penalized)
    plain = make_basis(Columns(values[free], centre[free], spread[free]), n_bounded)
    k, matrix = len(plain.matrix), np.vstack([plain.matrix, values[penalized]])
    own = np.arange(k, len(matrix))

    to_user, from_user = np.zeros((len(values), len(matrix))), np.zeros((len(matrix), len(values)))
    to_user[free, :k], from_user[:k, free] = plain.to_user, plain.from_user
    to_user[penalized, own], from_user[own, penalized] = 1 / spread[penalized], spread[penalized]
    # Columns are centred only beside an intercept, which is the first and takes up their means.
    to_user[0, own] -= centre[penalized] / spread[penalized]
    from_user[:k, penalized] = np.outer(from_user[:k, 0], centre[penalized])

    relations = np.zeros((len(plain.relations), len(values)))
    relations[:, free] = plain.relations
    moved, start = [], k
    for penalty in penalties:
        places = np.arange(start, start + len(penalty.columns))
        weights = penalty.weights / spread[penalty.columns] ** 2
        moved.append(penalty._replace(columns=places, weights=weights))
        start += len(places)
    bounded, gram = _grams(matrix, n_bounded)
    aliased = tuple(free[list(plain.aliased)].tolist())
    return Basis(
        matrix,
        gram,
        bounded,
        to_user,
        from_user,
        spread,
        aliased,
        relations,
        penalties=tuple(moved),
    )


def block_basis(matrix: Array) -> Basis:
    """Make the basis of coefficients that belong to no columns, and share one plain penalty.

    The matrix takes them to what they move, so that the length of a step can be judged.
    """
    size, gram = len(matrix), matrix @ matrix.T
    unit, penalty = np.eye(size), Penalty(np.arange(size), np.ones(size))
    return Basis(
        matrix, gram, gram, unit, unit, np.ones(size), (), np.empty((0, size)), penalties=(penalty,)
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


def has_intercept(columns: Sequence[Array]) -> bool:
    return len(columns) > 0 and columns[0][0] == 1 and bool((columns[0] == 1).all())
