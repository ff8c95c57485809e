"""Predictions for each subject. All take one path from a quantity to its frame."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.distributions.known_group import GROUP
from haftreg.distributions.predictors import Distributions
from haftreg.errors import DataError, HaftError, check_between, check_choice, name_rows, warn
from haftreg.inference.wald import critical_value, wald_limits
from haftreg.model.known_groups import ConditionalModel, warn_if_groups_ignored
from haftreg.model.model import Model
from haftreg.prediction import delta
from haftreg.prediction.extrapolation import check_own_means
from haftreg.prediction.intervals import Estimates, PredictionColumns, as_survival, bounded_interval
from haftreg.prediction.quantities import MEASURES, Quantity
from haftreg.prediction.subjects import (
    Subjects,
    read_given,
    read_own_times,
    read_subjects,
    read_times,
    warn_if_own_times,
)

MOST_ROWS = 40_000_000
"""The rows of the largest answer, which takes about 2 GB."""

_NUMBERS_AT_ONCE = 1 << 20


class _Default(float):
    """A number that can be told from an equal one that the user gave."""


DEFAULT_AT = _Default(0.5)


class Request(NamedTuple):
    """A quantity, with the subjects that it is asked for."""

    quantity: Quantity
    subjects: Subjects
    given: Array | None
    """The time that each subject has survived."""
    level: float

    @classmethod
    def read(
        cls, quantity: Quantity, newdata: Any, given: Any, level: float, *, wald: bool = True
    ) -> "Request":
        """Read the arguments of a prediction, and give the warnings that go with it."""
        check_between("level", level, 0, 1)
        quantity.warn_if_doubtful(is_conditional=given is not None, wald=wald)
        subjects = quantity.subjects(newdata)
        warn_if_groups_ignored(quantity.model, newdata)
        n_values = math.prod(quantity.outcomes) * len(quantity.at)
        n_rows = len(subjects.labels) * n_values
        if n_rows > MOST_ROWS:
            raise HaftError(
                f"The answer would have {n_rows:,} rows, for {len(subjects.labels):,} subjects at "
                f"{n_values:,} values each. The limit is {MOST_ROWS:,}. Predict for fewer at a "
                "time, or use population_average() for their mean."
            )
        return cls(quantity, subjects, read_given(quantity.model, subjects, given), level)

    def earliest(self, rows: slice) -> Array | float:
        """Return the least time that some subjects can live to."""
        return self.quantity.model.family.origin if self.given is None else self.given[rows, None]

    def frame(
        self, columns: Callable[[Array, Array, Any, slice], PredictionColumns]
    ) -> pd.DataFrame:
        """Tabulate, given a function from some subjects' estimates, errors and z to columns."""
        quantity = self.quantity
        has_own_df = quantity.model.estimate.satterthwaite is not None

        def blocks() -> Iterator[tuple[slice, PredictionColumns]]:
            for rows, found in quantity.blocks(self.subjects, self.given):
                loadings = self.subjects.loadings(rows)
                se = delta.standard_errors(found.gradient, loadings)
                root = delta.roots(found.gradient, loadings) if has_own_df else None
                z = quantity.critical_value(self.level, root)
                yield rows, columns(found.value, se, z, rows)

        return self.tabulate(blocks())

    def tabulate(self, blocks: Iterable[tuple[slice, PredictionColumns]]) -> pd.DataFrame:
        """Make a row for each outcome, subject and value. A subject that is in no block is NaN."""
        quantity, labels = self.quantity, self.subjects.labels
        names = [quantity.column, *PredictionColumns._fields]
        width = quantity.at.shape[-1]
        table = np.full((len(names), *quantity.outcomes, len(labels), width), np.nan)
        table[0] = quantity.at if quantity.at.ndim == 1 else self.subjects.spread_out(quantity.at)
        with np.errstate(all="ignore"):
            for rows, columns in blocks:
                for column, values in zip(table[1:], columns, strict=True):
                    column[..., self.subjects.complete[rows], :] = values
        if quantity.outcomes:
            labels = labels.take(np.tile(np.arange(len(labels)), math.prod(quantity.outcomes)))
        index = labels if width == 1 else labels.repeat(width)
        return pd.DataFrame(table.reshape(len(names), -1).T, index, names, copy=False)


