"""The survival curves of each kind of fit: some subjects', and the mean of its own rows'."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.fitting import CoxModel
from haftreg.model.model import Model
from haftreg.plots.compared import Prediction
from haftreg.prediction.individual import predict_curve
from haftreg.prediction.population import population_average


def of_model(model: Model, newdata: Any, times: Array) -> list[Prediction]:
    found = predict_curve(model, "survival", newdata, times, None, 0.95)["estimate"].to_numpy()
    return [Prediction(times, line) for line in found.reshape(-1, len(times))]


def mean_of_model(model: Model, times: Array) -> Prediction:
    # The figure conditions on the first entry, so no warning about survival from zero applies.
    model = replace(model, facts=replace(model.facts, watched_from=None))
    return Prediction(times, population_average(model, "survival", times)["estimate"].to_numpy())


def of_aft(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    times = times[times > 0]
    table = fitter.predict_survival_function(prepare(newdata), times=times)
    return [Prediction(times, line) for line in table.to_numpy().T]


def of_cox(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[Prediction]:
    """Each curve is a staircase, ending at the last time, or at its stratum's last event."""
    table, curves = prepare(newdata), []
    for i in range(len(table)):
        steps = fitter.predict_survival_function(table.iloc[[i]]).iloc[:, 0]
        steps = (steps.drop_duplicates() if fitter.strata else steps).loc[: times.max()]
        curves.append(
            Prediction(
                np.append(times.min(), steps.index), np.append(1.0, steps), is_staircase=True
            )
        )
    return curves


def mean_of_cox(model: CoxModel, times: Array) -> Prediction:
    """Average exp(-H0(t) r) over the rows, with H0 the baseline of the row's stratum."""
    sample, fitter = model.sample, model.fitter
    table = model.new_table(sample.inputs.frame.table.iloc[sample.positions])
    risk = fitter.predict_partial_hazard(table).reindex(table.index).to_numpy()
    last = min(times.max(), sample.times.time.max())
    times = np.append(times[times < last], last)
    baselines = fitter.baseline_cumulative_hazard_.ffill().reindex(times, method="ffill").fillna(0)
    total = np.zeros(len(times))
    for stratum, baseline in baselines.items():
        own = np.ravel(table[fitter.strata] == stratum) if fitter.strata else slice(None)
        total += [sample.case_weights[own] @ np.exp(-H0 * risk[own]) for H0 in baseline]
    return Prediction(times, total / sample.case_weights.sum(), is_staircase=True)
