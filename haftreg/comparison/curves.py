"""The survival curves of each kind of fit: some subjects', and the mean of its own rows'."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.baseline import breslow
from haftreg.cox_model.fitting import CoxModel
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


def of_aft(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    times = times[times > 0]
    table = fitter.predict_survival_function(prepare(newdata), times=times)
    return [Prediction(times, curve) for curve in table.to_numpy().T]


def of_cox(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    """Each curve is a staircase, ending at the last time, or at its stratum's last event."""
    table = prepare(newdata)
    subjects = (table.iloc[[i]] for i in range(len(table)))
    return [
        _staircase(fitter, fitter.predict_survival_function(subject).iloc[:, 0], times)
        for subject in subjects
    ]


def of_cox_with_entry(model: CoxModel, newdata: Any, times: Array) -> list[Prediction]:
    """Do as `of_cox` does, from our own baseline."""
    fitter, table = model.fitter, model.new_table(newdata)
    baselines, curves = breslow(model.sample, *_fitted_risks(model)), []
    for i, risk in enumerate(_risks(fitter, table)):
        baseline = baselines[table[fitter.strata].iloc[i] if fitter.strata else "all"]
        curves.append(_staircase(fitter, np.exp(-baseline * risk), times))
    return curves


def _staircase(fitter: Any, steps: pd.Series, times: Array) -> Prediction:
    steps = (steps.drop_duplicates() if fitter.strata else steps).loc[: times.max()]
    return Prediction(np.append(times.min(), steps.index), np.append(1.0, steps), is_staircase=True)


def _risks(fitter: Any, table: pd.DataFrame) -> Array:
    return fitter.predict_partial_hazard(table).reindex(table.index).to_numpy()


def _fitted_risks(model: CoxModel) -> tuple[Array, Array]:
    """Return each fitted row's relative hazard, and the name of its stratum."""
    sample, fitter = model.sample, model.fitter
    table = model.new_table(sample.inputs.frame.table.iloc[sample.positions])
    strata = table[fitter.strata].to_numpy() if fitter.strata else np.full(len(table), "all")
    return _risks(fitter, table), strata


def mean_of_cox(model: CoxModel, rows: Array, times: Array) -> Prediction:
    """Average exp(-H0(t) r) over some rows, with H0 the baseline of the row's stratum."""
    sample, (risks, strata) = model.sample, _fitted_risks(model)
    last = min(times.max(), sample.times.time[rows].max())
    times = np.append(times[times < last], last)
    baselines = breslow(sample, risks, strata).reindex(times, method="ffill").fillna(0)
    total = np.zeros(len(times))
    for stratum, baseline in baselines.items():
        own = rows[strata[rows] == stratum]
        total += [sample.case_weights[own] @ np.exp(-H0 * risks[own]) for H0 in baseline]
    return Prediction(times, total / sample.case_weights[rows].sum(), is_staircase=True)
