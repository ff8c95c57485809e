"""Find the highest maximum of a problem's likelihood, and judge whether it is one."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.engine.fitting import ecm, starts
from haftreg.engine.fitting.estimability import Cause, Failure, diagnose
from haftreg.engine.likelihoods.problem import SUBSAMPLE_SHARE, Coefficients, Problem
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.numerics.linear_algebra import solve
from haftreg.numerics.newton import MOST_ITERATIONS, TIGHT, OptimizationResult, Point, Stop, newton

DISTINCT = 1e-3
"""Maxima whose log-likelihoods are closer than this count as one."""

_ROUGH = 1e-2
"""A Newton decrement at which it is plain which maximum the iterations are bound for."""

_FAR = 0.05
"""A gain in log-likelihood, for each row, that shows the maximum to be still far off."""

_ECM_ITERATIONS, _ECM_TOLERANCE = 5_000, 1e-14
_MOST_FIRST_ECM_STEPS = 8


@dataclass(frozen=True)
class Control:
    """How to iterate. None takes the method's own default."""

    method: str = "auto"
    max_iter: int | None = None
    tol: float | None = None


class Start(NamedTuple):
    """Starting values: `warm` ones from a similar fit, or else the user's own."""

    coefficients: Coefficients
    warm: bool = True


class Maximum(NamedTuple):
    """Where a fit ended, and the verdict on it. `problem` lacks any part that ran to its limit."""

    problem: Problem
    result: OptimizationResult
    failure: Failure | None
    others: tuple[float, ...] = ()
    """The log-likelihoods of the lower maxima that other starts reached."""
    llf_without_groups: float | None = None

    @property
    def point(self) -> Point:
        return self.result.point

    @property
    def llf(self) -> float:
        """The objective at the maximum, even if the iterations stopped a little short."""
        return (self.point.value + self.result.gain) * self.problem.rows.mean_weight

    @property
    def coefficients(self) -> dict[str, Array]:
        return self.problem.coefficients(self.point.theta)

    @property
    def has_collapsed(self) -> bool:
        """Whether a scale went to zero, which makes any likelihood large and tells nothing."""
        return self.failure is not None and self.failure.cause is Cause.SCALE_TO_ZERO


def maximize(
    problem: Problem, control: Control, start: Start | None, *, thorough: bool = True
) -> Maximum:
    """Fit and judge the result. The caller silences numpy's floating-point warnings.

    A thorough fit tries other starts too, where the model is one that can have several maxima.
    The user's own start, and the paper's ECM, are taken alone, but must not end below a model that
    this one contains.
    """
    return _Maximizer(problem, control, {}).run(start, thorough=thorough)


