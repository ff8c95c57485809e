"""haftreg.cox, its result and its summary."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from haftreg._types import Seed
from haftreg.cox_model.baseline import CoxPredictor
from haftreg.cox_model.candidates import CoxCandidates
from haftreg.cox_model.fitting import CoxModel, check_formula, fit_cox, require_lifelines
from haftreg.data.inputs import read_inputs
from haftreg.design.sample import read_formula, select_rows
from haftreg.expressions.binding import user_namespace
from haftreg.inference.wald import wald_columns
from haftreg.model.model import SearchHistory
from haftreg.model.sample_summary import SampleSummary
from haftreg.model.verdict import SELECTED
from haftreg.report.blocks import Block, Note, Pairs, marked_notes
from haftreg.report.report import Report
from haftreg.report.summary import coefficients, describe_rows
from haftreg.report.terms import RATIO_FOOTNOTES, ratio_columns, ratio_marks, reference_levels
from haftreg.report.wording import failure_alert
from haftreg.selection.search import Rules, SearchPlan, read_scope, search
from haftreg.validation.report import Validation, validate


def cox(formula: str, data: Any, *, weights: Any = None) -> "CoxResult":
    """Fit lifelines' Cox proportional hazards model from a haftreg formula.

    Parameters
    ----------
    formula : str
        As in `haft`, with no bar. `strata(g)` gives each group its own baseline hazard, and
        `cluster(id)` asks for sandwich errors.
    data : DataFrame or dict of columns
    weights : str or array_like, optional
        Case weights, as in `haft`: a row counts as many times as its weight. Efron's method takes
        a weighted event as one event and not as several tied ones, as R's `coxph` does. For
        sampling weights, add `cluster(id)` to get sandwich errors.

    Returns
    -------
    CoxResult

    Examples
    --------
    >>> import haftreg
    >>> from haftreg.datasets import load_lung
    >>> fit = haftreg.cox("Surv(time, status) ~ age + sex", load_lung())
    >>> fit.params.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    require_lifelines()
    inputs, namespace = read_inputs(data, weights=weights), user_namespace()
    parsed = check_formula(read_formula(formula, inputs, namespace))
    model = fit_cox(parsed, select_rows(inputs, parsed, namespace, log=False))
    return CoxResult(replace(model, text=formula).announce())


