"""Incidences with their errors: for each subject, and averaged over a population."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.competing_risks.causes import Causes
from haftreg.competing_risks.integral import Risk, incidences
from haftreg.errors import HaftError, name_rows, warn
from haftreg.inference.wald import critical_value
from haftreg.prediction import delta
from haftreg.prediction.arguments import read_times
from haftreg.prediction.delta import Estimates
from haftreg.prediction.individual import check_size, read_given
from haftreg.prediction.intervals import Columns, bounded_interval
from haftreg.prediction.measures import compared
from haftreg.prediction.population import tabulate
from haftreg.prediction.subjects import Subjects, read_subjects
from haftreg.prediction.worlds import read_population, read_settings, shares_of, subjects_in

_CELLS_AT_ONCE = 1 << 14
_ROWS_AT_ONCE = 1 << 11


class _Block(NamedTuple):
    """The incidences of some subjects. A predictor is one part of one cause's model."""

    rows: slice
    value: Array
    """By cause, subject and time."""
    gradient: Array
    """By cause, predictor, subject and time."""
    loadings: dict[str, Array]
    """For each predictor in turn, its lines of a root of the covariance."""


def predict_incidence(
    causes: Causes, newdata: Any, times: Any, given: Any, level: float
) -> pd.DataFrame:
    z, at = critical_value(level, causes.df_resid), read_times(causes.strictest, times)
    causes.warn_of_estimates()
    subjects = in_common([read_subjects(model, newdata) for model in causes.models.values()])
    labels, complete = subjects[0].labels, subjects[0].complete
    start, _ = read_given(causes.strictest, subjects[0], given)
    if given is None:
        causes.strictest.warn_if_unwatched()
    check_size(len(labels), len(causes.models) * len(at))

    table = np.full((1 + len(Columns._fields), len(causes.models), len(labels), len(at)), np.nan)
    table[0] = at
    with np.errstate(all="ignore"):
        for block in _blocks(causes, subjects, at, start):
            for k, value in enumerate(block.value):
                gradient = dict(zip(block.loadings, block.gradient[k], strict=True))
                se = delta.standard_errors(gradient, block.loadings)
                table[1:, k, complete[block.rows]] = bounded_interval(value, se, z, 0.0, 1.0)
    index = labels.take(np.tile(np.arange(len(labels)), len(causes.models))).repeat(len(at))
    frame = pd.DataFrame(
        table.reshape(len(table), -1).T, index, ["time", *Columns._fields], copy=False
    )
    return _with_causes(frame, causes)


def population_average(
    causes: Causes, times: Any, by: Any, values: Any, versus: Any, data: Any, level: float
) -> pd.DataFrame:
    z, at = critical_value(level, causes.df_resid), read_times(causes.strictest, times)
    if isinstance(by, str) and by in ("cause", "time", *Columns._fields):
        raise HaftError(f"by={by!r} is also a column of the result. Rename it in the data.")
    models = list(causes.models.values())
    population = read_population(models, data)
    worlds, base = read_settings(models, population, by, values, versus)
    causes.warn_of_estimates()
    causes.strictest.warn_if_unwatched()

    in_worlds = []
    for i, world in enumerate(worlds):
        subjects = in_common([subjects_in(model, population, world) for model in models])
        if any(each.n_aliased for each in subjects):  # Those rows make the average NaN.
            shares = np.full(len(subjects[0].complete), np.nan)
        else:
            shares = shares_of(population, subjects[0].complete, announce=i == 0)
        in_worlds.append(average(causes, subjects, at, shares))

    shown = [i for i in range(len(worlds)) if i != base]
    tables = []
    for k in range(len(models)):
        found = Estimates(
            np.array([each.value[k] for each in in_worlds]),
            np.array([each.root[k] for each in in_worlds]),
        )
        with np.errstate(all="ignore"):
            if base is None:
                columns = bounded_interval(found.value, found.se, z, 0.0, 1.0)
            else:
                columns = compared(found.take(shown), found.take([base]), "difference", z, 1.0)
        tables.append(tabulate([worlds[i] for i in shown], {"time": at}, columns, by))
    return _with_causes(pd.concat(tables, ignore_index=True), causes)


def average(
    causes: Causes,
    subjects: Sequence[Subjects],
    at: Array,
    shares: Array,
    given: Array | None = None,
) -> Estimates:
    """Return weighted means over the subjects, by cause and time."""
    means = np.zeros((len(causes.models), len(at)))
    root = np.zeros((*means.shape, causes.joint[0].estimate.root.shape[1]))
    if not len(shares):
        return Estimates(means + np.nan, root + np.nan)
    with np.errstate(all="ignore"):
        for block in _blocks(causes, subjects, at, given):
            means += shares[block.rows] @ block.value
            for j, loading in enumerate(block.loadings.values()):
                root += block.gradient[:, j].swapaxes(1, 2) @ (shares[block.rows, None] * loading)
    return Estimates(np.minimum(means, 1.0), root)


def in_common(subjects: Sequence[Subjects]) -> list[Subjects]:
    """Keep the rows that every cause's model can predict."""
    shared = reduce(np.intersect1d, [each.complete for each in subjects])
    return [keep_rows(each, shared) for each in subjects]


def keep_rows(subjects: Subjects, positions: Array) -> Subjects:
    """Treat all but some of the complete rows as incomplete."""
    if len(positions) == len(subjects.complete):
        return subjects
    places = np.searchsorted(subjects.complete, positions)
    return replace(
        subjects,
        complete=positions,
        matrices=subjects.matrices.take(places),
        predictors={part: values[places] for part, values in subjects.predictors.items()},
    )


def _blocks(
    causes: Causes, subjects: Sequence[Subjects], at: Array, given: Array | None
) -> Iterator[_Block]:
    """Work through the subjects a few at a time, so that memory stays near the answer's size."""
    labels, complete = subjects[0].labels, subjects[0].complete
    unknown = np.zeros(len(complete), dtype=bool)
    stride = max(1, min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // len(at)))
    for start in range(0, len(complete), stride):
        rows = slice(start, start + stride)
        risks, loadings = [], {}
        for k, (model, theirs) in enumerate(zip(causes.joint, subjects, strict=True)):
            predictors = {part: values[rows] for part, values in theirs.predictors.items()}
            risks.append(Risk(model.family, predictors))
            own = delta.loadings(model, theirs, rows)
            loadings.update({f"{part} of cause {k}": own[part] for part in predictors})
        value, gradient = incidences(risks, at, None if given is None else given[rows])
        unknown[rows] = np.isnan(value).any(axis=(0, 2))
        yield _Block(rows, value, gradient, loadings)
    if unknown.any():
        warn(
            f"The incidence is NaN for {name_rows(labels[complete[unknown]])}: a cause's "
            "distribution is too extreme there to integrate. Look at each fit's "
            "predict_parameters(), and at whether anyone can survive to `given`."
        )


def _with_causes(frame: pd.DataFrame, causes: Causes) -> pd.DataFrame:
    """Name the cause of each row, in a frame that has the causes one after another."""
    names = pd.Index(list(causes.models), tupleize_cols=False)
    # Given the type, pandas does not guess it, which takes several times the column's memory.
    column = pd.Series(names.array.repeat(len(frame) // len(names)), frame.index, names.dtype)
    frame.insert(0, "cause", column)
    return frame
