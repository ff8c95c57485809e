"""The linear program of one level of a quantile regression, solved from the level before.

Given a `total` and a cap for each row, the program is to

    minimize y'n    subject to    X n = total  and  0 <= n_i <= cap_i,

and its multipliers beta are the coefficients. They minimize the convex, piecewise linear

    f(beta) = sum_i cap_i max(x_i'beta - y_i, 0) - total'beta.

A row below the plane x'beta has its whole cap as its share n_i, and a row above it has none. A
vertex is a plane through p rows, its pivots, whose shares make up the rest of the total. It is the
minimum if those shares lie within their bounds.

The dual simplex method goes from one level's vertex to the next in a few moves, and only the rows
near the plane take part. scipy's solver cannot start from a vertex. It takes only the close calls.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import linalg

from haftreg._types import Array

_ROUNDING = 1e-9
"""A share, or a row's rate of approach to the plane, that counts as zero."""

_TOUCHING = 1e-11
"""A residual that counts as zero."""

_CLEAR = 1e-5
"""A share that is clear of zero for any solver."""

_SMALLEST_BAND = 400


class Vertex(NamedTuple):
    pivots: Array
    """The positions of the p rows that fix the plane."""
    below: Array
    """Whether each row has its whole cap. A pivot does not, and a row tied with the plane may."""


class End(Enum):
    MINIMUM = auto()
    UNBOUNDED = auto()
    UNDECIDED = auto()


class LinearProgram:
    """The programs of one set of rows, whose total and caps change little from call to call."""

    def __init__(self, X: Array, y: Array) -> None:
        self.X, self.y = np.ascontiguousarray(X), y
        self._lengths = np.maximum(np.linalg.norm(X, axis=0), _ROUNDING)
        self._vertex = _any_vertex(X, y)
        self._band_size = len(y)

    def solve(self, total: Array, caps: Array) -> Array | None:
        """Return beta, or None if no shares are feasible."""
        if self._vertex is not None:
            end, vertex = self._descend_in_bands(self._vertex, total, caps)
            if end is End.UNBOUNDED:
                return None
            if end is End.MINIMUM:
                n_crossed = int(np.count_nonzero(vertex.below != self._vertex.below))
                self._vertex, self._band_size = vertex, _SMALLEST_BAND + 4 * n_crossed
                if _is_only_minimum(self.X, self.y, total, caps, vertex):
                    return _plane(self.X, self.y, vertex)
        # Of several equally good planes, the one chosen must not depend on the route to it.
        return solve_afresh(self.X, self.y, total, caps)

    def _descend_in_bands(self, start: Vertex, total: Array, caps: Array) -> tuple[End, Vertex]:
        """Let only the rows nearest the plane change sides. Widen the band if others should."""
        X, y = self.X, self.y
        size = self._band_size + len(X)
        while 2 * size < len(y):
            band = self._nearest_rows(start, size)
            below = start.below.copy()
            below[band] = False
            end, found = _descend(
                X.take(band, axis=1),
                y[band],
                total - X @ (caps * below),
                caps[band],
                Vertex(np.searchsorted(band, start.pivots), start.below[band]),
            )
            if end is End.MINIMUM:
                below[band] = found.below
                vertex = Vertex(band[found.pivots], below)
                wrong = _on_wrong_side(X, y, vertex)
                if not wrong.any():
                    return end, vertex
                start = Vertex(vertex.pivots, np.where(wrong, ~below, below))
            size *= 2
        end, vertex = _descend(X, y, total, caps, start)
        if end is End.MINIMUM and _on_wrong_side(X, y, vertex).any():
            return End.UNDECIDED, vertex
        return end, vertex

    def _nearest_rows(self, vertex: Vertex, size: int) -> Array:
        """Return the positions, in order, of the pivots and the rows nearest their plane."""
        # A change of beta moves the plane at row i by at most its length times that of x_i.
        distance = np.abs(self.y - _plane(self.X, self.y, vertex) @ self.X) / self._lengths
        distance[vertex.pivots] = -1.0
        return np.flatnonzero(distance <= np.partition(distance, size)[size])


