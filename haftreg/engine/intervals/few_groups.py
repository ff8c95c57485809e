"""The restricted likelihood of a model with a random intercept, for `reml=True`.

Let phi hold the coefficients of the scale and the log variance of the intercepts. With beta at its
maximum given phi, the restricted likelihood is l - log det(J_bb) / 2. The quadrature gives J but
not its derivatives, so those are differences along the path that this maximum follows.
"""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.distributions.laws import NORMAL
from haftreg.engine.fitting.estimability import Cause, Failure
from haftreg.engine.fitting.estimate import Estimate, locate, to_user
from haftreg.engine.intervals.restricted import correct, residual_df
from haftreg.engine.likelihoods.problem import LIMITS
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.engine.observations import EXACT
from haftreg.engine.satterthwaite import Satterthwaite
from haftreg.numerics.linear_algebra import inverse_root
from haftreg.numerics.newton import Objective, Point, Stop, newton

_STEP = 4e-3
"""The step of the differences: the most that it moves any row's log variance."""

_ROUGH, _TOLERANCE = 1e-3, 1e-6
"""Newton decrements to stop at. One more step then leaves about 1e-5 of a standard error."""

_MOST_ITERATIONS = 40


def correct_for_groups(
    problem: RandomInterceptProblem, plain: Estimate
) -> tuple[Estimate, Failure | None]:
    """Correct a maximum-likelihood estimate that converged."""
    with np.errstate(all="ignore"):
        _, theta = locate(problem, plain)
        if "random" in plain.parts_at_limit:  # The restricted likelihood may yet leave the limit.
            theta = np.append(theta, math.log(20 * problem.negligible_variance(theta)))
        objective = _RestrictedInVariances(problem, theta, is_rough=True)
        result = newton(objective, theta[objective.phi], _MOST_ITERATIONS, _ROUGH)
        if result.stop is not Stop.AT_LIMIT:
            objective.is_rough = False
            result = newton(objective, result.theta_after_last_step, _MOST_ITERATIONS, _TOLERANCE)
    if result.stop is Stop.AT_LIMIT:
        return _without_intercept(problem, plain)
    if result.stop is not Stop.STATIONARY:
        return plain, Failure(Cause.NO_CORRECTION)

    beta, phi = objective.beta, objective.phi
    with np.errstate(all="ignore"):
        found = problem.evaluate(objective.along_path(result.theta_after_last_step))
        if not problem.is_accurate(found):
            finer = problem.refined()
            if finer is None:
                return plain, Failure(Cause.QUADRATURE)
            return correct_for_groups(finer, plain)

    # beta is its maximum given phi, with an error of covariance P = J_bb^-1 = R R'.
    # phi has the covariance L L'.
    R, L = inverse_root(found.information[beta, beta]), inverse_root(result.point.information)
    root = block_diag(R, L)
    if not _is_linear_mixed_model(problem):  # There, beta and phi are uncorrelated.
        root[beta, phi] = -R @ R.T @ found.information[beta, phi] @ L
    # As phi moves along column k of L, P changes by -P dJ_k P.
    spread = np.zeros((len(L), problem.size, problem.size))
    spread[:, beta, beta] = R.T @ np.tensordot(L.T, objective.changes, axes=1) @ R / math.sqrt(2)
    corrected = replace(
        plain, coefficients=problem.coefficients(found.theta), root=to_user(problem, problem, root)
    )
    own_df = Satterthwaite(np.eye(problem.size), spread, residual_df(problem), False)
    return corrected.with_own_df(own_df), None


def _is_linear_mixed_model(problem: RandomInterceptProblem) -> bool:
    is_complete = (problem.rows.all.kind == EXACT).all() and not problem.is_truncated
    return bool(problem.family.base is NORMAL and is_complete)


def _without_intercept(
    problem: RandomInterceptProblem, plain: Estimate
) -> tuple[Estimate, Failure | None]:
    """With a variance of zero the rows are independent, and are corrected as such."""
    independent = {part: x for part, x in plain.coefficients.items() if part != "random"}
    found, failure = correct(problem.without("random"), replace(plain, coefficients=independent))
    if failure is not None:
        return plain, failure
    coefficients = {**found.coefficients, "random": np.array([LIMITS["random"]])}
    root = np.pad(found.root, ((0, 1), (0, 0)))  # A part at its limit has no error.
    return replace(found, coefficients=coefficients, root=root), None


