"""From a problem to an estimate in the user's coordinates, with its covariance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.flexible import PREDICTORS
from haftreg.engine.fitting.estimability import Failure, find_separation
from haftreg.engine.fitting.maximize import Control, Maximum, Start, maximize
from haftreg.engine.fitting.smoothing import choose_smoothing
from haftreg.engine.likelihoods.problem import LIMITS, Coefficients, Problem, slices_of
from haftreg.engine.pooling import Pooling
from haftreg.engine.satterthwaite import Satterthwaite
from haftreg.numerics.interpolation import weighted_quantiles
from haftreg.numerics.linear_algebra import inverse_root, totals_by, triangular_factor


class Smoothing(NamedTuple):
    """What the penalties did to a fit. Below, V = (J + P)^-1 and F = V J = I - V P."""

    lambdas: tuple[float, ...]
    edf: Array
    """The diagonal of F: each coefficient's effective degrees of freedom."""
    n_params: float
    """2 tr F - tr FF, which is more than the total edf, to allow for the choice of the lambdas."""
    bias_root: Array
    """A root of V P V, the share of the covariance that stands for the bias of smoothing."""


@dataclass(frozen=True)
class Estimate:
    """The end of a fit."""

    coefficients: Coefficients
    """An aliased coefficient is NaN. A part that ran to its limit is infinite."""
    root: Array
    """The covariance is root @ root.T, with a row for each coefficient.
    Variances formed from the root keep their digits where columns are nearly collinear."""
    llf: float
    """The maximum of the log-likelihood, on the scale of the linear model."""
    history: tuple[tuple[str, float], ...]
    relations: Mapping[str, Array]
    """What a new row of each part must be orthogonal to, to need no aliased coefficient."""
    other_maxima: tuple[float, ...] = ()
    """The log-likelihoods of any lower maxima that were found."""
    df_resid: float = math.inf
    """The degrees of freedom of the t distribution that intervals use.
    Where each quantity has its own, these are the fewest of any coefficient."""
    llf_without_groups: float | None = None
    """With a random intercept, the log-likelihood of the same model without it."""
    smoothing: Smoothing | None = None
    anchor: float | None = None
    """The error at which a flexible law is held to its family's."""
    pooling: Pooling | None = None
    satterthwaite: Satterthwaite | None = None

    def df(self, root: Array) -> Any:
        """Return the degrees of freedom of quantities, given their rows of the root."""
        return self.df_resid if self.satterthwaite is None else self.satterthwaite.df(root)

    def with_own_df(self, satterthwaite: Satterthwaite) -> "Estimate":
        """Give each quantity its own degrees of freedom."""
        fewest = float(satterthwaite.df(self.root).min())
        return replace(self, satterthwaite=satterthwaite, df_resid=fewest)

    @cached_property
    def slices(self) -> dict[str, slice]:
        return slices_of({part: len(values) for part, values in self.coefficients.items()})

    @cached_property
    def predictor_slices(self) -> dict[str, slice]:
        """The coefficients of each predictor. A flexible law has one for each coefficient."""
        found = dict(self.slices)
        if self.anchor is not None:
            for j, name in enumerate(PREDICTORS, start=found.pop("shape").start):
                found[name] = slice(j, j + 1)
        return found

    @property
    def vector(self) -> Array:
        """All the coefficients, part after part."""
        return np.concatenate(list(self.coefficients.values()))

    def with_vector(self, vector: Array) -> "Estimate":
        return replace(self, coefficients={part: vector[cut] for part, cut in self.slices.items()})

    @property
    def n_params(self) -> float:
        """What the AIC counts. It is a whole number unless the fit has penalties."""
        return self.n_coefficients if self.smoothing is None else self.smoothing.n_params

    @property
    def n_coefficients(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.vector)))

    @property
    def parts_at_limit(self) -> list[str]:
        return [part for part, x in self.coefficients.items() if x.tolist() == [LIMITS.get(part)]]


def fit(
    problem: Problem,
    control: Control | None = None,
    start: Start | None = None,
    clusters: Array | None = None,
    *,
    gives_up: bool = False,
) -> tuple[Estimate, Failure | None]:
    """Maximize the likelihood. Codes in `clusters`, one per row, ask for a sandwich covariance.

    A fit that `gives_up` does not follow an estimate that is known to be infinite.
    """
    with np.errstate(all="ignore"):
        control, plain = control or Control(), problem.without_penalized()
        separation = find_separation(plain)
        if separation is not None and gives_up:
            control = replace(control, max_iter=1)
        found = maximize(plain, control, start, thorough=separation is None)
        if problem.family.flexible is not None:
            found = _flexible_maximum(problem, found, control)
        elif problem.penalties:
            found = choose_smoothing(problem, found, control)
        root = covariance_root(found, clusters)
        return make_estimate(problem, found, root), separation or found.failure


def _flexible_maximum(problem: Problem, plain: Maximum, control: Control) -> Maximum:
    """Start from the family's own fit, which also sets the anchor of a law that has none yet."""
    assert problem.family.flexible is not None
    unbent, start, anchor = problem.without("shape"), plain, problem.family.flexible.anchor
    if unbent.penalties:
        smooth = choose_smoothing(unbent, plain, control)
        start = plain if smooth.failure is not None else smooth
    if anchor is None:
        anchor = anchor_of(start.problem, start.point.theta)
    return choose_smoothing(unbent.with_flexible_law(anchor), start, control)


