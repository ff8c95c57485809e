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
from haftreg.engine.estimability import Cause, Failure, diagnose
from haftreg.engine.estimate import Estimate, fit, inverse_root, locate, make_estimate
from haftreg.engine.likelihood import row_terms
from haftreg.engine.maximize import Control, Maximum, Start
from haftreg.engine.newton import newton
from haftreg.engine.objective import Objective, Point, Stop
from haftreg.engine.problem import Problem
from haftreg.engine.rows import Block
from haftreg.engine.small_sample import corrected_root, residual_df
from haftreg.engine.terms import RowTerms, pairs

_STEP = 2e-4
"""The step in mu, in sigmas, of the differences that give third and fourth derivatives."""

_CHEAP = 1e6
"""The rows, times the location's columns squared, times all columns: the curvature's cost."""

_ROUGH_ITERATIONS, _MOST_ITERATIONS = 10, 50


def fit_restricted(
    problem: Problem, control: Control | None = None, start: Start | None = None
) -> tuple[Estimate, Failure | None]:
    """Maximize the likelihood, and climb from there to the restricted likelihood's maximum.

    The log-likelihood and the history stay those of the first fit. So does all the rest, if
    either fit fails.
    """
    plain, failure = fit(problem, control, start)
    if failure is not None:
        return plain, failure
    return correct(problem, plain)


def correct(problem: Problem, plain: Estimate) -> tuple[Estimate, Failure | None]:
    """Correct a maximum-likelihood estimate that converged."""
    with np.errstate(all="ignore"):
        found = _climb(*locate(problem, plain))
        root = None if found.failure else corrected_root(found.problem, found.climb.point.theta)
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


def _climb(problem: Problem, theta: Array) -> Maximum:
    """Climb, in a large problem first without the adjustment's curvature, which is slight there."""
    columns = len(problem.bases["location"].matrix)
    # With no location to estimate, there is nothing to adjust for.
    objective = Restricted(problem) if columns else problem
    climb = None
    if problem.rows.n * columns**2 * problem.size > _CHEAP:
        climb = newton(Restricted(problem, with_curvature=False), theta, _ROUGH_ITERATIONS)
    if climb is None or climb.stop is not Stop.STATIONARY:
        climb = newton(objective, theta if climb is None else climb.point.theta, _MOST_ITERATIONS)
    part = problem.part_at_limit(climb.point) if climb.stop is Stop.AT_LIMIT else None
    if part is not None:
        simpler = problem.without(part)
        return _climb(simpler, simpler.coordinates(problem.coefficients(climb.point.theta)))
    return Maximum(problem, climb, diagnose(problem, climb))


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
            matrices = {part: basis.matrix[:, block.cut] for part, basis in problem.bases.items()}
            terms, of_j = self._derivatives(theta, block)
            llf += terms.loglik.sum()
            problem.add_score(score, terms, matrices)
            problem.add_information(information, terms, matrices)
            blocks.append((matrices, of_j))
        root = inverse_root(information[location, location])
        if not np.isfinite(root).all():
            return Point(theta, -math.inf, score * np.nan, information * np.nan)

        # With P = J_bb^-1 and h = w' P w for each row, d log det J_bb is the sum of h dj. Its
        # second derivative in a and b is the sum of h d2j, less tr(P dJ_a P dJ_b).
        share, factors = -0.5 / problem.rows.mean_weight, []
        llf += share * -2 * np.log(root.diagonal()).sum()
        for matrices, of_j in blocks:
            whitened = root.T @ matrices["location"]
            if self.with_curvature:
                factors.append(_factor_of_trace(matrices, of_j, whitened))
            of_j.lines[:] *= share * np.einsum("pn,pn->n", whitened, whitened)
            problem.add_score(score, of_j, matrices)
            if self.with_curvature:
                problem.add_information(information, of_j, matrices)
        if self.with_curvature:
            factor = np.sum(factors, axis=0)
            information += share * factor @ factor.T
        precision = np.exp(-problem.predictor("scale", theta).min() / 2)
        return Point(theta, float(llf), score, information, float(precision))

    @cached_property
    def _tripled_blocks(self) -> list[Block]:
        """Each row three times running, to be taken below, at and above its mu in one call."""
        blocks = []
        for block in self.problem.rows.blocks:
            rows = block.rows.take(np.arange(len(block.rows.y)).repeat(3))
            blocks.append(Block(block.cut, rows, rows.groups()))
        return blocks

    def _derivatives(self, theta: Array, block: Block) -> tuple[RowTerms, RowTerms]:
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
        terms = row_terms(problem.family, rows, block.groups, predictors)
        if rows.weights is not None:
            terms.lines[:] *= rows.weights
        below, at, above = (RowTerms(terms.parts, terms.lines[:, k::3]) for k in range(3))
        of_j = RowTerms(terms.parts, np.zeros(at.lines.shape))
        for part in terms.parts:
            rise = above.information("location", part) - below.information("location", part)
            of_j.score(part)[:] = rise / (2 * step)
        if self.with_curvature:
            for pair in pairs(terms.parts):
                bend = (
                    above.information(*pair) + below.information(*pair) - 2 * at.information(*pair)
                )
                of_j.information(*pair)[:] = -bend / step**2
        return RowTerms(terms.parts, at.lines.copy()), of_j

    def reach(self, step: Array) -> float:
        return self.problem.reach(step)

    def boundary(self, point: Point) -> Stop | None:
        return self.problem.boundary(point)

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        return self.problem.is_short(point, step, tol)


def _factor_of_trace(matrices: Mapping[str, Array], of_j: RowTerms, whitened: Array) -> Array:
    """Return a block's share of F, where F F' holds tr(P dJ_a P dJ_b) for all a and b.

    In whitened columns P is the identity, so F's line for a lists the entries of dJ_a.
    """
    changes = np.vstack([matrix * of_j.score(part) for part, matrix in matrices.items()])
    pieces = []
    for k, line in enumerate(whitened):
        piece = changes @ (whitened[k:] * line).T
        piece[:, 1:] *= math.sqrt(2)  # These stand for both sides of the diagonal.
        pieces.append(piece)
    return np.hstack(pieces)
