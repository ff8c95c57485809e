"""The bias-reduced sandwich of Bell and McCaffrey (2002), for `reml=True` with sandwich errors.

A cluster pulls the fit towards itself, so its score s at the estimate is too small. Take
coordinates in which the whole information is the identity, and let H be the cluster's own share of
it: its leverage. Then s has the covariance H (I - H) in place of H, and the sandwich is made of the
scores (I - H)^-1/2 s. For least squares this is the estimator CR2.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.engine.fitting.estimate import Estimate, locate, to_user
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.satterthwaite import Satterthwaite
from haftreg.numerics.linear_algebra import (
    inverse_root,
    totals_by,
    triangular_factor,
    weighted_gram,
)

_MOST_ADJUSTED = 1000
"""Only so many clusters, those with the most leverage, are adjusted. The rest have next to none."""

_MOST_PAIRED = 40
"""Only among so many is the covariance of two clusters' scores counted."""

_NEXT_TO_NOTHING = 1e-10


def reduce_bias(problem: Problem, plain: Estimate, clusters: Array) -> Estimate:
    """Give a maximum-likelihood estimate the bias-reduced sandwich, with degrees of freedom."""
    fitted, theta = locate(problem, plain)
    with np.errstate(all="ignore"):
        inverse = inverse_root(fitted.evaluate(theta).information)
        columns, to_scores = _whitened_columns(fitted, theta)
    scores = totals_by(clusters, fitted.row_scores(theta))
    scores = np.linalg.solve(to_scores, scores).T  # As (cluster, coordinate).
    adjusted, leverages = _leverages(columns, clusters[fitted.rows.order])

    h, axes = np.linalg.eigh(leverages)
    # A leverage of 1 belongs to an effect that one cluster has to itself, whose score is zero.
    stretch = np.where(1 - h > _NEXT_TO_NOTHING, np.maximum(1 - h, _NEXT_TO_NOTHING) ** -0.5, 0.0)

    def along_axes(values: Array) -> Array:
        return np.asarray(axes * values[:, None, :] @ axes.swapaxes(1, 2))

    scores[adjusted] = (along_axes(stretch) @ scores[adjusted, :, None])[:, :, 0]
    # An adjusted score has the covariance H. That of two clusters is -B_1 B_2, with
    # B = H (I - H)^-1/2.
    own, B = along_axes(h * (stretch > 0)), along_axes(h * stretch)[:_MOST_PAIRED]
    first, second = np.triu_indices(len(B), 1)
    covariances = np.vstack([own, np.sqrt(2) * B[first] @ B[second]])
    # Only sums of products over this list are needed, and its QR factor has the same ones.
    factor = triangular_factor(covariances.reshape(len(covariances), -1))
    spread = factor.reshape(-1, fitted.size, fitted.size)
    mean = np.eye(fitted.size) - (leverages - own).sum(axis=0)

    # The root's columns are the principal axes of the scores, each times its size. No size is
    # quite zero, so that every quantity can be traced back to the whitened coordinates.
    _, found, principal = np.linalg.svd(triangular_factor(scores))
    sizes = np.full(fitted.size, 1e-20 * found[0])
    sizes[: len(found)] = np.maximum(found, sizes[0])
    root = inverse @ inverse.T @ to_scores @ (principal.T * sizes)
    back = principal.T / sizes
    own_df = Satterthwaite(back.T @ mean @ back, back.T @ spread @ back, float(len(scores)), True)
    return replace(plain, root=to_user(problem, fitted, root)).with_own_df(own_df)


def _whitened_columns(problem: Problem, theta: Array) -> tuple[list[Array], Array]:
    """Return each part's weighted columns X, with X X' = I, and the map back to the scores.

    A row's observed information in a scale or a shape is erratic, and often negative. So the
    leverage takes each row's share of the information from the location, in every part.
    """
    terms = problem.terms(theta)
    sigma2 = np.exp(problem.predictor("scale", theta))
    shares = np.maximum(terms.information("location", "location") * sigma2, 0.0)
    shares += _NEXT_TO_NOTHING * shares.mean()
    columns, maps = [], []
    for part, matrix in problem.matrices().items():
        if part == "location":
            weights = shares / sigma2
        else:
            weights = shares * abs(terms.information(part, part).sum()) / shares.sum()
        whiten = inverse_root(weighted_gram(matrix, weights)).T
        columns.append(whiten @ matrix * np.sqrt(weights))
        maps.append(np.linalg.inv(whiten))
    return columns, block_diag(*maps)


def _leverages(columns: list[Array], clusters: Array) -> tuple[Array, Array]:
    """Return the clusters with the most leverage, the largest first, and the matrix H of each."""
    traces = np.bincount(clusters, sum((matrix**2).sum(axis=0) for matrix in columns))
    largest = np.argsort(-traces)[:_MOST_ADJUSTED]
    by_cluster, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    members = [
        by_cluster[end - n : end]
        for end, n in zip(sizes.cumsum()[largest], sizes[largest], strict=True)
    ]
    size, start = sum(map(len, columns)), 0
    leverages = np.zeros((len(largest), size, size))
    for matrix in columns:
        own = slice(start, start + len(matrix))
        leverages[:, own, own] = [matrix[:, rows] @ matrix[:, rows].T for rows in members]
        start = own.stop
    return largest, leverages
