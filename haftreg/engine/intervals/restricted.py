"""The restricted likelihood, l - log det(J_bb) / 2, and the fit that `reml=True` asks for.

J_bb = W' diag(j) W is the location block of the observed information, where j is each row's
information in mu. For uncensored normal data this adjustment of Cox and Reid's is REML.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting.estimability import Cause, Failure, diagnose
from haftreg.engine.fitting.estimate import Estimate, locate, make_estimate
from haftreg.engine.fitting.maximize import Maximum
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.row_terms import RowTerms, pairs, row_terms
from haftreg.engine.observations import RowBlock
from haftreg.numerics.linear_algebra import inverse_root, triangular_factor, weighted_gram
from haftreg.numerics.newton import Objective, Point, Stop, newton

_STEP = 2e-4
"""The step in mu, in sigmas, of the differences that give third and fourth derivatives."""

_CHEAP = 1e6
"""The rows, times the location's columns squared, times all columns: the curvature's cost."""

_ROUGH_ITERATIONS, _MOST_ITERATIONS = 10, 50


def correct(problem: Problem, plain: Estimate) -> tuple[Estimate, Failure | None]:
    """Go on from a maximum-likelihood estimate that converged, to the restricted maximum.

    The log-likelihood and the history stay those of the first fit. So does all the rest, if this
    one fails.
    """
    with np.errstate(all="ignore"):
        found = _maximize(*locate(problem, plain))
        root = None if found.failure else corrected_root(found.problem, found.point.theta)
    if root is None:
        return plain, Failure(Cause.NO_CORRECTION)
    mapped = make_estimate(problem, found, root)
    corrected = replace(
        plain,
        coefficients=mapped.coefficients,
        root=mapped.root,
        df_resid=residual_df(problem),
    )
    return corrected, None


def _maximize(problem: Problem, theta: Array) -> Maximum:
    """A large problem first does without the adjustment's curvature, which is slight there."""
    columns = len(problem.bases["location"].matrix)
    # With no location to estimate, there is nothing to adjust for.
    objective = Restricted(problem) if columns else problem
    if problem.rows.n * columns**2 * problem.size <= _CHEAP:
        result = newton(objective, theta, _MOST_ITERATIONS)
    else:
        result = newton(Restricted(problem, with_curvature=False), theta, _ROUGH_ITERATIONS)
        if result.stop is not Stop.STATIONARY:
            result = newton(objective, result.point.theta, _MOST_ITERATIONS)
    part = problem.part_at_limit(result.point) if result.stop is Stop.AT_LIMIT else None
    if part is not None:
        return _maximize(*problem.at_limit(part, result.point.theta))
    return Maximum(problem, result, diagnose(problem, result))


@dataclass(frozen=True)
class Restricted(Objective):
    """The restricted likelihood of a problem, in its coordinates and per unit of mean weight.

    It is minus infinity where J_bb is not positive definite, and rises without bound towards
    such places. So the maximum that is wanted is the one beside the likelihood's own.
    """

    problem: Problem
    with_curvature: bool = True
    """If not, the information is the likelihood's own. The value and the score are still exact."""

    def evaluate(self, theta: Array) -> Point:
        problem, location = self.problem, self.problem.slices["location"]
        llf, score, information = 0.0, np.zeros(problem.size), np.zeros((problem.size,) * 2)
        blocks = []
        for block in self._tripled_blocks:
            matrices = problem.matrices(block.cut)
            terms, of_j = self._derivatives(theta, block)
            llf += terms.loglik.sum()
            problem.add_score(score, terms, matrices)
            problem.add_information(information, terms, matrices)
            blocks.append((matrices, of_j))
        root = inverse_root(information[location, location])
        if not np.isfinite(root).all():
            return Point.undefined(theta)

        # With P = J_bb^-1 and h = w' P w for each row, d log det J_bb is the sum of h dj. Its
        # second derivative in a and b is the sum of h d2j, less tr(P dJ_a P dJ_b).
        share, factors = -0.5 / problem.rows.mean_weight, []
        llf += share * -2 * np.log(root.diagonal()).sum()
        for matrices, of_j in blocks:
            whitened = root.T @ matrices["location"]
            if self.with_curvature:
                factors.append(_factor_of_trace(matrices, of_j, whitened))
            of_j.values[:] *= share * np.einsum("pn,pn->n", whitened, whitened)
            problem.add_score(score, of_j, matrices)
            if self.with_curvature:
                problem.add_information(information, of_j, matrices)
        if self.with_curvature:
            factor = np.sum(factors, axis=0)
            information += share * factor @ factor.T
        return Point(theta, float(llf), score, information, problem.largest_precision(theta))

    @cached_property
    def _tripled_blocks(self) -> list[RowBlock]:
        """Each row three times running, to be taken below, at and above its mu in one call."""
        return [RowBlock(cut, rows.repeat(3)) for cut, rows in self.problem.rows.blocks]

    def _derivatives(self, theta: Array, block: RowBlock) -> tuple[RowTerms, RowTerms]:
        """Return a block's terms, and the derivatives of j laid out as if it were a likelihood.

        Differences in mu alone give them all. With i(a, b) the row's information in two
        predictors, dj / da = d i(mu, a) / dmu, and d2j / da db = d2 i(a, b) / dmu2.
        """
        problem = self.problem
        predictors = problem.predictors(theta, block.cut)
        step = _STEP * np.exp(predictors["scale"] / 2)
        # Residuals take the place of the responses, so that a small step loses no digits.
        mu, rows = predictors["location"].repeat(3), block.rows
        rows = replace(rows, y=rows.y - mu, entry=None if rows.entry is None else rows.entry - mu)
        predictors["location"] = np.outer(step, (-1.0, 0.0, 1.0)).ravel()
        predictors["scale"] = predictors["scale"].repeat(3)
        terms = row_terms(problem.family, rows, predictors)
        if rows.weights is not None:
            terms.values[:] *= rows.weights
        below, at, above = (RowTerms(terms.parts, terms.values[:, k::3]) for k in range(3))
        of_j = RowTerms(terms.parts, np.zeros(at.values.shape))
        for part in terms.parts:
            rise = above.information("location", part) - below.information("location", part)
            of_j.score(part)[:] = rise / (2 * step)
        if self.with_curvature:
            for pair in pairs(terms.parts):
                curvature = (
                    above.information(*pair) + below.information(*pair) - 2 * at.information(*pair)
                )
                of_j.information(*pair)[:] = -curvature / step**2
        return RowTerms(terms.parts, at.values.copy()), of_j

    def step_length(self, step: Array) -> float:
        return self.problem.step_length(step)

    def boundary(self, point: Point) -> Stop | None:
        return self.problem.boundary(point)

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        return self.problem.is_short(point, step, tol)


