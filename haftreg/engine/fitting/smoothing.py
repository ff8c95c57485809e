"""Choose the strength of each penalty, by Laplace's approximation to the marginal likelihood.

With P = sum_j lambda_j S_j, b the penalized maximum and H = J + P there, rho = log lambda maximizes

    l(b) - b'Pb / 2 + sum_j rank(S_j) rho_j / 2 - log det(H) / 2

The search starts heavily smoothed and loosens by short steps. With too little smoothing a scale can
collapse on a few rows, and near that edge the approximation grows without bound.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting import starts
from haftreg.engine.fitting.estimability import Cause, Failure
from haftreg.engine.fitting.maximize import DISTINCT, Control, Maximum, nearest_maximum
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.penalty import Penalty
from haftreg.numerics.linear_algebra import cholesky, inverse_root
from haftreg.numerics.newton import Objective, Point, Stop, newton

_FIRST_EDFS = (0.1, 2.0)
"""Roughly the edf of each penalty at the start, and at a second start if that one has no fit."""

_LEAST_EDF = 1e-7
"""With so little left, a penalty is as good as infinite."""

_LONGEST_STEP = 3.0
_TOLERANCE, _LOOSE_TOLERANCE = 1e-6, 1e-3
"""Newton decrements: the one to reach, and one that will do where no step rises any further."""

_MOST_ROUNDS, _NEWTON_STEPS_IN_A_ROUND, _MOST_FAILURES = 25, 3, 15
_GRID = np.arange(-25, 25.1, 0.25)
_DIFFERENCE = 1e-4
"""The step of a numerical derivative of J, in standard errors."""


def choose_smoothing(problem: Problem, plain: Maximum, control: Control) -> Maximum:
    """Fit a penalized problem, given the fit in which its penalties are infinite."""
    marginal = MarginalLikelihood(problem, control)
    for edf in _FIRST_EDFS:
        theta = _start_from(problem, plain)
        marginal.begin(theta, _lambdas_for(problem, theta, edf))
        if marginal.best.fit.failure is None:
            break
    failure = marginal.best.fit.failure or marginal.maximize()
    found = marginal.best.fit
    if failure is not None and failure.cause is Cause.SCALE_TO_ZERO and plain.failure is None:
        failure = Failure(Cause.COLLAPSE_UNDER_PENALTY)
    if failure is None and plain.failure is None and found.llf < plain.llf - DISTINCT:
        failure = Failure(Cause.BELOW_SIMPLER)
    history = plain.result.history + [("smoothing", llf) for llf in marginal.history]
    return Maximum(found.problem, found.result._replace(history=history), failure)


def _start_from(problem: Problem, plain: Maximum) -> Array:
    """Start at the plain fit, with the penalized coefficients at zero."""
    unpenalized = problem.without_penalized()
    if plain.failure is None:
        theta = starts.from_contained(unpenalized, plain.problem, plain.point.theta, {})
    else:
        theta = starts.cold_start(unpenalized)
    start = np.zeros(problem.size)
    for part, cut in unpenalized.slices.items():
        start[problem.slices[part]][: cut.stop - cut.start] = theta[cut]
    return start


def _lambdas_for(problem: Problem, theta: Array, edf: float) -> Array:
    """Under a heavy penalty, a coefficient's edf is near its information over its penalty."""
    J = np.nan_to_num(problem.evaluate(theta).information) * problem.rows.mean_weight
    free = problem.penalty_diagonal == 0
    explained = J[free] * np.linalg.lstsq(J[np.ix_(free, free)], J[free], rcond=None)[0]
    information = np.abs(J.diagonal() - explained.sum(axis=0))  # Net of the other coefficients.
    lambdas = []
    for penalty in problem.penalties:
        total = (information[penalty.columns] / penalty.weights).sum()
        lambdas.append(penalty.lam if penalty.is_fixed else max(total / edf, 1e-100))
    return np.array(lambdas)


class _Slopes(NamedTuple):
    """Derivatives in each log lambda that the data choose, along the first axis."""

    P: Array
    """The diagonal of P_j = lambda_j S_j, which is its own derivative."""
    moves: Array
    """db / drho_j = -H^-1 P_j b"""
    of_J: Array
    """R' (dJ / drho_j) R, where RR' = H^-1."""


@dataclass(frozen=True)
class _Trial:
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

    @cached_property
    def value(self) -> float:
        if self.fit.failure is not None:
            return -math.inf
        triangle = self.root[self.root.any(axis=1)]
        log_pdet = sum(len(penalty.columns) * math.log(penalty.lam) for penalty in self.chosen)
        value = self.fit.llf + log_pdet / 2 + np.log(triangle.diagonal()).sum()
        return float(value) if math.isfinite(value) else -math.inf

    @cached_property
    def _slopes(self) -> _Slopes:
        problem, (theta, _, _, H, _) = self.problem, self.fit.point
        P = np.zeros((len(self.chosen), problem.size))
        for row, penalty in zip(P, self.chosen, strict=True):
            row[penalty.columns] = problem.penalty_diagonal[penalty.columns]
        whole_root = inverse_root(H)
        moves = -(P * theta) @ whole_root @ whole_root.T
        of_J = np.zeros((len(P), self.root.shape[1], self.root.shape[1]))
        for j, move in enumerate(moves):
            size = math.sqrt(abs(move @ H @ move) * problem.rows.mean_weight)
            if size > 1e-10:
                near = problem.objective.evaluate(theta + _DIFFERENCE / size * move)
                of_J[j] = self.root.T @ (near.information - H) @ self.root * size / _DIFFERENCE
        return _Slopes(P, moves, of_J)

    @cached_property
    def point(self) -> Point:
        """Differentiate the marginal likelihood in rho. The information is approximate."""
        (theta, _, _, H, _), weight = self.fit.point, self.problem.rows.mean_weight
        P, moves, of_J = self._slopes
        of_P = np.array([self.root.T * row @ self.root for row in P])
        trace_P, trace_J = (np.trace(each, axis1=1, axis2=2) for each in (of_P, of_J))
        penalties = weight * P @ theta**2

        # 2 score_j = rank_j - b'P_j b - tr(H^-1 P_j) - tr(H^-1 dJ / drho_j)
        score = (np.count_nonzero(P, axis=1) - penalties - trace_P - trace_J) / 2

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

    def best_move(self, j: int) -> tuple[float, float]:
        """Find the best change in one log lambda, and its gain, by a quadratic likelihood.

        Let P^1/2 H^-1 P^1/2 have the eigenvalues m, and let u be P^1/2 b on its axes. With
        d = 1 - m + c m, multiplying lambda by c changes the marginal likelihood by

            sum [log(c / d) - (c - 1) u^2 / d] / 2

        This sees across a valley, and all the way to a straight line, as Newton steps cannot.
        """
        columns = self.chosen[j].columns
        half = np.sqrt(self.problem.penalty_diagonal[columns])
        scaled = half[:, None] * self.root[columns]
        m, axes = np.linalg.eigh(scaled @ scaled.T)
        u = (half * self.fit.point.theta[columns]) @ axes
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


