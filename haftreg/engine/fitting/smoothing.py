"""Choose the strength of each penalty, by maximizing the marginal likelihood.

The search starts heavily smoothed and loosens by short steps. With too little smoothing a scale can
collapse on a few rows, and near that edge Laplace's approximation grows without bound.
"""

import math
from collections.abc import Iterator

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting import starts
from haftreg.engine.fitting.estimability import Cause, Failure
from haftreg.engine.fitting.marginal import Trial
from haftreg.engine.fitting.maximize import DISTINCT, Control, Maximum, nearest_maximum
from haftreg.engine.likelihoods.problem import Problem
from haftreg.numerics.newton import Objective, Point, Stop, newton

_FIRST_EDFS = (0.1, 2.0)
"""Roughly the edf of each penalty at the start, and at a second start if that one has no fit."""

_LONGEST_STEP, _PROBE = 3.0, 0.25
"""Steps in a log lambda: the longest careful one, and the one that checks a doubtful maximum."""

_TOLERANCE, _LOOSE_TOLERANCE = 1e-6, 1e-3
"""Newton decrements: the one to reach, and one that will do where no step rises any further."""

_TOLERABLE_M, _SINGULAR_M = 4.0, 10.0
"""For a flexible law: see `marginal`."""

_INNER_TOLERANCE = 1e-7
"""A decrement from which one more Newton step comes within 1e-6 standard errors of the maximum."""

_MOST_ROUNDS, _NEWTON_STEPS_IN_A_ROUND = 25, 3
_MOST_WASTED_FITS, _MOST_INNER_ITERATIONS = 15, 50


def choose_smoothing(problem: Problem, simpler: Maximum, control: Control) -> Maximum:
    """Fit a penalized problem, given the fit with all its penalties infinite, or just the last."""
    known = [penalty.lam for penalty in simpler.problem.penalties]
    marginal, failure = _search(problem, _start_from(problem, simpler), known, control)
    found = marginal.best.fit
    if failure is not None and failure.cause is Cause.SCALE_TO_ZERO and simpler.failure is None:
        failure = Failure(Cause.COLLAPSE_UNDER_PENALTY)
    is_contained = simpler.failure is None and not known
    if failure is None and is_contained and found.llf < simpler.llf - DISTINCT:
        failure = Failure(Cause.BELOW_SIMPLER)
    history = simpler.result.history + [("smoothing", llf) for llf in marginal.history]
    return Maximum(found.problem, found.result._replace(history=history), failure)


def _search(
    problem: Problem, theta: Array, known: list[float], control: Control
) -> tuple["MarginalLikelihood", Failure | None]:
    """Start heavily smoothed, apart from the first lambdas, if those are `known`."""
    marginal, beginnings = MarginalLikelihood(problem, control), []
    for lambdas in _first_lambdas(problem, theta):
        beginnings.append((theta, np.append(known, lambdas[len(known) :])))
    some = problem.subsample()
    if some is not None:
        # A fit to some of many rows costs little, and is most of the way.
        rough, failure = _search(some, theta, known, control)
        if failure is None and rough.best.problem.size == problem.size:
            lambdas = np.minimum(rough.best.lambdas, beginnings[0][1])
            beginnings.insert(0, (rough.best.fit.point.theta, lambdas))
    for beginning in beginnings:
        marginal.begin(*beginning)
        if marginal.best.fit.failure is None:
            return marginal, marginal.maximize() or marginal.avoid_singular_law()
    return marginal, marginal.best.fit.failure


def _start_from(problem: Problem, simpler: Maximum) -> Array:
    """Start at the simpler fit, with the coefficients that it lacks at zero."""
    known, theta = simpler.problem, simpler.point.theta
    plain = problem.without_penalized()
    if simpler.failure is not None:
        known, theta = plain, starts.cold_start(plain)
    elif not known.penalties:
        known, theta = plain, starts.from_contained(plain, known, theta, {})
    start = np.zeros(problem.size)
    for part, cut in known.slices.items():
        start[problem.slices[part]][: cut.stop - cut.start] = theta[cut]
    return start


def _first_lambdas(problem: Problem, theta: Array) -> Array:
    """Return those of each start. A heavy penalty leaves an edf near the information over it."""
    J = np.nan_to_num(problem.evaluate(theta).information) * problem.rows.mean_weight
    free = problem.penalty_diagonal == 0
    explained = J[free] * np.linalg.lstsq(J[np.ix_(free, free)], J[free], rcond=None)[0]
    information = np.abs(J.diagonal() - explained.sum(axis=0))  # Net of the other coefficients.
    lambdas = []
    for penalty in problem.penalties:
        total = (information[penalty.columns] / penalty.weights).sum()
        lambdas.append(
            [penalty.lam if penalty.is_fixed else max(total / edf, 1e-100) for edf in _FIRST_EDFS]
        )
    return np.transpose(lambdas)


