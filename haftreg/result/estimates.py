"""The members of a result that say what was fitted, and what was found."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.diagnostics.concordance import model_concordance
from haftreg.engine.observations import EXACT
from haftreg.errors import check_choice
from haftreg.inference import wald
from haftreg.inference.profile import profile_intervals
from haftreg.inference.random_effects import random_effects
from haftreg.model.model import Model, ordered_index
from haftreg.report.effects import effects
from haftreg.report.report import Report
from haftreg.report.summary import summarize


class EstimateMembers:
    _model: Model

    # The estimate

    @property
    def params(self) -> pd.Series:
        """The estimates, by (part, term). An aliased one is NaN."""
        return pd.Series(self._model.params, self._model.index, name="estimate", copy=False)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._model.standard_errors, self._model.index, name="se", copy=False)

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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ age", load_colon()).conf_int(level=0.9).shape
        (3, 2)
        """
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return profile_intervals(self._model, level)
        return wald.coefficient_table(self._model, level)[["lower", "upper"]].copy()

    @property
    def random_effects(self) -> pd.DataFrame:
        """A row per group: the `mean` and `sd` of its random intercept, given its data."""
        return random_effects(self._model)

    def summary(self, *, level: float = 0.95) -> Report:
        """Report the fit.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        Report
            It prints as text or HTML, and has `to_frame`, `to_html`, `to_latex` and `to_markdown`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> print(haft("Surv(time, status) ~ rx | rx", load_colon()).summary(level=0.9))
        Log-normal HAFT regression
        ...
        """
        return summarize(self._model, level)

    def effects(
        self,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[Any, Any] | None = None,
        digits: int = 2,
        level: float = 0.95,
    ) -> Report:
        """Make the table for a paper: each variable's ratios with intervals, and its test.

        A curve has its ratios at a few values, and a variable in an interaction has them at each
        level of the other. Where hazards are proportional there are hazard ratios too.

        Parameters
        ----------
        at : dict, optional
            Two or more values for a column, as in {"age": [50, 60, 70]}. The ratios are against
            the first. By default a curve is shown at its quartiles.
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + age | rx", load_colon())
        >>> "Treatment" in fit.effects(labels={"rx": "Treatment"}).to_latex()
        True
        >>> fit.effects(at={"age": [50, 70]}).to_frame()["level"].tolist()[3:6]
        ['', '50', '70']
        """
        return effects(self._model, at, labels, digits, level)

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
        return self._model.sample_summary.nobs

    @property
    def n_events(self) -> int:
        """The number of rows whose time is known exactly."""
        return self._model.sample_summary.kinds[EXACT]

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped. Those outside `subset` do not count."""
        return sum(self._model.sample_summary.dropped.values())

    @property
    def n_params(self) -> float:
        """The number of parameters, less the aliased ones: what the AIC counts.

        It is an int, except with penalties. Then it is a little more than the total edf, to allow
        for the choice of the smoothing.
        """
        return self._model.estimate.n_params

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each penalized term, by (part, term).

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ s(age) + s(nodes)", load_colon()).edf.round(1).tolist()
        [1.8, 3.3]
        """
        edf = self._model.edf
        return pd.Series(list(edf.values()), ordered_index(list(edf)), float, "edf")

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the intervals' t distribution: infinite without `reml=True`.

        In a pooled fit they are the fewest of any coefficient, which predictions use.
        """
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
        """Each iteration's `step`, "ecm", "newton" or "smoothing", and the `llf` after it."""
        model = self._model
        rows = [
            (k, model.sample_summary.on_both_scales(x, model.family)[0])
            for k, x in model.estimate.history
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
        """Harrell's C of the predicted medians, or under cure of the restricted means."""
        return model_concordance(self._model)