def solve_afresh(X: Array, y: Array, total: Array, caps: Array) -> Array | None:
    """Solve the whole program with scipy. Return beta, or None if no shares are feasible."""
    from scipy.optimize import linprog

    bounds = np.column_stack([np.zeros(len(y)), caps])
    found = linprog(
        y, A_eq=X, b_eq=total, bounds=bounds, method="highs-ds", options={"presolve": False}
    )
    return found.eqlin.marginals if found.success else None


def _descend(X: Array, y: Array, total: Array, caps: Array, start: Vertex) -> tuple[End, Vertex]:
    """Tilt the plane about all its pivots but one, as far as f falls, until no tilt lowers f."""
    pivots, below = vertex = Vertex(start.pivots.copy(), start.below.copy())
    for _ in range(100 + 50 * len(X)):  # Tied rows could make the moves go round in a circle.
        # Row j of the inverse is the tilt that raises the plane by 1 at pivot j alone.
        tilts = np.linalg.inv(X[:, pivots])
        shares = tilts @ (total - X @ (caps * below))
        # f falls at the rate n_j - cap_j as the plane rises at pivot j, and at -n_j as it sinks.
        falls = np.maximum(shares - caps[pivots], -shares)
        if falls.max() <= _ROUNDING:
            return End.MINIMUM, vertex
        steepness = np.where(falls > _ROUNDING, falls, 0.0) / np.linalg.norm(tilts, axis=1)
        j = steepness.argmax()
        rises = shares[j] > 0
        rates = (tilts[j] if rises else -tilts[j]) @ X
        rates[pivots] = 0.0

        # Each row that the plane passes slows the fall by cap_i |rate_i|.
        ahead = np.flatnonzero(np.where(below, -rates, rates) > _ROUNDING)
        residuals = y - (y[pivots] @ tilts) @ X
        ahead = ahead[np.argsort(residuals[ahead] / rates[ahead])]
        slowing = np.cumsum(caps[ahead] * np.abs(rates[ahead]))
        n_passed = np.searchsorted(slowing, falls[j] - _ROUNDING / 2)
        if n_passed == len(ahead):
            last_fall = falls[j] - slowing.max(initial=0.0)
            is_clear = last_fall > _CLEAR * max(1.0, np.abs(tilts[j]).max())
            return (End.UNBOUNDED if is_clear else End.UNDECIDED), vertex
        passed, reached = ahead[:n_passed], ahead[n_passed]
        below[passed] = ~below[passed]
        below[pivots[j]], below[reached] = rises, False
        pivots[j] = reached
    return End.UNDECIDED, vertex


def _any_vertex(X: Array, y: Array) -> Vertex | None:
    """Lay a plane through p rows that are far from collinear, if there are any."""
    p, n = X.shape
    if not 0 < p <= n:
        return None
    triangle, order = linalg.qr(X, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    if sizes.min() <= _CLEAR * sizes.max():
        return None
    vertex = Vertex(order[:p].astype(np.intp), np.zeros(n, dtype=bool))
    vertex.below[:] = y < _plane(X, y, vertex) @ X
    vertex.below[vertex.pivots] = False
    return vertex


def _plane(X: Array, y: Array, vertex: Vertex) -> Array:
    return np.linalg.solve(X[:, vertex.pivots].T, y[vertex.pivots])


def _on_wrong_side(X: Array, y: Array, vertex: Vertex) -> Array:
    """Mark the rows that are not on the side of the plane that their shares assume."""
    residuals = y - _plane(X, y, vertex) @ X
    return np.where(vertex.below, residuals, -residuals) > _TOUCHING


def _is_only_minimum(X: Array, y: Array, total: Array, caps: Array, vertex: Vertex) -> bool:
    """Say whether every tilt raises f, as it does if each pivot's share is clear of its bounds."""
    pivots, below = vertex
    shares = np.linalg.solve(X[:, pivots], total - X @ (caps * below))
    at_a_bound = np.minimum(shares, caps[pivots] - shares) < _CLEAR
    for row, share in zip(pivots[at_a_bound], shares[at_a_bound], strict=True):
        # Copies of a pivot act as one row, with the sum of their shares and of their caps.
        tied = np.flatnonzero(y == y[row])
        copies = tied[(X[:, tied] == X[:, [row]]).all(axis=0)]
        pooled = share + caps[copies] @ below[copies]
        if min(pooled, caps[copies].sum() - pooled) < _CLEAR:
            return False
    return True
