"""The covariance and the degrees of freedom that go with a restricted estimate."""

import math

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import triangular_factor, weighted_gram
from haftreg.engine.estimate import inverse_root
from haftreg.engine.problem import Problem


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
    information, in_mu, in_eta = np.zeros((problem.size, problem.size)), [], []
    for block in problem.rows.blocks:
        terms = problem.block_terms(theta, block)
        matrices = {part: basis.matrix[:, block.cut] for part, basis in problem.bases.items()}
        problem.add_information(information, terms, matrices)
        in_mu.append(terms.information("location", "location"))
        in_eta.append(terms.information("scale", "scale"))
    root = inverse_root(information) / math.sqrt(problem.rows.mean_weight)
    if not np.isfinite(root).all():
        return None
    scale = problem.bases["scale"].matrix
    if not len(scale) or not np.ptp(scale, axis=1).any():
        return root
    # The lines c_k of (Z L)', where L L' is the covariance of the scale's coefficients.
    errors = triangular_factor(root[problem.slices["scale"]].T) @ scale
    weighting = _cost_of_weights(problem, information, np.concatenate(in_mu), errors)
    bias = _bias_of_scale(problem, root, np.concatenate(in_eta), errors)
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
    for line in errors:
        M = weighted_gram(whitened, j * line)
        cost -= M @ M
    # Where some j is negative, as under t errors, so can a direction's cost be. That counts as 0.
    values, vectors = np.linalg.eigh(cost / problem.rows.mean_weight)
    extra = np.zeros((problem.size, len(values)))
    extra[location] = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    return extra
