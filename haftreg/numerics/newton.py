"""Maximize any objective by Newton steps, with a slower but surer step wherever one fails."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.numerics.linear_algebra import cholesky, solve

TIGHT = 1e-12
"""A Newton decrement at which the estimate is within 1e-6 standard errors of the maximum."""

MOST_ITERATIONS = 200

EcmStep = Callable[[Array], Array]


class Point(NamedTuple):
    """An objective's value and derivatives at the coordinates `theta`."""

    theta: Array
    value: float
    score: Array
    information: Array
    """Minus the matrix of second derivatives."""
    precision: float = 1.0
    """The largest 1 / sigma of any row."""

    @classmethod
    def undefined(cls, theta: Array) -> "Point":
        """Make a point at which the objective has no value, so that no step ends there."""
        return cls(theta, -math.inf, theta * np.nan, np.full((len(theta), len(theta)), np.nan))


class Stop(Enum):
    """Why the iterations ended."""

    STATIONARY = auto()
    ITERATIONS = auto()
    STALLED = auto()
    COLLAPSED = auto()
    """Some row's sigma is as good as zero."""
    RUNAWAY = auto()
    """A shape has left the range in which it means anything."""
    AT_LIMIT = auto()
    """A part has run to where the model is a simpler one, as the t's df do to the normal."""


class Objective(ABC):
    """Anything with a value, a score and an information. The other methods guide the steps."""

    @abstractmethod
    def evaluate(self, theta: Array) -> Point: ...

    def value(self, theta: Array) -> float:
        """Return the value alone."""
        return self.evaluate(theta).value

    def step_length(self, step: Array) -> float:
        """Measure a step, with 1 as the longest over which the derivatives can be trusted."""
        return 0.0

    def boundary(self, point: Point) -> Stop | None:
        """Say whether a point lies where there is no use in going on."""
        return None

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        """Say whether a step moves the model but little.

        On the way to an infinite estimate the gains vanish, but the steps do not.
        """
        return True


class OptimizationResult(NamedTuple):
    """The iterations from one start: where they ended, and why."""

    point: Point
    history: list[tuple[str, float]]
    """Each iteration's kind of step, and the value after it."""
    stop: Stop
    factor: Array | None = None
    """The Cholesky factor of the information at a stationary point."""
    gain: float = 0.0
    """What one more Newton step would add to the objective."""

    @property
    def theta_after_last_step(self) -> Array:
        """The coordinates after one more Newton step, which needs no more derivatives."""
        if self.factor is None or 2 * self.gain < TIGHT:  # So small a step is already taken.
            return self.point.theta
        return self.point.theta + solve(self.factor, self.point.score)

    def after(self, history: list[tuple[str, float]]) -> "OptimizationResult":
        """Put some earlier iterations before these."""
        return self._replace(history=history + self.history)


def newton(
    objective: Objective,
    start: Array | Point,
    max_iter: int = MOST_ITERATIONS,
    tol: float = TIGHT,
    ecm_step: EcmStep | None = None,
) -> OptimizationResult:
    """Iterate until the Newton decrement, score' information^-1 score, is below `tol`."""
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
                return OptimizationResult(point, history, Stop.STATIONARY, factor, decrement / 2)
        stop = objective.boundary(point)
        if stop is None and len(history) >= max_iter:
            stop = Stop.ITERATIONS
        if stop is not None:
            return OptimizationResult(point, history, stop)

        new = None if step is None else line_search(objective, point, step)
        if new is None:
            kind, new = _fallback(objective, point, ecm_step, after_ecm=kind == "ecm")
        else:
            kind = "newton"
        if new is None or idle > 5:
            return OptimizationResult(point, history, Stop.STALLED)
        idle = idle + 1 if new.value - point.value <= _rounding_error(point) / 10 else 0
        point = new
        history.append((kind, point.value))


def newton_step(objective: Objective, theta: Array) -> Array:
    """Take a single step that raises the objective, with no derivatives at its end."""
    point = objective.evaluate(theta)
    factor = cholesky(point.information)
    if factor is None:
        return theta
    step = solve(factor, point.score)
    step /= max(1.0, objective.step_length(step))
    rise = halve_until(lambda s: objective.value(theta + s) >= point.value, step)
    return theta if rise is None else theta + rise


def halve_until(is_accepted: Callable[[Array], bool], step: Array, most: int = 40) -> Array | None:
    """Return the first of step, step / 2, step / 4, ... that is accepted, if any is."""
    for _ in range(most):
        if is_accepted(step):
            return step
        step = step / 2
    return None


def line_search(objective: Objective, point: Point, step: Array) -> Point | None:
    """Take a step, shortened until the objective does not fall."""
    length = objective.step_length(step)
    if not math.isfinite(length):
        return None
    if length > 1:
        step = step / length
    new = objective.evaluate(point.theta + step)
    if not new.value >= point.value - _rounding_error(point):
        half = halve_until(lambda s: objective.value(point.theta + s) > point.value, step / 2)
        if half is None:
            return None
        new = objective.evaluate(point.theta + half)
    return new if math.isfinite(new.value + new.information.trace()) else None


def _rounding_error(point: Point) -> float:
    return 2e-14 * (100 + abs(point.value))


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
        if new is not None and new.value > point.value:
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
        new = line_search(objective, point, step)
        if new is not None:
            return new
    return None
