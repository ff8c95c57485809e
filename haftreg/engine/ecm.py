"""The paper's ECM iteration, for the normal law and its scale mixtures."""

import math
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine import likelihood as terms
from haftreg.engine.basis import cholesky, solve, weighted_gram
from haftreg.engine.problem import Problem


class Moments(NamedTuple):
    """The E-step. With tau the mixing weight, 1 in the normal law, and R the true response:"""

    weight: Array
    """E[tau]"""
    mean: Array
    """E[tau R] / E[tau]"""
    variance: Array
    """E[tau (R - mean)^2]"""
    precision: Array
    """1 / sigma"""


def has_ecm(problem: Problem) -> bool:
    law = problem.family.law(problem.df or 10.0)
    return law.mixing_df is not None and problem.rows.all.entry is None


def e_step(problem: Problem, theta: Array) -> Moments:
    """Compute the moments of each row's response, given what was seen of it.

    They follow from the row's score and information by Fisher's and Louis's identities, so
    one form serves every kind of censoring, however far out in the tail.
    """
    df = problem.law_at(theta).mixing_df
    assert df is not None
    weight, mean, variance, precision = np.ones((4, problem.rows.n))
    for cut, sharp, main, _ in problem.blocks(theta, with_df=False):
        if df == math.inf:
            shift, spread = main[terms.SCORE_MU], 1 - main[terms.INFO_MU]
        else:
            square = 2 * main[terms.SCORE_ETA] + 1
            weight[cut] = np.maximum((df + 1 - square) / df, 1e-14)
            shift = main[terms.SCORE_MU] / weight[cut]
            spread = square - weight[cut] * shift**2
        mean[cut] = shift / sharp
        variance[cut] = np.maximum(spread, 0.0) / sharp**2
        precision[cut] = sharp
    mean += theta[problem.beta] @ problem.location.matrix
    return Moments(weight, mean, variance, precision)


def least_squares(matrix: Array, response: Array, weights: Array | None) -> Array | None:
    """Solve weighted least squares: the CM step for beta."""
    factor = cholesky(weighted_gram(matrix, weights))
    target = response if weights is None else weights * response
    return None if factor is None else solve(factor, matrix @ target)


def gamma_glm(
    matrix: Array, response: Array, weights: Array, start: Array, max_steps: int = 50
) -> Array:
    """Fit a Gamma GLM with a log link by Newton steps: the CM step for gamma."""

    def loss(gamma: Array) -> tuple[float, Array]:
        eta = gamma @ matrix
        ratio = weights * response * np.exp(-eta)
        return float(ratio.sum() + (weights * eta).sum()), ratio

    gamma = start
    value, ratio = loss(gamma)
    for _ in range(max_steps):
        factor = cholesky(weighted_gram(matrix, ratio))
        if factor is None:
            break
        gradient = matrix @ (ratio - weights)
        step = solve(factor, gradient)
        if step @ gradient < 1e-11:
            return gamma + step
        step /= max(1.0, np.abs(step @ matrix).max() / 3)
        for _ in range(30):
            trial, trial_ratio = loss(gamma + step)
            if trial <= value:
                break
            step /= 2
        else:
            break
        gamma, value, ratio = gamma + step, trial, trial_ratio
    return gamma


def ecm_step(problem: Problem, theta: Array, glm_steps: int = 50) -> Array:
    """Take one iteration. Any number of GLM steps keeps the likelihood from falling."""
    moments = e_step(problem, theta)
    rows, W = problem.rows.all, problem.location.matrix
    weights = np.ones(problem.rows.n) if rows.weights is None else rows.weights
    beta = least_squares(W, moments.mean, weights * moments.weight * moments.precision**2)
    if beta is None:
        return theta
    response = moments.weight * (moments.mean - beta @ W) ** 2 + moments.variance
    if rows.scale_offset is not None:
        response *= np.exp(-rows.scale_offset)
    new = theta.copy()
    new[problem.beta] = beta
    new[problem.gamma] = gamma_glm(
        problem.scale.matrix, response, weights, theta[problem.gamma], glm_steps
    )
    return _df_step(problem, new) if problem.estimates_df and np.isfinite(new).all() else new


def _df_step(problem: Problem, theta: Array) -> Array:
    """Raise the observed likelihood in log df alone, as in the ECME algorithm."""
    point = problem.evaluate(theta)
    slope, bend = point.score[-1], point.information[-1, -1]
    step = np.zeros(len(theta))
    step[-1] = np.nan_to_num(np.clip(slope / bend, -1, 1) if bend > 0 else np.sign(slope))
    for _ in range(10):
        if problem.loglik(theta + step) >= point.llf:
            return theta + step
        step /= 2
    return theta
