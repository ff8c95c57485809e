"""From a problem to an estimate in the user's coordinates, with its covariance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from haftreg._types import Array
from haftreg.engine.basis import Basis, cholesky, triangular_factor
from haftreg.engine.estimability import Cause, Failure, diagnose, find_separation
from haftreg.engine.optimize import TIGHT, Climb, Stop, accelerated, newton, plain_ecm
from haftreg.engine.problem import Problem

_NEWTON_ITERATIONS = 200
_ECM_ITERATIONS, _ECM_TOLERANCE = 5_000, 1e-14


class Start(NamedTuple):
    """Starting values; `warm` ones are near enough to go straight to Newton steps."""

    beta: Array
    gamma: Array
    df: float | None = None
    warm: bool = True


@dataclass(frozen=True)
class Control:
    """How to climb. None takes the method's own default."""

    method: str = "auto"
    max_iter: int | None = None
    tol: float | None = None


@dataclass(frozen=True)
class Estimate:
    """The end of a fit. Aliased coefficients are NaN."""

    beta: Array
    gamma: Array
    df: float | None
    estimates_df: bool
    root: Array
    """The covariance is root @ root.T, with a line for each of beta, gamma and an estimated df.
    Variances formed from the root keep their digits where columns are nearly collinear."""
    llf: float
    """On the scale of the linear model."""
    history: tuple[tuple[str, float], ...]
    location_relations: Array
    scale_relations: Array
    """What a new row must be orthogonal to, if it is to need no aliased coefficient."""

    @property
    def params(self) -> Array:
        return np.concatenate([self.beta, self.gamma, [self.df] if self.estimates_df else []])

    @property
    def n_params(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.params)))

    @property
    def start(self) -> Start:
        return Start(self.beta, self.gamma, self.df)


class Maximum(NamedTuple):
    """A finished climb and the verdict on it. At the normal limit, `problem` has df fixed."""

    problem: Problem
    climb: Climb
    failure: Failure | None

    @property
    def llf(self) -> float:
        """The log-likelihood at the top, even if the climb stopped a little short of it."""
        return (self.climb.point.llf + self.climb.gain) * self.problem.rows.mean_weight


def fit(
    problem: Problem,
    control: Control = Control(),
    start: Start | None = None,
    clusters: Array | None = None,
) -> tuple[Estimate, Failure | None]:
    """Maximize the likelihood. Codes in `clusters`, one per row, ask for a sandwich covariance."""
    with np.errstate(all="ignore"):
        found = maximize(problem, control, start)
        failure = find_separation(problem) or found.failure
        return _estimate(found, problem.estimates_df, clusters), failure


def maximize(problem: Problem, control: Control, start: Start | None) -> Maximum:
    """Climb and judge the result. The caller silences numpy's floating-point warnings."""
    theta = None if start is None else problem.coordinates(*start[:3])
    if control.method == "ecm":
        found = _by_ecm(problem, theta, control)
    else:
        max_iter, tol = control.max_iter or _NEWTON_ITERATIONS, control.tol or TIGHT
        if start is not None and start.warm:
            assert theta is not None
            climb = newton(problem, theta, max_iter, tol)
        else:
            climb = accelerated(problem, theta, max_iter, tol)
        at_limit = climb.stop is Stop.NORMAL_LIMIT
        found = Maximum(problem, climb, None if at_limit else diagnose(problem, climb))
    if found.climb.stop is Stop.NORMAL_LIMIT:
        return _at_normal_limit(found, control)
    if found.failure is not None and start is not None and start.warm:
        return maximize(problem, control, None)
    return found


