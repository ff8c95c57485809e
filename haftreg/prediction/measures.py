"""The kinds of quantity that are averaged or compared, with their ranges and their intervals."""

from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.errors import warn
from haftreg.model.model import Model
from haftreg.prediction import quantities
from haftreg.prediction.arguments import read_levels, read_times
from haftreg.prediction.delta import Estimates
from haftreg.prediction.intervals import Columns, bounded_interval, survival_columns
from haftreg.prediction.means import mean

MEASURES = ("difference", "ratio")

QUANTITIES = {
    "quantile": quantities.quantile,
    "survival": quantities.survival,
    "hazard": quantities.hazard,
    "rmst": mean,
}


class Asked(NamedTuple):
    """A kind of quantity, and the levels or times at which it is wanted."""

    kind: str
    at: Array
    low: float
    high: Array | float
    """The bounds of the quantity."""

    @classmethod
    def read(cls, model: Model, kind: str, at: Any) -> "Asked":
        origin = 0.0 if model.family.log else -np.inf
        if kind == "quantile":
            return cls(kind, read_levels(at, "at"), origin, np.inf)
        times = read_times(model, at, "at")
        if kind == "rmst":
            return cls(kind, times, origin, times)
        return cls(kind, times, 0.0, 1.0 if kind == "survival" else np.inf)

    @property
    def column(self) -> str:
        return "q" if self.kind == "quantile" else "time"

    def interval(self, found: Estimates, z: float) -> Columns:
        if self.kind != "survival":
            return bounded_interval(found.value, found.se, z, self.low, self.high)
        alive = np.minimum(found.value, 1.0)
        columns = survival_columns(-np.log(alive), found.se / alive, z)
        return columns._replace(estimate=alive, se=found.se)


def compared(
    found: Estimates, reference: Estimates, measure: str, z: float, widest: Array | float
) -> Columns:
    """Set estimates against a reference. A difference cannot be larger than `widest`."""
    finite = np.isfinite(found.value) & np.isfinite(reference.value)
    if measure == "difference":
        difference = Estimates(found.value - reference.value, found.root - reference.root)
        se = np.where(finite, difference.se, np.nan)
        lower, upper = difference.value - z * se, difference.value + z * se
        return Columns(difference.value, se, np.maximum(lower, -widest), np.minimum(upper, widest))
    undefined = (found.value <= 0) | (reference.value <= 0)
    if undefined.any():
        warn(
            "A ratio is NaN where one of its two values is zero or negative. "
            "Use measure='difference'."
        )
    ratio = np.where(undefined, np.nan, found.value / reference.value)
    log_root = found.root / found.value[..., None] - reference.root / reference.value[..., None]
    se = np.where(finite, ratio * Estimates(ratio, log_root).se, np.nan)
    return bounded_interval(ratio, se, z, 0.0)