def anchor_of(problem: Problem, theta: Array) -> float:
    """Return zero, clipped to the middle 80% of the events' standardized residuals."""
    rows, flexible = problem.rows, problem.family.made_flexible().flexible
    assert flexible is not None
    sigma = np.exp(problem.predictor("scale", theta) / 2)
    events = slice(rows.n_bounded or None)  # Current-status data have only bounds.
    residuals = ((rows.all.midpoints - problem.predictor("location", theta)) / sigma)[events]
    weights = None if rows.all.weights is None else rows.all.weights[events]
    low, high = weighted_quantiles(residuals, weights, [0.1, 0.9])
    return float(np.clip(np.nan_to_num(np.clip(0.0, low, high)), *flexible.centres[[0, -1]]))


def covariance_root(found: Maximum, clusters: Array | None) -> Array:
    """Return a root of the inverse information J^-1, or of the sandwich J^-1 (S'S) J^-1.

    With a penalty, P is added both to J and to S'S.
    """
    problem, point = found.problem, found.point
    root = inverse_root(point.information)
    if clusters is None:
        return root / math.sqrt(problem.rows.mean_weight)
    if not len(root) or not np.isfinite(root).all():
        return root
    totals = totals_by(clusters, problem.row_scores(point.theta))
    sandwich = root @ triangular_factor(totals.T @ root).T
    return np.hstack([sandwich, _bias_root(found)]) if problem.penalties else sandwich


def _bias_root(found: Maximum) -> Array:
    """Return V P^1/2, with a column for each penalized coordinate."""
    P, root = found.problem.penalty_diagonal, inverse_root(found.point.information)
    return root @ root[P > 0].T * np.sqrt(P[P > 0] / found.problem.rows.mean_weight)


def _smoothing(problem: Problem, found: Maximum) -> Smoothing:
    fitted, bias_root = found.problem, _bias_root(found)
    P = fitted.penalty_diagonal * fitted.rows.mean_weight
    shrunk = np.sqrt(P[P > 0])[:, None] * bias_root[P > 0]  # P^1/2 V P^1/2
    if fitted.family.flexible is not None and np.isfinite(shrunk).all():
        # Where the likelihood is convex in the law, a direction would have a negative edf.
        law = np.s_[-len(PREDICTORS) :, -len(PREDICTORS) :]
        m, axes = np.linalg.eigh(shrunk[law])
        shrunk[law] = axes * np.minimum(m, 1.0) @ axes.T
    lost = np.zeros(fitted.size)
    lost[P > 0] = shrunk.diagonal()
    edf = []
    for part, basis in problem.bases.items():
        own = np.ones(len(basis.spread))
        own[list(basis.aliased)] = 0.0
        if basis.penalties:
            # Each penalized coordinate is a multiple of one of the user's coefficients.
            columns = np.abs(basis.from_user[basis.n_free :]).argmax(axis=1)
            own[columns] -= lost[fitted.slices[part]][basis.n_free :]
        edf.append(own)
    return Smoothing(
        tuple(float(penalty.lam) for penalty in fitted.penalties),
        np.concatenate(edf),
        float(problem.size - (shrunk**2).sum()),
        to_user(problem, fitted, bias_root),
    )


def make_estimate(problem: Problem, found: Maximum, root: Array) -> Estimate:
    """Map a maximum, and a root of its covariance, to the user's coefficients."""
    weight, coefficients = problem.rows.mean_weight, found.coefficients
    flexible = found.problem.family.flexible
    for part in problem.bases.keys() - coefficients.keys():
        coefficients[part] = np.array([LIMITS[part]])
    return Estimate(
        {part: coefficients[part] for part in problem.bases},
        to_user(problem, found.problem, root),
        found.problem.loglik_at(found.point) * weight,
        tuple((kind, llf * weight) for kind, llf in found.result.history),
        {part: basis.relations for part, basis in problem.bases.items()},
        found.others,
        llf_without_groups=found.llf_without_groups,
        smoothing=_smoothing(problem, found) if problem.penalties else None,
        anchor=None if flexible is None else flexible.anchor,
    )


def locate(problem: Problem, estimate: Estimate) -> tuple[Problem, Array]:
    """Return the problem without the parts that ran to their limits, and the estimate in it."""
    if estimate.smoothing is not None:
        problem = problem.with_lambdas(estimate.smoothing.lambdas)
    for part in estimate.parts_at_limit:
        problem = problem.without(part)
    return problem, problem.coordinates(estimate.coefficients)


def influence(problem: Problem, estimate: Estimate) -> Array:
    """Return how far each row moves each coefficient, to first order, as (coefficient, row)."""
    fitted, theta = locate(problem, estimate)
    with np.errstate(all="ignore"):
        root = inverse_root(fitted.objective.evaluate(theta).information)
        return to_user(problem, fitted, root @ (root.T @ fitted.row_scores(theta)))


def to_user(problem: Problem, fitted: Problem, changes: Array) -> Array:
    """Map small changes of the coordinates to the coefficients. A part at its limit stays put."""
    by_part = []
    for part, basis in problem.bases.items():
        if part in fitted.bases:
            by_part.append(basis.to_user @ changes[fitted.slices[part]])
        else:
            by_part.append(np.zeros((1, changes.shape[1])))
    return np.vstack(by_part)
