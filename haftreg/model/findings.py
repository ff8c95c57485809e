"""Cautions about a fit that it takes the rows to find."""

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.matrices import Matrices
from haftreg.design.response import Times
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.distributions.predictors import location_scale
from haftreg.engine.estimate import Estimate
from haftreg.engine.observations import RIGHT
from haftreg.model.predictors import combine, linear_predictors

_MUCH_BEYOND_FOLLOW_UP = 0.25
_ROWS_EXAMINED = 2_000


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


def unjoined_pieces(sample: Sample, matrices: Matrices) -> list[str]:
    """Say if rows with delayed entry look like the pieces of subjects whose covariates change."""
    times = sample.times
    if times.entry is None or sample.subjects is not None:
        return []
    columns = [column for part in matrices.columns.values() for column in part]
    columns += matrices.offsets.values()
    censored = np.flatnonzero(times.kind == RIGHT)
    entries = times.entry[times.entry > times.entry.min()]
    some = entries[:: 1 + len(entries) // _ROWS_EXAMINED]
    if not pd.Series(times.time[censored]).isin(some).any():
        return []

    def signature(rows: Array) -> Array:
        """Give a number that is equal for rows with equal covariates."""
        mix = np.random.default_rng(0).random(len(columns))
        return combine(mix, [column[rows] for column in columns], len(rows))

    name = "id"
    for candidate in sample.inputs.frame.names:
        links = _links(sample, candidate)
        if links is not None:
            earlier, later = links
            if np.array_equal(signature(earlier), signature(later)):
                return []
            name = candidate
            break
    else:
        late = _continuations(times)
        if late is None:
            return []
        on_entry = signature(late) + np.pi * times.entry[late]
        if np.isin(on_entry, signature(censored) + np.pi * times.time[censored]).all():
            return []
    return [
        "These rows look like pieces of the same subjects, with covariates that change. They were "
        "fitted as separate subjects with delayed entry, as if each had always had its present "
        "covariates. In the accelerated-time model, a subject keeps the time that it used up under "
        f"its earlier ones, and the coefficients differ. For that model, pass id={name!r}."
    ]


def _links(sample: Sample, name: str) -> tuple[Array, Array] | None:
    """If a column names subjects, return some censored rows and the rows that continue them."""
    table, times = sample.inputs.frame.table, sample.times
    assert times.entry is not None
    column = table[sample.inputs.frame.names[name]]
    if isinstance(column, pd.DataFrame):
        return None
    values = column if sample.rows is None else column.iloc[sample.positions]
    try:
        some = values.iloc[:: max(1, len(values) // _ROWS_EXAMINED)].dropna()
        if some.nunique() < max(3, len(some) / 500):
            return None
        rows = np.flatnonzero(values.isin(some))
        codes = pd.factorize(values.iloc[rows])[0]
    except TypeError:  # Its values cannot be compared, as lists cannot.
        return None
    order = np.lexsort((times.entry[rows], codes))
    same = np.diff(codes[order]) == 0
    earlier, later = rows[order[:-1][same]], rows[order[1:][same]]
    joined = times.time[earlier] == times.entry[later]
    censored = joined & (times.kind[earlier] == RIGHT)
    if censored.sum() < 4 or joined.mean() < 0.9:
        return None
    return earlier[censored], later[censored]


def _continuations(times: Times) -> Array | None:
    """With no column of subjects: return the late rows, if each takes up a censored row's exit.

    In ordinary delayed entry, entries and exits meet by chance alone. Then either some entries
    have no exit to match, or most of the exits at those times are left over.
    """
    assert times.entry is not None
    late = np.flatnonzero(times.entry > times.entry.min())
    moments, entering = np.unique(times.entry[late], return_counts=True)
    stops = np.sort(times.time[times.kind == RIGHT])
    leaving = np.searchsorted(stops, moments, side="right") - np.searchsorted(stops, moments)
    if len(late) < 10 or (entering > leaving).any() or len(late) < 0.85 * leaving.sum():
        return None
    return late
