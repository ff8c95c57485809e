"""validate(): every measure at every time, as a report."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.design.cases import Cases
from haftreg.engine.observations import EXACT
from haftreg.errors import DataError, HaftError, count, listing, warn
from haftreg.formula.syntax import split_formula
from haftreg.inference.wald import critical_value
from haftreg.model.sample_summary import known_to_have_failed
from haftreg.numerics.interpolation import weighted_quantiles
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.intervals import PredictionColumns, bounded_interval
from haftreg.prediction.subjects import read_numbers
from haftreg.report.blocks import ABSENT, Block, Note, Pairs, Table, percent, with_limits
from haftreg.report.report import Report
from haftreg.report.wording import events, total
from haftreg.validation import calibration
from haftreg.validation.held_out import HeldOutRows, folds_of, new_rows
from haftreg.validation.measures import Horizon, Measure, ScoredRows
from haftreg.validation.predictors import Predictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MeasureAt = tuple[str, float | None]
"""A measure, and its time if it has one."""
ByModel = Mapping[str, dict[MeasureAt, Measure]]

_MEASURES = {
    # Each one's title, and the bounds that its interval keeps within.
    "log_likelihood": ("Log-likelihood per row", -math.inf, math.inf),
    "concordance": ("Harrell's C", 0.0, 1.0),
    "uno": ("Uno's C", 0.0, 1.0),
    "brier": ("Brier score", 0.0, 1.0),
    "ipa": ("Index of prediction accuracy", -math.inf, math.inf),
    "auc": ("AUC", 0.0, 1.0),
    "observed_expected": ("Observed / expected", 0.0, math.inf),
    "slope": ("Calibration slope", -math.inf, math.inf),
}
_HOW_TO_READ = (
    "Higher is better for the log-likelihood, each C, the AUC and the index of prediction "
    "accuracy, which is the share of the Kaplan-Meier curve's Brier score that the model removes. "
    "Lower is better for the Brier score. Observed / expected and the slope should be near 1."
)
_OF_FOLDS = (
    "Each fold was predicted by a fit to the others, which repeated any search and smoothing. "
    "Only rows of one fold are compared with each other. The intervals do not allow for the "
    "variability of those fits."
)


def validate(
    models: Mapping[str, Predictor],
    newdata: Any,
    times: Any,
    folds: int,
    level: float,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
    namespace: Mapping[str, Any],
    *,
    is_comparison: bool = False,
) -> "Validation":
    critical_value(level)
    asked = None if times is None else np.unique(read_numbers(times, "times"))
    for model in models.values():
        model.check(on_new_data=newdata is not None)
    if newdata is None:
        rows = folds_of(models, folds, rng, n_jobs, progress)
    else:
        rows = new_rows(models, newdata, namespace)
    if _obstacle(rows.cases) is not None:
        horizons = np.empty(0)
    else:
        horizons = _round_times(rows.cases) if asked is None else _checked(rows.cases, asked)
    for name, model in models.items():
        if (horizons > model.summary.span[1]).any():
            warn(
                f"The follow-up of the {name} fit ends by time {model.summary.span[1]:g}, so its "
                "predictions at later times are extrapolated."
            )
    with np.errstate(all="ignore"):
        scored = ScoredRows(rows.cases.times, rows.cases.case_weights, rows.folds)
        found = {name: _measures(rows, name, scored, horizons) for name in models}
        return Validation(
            rows, found, {name: each.text for name, each in models.items()}, level, is_comparison
        )


def _obstacle(cases: Cases) -> str | None:
    """Name what rules out the measures at a time, which need every row watched from the start."""
    times = cases.times
    if not times.is_right_censored:
        return "left or interval censoring"
    if times.entry is not None and (times.entry > min(0.0, times.time.min())).any():
        return "delayed entry"
    return None


def _checked(cases: Cases, times: Array) -> Array:
    last = cases.times.time.max()
    late = ~(times < last)
    if late.any():
        usable = cases.times.time[cases.times.time < last].max(initial=-np.inf)
        raise DataError(
            f"Nobody is at risk after time {listing(times[late])}: the follow-up ends at "
            f"{last:.10g}. The last usable time that is recorded is {usable:.10g}."
        )
    first = cases.times.time[cases.times.kind == EXACT].min(initial=np.inf)
    if (times < first).any():
        raise DataError(
            f"There is no event by time {listing(times[times < first])}, so there is nothing to "
            f"score. The first is at {first:.10g}."
        )
    return times


def _round_times(cases: Cases) -> Array:
    """Choose three to six round times, from the first event to where a tenth are still at risk."""
    times = cases.times
    first = times.time[times.kind == EXACT].min(initial=np.inf)
    (last,) = weighted_quantiles(times.time, cases.weights, [0.9])
    if not first < last:
        return np.array([first] if first < times.time.max() else [])
    steps = 10.0 ** math.floor(math.log10((last - first) / 6)) * np.array([1, 2, 2.5, 5, 10])
    step = steps[steps >= (last - first) / 6][0]
    counts = range(math.ceil(first / step), math.floor(last / step) + 1)
    multiples = np.array([float(f"{k * step:.12g}") for k in counts])
    return multiples[(multiples >= first) & (multiples < times.time.max())]


def _measures(
    rows: HeldOutRows, name: str, scored: ScoredRows, horizons: Array
) -> dict[MeasureAt, Measure]:
    times = scored.times
    found: dict[MeasureAt, Measure] = {}
    logliks = rows.gather(name, lambda predicted, own: predicted.log_likelihood(times.take(own)))
    if logliks is not None:
        found["log_likelihood", None] = scored.mean(logliks)
    risk = rows.gather(name, lambda predicted, _: predicted.risk())
    if times.is_right_censored and risk is not None:
        found["concordance", None] = scored.harrell(risk)
    at_own_time = rows.cumulative_hazard(name, times.time) if len(horizons) else np.empty(0)
    for time in horizons.tolist():
        horizon, H = Horizon(scored, time), rows.cumulative_hazard(name, time)
        for measure in ("uno", "brier", "ipa", "auc", "observed_expected"):
            found[measure, time] = getattr(horizon, measure)(H)
        found["slope", time] = horizon.slope(H, at_own_time)
    return found


def _standard_error(influence: Array, rows: HeldOutRows) -> float:
    """Sum the squared influences of the independent units. A count is so many separate rows."""
    weights, units = rows.cases.case_weights, rows.cases.units_unless_counts(rows.is_sandwich)
    if units is not None:
        return float(np.linalg.norm(np.bincount(units, weights * influence)))
    return math.sqrt(weights @ influence**2)


def _frame(
    rows: HeldOutRows, measures: ByModel, differences: ByModel, level: float
) -> pd.DataFrame:
    """Give each measure an interval within its bounds. A difference of two has none."""
    records, z = [], critical_value(level)
    for name, own in {**measures, **differences}.items():
        for measure, time in sorted(own, key=lambda key: list(_MEASURES).index(key[0])):
            estimate, influence = own[measure, time]
            se = _standard_error(influence, rows)
            bounds = _MEASURES[measure][1:] if name in measures else (-math.inf, math.inf)
            columns = bounded_interval(np.array(estimate), np.array(se), z, *bounds)
            records.append(
                (name, measure, math.nan if time is None else time, *map(float, columns))
            )
    return pd.DataFrame(records, columns=["model", "measure", "time", *PredictionColumns._fields])


class Validation(Report):
    """How well one or several models predict, with a summary's four exports.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> colon = load_colon()
    >>> haft("Surv(time, status) ~ nodes", colon[:600]).validate(colon[600:], times=1000)
    Validation on new data
    ...
    """

    def __init__(
        self,
        rows: HeldOutRows,
        measures: ByModel,
        formulas: Mapping[str, str],
        level: float,
        is_comparison: bool,
    ) -> None:
        self._rows, self._level, self._is_comparison = rows, level, is_comparison
        self._response = split_formula(next(iter(formulas.values()))).response
        (first, reference), *others = measures.items()
        differences = {
            f"{name} - {first}": {
                key: own[key].minus(reference[key]) for key in own if key in reference
            }
            for name, own in others
        }
        frame = _frame(rows, measures, differences, level)
        title = "Validation on new data"
        if rows.n_folds is not None:
            title = f"{rows.n_folds}-fold cross-validation"
        about = [(name if is_comparison else "Formula", text) for name, text in formulas.items()]
        blocks: list[Block] = [Pairs([*about, self._counts()]), self._table(frame)]
        blocks += map(Note, self._notes(frame, len(differences) > 0))
        super().__init__(title, blocks, frame if is_comparison else frame.drop(columns="model"))

    def _counts(self) -> tuple[str, str]:
        cases = self._rows.cases
        totals = np.bincount(cases.times.kind, cases.case_weights, minlength=4).tolist()
        used = f"{len(cases):,}"
        if cases.weights is not None:
            used += f", weighted as {total(sum(totals))}"
        n_units = int(cases.units.max()) + 1
        within = f", in {count(n_units, 'cluster')}" if n_units < len(cases) else ""
        return "Rows scored", f"{used} ({events(known_to_have_failed(totals))}){within}"

    def _table(self, frame: pd.DataFrame) -> Table:
        models, rows, indented = list(dict.fromkeys(frame["model"])), [], set()
        for measure, (title, _, _) in _MEASURES.items():
            of_measure = frame[frame["measure"] == measure]
            has_times = of_measure["time"].notna().any()
            if has_times:
                rows.append([title, *[""] * len(models)])
            for time, own in of_measure.groupby("time", dropna=False):
                cells = dict.fromkeys(models, ABSENT)
                for x in own.dropna(subset="estimate").itertuples():
                    cells[x.model] = with_limits(x.estimate, x.lower, x.upper, 3, ratio=False)
                if has_times:
                    indented.add(len(rows))
                rows.append([f"at time {time:.10g}" if has_times else title, *cells.values()])
        header = models if self._is_comparison else [f"estimate ({percent(self._level)} CI)"]
        return Table("", ["", *header], rows, indented=frozenset(indented))

    def _notes(self, frame: pd.DataFrame, has_differences: bool) -> list[str]:
        obstacle = _obstacle(self._rows.cases)
        notes = [_HOW_TO_READ]
        if obstacle is not None:
            notes = [
                f"The measures at a time are not available for rows with {obstacle}. They need "
                "rows that are observed from time zero until an event or right censoring."
            ]
        if self._is_comparison:
            notes.append(f"Each figure has its {percent(self._level)} confidence interval.")
        if has_differences:
            notes[-1] += " A difference is paired, row by row."
        with_density = frame.loc[frame["measure"] == "log_likelihood", "model"]
        if set(with_density) != set(frame["model"]):
            notes.append("A Cox model has no density, and so no log-likelihood of new rows.")
        if frame["estimate"].isna().any():
            notes.append(
                "A measure is missing where the predictions do not vary, or no pair of rows "
                "can be compared."
            )
        return [*notes, *([] if self._rows.n_folds is None else [_OF_FOLDS]), *self._rows.notes]

    def plot_calibration(
        self, time: float, *, labels: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the observed risk of an event by a time against the predicted risk.

        The points are the Kaplan-Meier risks of groups with like predictions, with their intervals.
        The curve smooths the same. A histogram at the foot shows the spread of the predictions.

        Parameters
        ----------
        time : float
            Any time within the follow-up.
        labels : dict, optional
            Words for the models, and under "time" for the time.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + nodes", load_colon())
        >>> ax = fit.validate(rng=1).plot_calibration(1825)
        """
        obstacle = _obstacle(self._rows.cases)
        if obstacle is not None:
            raise HaftError(f"plot_calibration() is not available for rows with {obstacle}.")
        if np.ndim(time):
            raise DataError("plot_calibration() takes one time. Call again for each further time.")
        (at,) = _checked(self._rows.cases, read_numbers(time, "time"))
        words = FigureLabels(labels, response=self._response, others=self._rows.predictions)
        rows = replace(self._rows, predictions=words.renamed(self._rows.predictions))
        return calibration.plot(rows, float(at), self._level, words, ax, named=self._is_comparison)