def _by_ecm(problem: Problem, theta: Array | None, control: Control) -> Maximum:
    """Run plain ECM. Its stopping rule proves nothing, so Newton steps check where it ends."""
    tol = control.tol or _ECM_TOLERANCE
    climb = plain_ecm(problem, theta, control.max_iter or _ECM_ITERATIONS, tol)
    check = newton(problem, climb.point.theta, _NEWTON_ITERATIONS, TIGHT)
    if check.stop is Stop.NORMAL_LIMIT and climb.stop is not Stop.LIMIT:
        return Maximum(problem, climb._replace(stop=Stop.NORMAL_LIMIT), None)
    failure = None if check.stop is Stop.NORMAL_LIMIT else diagnose(problem, check)
    if failure is None and climb.stop is not Stop.STATIONARY:
        failure = Failure(Cause.ITERATIONS if climb.stop is Stop.LIMIT else Cause.STALLED)
    allowed = min(0.05, max(1e-4, 100 * tol * (0.1 + abs(check.point.llf))))
    if failure is None and check.point.llf - climb.point.llf > allowed:
        failure = Failure(Cause.SHORT_OF_MAXIMUM)
    return Maximum(problem, climb, failure)


def _at_normal_limit(found: Maximum, control: Control) -> Maximum:
    """Finish a fit whose degrees of freedom ran away, under the normal law."""
    problem = replace(found.problem, df=math.inf)
    beta, gamma = coefficients(problem, found.climb.point.theta)
    normal = maximize(problem, control, Start(beta, gamma))
    history = found.climb.history + (normal.climb.history or [("newton", normal.climb.point.llf)])
    return normal._replace(climb=normal.climb._replace(history=history))


def influence(problem: Problem, estimate: Estimate) -> Array:
    """Return how far each row moves each parameter, to first order: a line per parameter."""
    if estimate.df == math.inf:
        problem = replace(problem, df=math.inf)
    theta = problem.coordinates(estimate.beta, estimate.gamma, estimate.df)
    if problem.estimates_df:
        assert estimate.df is not None
        theta[-1] = math.log(estimate.df)
    with np.errstate(all="ignore"):
        root = _inverse_root(problem.evaluate(theta).information)
        moves = root @ (root.T @ problem.row_scores(theta))
        return _to_user(problem, theta, moves, estimate.estimates_df)


def _estimate(found: Maximum, estimates_df: bool, clusters: Array | None) -> Estimate:
    problem, point = found.problem, found.climb.point
    weight = problem.rows.mean_weight
    root = _inverse_root(point.information)
    if clusters is None:
        root = root / math.sqrt(weight)
    elif len(root) and np.isfinite(root).all():
        totals = np.array([np.bincount(clusters, line) for line in problem.row_scores(point.theta)])
        root = root @ triangular_factor(totals.T @ root).T
    return Estimate(
        *coefficients(problem, point.theta),
        df=problem.df_at(point.theta),
        estimates_df=estimates_df,
        root=_to_user(problem, point.theta, root, estimates_df),
        llf=point.llf * weight,
        history=tuple((kind, llf * weight) for kind, llf in found.climb.history),
        location_relations=problem.location.relations,
        scale_relations=problem.scale.relations,
    )


def _inverse_root(information: Array) -> Array:
    factor = cholesky(information)
    if factor is None:
        return np.full(information.shape, np.nan)
    return lapack.dtrtri(factor, lower=True)[0].T if len(factor) else factor


def coefficients(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """Map coordinates to the user's beta and gamma."""

    def mapped(basis: Basis, coordinates: Array) -> Array:
        values = basis.to_user @ coordinates
        values[list(basis.aliased)] = np.nan
        return values

    beta = mapped(problem.location, theta[problem.beta])
    beta[:1] += problem.rows.shift
    return beta, mapped(problem.scale, theta[problem.gamma])


def _to_user(problem: Problem, theta: Array, changes: Array, estimates_df: bool) -> Array:
    """Map small changes of the coordinates to changes of the parameters."""
    lines = [
        problem.location.to_user @ changes[problem.beta],
        problem.scale.to_user @ changes[problem.gamma],
    ]
    if problem.estimates_df:
        lines.append(changes[-1:] * math.exp(theta[-1]))
    elif estimates_df:
        lines.append(np.zeros((1, changes.shape[1])))
    return np.vstack(lines)
