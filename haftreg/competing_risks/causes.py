"""The causes' models together, with their joint covariance, and the incidence that they predict."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.competing_risks.integral import incidences
from haftreg.design.matrices import Matrices
from haftreg.distributions.lifetime import Value
from haftreg.distributions.predictors import Distributions, Predictors
from haftreg.engine.fitting.estimate import influence
from haftreg.errors import ConvergenceWarning, listing, name_rows, warn
from haftreg.model.model import Model
from haftreg.numerics.linear_algebra import totals_by, triangular_factor
from haftreg.prediction.intervals import PredictionColumns, bounded_interval
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects, read_subjects, read_times


@dataclass(frozen=True)
class Causes:
    """One model for each cause, which `check_fits` has accepted."""

    models: Mapping[Hashable, Model]

    @property
    def first(self) -> Model:
        """Any one of the models, for what they all share: rows, times, weights and clusters."""
        return next(iter(self.models.values()))

    @property
    def strictest(self) -> Model:
        """The model that allows the fewest times. One on log time refuses negative ones."""
        return max(self.models.values(), key=lambda model: model.family.log)

    @property
    def loaded(self) -> list[Hashable]:
        """The causes whose models lack their rows."""
        return [name for name, model in self.models.items() if model.sample is None]

    @property
    def llf(self) -> float:
        return sum(model.llf for model in self.models.values())

    @property
    def aic(self) -> float:
        return sum(model.aic for model in self.models.values())

    @cached_property
    def joint(self) -> list[Model]:
        """The models, each holding its own rows of one root of the whole covariance."""
        models = list(self.models.values())
        if self.first.is_sandwich and not self.loaded:
            root = _sandwich_root(models)
        else:
            root = block_diag(*(model.estimate.root for model in models))
        stops = np.cumsum([len(model.estimate.root) for model in models])
        return [
            replace(model, estimate=replace(model.estimate, root=rows))
            for model, rows in zip(models, np.split(root, stops[:-1]), strict=True)
        ]

    @property
    def covariance_caution(self) -> str | None:
        if not (self.first.is_sandwich and self.loaded):
            return None
        return (
            "With cluster= or robust=True, the covariance between the causes needs the fitted "
            f"rows, which a saved model ({listing(self.loaded)}) does not hold. The incidences "
            "are right, but their errors and intervals take the fits as independent. Fit the "
            "models again with haft() to allow for it."
        )

    def warn_if_failed(self) -> None:
        for name, model in self.models.items():
            if model.failure is not None:
                warn(f"The fit {name!r} did not converge. {model.failure}", ConvergenceWarning)


def _sandwich_root(models: list[Model]) -> Array:
    """Return a root of D'D, where D has a row for each cluster: how it moves every coefficient.

    A penalized fit adds its allowance for the bias of smoothing.
    """
    units = models[0].rows("competing()").units
    of_rows = [influence(model.problem("competing()"), model.estimate) for model in models]
    moves = totals_by(units, np.vstack(of_rows))
    if not np.isfinite(moves).all():  # A failed fit has no covariance.
        return np.full((len(moves), 1), np.nan)
    biases = [
        np.empty((len(each.root), 0)) if each.smoothing is None else each.smoothing.bias_root
        for each in (model.estimate for model in models)
    ]
    return np.hstack([triangular_factor(moves.T).T, block_diag(*biases)])


@dataclass(frozen=True)
class Incidence(Quantity):
    """Each cause's cumulative incidence. Its predictors are those of all the causes' models."""

    causes: Causes

    cells_at_once: ClassVar[int] = 1 << 14

    @classmethod
    def of(cls, causes: Causes, times: Any) -> "Incidence":
        return cls(causes.strictest, "incidence", read_times(causes.strictest, times), causes)

    @property
    def models(self) -> list[Model]:
        return self.causes.joint

    @property
    def outcomes(self) -> tuple[int, ...]:
        return (len(self.models),)

    def warn_if_doubtful(self, *, is_conditional: bool = False, wald: bool = True) -> None:
        self.causes.warn_if_failed()
        if self.causes.covariance_caution is not None:
            warn(self.causes.covariance_caution)
        for model in self.causes.models.values():
            from_zero = model is self.model and not is_conditional
            replace(model, failure=None).warn_if_doubtful(from_zero=from_zero, wald=wald)

    def subjects(self, newdata: Any) -> Subjects:
        """Join the causes' subjects, in the rows that every model can predict."""
        by_cause = [read_subjects(model, newdata) for model in self.models]
        shared = reduce(np.intersect1d, [each.complete for each in by_cause])
        columns, predictors, roots = {}, {}, {}
        for k, each in enumerate(by_cause):
            if len(each.complete) > len(shared):
                each = each.only(np.searchsorted(each.complete, shared))
            for part in each.predictors:
                name = _of_cause(part, k)
                columns[name], roots[name] = each.matrices.of(part), each.roots[part]
                predictors[name] = each.predictors[part]
        labels, n_aliased = by_cause[0].labels, max(each.n_aliased for each in by_cause)
        return Subjects(labels, shared, Matrices(columns, {}), predictors, roots, n_aliased)

    def evaluate(self, predictors: Predictors, at: Array, given: Array | None) -> Value:
        risks = [
            Distributions(
                model.family,
                {part: predictors[_of_cause(part, k)] for part in model.estimate.predictor_slices},
            )
            for k, model in enumerate(self.models)
        ]
        value, gradient = incidences(risks, at[0], given)
        return Value(value, dict(zip(predictors, gradient.swapaxes(0, 1), strict=True)))

    def blocks(
        self, subjects: Subjects, given: Array | None = None
    ) -> Iterator[tuple[slice, Value]]:
        unknown = np.zeros(len(subjects.complete), dtype=bool)
        for rows, found in super().blocks(subjects, given):
            unknown[rows] = np.isnan(found.value).any(axis=(0, 2))
            yield rows, found
        if unknown.any():
            warn(
                f"The incidence is NaN for {name_rows(subjects.labels[subjects.complete[unknown]])}"
                ": a cause's distribution is too extreme there to integrate. Look at each fit's "
                "predict_parameters(), and at whether anyone can survive to `given`."
            )

    def interval(self, estimate: Array, se: Array, z: float) -> PredictionColumns:
        return bounded_interval(np.minimum(estimate, 1.0), se, z, 0.0, 1.0)

    def with_causes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Name the cause of each row, in a frame that has the causes one after another."""
        names = pd.Index(list(self.causes.models), tupleize_cols=False)
        # Given the type, pandas does not guess it, which takes several times the column's memory.
        column = pd.Series(names.array.repeat(len(frame) // len(names)), frame.index, names.dtype)
        frame.insert(0, "cause", column)
        return frame


def _of_cause(part: str, k: int) -> str:
    return f"{part} of cause {k}"
