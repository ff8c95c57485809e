"""Breslow's baseline hazard, and with it a Cox model's predictions, for curves and validation."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.candidates import CoxCandidates
from haftreg.cox_model.fitting import CoxModel, fit_cox, stratum_codes
from haftreg.data.frame import Frame, Rows
from haftreg.design.cases import Cases
from haftreg.design.matrices import code
from haftreg.design.sample import Sample
from haftreg.diagnostics.nonparametric import at_risk, count_events
from haftreg.engine.observations import EXACT
from haftreg.errors import DataError, HaftError, listing
from haftreg.model.sample_summary import SampleSummary
from haftreg.selection.refitting import sample_for
from haftreg.selection.search import plans_of, repeat
from haftreg.validation.predictors import Predicted, Predictor


def breslow(cases: Cases, risks: Array, strata: Array) -> pd.DataFrame:
    """Return the cumulative baseline hazard at each recorded time, with a column for each stratum.

    lifelines' is the same, except that it takes every row as at risk from time zero.
    """
    merged, columns = cases.times.with_ties_merged(), {}
    recorded = np.unique(merged.time)
    for stratum, rows in pd.Series(strata).groupby(strata).indices.items():
        times, weights = merged.take(rows), cases.case_weights[rows]
        at, events = count_events(times, weights)
        hazard = np.cumsum(events / at_risk(times, weights * risks[rows], at))
        columns[stratum] = np.append(0.0, hazard)[np.searchsorted(at, recorded, side="right")]
    return pd.DataFrame(columns, recorded)


@dataclass(frozen=True)
class ProportionalHazards(Predicted):
    """Some rows, each with the cumulative hazard H0(t) r of its stratum's baseline H0."""

    rows: Array
    relative_hazards: Array
    columns: Array
    """Each row's stratum, as a column of `baseline`."""
    baseline: pd.DataFrame
    typical_time: float

    def cumulative_hazard(self, times: Array) -> Array:
        """Beyond the fitted follow-up, the baseline stays at its last value."""
        steps = np.vstack([np.zeros(self.baseline.shape[1]), self.baseline.to_numpy()])
        places = np.searchsorted(self.baseline.index, times, side="right")
        return steps[places, self.columns] * self.relative_hazards

    def risk(self) -> Array:
        """Within a stratum, this ranks as the linear predictor does."""
        return self.cumulative_hazard(np.full(len(self.rows), self.typical_time))


def _predicted(
    model: CoxModel, rows: Array, columns: list[Array], strata: Array
) -> ProportionalHazards:
    """Predict for some rows, given their columns and their strata. A new stratum is left out."""
    sample, fitted = model.sample, model.log_hazard_ratios()
    centre = fitted.mean()
    baseline = breslow(sample, np.exp(fitted - centre), stratum_codes(model.design.formula, sample))
    places = baseline.columns.get_indexer(strata)
    relative, known = np.exp(model.log_hazard_ratios(columns) - centre), places >= 0
    typical_time = float(np.median(sample.times.time[sample.times.kind == EXACT]))
    return ProportionalHazards(rows[known], relative[known], places[known], baseline, typical_time)


def predict_rows(model: CoxModel, sample: Sample, rows: Array) -> ProportionalHazards:
    """Predict for some rows of the fit's sample, or of the one that it was drawn from."""
    columns = model.design.fitted(sample).take(rows).columns["location"]
    return _predicted(model, rows, columns, stratum_codes(model.design.formula, sample)[rows])


def predict_new(model: CoxModel, frame: Frame) -> ProportionalHazards:
    """Predict for the rows of new data that have no missing value."""
    _, rows, matrices = code(model.design, frame)
    strata, source = np.zeros(len(rows), dtype=np.intp), model.design.formula.strata
    if source is not None:
        variable, _ = model.sample.learned(source)
        absent = [name for name in variable.expression.columns if name not in frame.names]
        if absent:
            raise DataError(f"The new data lack {listing(absent)}, which the strata need.")
        gaps = variable.evaluate(Rows(frame, rows)).gaps()
        if gaps is not None:
            rows, matrices = rows[~gaps], matrices.take(np.flatnonzero(~gaps))
        (strata,) = variable.apply(frame, rows)
    return _predicted(model, rows, matrices.columns["location"], strata)


class CoxPredictor(Predictor):
    is_on_log_time = False

    def __init__(self, model: CoxModel) -> None:
        self.model, self.text, self.formula = model, model.text, model.design.formula
        self.summary, self.sample = SampleSummary.of(model.sample), model.sample
        self.columns = model.design.columns
        self.is_sandwich = model.is_sandwich
        self._plans = plans_of(model.search_history)
        self.is_searched, self.failure = bool(self._plans), model.failure

    def predict(self, table: pd.DataFrame) -> Predicted:
        return predict_new(self.model, Frame(table))

    def predict_fold(self, test: Array) -> Predicted | str:
        whole = sample_for(self._plans, self.formula, self.model.sample, False, "Cross-validation")
        rows = np.delete(np.arange(len(whole)), test)
        sample = whole.resampled(rows, replace(whole.cases.take(rows), clusters=None))
        formula = self.formula
        try:
            if self._plans:
                formula, _ = repeat(self._plans, lambda start: CoxCandidates(start, sample))
            model = fit_cox(formula, sample)
        except HaftError as error:
            return str(error)
        if model.failure is not None:
            return model.failure
        return predict_rows(model, whole, test)
