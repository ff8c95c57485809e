"""The members of a result that predict."""

from typing import Any

import pandas as pd

from haftreg._types import Seed
from haftreg.errors import check_choice
from haftreg.model.model import Model
from haftreg.prediction import forecast, individual, paths, population, simulate
from haftreg.prediction.individual import DEFAULT_AT
from haftreg.prediction.profile import predict_quantile_by_profile, predict_survival_by_profile


class PredictionMembers:
    _model: Model

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict median times, for `newdata` or for the fitted rows.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> fit.predict({"sex": [1, 2]}).round().tolist()
        [232.0, 411.0]
        """
        return individual.medians(self._model, newdata)

    def predict_parameters(
        self, newdata: Any = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Predict each subject's parameters.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        level : float, optional
            A confidence level. Each column is then followed by its `_lower` and `_upper`.

        Returns
        -------
        pandas.DataFrame
            `location`, and `scale`, which is sigma. Where the model has them, also `shape`, the
            generalized gamma's Q, and `cure`, the chance of being cured.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ rx | rx", load_colon()).predict_parameters().shape
        (888, 2)
        """
        return individual.parameters(self._model, newdata, level)

    def predict_quantile(
        self,
        newdata: Any = None,
        q: Any = 0.5,
        *,
        given: Any = None,
        level: float = 0.95,
        interval: str = "log",
    ) -> pd.DataFrame:
        """Predict the times at which F(t) = q.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        q : float or array_like
        given : float or array_like, optional
            The time already survived, by all or by each. Results stay on the original clock.
        level : float
        interval : {"log", "wald", "profile"}
            "log" keeps the interval above zero, or above `given`. "wald" is symmetric.
            "profile" follows the likelihood, and takes a few refits for each row.

        Returns
        -------
        pandas.DataFrame
            A row per subject and level, subject by subject: `q`, `estimate`, `se`, `lower`,
            `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> fit.predict_quantile({"rx": "Lev"}, [0.5, 0.75], given=365).columns.tolist()
        ['q', 'estimate', 'se', 'lower', 'upper']
        """
        check_choice("interval", interval, ("log", "wald", "profile"))
        if interval == "profile":
            return predict_quantile_by_profile(self._model, newdata, q, given, level)
        return individual.predict_quantile(self._model, newdata, q, given, level, interval)

    def predict_survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        paired: bool = False,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Predict the chance of surviving beyond each time.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        times : float or array_like, optional
            By default, 50 times over the follow-up.
        given : float or array_like, optional
            The time already survived, by all or by each. Results stay on the original clock.
        level : float
            The confidence level.
        paired : bool
            With True, `times` has one time for each row, and each row is predicted at its own.
        interval : {"profile"}, optional
            By default the interval is symmetric in log(-log S). "profile" follows the likelihood,
            and takes a few refits for each row and time.

        Returns
        -------
        pandas.DataFrame
            A row per subject and time, subject by subject: `time`, `estimate`, `se`, `lower`,
            `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> fit.predict_survival({"rx": "Lev"}, 365, given=365)["estimate"].tolist()
        [1.0]
        """
        if interval is not None:
            check_choice("interval", interval, ("profile",))
            return predict_survival_by_profile(
                self._model, newdata, times, given, level, paired=paired
            )
        return individual.predict_curve(
            self._model, "survival", newdata, times, given, level, paired=paired
        )

    def predict_hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        paired: bool = False,
    ) -> pd.DataFrame:
        """Predict the hazard. It is zero before `given`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        times : float or array_like, optional
            By default, 50 times over the follow-up.
        given : float or array_like, optional
            The time already survived, by all or by each. Results stay on the original clock.
        level : float
            The confidence level.
        paired : bool
            With True, `times` has one time for each row, and each row is predicted at its own.

        Returns
        -------
        pandas.DataFrame
            A row per subject and time, subject by subject: `time`, `estimate`, `se`, `lower`,
            `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> haft("Surv(time, status) ~ sex", load_lung()).predict_hazard({"sex": 1}).shape
        (50, 5)
        """
        return individual.predict_curve(
            self._model, "hazard", newdata, times, given, level, paired=paired
        )

    def predict_cumulative_hazard(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        paired: bool = False,
    ) -> pd.DataFrame:
        """Predict the cumulative hazard, counted from `given`.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        times : float or array_like, optional
            By default, 50 times over the follow-up.
        given : float or array_like, optional
            The time already survived, by all or by each. Results stay on the original clock.
        level : float
            The confidence level.
        paired : bool
            With True, `times` has one time for each row, and each row is predicted at its own.

        Returns
        -------
        pandas.DataFrame
            A row per subject and time, subject by subject: `time`, `estimate`, `se`, `lower`,
            `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> fit.predict_cumulative_hazard({"sex": 1}, 0)["estimate"].tolist()
        [0.0]
        """
        return individual.predict_curve(
            self._model, "cumulative_hazard", newdata, times, given, level, paired=paired
        )

    def predict_mean(
        self, newdata: Any = None, *, restrict: Any = None, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the mean of T, or of min(T, restrict).

        A mean that does not exist is infinite, with a warning. One that comes mostly from beyond
        the follow-up warns too. Subtract `given` from the result for the remaining life.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        restrict : float, optional
            The time that the mean is restricted to.
        given : float or array_like, optional
            The time already survived, by all or by each. Results stay on the original clock.
        level : float
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row per subject: `estimate`, `se`, `lower`, `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> fit.predict_mean({"sex": 1}, restrict=365).columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
        """
        return individual.predict_mean(self._model, newdata, restrict, given, level)

    def predict_path(
        self, path: Any, times: Any = None, *, start: str = "start", level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the survival of one subject whose location covariates change.

        Parameters
        ----------
        path : DataFrame or dict
            The subject's covariates. Each row holds from its start until the next row's. The
            first holds from time zero too, and survival is counted from zero.
        times : float or array_like, optional
            By default 50 over the follow-up.
        start : str
            The column of `path` with each row's start.
        level : float

        Returns
        -------
        pandas.DataFrame
            `time`, `estimate`, `se`, `lower`, `upper`.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> heart = haftreg.datasets.load_heart()
        >>> fit = haft("Surv(start, stop, event) ~ transplant", heart, id="id")
        >>> fit.predict_path({"start": [0, 30], "transplant": [0, 1]}, [30, 365]).shape
        (2, 5)
        """
        return paths.predict_path(self._model, path, times, start, level)

    def contrast(
        self,
        newdata: Any,
        versus: Any,
        *,
        kind: str = "quantile",
        at: Any = DEFAULT_AT,
        measure: str = "ratio",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare subjects with a reference subject: by default, the ratio of their medians.

        Parameters
        ----------
        newdata : DataFrame or dict
            The subjects.
        versus : DataFrame or dict
            The one reference subject.
        kind : {"quantile", "survival", "hazard", "rmst", "mean"}
        at : float or array_like
            The quantile levels, the times, or the times that the mean is restricted to. The
            default, 0.5, is for quantiles. "mean" takes none, and the others warn without it.
        measure : {"ratio", "difference"}
            A ratio's interval is symmetric in its logarithm.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row per subject and value of `at`: `q` or `time`, `estimate`, `se`, `lower`, `upper`.
            The mean has no `q` or `time`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ age", load_lung())
        >>> fit.contrast({"age": 70}, {"age": 40})["estimate"].round(2).tolist()
        [0.45]
        """
        return individual.contrast(self._model, newdata, versus, kind, at, measure, level)

    def population_average(
        self,
        kind: str,
        at: Any = None,
        *,
        by: str | None = None,
        values: Any = None,
        versus: Any = None,
        measure: str = "difference",
        data: Any = None,
        given: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average a prediction over a population, with everyone set to each level of `by`.

        Parameters
        ----------
        kind : {"quantile", "survival", "rmst", "mean"}
        at : float or array_like
            The quantile levels, the times, or the times that the mean is restricted to. "mean"
            takes none.
        by : str, optional
            A column that the model uses.
        values : list, optional
            What `by` is set to. By default, each of its levels or distinct values.
        versus : optional
            A value of `by`. The result is then each other value's comparison with it.
        measure : {"difference", "ratio"}
            How averages are compared with that of `versus`.
        data : DataFrame, optional
            The population: by default the fitted rows, with their weights. It is weighted if
            it has the column that `weights` named.
        given : float or array_like, optional
            The time already survived, by all or by each row of the population. Results stay on
            the original clock.
        level : float

        Returns
        -------
        pandas.DataFrame
            `by`'s name, `q` or `time`, `estimate`, `se`, `lower`, `upper`. The mean has no `q` or
            `time`. The errors take the population's covariates as fixed.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + age | rx", load_colon())
        >>> fit.population_average("survival", 1826, by="rx", versus="Obs")["rx"].tolist()
        ['Lev', 'Lev+5FU']
        """
        quantity = population.read_quantity(self._model, kind, at)
        return population.population_average(
            quantity, by, values, versus, measure, data, level, given
        )

    def forecast(
        self,
        horizon: Any,
        newdata: Any = None,
        *,
        given: Any = None,
        weights: Any = None,
        level: float = 0.95,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Forecast how many of the units at risk will have the event within each horizon.

        The prediction interval allows for chance and for the error of the estimates. A forecast
        that comes mostly from beyond the follow-up warns.

        Parameters
        ----------
        horizon : float or array_like
            The further time that every unit runs, counted from its own `given`.
        newdata : DataFrame or dict, optional
            The units. By default, the fit's right-censored rows, with their times and weights.
        given : float, str or array_like, optional
            The time already survived: one for all, a column's name, or one for each row. Without
            it, the units of `newdata` are new.
        weights : int, str or array_like, optional
            How many units each row stands for, in the same forms. For `newdata` the default is
            the column that the fit's `weights` named, if it is there, and otherwise 1.
        level : float
            The chance that the interval holds the count.
        rng : int or numpy.random.Generator, optional
            For the simulated counts, whose percentiles are the interval.

        Returns
        -------
        pandas.DataFrame
            A row per horizon: `horizon`, `at_risk`, `expected`, `lower`, `upper`. The counts are
            cumulative, and the interval includes both its ends.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> fit = haft("Surv(hours, status) ~ 1", haftreg.datasets.load_fans(), dist="weibull")
        >>> fit.forecast(2000, level=0.9, rng=1).round(2)
           horizon  at_risk  expected  lower  upper
        0   2000.0       58      4.11      1      9
        """
        return forecast.forecast(self._model, horizon, newdata, given, weights, level, rng)

    def simulate(self, newdata: Any = None, *, rng: Seed = None) -> pd.Series:
        """Draw a time for each row from the fitted model, with the parameters taken as known.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows. With a random intercept, rows that have the same group
            share a new intercept.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.Series
            Times from the origin, with no censoring or delayed entry. The cured get infinity.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> len(haft("Surv(time, status) ~ rx | rx", load_colon()).simulate(rng=1))
        888
        """
        return simulate.simulate(self._model, newdata, rng)
