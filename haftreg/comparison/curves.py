"""The survival curves of each kind of fit: some subjects', and the mean of its own rows'."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.baseline import predict_new, predict_rows
from haftreg.cox_model.fitting import CoxModel
from haftreg.data.frame import Frame
from haftreg.errors import DataError
from haftreg.model.model import Model
from haftreg.prediction.individual import predict_curve
from haftreg.prediction.population import Population, averages, read_population
from haftreg.prediction.quantities import Quantity


class Prediction(NamedTuple):
    """A model's survival curve. A staircase ends with the data."""

    times: Array
    survival: Array
    is_staircase: bool = False


def of_model(model: Model, newdata: Any, times: Array) -> list[Prediction]:
    found = predict_curve(model, "survival", newdata, times, None, 0.95)["estimate"].to_numpy()
    return [Prediction(times, curve) for curve in found.reshape(-1, len(times))]


def mean_of_model(model: Model, rows: Array, times: Array) -> Prediction:
    # The figure conditions on the first entry, so no warning about survival from zero applies.
    model = replace(model, sample_summary=replace(model.sample_summary, watched_from=None))
    table, weights = read_population([model], None)
    population = Population(table.take(rows), None if weights is None else weights[rows])
    (mean,) = averages(Quantity.read(model, "survival", times), population, [{}]).value
    return Prediction(times, mean)


def of_lifelines_aft(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    times = times[times > 0]
    table = fitter.predict_survival_function(prepare(newdata), times=times)
    return [Prediction(times, curve) for curve in table.to_numpy().T]


def of_cox(model: CoxModel, newdata: Any, times: Array) -> list[Prediction]:
    frame = Frame.of(newdata, copy=False)
    found, is_stratified = predict_new(model, frame), model.design.formula.strata is not None
    if len(found.rows) < len(frame):
        raise DataError("The new data have missing values. Fill them in or leave those rows out.")
    return [
        _staircase(np.exp(-found.baseline.iloc[:, stratum] * risk), times, is_stratified)
        for stratum, risk in zip(found.columns, found.relative_hazards, strict=True)
    ]


def mean_of_cox(model: CoxModel, rows: Array, times: Array) -> Prediction:
    last = min(times.max(), model.sample.times.time[rows].max())
    times = np.append(times[times < last], last)
    found = predict_rows(model, model.sample, rows)
    weights = model.sample.case_weights[rows]
    alive = [weights @ np.exp(-found.cumulative_hazard(np.array([time]))) for time in times]
    return Prediction(times, np.array(alive) / weights.sum(), is_staircase=True)


def of_lifelines_cox(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    table = prepare(newdata)
    steps = (fitter.predict_survival_function(table.iloc[[i]]) for i in range(len(table)))
    return [_staircase(each.iloc[:, 0], times, bool(fitter.strata)) for each in steps]


def _staircase(steps: pd.Series, times: Array, is_stratified: bool) -> Prediction:
    """End a Cox curve at the last recorded time, or at its stratum's last event."""
    steps = (steps.drop_duplicates() if is_stratified else steps).loc[: times.max()]
    return Prediction(np.append(times.min(), steps.index), np.append(1.0, steps), is_staircase=True)
