"""Laplace's approximation to the marginal likelihood at one penalized fit, with its derivatives.

With P = sum_j lambda_j S_j, b the penalized maximum, H = J + P there, and rho = log lambda, it is

    l(b) - b'Pb / 2 + sum_j rank(S_j) rho_j / 2 - log det(H) / 2

Let m be the eigenvalues of P_j^1/2 H^-1 P_j^1/2: along an axis, the coefficients' variance over the
variance that the penalty alone allows. Where the likelihood is convex, m is above 1, and the
approximation fails as m grows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting.maximize import Maximum
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.penalty import Penalty
from haftreg.numerics.linear_algebra import inverse_root
from haftreg.numerics.newton import Point

_LARGEST_M_OF_A_TERM = 2.0
"""A term with a larger m is near the edge at which the fit ceases to have a maximum."""

_LARGEST_M_OF_A_LAW = 1.5
"""In a flexible law a large m comes and goes as lambda changes. It is counted at this, at most."""

_STEEPEST_LOG_SLOPE = 10.0
"""A flexible law that is steeper than this is piling up on tied times."""

_LEAST_EDF = 1e-7
"""With so little left, a penalty is as good as infinite."""

_GRID = np.arange(-25, 25.1, 0.25)
"""The changes in a log lambda that a long move chooses among."""

_DIFFERENCE = 1e-4
"""The step of a numerical derivative of J, in standard errors."""


class _InLogLambda(NamedTuple):
    """Derivatives in each log lambda that the data choose, along the first axis."""

    P: Array
    """The diagonal of P_j = lambda_j S_j, which is its own derivative."""
    moves: Array
    """db / drho_j = -H^-1 P_j b"""
    of_J: Array
    """R' (dJ / drho_j) R, where RR' = H^-1."""


@dataclass(frozen=True)
class Trial:
    """The penalized fit at some lambdas, and the marginal likelihood there."""

    lambdas: Array
    fit: Maximum

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def chosen(self) -> list[Penalty]:
        """The penalties that the data choose."""
        return [penalty for penalty in self.problem.penalties if not penalty.is_fixed]

    @cached_property
    def root(self) -> Array:
        """A root of H^-1, with any part that has a limit held fixed.

        Such a part is maximized and not integrated over: it has no information at its limit.
        """
        integrated = np.ones(self.problem.size, dtype=bool)
        for part in self.problem.parts_with_limits:
            integrated[self.problem.slices[part]] = False
        root = np.zeros((self.problem.size, np.count_nonzero(integrated)))
        root[integrated] = inverse_root(self.fit.point.information[np.ix_(integrated, integrated)])
        return root

    def axes_of(self, penalty: Penalty) -> tuple[Array, Array]:
        """Return a penalty's m, in rising order, and their eigenvectors as columns."""
        half = np.sqrt(self.problem.penalty_diagonal[penalty.columns])
        scaled = half[:, None] * self.root[penalty.columns]
        m, axes = np.linalg.eigh(np.nan_to_num(scaled @ scaled.T))
        return m, axes

    @property
    def is_near_the_edge(self) -> bool:
        of_terms = self.chosen
        if self.problem.family.flexible is not None:
            if self.problem.predictor("shape", self.fit.point.theta).max() > _STEEPEST_LOG_SLOPE:
                return True
            of_terms = self.chosen[:-1]
        return any(self.axes_of(each)[0][-1] > _LARGEST_M_OF_A_TERM for each in of_terms)

    @property
    def largest_m_of_law(self) -> float:
        m, _ = self._convex_axes
        return float(m.max(initial=_LARGEST_M_OF_A_LAW))

    @cached_property
    def _convex_axes(self) -> tuple[Array, Array]:
        """A flexible law's m that are over the bound, and the root of H^-1 without their axes."""
        if self.problem.family.flexible is None:
            return np.empty(0), self.root
        m, axes = self.axes_of(self.chosen[-1])
        over = m > _LARGEST_M_OF_A_LAW
        units = self.root[self.chosen[-1].columns].T @ axes[:, over]
        units /= np.linalg.norm(units, axis=0)
        return m[over], self.root - self.root @ units @ units.T

    @cached_property
    def value(self) -> float:
        if self.fit.failure is not None:
            return -math.inf
        triangle = self.root[self.root.any(axis=1)]
        log_pdet = sum(len(penalty.columns) * math.log(penalty.lam) for penalty in self.chosen)
        value = self.fit.llf + log_pdet / 2 + np.log(triangle.diagonal()).sum()
        m, _ = self._convex_axes
        value -= np.log(m / _LARGEST_M_OF_A_LAW).sum() / 2
        return float(value) if math.isfinite(value) else -math.inf

    @cached_property
    def _slopes(self) -> _InLogLambda:
        problem, (theta, _, _, H, _) = self.problem, self.fit.point
        P = np.zeros((len(self.chosen), problem.size))
        for row, penalty in zip(P, self.chosen, strict=True):
            row[penalty.columns] = problem.penalty_diagonal[penalty.columns]
        whole_root = inverse_root(H)
        moves = -(P * theta) @ whole_root @ whole_root.T
        _, root = self._convex_axes
        of_J = np.zeros((len(P), root.shape[1], root.shape[1]))
        for j, move in enumerate(moves):
            size = math.sqrt(abs(move @ H @ move) * problem.rows.mean_weight)
            if size > 1e-10:
                near = problem.objective.evaluate(theta + _DIFFERENCE / size * move)
                of_J[j] = root.T @ (near.information - H) @ root * size / _DIFFERENCE
        return _InLogLambda(P, moves, of_J)

    @cached_property
    def point(self) -> Point:
        """Differentiate the marginal likelihood in rho. The information is approximate."""
        (theta, _, _, H, _), weight = self.fit.point, self.problem.rows.mean_weight
        P, moves, of_J = self._slopes
        (m, root), ranks = self._convex_axes, np.count_nonzero(P, axis=1)
        ranks[-1] -= len(m)
        of_P = np.array([root.T * row @ root for row in P])
        trace_P, trace_J = (np.trace(each, axis1=1, axis2=2) for each in (of_P, of_J))
        penalties = weight * P @ theta**2

        # 2 score_j = rank_j - b'P_j b - tr(H^-1 P_j) - tr(H^-1 dJ / drho_j)
        score = (ranks - penalties - trace_P - trace_J) / 2

        # Take J's second derivative to be to its first as b's is, along b's own move.
        squares = np.maximum((moves @ H * moves).sum(axis=1), 1e-300)
        turn = 1 - 2 * (P * moves**2).sum(axis=1) / squares
        of_H = (of_P + of_J).reshape(len(P), -1)
        information = np.diag(penalties + trace_P + turn * trace_J) / 2 - of_H @ of_H.T / 2
        information += weight * (P * theta) @ moves.T
        if np.isfinite(information).all():
            values, vectors = np.linalg.eigh(information)
            information = vectors * np.maximum(np.abs(values), 1e-8) @ vectors.T
        rho = np.log([penalty.lam for penalty in self.chosen])
        return Point(rho, self.value, score, information)

    def theta_near(self, change: Array) -> Array:
        """Guess the coefficients after a change in rho: along their slopes, if it is short."""
        theta = self.fit.point.theta
        if np.abs(change).max() > 1:
            return theta
        P = self.problem.penalty_diagonal * theta
        pull = np.zeros(len(theta))
        for penalty, step in zip(self.chosen, change, strict=True):
            pull[penalty.columns] = step * P[penalty.columns]
        return theta - self.root @ (pull @ self.root)

    def best_move(self, j: int) -> tuple[float, float]:
        """Find the best change in one log lambda, and its gain, by a quadratic likelihood.

        Let u be P^1/2 b on the axes of m. With d = 1 - m + c m, multiplying lambda by c changes
        the marginal likelihood by

            sum [log(c / d) - (c - 1) u^2 / d] / 2

        This sees across a valley, and all the way to a straight line, as Newton steps cannot.
        """
        columns = self.chosen[j].columns
        m, axes = self.axes_of(self.chosen[j])
        u = (np.sqrt(self.problem.penalty_diagonal) * self.fit.point.theta)[columns] @ axes
        # The likelihood is flat or convex along the other axes, where the formula means nothing.
        m, squares = m[m < 1], self.problem.rows.mean_weight * u[m < 1] ** 2
        c = np.exp(_GRID)[:, None]
        d = 1 - m + c * m
        gains = (np.log(c / d) - (c - 1) * squares / d).sum(axis=1) / 2
        if squares @ m > 0:
            # On the way to zero, b moves little enough for log det H to follow it linearly.
            distance = (np.maximum(c - 1, 0) / d) @ (squares * m) / (squares @ m)
            gains -= distance * self._slopes.of_J[j].trace() / 2
        is_open = (((1 - m) / d).sum(axis=1) > _LEAST_EDF) | (_GRID == 0)
        best = np.argmax(np.where(is_open, gains, -np.inf))
        return float(_GRID[best]), float(gains[best])
