"""HAFTResult: the public face of a fitted model. Each member delegates."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.comparison.comparison import Comparison
from haftreg.comparison.families import compare_families
from haftreg.comparison.peers import with_peers
from haftreg.design.program import user_namespace
from haftreg.diagnostics import censoring as censoring_times
from haftreg.diagnostics import goodness, residuals
from haftreg.diagnostics.concordance import model_concordance
from haftreg.engine.observations import EXACT
from haftreg.errors import check_choice
from haftreg.inference import nested, wald
from haftreg.inference.outcome import ChiSquaredTest
from haftreg.inference.profile import profile_intervals
from haftreg.model import fitting
from haftreg.model.model import Model, unwrap
from haftreg.model.trail import Trail
from haftreg.plots.accessor import Plots
from haftreg.prediction import contrast, individual, paths, population, simulate
from haftreg.prediction.profile import predict_quantile_by_profile
from haftreg.report.effects import effects
from haftreg.report.report import Report
from haftreg.report.summary import summarize
from haftreg.selection import stepwise
from haftreg.selection.search import Rules
from haftreg.storage import file


@dataclass(frozen=True, repr=False, eq=False)
class HAFTResult:
    """A fitted model, made by `haft`. It is immutable, and keeps its own copy of the data.

    Examples
    --------
    >>> fit = haft("Surv(time, status) ~ rx*sex + age | rx", load_colon())
    >>> fit.gamma.round(3).to_dict()
    {'Intercept': 0.424, 'rx[T.Lev]': 0.298, 'rx[T.Lev+5FU]': 0.6}
    """

    _model: Model

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    # The estimate

    @property
    def params(self) -> pd.Series:
        """The estimates, by (part, term). An aliased one is NaN."""
        return pd.Series(self._model.params, self._model.index, name="estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._model.standard_errors, self._model.index, name="se")

    @property
    def zvalues(self) -> pd.Series:
        """The Wald statistics."""
        return wald.coefficient_table(self._model)["z"]

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the Wald statistics."""
        return wald.coefficient_table(self._model)["p"]

    @property
    def beta(self) -> pd.Series:
        """The coefficients of the location, by term."""
        terms = pd.Index(self._model.design.location.names, name="term")
        return pd.Series(self._model.estimate.coefficients["location"].copy(), terms, name="beta")

    @property
    def gamma(self) -> pd.Series:
        """The coefficients of the log of sigma squared, by term."""
        terms = pd.Index(self._model.design.parts["scale"].names, name="term")
        return pd.Series(self._model.estimate.coefficients["scale"].copy(), terms, name="gamma")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance: the inverse observed information, or the sandwich if asked for.

        Examples
        --------
        >>> haft("Surv(time, status) ~ age", load_colon()).cov_params().shape
        (3, 3)
        """
        root = np.where(self._model.undefined[:, None], np.nan, self._model.root)
        return pd.DataFrame(root @ root.T, self._model.index, self._model.index)

    def conf_int(self, *, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Return an interval for each parameter, as the columns `lower` and `upper`.

        Parameters
        ----------
        level : float
        method : {"wald", "profile"}
            A profile interval holds the values that the likelihood-ratio test accepts. An end
            that does not exist is infinite, with a warning.

        Examples
        --------
        >>> haft("Surv(time, status) ~ age", load_colon()).conf_int(level=0.9).shape
        (3, 2)
        """
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return profile_intervals(self._model, level)
        return wald.coefficient_table(self._model, level)[["lower", "upper"]].copy()

    def summary(self, *, level: float = 0.95) -> Report:
        """Report the fit, with intervals at a confidence `level`.

        Examples
        --------
        >>> print(haft("Surv(time, status) ~ rx | rx", load_colon()).summary(level=0.9))
        Log-normal HAFT regression
        ...
        """
        return summarize(self._model, level)

    def effects(
        self, *, labels: Mapping[Any, Any] | None = None, digits: int = 2, level: float = 0.95
    ) -> Report:
        """Make the table for a paper: each variable's ratios with intervals, and a test per term.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of columns and levels, as in {"rx": "Treatment"}.
        digits : int
            The decimals of the ratios.
        level : float

        Returns
        -------
        Report
            It has a summary's four exports.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx + age | rx", load_colon())
        >>> "Treatment" in fit.effects(labels={"rx": "Treatment"}).to_latex()
        True
        """
        return effects(self._model, labels, digits, level)

    # What was fitted, and how well

    @property
    def llf(self) -> float:
        """The log-likelihood of time, as survreg and lifelines give it."""
        return self._model.llf

    @property
    def aic(self) -> float:
        """The AIC for time."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """The BIC for time. Its sample size is the number of rows, or the sum of the weights."""
        return self._model.bic

    @property
    def llf_log(self) -> float:
        """The log-likelihood of log time, as the paper gives it."""
        return self._model.llf_log

    @property
    def aic_log(self) -> float:
        """The AIC for log time."""
        return self._model.aic_log

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or with `id` the number of subjects."""
        return self._model.facts.nobs

    @property
    def n_events(self) -> int:
        """The number of rows whose time is known exactly."""
        return self._model.facts.kinds[EXACT]

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped. Those outside `subset` do not count."""
        return sum(self._model.facts.dropped.values())

    @property
    def n_params(self) -> int:
        """The number of parameters, less the aliased ones."""
        return self._model.estimate.n_params

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the intervals' t distribution: infinite without `reml=True`."""
        return self._model.estimate.df_resid

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._model.text

    @property
    def dist(self) -> str:
        """The name of the family."""
        return self._model.options.dist

    @property
    def converged(self) -> bool:
        """Whether the estimate is a finite maximum."""
        return self._model.failure is None

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._model.estimate.history)

    @property
    def history(self) -> pd.DataFrame:
        """Each iteration's kind of `step`, "ecm" or "newton", and the `llf` after it."""
        model = self._model
        rows = [
            (k, model.facts.on_both_scales(x, model.family)[0]) for k, x in model.estimate.history
        ]
        return pd.DataFrame(
            rows, pd.RangeIndex(1, len(rows) + 1, name="iteration"), ["step", "llf"]
        )

    @property
    def W(self) -> pd.DataFrame:
        """The design matrix of the location, on the data's index."""
        return self._matrix("location")

    @property
    def Z(self) -> pd.DataFrame:
        """The design matrix of the scale, on the data's index."""
        return self._matrix("scale")

    def _matrix(self, part: str) -> pd.DataFrame:
        sample, design = self._model.rows("A design matrix"), self._model.design
        columns: list[Array] = design.fitted(sample).columns[part]
        values = np.array(columns).reshape(len(columns), len(sample))
        return pd.DataFrame(values.T, sample.index, design.parts[part].names)

    @cached_property
    def concordance(self) -> float:
        """Harrell's C of the predicted medians."""
        return model_concordance(self._model)

    # Selection and comparison

    def update(self, formula: str | None = None, **options: Any) -> "HAFTResult":
        """Refit on the same data, with a changed formula or changed options.

        Parameters
        ----------
        formula : str, optional
            A `.` stands for what was there, and a part that it leaves out stays as it was.
            "cure ~ rx" adds a cured fraction, and "cure ~ 0" removes it.
        **options
            Any of `haft`'s, such as `dist="weibull"` or `reml=True`. The others stay.

        Returns
        -------
        HAFTResult

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> fit.update(". ~ . + nodes | . - rx").formula
        'Surv(time, status) ~ rx + nodes'
        >>> fit.update(dist="weibull").dist
        'weibull'
        """
        return HAFTResult(
            fitting.announce(fitting.update(self._model, formula, user_namespace(), options))
        )

    def step(
        self,
        location: str | None = None,
        scale: str | None = None,
        *,
        shape: str | None = None,
        cure: str | None = None,
        keep: str | None = None,
        direction: str = "both",
        criterion: str | float = "aic",
        max_steps: int | None = None,
        progress: bool | None = None,
    ) -> "HAFTResult":
        """Select terms stepwise, whole and with their margins, on one fixed set of rows.

        Parameters
        ----------
        location, scale, shape, cure : str, optional
            The terms that each part may gain, with `.` for its current ones. A part with no
            scope is held fixed. With no scope at all, each is searched among their current terms.
        keep : str, optional
            Terms that must stay, in the form "rx | rx | cure ~ rx".
        direction : {"both", "forward", "backward"}
        criterion : {"aic", "bic"} or float
            A number is the penalty for each parameter.
        max_steps : int, optional
        progress : bool, optional
            By default a bar appears only if the search lasts.

        Returns
        -------
        HAFTResult
            The chosen fit. Its `steps` and `skipped` record the search.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx + nodes", load_colon())
        >>> fit.step(scale="rx + sex").formula
        'Surv(time, status) ~ rx + nodes | rx'
        """
        rules = Rules(direction, criterion, max_steps, progress)
        upper = {"location": location, "scale": scale, "shape": shape, "cure": cure}
        return HAFTResult(stepwise.step(self._model, upper, keep, rules, user_namespace()))

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each move of the search that chose this fit, with the criteria after it."""
        return (self._model.trail or Trail()).moves_frame()

    @property
    def skipped(self) -> pd.DataFrame:
        """The candidates that the search skipped at any step, with the reasons."""
        return (self._model.trail or Trail()).skipped_frame()

    def add1(
        self,
        location: str | None = None,
        scale: str | None = None,
        *,
        shape: str | None = None,
        cure: str | None = None,
    ) -> pd.DataFrame:
        """Try each term of a scope in turn: its `df`, the `aic` with it, and the test `lr`, `p`.

        Parameters
        ----------
        location, scale, shape, cure : str, optional
            The terms to try in each part.

        Examples
        --------
        >>> haft("Surv(time, status) ~ rx", load_colon()).add1("age", "rx")["df"].tolist()
        [1, 2]
        """
        upper = {"location": location, "scale": scale, "shape": shape, "cure": cure}
        return stepwise.add1(self._model, upper, user_namespace())

    def drop1(self) -> pd.DataFrame:
        """Drop in turn each term that is no margin of another, with the columns of `add1`.

        Examples
        --------
        >>> haft("Surv(time, status) ~ rx*sex | rx", load_colon()).drop1().index.tolist()
        [('location', 'rx:sex'), ('scale', 'rx')]
        """
        return stepwise.drop1(self._model)

    def heteroscedasticity_test(self) -> ChiSquaredTest:
        """Test for a constant scale: by the likelihood ratio, or by Wald's with sandwich errors.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx*sex + age | rx", load_colon())
        >>> fit.heteroscedasticity_test().pvalue < 0.01
        True
        """
        return nested.heteroscedasticity_test(self._model)

    def wald_test(self, hypothesis: Any) -> ChiSquaredTest:
        """Test linear constraints on the parameters jointly.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            Equations apart by commas, such as "age = 0, rx[T.Lev] = rx[T.Lev+5FU]". A term
            alone, such as "rx", sets all its coefficients to zero. A name in both parts is the
            location's; write "scale:rx" for the scale's. A matrix R, or a pair (R, q), tests
            R @ params = q.

        Examples
        --------
        >>> haft("Surv(time, status) ~ rx | rx", load_colon()).wald_test("rx, scale:rx").df
        4
        """
        return wald.wald_test(self._model, hypothesis)

    def linear_combination(self, expression: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate linear combinations of the parameters, each with a test and an interval.

        Parameters
        ----------
        expression : str, list of str or array_like
            In the language of `wald_test`, such as "10 * age" or "rx[T.Lev+5FU] - rx[T.Lev]".
        level : float

        Returns
        -------
        pandas.DataFrame
            A row per expression: `estimate`, `se`, `z`, `p`, `lower`, `upper`. They are on the
            coefficients' own scale. For a ratio of times in one call, use `contrast`.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx + age", load_colon())
        >>> fit.linear_combination("rx[T.Lev+5FU] - rx[T.Lev], 10 * age").index.tolist()
        ['rx[T.Lev+5FU] - rx[T.Lev]', '10 * age']
        """
        return wald.linear_combination(self._model, expression, level)

    def compare(self) -> Comparison:
        """Compare with lifelines' Cox and constant-scale AFT fits, on these rows and terms.

        A model that lifelines cannot fit is left out, with a note.

        Examples
        --------
        >>> haft("Surv(time, status) ~ sex | sex", load_lung()).compare().statistics.index.tolist()
        ['CPH', 'AFT', 'HAFT']
        """
        return Comparison(*with_peers(self._model))

    def compare_families(self, dists: Sequence[str] | None = None) -> Comparison:
        """Refit this formula in other families, on the same rows.

        Parameters
        ----------
        dists : list of str, optional
            By default, each family on the same transform of time that can take the formula.

        Returns
        -------
        Comparison
            Its `population_average` and `plot_survival` show how far an answer depends on the
            family.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx", load_colon())
        >>> len(fit.compare_families(["lognormal", "weibull"]).statistics)
        2
        """
        return compare_families(self._model, dists)

    # Prediction

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict median times, for `newdata` or for the fitted rows.

        Examples
        --------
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
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> fit.predict_quantile({"rx": "Lev"}, [0.5, 0.75], given=365).columns.tolist()
        ['q', 'estimate', 'se', 'lower', 'upper']
        """
        check_choice("interval", interval, ("log", "wald", "profile"))
        if interval == "profile":
            return predict_quantile_by_profile(self._model, newdata, q, given, level)
        return individual.predict_quantile(self._model, newdata, q, given, level, interval)

    def predict_survival(
        self, newdata: Any = None, times: Any = None, *, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict survival at `times`, by default 50 over the follow-up, as in `predict_quantile`.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> fit.predict_survival({"rx": "Lev"}, 365, given=365)["estimate"].tolist()
        [1.0]
        """
        return individual.predict_curve(self._model, "survival", newdata, times, given, level)

    def predict_hazard(
        self, newdata: Any = None, times: Any = None, *, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the hazard, as in `predict_survival`. It is zero before `given`.

        Examples
        --------
        >>> haft("Surv(time, status) ~ sex", load_lung()).predict_hazard({"sex": 1}).shape
        (50, 5)
        """
        return individual.predict_curve(self._model, "hazard", newdata, times, given, level)

    def predict_cumulative_hazard(
        self, newdata: Any = None, times: Any = None, *, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the cumulative hazard, counted from `given`, as in `predict_survival`.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> fit.predict_cumulative_hazard({"sex": 1}, 0)["estimate"].tolist()
        [0.0]
        """
        return individual.predict_curve(
            self._model, "cumulative_hazard", newdata, times, given, level
        )

    def predict_mean(
        self, newdata: Any = None, *, restrict: Any = None, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the mean of T, or of min(T, restrict), as in `predict_quantile`.

        A mean that does not exist is infinite, with a warning. Subtract `given` from the result
        for the remaining life.

        Examples
        --------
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
        at: Any = 0.5,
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
        kind : {"quantile", "survival", "hazard", "rmst"}
        at : float or array_like
            The quantile levels, the times, or the times that the mean is restricted to.
        measure : {"ratio", "difference"}
            A ratio's interval is symmetric in its logarithm.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row per subject and value of `at`: `q` or `time`, `estimate`, `se`, `lower`, `upper`.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ age", load_lung())
        >>> fit.contrast({"age": 70}, {"age": 40})["estimate"].round(2).tolist()
        [0.45]
        """
        return contrast.contrast(self._model, newdata, versus, kind, at, measure, level)

    def population_average(
        self,
        kind: str,
        at: Any,
        *,
        by: str | None = None,
        values: Any = None,
        versus: Any = None,
        measure: str = "difference",
        data: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average a prediction over a population, with everyone set to each level of `by`.

        Parameters
        ----------
        kind : {"quantile", "survival", "rmst"}
        at : float or array_like
            The quantile levels, the times, or the times that the mean is restricted to.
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
        level : float

        Returns
        -------
        pandas.DataFrame
            `by`'s name, `q` or `time`, `estimate`, `se`, `lower`, `upper`. The errors take the
            population's covariates as fixed.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx + age | rx", load_colon())
        >>> fit.population_average("survival", 1826, by="rx", versus="Obs")["rx"].tolist()
        ['Lev', 'Lev+5FU']
        """
        return population.population_average(
            self._model, kind, at, by, versus, data, level, values=values, measure=measure
        )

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
        >>> len(haft("Surv(time, status) ~ rx | rx", load_colon()).simulate(rng=1))
        888
        """
        return simulate.simulate(self._model, newdata, rng)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, as JSON that every later release can load.

        Examples
        --------
        >>> haft("Surv(time, status) ~ rx | rx", load_colon()).save("model.json")
        """
        file.save(self._model, path)

    # Diagnostics

    def residuals(
        self, kind: str = "deviance", *, censoring: Any = None, rng: Seed = None
    ) -> pd.Series:
        """Return residuals on the data's index.

        Parameters
        ----------
        kind : {"deviance", "standardized", "cox_snell", "martingale", "hillis", "observed"}
        censoring : HAFTResult or str, optional
            For "observed": the censoring model or its right-hand side. By default it has this
            model's own terms.
        rng : int or numpy.random.Generator, optional
            For the random draws of "hillis".

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> len(fit.residuals("observed", censoring="age"))
        228
        """
        return residuals.residuals(self._model, kind, unwrap(censoring), rng, user_namespace())

    def censoring_model(self, formula: str | None = None) -> "HAFTResult":
        """Fit the censoring times, from a right-hand side in which `.` is this model's terms.

        Examples
        --------
        >>> haft("Surv(time, status) ~ rx", load_colon()).censoring_model("age | .").formula
        'Surv(time, status == 0) ~ age'
        """
        return HAFTResult(censoring_times.censoring_model(self._model, formula, user_namespace()))

    def influence(self) -> pd.DataFrame:
        """Return dfbeta: each estimate less its value without the row, to first order.

        Examples
        --------
        >>> haft("Surv(time, status) ~ sex", load_lung()).influence().shape
        (228, 3)
        """
        return residuals.influence(self._model)

    def goodness_of_fit(
        self,
        *,
        censoring: Any = None,
        folds: Any = (None, 10, 20, "loo"),
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Score the predicted distribution of each observed time, given its status.

        Parameters
        ----------
        censoring : HAFTResult or str, optional
            As in `residuals`.
        folds : sequence
            None for no cross-validation, a number of folds, or "loo" to leave one out. The rows
            of a cluster stay in one fold.
        rng : int or numpy.random.Generator, optional
            Deals the folds. Give each model the same seed to compare them on the same folds.
        n_jobs : int
            The number of workers, or -1 for all. The answer does not depend on it.
        progress : bool, optional

        Returns
        -------
        pandas.DataFrame
            `folds`, `status` ("event" or "censored"), `deviance`, `rmse`, `pi_width` and
            `shapiro_p`. Its `attrs["failed_folds"]` counts the folds that failed.

        Examples
        --------
        >>> haft("Surv(time, status) ~ sex", load_lung()).goodness_of_fit(folds=[None, 5]).shape
        (4, 6)
        """
        return goodness.goodness_of_fit(
            self._model, unwrap(censoring), folds, rng, n_jobs, progress, user_namespace()
        )

    @property
    def plot(self) -> Plots:
        """The figures of this fit, as in `fit.plot.coefficients()`."""
        return Plots(self._model)
