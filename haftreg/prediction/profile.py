"""Profile-likelihood intervals for each subject's quantiles."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.lifetime import Lifetime
from haftreg.distributions.predictors import lifetime
from haftreg.engine.intervals.profile import Constraint, Predictors
from haftreg.engine.intervals.profile_ends import Profiler
from haftreg.errors import name_rows
from haftreg.inference.profile import make_profiler, warn_of_lost, warn_of_unbounded
from haftreg.model.model import Model
from haftreg.prediction.individual import Request, warn_if_never
from haftreg.prediction.intervals import PredictionColumns
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects
from haftreg.runtime import progress_bar

_STEP = 1e-5


@dataclass(frozen=True)
class Quantile(Constraint):
    """A subject's quantile y, on the linear model's scale, held by c = log H(y) - log(-log(1 - q)).

    H is the cumulative hazard from `start`. It is finite even where a cured fraction makes the
    quantile infinite. psi is y itself, or log(y - start) if the subject has survived to a start.
    """

    family: Family
    q: float
    start: float

    def to_y(self, psi: float) -> float:
        return psi if self.start == -math.inf else float(self.start + np.exp(psi))

    def to_psi(self, y: float) -> float:
        return y if self.start == -math.inf else float(np.log(y - self.start))

    @property
    def longest_first_step(self) -> float:
        return 1.0 if self.family.log or self.start > -math.inf else math.inf

    def _life(self, predictors: Predictors, *, with_gradient: bool = True) -> Lifetime:
        arrays = {part: np.array([[value]]) for part, value in predictors.items()}
        life = lifetime(self.family, arrays, with_gradient=with_gradient)
        return life if self.start == -math.inf else life.given(np.array([[self.start]]))

    def gap(self, predictors: Predictors, psi: float) -> tuple[float, Array]:
        log_survival, gradient = self._life(predictors).log_survival(np.array([[self.to_y(psi)]]))
        slopes = np.array([np.asarray(gradient.get(part, 0.0)).item() for part in predictors])
        value = np.log(log_survival.item() / math.log1p(-self.q))
        return float(value), slopes / log_survival.item()

    def curvature(self, predictors: Predictors, psi: float, gradient: Array) -> Array:
        second = np.zeros((len(gradient), len(gradient)))
        for k, (part, value) in enumerate(predictors.items()):
            if math.isfinite(value):
                step = _STEP * np.exp(predictors["scale"] / 2) if part == "location" else _STEP
                _, moved = self.gap({**predictors, part: value + step}, psi)
                second[k] = (moved - gradient) / step
        return (second + second.T) / 2

    def slope(self, predictors: Predictors, psi: float) -> float:
        life, y = self._life(predictors, with_gradient=False), np.array([[self.to_y(psi)]])
        in_y = (life.hazard(y).value / -life.log_survival(y).value).item()
        return float(in_y if self.start == -math.inf else in_y * np.exp(psi))


def predict_quantile_by_profile(
    model: Model, newdata: Any, q: Any, given: Any, level: float
) -> pd.DataFrame:
    """Return the frame of `predict_quantile`, with the ends of profile intervals."""
    quantity, profiler = Quantity.read(model, "quantile", q, "q"), make_profiler(model, level)
    request = Request.read(quantity, newdata, given, level, wald=False)
    subjects, levels = request.subjects, quantity.at
    floor = np.broadcast_to(request.earliest(slice(None)), (len(subjects.complete), 1))
    starts = model.family.transform(floor[:, 0])
    unbounded, lost = (np.zeros(len(subjects.complete), dtype=bool) for _ in range(2))
    known: dict[tuple[float, ...], tuple[float, float]] = {}
    bar = progress_bar(None, "Profile intervals", "interval", len(starts) * len(levels))

    def columns(estimate: Array, se: Array, rows: slice) -> PredictionColumns:
        estimate, ends = np.maximum(estimate, floor[rows]), np.empty((*estimate.shape, 2))
        for i, j in np.ndindex(estimate.shape):
            row = rows.start + i
            quantile = _quantile_of(model, subjects, row, float(levels[j]), float(starts[row]))
            covariates = np.concatenate(list(quantile.columns.values()))
            key = (*covariates, *quantile.offsets.values(), quantile.q, quantile.start)
            if key not in known:
                known[key] = _ends(model, profiler, quantile, float(estimate[i, j]))
            unbounded[row] |= np.isinf(known[key]).any() and np.isfinite(estimate[i, j])
            lost[row] |= np.isnan(known[key]).any()
            ends[i, j] = [quantile.to_y(psi) for psi in known[key]]
            bar.update()
        lower, upper = (np.maximum(model.family.time(ends[..., k]), floor[rows]) for k in (0, 1))
        return PredictionColumns(estimate, se, lower, upper)

    with bar:
        table = request.frame(columns)
    warn_if_never(model, subjects.labels, table["estimate"])
    if unbounded.any():
        warn_of_unbounded(name_rows(subjects.labels[subjects.complete[unbounded]]))
    if lost.any():
        warn_of_lost(name_rows(subjects.labels[subjects.complete[lost]]))
    return table


def _quantile_of(model: Model, subjects: Subjects, row: int, q: float, start: float) -> Quantile:
    columns = {part: x[:, 0] for part, x in subjects.design(slice(row, row + 1)).items()}
    offsets = {part: float(values[row]) for part, values in subjects.matrices.offsets.items()}
    return Quantile(columns, offsets, model.family, q, start)


def _ends(
    model: Model, profiler: Profiler, quantile: Quantile, estimate: float
) -> tuple[float, float]:
    """Return the ends in psi. For an infinite estimate, search from the end of the follow-up."""
    psi = quantile.to_psi(float(model.family.transform(np.array(estimate))))
    last = float(model.family.transform(np.array(model.sample_summary.span[1])))
    return profiler.interval(quantile, psi, quantile.to_psi(max(last, quantile.start + 1)))
