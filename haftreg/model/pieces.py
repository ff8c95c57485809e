"""Notice rows with delayed entry that are really pieces, or spells, of the same subjects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.design.matrices import Matrices
from haftreg.design.sample import Sample
from haftreg.engine.observations import RIGHT
from haftreg.model.arrays import combine
from haftreg.model.options import Options

_ROWS_EXAMINED = 2_000
_FEWEST_LINKS = 4


class LinkedRows(NamedTuple):
    """Some rows that others take up where they stop, and the rows that take them up."""

    earlier: Array
    later: Array
    paired: bool
    """Whether each later row is known to take up the earlier row in the same place."""
    column: str | None = None
    """The column that names the subjects, if one does."""


def find_pieces(sample: Sample) -> LinkedRows | None:
    """Look for rows that continue one another, in a sample that has no id=."""
    times = sample.times
    if times.entry is None or sample.subjects is not None:
        return None
    entries = times.entry[times.entry > times.entry.min()]
    if not pd.Series(times.time).isin(entries[:: 1 + len(entries) // _ROWS_EXAMINED]).any():
        return None
    unnamed = None
    for name in sorted(sample.inputs.frame.names, key=lambda name: not name.lower().endswith("id")):
        found = _linked_by(sample, name)
        if found is not None and _may_name_subjects(sample, name):
            return found._replace(column=name)
        unnamed = unnamed or found
    return unnamed or _continuations(times)


def _may_name_subjects(sample: Sample, name: str) -> bool:
    """Tell names from a covariate or a measurement, such as age, which can link rows as well."""
    if any(name in expression.columns for expression in sample.expressions.values()):
        return False
    values = sample.inputs.frame.raw(name)
    return values.dtype.kind != "f" or bool((values.dropna().astype(float) % 1 == 0).all())


def are_spells(times: Times, groups: Array) -> bool:
    """Say whether each group's rows follow one another in time, perhaps with gaps."""
    assert times.entry is not None
    earlier, later = _neighbours(times.entry, groups)
    is_late = times.entry[later] > times.entry.min()
    gaps = (times.entry[later] - times.time[earlier])[is_late]
    if len(gaps) < _FEWEST_LINKS:
        return bool(len(gaps) and (gaps == 0).all())
    return bool((gaps == 0).mean() >= 0.9 or (gaps >= 0).sum() >= 0.9 * len(later))


def _neighbours(entry: Array, codes: Array) -> tuple[Array, Array]:
    """Pair each row with the next to enter among those of the same code."""
    order = np.lexsort((entry, codes))
    same = np.diff(codes[order]) == 0
    return order[:-1][same], order[1:][same]


def _linked_by(sample: Sample, name: str) -> LinkedRows | None:
    """Try a column as the subjects' names, on a sample of its values."""
    frame, times = sample.inputs.frame, sample.times
    assert times.entry is not None
    column = frame.table[frame.names[name]]
    if isinstance(column, pd.DataFrame):
        return None
    values = column if sample.rows is None else column.iloc[sample.positions]
    try:
        some = values.iloc[:: max(1, len(values) // _ROWS_EXAMINED)].dropna()
        if some.nunique() < max(3, len(some) / 500):
            return None
        rows = np.flatnonzero(values.isin(some))
        codes, _ = pd.factorize(values.iloc[rows])
    except TypeError:  # Its values cannot be compared, as lists cannot.
        return None
    earlier, later = (rows[places] for places in _neighbours(times.entry[rows], codes))
    joined = times.time[earlier] == times.entry[later]
    if joined.sum() < _FEWEST_LINKS or joined.mean() < 0.9:
        return None
    return LinkedRows(earlier[joined], later[joined], paired=True)


def _continuations(times: Times) -> LinkedRows | None:
    """With no column of subjects, see whether every late row takes up a censored row's exit.

    In ordinary delayed entry, entries and exits meet by chance alone. Then either some entries
    have no exit to match, or most of the exits at those times are left over.
    """
    assert times.entry is not None
    late = np.flatnonzero(times.entry > times.entry.min())
    censored = np.flatnonzero(times.kind == RIGHT)
    moments, entering = np.unique(times.entry[late], return_counts=True)
    stops = np.sort(times.time[censored])
    leaving = np.searchsorted(stops, moments, side="right") - np.searchsorted(stops, moments)
    if len(late) < 10 or (entering > leaving).any() or len(late) < 0.85 * leaving.sum():
        return None
    return LinkedRows(censored, late, paired=False)


def choose_truncation(sample: Sample, options: Options) -> tuple[Options, list[str]]:
    """Settle how a random intercept treats delayed entry, and return any caution about it.

    Truncation by group conditions on all the members' survival to entry. For a row that takes up
    another, that survival is part of the data, and conditioning on it hides the intercept.
    """
    times, asked = sample.times, None if options.is_truncation_guessed else options.truncation
    has_entries = times.entry is not None and (times.entry > options.family.origin).any()
    if sample.groups is None or not has_entries or asked == "row":
        return replace(options, truncation=asked, is_truncation_guessed=False), []
    are_continued = are_spells(times, sample.groups) or find_pieces(sample) is not None
    if asked == "group":
        caution = (
            "These rows seem to continue one another, and truncation='group' takes their starts "
            "for delayed entry, which gives wrong estimates. Use truncation='row'."
        )
        return options, [caution] if are_continued else []
    if are_continued:
        return replace(options, truncation="row", is_truncation_guessed=True), []
    return replace(options, truncation="group", is_truncation_guessed=True), [
        "Delayed entry was taken to mean that a whole group is missing if any member failed before "
        "entry, as with twins. If only that member is missing, as with the patients of a centre, "
        "these estimates are biased: pass truncation='row'. Otherwise pass truncation='group'."
    ]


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
        "These rows look like pieces of the same subjects, with covariates that change. They "
        "were fitted as separate subjects with delayed entry, as if each had always had its "
        "present covariates. In the accelerated-time model, a subject also carries the ageing "
        f"from its earlier covariates, and the coefficients differ. For that model, {advice}."
    ]
