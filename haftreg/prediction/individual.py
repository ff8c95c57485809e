"""Predictions for each subject, as tidy frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.distributions.predictors import lifetime, take
from haftreg.errors import DataError, HaftError, name_rows, warn
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction import delta, quantities
from haftreg.prediction.arguments import read_levels, read_per_subject, read_times
from haftreg.prediction.intervals import Columns, as_survival, bounded_interval
from haftreg.prediction.means import mean
from haftreg.prediction.subjects import Subjects, read_subjects

MOST_ROWS = 40_000_000
"""The rows of the largest answer, which takes about 2 GB."""

_MOSTLY = 0.5
"""The share of a mean beyond the follow-up that earns a warning."""

Finish = Callable[[Array, Array, slice], Columns]
"""From the estimates and errors of some subjects to their columns."""


def parameters(model: Model, newdata: Any, level: float | None = None) -> pd.DataFrame:
    """Give each subject's parameters. An interval is symmetric in the part's predictor."""
    z = None if level is None else critical_value(level, model.estimate.df_resid)
    model.warn_if_doubtful(from_zero=False, wald=False)  # A part at its limit gets NaN limits.
    subjects, table = read_subjects(model, newdata), {}
    loadings = {} if z is None else delta.loadings(model, subjects, slice(None))
    for name, part in model.parts.items():
        if part.role.parameter is None:
            continue
        predictors = {name: subjects.predictors[name]}
        if z is not None:
            reach = z * np.hypot.reduce(loadings[name], axis=1, initial=0.0)
            if name in model.estimate.parts_at_limit:
                reach = np.full(len(reach), np.nan)
            predictors[f"{name}_lower"] = predictors[name] - reach
            predictors[f"{name}_upper"] = predictors[name] + reach
        with np.errstate(over="ignore"):
            for column, values in predictors.items():
                table[column] = subjects.spread_out(part.role.parameter(values))
    return pd.DataFrame(table, subjects.labels)


def positions(model: Model, subjects: Subjects, log_survival: Array) -> Array:
    """Return a quantile of each subject that can be predicted, on the linear model's scale."""
    if not len(subjects.complete):
        return np.empty(0)
    with np.errstate(all="ignore"):
        life = lifetime(model.family, take(subjects.predictors, slice(None)), with_gradient=False)
        return life.position(log_survival[:, None]).value[:, 0]


def medians(model: Model, newdata: Any) -> pd.Series:
    model.warn_if_doubtful(from_zero=True, wald=False)
    subjects = read_subjects(model, newdata)
    with np.errstate(over="ignore"):
        values = subjects.spread_out(model.family.time(positions(model, subjects, np.log([0.5]))))
    warn_if_never(model, subjects.labels, np.isposinf(values))
    return pd.Series(values, subjects.labels, name="median")


def predict_quantile(
    model: Model, newdata: Any, q: Any, given: Any, level: float, interval: str
) -> pd.DataFrame:
    z, levels = critical_value(level, model.estimate.df_resid), read_levels(q)
    model.warn_if_doubtful(from_zero=given is None)
    subjects = read_subjects(model, newdata)
    start, floor = read_given(model, subjects, given)

    def finish(estimate: Array, se: Array, rows: slice) -> Columns:
        estimate = np.maximum(estimate, floor[rows])
        return bounded_interval(estimate, se, z, floor[rows] if interval == "log" else -np.inf)

    table = tabulate_subjects(model, subjects, quantities.quantile, {"q": levels}, start, finish)
    never = np.isposinf(table["estimate"].to_numpy()).reshape(-1, len(levels)).any(axis=1)
    warn_if_never(model, subjects.labels, never)
    return table


def warn_if_never(model: Model, labels: pd.Index, never: Array) -> None:
    if "cure" in model.parts and never.any():
        warn(
            f"A quantile is infinite for {name_rows(labels[never])}: its level is at or above the "
            "share who are not cured, so that share never has the event. Use a lower quantile, "
            "survival at a time, or a restricted mean."
        )


def predict_curve(
    model: Model, kind: str, newdata: Any, times: Any, given: Any, level: float
) -> pd.DataFrame:
    """Predict the "survival", "hazard" or "cumulative_hazard" at some times."""
    z, at = critical_value(level, model.estimate.df_resid), read_times(model, times)
    model.warn_if_doubtful(from_zero=given is None and kind != "hazard")
    subjects = read_subjects(model, newdata)
    quantity = quantities.hazard if kind == "hazard" else quantities.cumulative_hazard
    start, _ = read_given(model, subjects, given)

    def finish(estimate: Array, se: Array, rows: slice) -> Columns:
        columns = bounded_interval(estimate, se, z, 0.0)
        i, j = np.nonzero(z * se > estimate)  # Only so wide an interval can have failed.
        if len(i):
            some, since = subjects.take(rows).take(i), None if start is None else start[rows][i]
            limits = delta.early_upper_limits(model, some, quantity, at[j], since, z)
            columns.upper[i, j] = np.minimum(columns.upper[i, j], limits)
        return as_survival(columns) if kind == "survival" else columns

    return tabulate_subjects(model, subjects, quantity, {"time": at}, start, finish)


