"""Find the maximum of a problem's likelihood, and judge whether it is one."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine import ecm
from haftreg.engine.basis import solve
from haftreg.engine.estimability import Cause, Failure, diagnose
from haftreg.engine.newton import MOST_ITERATIONS, TIGHT, Climb, newton
from haftreg.engine.objective import Point, Stop
from haftreg.engine.problem import Coefficients, Problem
from haftreg.engine.starts import (
    cold_start,
    contained_models,
    from_contained,
    has_ample_events,
    is_regular,
    other_starts,
)

_ECM_ITERATIONS, _ECM_TOLERANCE = 5_000, 1e-14
_MOST_FIRST_ECM_STEPS = 8
_FAR = 0.05
"""A gain in log-likelihood, for each row, that shows the maximum to be still far off."""

_SUBSAMPLE_ABOVE, _SHARE = 20_000, 1 / 8

_ROUGH = 1e-2
"""A Newton decrement at which it is plain which maximum a climb is bound for."""

DISTINCT = 1e-3
"""Maxima whose log-likelihoods are closer than this count as one."""


@dataclass(frozen=True)
class Control:
    """How to climb. None takes the method's own default."""

    method: str = "auto"
    max_iter: int | None = None
    tol: float | None = None


class Start(NamedTuple):
    """Starting values; `warm` ones are near enough to go straight to Newton steps."""

    coefficients: Coefficients
    warm: bool = True


class Maximum(NamedTuple):
    """A finished climb and the verdict on it. `problem` lacks any part that ran to its limit."""

    problem: Problem
    climb: Climb
    failure: Failure | None
    others: tuple[float, ...] = ()
    """The log-likelihoods of the lower maxima that other starts reached."""

    @property
    def llf(self) -> float:
        """The log-likelihood at the top, even if the climb stopped a little short of it."""
        return (self.climb.point.llf + self.climb.gain) * self.problem.rows.mean_weight

    @property
    def coefficients(self) -> dict[str, Array]:
        return self.problem.coefficients(self.climb.point.theta)


def maximize(
    problem: Problem,
    control: Control,
    start: Start | None,
    *,
    thorough: bool = True,
    known: dict[Hashable, Maximum] | None = None,
) -> Maximum:
    """Climb and judge the result. The caller silences numpy's floating-point warnings.

    A thorough fit tries other starts too, where the model is one that can have several maxima.
    The user's own start, and the paper's ECM, are taken alone, but must not end below a model that
    this one contains. `known` holds the fits of such models, so that none is made twice.
    """
    theta = None if start is None else _start_coordinates(problem, start.coefficients)
    is_alone = control.method == "ecm" or (start is not None and not start.warm)
    if control.method == "ecm":
        found = _by_ecm(problem, cold_start(problem) if theta is None else theta, control)
    elif theta is None or is_alone:
        found = _judged(problem, _accelerated(problem, theta, control), control)
    else:
        found = _judged(problem, _newton(problem, theta, control), control)
        floor = problem.llf_without_groups
        if found.failure is not None or (floor is not None and found.llf < floor - DISTINCT):
            return maximize(problem, control, None)
    if not thorough or is_regular(problem):
        return found
    if found.failure is not None and (is_alone or problem.is_log_concave):
        return found

    simpler = _fit_contained_models(problem, {} if known is None else known)
    if not is_alone:
        starts = [] if theta is None else [cold_start(problem)]
        starts += [
            from_contained(problem, fit.problem, fit.climb.point.theta, fixed)
            for fit, fixed in simpler
        ]
        found = _highest(problem, found, starts, control)
    floor = max([problem.llf_without_groups or -math.inf, *(fit.llf for fit, _ in simpler)])
    if found.failure is None and found.llf < floor - DISTINCT:
        return found._replace(failure=Failure(Cause.BELOW_SIMPLER))
    return found


