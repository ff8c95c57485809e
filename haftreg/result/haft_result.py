"""HAFTResult itself, with the members that refit, compare, check and save."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from haftreg._types import Seed
from haftreg.comparison.comparison import Comparison, compare_families
from haftreg.comparison.peers import with_peers
from haftreg.diagnostics import censoring as censoring_times
from haftreg.diagnostics import goodness, residuals
from haftreg.expressions.binding import user_namespace
from haftreg.inference import nested, wald
from haftreg.inference.random_effects import conditional
from haftreg.inference.wald import ChiSquaredTest
from haftreg.model import fitting
from haftreg.model.model import Model, SearchHistory, unwrap
from haftreg.plots.accessor import Plots
from haftreg.replicates.bootstrap import Replicates, bootstrap
from haftreg.result.estimates import EstimateMembers
from haftreg.result.predictions import PredictionMembers
from haftreg.selection import stepwise
from haftreg.selection.search import Rules
from haftreg.storage import file
from haftreg.validation.predictors import HaftPredictor
from haftreg.validation.report import Validation, validate


@dataclass(frozen=True, repr=False, eq=False)
class HAFTResult(EstimateMembers, PredictionMembers):
    """A fitted model, made by `haft`. It is immutable, and keeps its own copy of the data.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> fit = haft("Surv(time, status) ~ rx*sex + age | rx", load_colon())
    >>> fit.gamma.round(3).to_dict()
    {'Intercept': 0.424, 'rx[T.Lev]': 0.298, 'rx[T.Lev+5FU]': 0.6}
    """

    _model: Model

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    # Selection and comparison

    def conditional(self) -> "HAFTResult":
        """Return this fit as one whose predictions are for the group that each row names.

        It needs a random intercept. Each prediction averages over the group's intercept, given
        that group's fitted rows. A group that the fit has not seen is a new one.

        Returns
        -------
        HAFTResult

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_rats
        >>> fit = haft("Surv(time, status) ~ rx + (1 | litter)", load_rats(), dist="weibull")
        >>> by_litter = fit.conditional().predict_survival({"rx": 0, "litter": [1, 2]}, 100)
        >>> by_litter["estimate"].round(2).tolist()
        [0.84, 0.93]
        """
        return HAFTResult(conditional(self._model))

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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        return (self._model.search_history or SearchHistory()).moves_frame()

    @property
    def skipped(self) -> pd.DataFrame:
        """The candidates that the search skipped at any step, with the reasons."""
        return (self._model.search_history or SearchHistory()).skipped_frame()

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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ rx", load_colon()).add1("age", "rx")["df"].tolist()
        [1, 2]
        """
        upper = {"location": location, "scale": scale, "shape": shape, "cure": cure}
        return stepwise.add1(self._model, upper, user_namespace())

    def drop1(self) -> pd.DataFrame:
        """Drop in turn each term that is no margin of another, with the columns of `add1`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ rx*sex | rx", load_colon()).drop1().index.tolist()
        [('location', 'rx:sex'), ('scale', 'rx')]
        """
        return stepwise.drop1(self._model)

    def heteroscedasticity_test(self) -> ChiSquaredTest:
        """Test for a constant scale: by the likelihood ratio, or else by Wald's test.

        Wald's is used with sandwich errors, `reml=True`, penalties and pooled fits. A wrong
        family can mimic a varying scale, so the result also says if the data reject the family.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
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
            "flexible" is this fit's own family, with `flexible=True`.

        Returns
        -------
        Comparison
            Its `population_average` and `plot_survival` show how far an answer depends on the
            family.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx", load_colon())
        >>> len(fit.compare_families(["lognormal", "weibull"]).statistics)
        2
        """
        return compare_families(self._model, dists)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        method: str = "cases",
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Replicates:
        """Make many versions of this fit, to get an interval for any function of it.

        Each refit repeats the search that chose this fit, if one did, and the choice of any
        smoothing. Knots and levels stay as they are.

        Parameters
        ----------
        replicates : int
        method : {"cases", "weights", "normal"}
            "cases" resamples the independent units: rows, subjects, clusters or groups. "weights"
            gives them exponential weights, so that no replicate loses its few events. "normal"
            draws the parameters from their estimated distribution, and needs no rows.
        rng : int or numpy.random.Generator, optional
        n_jobs : int
            The number of workers, or -1 for all. The answer does not depend on it.
        progress : bool, optional

        Returns
        -------
        Replicates

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> chosen = haft("Surv(time, status) ~ rx", load_colon()).step("nodes + sex", keep="rx")
        >>> float(chosen.bootstrap(20, rng=1).selected["location", "nodes"])
        1.0
        """
        return bootstrap(self._model, replicates, method, rng, n_jobs, progress, HAFTResult)

    def validate(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        folds: int = 10,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Validation:
        """Score the predictions on rows that the fit has not seen: discrimination and calibration.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows with the response and the covariates. With none, the fitted rows are
            cross-validated, and any search and smoothing are repeated in each fold.
        times : float or array_like, optional
            The horizons of the measures that need one. By default, a few round ones.
        folds : int
            The rows of a cluster or a group stay in one fold.
        level : float
        rng : int or numpy.random.Generator, optional
            Deals the folds.
        n_jobs : int
            The number of workers, or -1 for all. The answer does not depend on it.
        progress : bool, optional

        Returns
        -------
        Validation
            A report, whose frame has `measure`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + nodes", load_colon())
        >>> scores = fit.validate(times=1825, rng=1).to_frame().set_index("measure")["estimate"]
        >>> round(float(scores["concordance"]), 1)
        0.6
        """
        models = {"HAFT": HaftPredictor(self._model)}
        return validate(
            models, newdata, times, folds, level, rng, n_jobs, progress, user_namespace()
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, as JSON that every later release can load.

        Parameters
        ----------
        path : str or path
            A file that is there is replaced whole, or not at all.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ sex", load_lung())
        >>> len(fit.residuals("observed", censoring="age"))
        228
        """
        return residuals.residuals(self._model, kind, unwrap(censoring), rng, user_namespace())

    def censoring_model(self, formula: str | None = None) -> "HAFTResult":
        """Fit the censoring times, from a right-hand side in which `.` is this model's terms.

        Parameters
        ----------
        formula : str, optional
            Such as "age | sex". By default, this model's location, scale and shape terms.

        Returns
        -------
        HAFTResult

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ rx", load_colon()).censoring_model("age | .").formula
        'Surv(time, status == 0) ~ age'
        """
        return HAFTResult(censoring_times.censoring_model(self._model, formula, user_namespace()))

    def influence(self) -> pd.DataFrame:
        """Return dfbeta: each estimate less its value without the row, to first order.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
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
            The censoring model or its right-hand side. By default it has this model's terms.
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
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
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
