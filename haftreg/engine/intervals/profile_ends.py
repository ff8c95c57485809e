"""Follow a profile likelihood from the estimate to the two ends of its interval.

The deviance at psi is twice the fall from the maximum of the log-likelihood to its maximum with
the quantity held at psi. An end is where the root of the deviance reaches z.

With `reml=True` that root r gives way to the modified one of DiCiccio and Martin (1991), for a
prior that is flat in the coefficients:

    r* = r + log(q / r) / r,    q = (dl / dpsi) sqrt(det J_rest / det J)
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haftreg.engine.fitting.estimate import Estimate, locate
from haftreg.engine.intervals.profile import Constraint, Profile, Surface, rough_covariance
from haftreg.engine.likelihoods.problem import Problem
from haftreg.numerics.newton import TIGHT, Point, Stop, newton

_CLOSE = 3e-5
"""A distance from z at which one more Newton step in psi leaves an error near 1e-9."""

_LEVEL = 0.01
"""A profile has levelled off where, going as far again, it would close this share of the gap."""

_HIGHER = -0.05
"""A deviance that shows the estimate not to be the highest point."""

_NEAR = 0.1
"""Within so many standard errors of the estimate, r* is near 0 / 0, and is interpolated."""

_MOST_POINTS, _MOST_FAILURES, _MOST_ITERATIONS = 80, 10, 60


class ProfilePoint(NamedTuple):
    """The maximum with the quantity held at psi. `problem` lacks any part that ran to its limit."""

    psi: float
    deviance: float
    slope: float
    """d deviance / d psi"""
    problem: Problem
    point: Point
    adjustment: float = 0.0
    """What r* adds to the root of the deviance."""

    @property
    def root(self) -> float:
        return math.sqrt(max(self.deviance, 0.0))


class Profiler:
    """A converged fit, ready to give the interval of any quantity at the normal quantile `z`."""

    def __init__(
        self, problem: Problem, estimate: Estimate, z: float, *, modified: bool = False
    ) -> None:
        self.problem, self.z, self.modified = problem, z, modified
        self.fitted, theta = locate(problem, estimate)
        with np.errstate(all="ignore"):
            # A fit with a loose tolerance, or by ECM, stands a little short of the maximum.
            self.maximum = newton(self.fitted, theta).point
            while not self.fitted.is_accurate(self.maximum) and (finer := self.fitted.refined()):
                self.fitted, self.maximum = finer, newton(finer, self.maximum.theta).point

    def interval(self, constraint: Constraint, psi: float, guess: float) -> tuple[float, float]:
        """Return the ends around the estimate psi. If that is infinite, search from `guess`.

        An end that does not exist is infinite, and one that was not found is NaN.
        """
        curve = _DevianceCurve(self, constraint)
        estimate = ProfilePoint(psi, 0.0, 0.0, self.fitted, self.maximum)
        with np.errstate(all="ignore"):
            if self.modified:  # The estimate that was given is not the likelihood's maximum.
                predictors = Surface(self.fitted, constraint).predictors(self.maximum.theta)
                return curve.modified_ends(estimate._replace(psi=constraint.value(predictors)))
            z = self.z
            if math.isfinite(psi):
                step = curve.wald_half_width(estimate)
                return curve.crossing(estimate, -step, z), curve.crossing(estimate, step, z)
            start, end = curve.at(guess, estimate), math.nan
            if start is not None:
                towards_estimate = math.copysign(curve.wald_half_width(start), psi)
                if start.deviance < z**2:
                    end = curve.crossing(start, -towards_estimate, z, may_level_off=False)
                else:
                    end = curve.crossing(start, towards_estimate, z)
        return (end, psi) if psi > 0 else (psi, end)


@dataclass(frozen=True)
class _DevianceCurve:
    """The deviance of one quantity, as a function of psi."""

    profiler: Profiler
    constraint: Constraint

    def wald_half_width(self, start: ProfilePoint) -> float:
        surface, theta = Surface(start.problem, self.constraint), start.point.theta
        gradient = surface.gradient(theta, start.psi)
        se_of_c = np.sqrt(gradient @ rough_covariance(start.problem, start.point) @ gradient)
        se = abs(se_of_c / self.constraint.slope(surface.predictors(theta), start.psi))
        half_width = self.profiler.z * se / math.sqrt(start.problem.rows.mean_weight)
        return float(np.fmin(half_width, self.constraint.longest_first_step))

    def modified_ends(self, estimate: ProfilePoint) -> tuple[float, float]:
        """Solve r* = -z and r* = z. With many parameters, both can lie on one side of psi."""
        z = self.profiler.z
        se = self.wald_half_width(estimate) / z
        below, above = (self.at(estimate.psi + side * _NEAR * se, estimate) for side in (-1, 1))
        if below is None or above is None:
            return math.nan, math.nan
        low, high = -below.root - below.adjustment, above.root + above.adjustment

        def end(target: float) -> float:
            if target < low:
                return self.crossing(estimate, (target - low - _NEAR) * se, -target, near=below)
            if target > high:
                return self.crossing(estimate, (target - high + _NEAR) * se, target, near=above)
            return float(np.interp(target, [low, high], [below.psi, above.psi]))

        return end(-z), end(z)

    def crossing(
        self,
        start: ProfilePoint,
        step: float,
        target: float,
        *,
        near: ProfilePoint | None = None,
        may_level_off: bool = True,
    ) -> float:
        """Go from a start, the way of `step`, to where the adjusted root crosses a target.

        `near` is a point on the way that is already known.

        This is Newton's method on the root of the deviance. Unlike `find_roots` it must allow for
        a psi that has no fit, for a curve that jumps, and for one that never gets to z^2.
        """
        side, starts_inside = math.copysign(1.0, step), start.deviance <= target**2
        before, beyond = near or start, None  # The nearest points on each side of the crossing.
        psi, failures, last_progress = start.psi + step, 0, math.inf
        for _ in range(_MOST_POINTS):
            is_nearer = beyond is not None and abs(beyond.psi - psi) < abs(before.psi - psi) / 4
            new = self.at(psi, beyond if beyond is not None and is_nearer else before)
            if new is None or new.deviance < _HIGHER:
                failures += 1
                if failures > _MOST_FAILURES:
                    break
                psi, beyond = (before.psi + psi) / 2, None
                continue

            root, z = new.root, target - new.adjustment
            proposal = float(psi + np.divide(2 * root * (z - root), new.slope))
            if abs(root - z) < _CLOSE and math.isfinite(proposal):
                return proposal
            if (root < z) == starts_inside:
                before = new
            else:
                beyond = new

            distance = abs(before.psi - start.psi)
            if beyond is None:
                # The share of the gap to z^2 that going as far again would close.
                progress = abs(new.slope) * distance / abs(z**2 - new.deviance)
                is_level = last_progress < _LEVEL and progress <= max(last_progress, 1e-6)
                has_run_away = new.problem.boundary(new.point) is Stop.RUNAWAY
                if may_level_off and (is_level or has_run_away):
                    return side * math.inf
                last_progress, twice_as_far = progress, psi + side * distance
                psi = proposal if _is_between(proposal, psi, twice_as_far) else twice_as_far
            elif abs(beyond.psi - before.psi) < 1e-7 * distance:
                # A jump: the far point was at a lower local maximum. Go on from the near one.
                psi, beyond, failures = before.psi + side * distance / 10, None, failures + 1
            elif _is_between(proposal, before.psi, beyond.psi):
                psi = proposal
            else:
                psi = (before.psi + beyond.psi) / 2
        return math.nan

    def at(self, psi: float, near: ProfilePoint) -> ProfilePoint | None:
        """Maximize at psi, from a point nearby. A part at its limit there is free to return."""
        problem = self.profiler.problem
        if near.problem.size == problem.size:
            return self._maximize(near.problem, psi, near.point)
        coefficients = near.problem.coefficients(near.point.theta)
        for part in problem.bases.keys() - coefficients.keys():
            coefficients[part] = np.array([problem.near_limit(part)])
        return self._maximize(problem, psi, problem.evaluate(problem.coordinates(coefficients)))

    def _maximize(self, problem: Problem, psi: float, start: Point) -> ProfilePoint | None:
        surface, weight = Surface(problem, self.constraint), problem.rows.mean_weight
        covariance = rough_covariance(problem, start)
        projected = surface.project(start.theta, covariance, psi)
        if projected is None:
            return None
        profile = Profile(surface, psi, projected[0], covariance)
        tol = TIGHT if self.profiler.modified else max(1e-9 / max(weight, 1.0), TIGHT)
        result = newton(profile, np.zeros(problem.size - 1), _MOST_ITERATIONS, tol)
        has_ended = result.stop in (Stop.STATIONARY, Stop.AT_LIMIT)
        if not has_ended or not math.isfinite(result.point.value):
            return None

        point, multiplier = profile.whole(result.point)
        part = problem.part_at_limit(point)
        if result.stop is Stop.AT_LIMIT and part is not None:
            simpler, theta = problem.at_limit(part, point.theta)
            return self._maximize(simpler, psi, simpler.evaluate(theta))
        if not problem.is_accurate(point):
            finer = problem.refined()
            if finer is None:
                return None
            return self._maximize(finer, psi, finer.evaluate(point.theta))

        deviance = 2 * weight * (self.profiler.maximum.value - point.value - result.gain)
        # By the envelope theorem, the maximum changes with psi as -multiplier * dc / dpsi.
        dc_dpsi = self.constraint.slope(surface.predictors(point.theta), psi)
        found = ProfilePoint(psi, deviance, 2 * weight * multiplier * dc_dpsi, problem, point)
        if not self.profiler.modified:
            return found
        # With c as the coordinate in place of psi, dl / dc is the multiplier.
        _, log_whole = np.linalg.slogdet(self.profiler.maximum.information)
        log_ratio = surface.log_determinant(point, psi, multiplier) - log_whole
        q = abs(multiplier) * np.sqrt(weight * np.exp(log_ratio))
        adjustment = float(np.log(q / found.root) / found.root)
        return found._replace(adjustment=adjustment) if math.isfinite(adjustment) else None


def _is_between(value: float, one: float, other: float) -> bool:
    return min(one, other) < value < max(one, other)