def predict_mean(
    model: Model, newdata: Any, restrict: Any, given: Any, level: float
) -> pd.DataFrame:
    z = critical_value(level, model.estimate.df_resid)
    model.warn_if_doubtful(from_zero=given is None)
    subjects = read_subjects(model, newdata)
    start, floor = read_given(model, subjects, given)
    ceiling = np.inf
    if restrict is not None:
        if np.ndim(restrict):
            raise DataError("`restrict` takes one time. Call again for each further time.")
        (ceiling,) = read_times(model, restrict, "restrict")
    if start is not None and (ceiling <= start).any():
        past = subjects.labels[subjects.complete[ceiling <= start]]
        warn(
            f"`restrict` is not after `given` for {name_rows(past)}, so the "
            "result is `restrict` itself. Both are on the original clock."
        )

    def finish(estimate: Array, se: Array, rows: slice) -> Columns:
        return bounded_interval(estimate, se, z, floor[rows], ceiling)

    table = tabulate_subjects(
        model, subjects, mean, {"restrict": np.array([ceiling])}, start, finish
    )
    infinite = np.isinf(table["estimate"].to_numpy())
    if infinite.any():
        instead = "a quantile, or restrict=" if restrict is None else "a quantile"
        warn(
            f"The mean does not exist for {name_rows(subjects.labels[infinite])}: "
            f"{why_infinite(model)}, so it is given as infinite. Use {instead}."
        )
    if restrict is None:
        _warn_if_extrapolated(model, subjects, start, table["estimate"].to_numpy())
    return table.drop(columns="restrict")


def _warn_if_extrapolated(
    model: Model, subjects: Subjects, given: Array | None, means: Array
) -> None:
    """Warn of means that come mostly from the survival curve beyond the last recorded time.

    That share of the remaining life is (E T - E min(T, last)) / (E T - start).
    """
    first, last = model.facts.span
    means = means[subjects.complete]
    start = np.full(len(means), first) if given is None else given
    shares = np.zeros(len(means))
    with np.errstate(all="ignore"):
        # E min(T, last) - start is the area under S, which is at least that of 8 steps below the
        # curve. This cheap bound spares most subjects the integral.
        step = np.clip(last - start, 0.0, 2 * (means - start)) / 8
        times = start[:, None] + step[:, None] * np.arange(1, 9)
        for rows, alive in delta.blocks(model, subjects, quantities.survival, times, given):
            shares[rows] = 1 - (step / (means - start))[rows] * alive.value.sum(axis=1)
        doubtful = np.flatnonzero((shares > _MOSTLY) & np.isfinite(means) & (means > start))
        shares, start, means = np.empty(len(doubtful)), start[doubtful], means[doubtful]
        some, given = subjects.take(doubtful), None if given is None else start
        for rows, within in delta.blocks(model, some, mean, np.array([[last]]), given):
            lived = np.maximum(within.value[:, 0] - start[rows], 0.0)
            shares[rows] = 1 - lived / (means - start)[rows]
    beyond = shares > _MOSTLY
    if beyond.any():
        low, high = f"{shares[beyond].min():.0%}", f"{shares[beyond].max():.0%}"
        warn(
            f"The mean is mostly extrapolation for {name_rows(some.labels[beyond])}: "
            f"{low if low == high else f'{low} to {high}'} of it comes from beyond the follow-up, "
            f"which ends by time {last:g}. That part rests on the family alone, which the "
            "interval does not show. Use restrict= with a time within the follow-up."
        )


def why_infinite(model: Model) -> str:
    if model.has_cured:
        return "the cured never have the event"
    return "the tail is too heavy"


def read_given(model: Model, subjects: Subjects, given: Any) -> tuple[Array | None, Array]:
    """Return the time that each subject has survived, and as a column its least possible time."""
    if given is None:
        origin = 0.0 if model.family.log else -np.inf
        return None, np.broadcast_to(origin, (len(subjects.complete), 1))
    times = read_per_subject(model, given, subjects.labels, "given")[subjects.complete]
    return times, times[:, None]


def check_size(n_subjects: int, n_values: int) -> None:
    if n_subjects * n_values > MOST_ROWS:
        raise HaftError(
            f"The answer would have {n_subjects * n_values:,} rows, for {n_subjects:,} subjects at "
            f"{n_values:,} values each. The limit is {MOST_ROWS:,}. Predict for fewer at a time, "
            "or use population_average() for their mean."
        )


def tabulate_subjects(
    model: Model,
    subjects: Subjects,
    quantity: quantities.Quantity,
    asked: dict[str, Array],
    given: Array | None,
    finish: Finish,
) -> pd.DataFrame:
    """Fill the answer a block at a time, so that memory stays near its size."""
    ((name, at),) = asked.items()
    n, m = len(subjects.labels), len(at)
    check_size(n, m)
    table = np.full((1 + len(Columns._fields), n, m), np.nan)
    table[0] = at
    with np.errstate(all="ignore"):
        for rows, found in delta.blocks(model, subjects, quantity, at[None], given):
            se = delta.standard_errors(found.gradient, delta.loadings(model, subjects, rows))
            for column, values in zip(table[1:], finish(found.value, se, rows), strict=True):
                column[subjects.complete[rows]] = values
    index = subjects.labels if m == 1 else subjects.labels.repeat(m)
    return pd.DataFrame(
        table.reshape(len(table), -1).T, index, [name, *Columns._fields], copy=False
    )
