"""The model as a scikit-learn estimator, with scikit-survival's conventions."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.frame import Frame

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'haftreg.sklearn needs scikit-learn. Install the extra, as in pip install ".[sklearn]".'
    ) from error

from haftreg._types import Array
from haftreg.api import haft
from haftreg.design.cases import Times
from haftreg.diagnostics.concordance import concordance
from haftreg.distributions.predictors import Predictors
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import DataError, HaftError, name_rows
from haftreg.model.model import Model
from haftreg.prediction.individual import quantiles_of
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects, read_subjects, read_times

__all__ = ["HAFTRegressor"]

_TIME, _EVENT = "survival_time", "survival_event"


class HAFTRegressor(BaseEstimator):
    """Heteroscedastic AFT regression, for a `Pipeline` or a `GridSearchCV`.

    Parameters
    ----------
    location, scale : str
        The terms on each side of a formula's bar, in which `.` is every column of X. The columns
        of an array are named x0, x1 and so on.
    dist : str
    flexible : bool
        As in `haft`.

    Attributes
    ----------
    result_ : HAFTResult
        The fit, with its summary and all its predictions.

    Examples
    --------
    >>> from haftreg.datasets import load_colon
    >>> from haftreg.sklearn import HAFTRegressor
    >>> colon = load_colon()
    >>> X, y = colon[["rx", "nodes"]], colon[["status", "time"]].astype({"status": bool})
    >>> y = y.to_records(index=False)
    >>> round(HAFTRegressor(scale="rx").fit(X, y).score(X, y), 2)
    0.63
    """

    def __init__(
        self, location: str = ".", scale: str = "1", dist: str = "lognormal", flexible: bool = False
    ) -> None:
        self.location, self.scale, self.dist, self.flexible = location, scale, dist, flexible

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HAFTRegressor":
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like
            With no missing values.
        y : structured array
            A boolean event, and then the time.
        sample_weight : array_like, optional
            Case weights: a weight of 2 is the row taken twice.

        Returns
        -------
        HAFTRegressor

        Examples
        --------
        >>> from haftreg.datasets import load_colon
        >>> from haftreg.sklearn import HAFTRegressor
        >>> colon = load_colon().astype({"status": bool})
        >>> y = colon[["status", "time"]].to_records(index=False)
        >>> HAFTRegressor().fit(colon[["age", "nodes"]].to_numpy(), y).result_.beta.index.tolist()
        ['Intercept', 'x0', 'x1']
        """
        table, (event, time) = self._table(X, reset=True), _outcome(y)
        check_consistent_length(table, time)
        if _TIME in table or _EVENT in table:
            raise DataError(f"X cannot have a column named {_TIME!r} or {_EVENT!r}. Rename it.")
        self.result_ = haft(
            f"Surv({_TIME}, {_EVENT}) ~ {self.location} | {self.scale}",
            pd.concat([table, pd.DataFrame({_TIME: time, _EVENT: event})], axis=1),
            dist=self.dist,
            flexible=self.flexible,
            weights=None if sample_weight is None else np.asarray(sample_weight, dtype=float),
            missing="raise",
        )
        return self

    def predict(self, X: Any) -> Array:
        """Return a risk, which is larger for earlier events: minus the median of log time.

        Parameters
        ----------
        X : DataFrame or array_like

        Examples
        --------
        >>> from haftreg.datasets import load_colon
        >>> from haftreg.sklearn import HAFTRegressor
        >>> colon = load_colon().astype({"status": bool})
        >>> X, y = colon[["nodes"]], colon[["status", "time"]].to_records(index=False)
        >>> HAFTRegressor().fit(X, y).predict(X[:2]).round(1).tolist()
        [-7.6, -8.1]
        """
        subjects = self._subjects(X)
        return -quantiles_of(self.result_._model, subjects, np.log([0.5]))

    def predict_survival_function(self, X: Any) -> Array:
        """Return a function for each row, which gives its survival at a time or at some times.

        Parameters
        ----------
        X : DataFrame or array_like

        Examples
        --------
        >>> from haftreg.datasets import load_colon
        >>> from haftreg.sklearn import HAFTRegressor
        >>> colon = load_colon().astype({"status": bool})
        >>> X, y = colon[["nodes"]], colon[["status", "time"]].to_records(index=False)
        >>> first, second = HAFTRegressor().fit(X, y).predict_survival_function(X[:2])
        >>> first([365, 1825]).round(1).tolist()
        [0.9, 0.5]
        """
        predictors = self._subjects(X).predictors
        functions = np.empty(len(predictors["location"]), dtype=object)
        for i in range(len(functions)):
            own = {part: values[i : i + 1] for part, values in predictors.items()}
            functions[i] = partial(_survival, self.result_._model, own)
        return functions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Harrell's C.

        Parameters
        ----------
        X, y, sample_weight : array_like
            As in `fit`.

        Examples
        --------
        >>> from haftreg.datasets import load_colon
        >>> from haftreg.sklearn import HAFTRegressor
        >>> colon = load_colon().astype({"status": bool})
        >>> X, y = colon[["nodes"]], colon[["status", "time"]].to_records(index=False)
        >>> round(HAFTRegressor().fit(X, y).score(X, y), 2)
        0.64
        """
        risk, (event, time) = self.predict(X), _outcome(y)
        check_consistent_length(risk, time, sample_weight)
        weights = np.ones(len(risk)) if sample_weight is None else np.asarray(sample_weight, float)
        return concordance(
            Times(np.where(event, EXACT, RIGHT), time).with_ties_merged(), -risk, weights
        )

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """Check X against the fit's columns. A frame keeps its types, so labels stay factors."""
        if hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = Frame.of(X, copy=False).table.reset_index(drop=True)
        else:
            table = pd.DataFrame(
                validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=1 + reset)
            )
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(table.shape[1])])
        return table.set_axis(list(names), axis=1)

    def _subjects(self, X: Any) -> Subjects:
        check_is_fitted(self, "result_")
        self.result_._model.warn_if_failed()
        subjects = read_subjects(self.result_._model, self._table(X, reset=False))
        if len(subjects.complete) < len(subjects.labels):
            lost = subjects.labels.delete(subjects.complete)
            raise DataError(
                f"There is no prediction for {name_rows(lost)}. Look for missing values in X."
            )
        return subjects


def _outcome(y: Any) -> tuple[Array, Array]:
    if y is None:
        raise HaftError("HAFTRegressor requires y to be passed, but the target y is None.")
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields is None or len(fields) != 2 or y.dtype[0].kind != "b":
        raise HaftError(
            "y must be a structured array with two fields: a boolean that is true for an event, "
            "and then the time. scikit-survival's Surv.from_arrays(event, time) makes one."
        )
    return np.asarray(y[fields[0]]), np.asarray(y[fields[1]], dtype=float)


def _survival(model: Model, predictors: Predictors, times: Any) -> Array | float:
    at = read_times(model, np.ravel(times))
    with np.errstate(all="ignore"):
        values = Quantity(model, "survival", at).evaluate(predictors, at[None], None).value[0]
    return values.reshape(np.shape(times)) if np.ndim(times) else float(values[0])