class _RestrictedInVariances(Objective):
    """The restricted likelihood, as a function of phi. It remembers its last evaluation.

    While it `is_rough`, the differences are one-sided and the adjustment has no curvature.
    """

    def __init__(self, problem: RandomInterceptProblem, start: Array, *, is_rough: bool) -> None:
        self.problem, self.is_rough = problem, is_rough
        self.beta = problem.slices["location"]
        self.phi = slice(self.beta.stop, problem.size)
        self._steps = _STEP / np.append(np.abs(problem.bases["scale"].matrix).max(axis=1), 1.0)
        self._theta, self._path = start, np.eye(problem.size)[:, self.phi]  # d theta / d phi
        self.changes = np.empty(0)
        """dJ_bb / d phi, with phi along the first axis."""

    def along_path(self, phi: Array) -> Array:
        """Return theta at a nearby phi, with beta at its maximum to first order.

        Near a variance of zero, beta is linear in tau^2 and not in its logarithm.
        """
        move = phi - self._theta[self.phi]
        move[-1] = np.expm1(move[-1])
        return np.append((self._theta + self._path @ move)[self.beta], phi)

    def evaluate(self, phi: Array) -> Point:
        beta, steps, given = self.beta, self._steps, _GivenVariances(self.problem, phi)
        tol = _ROUGH**2 if self.is_rough else _TOLERANCE**2
        if newton(given, self.along_path(phi)[beta], _MOST_ITERATIONS, tol).factor is None:
            return Point.undefined(phi)
        theta, llf, score, J, precision = given.latest
        root = inverse_root(J[beta, beta])
        path = np.vstack([-root @ root.T @ J[beta, self.phi], np.eye(len(phi))])
        self._theta, self._path = theta, path

        def J_bb(move: Array) -> Array:
            return self.problem.evaluate(self.along_path(phi + move)).information[beta, beta]

        def adjustment(information: Array) -> float:
            return float(np.log(inverse_root(information).diagonal()).sum())  # -log det / 2

        moves, here = np.diag(steps), adjustment(J[beta, beta])
        above = np.array([J_bb(move) for move in moves])
        up = np.array([adjustment(each) - here for each in above])
        if self.is_rough:
            return Point(phi, llf + here, score @ path + up / steps, path.T @ J @ path, precision)

        below = np.array([J_bb(-move) for move in moves])
        down = np.array([adjustment(each) - here for each in below])
        curvature = np.diag(up + down)
        for j, k in combinations(range(len(phi)), 2):
            both = adjustment(J_bb(moves[j] + moves[k])) - here
            curvature[j, k] = curvature[k, j] = both - up[j] - up[k]
        self.changes = (above - below) / (2 * steps[:, None, None])
        information = path.T @ J @ path - curvature / np.outer(steps, steps)
        slope = score @ path + (up - down) / (2 * steps)
        return Point(phi, llf + here, slope, information, precision)

    def step_length(self, step: Array) -> float:
        return self.problem.step_length(self._path @ step)

    def boundary(self, point: Point) -> Stop | None:
        if not math.isfinite(point.value + point.information.sum()):
            return Stop.STALLED
        # Near zero the value is a tau^2 - b tau^4. In log tau^2, a tau^2 = 2 score + information.
        falls_from_zero = 2 * point.score[-1] + point.information[-1, -1] <= 0
        is_small = np.exp(point.theta[-1]) < self.problem.negligible_variance(self._theta)
        return Stop.AT_LIMIT if is_small and falls_from_zero else None


class _GivenVariances(Objective):
    """The likelihood as a function of beta alone."""

    latest: Point
    """The last evaluation, in all the coordinates."""

    def __init__(self, problem: RandomInterceptProblem, phi: Array) -> None:
        self._problem, self._phi = problem, phi

    def evaluate(self, beta: Array) -> Point:
        whole, own = self._problem.evaluate(np.append(beta, self._phi)), slice(len(beta))
        self.latest = whole
        return Point(beta, whole.value, whole.score[own], whole.information[own, own])
