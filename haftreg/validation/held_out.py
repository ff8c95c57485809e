"""The rows to score, with each model's predictions for them: new data, or the folds of its own."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from haftreg._types import Array, Seed
from haftreg.data.frame import Frame, Rows
from haftreg.data.inputs import read_inputs
from haftreg.design.cases import Cases
from haftreg.design.dropping import count_gaps
from haftreg.design.sample import Sample, select_rows
from haftreg.diagnostics.folds import make_folds
from haftreg.errors import ConvergenceWarning, DataError, HaftError, count, held_warnings, warn
from haftreg.formula.syntax import Formula, group_columns
from haftreg.report.wording import dropped_notes
from haftreg.runtime import generator, run_tasks
from haftreg.validation.predictors import Predicted, Predictor


@dataclass(frozen=True)
class HeldOutRows:
    """The rows that every model could predict."""

    cases: Cases
    is_sandwich: bool
    """Whether the weights are sampling weights, and not counts."""
    predictions: Mapping[str, list[Predicted]]
    """For each model, a fit's predictions for each fold. New data are one fold."""
    kept: Array
    """Where these rows are among those that the predictions count in."""
    n_before: int
    n_folds: int | None
    notes: list[str]

    @property
    def folds(self) -> list[Array]:
        pieces = next(iter(self.predictions.values()))
        places = (np.flatnonzero(np.isin(self.kept, each.rows)) for each in pieces)
        return [rows for rows in places if len(rows)]

    def gather(self, name: str, ask: Callable[[Predicted, Array], Array | None]) -> Array | None:
        """Collect a value for each row, by asking each fit with the places of its own rows."""
        values = np.full(self.n_before, np.nan)
        places = np.zeros(self.n_before, dtype=np.intp)  # A row that is not kept can be any other.
        places[self.kept] = np.arange(len(self.kept))
        for predicted in self.predictions[name]:
            with np.errstate(all="ignore"):
                own = ask(predicted, places[predicted.rows])
            if own is None:
                return None
            values[predicted.rows] = own
        return values[self.kept]

    def cumulative_hazard(self, name: str, times: Array | float) -> Array:
        """Return each row's predicted cumulative hazard, at one time or at its own."""
        each = np.broadcast_to(times, len(self.kept))
        found = self.gather(name, lambda predicted, rows: predicted.cumulative_hazard(each[rows]))
        assert found is not None
        return found


def new_rows(
    models: Mapping[str, Predictor], newdata: Any, namespace: Mapping[str, Any]
) -> HeldOutRows:
    frame = Frame.of(newdata, copy=False)
    notes: list[str] = []
    sample, *others = (_outcomes(model, frame, namespace, notes) for model in models.values())
    if not all(np.array_equal(sample.positions, each.positions) for each in others):
        raise HaftError("The models' responses are missing in different rows. Use complete rows.")
    _check_agree(sample, others)
    table = frame.table.iloc[sample.positions]
    predictions = {name: [model.predict(table)] for name, model in models.items()}
    kept = _predicted_by_all(predictions)
    dropped = Counter(sample.dropped) + Counter({"with no prediction": len(sample) - len(kept)})
    is_sandwich = next(iter(models.values())).is_sandwich
    notes = [*dict.fromkeys(notes), *dropped_notes(dropped), *sample.notes]
    notes += _missing_covariates(models, Rows(frame, np.delete(sample.positions, kept)))
    return HeldOutRows(
        _take(sample, kept), is_sandwich, _with_rows(predictions), kept, len(sample), None, notes
    )


def _missing_covariates(models: Mapping[str, Predictor], lost: Rows) -> list[str]:
    """Name the covariates that are missing in the rows with no prediction."""
    names = dict.fromkeys(name for model in models.values() for name in model.columns)
    gaps = {name: gap for name in names if (gap := lost.column(name).missing) is not None}
    if not gaps:
        return []
    return [f"The rows with no prediction have missing values in {count_gaps(gaps)}."]