class MarginalLikelihood(Objective):
    """A function of the log lambdas that the data choose. It keeps its best fit so far."""

    best: _Trial
    history: list[float]
    """The log-likelihood of each fit that was the best so far."""

    def __init__(self, problem: Problem, control: Control) -> None:
        self._problem, self._control = problem, Control(max_iter=control.max_iter)
        self._is_chosen = np.array([not penalty.is_fixed for penalty in problem.penalties])
        self._failures: list[Cause] = []

    def begin(self, theta: Array, lambdas: Array) -> None:
        self.best = self._fit(lambdas, theta)
        self.history = [self.best.problem.loglik_at(self.best.fit.point)]

    def _fit(self, lambdas: Array, theta: Array) -> _Trial:
        fit = nearest_maximum(self._problem.with_lambdas(lambdas), theta, self._control)
        if fit.failure is None:
            # The last Newton step moved the coefficients, and the determinant must follow them.
            point = fit.problem.objective.evaluate(fit.point.theta)
            fit = fit._replace(result=fit.result._replace(point=point, gain=0.0))
            if cholesky(point.information - np.diag(fit.problem.penalty_diagonal) / 2) is None:
                # The likelihood is so convex that it cancels half the penalty: the edge is near.
                fit = fit._replace(failure=Failure(Cause.NO_SMOOTHING))
        return _Trial(lambdas, fit)

    def _trial(self, rho: Array) -> _Trial:
        best = self.best
        if np.allclose(rho, self._rho, rtol=0, atol=1e-12):
            return best
        lambdas = best.lambdas.copy()
        lambdas[self._is_chosen] = np.exp(rho)
        theta = starts.from_contained(self._problem, best.problem, best.fit.point.theta, {})
        trial = self._fit(lambdas, theta)
        if trial.fit.failure is not None:
            self._failures.append(trial.fit.failure.cause)
        if trial.value > best.value:
            self.best = trial
            self.history.append(trial.problem.loglik_at(trial.fit.point))
        return trial

    @property
    def _rho(self) -> Array:
        return np.log(self.best.lambdas[self._is_chosen])

    def value(self, theta: Array) -> float:
        return self._trial(theta).value

    def evaluate(self, theta: Array) -> Point:
        trial = self._trial(theta)
        if trial.value == -math.inf:
            return Point(theta, -math.inf, theta * np.nan, np.full((len(theta),) * 2, np.nan))
        return trial.point

    def step_length(self, step: Array) -> float:
        return float(np.abs(step).max()) / _LONGEST_STEP

    def boundary(self, point: Point) -> Stop | None:
        return Stop.STALLED if len(self._failures) > _MOST_FAILURES else None

    def maximize(self) -> Failure | None:
        """Take long moves and Newton steps by turns, until neither gains."""
        if not self._is_chosen.any():
            return None
        stop = None
        for _ in range(_MOST_ROUNDS):
            has_moved = False
            while len(self.history) < 4 * _MOST_ROUNDS and self._take_a_long_move():
                has_moved = True
            if not has_moved and stop in (Stop.STATIONARY, Stop.STALLED):
                break
            stop = newton(self, self._rho, _NEWTON_STEPS_IN_A_ROUND, _TOLERANCE).stop
        _, _, score, information, _ = self.evaluate(self._rho)
        if (
            np.isfinite(score).all()
            and score @ np.linalg.solve(information, score) < _LOOSE_TOLERANCE
        ):
            return None
        has_collapsed = Cause.SCALE_TO_ZERO in self._failures
        return Failure(Cause.COLLAPSE_UNDER_PENALTY if has_collapsed else Cause.NO_SMOOTHING)

    def _take_a_long_move(self) -> bool:
        before, rho = self.best, self._rho
        return any(self.value(rho + step) > before.value for step in _long_moves(before))


def _long_moves(trial: _Trial) -> Iterator[Array]:
    """Yield the steps to try: a careful one, and if the prize is large, the whole way."""
    moves, gains = np.transpose([trial.best_move(j) for j in range(len(trial.chosen))])
    moves[(np.abs(moves) <= 1) | (gains < _TOLERANCE)] = 0.0
    if moves.any():
        yield np.maximum(moves, -_LONGEST_STEP)
    is_far = (moves < -_LONGEST_STEP) & (gains > 0.1)
    if is_far.any():
        yield np.where(is_far, moves, 0.0)
