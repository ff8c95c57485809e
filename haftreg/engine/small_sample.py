"""The covariance and the degrees of freedom that go with a restricted estimate."""

import math

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import triangular_factor, weighted_gram
from haftreg.engine.estimate import inverse_root
from haftreg.engine.problem import Problem


def residual_df(problem: Problem) -> float:
    """Return the events less the location's columns: at least 2, if the rows leave as many."""
    rows, columns = problem.rows, len(problem.bases["location"].matrix)
    least = 2.0 if rows.n * rows.mean_weight - columns >= 2 else 1.0
    return max(rows.n_events - columns, least)


def corrected_root(problem: Problem, theta: Array) -> Array | None:
    """Return a root of J^-1 plus the cost of estimating a varying scale, if J has an inverse."""
    information, in_mu = np.zeros((problem.size, problem.size)), []
    for block in problem.rows.blocks:
        terms = problem.block_terms(theta, block)
        matrices = {part: basis.matrix[:, block.cut] for part, basis in problem.bases.items()}
        problem.add_information(information, terms, matrices)
        in_mu.append(terms.information("location", "location"))
    root = inverse_root(information) / math.sqrt(problem.rows.mean_weight)
    if not np.isfinite(root).all():
        return None
    if "scale" in problem.constant_parts or not len(problem.bases["scale"].matrix):
        return root
    # The lines c_k of (Z L)', where L L' is the covariance of the scale's coefficients.
    errors = triangular_factor(root[problem.slices["scale"]].T) @ problem.bases["scale"].matrix
    extra = _cost_of_weights(problem, information, np.concatenate(in_mu), errors)
    return triangular_factor(np.hstack([root, extra]).T).T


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