def _outcomes(
    model: Predictor, frame: Frame, namespace: Mapping[str, Any], notes: list[str]
) -> Sample:
    """Read the response in new data, with the fit's weights and clusters if they are there too."""
    summary, group, cluster = model.summary, model.formula.group, model.formula.cluster
    if cluster is None and model.sample is not None:
        cluster = model.sample.inputs.cluster_name
    weights = summary.weights_name if summary.weights_name in frame.names else None
    cluster = cluster if cluster in frame.names else None
    if group is not None and not frame.names.keys() >= set(group_columns(group, frame.names)):
        group = None
    if summary.total_weight is not None and weights is None:
        notes.append(
            "The fit has weights, but the new data lack their column, so each row counts once."
        )
    if (summary.n_clusters or summary.n_groups) and not (cluster or group):
        notes.append(
            "The fit's clusters or groups were not found in the new data, so the intervals "
            "take their rows as independent."
        )
    inputs = replace(read_inputs(frame.table, weights, cluster=cluster), captured=model.namespace)
    return select_rows(
        inputs, Formula.of(model.formula.response, {}, group), namespace, model.is_on_log_time
    )


def folds_of(
    models: Mapping[str, Predictor], folds: Any, rng: Seed, n_jobs: int, progress: bool | None
) -> HeldOutRows:
    """Deal the independent units into folds, which are the same for every model."""
    sample, *others = (model.sample for model in models.values() if model.sample is not None)
    _check_agree(sample, others)
    units = min((each.units for each in (sample, *others)), key=np.max)  # The coarsest.
    n_units = int(units.max()) + 1
    if (
        isinstance(folds, bool)
        or not isinstance(folds, int | np.integer)
        or not 2 <= folds <= n_units
    ):
        raise HaftError(f"`folds` must be a whole number from 2 to {n_units:,}, not {folds!r}.")
    tests = make_folds(units, int(folds), generator(rng))
    answers = run_tasks(partial(_predict_fold, models), tests, n_jobs, progress, "Cross-validation")
    predictions = {
        name: [x[name] for x in answers if isinstance(x[name], Predicted)] for name in models
    }
    reasons = [each for answer in answers for each in answer.values() if isinstance(each, str)]
    kept, notes = _predicted_by_all(predictions, " ".join(reasons[:1])), []
    if len(kept) < len(sample):
        why = "They have a level that the other folds lack."
        if reasons:
            why = f"The fit failed in {count(len(reasons), 'fold')}. {reasons[0]}"
        notes.append(
            f"{count(len(sample) - len(kept), 'row')} could not be predicted and scored. {why}"
        )
        warn(notes[0], ConvergenceWarning)
    unsearched = [name for name, model in models.items() if not model.is_searched]
    if 0 < len(unsearched) < len(models):
        notes.append(
            f"The terms of {' and '.join(unsearched)} are taken as given. If they were chosen "
            "from these rows, those scores are optimistic."
        )
    cases = replace(sample.cases, clusters=units if n_units < len(sample) else None, groups=None)
    is_sandwich = next(iter(models.values())).is_sandwich
    return HeldOutRows(
        _take(cases, kept),
        is_sandwich,
        _with_rows(predictions),
        kept,
        len(sample),
        int(folds),
        notes,
    )


def _predict_fold(models: Mapping[str, Predictor], test: Array) -> dict[str, Any]:
    with held_warnings():  # The fits themselves have given any that are about the data.
        return {name: model.predict_fold(test) for name, model in models.items()}


def _check_agree(sample: Sample, others: list[Sample]) -> None:
    if any(len(each) != len(sample) or sample.differences(each, 0.0) for each in others):
        raise HaftError(
            "The models have different rows, responses or weights, so their scores cannot be "
            "compared. Fit them to the same complete rows, with one response."
        )


def _predicted_by_all(predictions: Mapping[str, list[Predicted]], reason: str = "") -> Array:
    by_model = [np.concatenate([[], *(each.rows for each in own)]) for own in predictions.values()]
    kept = np.sort(reduce(np.intersect1d, by_model)).astype(np.intp)
    if not len(kept):
        raise DataError(f"No row could be predicted. {reason or 'Look for missing values.'}")
    return kept


def _with_rows(predictions: Mapping[str, list[Predicted]]) -> dict[str, list[Predicted]]:
    return {name: [each for each in own if len(each.rows)] for name, own in predictions.items()}


def _take(cases: Cases, rows: Array) -> Cases:
    taken = cases.take(rows)
    return replace(taken, times=taken.times.with_ties_merged())