@dataclass(frozen=True)
class _Maximizer:
    """Chooses the starts for one problem, and the highest of the maxima that they lead to."""

    problem: Problem
    control: Control
    contained_fits: dict[Hashable, Maximum]
    """Shared with the simpler models, which contain some of the same ones."""

    def run(self, start: Start | None, *, thorough: bool = True) -> Maximum:
        problem = self.problem
        is_alone = self.control.method == "ecm" or (start is not None and not start.warm)
        found = self._first_fit(start)
        floor = -math.inf
        if self._without_groups is not None and self._without_groups.failure is None:
            floor = self._without_groups.llf
        if start is not None and not is_alone and (found.failure or found.llf < floor - DISTINCT):
            return self.run(None, thorough=thorough)

        # Where the rows are log-concave, a failure is the data's and not the start's.
        is_final = found.failure is not None and (is_alone or problem.is_log_concave)
        if thorough and not is_final and not starts.is_regular(problem):
            simpler = self._simpler_fits()
            floor = max([floor, *(fit.llf for fit, _ in simpler)])
            if not is_alone:
                more = [] if start is None else [self._cold_start]
                for fit, fixed in simpler:
                    more.append(starts.from_contained(problem, fit.problem, fit.point.theta, fixed))
                found = _highest(self._other_fits(found, more), problem)
        if found.failure is None and found.llf < floor - DISTINCT:
            found = found._replace(failure=Failure(Cause.BELOW_SIMPLER))
        if self._without_groups is not None and self._without_groups.failure is None:
            found = found._replace(llf_without_groups=self._without_groups.llf)
        return found

    def _first_fit(self, start: Start | None) -> Maximum:
        problem, control = self.problem, self.control
        if control.method == "ecm":
            return _by_ecm(problem, self._coordinates(start), control)
        if start is not None and start.warm:
            return nearest_maximum(problem, self._coordinates(start), control)
        result = _from_a_subsample(problem, control) if start is None else None
        if result is None:
            result = _ecm_then_newton(problem, self._coordinates(start), control)
        return _judged(problem, result, control)

    def _coordinates(self, start: Start | None) -> Array:
        """Read a start. A part that it lacks, or has at a limit, starts as it would without it."""
        if start is None:
            return self._cold_start
        given = {part: x for part, x in start.coefficients.items() if not np.isinf(x).any()}
        if not given.keys() >= self.problem.bases.keys():
            given = {**self.problem.coefficients(self._cold_start), **given}
        return self.problem.coordinates(given)

    @cached_property
    def _cold_start(self) -> Array:
        if not isinstance(self.problem, RandomInterceptProblem):
            return starts.cold_start(self.problem)
        independent = self._without_groups
        assert independent is not None
        if independent.failure is not None:
            return self.problem.start_from(starts.cold_start(independent.problem), is_maximum=False)
        return self.problem.start_from(independent.point.theta, is_maximum=True)

    @cached_property
    def _without_groups(self) -> Maximum | None:
        if "random" not in self.problem.bases:
            return None
        return self._fit_contained(self.problem.without("random"))

    def _simpler_fits(self) -> list[tuple[Maximum, dict[str, float]]]:
        """Fit each model that is one step simpler, with the values at which it holds the rest."""
        problem = self.problem
        has_heavy_tails = problem.family.law(0.0).right_rate == 0
        if starts.has_ample_events(problem) and not problem.is_truncated and not has_heavy_tails:
            return []
        fits = [(self._fit_contained(each), x) for each, x in starts.contained_models(problem)]
        return [(fit, fixed) for fit, fixed in fits if math.isfinite(fit.llf)]

    def _fit_contained(self, simpler: Problem) -> Maximum:
        """Fit a simpler model as thoroughly as if the user had asked for it."""
        widths = tuple((part, len(basis.matrix)) for part, basis in simpler.bases.items())
        key = (widths, simpler.family.base)
        if key not in self.contained_fits:
            self.contained_fits[key] = _Maximizer(simpler, Control(), self.contained_fits).run(None)
        return self.contained_fits[key]

    def _other_fits(self, first: Maximum, more: list[Array]) -> list[Maximum]:
        """Return the first fit, and each different one from the fixed starts and some more."""
        problem, control = self.problem, self.control
        is_whole = first.failure is None and first.problem.size == problem.size
        around = first.point.theta if is_whole else self._cold_start
        fits = [first]
        for theta in [*starts.other_starts(problem, around), *more]:
            result = _newton(problem, theta, Control(max_iter=control.max_iter, tol=_ROUGH))
            if result.stop is Stop.STALLED and result.point.value < first.point.value:
                continue
            if result.stop is Stop.STATIONARY:
                if any(_is_near(result.point, fit) for fit in fits):
                    continue
                result = _newton(problem, result.point, control).after(result.history)
            fits.append(_judged(problem, result, control))
        return fits


def _is_near(point: Point, fit: Maximum) -> bool:
    """Say whether a point is within half a standard error of a known maximum."""
    if fit.failure is not None or fit.problem.size != len(point.theta):
        return False
    gap = point.theta - fit.point.theta
    return bool(gap @ fit.point.information @ gap < 0.25)


def _highest(fits: list[Maximum], problem: Problem) -> Maximum:
    """Choose the highest maximum, unless the likelihood is higher where it has none."""
    maxima, best = [fit for fit in fits if fit.failure is None], fits[0]
    for fit in maxima:
        if best.failure is not None or fit.llf > best.llf + DISTINCT:
            best = fit
    for fit in fits:
        if fit.failure is None or fit.has_collapsed:
            continue
        # A Q or a cure term that runs away needs only to tie with a maximum to put it in doubt.
        margin = DISTINCT
        if fit.failure.columns.keys() & starts.weak_parts(problem):
            margin = -DISTINCT if best.failure is None else 0.0
        if fit.llf > best.llf + margin:
            best = fit
    if not starts.is_weakly_identified(problem):
        maxima = [fit for fit in maxima if _is_rival(fit, best)]
    others: list[float] = []
    for llf in sorted((fit.llf for fit in maxima), reverse=True):
        if llf < min([best.llf, *others]) - DISTINCT:
            others.append(llf)
    return best._replace(others=tuple(others))


def _is_rival(fit: Maximum, best: Maximum) -> bool:
    """Say whether a lower maximum is in the 95% likelihood region, but not in the Wald region."""
    cutoff = special.chdtri(best.problem.size, 0.05)
    if 2 * (best.llf - fit.llf) > cutoff:
        return False
    if fit.problem.bases.keys() != best.problem.bases.keys():
        return True
    gap = fit.point.theta - best.point.theta
    return bool(gap @ best.point.information @ gap * best.problem.rows.mean_weight > cutoff)


# From one start


