"""The two climbs: the paper's ECM, and ECM with Newton acceleration."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import cholesky, solve
from haftreg.engine.ecm import ecm_step, has_ecm, least_squares
from haftreg.engine.problem import Point, Problem

TIGHT = 1e-12
"""A Newton decrement at which the estimate is within 1e-6 standard errors of the maximum."""

_FIRST_ECM_STEPS = 2
_SUBSAMPLE_ABOVE, _SHARE = 20_000, 1 / 8


class Stop(Enum):
    STATIONARY = auto()
    LIMIT = auto()
    STALLED = auto()
    COLLAPSED = auto()
    NORMAL_LIMIT = auto()


class Climb(NamedTuple):
    point: Point
    history: list[tuple[str, float]]
    stop: Stop
    factor: Array | None = None
    """The Cholesky factor of the information at a stationary point."""
    gain: float = 0.0
    """What one more Newton step would add to the log-likelihood."""


def cold_start(problem: Problem) -> Array:
    """Start from least squares on the recorded values, with a constant scale."""
    rows, W, Z = problem.rows.all, problem.location.matrix, problem.scale.matrix
    y = rows.y if rows.width is None else rows.y + rows.width / 2
    beta = least_squares(W, y, None)
    if beta is None:
        beta = np.zeros(len(W))
    residuals = y - beta @ W
    sigma = max(float(residuals.std()), 1e-6 * problem.rows.spread)
    if not has_ecm(problem):
        # Newton steps crawl where a row lies far out in an exponential tail.
        sigma = max(sigma, float(np.abs(residuals).max()) / 4)
    eta = np.full(len(y), 2 * math.log(sigma))
    gamma = least_squares(Z, eta if rows.scale_offset is None else eta - rows.scale_offset, None)
    shape = [math.log(8.0)] if problem.estimates_df else []
    return np.concatenate([beta, np.zeros(len(Z)) if gamma is None else gamma, shape])


def accelerated(problem: Problem, start: Array | None, max_iter: int, tol: float) -> Climb:
    """Take a few ECM iterations where the family has them, then Newton steps."""
    if start is None and problem.rows.n > max(_SUBSAMPLE_ABOVE, 400 * problem.gamma.stop):
        rough = accelerated(problem.subsample(_SHARE), None, 30, 1.0)
        if rough.factor is not None:
            climb = newton(
                problem, _refined(problem, rough.point.theta, rough.factor), max_iter, tol
            )
            if climb.stop is not Stop.STALLED:
                return climb
    theta = cold_start(problem) if start is None else start
    history: list[tuple[str, float]] = []
    if has_ecm(problem):
        llf = problem.loglik(theta)
        for _ in range(min(_FIRST_ECM_STEPS, max_iter)):
            new = ecm_step(problem, theta, glm_steps=3)
            value = problem.loglik(new)
            if not value >= llf:
                break
            theta, llf = new, value
            history.append(("ecm", llf))
    climb = newton(problem, theta, max_iter - len(history), tol)
    return climb._replace(history=history + climb.history)


def _refined(problem: Problem, theta: Array, factor: Array) -> Array:
    """Step on the score of all the rows and the subsample's information, at under half the cost."""
    score = problem.evaluate(theta, information=False).score
    step = _SHARE * solve(factor, score)
    # Sampling alone gives a decrement near len(theta) / _SHARE. Far more means a poor subsample.
    return theta + step if step @ score < 5 * len(theta) / _SHARE else theta


def newton(problem: Problem, theta: Array, max_iter: int, tol: float) -> Climb:
    """Climb by Newton steps, with an ECM or a damped step wherever one fails."""
    point = problem.evaluate(theta)
    history: list[tuple[str, float]] = []
    idle = 0
    while True:
        factor, step = cholesky(point.information), None
        if factor is not None:
            step = solve(factor, point.score)
            decrement = float(step @ point.score)
            # On the way to an infinite estimate the decrement vanishes but the steps do not.
            if decrement < tol and (decrement < TIGHT or _is_short(problem, point, step, tol)):
                if decrement < TIGHT:
                    point = point._replace(theta=point.theta + step)
                return Climb(point, history, Stop.STATIONARY, factor, decrement / 2)
        stop = _boundary(problem, point.theta, point.precision)
        if stop is None and len(history) >= max_iter:
            stop = Stop.LIMIT
        if stop is not None:
            return Climb(point, history, stop)
        kind, new = "newton", None if step is None else _line_search(problem, point, step)
        if new is None:
            kind, new = _fallback(problem, point, bool(history) and history[-1][0] == "ecm")
        if new is None or idle > 5:
            return Climb(point, history, Stop.STALLED)
        idle = idle + 1 if new.llf - point.llf <= _noise(point) / 10 else 0
        point = new
        history.append((kind, point.llf))


