"""What scoring asks of any kind of model, and how a HAFT model answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.design.sample import Sample
from haftreg.diagnostics.concordance import typical_times
from haftreg.diagnostics.folds import predict_fold
from haftreg.distributions.predictors import Distributions
from haftreg.engine.observations import EXACT, INTERVAL, LEFT
from haftreg.errors import require_convergence, warn_of_failure
from haftreg.formula.syntax import Formula
from haftreg.model.model import Model
from haftreg.model.sample_summary import SampleSummary
from haftreg.prediction.subjects import read_subjects
from haftreg.selection.refitting import Refitter


class Predicted(ABC):
    """One fit's predictions for some rows. The caller silences numpy."""

    rows: Array

    @abstractmethod
    def cumulative_hazard(self, times: Array) -> Array:
        """Return each row's, at its own time."""

    @abstractmethod
    def risk(self) -> Array:
        """Return what ranks the rows over all times: larger for an earlier event."""

    def log_likelihood(self, times: Times) -> Array | None:
        """Return each row's, on the scale of time, if the model has a density."""
        return None


class Predictor(ABC):
    """A fitted model, as far as validation cares."""

    text: str
    formula: Formula
    columns: list[str]
    """The columns of the data that its terms read."""
    summary: SampleSummary
    sample: Sample | None
    is_on_log_time: bool
    is_sandwich: bool
    is_searched: bool
    failure: str | None

    def check(self, *, on_new_data: bool) -> None:
        """Refuse a model that cannot be validated so, and warn of one that is doubtful."""
        if on_new_data:
            warn_of_failure(self.failure)
        else:
            require_convergence("Cross-validation", self.failure)

    @abstractmethod
    def predict(self, table: pd.DataFrame) -> Predicted:
        """Predict the rows of a table that have all that the model needs."""

    @abstractmethod
    def predict_fold(self, test: Array) -> Predicted | str:
        """Predict some fitted rows from a fit to the others. If that fails, return the reason."""

    @property
    def namespace(self) -> Mapping[str, Any]:
        return {} if self.sample is None else self.sample.inputs.captured


class HaftPredictor(Predictor):
    def __init__(self, model: Model) -> None:
        self.model, self.text, self.formula = model, model.text, model.design.formula
        self.summary, self.sample = model.sample_summary, model.sample
        self.columns = model.design.columns
        self.is_on_log_time, self.is_sandwich = model.family.log, model.is_sandwich
        self.is_searched, self.failure = model.search_history is not None, model.failure

    def check(self, *, on_new_data: bool) -> None:
        self.model.require("validate()")
        super().check(on_new_data=on_new_data)
        if not on_new_data:
            _ = self._refitter  # Making it refuses a model that cannot be refitted.

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter.of(self.model, "Cross-validation")

    def predict(self, table: pd.DataFrame) -> Predicted:
        subjects = read_subjects(self.model, table)
        fitted = Distributions(self.model.family, subjects.predictors)
        return _Lifetimes(subjects.complete, fitted, self._restriction)

    def predict_fold(self, test: Array) -> Predicted | str:
        fold = predict_fold(self._refitter, test)
        return fold if isinstance(fold, str) else _Lifetimes(*fold, self._restriction)

    @property
    def _restriction(self) -> float | None:
        return self.summary.span[1] if self.model.has_cured else None


@dataclass(frozen=True)
class _Lifetimes(Predicted):
    rows: Array
    fitted: Distributions
    restriction: float | None
    """With a cured fraction, rows are ranked by their mean up to this time, not their median."""

    def cumulative_hazard(self, times: Array) -> Array:
        return -self.fitted.log_survival(times)

    def risk(self) -> Array:
        return -typical_times(self.fitted, self.restriction)

    def log_likelihood(self, times: Times) -> Array:
        family, alive = self.fitted.family, self.fitted.log_survival(times.time)
        y = family.transform(times.time)
        density = self.fitted.lifetime().log_density(y[:, None]).value[:, 0]
        by_kind = {EXACT: density - y if family.log else density, LEFT: np.log(-np.expm1(alive))}
        if times.upper is not None:
            by_kind[INTERVAL] = alive + np.log(
                -np.expm1(self.fitted.log_survival(times.upper) - alive)
            )
        found = np.select([times.kind == kind for kind in by_kind], list(by_kind.values()), alive)
        return found if times.entry is None else found - self.fitted.log_survival(times.entry)