def _fit_contained_models(
    problem: Problem, known: dict[Hashable, Maximum]
) -> list[tuple[Maximum, dict[str, float]]]:
    """Fit each model that is one step simpler, as thoroughly as if the user had asked for it."""
    has_heavy_tails = problem.family.law(0.0).right_rate == 0
    if has_ample_events(problem) and not problem.has_delayed_entry and not has_heavy_tails:
        return []
    fits = []
    for simpler, fixed in contained_models(problem):
        widths = tuple((part, len(basis.matrix)) for part, basis in simpler.bases.items())
        key = (widths, simpler.family.base)
        if key not in known:
            known[key] = maximize(simpler, Control(), None, known=known)
        if math.isfinite(known[key].llf):
            fits.append((known[key], fixed))
    return fits


def _start_coordinates(problem: Problem, coefficients: Coefficients) -> Array:
    """Read a start. A part that it lacks, or has at a limit, starts as it would without it."""
    given = {part: values for part, values in coefficients.items() if not np.isinf(values).any()}
    if not given.keys() >= problem.bases.keys():
        given = {**problem.coefficients(cold_start(problem)), **given}
    return problem.coordinates(given)


def _newton(problem: Problem, start: Array | Point, control: Control, taken: int = 0) -> Climb:
    ecm_step = partial(ecm.ecm_step, problem) if ecm.has_ecm(problem) else None
    max_iter = (control.max_iter or MOST_ITERATIONS) - taken
    return newton(problem, start, max_iter, control.tol or TIGHT, ecm_step)


def _accelerated(problem: Problem, start: Array | None, control: Control) -> Climb:
    """Take a few ECM iterations where the family has them, then Newton steps."""
    if start is None and problem.rows.n > max(_SUBSAMPLE_ABOVE, 400 * problem.size):
        near = _from_a_subsample(problem)
        if near is not None:
            climb = _newton(problem, near, control)
            if climb.stop is not Stop.STALLED:
                return climb
    theta = cold_start(problem) if start is None else start
    history: list[tuple[str, float]] = []
    if ecm.has_ecm(problem):
        # Far from the maximum an ECM iteration gains more than a Newton step, and costs less.
        moments, gain = ecm.e_step(problem, theta), np.inf
        most = min(_MOST_FIRST_ECM_STEPS, control.max_iter or MOST_ITERATIONS)
        while len(history) < most and gain > _FAR * problem.rows.n:
            before, new = moments.llf, ecm.cm_steps(problem, theta, moments, glm_steps=1)
            moments = ecm.e_step(problem, new)
            gain = moments.llf - before
            if gain >= 0:
                theta = new
                history.append(("ecm", moments.llf))
    climb = _newton(problem, theta, control, taken=len(history))
    return climb._replace(history=history + climb.history)


def _from_a_subsample(problem: Problem) -> Array | None:
    """Fit some of the rows. Then step on the score of them all, with that fit's information."""
    some = problem.subsample(_SHARE)
    rough = None if some is None else _accelerated(some, None, Control(max_iter=30, tol=1.0))
    if rough is None or rough.factor is None:
        return None
    theta = rough.point.theta
    score = problem.evaluate(theta, with_information=False).score
    step = _SHARE * solve(rough.factor, score)
    # Sampling alone gives a decrement near len(theta) / _SHARE. Far more means a poor subsample.
    return theta + step if step @ score < 5 * len(theta) / _SHARE else theta


def _judged(problem: Problem, climb: Climb, control: Control) -> Maximum:
    part = problem.part_at_limit(climb.point) if climb.stop is Stop.AT_LIMIT else None
    if part is not None:
        return _at_limit(problem, part, climb, control)
    if climb.stop in (Stop.STATIONARY, Stop.STALLED) and not problem.is_accurate(climb.point):
        finer = problem.refined()
        if finer is None:
            failure = diagnose(problem, climb)
            if failure is None or failure.cause in (Cause.STALLED, Cause.FLAT):
                failure = Failure(Cause.QUADRATURE)  # The information is no guide here.
            return Maximum(problem, climb, failure)
        rest = _newton(finer, climb.point.theta, control)
        return _judged(finer, rest._replace(history=climb.history + rest.history), control)
    return Maximum(problem, climb, diagnose(problem, climb))