def parameters(model: Model, newdata: Any, level: float | None = None) -> pd.DataFrame:
    """Give each subject's parameters. An interval is symmetric in the part's predictor."""
    model.warn_if_failed()
    subjects, table = read_subjects(model, newdata), {}
    warn_if_groups_ignored(model, newdata)
    values_of, loadings = dict(subjects.predictors), {} if level is None else subjects.loadings()
    if isinstance(model, ConditionalModel):  # The location gains its group's mean intercept.
        means, slopes = model.intercepts.means(subjects.predictors[GROUP])
        values_of["location"] = values_of["location"] + means
        if loadings:
            loadings["location"] += slopes @ model.estimate.root
    for name, part in model.parts.items():
        if part.role.parameter is None:
            continue
        predictors = {name: values_of[name]}
        if level is not None:
            z = critical_value(level, model.estimate.df(loadings[name]))
            se = Estimates(predictors[name], loadings[name]).se
            limits = wald_limits(
                predictors[name], np.nan if name in model.limits_reached else se, z
            )
            predictors[f"{name}_lower"], predictors[f"{name}_upper"] = limits
        with np.errstate(over="ignore"):
            for column, values in predictors.items():
                table[column] = subjects.spread_out(part.role.parameter(values))
    return pd.DataFrame(table, subjects.labels)


def quantiles_of(model: Model, subjects: Subjects, log_survival: Array) -> Array:
    """Return a quantile of each subject that can be predicted, on the linear model's scale."""
    if not len(subjects.complete):
        return np.empty(0)
    with np.errstate(all="ignore"):
        life = Distributions(model.family, subjects.predictors).lifetime()
        return life.quantile(log_survival[:, None]).value[:, 0]


def medians(model: Model, newdata: Any) -> pd.Series:
    model.warn_if_doubtful(from_zero=True, wald=False)
    subjects = read_subjects(model, newdata)
    warn_if_groups_ignored(model, newdata)
    with np.errstate(over="ignore"):
        times = model.family.time(quantiles_of(model, subjects, np.log([0.5])))
    found = pd.Series(subjects.spread_out(times), subjects.labels, name="median")
    warn_if_never(model, subjects.labels, found)
    return found


def predict_quantile(
    model: Model, newdata: Any, q: Any, given: Any, level: float, interval: str
) -> pd.DataFrame:
    request = Request.read(Quantity.read(model, "quantile", q, "q"), newdata, given, level)

    def columns(estimate: Array, se: Array, z: Any, rows: slice) -> PredictionColumns:
        earliest = request.earliest(rows)
        low = earliest if interval == "log" else -np.inf
        return bounded_interval(np.maximum(estimate, earliest), se, z, low)

    table = request.frame(columns)
    warn_if_never(model, request.subjects.labels, table["estimate"])
    return table


def warn_if_never(model: Model, labels: pd.Index, quantiles: pd.Series) -> None:
    never = np.isposinf(quantiles.to_numpy())
    if model.has_cured and never.any():
        rows = name_rows(labels[never.reshape(len(labels), -1).any(axis=1)])
        warn(
            f"A quantile is infinite for {rows}: its level is at or above the share who are not "
            "cured, so the distribution function never reaches it. Use a lower quantile, "
            "survival at a time, or a restricted mean."
        )


def predict_curve(
    model: Model,
    kind: str,
    newdata: Any,
    times: Any,
    given: Any,
    level: float,
    *,
    paired: bool = False,
) -> pd.DataFrame:
    """Predict the "survival", "hazard" or "cumulative_hazard" at some times."""
    # Survival comes from the cumulative hazard, which keeps its digits in both tails.
    name = kind.replace("survival", "cumulative_hazard")
    request, own_times = read_curve(model, name, newdata, times, given, level, paired=paired)

    def columns(estimate: Array, se: Array, z: Any, rows: slice) -> PredictionColumns:
        found = hazard_interval(request, estimate, se, z, rows)
        return as_survival(found) if kind == "survival" else found

    table = request.frame(columns)
    return table if own_times is None else table.assign(time=own_times)


def read_curve(
    model: Model,
    kind: str,
    newdata: Any,
    times: Any,
    given: Any,
    level: float,
    *,
    paired: bool,
    wald: bool = True,
) -> tuple[Request, Array | None]:
    """Read the arguments of a curve. If they are `paired`, also return every row's own time."""
    if not paired:
        warn_if_own_times(model, newdata, times)
        quantity = Quantity.read(model, kind, times, "times")
        return Request.read(quantity, newdata, given, level, wald=wald), None
    if times is None:
        raise DataError("paired=True needs `times`, with one for each row.")
    # The times must match the rows, which are known only once the request is read.
    request = Request.read(Quantity(model, kind, np.zeros(1)), newdata, given, level, wald=wald)
    own = read_own_times(model, request.subjects.labels, times, "times")
    quantity = Quantity(model, kind, own[request.subjects.complete, None])
    return request._replace(quantity=quantity), own


