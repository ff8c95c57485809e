"""The paper's ECM algorithm, for the normal law and its scale mixtures.

R is a row's true response g(T), of which censoring leaves only bounds. Each iteration fills in
R's mean and variance (`e_step`), and then updates beta and gamma in turn (`cm_steps`).
docs/method.md sets each step of the paper beside its function.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.laws import Law
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.row_terms import RowTerms, row_terms
from haftreg.numerics.linear_algebra import solve_least_squares, weighted_gram
from haftreg.numerics.newton import (
    Objective,
    OptimizationResult,
    Point,
    Stop,
    line_search,
    newton,
    newton_step,
)


class Moments(NamedTuple):
    """The E-step. tau is the mixing weight of a t error, and 1 in the normal law."""

    weight: Array
    """E[tau]"""
    mean: Array
    """E[tau R] / E[tau], which the paper writes with a tilde over R"""
    variance: Array
    """E[tau (R - mean)^2]"""
    sigma: Array
    llf: float
    """The log-likelihood at the parameters that these were computed under."""


def e_step(problem: Problem, theta: Array) -> Moments:
    """Compute the moments of each row's response, given what was seen of it."""
    weight, mean, variance, sigma = np.empty((4, problem.rows.n))
    llf = 0.0
    for cut, rows in problem.rows.blocks:
        predictors = problem.predictors(theta, cut)
        terms = row_terms(problem.family, rows, predictors, with_shape=False)
        llf += terms.loglik.sum() if rows.weights is None else terms.loglik @ rows.weights
        mu, sigma[cut] = predictors["location"], np.exp(predictors["scale"] / 2)
        law = problem.family.law(predictors.get("shape"))
        weight[cut], error_mean, error_variance = _error_moments(law, terms, sigma[cut])
        mean[cut] = mu + sigma[cut] * error_mean
        variance[cut] = sigma[cut] ** 2 * np.maximum(error_variance, 0.0)
    return Moments(weight, mean, variance, sigma, float(llf))


def _error_moments(law: Law, terms: RowTerms, sigma: Array) -> tuple[Array | float, Array, Array]:
    """Return E[tau], and the mean and variance of eps = (R - mu) / sigma, given what was seen.

    For a normal row that is right-censored at r, eps is a truncated normal. With the inverse
    Mills ratio m = phi(r) / (1 - Phi(r)),

        E[eps | eps > r]   = m
        Var(eps | eps > r) = 1 - m (m - r)

    That row's log-likelihood, log(1 - Phi(r)), has the score m / sigma in mu and the information
    m (m - r) / sigma^2. So the moments can be read from those two. The same holds for an event,
    a left-censored row and an interval (Fisher's and Louis's identities), however far out.
    """
    error_mean = sigma * terms.score("location")
    if law.mixing_df == math.inf:
        return 1.0, error_mean, 1 - sigma**2 * terms.information("location", "location")
    # A t error is normal with the variance 1 / tau. The two scores give E[tau eps] and
    # E[tau eps^2], and df E[tau] + E[tau eps^2] = df + 1.
    assert law.mixing_df is not None
    mean_square = 2 * terms.score("scale") + 1
    weight = np.maximum((law.mixing_df + 1 - mean_square) / law.mixing_df, 1e-14)
    error_mean = error_mean / weight
    return weight, error_mean, mean_square - weight * error_mean**2


@dataclass(frozen=True)
class GammaGLM(Objective):
    """The likelihood of a Gamma GLM with a log link: the CM step for gamma maximizes it."""

    matrix: Array
    response: Array
    weights: Array

    def _value_and_ratio(self, theta: Array) -> tuple[float, Array]:
        # A row gives -w (eta + response / exp(eta)).
        eta = theta @ self.matrix
        ratio = self.weights * self.response * np.exp(-eta)
        return -float(self.weights @ eta + ratio.sum()), ratio

    def value(self, theta: Array) -> float:
        return self._value_and_ratio(theta)[0]

    def evaluate(self, theta: Array) -> Point:
        value, ratio = self._value_and_ratio(theta)
        score = self.matrix @ (ratio - self.weights)
        return Point(theta, value, score, weighted_gram(self.matrix, ratio))

    def step_length(self, step: Array) -> float:
        return float(np.abs(step @ self.matrix).max()) / 3


def cm_steps(problem: Problem, theta: Array, moments: Moments, *, quick: bool = False) -> Array:
    """Update beta, then gamma. A quick update takes one step of the GLM, which still rises."""
    rows, slices = problem.rows.all, problem.slices
    W, Z = problem.bases["location"].matrix, problem.bases["scale"].matrix
    weights = np.ones(problem.rows.n) if rows.weights is None else rows.weights

    # Regress E[R] on W, with the weights 1 / sigma^2.
    beta = solve_least_squares(W, moments.mean, weights * moments.weight / moments.sigma**2)
    if np.isnan(beta).any():
        return theta

    # Regress E[(R - W'beta)^2] = (E[R] - W'beta)^2 + Var(R) on Z. Its mean is exp(Z'gamma).
    squares = moments.weight * (moments.mean - beta @ W) ** 2 + moments.variance
    if "scale" in rows.offsets:
        squares *= np.exp(-rows.offsets["scale"])
    glm, gamma = GammaGLM(Z, squares, weights), theta[slices["scale"]]
    gamma = newton_step(glm, gamma) if quick else newton(glm, gamma, max_iter=50).point.theta

    new = theta.copy()
    new[slices["location"]], new[slices["scale"]] = beta, gamma
    if "shape" in slices and np.isfinite(new).all():
        return _df_step(problem, new)
    return new


def ecm_step(problem: Problem, theta: Array) -> Array:
    """Take one quick iteration."""
    return cm_steps(problem, theta, e_step(problem, theta), quick=True)


def _df_step(problem: Problem, theta: Array) -> Array:
    """Raise the observed likelihood in log df alone, as in the ECME algorithm."""
    point, j = problem.evaluate(theta), problem.slices["shape"].start
    slope, curvature = point.score[j], point.information[j, j]
    step = np.zeros(len(theta))
    step[j] = np.nan_to_num(np.clip(slope / curvature, -1, 1) if curvature > 0 else np.sign(slope))
    new = line_search(problem, point, step)
    return theta if new is None else new.theta


def run_ecm(problem: Problem, theta: Array, max_iter: int, tol: float) -> OptimizationResult:
    """Run the paper's Algorithm 1, with its stopping rule."""
    moments = e_step(problem, theta)
    history: list[tuple[str, float]] = []
    stop = None
    while stop is None and len(history) < max_iter:
        before = moments.llf
        new = cm_steps(problem, theta, moments)
        moments = e_step(problem, new)
        if not moments.llf >= before - 1e-10 * (1 + abs(before)):
            stop = Stop.STALLED
            break
        theta = new
        history.append(("ecm", moments.llf))
        precision = float(1 / moments.sigma.min())
        stop = problem.boundary(Point(theta, moments.llf, np.empty(0), np.empty(0), precision))
        if stop is None and abs(moments.llf - before) / (0.1 + abs(moments.llf)) < tol:
            stop = Stop.STATIONARY
    return OptimizationResult(problem.evaluate(theta), history, stop or Stop.ITERATIONS)
