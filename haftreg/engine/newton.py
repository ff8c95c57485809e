"""Maximize any objective by Newton steps, with a slower but surer step wherever one fails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import cholesky, solve
from haftreg.engine.objective import Objective, Point, Stop

TIGHT = 1e-12
"""A Newton decrement at which the estimate is within 1e-6 standard errors of the maximum."""

MOST_ITERATIONS = 200

EcmStep = Callable[[Array], Array]


class Climb(NamedTuple):
    """The iterations from one start: where they ended, and why."""

    point: Point
    history: list[tuple[str, float]]
    stop: Stop
    factor: Array | None = None
    """The Cholesky factor of the information at a stationary point."""
    gain: float = 0.0
    """What one more Newton step would add to the objective."""


def newton(
    objective: Objective,
    start: Array | Point,
    max_iter: int = MOST_ITERATIONS,
    tol: float = TIGHT,
    ecm_step: EcmStep | None = None,
) -> Climb:
    """Climb until the Newton decrement, score' information^-1 score, is below `tol`."""
    point = start if isinstance(start, Point) else objective.evaluate(start)
    history: list[tuple[str, float]] = []
    kind, idle = "newton", 0
    while True:
        factor, step = cholesky(point.information), None
        if factor is not None:
            step = solve(factor, point.score)
            decrement = float(step @ point.score)
            if decrement < tol and (decrement < TIGHT or objective.is_short(point, step, tol)):
                if decrement < TIGHT:
                    point = point._replace(theta=point.theta + step)
                return Climb(point, history, Stop.STATIONARY, factor, decrement / 2)
        stop = objective.boundary(point)
        if stop is None and len(history) >= max_iter:
            stop = Stop.ITERATIONS
        if stop is not None:
            return Climb(point, history, stop)
        new = None if step is None else _line_search(objective, point, step)
        if new is None:
            kind, new = _fallback(objective, point, ecm_step, after_ecm=kind == "ecm")
        else:
            kind = "newton"
        if new is None or idle > 5:
            return Climb(point, history, Stop.STALLED)
        idle = idle + 1 if new.llf - point.llf <= _noise(point) / 10 else 0
        point = new
        history.append((kind, point.llf))


def _noise(point: Point) -> float:
    """Bound the rounding error of a log-likelihood."""
    return 2e-14 * (100 + abs(point.llf))


def _line_search(objective: Objective, point: Point, step: Array) -> Point | None:
    """Halve a step until the objective does not fall."""
    reach = objective.reach(step)
    if not math.isfinite(reach):
        return None
    if reach > 1:
        step = step / reach
    new = objective.evaluate(point.theta + step)
    if not new.llf >= point.llf - _noise(point):
        for _ in range(40):
            step = step / 2
            if objective.loglik(point.theta + step) > point.llf:
                new = objective.evaluate(point.theta + step)
                break
        else:
            return None
    return new if math.isfinite(new.llf + new.information.trace()) else None


def _fallback(
    objective: Objective, point: Point, ecm_step: EcmStep | None, *, after_ecm: bool
) -> tuple[str, Point | None]:
    """Try an ECM step and a damped one. They take turns, since ECM alone can crawl."""
    for kind in ("newton", "ecm") if after_ecm else ("ecm", "newton"):
        new = None
        if kind == "newton":
            new = _damped(objective, point)
        elif ecm_step is not None:
            theta = ecm_step(point.theta)
            new = objective.evaluate(theta) if np.isfinite(theta).all() else None
        if new is not None and new.llf > point.llf:
            return kind, new
    return "newton", None


def _damped(objective: Objective, point: Point) -> Point | None:
    """Take a Newton step with the information's eigenvalues made positive."""
    unit = 1 / np.sqrt(np.maximum(np.abs(point.information.diagonal()), 1e-200))
    scaled = point.information * unit * unit[:, None]
    if not np.isfinite(scaled).all():
        return None
    values, vectors = np.linalg.eigh(scaled)
    for floor in (1e-12, 1e-2):
        sizes = np.maximum(np.abs(values), floor)
        step = unit * (vectors @ ((unit * point.score) @ vectors / sizes))
        new = _line_search(objective, point, step)
        if new is not None:
            return new
    return None
