"""A quick test of a fit's family, against the laws that it could be bent into."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.engine.fitting.estimate import locate
from haftreg.engine.penalty import Penalized
from haftreg.model.combinations import ECM, FLEXIBLE, REML, conflicts
from haftreg.model.model import Model
from haftreg.model.paths import observation_rows
from haftreg.numerics.linear_algebra import inverse_root, totals_by
from haftreg.numerics.newton import Objective, Point, newton

_DF = 3
_LEVEL = 0.01
_CONFIRMING_STEPS = 3


def family_remark(model: Model) -> str | None:
    """Say so, if the data reject the family."""
    p = family_p_value(model)
    if p is None or p >= _LEVEL:
        return None
    how_small = "p < 0.0001" if p < 1e-4 else f"p = {p:.4f}"
    others = [name for name in (REML, ECM) if name in model.features]
    instead = "".join(f" in place of {name}" for name in others[:1])
    return (
        f"The data reject the family, dist={model.options.dist!r} ({how_small}). Quantiles, and "
        f"any effect on the scale, may be far off. Use flexible=True{instead}, or try "
        "compare_families(). A missing term can have the same effect."
    )


def family_p_value(model: Model) -> float | None:
    """Return the score test's p-value, or None for a model that could not be made flexible."""
    if model.sample is None or not model.has_likelihood:
        return model.saved_family_p
    features = model.features - {REML, ECM}
    if model.failure is not None or FLEXIBLE in features or conflicts(features | {FLEXIBLE}):
        return None
    if "family_p" not in model.remembered:
        with np.errstate(all="ignore"):
            statistic = _statistic(model)
        p = float(special.chdtrc(_DF, statistic)) if np.isfinite(statistic) else None
        model.remembered["family_p"] = p
    return model.remembered["family_p"]


def _statistic(model: Model) -> float:
    """Test for a log slope of h that is a cubic in G(e), the family's own distribution function.

    In small samples the score statistic is too often large, since the observed information is
    erratic. So a significant one is capped by the likelihood ratio that a few steps reach.
    """
    fitted, theta = locate(model.problem("The test of the family"), model.estimate)
    problem, size = fitted.with_flexible_law(0.0), fitted.size
    law = problem.family.flexible
    assert law is not None
    G = np.exp(law.base.cdf(law.centres)[0])
    directions = block_diag(np.eye(size), np.diff([G**k for k in range(1, _DF + 1)]))
    # The law's own penalty is left out, and those of the terms stay.
    penalty = np.append(fitted.penalty_diagonal, np.zeros(problem.size - size))
    objective = _Subspace(Penalized(problem, penalty), directions)
    if model.options.reml:  # Go back to the maximum of the family's likelihood.
        theta = newton(fitted, theta).point.theta
    point = objective.evaluate(np.append(theta, np.zeros(_DF)))

    # The efficient score is what the other parameters' scores do not explain.
    J, weight = point.information, 1.0 if model.is_sandwich else problem.rows.mean_weight
    root = inverse_root(J[:size, :size])
    efficient = np.hstack([-J[size:, :size] @ root @ root.T, np.eye(_DF)])
    score = efficient @ point.score
    statistic = weight * _quadratic_form(score, efficient @ J @ efficient.T)
    if model.is_sandwich:
        units = observation_rows(model.rows("The test of the family")).units
        of_rows = efficient @ directions @ problem.row_scores(point.theta @ directions)
        totals = totals_by(units, of_rows)
        statistic = min(statistic, _quadratic_form(score, totals @ totals.T))
    if statistic > special.chdtri(_DF, _LEVEL):
        gain = newton(objective, point, _CONFIRMING_STEPS, tol=1e-2).point.value - point.value
        statistic = min(statistic, 2 * weight * gain)
    return statistic


def _quadratic_form(score: Array, variance: Array) -> float:
    """Return score' variance^-1 score, or infinity if the variance is not positive definite."""
    value = float(((score @ inverse_root(variance)) ** 2).sum())
    return np.inf if np.isnan(value) else value


@dataclass(frozen=True)
class _Subspace(Objective):
    """An objective on the combinations of some directions, which are the rows of a matrix."""

    objective: Objective
    directions: Array

    def value(self, theta: Array) -> float:
        return self.objective.value(theta @ self.directions)

    def evaluate(self, theta: Array) -> Point:
        M = self.directions
        _, value, score, information, precision = self.objective.evaluate(theta @ M)
        return Point(theta, value, M @ score, M @ information @ M.T, precision)

    def step_length(self, step: Array) -> float:
        return self.objective.step_length(step @ self.directions)
