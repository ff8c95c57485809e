"""Say when an interval rests on too few groups or clusters to hold."""

from collections.abc import Mapping

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.design.sample import Sample
from haftreg.engine.fitting.estimate import Estimate
from haftreg.errors import listing
from haftreg.model.combinations import REML, conflicts
from haftreg.model.model import Model
from haftreg.model.parts import ModelPart
from haftreg.numerics.linear_algebra import inverse_root, totals_by, weighted_gram

_FEW = 30
"""With fewer groups or clusters, an uncorrected 95% interval covers under about 93%."""

_MOST_OF_IT = 0.75


def too_few(model: Model) -> list[str]:
    """Name reml=True to a fit that has few groups or clusters, and lacks it."""
    if model.options.reml:
        return []
    groups, clusters = model.sample_summary.n_groups, model.sample_summary.n_clusters
    n_params = model.estimate.n_params
    if clusters is not None and clusters <= n_params:
        reason = (
            f"There are {clusters} clusters for {n_params:.4g} parameters, too few to trust the "
            "sandwich errors."
        )
    elif model.failure is not None:
        return []
    elif groups is not None and groups < _FEW:
        reason = (
            f"With only {groups} groups, the intervals are too narrow, especially for group-level "
            "covariates."
        )
    elif clusters is not None and clusters < _FEW:
        reason = (
            f"With only {clusters} clusters, the sandwich errors are too small, and tests reject "
            "too often."
        )
    else:
        return []
    if conflicts(model.features | {REML}):
        return [f"{reason} reml=True corrects that in simpler models, but not in this one."]
    return [f"{reason} reml=True corrects that."]


def resting_on_few_clusters(
    sample: Sample,
    matrices: Matrices,
    parts: Mapping[str, ModelPart],
    estimate: Estimate,
    reml: bool,
) -> list[str]:
    """Name the effects that one or two clusters all but settle. reml=True copes with two."""
    if sample.clusters is None or (sample.clusters.max() < 4 and not reml):  # Then all effects do.
        return []
    names = []
    for title, part in parts.items():
        is_estimated = np.isfinite(estimate.coefficients[title])
        if not part.takes_terms or part.penalized_terms or not is_estimated.any():
            continue
        X = np.array(matrices.columns[title])[is_estimated]
        shares = _shares_of_clusters(X, sample.case_weights, sample.clusters)
        largest = np.sort(shares, axis=1)[:, -1 if reml else -2 :].sum(axis=1)
        flagged = np.array(part.names)[is_estimated][largest > _MOST_OF_IT]
        if len(flagged):
            names.append(f"{listing(flagged)} in the {title}")
    if not names:
        return []
    if reml:
        return [
            f"The estimate of {' and '.join(names)} rests on one cluster. Its sandwich standard "
            "error is not valid, even with reml=True. Merge levels, or use a random intercept."
        ]
    return [
        f"The estimate of {' and '.join(names)} rests on one or two clusters, so its sandwich "
        "standard error is far too small. Merge levels or, if there are two, use reml=True."
    ]


def _shares_of_clusters(X: Array, weights: Array, clusters: Array) -> Array:
    """Return each cluster's share of each coefficient's variance, under least squares."""
    root = inverse_root(weighted_gram(X, weights))
    variances = totals_by(clusters, weights * (root @ (root.T @ X)) ** 2)
    return np.asarray(variances / variances.sum(axis=1, keepdims=True))
