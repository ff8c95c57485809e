"""Profile-likelihood intervals for each subject's quantiles and survival."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.lifetime import Lifetime
from haftreg.distributions.predictors import lifetime
from haftreg.engine.intervals.profile import Constraint, RowPredictors
from haftreg.errors import name_rows
from haftreg.inference.profile import make_profiler, warn_of_lost, warn_of_unbounded
from haftreg.model.model import Model
from haftreg.prediction.individual import Request, read_curve, warn_if_never
from haftreg.prediction.intervals import PredictionColumns, as_survival
from haftreg.prediction.quantities import Quantity
from haftreg.runtime import progress_bar

_STEP = 1e-5


@dataclass(frozen=True)
class _OfLogHazard(Constraint):
    """A constraint c = log H(y) - h, where H is a subject's cumulative hazard from `start`.

    Times are on the linear model's scale. One of y and h is fixed, and the other follows psi.
    """

    family: Family
    start: float

    @abstractmethod
    def _y_and_h(self, psi: float) -> tuple[float, float]: ...

    def _life(self, predictors: RowPredictors, *, with_gradient: bool = True) -> Lifetime:
        arrays = {part: np.array([[value]]) for part, value in predictors.items()}
        life = lifetime(self.family, arrays, with_gradient=with_gradient)
        return life if self.start == -math.inf else life.given(np.array([[self.start]]))

    def gap(self, predictors: RowPredictors, psi: float) -> tuple[float, Array]:
        y, h = self._y_and_h(psi)
        log_survival, gradient = self._life(predictors).log_survival(np.array([[y]]))
        slopes = np.array([np.asarray(gradient.get(part, 0.0)).item() for part in predictors])
        return float(np.log(-log_survival.item()) - h), slopes / log_survival.item()

    def curvature(self, predictors: RowPredictors, psi: float, gradient: Array) -> Array:
        second = np.zeros((len(gradient), len(gradient)))
        for k, (part, value) in enumerate(predictors.items()):
            if math.isfinite(value):
                step = _STEP * np.exp(predictors["scale"] / 2) if part == "location" else _STEP
                _, moved = self.gap({**predictors, part: value + step}, psi)
                second[k] = (moved - gradient) / step
        return (second + second.T) / 2


@dataclass(frozen=True)
class Quantile(_OfLogHazard):
    """A quantile y. psi is y itself, or log(y - start) if the subject has survived to a start.

    H is finite even where a cured fraction makes the quantile infinite.
    """

    q: float

    def to_y(self, psi: float) -> float:
        return psi if self.start == -math.inf else float(self.start + np.exp(psi))

    def to_psi(self, y: float) -> float:
        return y if self.start == -math.inf else float(np.log(y - self.start))

    def _y_and_h(self, psi: float) -> tuple[float, float]:
        return self.to_y(psi), math.log(-math.log1p(-self.q))

    @property
    def longest_first_step(self) -> float:
        return 1.0 if self.family.log or self.start > -math.inf else math.inf

    def value(self, predictors: RowPredictors) -> float:
        life = self._life(predictors, with_gradient=False)
        return self.to_psi(life.quantile(np.log1p([[-self.q]])).value.item())

    def slope(self, predictors: RowPredictors, psi: float) -> float:
        life, y = self._life(predictors, with_gradient=False), np.array([[self.to_y(psi)]])
        in_y = (life.hazard(y).value / -life.log_survival(y).value).item()
        return float(in_y if self.start == -math.inf else in_y * np.exp(psi))


@dataclass(frozen=True)
class LogCumulativeHazard(_OfLogHazard):
    """psi = log H(y), at a fixed y."""

    y: float

    def _y_and_h(self, psi: float) -> tuple[float, float]:
        return self.y, psi

    def value(self, predictors: RowPredictors) -> float:
        return self.gap(predictors, 0.0)[0]

    def slope(self, predictors: RowPredictors, psi: float) -> float:
        return -1.0


_Row = tuple[dict[str, Array], dict[str, float], Family, float]
"""The first four members of a subject's constraint."""


