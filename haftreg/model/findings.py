"""Cautions about a fit that it takes the rows to find."""

import numpy as np

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.distributions.predictors import location_scale
from haftreg.engine.fitting.estimate import Estimate
from haftreg.engine.observations import RIGHT
from haftreg.errors import DataError
from haftreg.model.pieces import are_spells, find_pieces
from haftreg.model.predictors import combine, linear_predictors

_MUCH_BEYOND_FOLLOW_UP = 0.25


def short_follow_up(
    sample: Sample, matrices: Matrices, family: Family, estimate: Estimate
) -> list[str]:
    """Say if much of the uncured's fitted distribution lies beyond the last recorded time."""
    if "cure" not in estimate.coefficients or "cure" in estimate.parts_at_limit:
        return []
    predictors = linear_predictors(estimate, matrices, len(sample))
    with np.errstate(all="ignore"):
        uncured = location_scale(family, predictors, with_gradient=False)
        beyond = np.exp(uncured.log_survival(np.log(sample.times.end.max())).value)
        weights = sample.case_weights / (1 + np.exp(predictors["cure"]))
        share = beyond @ weights / weights.sum()
    if not share > _MUCH_BEYOND_FOLLOW_UP:
        return []
    return [
        f"The follow-up is too short to tell cure from a long tail: the fit puts {share:.0%} of "
        "the uncured's events after the last recorded time. The cured fraction then rests on the "
        "family, more than its interval shows. See compare_families()."
    ]


def check_grouped_entries(sample: Sample) -> None:
    """Refuse a random intercept over rows that continue one another.

    Delayed entry conditions a group on all its members' survival to entry. For a row that takes
    up another, that survival is part of the data, and conditioning on it hides the intercept.
    """
    if sample.groups is None:
        return
    if are_spells(sample.times, sample.groups) or find_pieces(sample) is not None:
        raise DataError(
            "These rows continue one another, and a random intercept would take their starts for "
            "delayed entry, which gives wrong estimates. For repeated events, fit the gap times, "
            "as in Surv(stop - start, status), or use cluster= in place of the intercept. For "
            "covariates that change, use id= with cluster=."
        )


def unjoined_pieces(sample: Sample, matrices: Matrices) -> list[str]:
    """Say if rows with delayed entry look like the pieces of subjects whose covariates change."""
    pieces, times = find_pieces(sample), sample.times
    if pieces is None or times.entry is None:
        return []
    columns = [column for part in matrices.columns.values() for column in part]
    columns += matrices.offsets.values()

    def signature(rows: Array) -> Array:
        """Give a number that is equal for rows with equal covariates."""
        mix = np.random.default_rng(0).random(len(columns))
        return combine(mix, [column[rows] for column in columns], len(rows))

    before, after = signature(pieces.earlier), signature(pieces.later)
    if not pieces.paired:
        at_exit = before + np.pi * times.time[pieces.earlier]
        changed = ~np.isin(after + np.pi * times.entry[pieces.later], at_exit)
    else:
        changed = (before != after) & (times.kind[pieces.earlier] == RIGHT)
    if not changed.any():
        return []
    if pieces.column is None:
        advice = "add a column that names the subjects, and pass it as in id='id'"
    else:
        advice = f"pass id={pieces.column!r}"
    return [
        "These rows look like pieces of the same subjects, with covariates that change. They were "
        "fitted as separate subjects with delayed entry, as if each had always had its present "
        "covariates. In the accelerated-time model, a subject keeps the time that it used up under "
        f"its earlier ones, and the coefficients differ. For that model, {advice}."
    ]