def nearest_maximum(problem: Problem, theta: Array, control: Control) -> Maximum:
    """Take Newton steps from a good start, and judge where they end."""
    return _judged(problem, _newton(problem, theta, control), control)


def _newton(
    problem: Problem, start: Array | Point, control: Control, taken: int = 0
) -> OptimizationResult:
    ecm_step = partial(ecm.ecm_step, problem) if problem.has_ecm else None
    max_iter = (control.max_iter or MOST_ITERATIONS) - taken
    return newton(problem.objective, start, max_iter, control.tol or TIGHT, ecm_step)


def _ecm_then_newton(problem: Problem, theta: Array, control: Control) -> OptimizationResult:
    """Far from the maximum an ECM iteration gains more than a Newton step, and costs less."""
    history: list[tuple[str, float]] = []
    if problem.has_ecm:
        moments, gain = ecm.e_step(problem, theta), np.inf
        most = min(_MOST_FIRST_ECM_STEPS, control.max_iter or MOST_ITERATIONS)
        while len(history) < most and gain > _FAR * problem.rows.n:
            before, new = moments.llf, ecm.cm_steps(problem, theta, moments, quick=True)
            moments = ecm.e_step(problem, new)
            gain = moments.llf - before
            if gain >= 0:
                theta = new
                history.append(("ecm", moments.llf))
    return _newton(problem, theta, control, taken=len(history)).after(history)


def _from_a_subsample(problem: Problem, control: Control) -> OptimizationResult | None:
    """Start a large problem from a fit to some of its rows. Return None if that does not work."""
    some = problem.subsample()
    if some is None:
        return None
    roughly = Control(max_iter=30, tol=1.0)
    rough = _from_a_subsample(some, roughly)
    if rough is None:
        rough = _ecm_then_newton(some, starts.cold_start(some), roughly)
    if rough.factor is None:
        return None
    # Take one step on the score of all the rows, with the subsample's information. Sampling alone
    # gives a decrement near len(theta) / share, and far more means a poor subsample.
    theta = rough.point.theta
    score = problem.evaluate(theta, with_information=False).score
    step = SUBSAMPLE_SHARE * solve(rough.factor, score)
    if step @ score < 5 * len(theta) / SUBSAMPLE_SHARE:
        theta = theta + step
    result = _newton(problem, theta, control)
    return None if result.stop is Stop.STALLED else result


def _judged(problem: Problem, result: OptimizationResult, control: Control) -> Maximum:
    """Give the verdict on some iterations, having finished them at a limit or with more nodes."""
    part = problem.part_at_limit(result.point) if result.stop is Stop.AT_LIMIT else None
    if part is not None:
        return _at_limit(problem, part, result, control)
    if result.stop not in (Stop.STATIONARY, Stop.STALLED) or problem.is_accurate(result.point):
        return Maximum(problem, result, diagnose(problem, result))
    finer = problem.refined()
    if finer is not None:
        rest = _newton(finer, result.point.theta, control)
        return _judged(finer, rest.after(result.history), control)
    failure = diagnose(problem, result)
    if failure is None or failure.cause in (Cause.STALLED, Cause.FLAT):
        failure = Failure(Cause.QUADRATURE)  # The information is no guide here.
    return Maximum(problem, result, failure)


def _at_limit(problem: Problem, part: str, result: OptimizationResult, control: Control) -> Maximum:
    """Finish a fit without the part that ran to its limit."""
    start = Start(problem.coefficients(result.point.theta))
    simpler = maximize(problem.without(part), control, start, thorough=False)
    finish = simpler.result.history or [("newton", simpler.point.value)]
    return simpler._replace(result=simpler.result._replace(history=result.history + finish))


def _by_ecm(problem: Problem, theta: Array, control: Control) -> Maximum:
    """Run plain ECM. Its stopping rule proves nothing, so Newton steps check where it ends."""
    tol = control.tol or _ECM_TOLERANCE
    result = ecm.run_ecm(problem, theta, control.max_iter or _ECM_ITERATIONS, tol)
    check = _newton(problem, result.point, Control())
    if check.stop is Stop.AT_LIMIT and result.stop is not Stop.ITERATIONS:
        return _at_limit(problem, "shape", result, control)
    failure = None if check.stop is Stop.AT_LIMIT else diagnose(problem, check)
    if failure is None and result.stop is not Stop.STATIONARY:
        failure = Failure(Cause.ITERATIONS if result.stop is Stop.ITERATIONS else Cause.STALLED)
    allowed = min(0.05, max(1e-4, 100 * tol * (0.1 + abs(check.point.value))))
    if failure is None and check.point.value - result.point.value > allowed:
        failure = Failure(Cause.SHORT_OF_MAXIMUM)
    return Maximum(problem, result, failure)