def predict_quantile_by_profile(
    model: Model, newdata: Any, q: Any, given: Any, level: float
) -> pd.DataFrame:
    """Return the frame of `predict_quantile`, with the ends of profile intervals."""
    quantity, profiler = Quantity.read(model, "quantile", q, "q"), make_profiler(model, level)
    request, family = Request.read(quantity, newdata, given, level, wald=False), model.family
    last = float(family.transform(np.array(model.sample_summary.span[1])))

    def ends(row: _Row, q: float, estimate: float) -> tuple[Array, bool]:
        quantile = Quantile(*row, q)
        psi = quantile.to_psi(float(family.transform(np.array(estimate))))
        # For an infinite estimate, search from the end of the follow-up.
        found = profiler.interval(quantile, psi, quantile.to_psi(max(last, quantile.start + 1)))
        times = family.time(np.array([quantile.to_y(end) for end in found]))
        return times, bool(np.isinf(found).any() and np.isfinite(estimate))

    def finish(found: PredictionColumns, rows: slice) -> PredictionColumns:
        estimate, lower, upper = (
            np.maximum(x, request.earliest(rows))
            for x in (found.estimate, found.lower, found.upper)
        )
        return PredictionColumns(estimate, found.se, lower, upper)

    table = _frame(request, ends, finish)
    warn_if_never(model, request.subjects.labels, table["estimate"])
    return table


def predict_survival_by_profile(
    model: Model, newdata: Any, times: Any, given: Any, level: float, *, paired: bool
) -> pd.DataFrame:
    """Return the frame of `predict_survival`, with the ends of profile intervals."""
    profiler = make_profiler(model, level)

    def ends(row: _Row, time: float, H: float) -> tuple[Array, bool]:
        if not 0 < H < math.inf:  # Survival is certain, or beyond the range of the numbers.
            return np.array([H, H]), False
        constraint = LogCumulativeHazard(*row, float(model.family.transform(np.array(time))))
        found = profiler.interval(constraint, math.log(H), math.log(H))
        return np.exp(found), bool(np.isinf(found).any())

    request, own_times = read_curve(
        model, "cumulative_hazard", newdata, times, given, level, paired=paired, wald=False
    )
    table = _frame(request, ends, lambda found, _: as_survival(found))
    return table if own_times is None else table.assign(time=own_times)


def _frame(
    request: Request,
    ends: Callable[[_Row, float, float], tuple[Array, bool]],
    finish: Callable[[PredictionColumns, slice], PredictionColumns],
) -> pd.DataFrame:
    """Find the interval of each distinct subject at each value of `at`, and tabulate them.

    `ends` takes that value and the estimate. It gives the interval, and whether it lacks an end.
    """
    subjects, family = request.subjects, request.quantity.model.family
    n = len(subjects.complete)
    starts = family.transform(np.broadcast_to(request.earliest(slice(None)), (n, 1))[:, 0])
    at = np.broadcast_to(request.quantity.at, (n, request.quantity.at.shape[-1]))
    unbounded, lost = np.zeros((2, n), dtype=bool)
    known: dict[tuple[float, ...], tuple[Array, bool]] = {}

    def columns(estimate: Array, se: Array, z: Any, rows: slice) -> PredictionColumns:
        limits = np.empty((2, *estimate.shape))
        for i, j in np.ndindex(estimate.shape):
            row = rows.start + i
            own = {part: x[:, 0] for part, x in subjects.design(slice(row, row + 1)).items()}
            offsets = {part: float(x[row]) for part, x in subjects.matrices.offsets.items()}
            key = (*np.concatenate(list(own.values())), *offsets.values(), starts[row], at[row, j])
            if key not in known:
                subject = (own, offsets, family, float(starts[row]))
                known[key] = ends(subject, float(at[row, j]), float(estimate[i, j]))
            limits[:, i, j], lacks_an_end = known[key]
            unbounded[row] |= lacks_an_end
            lost[row] |= np.isnan(limits[:, i, j]).any()
            bar.update()
        return finish(PredictionColumns(estimate, se, *limits), rows)

    with progress_bar(None, "Profile intervals", "interval", at.size) as bar:
        table = request.frame(columns)
    if unbounded.any():
        warn_of_unbounded(name_rows(subjects.labels[subjects.complete[unbounded]]))
    if lost.any():
        warn_of_lost(name_rows(subjects.labels[subjects.complete[lost]]))
    return table
