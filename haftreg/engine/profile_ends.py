"""Follow a profile likelihood from the estimate to the two ends of its interval.

The deviance at psi is twice the fall from the maximum of the log-likelihood to its maximum with
the quantity held at psi. An end is where the root of the deviance, nearly a line, reaches z.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haftreg.engine.estimate import Estimate, locate
from haftreg.engine.newton import TIGHT, newton
from haftreg.engine.objective import Point, Stop
from haftreg.engine.problem import Coefficients, Problem
from haftreg.engine.profile import Constraint, Profile, Surface, freedom_at
from haftreg.engine.starts import near_limit

_CLOSE = 3e-5
"""A distance from z at which one more Newton step in psi leaves an error near 1e-9."""

_LEVEL = 0.01
"""A profile has levelled off where, going as far again, it would close this share of the gap."""

_HIGHER = -0.05
"""A deviance that shows the estimate not to be the highest point."""

_MOST_POINTS, _MOST_FAILURES, _MOST_ITERATIONS = 80, 10, 60


class Held(NamedTuple):
    """The maximum with the quantity held at psi. `problem` lacks any part that ran to its limit."""

    psi: float
    deviance: float
    slope: float
    """d deviance / d psi"""
    problem: Problem
    point: Point


class Profiler:
    """A converged fit, ready to give the interval of any quantity at the normal quantile `z`."""

    def __init__(self, problem: Problem, estimate: Estimate, z: float) -> None:
        self.problem, self.z = problem, z
        self.fitted, theta = locate(problem, estimate)
        with np.errstate(all="ignore"):
            # A fit with a loose tolerance, or by ECM, stands a little short of the maximum.
            self.top = newton(self.fitted, theta).point
            while not self.fitted.is_accurate(self.top) and (finer := self.fitted.refined()):
                self.fitted, self.top = finer, newton(finer, self.top.theta).point

    def interval(self, constraint: Constraint, psi: float) -> tuple[float, float]:
        """Return the ends around a finite estimate psi.

        An end that does not exist is infinite, and one that was not found is NaN.
        """
        search, top = _Search(self, constraint), Held(psi, 0.0, 0.0, self.fitted, self.top)
        with np.errstate(all="ignore"):
            step = search.first_step(top)
            return search.crossing(top, -step), search.crossing(top, step)

    def interval_to(self, constraint: Constraint, psi: float, guess: float) -> tuple[float, float]:
        """Return the ends when the estimate psi is infinite, searching from a finite `guess`."""
        search, top = _Search(self, constraint), Held(psi, 0.0, 0.0, self.fitted, self.top)
        with np.errstate(all="ignore"):
            start, end = search.hold(guess, top), math.nan
            if start is not None:
                towards = math.copysign(search.first_step(start), psi)
                if start.deviance < self.z**2:
                    end = search.crossing(start, -towards, may_level_off=False)
                else:
                    end = search.crossing(start, towards)
        return (end, psi) if psi > 0 else (psi, end)


@dataclass(frozen=True)
class _Search:
    profiler: Profiler
    constraint: Constraint

    def first_step(self, start: Held) -> float:
        """Return about the half-width of the Wald interval."""
        surface, theta = Surface(start.problem, self.constraint), start.point.theta
        gradient = surface.gradient(theta, start.psi)
        rise = np.sqrt(gradient @ freedom_at(start.problem, start.point) @ gradient)
        error = abs(rise / self.constraint.slope(surface.predictors(theta), start.psi))
        step = self.profiler.z * error / math.sqrt(start.problem.rows.mean_weight)
        return float(np.fmin(step, self.constraint.longest_first_step))

    def crossing(self, start: Held, step: float, *, may_level_off: bool = True) -> float:
        """Go from a start, the way of `step`, to where the deviance crosses z^2.

        Newton steps in psi at most double the distance gone, and keep within any bracket.
        """
        z, side = self.profiler.z, math.copysign(1.0, step)
        before, beyond = start, None  # The nearest points on each side of the crossing.
        psi, failures, last_share = start.psi + step, 0, math.inf
        for _ in range(_MOST_POINTS):
            is_nearer = beyond is not None and abs(beyond.psi - psi) < abs(before.psi - psi) / 4
            held = self.hold(psi, beyond if beyond is not None and is_nearer else before)
            if held is None or held.deviance < _HIGHER:
                failures += 1
                if failures > _MOST_FAILURES:
                    break
                psi, beyond = (before.psi + psi) / 2, None
                continue
            root = math.sqrt(max(held.deviance, 0.0))
            proposal = float(psi + np.divide(2 * root * (z - root), held.slope))
            if abs(root - z) < _CLOSE and math.isfinite(proposal):
                return proposal
            if (root < z) == (start.deviance < z**2):
                before = held
            else:
                beyond = held
            gone = abs(before.psi - start.psi)
            if beyond is None:
                share = abs(held.slope) * gone / abs(z**2 - held.deviance)
                is_level = last_share < _LEVEL and share <= max(last_share, 1e-6)
                if may_level_off and (is_level or self._has_run_away(held)):
                    return side * math.inf
                last_share, farthest = share, psi + side * gone
                psi = proposal if _is_between(proposal, psi, farthest) else farthest
            elif abs(beyond.psi - before.psi) < 1e-7 * gone:
                # A jump: the far point was on a lower ridge. Go on along this one.
                psi, beyond, failures = before.psi + side * gone / 10, None, failures + 1
            elif _is_between(proposal, before.psi, beyond.psi):
                psi = proposal
            else:
                psi = (before.psi + beyond.psi) / 2
        return math.nan

    def _has_run_away(self, held: Held) -> bool:
        return held.problem.boundary(held.point) is Stop.RUNAWAY

    def hold(self, psi: float, near: Held) -> Held | None:
        """Maximize at psi, from a maximum nearby. A part at its limit there is free to return."""
        problem = self.profiler.problem
        if near.problem.size == problem.size:
            return self._climb(near.problem, psi, near.point)
        coefficients = near.problem.coefficients(near.point.theta)
        for part in problem.bases.keys() - coefficients.keys():
            coefficients[part] = np.array([near_limit(problem, part)])
        return self._climb_from(problem, psi, coefficients)

    def _climb_from(self, problem: Problem, psi: float, start: Coefficients) -> Held | None:
        return self._climb(problem, psi, problem.evaluate(problem.coordinates(start)))

    def _climb(self, problem: Problem, psi: float, start: Point) -> Held | None:
        surface, weight = Surface(problem, self.constraint), problem.rows.mean_weight
        freedom = freedom_at(problem, start)
        found = surface.project(start.theta, freedom, psi)
        if found is None:
            return None
        origin, _ = found
        profile = Profile(surface, psi, origin, freedom)
        tol = max(1e-9 / max(weight, 1.0), TIGHT)
        climb = newton(profile, np.zeros(problem.size - 1), _MOST_ITERATIONS, tol)
        if climb.stop not in (Stop.STATIONARY, Stop.AT_LIMIT) or not math.isfinite(climb.point.llf):
            return None
        point, multiplier = profile.whole(climb.point)
        part = problem.part_at_limit(point)
        if climb.stop is Stop.AT_LIMIT and part is not None:
            return self._climb_from(problem.without(part), psi, problem.coefficients(point.theta))
        if not problem.is_accurate(point):
            finer = problem.refined()
            return None if finer is None else self._climb(finer, psi, finer.evaluate(point.theta))
        deviance = 2 * weight * (self.profiler.top.llf - point.llf - climb.gain)
        # By the envelope theorem, the maximum changes with psi as -multiplier * dc / dpsi.
        slope = (
            2 * weight * multiplier * self.constraint.slope(surface.predictors(point.theta), psi)
        )
        return Held(psi, deviance, slope, problem, point)


def _is_between(value: float, one: float, other: float) -> bool:
    return min(one, other) < value < max(one, other)