def _at_limit(problem: Problem, part: str, climb: Climb, control: Control) -> Maximum:
    """Finish a fit without the part that ran to its limit."""
    start = Start(problem.coefficients(climb.point.theta))
    simpler = maximize(problem.without(part), control, start, thorough=False)
    finish = simpler.climb.history or [("newton", simpler.climb.point.llf)]
    return simpler._replace(climb=simpler.climb._replace(history=climb.history + finish))


def _by_ecm(problem: Problem, theta: Array, control: Control) -> Maximum:
    """Run plain ECM. Its stopping rule proves nothing, so Newton steps check where it ends."""
    tol = control.tol or _ECM_TOLERANCE
    climb = ecm.run_ecm(problem, theta, control.max_iter or _ECM_ITERATIONS, tol)
    check = _newton(problem, climb.point, Control())
    if check.stop is Stop.AT_LIMIT and climb.stop is not Stop.ITERATIONS:
        return _at_limit(problem, "shape", climb, control)
    failure = None if check.stop is Stop.AT_LIMIT else diagnose(problem, check)
    if failure is None and climb.stop is not Stop.STATIONARY:
        failure = Failure(Cause.ITERATIONS if climb.stop is Stop.ITERATIONS else Cause.STALLED)
    allowed = min(0.05, max(1e-4, 100 * tol * (0.1 + abs(check.point.llf))))
    if failure is None and check.point.llf - climb.point.llf > allowed:
        failure = Failure(Cause.SHORT_OF_MAXIMUM)
    return Maximum(problem, climb, failure)


def _highest(problem: Problem, first: Maximum, starts: list[Array], control: Control) -> Maximum:
    """Climb from some starts and from the fixed other ones, and keep the highest maximum."""
    weakly_identified = "cure" in problem.bases or _has_shape_starts(problem)
    is_whole = first.failure is None and first.problem.size == problem.size
    around = first.climb.point.theta if is_whole else cold_start(problem)
    ends = [first]
    for theta in [*other_starts(problem, around), *starts]:
        rough = _newton(problem, theta, Control(max_iter=control.max_iter, tol=_ROUGH))
        if rough.stop is Stop.STATIONARY:
            if any(_is_near(problem, rough, end) for end in ends):
                continue
            rest = _newton(problem, rough.point, control)
            rough = rest._replace(history=rough.history + rest.history)
        ends.append(_judged(problem, rough, control))

    # A scale that collapses makes any likelihood large, and tells nothing. But where a shape or a
    # cure term runs away to as high a likelihood as any maximum's, there is no estimate.
    proper = [end for end in ends if end.failure is None]
    best = first
    for end in proper:
        if best.failure is not None or end.llf > best.llf + DISTINCT:
            best = end
    for end in ends:
        tie = DISTINCT if best.failure is None else 0.0
        if weakly_identified and _ran_away(end) and end.llf > best.llf - tie:
            best = end
        collapsed = end.failure is not None and end.failure.cause is Cause.SCALE_TO_ZERO
        if not collapsed and end.llf > best.llf + DISTINCT:
            best = end
    others: list[float] = []
    for llf in sorted((end.llf for end in proper), reverse=True):
        if llf < min([best.llf, *others]) - DISTINCT:
            others.append(llf)
    return best._replace(others=tuple(others))


def _has_shape_starts(problem: Problem) -> bool:
    return problem.family.shape is not None and len(problem.family.shape.starts) > 1


def _ran_away(end: Maximum) -> bool:
    return end.failure is not None and not end.failure.columns.keys().isdisjoint(("shape", "cure"))


def _is_near(problem: Problem, climb: Climb, end: Maximum) -> bool:
    """Say whether a rough climb stands within half a standard error of a known maximum."""
    if end.failure is not None or end.problem.size != problem.size:
        return False
    gap = climb.point.theta - end.climb.point.theta
    return bool(gap @ end.climb.point.information @ gap < 0.25)
