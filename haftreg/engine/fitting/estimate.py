"""From a problem to an estimate in the user's coordinates, with its covariance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting.estimability import Failure, find_separation
from haftreg.engine.fitting.maximize import Control, Maximum, Start, maximize
from haftreg.engine.likelihoods.problem import LIMITS, Coefficients, Problem, slices_of
from haftreg.numerics.linear_algebra import inverse_root, triangular_factor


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
    """The degrees of freedom of the t distribution that intervals use."""
    llf_without_groups: float | None = None
    """With a random intercept, the log-likelihood of the same model without it."""

    @cached_property
    def slices(self) -> dict[str, slice]:
        return slices_of({part: len(values) for part, values in self.coefficients.items()})

    @property
    def vector(self) -> Array:
        """All the coefficients, part after part."""
        return np.concatenate(list(self.coefficients.values()))

    @property
    def n_params(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.vector)))

    @property
    def parts_at_limit(self) -> list[str]:
        return [part for part, x in self.coefficients.items() if x.tolist() == [LIMITS.get(part)]]


def fit(
    problem: Problem,
    control: Control | None = None,
    start: Start | None = None,
    clusters: Array | None = None,
) -> tuple[Estimate, Failure | None]:
    """Maximize the likelihood. Codes in `clusters`, one per row, ask for a sandwich covariance."""
    with np.errstate(all="ignore"):
        separation = find_separation(problem)
        found = maximize(problem, control or Control(), start, thorough=separation is None)
        root = covariance_root(found, clusters)
        return make_estimate(problem, found, root), separation or found.failure


def covariance_root(found: Maximum, clusters: Array | None) -> Array:
    """Return a root of the inverse information J^-1, or of the sandwich J^-1 (S'S) J^-1."""
    problem, point = found.problem, found.point
    root = inverse_root(point.information)
    if clusters is None:
        return root / math.sqrt(problem.rows.mean_weight)
    if not len(root) or not np.isfinite(root).all():
        return root
    totals = np.array([np.bincount(clusters, score) for score in problem.row_scores(point.theta)])
    return root @ triangular_factor(totals.T @ root).T


def make_estimate(problem: Problem, found: Maximum, root: Array) -> Estimate:
    """Map a maximum, and a root of its covariance, to the user's coefficients."""
    weight, coefficients = problem.rows.mean_weight, found.coefficients
    for part in problem.bases.keys() - coefficients.keys():
        coefficients[part] = np.array([LIMITS[part]])
    return Estimate(
        {part: coefficients[part] for part in problem.bases},
        _to_user(problem, found.problem, root),
        found.point.value * weight,
        tuple((kind, llf * weight) for kind, llf in found.result.history),
        {part: basis.relations for part, basis in problem.bases.items()},
        found.others,
        llf_without_groups=found.llf_without_groups,
    )


def locate(problem: Problem, estimate: Estimate) -> tuple[Problem, Array]:
    """Return the problem without the parts that ran to their limits, and the estimate in it."""
    for part in estimate.parts_at_limit:
        problem = problem.without(part)
    return problem, problem.coordinates(estimate.coefficients)


def influence(problem: Problem, estimate: Estimate) -> Array:
    """Return how far each row moves each coefficient, to first order, as (coefficient, row)."""
    fitted, theta = locate(problem, estimate)
    with np.errstate(all="ignore"):
        root = inverse_root(fitted.evaluate(theta).information)
        return _to_user(problem, fitted, root @ (root.T @ fitted.row_scores(theta)))


def _to_user(problem: Problem, fitted: Problem, changes: Array) -> Array:
    """Map small changes of the coordinates to the coefficients. A part at its limit stays put."""
    by_part = []
    for part, basis in problem.bases.items():
        if part in fitted.bases:
            by_part.append(basis.to_user @ changes[fitted.slices[part]])
        else:
            by_part.append(np.zeros((1, changes.shape[1])))
    return np.vstack(by_part)
