"""Predictions for each subject, as tidy frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.errors import DataError, check_choice, name_rows, warn
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction import quantities
from haftreg.prediction.arguments import read_levels, read_per_subject, read_times
from haftreg.prediction.delta import bounded_interval, individual, survival_columns
from haftreg.prediction.means import mean
from haftreg.prediction.subjects import Subjects, read_subjects

COLUMNS = ("estimate", "se", "lower", "upper")


def parameters(model: Model, newdata: Any) -> pd.DataFrame:
    subjects = _subjects(model, newdata)
    with np.errstate(over="ignore"):
        values = np.column_stack([subjects.mu, np.exp(subjects.eta / 2)])
    return pd.DataFrame(subjects.spread_out(values), subjects.labels, ["location", "scale"])


def median_position(model: Model, subjects: Subjects) -> Array:
    """Return the medians on the scale of the linear model."""
    with np.errstate(all="ignore"):
        middle = model.law.inverse_survival(np.log([0.5]))[0]
        return (
            subjects.mu + np.exp(subjects.eta / 2) * middle if abs(middle) > 1e-9 else subjects.mu
        )


def medians(model: Model, newdata: Any) -> pd.Series:
    subjects = _subjects(model, newdata)
    with np.errstate(over="ignore"):
        values = model.family.time(median_position(model, subjects))
    return pd.Series(subjects.spread_out(values), subjects.labels, name="median")


def predict_quantile(
    model: Model, newdata: Any, q: Any, given: Any, level: float, interval: str
) -> pd.DataFrame:
    check_choice("interval", interval, ("log", "wald"))
    z, levels, subjects = critical_value(level), read_levels(q), _subjects(model, newdata)
    start, floor = _given(model, subjects, given)
    with np.errstate(all="ignore"):
        estimate, se = individual(model, subjects, quantities.quantile, levels[None], start)
        ends = bounded_interval(estimate, se, z, floor if interval == "log" else -np.inf)
    return _tidy(subjects, {"q": levels}, (estimate, se, *ends))


def predict_curve(
    model: Model, kind: str, newdata: Any, times: Any, given: Any, level: float
) -> pd.DataFrame:
    """Predict the "survival", "hazard" or "cumulative_hazard" at some times."""
    z, at, subjects = critical_value(level), read_times(model, times), _subjects(model, newdata)
    quantity = quantities.hazard if kind == "hazard" else quantities.cumulative_hazard
    with np.errstate(all="ignore"):
        estimate, se = individual(
            model, subjects, quantity, at[None], _given(model, subjects, given)[0]
        )
        if kind == "survival":
            return _tidy(subjects, {"time": at}, survival_columns(estimate, se, z))
        return _tidy(
            subjects, {"time": at}, (estimate, se, *bounded_interval(estimate, se, z, 0.0))
        )


def predict_mean(
    model: Model, newdata: Any, restrict: Any, given: Any, level: float
) -> pd.DataFrame:
    z, subjects = critical_value(level), _subjects(model, newdata)
    start, floor = _given(model, subjects, given)
    ceiling = np.full(len(subjects.labels), np.inf)
    if restrict is not None:
        if np.ndim(restrict):
            raise DataError("`restrict` takes one time. Call again for each further time.")
        ceiling = read_per_subject(model, restrict, subjects.labels, "restrict")
    past = (ceiling[:, None] <= floor)[:, 0] & (given is not None)
    if past.any():
        warn(
            f"`restrict` is not after `given` for {name_rows(subjects.labels[past])}, so the "
            "result is `restrict` itself. Both are on the original clock."
        )
    with np.errstate(all="ignore"):
        estimate, se = individual(model, subjects, mean, ceiling[subjects.complete, None], start)
        ends = bounded_interval(estimate, se, z, floor, ceiling[:, None])
    infinite = np.isinf(estimate[:, 0])
    if infinite.any():
        warn(
            f"The mean does not exist for {name_rows(subjects.labels[infinite])}: the tail is too "
            "heavy, so it is given as infinite. Use a quantile"
            + (", or restrict=." if restrict is None else ".")
        )
    return _tidy(subjects, {}, (estimate, se, *ends))


def _subjects(model: Model, newdata: Any) -> Subjects:
    model.warn_if_failed()
    return read_subjects(model, newdata)


def _given(model: Model, subjects: Subjects, given: Any) -> tuple[Array | None, Array | float]:
    """Return the time survived by the complete rows, and the least possible time of all rows."""
    if given is None:
        return None, 0.0 if model.family.log else -np.inf
    times = read_per_subject(model, given, subjects.labels, "given")
    return times[subjects.complete], times[:, None]


def _tidy(subjects: Subjects, asked: dict[str, Array], columns: Sequence[Array]) -> pd.DataFrame:
    n, m = columns[0].shape
    table = {name: np.tile(values, n) for name, values in asked.items()}
    table.update(zip(COLUMNS, (values.ravel() for values in columns), strict=True))
    return pd.DataFrame(table, subjects.labels if m == 1 else subjects.labels.repeat(m), copy=False)
