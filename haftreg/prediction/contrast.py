"""Subjects against a reference subject: a ratio or a difference of one quantity."""

from typing import Any

import numpy as np
import pandas as pd

from haftreg.errors import DataError, check_choice, warn
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction.delta import each_subject
from haftreg.prediction.individual import check_size, why_infinite
from haftreg.prediction.intervals import Columns
from haftreg.prediction.measures import MEASURES, QUANTITIES, Asked, compared
from haftreg.prediction.subjects import read_subjects

_NUMBERS_AT_ONCE = 1 << 20


class _Default(float):
    """A number that can be told from an equal one that the user gave."""


DEFAULT_AT = _Default(0.5)


def contrast(
    model: Model, newdata: Any, versus: Any, kind: str, at: Any, measure: str, level: float
) -> pd.DataFrame:
    check_choice("kind", kind, QUANTITIES)
    check_choice("measure", measure, MEASURES)
    z, asked = critical_value(level, model.estimate.df_resid), Asked.read(model, kind, at)
    if versus is None:
        raise DataError("`versus` is the reference subject, as a dict of its covariates.")
    if at is DEFAULT_AT and kind != "quantile":
        warn(
            f"kind={kind!r} takes a time as `at`, and none was given. The default of 0.5 is meant "
            "for the median, and here stands for time 0.5. Give the time that you want as at=."
        )
    model.warn_if_doubtful(from_zero=kind != "hazard")
    subjects, reference = read_subjects(model, newdata), read_subjects(model, versus)
    if len(reference.labels) != 1:
        raise DataError(f"`versus` must be one subject, not {len(reference.labels):,}.")
    if not len(reference.complete) and not reference.n_aliased:
        raise DataError("`versus` has a missing value, so nothing can be compared with it.")
    check_size(len(subjects.labels), len(asked.at))
    with np.errstate(all="ignore"):
        base = each_subject(model, reference, QUANTITIES[kind], asked.at[None])
        infinite = bool(np.isinf(base.value).any())
        table = np.full((4, len(subjects.labels), len(asked.at)), np.nan)
        stride = max(1, _NUMBERS_AT_ONCE // base.root.size)
        for start in range(0, len(subjects.complete), stride):
            some = subjects.take(slice(start, start + stride))
            found = each_subject(model, some, QUANTITIES[kind], asked.at[None])
            infinite |= bool(np.isinf(found.value).any())
            places = subjects.complete[start : start + stride]
            table[:, places] = compared(found, base, measure, z, asked.high - asked.low)
    if infinite:
        warn(f"Some of the values compared are infinite, because {why_infinite(model)}.")
    columns = {asked.column: np.tile(asked.at, len(subjects.labels))}
    columns.update(zip(Columns._fields, table.reshape(4, -1), strict=True))
    return pd.DataFrame(columns, subjects.labels.repeat(len(asked.at)))