def plain_ecm(problem: Problem, start: Array | None, max_iter: int, tol: float) -> Climb:
    """Run the paper's Algorithm 1, with its stopping rule."""
    theta = cold_start(problem) if start is None else start
    llf = problem.loglik(theta)
    history: list[tuple[str, float]] = []
    stop = None
    while stop is None and len(history) < max_iter:
        new = ecm_step(problem, theta)
        value = problem.loglik(new)
        if not value >= llf - 1e-10 * (1 + abs(llf)):
            stop = Stop.STALLED
            break
        history.append(("ecm", value))
        settled = abs(value - llf) / (0.1 + abs(value)) < tol
        theta, llf = new, value
        precision = float(np.exp(-problem.eta(theta[problem.gamma]).min() / 2))
        stop = _boundary(problem, theta, precision) or (Stop.STATIONARY if settled else None)
    return Climb(problem.evaluate(theta), history, stop or Stop.LIMIT)


def _boundary(problem: Problem, theta: Array, precision: float) -> Stop | None:
    rows = problem.rows
    if precision * max(1e-13 * rows.spread, rows.resolution) > 1 and len(problem.scale.matrix):
        return Stop.COLLAPSED
    # Past this many degrees of freedom, the normal law's log-likelihood is within about 1e-3.
    if problem.estimates_df and theta[-1] > math.log(max(1000, 30 * rows.n**0.5)):
        return Stop.NORMAL_LIMIT
    return None


def _is_short(problem: Problem, point: Point, step: Array, tol: float) -> bool:
    """Say whether a step moves the rows' means, in sigmas, and their log variances but little."""
    beta, gamma = step[problem.beta], step[problem.gamma]
    moved = point.precision**2 * (beta @ problem.location.gram @ beta)
    moved += gamma @ problem.scale.gram @ gamma + (step[-1] ** 2 if problem.estimates_df else 0)
    return bool(moved < max(5e-3, 5 * tol, 1e-4 * tol * problem.rows.n))


def _noise(point: Point) -> float:
    """Bound the rounding error of a log-likelihood."""
    return 2e-14 * (100 + abs(point.llf))


def _line_search(problem: Problem, point: Point, step: Array) -> Point | None:
    """Halve a step until the likelihood does not fall."""
    gamma = step[problem.gamma]
    reach = math.sqrt(abs(gamma @ problem.scale.gram @ gamma)) / 4  # A bound on any row's move.
    if reach > 1:
        reach = np.abs(np.dot(gamma, problem.scale.matrix)).max() / 4
    if problem.estimates_df:
        reach = max(reach, abs(step[-1]) / 1.5)
    if not math.isfinite(reach):
        return None
    if reach > 1:
        step = step / reach
    floor = point.llf - _noise(point)
    new = problem.evaluate(point.theta + step)
    if not new.llf >= floor:
        for _ in range(40):
            step = step / 2
            if problem.loglik(point.theta + step) > point.llf:
                new = problem.evaluate(point.theta + step)
                break
        else:
            return None
    return new if math.isfinite(new.llf + new.information.trace()) else None


def _fallback(problem: Problem, point: Point, after_ecm: bool) -> tuple[str, Point | None]:
    """Try an ECM step and a damped one. They take turns, since ECM alone can crawl."""
    for kind in ("newton", "ecm") if after_ecm else ("ecm", "newton"):
        new = None
        if kind == "newton":
            new = _damped(problem, point)
        elif has_ecm(problem):
            theta = ecm_step(problem, point.theta, glm_steps=3)
            new = problem.evaluate(theta) if np.isfinite(theta).all() else None
        if new is not None and new.llf > point.llf:
            return kind, new
    return "newton", None


def _damped(problem: Problem, point: Point) -> Point | None:
    """Take a Newton step with the information's eigenvalues made positive."""
    unit = 1 / np.sqrt(np.maximum(np.abs(point.information.diagonal()), 1e-200))
    scaled = point.information * unit * unit[:, None]
    if not np.isfinite(scaled).all():
        return None
    values, vectors = np.linalg.eigh(scaled)
    for floor in (1e-12, 1e-2):
        sizes = np.maximum(np.abs(values), floor)
        step = unit * (vectors @ ((unit * point.score) @ vectors / sizes))
        new = _line_search(problem, point, step)
        if new is not None:
            return new
    return None