class MarginalLikelihood(Objective):
    """A function of the log lambdas that the data choose. It keeps its best fit so far."""

    best: Trial
    history: list[float]
    """The log-likelihood of each fit that was the best so far."""

    def __init__(self, problem: Problem, control: Control) -> None:
        self._problem = problem
        self._control = Control(
            max_iter=control.max_iter or _MOST_INNER_ITERATIONS, tol=_INNER_TOLERANCE
        )
        self._is_chosen = np.array([not penalty.is_fixed for penalty in problem.penalties])
        self._failures: list[Cause] = []
        self._n_wasted = 0

    def begin(self, theta: Array, lambdas: Array) -> None:
        self.best = self._fit(lambdas, theta)
        self.history = [self.best.problem.loglik_at(self.best.fit.point)]

    def _fit(self, lambdas: Array, theta: Array) -> Trial:
        fit = nearest_maximum(self._problem.with_lambdas(lambdas), theta, self._control)
        if fit.failure is None:
            # The determinant must follow the last Newton step.
            point = fit.problem.objective.evaluate(fit.result.theta_after_last_step)
            fit = fit._replace(result=fit.result._replace(point=point, gain=0.0))
            if Trial(lambdas, fit).is_near_the_edge:
                fit = fit._replace(failure=Failure(Cause.NO_SMOOTHING))
        return Trial(lambdas, fit)

    def _trial(self, rho: Array) -> Trial:
        best = self.best
        if np.allclose(rho, self._rho, rtol=0, atol=1e-12):
            return best
        lambdas = best.lambdas.copy()
        lambdas[self._is_chosen] = np.exp(rho)
        theta = starts.from_contained(
            self._problem, best.problem, best.theta_near(rho - self._rho), {}
        )
        trial = self._fit(lambdas, theta)
        if trial.fit.failure is not None:
            self._failures.append(trial.fit.failure.cause)
        if trial.value > best.value:
            self.best = trial
            self.history.append(trial.problem.loglik_at(trial.fit.point))
        else:
            self._n_wasted += 1
        return trial

    @property
    def _rho(self) -> Array:
        return np.log(self.best.lambdas[self._is_chosen])

    def value(self, theta: Array) -> float:
        return self._trial(theta).value

    def evaluate(self, theta: Array) -> Point:
        trial = self._trial(theta)
        if trial.value == -math.inf:
            return Point.undefined(theta)
        return trial.point

    def step_length(self, step: Array) -> float:
        return float(np.abs(step).max()) / _LONGEST_STEP

    def boundary(self, point: Point) -> Stop | None:
        return Stop.STALLED if self._n_wasted > _MOST_WASTED_FITS else None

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
        decrement = score @ np.linalg.solve(information, score)
        if decrement < _LOOSE_TOLERANCE or self._settles_by_probing():
            return None
        has_collapsed = Cause.SCALE_TO_ZERO in self._failures
        return Failure(Cause.COLLAPSE_UNDER_PENALTY if has_collapsed else Cause.NO_SMOOTHING)

    def avoid_singular_law(self) -> Failure | None:
        """Move a flexible law's lambda a little, if its covariance is nearly singular there.

        The marginal likelihood is flat on that scale, but the covariance is not.
        """
        if self.best.largest_m_of_law <= _TOLERABLE_M:
            return None
        trials, rho = [self.best], self._rho
        for change in _PROBE * np.array([1, -1, 2, -2, 3, -3, 4, -4]):
            trials.append(self._trial(np.append(rho[:-1], rho[-1] + change)))
        self.best = min(
            (trial for trial in trials if trial.value > -math.inf),
            key=lambda trial: (max(trial.largest_m_of_law, _TOLERABLE_M), -trial.value),
        )
        self.history.append(self.best.problem.loglik_at(self.best.fit.point))
        return Failure(Cause.NO_SMOOTHING) if self.best.largest_m_of_law > _SINGULAR_M else None

    def _settles_by_probing(self) -> bool:
        """Try fixed steps each way, which also finds a maximum where the slope jumps."""
        steps = _PROBE * np.kron(np.eye(len(self._rho)), [[1], [-1]])
        for _ in range(_MOST_ROUNDS):
            before, rho = self.best, self._rho
            values = [self.value(rho + step) for step in steps]
            if self.best.value < before.value + _LOOSE_TOLERANCE:
                return min(values) > -math.inf
        return False

    def _take_a_long_move(self) -> bool:
        before, rho = self.best, self._rho
        return any(self.value(rho + step) > before.value for step in _long_moves(before))


def _long_moves(trial: Trial) -> Iterator[Array]:
    """Yield the steps to try: a careful one, and if the prize is large, the whole way."""
    moves, gains = np.transpose([trial.best_move(j) for j in range(len(trial.chosen))])
    moves[(np.abs(moves) <= 1) | (gains < _TOLERANCE)] = 0.0
    if moves.any():
        yield np.maximum(moves, -_LONGEST_STEP)
    is_far = (moves < -_LONGEST_STEP) & (gains > 0.1)
    if is_far.any():
        yield np.where(is_far, moves, 0.0)