def _factor_of_trace(matrices: Mapping[str, Array], of_j: RowTerms, whitened: Array) -> Array:
    """Return a block's share of F, where F F' holds tr(P dJ_a P dJ_b) for all a and b.

    In whitened columns P is the identity, so F's row for a lists the entries of dJ_a.
    """
    changes = np.vstack([matrix * of_j.score(part) for part, matrix in matrices.items()])
    pieces = []
    for k, column in enumerate(whitened):
        piece = changes @ (whitened[k:] * column).T
        piece[:, 1:] *= math.sqrt(2)  # These stand for both sides of the diagonal.
        pieces.append(piece)
    return np.hstack(pieces)


def residual_df(problem: Problem) -> float:
    """Return the events less the location's columns: at least 2, if the rows leave as many.

    A row in an interval counts as an event, and so does a left bound paired with a right one.
    So current-status data count the rarer of their two answers.
    """
    rows, columns = problem.rows, len(problem.bases["location"].matrix)
    least = 2.0 if rows.n * rows.mean_weight - columns >= 2 else 1.0
    return max(rows.n_events - columns, least)


def corrected_root(problem: Problem, theta: Array) -> Array | None:
    """Return a root of J^-1 plus the two costs of a varying scale, if J has an inverse."""
    terms, information = problem.terms(theta), np.zeros((problem.size, problem.size))
    problem.add_information(information, terms, problem.matrices())
    root = inverse_root(information) / math.sqrt(problem.rows.mean_weight)
    if not np.isfinite(root).all():
        return None
    scale = problem.bases["scale"].matrix
    if not len(scale) or not np.ptp(scale, axis=1).any():
        return root
    # The rows c_k of (Z L)', where L L' is the covariance of the scale's coefficients.
    errors = triangular_factor(root[problem.slices["scale"]].T) @ scale
    weighting = _cost_of_weights(
        problem, information, terms.information("location", "location"), errors
    )
    bias = _bias_of_scale(problem, root, terms.information("scale", "scale"), errors)
    return triangular_factor(np.column_stack([root, weighting, bias]).T).T


def _bias_of_scale(problem: Problem, root: Array, in_eta: Array, errors: Array) -> Array:
    """Return b = -V Z' diag(i) var(eta) / 2, where i is each row's information in eta.

    Each row's sigma^2 is estimated nearly without bias, so its logarithm eta is too low by half
    its variance. Over many scale columns that adds up in the intercept. The estimate stays REML's,
    and b b' makes the covariance a mean squared error.
    """
    shortfall = -0.5 * (errors**2).sum(axis=0)
    pull = problem.bases["scale"].matrix @ (in_eta * shortfall) * problem.rows.mean_weight
    return root @ (root[problem.slices["scale"]].T @ pull)


def _cost_of_weights(problem: Problem, information: Array, j: Array, errors: Array) -> Array:
    """Return a root of P (Q - sum_k M_k P M_k) P, after Kackar and Harville.

    P = J_bb^-1, M_k = W' diag(j c_k) W and Q = W' diag(j sum_k c_k^2) W. It is the variance that
    the location gains because its rows are weighted by estimated scales.
    """
    location = problem.slices["location"]
    root = inverse_root(information[location, location])
    whitened = root.T @ problem.bases["location"].matrix  # In these columns P is the identity.
    cost = weighted_gram(whitened, j * (errors**2).sum(axis=0))
    for column in errors:
        M = weighted_gram(whitened, j * column)
        cost -= M @ M
    # Where some j is negative, as under t errors, so can a direction's cost be. That counts as 0.
    values, vectors = np.linalg.eigh(cost / problem.rows.mean_weight)
    extra = np.zeros((problem.size, len(values)))
    extra[location] = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    return extra
