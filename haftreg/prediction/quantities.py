"""Each predicted quantity, on the user's clock, with its gradient in the predictors.

Subjects run down the first axis and the asked values along the second. The caller silences
numpy's floating-point warnings.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from haftreg._types import Array
from haftreg.distributions.lifetime import Lifetime, Value, chain, choose, exp_of
from haftreg.distributions.predictors import Distributions, Predictors
from haftreg.errors import HaftError
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction.intervals import (
    Estimates,
    PredictionColumns,
    bounded_interval,
    compared,
    survival_columns,
)
from haftreg.prediction.means import mean
from haftreg.prediction.subjects import Subjects, read_levels, read_subjects, read_times

MEASURES = ("difference", "ratio")

_ROWS_AT_ONCE = 1 << 11


def quantile(life: Lifetime, q: Array) -> Value:
    y = life.quantile(np.log1p(-q))
    return exp_of(y) if life.family.log else y


def cumulative_hazard(life: Lifetime, time: Array) -> Value:
    log_survival = life.log_survival(life.family.transform(time))
    return chain(0.0 - log_survival.value, (-1.0, log_survival))


def survival(life: Lifetime, time: Array) -> Value:
    return exp_of(life.log_survival(life.family.transform(time)))


def hazard(life: Lifetime, time: Array) -> Value:
    if not life.family.log:
        return life.hazard(time)
    of_log_time = life.hazard(np.log(time))
    found = chain(of_log_time.value / time, (1 / time, of_log_time))
    return choose(time == 0, life.hazard_at_origin(), found) if (time == 0).any() else found


_FUNCTIONS: dict[str, Callable[[Lifetime, Array], Value]] = {
    "quantile": quantile,
    "survival": survival,
    "hazard": hazard,
    "cumulative_hazard": cumulative_hazard,
    "rmst": mean,
    "mean": mean,
}


@dataclass(frozen=True)
class Quantity:
    """What a fit is asked for: a function of a subject's lifetime, at some levels or times."""

    model: Model
    kind: str
    at: Array
    """The same values for every subject, or a row of them for each."""

    cells_at_once: ClassVar[int] = 1 << 16

    @classmethod
    def read(cls, model: Model, kind: str, at: Any, argument: str = "at") -> "Quantity":
        if kind == "quantile":
            return cls(model, kind, read_levels(at, argument))
        if kind == "mean":
            if at is not None:
                raise HaftError(
                    f"kind='mean' takes no `{argument}`. Up to a time, the mean is kind='rmst'."
                )
            return cls(model, kind, np.array([np.inf]))
        return cls(model, kind, read_times(model, at, argument))

    @property
    def models(self) -> list[Model]:
        return [self.model]

    @property
    def column(self) -> str:
        """The name of `at` in a frame."""
        return "q" if self.kind == "quantile" else "time"

    @property
    def outcomes(self) -> tuple[int, ...]:
        """The sizes of any axes that its values have before those of the subjects and of `at`."""
        return ()

    @property
    def bounds(self) -> tuple[float, Array | float]:
        if self.kind == "quantile":
            return self.model.family.origin, np.inf
        if self.kind in ("rmst", "mean"):
            return self.model.family.origin, self.at
        return 0.0, np.inf if self.kind in ("hazard", "cumulative_hazard") else 1.0

    def critical_value(self, level: float, root: Array | None = None) -> Any:
        """Return the z or t of estimates with some rows of the covariance's root.

        Without those, or with several models, the fewest degrees of freedom err on the wide side.
        """
        if root is not None and len(self.models) == 1:
            return critical_value(level, self.model.estimate.df(root))
        return critical_value(level, min(model.estimate.df_resid for model in self.models))

    def warn_if_doubtful(self, *, is_conditional: bool = False, wald: bool = True) -> None:
        from_zero = self.kind != "hazard" and not is_conditional
        self.model.warn_if_doubtful(from_zero=from_zero, wald=wald)

    def subjects(self, newdata: Any) -> Subjects:
        return read_subjects(self.model, newdata)

    def evaluate(self, predictors: Predictors, at: Array, given: Array | None) -> Value:
        """Return the quantity as (subject, value), given each subject's predictors."""
        life = Distributions(self.model.family, predictors).lifetime(given, with_gradient=True)
        return _FUNCTIONS[self.kind](life, at)

    def blocks(
        self, subjects: Subjects, given: Array | None = None
    ) -> Iterator[tuple[slice, Value]]:
        """Evaluate a few subjects at a time, so that memory stays near the answer's size."""
        width = self.at.shape[-1]
        stride = max(1, min(_ROWS_AT_ONCE, self.cells_at_once // width))
        for start in range(0, len(subjects.complete), stride):
            rows = slice(start, start + stride)
            value, gradient = self.evaluate(
                {part: values[rows] for part, values in subjects.predictors.items()},
                self.at[None] if self.at.ndim == 1 else self.at[rows],
                None if given is None else given[rows],
            )
            shape = (*self.outcomes, len(subjects.complete[rows]), width)
            gradient = {part: np.broadcast_to(slope, shape) for part, slope in gradient.items()}
            yield rows, Value(np.broadcast_to(value, shape), gradient)

    def values(self, subjects: Subjects, given: Array | None = None) -> Array:
        """Return the quantity alone, as (subject, value)."""
        found = np.empty((len(subjects.complete), self.at.shape[-1]))
        with np.errstate(all="ignore"):
            for rows, block in self.blocks(subjects, given):
                found[rows] = block.value
        return found

    def interval(self, estimate: Array, se: Array, z: float) -> PredictionColumns:
        if self.kind != "survival":
            return bounded_interval(estimate, se, z, *self.bounds)
        alive = np.minimum(estimate, 1.0)
        return survival_columns(-np.log(alive), se / alive, z)._replace(estimate=alive, se=se)

    def columns(self, found: Estimates, level: float) -> PredictionColumns:
        """Give some estimates their errors and intervals."""
        with np.errstate(all="ignore"):
            return self.interval(found.value, found.se, self.critical_value(level, found.root))

    def against(
        self, found: Estimates, reference: Estimates, measure: str, level: float
    ) -> PredictionColumns:
        (low, high), critical = self.bounds, partial(self.critical_value, level)
        return compared(found, reference, measure, critical, widest=high - low)