@dataclass(frozen=True, repr=False, eq=False)
class CoxResult:
    """A Cox fit by lifelines, with Efron's method for ties. `haftreg.cox` makes it.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg.datasets import load_lung
    >>> round(haftreg.cox("Surv(time, status) ~ age + sex", load_lung()).aic, 1)
    1489.7
    """

    _model: CoxModel

    @property
    def params(self) -> pd.Series:
        """The log hazard ratios, by term. An aliased one is NaN."""
        return self._model.params.rename("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._model.bse.rename("se")

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return Wald intervals of the log hazard ratios, as the columns `lower` and `upper`.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_lung
        >>> haftreg.cox("Surv(time, status) ~ age + sex", load_lung()).conf_int().round(3)
              lower  upper
        term
        age  -0.001  0.035
        sex  -0.841 -0.185
        """
        columns = wald_columns(self.params.to_numpy(), self.bse.to_numpy(), level)
        return pd.DataFrame(columns, index=self.params.index)[["lower", "upper"]]

    @property
    def llf(self) -> float:
        """The log partial likelihood."""
        return self._model.llf

    @property
    def aic(self) -> float:
        """The AIC of the partial likelihood, comparable among Cox fits alone."""
        return self._model.aic

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return len(self._model.sample)

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._model.text

    @property
    def converged(self) -> bool:
        """Whether the estimate is a finite maximum."""
        return self._model.failure is None

    @property
    def fitter(self) -> Any:
        """The fitted `lifelines.CoxPHFitter`, whose covariates are our coded columns.

        Its own standard errors are never sandwich ones. Its baseline hazard ignores delayed entry,
        so its curves are then wrong: draw them with `Comparison.plot_survival`.
        """
        return self._model.fitter

    @property
    def steps(self) -> pd.DataFrame:
        """The moves of the search that chose this fit, as in `HAFTResult.steps`."""
        return (self._model.search_history or SearchHistory()).moves_frame()

    @property
    def skipped(self) -> pd.DataFrame:
        """The candidates that the search skipped, with the reasons."""
        return (self._model.search_history or SearchHistory()).skipped_frame()

    def summary(self, *, level: float = 0.95) -> Report:
        """Report the fit.

        Parameters
        ----------
        level : float
            The confidence level.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_colon
        >>> haftreg.cox("Surv(time, status) ~ rx", load_colon()).summary()
        Cox proportional hazards regression
        ...
        """
        return summarize_cox(self._model, level)

    def step(
        self,
        location: str | None = None,
        *,
        keep: str | None = None,
        direction: str = "both",
        criterion: str | float = "aic",
        max_steps: int | None = None,
        progress: bool | None = None,
    ) -> "CoxResult":
        """Select terms stepwise.

        Parameters
        ----------
        location : str, optional
            The terms that the model may gain, with `.` for its current ones. By default it is
            searched among its current terms.
        keep : str, optional
            Terms that must stay.
        direction : {"both", "forward", "backward"}
        criterion : {"aic", "bic"} or float
            A number is the penalty for each parameter. The BIC counts the events.
        max_steps : int, optional
        progress : bool, optional
            By default a bar appears only if the search lasts.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_lung
        >>> start = haftreg.cox("Surv(time, status) ~ 1", load_lung())
        >>> start.step("age + sex").formula
        'Surv(time, status) ~ sex + age'
        """
        rules = Rules(direction, criterion, max_steps, progress)
        formula = self._model.design.formula
        scope = read_scope(formula, {"location": location}, keep)
        sample = scope.rows(formula, self._model.sample, user_namespace(), log=False)
        plan = SearchPlan.of(formula, {"location": location}, keep, rules, sample)
        formula, history = search(formula, scope, CoxCandidates(formula, sample), rules)
        search_history = plan.added_to(history, self._model.search_history)
        chosen = fit_cox(formula, replace(sample, inputs=sample.fixed_inputs()))
        return CoxResult(replace(chosen, search_history=search_history).announce())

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
        >>> import haftreg
        >>> from haftreg.datasets import load_colon
        >>> colon = load_colon()
        >>> fit = haftreg.cox("Surv(time, status) ~ nodes", colon[:600])
        >>> fit.validate(colon[600:], 1000).to_frame()["measure"].tolist()[:3]
        ['concordance', 'uno', 'brier']
        """
        models = {"Cox": CoxPredictor(self._model)}
        return validate(
            models, newdata, times, folds, level, rng, n_jobs, progress, user_namespace()
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


_RATIO = "hazard_ratio"


def summarize_cox(model: CoxModel, level: float) -> Report:
    summary, part = SampleSummary.of(model.sample), model.design.location
    columns = wald_columns(model.params.to_numpy(), model.bse.to_numpy(), level)
    frame, marks = pd.DataFrame(columns, model.params.index), ratio_marks(part)
    ratios = ratio_columns(frame, _RATIO, [name in marks for name in frame.index])
    frame = pd.concat([frame, ratios], axis=1)

    blocks: list[Block] = [Pairs(describe_rows(model.text, summary) + reference_levels([part]))]
    if model.failure is not None:
        blocks.append(failure_alert(model.failure))
    blocks.append(coefficients("Log hazard", frame, level, _RATIO, marks=marks))
    blocks.append(
        Pairs([("Log partial likelihood", f"{model.llf:.3f}"), ("Partial AIC", f"{model.aic:.1f}")])
    )
    notes = [*marked_notes(RATIO_FOOTNOTES, marks.values()), *model.cautions, *summary.notes]
    if model.search_history is not None:
        notes.append(SELECTED)
    return Report("Cox proportional hazards regression", [*blocks, *map(Note, notes)], frame)