def hazard_interval(
    request: Request, estimate: Array, se: Array, z: Any, rows: slice
) -> PredictionColumns:
    """Make the interval of some subjects' hazards or cumulative hazards."""
    quantity, subjects, given, _ = request
    found = bounded_interval(estimate, se, z, 0.0)
    i, j = np.nonzero(z * se > estimate)  # Only so wide an interval can have failed.
    if len(i):
        times = quantity.at[j] if quantity.at.ndim == 1 else quantity.at[rows][i, j]
        some = rows.start + i
        limits = delta.early_upper_limits(
            replace(quantity, at=times[:, None]),
            subjects.only(some),
            None if given is None else given[some],
            np.broadcast_to(z, estimate.shape)[i, j, None],
        )
        found.upper[i, j] = np.minimum(found.upper[i, j], limits)
    return found


def survival_of(
    model: Model, subjects: Subjects, times: Array, given: Array | None, level: float
) -> PredictionColumns:
    """Return the columns of `predict_survival` as (subject, time), for a few coded subjects."""
    quantity = Quantity(model, "cumulative_hazard", times)
    with np.errstate(all="ignore"):
        H = delta.each_subject(quantity, subjects, given)
        request = Request(quantity, subjects, given, level)
        z = quantity.critical_value(level, H.root)
        return as_survival(hazard_interval(request, H.value, H.se, z, slice(0, None)))


def predict_mean(
    model: Model, newdata: Any, restrict: Any, given: Any, level: float
) -> pd.DataFrame:
    if np.ndim(restrict):
        raise DataError("`restrict` takes one time. Call again for each further time.")
    at = np.array([np.inf]) if restrict is None else read_times(model, restrict, "restrict")
    request = Request.read(Quantity(model, "rmst", at), newdata, given, level)
    _, subjects, start, _ = request
    if start is not None and (at <= start).any():
        warn(
            "`restrict` is not after `given` for "
            f"{name_rows(subjects.labels[subjects.complete[at <= start]])}, so the result is "
            "`restrict` itself. Both are measured from time zero."
        )

    def columns(estimate: Array, se: Array, z: Any, rows: slice) -> PredictionColumns:
        return bounded_interval(estimate, se, z, request.earliest(rows), at)

    table = request.frame(columns).drop(columns="time")
    means = table["estimate"].to_numpy()
    if np.isinf(means).any():
        instead = "a quantile, or restrict=" if restrict is None else "a quantile"
        warn(
            f"The mean does not exist for {name_rows(subjects.labels[np.isinf(means)])}: "
            f"{why_infinite(model)}, so it is given as infinite. Use {instead}."
        )
    if restrict is None:
        check_own_means(model, subjects, start, means[subjects.complete], "restrict=")
    return table


def why_infinite(model: Model) -> str:
    return "the cured never have the event" if model.has_cured else "the tail is too heavy"


def contrast(
    model: Model, newdata: Any, versus: Any, kind: str, at: Any, measure: str, level: float
) -> pd.DataFrame:
    """Set subjects against a reference subject, by a ratio or a difference of one quantity."""
    check_choice("kind", kind, ("quantile", "survival", "hazard", "rmst", "mean"))
    check_choice("measure", measure, MEASURES)
    if versus is None:
        raise DataError("`versus` is the reference subject, as a dict of its covariates.")
    if at is DEFAULT_AT and kind == "mean":
        at = None
    if at is DEFAULT_AT and kind != "quantile":
        warn(
            f"kind={kind!r} takes a time as `at`, and none was given. The default of 0.5 is meant "
            "for the median, and here stands for time 0.5. Give the time that you want as at=."
        )
    request = Request.read(Quantity.read(model, kind, at), newdata, None, level)
    (quantity, subjects, _, _), reference = request, read_subjects(model, versus)
    if len(reference.labels) != 1:
        raise DataError(f"`versus` must be one subject, not {len(reference.labels):,}.")
    if not len(reference.complete) and not reference.n_aliased:
        raise DataError("`versus` has a missing value, so nothing can be compared with it.")

    def blocks() -> Iterator[tuple[slice, PredictionColumns]]:
        base = Estimates(*map(reference.spread_out, delta.each_subject(quantity, reference)))
        is_infinite, everyone = np.isinf(base.value).any(), np.arange(len(subjects.complete))
        stride = max(1, _NUMBERS_AT_ONCE // base.root.size)
        for start in everyone[::stride]:
            rows = slice(start, start + stride)
            found = delta.each_subject(quantity, subjects.only(everyone[rows]))
            is_infinite |= np.isinf(found.value).any()
            yield rows, quantity.against(found, base, measure, level)
        if is_infinite:
            warn(f"Some of the values compared are infinite, because {why_infinite(model)}.")

    table = request.tabulate(blocks())
    if kind != "mean":
        return table
    for some, whom in ((subjects, ""), (reference, "`versus`")):
        check_own_means(model, some, None, quantity.values(some)[:, 0], "kind='rmst'", whom)
    return table.drop(columns="time")
