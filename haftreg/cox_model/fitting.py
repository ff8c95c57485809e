"""Hand our rows and columns to lifelines, and fit its Cox model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.partial_likelihood import (
    EXACT_TOLERANCE,
    CoxObjective,
    PartialLikelihood,
    centre_in_strata,
    divergence,
    event_share,
)
from haftreg.design.cases import Times
from haftreg.design.matrices import INTERCEPT, Design, make_design
from haftreg.design.sample import Sample
from haftreg.diagnostics.concordance import concordance
from haftreg.engine.basis import make_basis, standardize
from haftreg.engine.observations import EXACT
from haftreg.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    HaftError,
    foreign_warnings,
    warn,
)
from haftreg.formula.syntax import Formula, require_location_alone
from haftreg.model.arrays import combine
from haftreg.model.combinations import refuse_penalized
from haftreg.model.model import SearchHistory
from haftreg.model.verdict import aliasing
from haftreg.numerics.linear_algebra import errors_from, totals_by, weighted_gram


def require_lifelines() -> Any:
    try:
        import lifelines
    except ImportError:
        raise ImportError(
            "Cox fits and comparisons need lifelines, the extra `compare`. "
            "Install it with: pip install lifelines"
        ) from None
    return lifelines


def lifelines_table(
    columns: Mapping[str, Array], roles: Mapping[str, Array | None]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Join covariates and the columns that play a role, each under the name of its argument."""
    present = {role: values for role, values in roles.items() if values is not None}
    names = {role: f"({role.removesuffix('_col')})" for role in present}
    return pd.DataFrame({**columns, **{names[r]: values for r, values in present.items()}}), names


def time_roles(sample: Sample) -> dict[str, Array | None]:
    times = sample.times
    return {
        "duration_col": times.time,
        "event_col": times.kind == EXACT,
        "entry_col": times.entry,
        "weights_col": sample.weights,
    }


def run(fit: Callable[[], Any]) -> tuple[Any, list[str]]:
    """Run a lifelines fit. Return it with its warnings' first lines, or raise a HaftError."""
    with foreign_warnings() as caught, np.errstate(all="ignore"):
        try:
            fitter = fit()
        except Exception as error:
            raise HaftError(f"lifelines failed: {_first_line(error)}") from error
    return fitter, [_first_line(warning.message) for warning in caught]


def _first_line(error: Exception | str) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0].split(". ")[0].rstrip(".") + "."


@dataclass(frozen=True)
class CoxModel:
    """A Cox fit. Its design has an intercept, which the fit leaves out."""

    text: str
    design: Design
    sample: Sample
    fitter: Any
    errors: pd.Series
    is_sandwich: bool
    failure: str | None
    search_history: SearchHistory | None = None

    @property
    def names(self) -> list[str]:
        return self.design.location.names[1:]

    @property
    def params(self) -> pd.Series:
        return self.fitter.params_.reindex(self.names).rename_axis("term")

    @property
    def bse(self) -> pd.Series:
        return self.errors.reindex(self.names).rename_axis("term")

    @property
    def n_params(self) -> int:
        return len(self.fitter.params_)

    @property
    def llf(self) -> float:
        return float(self.fitter.log_likelihood_)

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.llf

    @property
    def concordance(self) -> float:
        """Harrell's C, over the pairs of rows that share a stratum."""
        sample = self.sample
        times = _end_to_end(sample.times, stratum_codes(self.design.formula, sample))
        return concordance(times, -self.log_hazard_ratios(), sample.case_weights)

    @property
    def cautions(self) -> list[str]:
        aliased = [name for name in self.names if name not in self.fitter.params_.index]
        return [aliasing("model", aliased)] if aliased else []

    def announce(self) -> "CoxModel":
        for caution in self.cautions:
            warn(caution)
        if self.failure is not None:
            warn(f"The Cox fit did not converge. {self.failure}", ConvergenceWarning)
        return self

    def log_hazard_ratios(self, columns: list[Array] | None = None) -> Array:
        """Return x'beta for some rows' columns, by default those of the fitted rows."""
        if columns is None:
            columns = self.design.fitted(self.sample).columns["location"]
        return combine(np.append(0.0, self.params), columns, len(columns[0]))


def check_formula(formula: Formula) -> Formula:
    """Refuse what a Cox model cannot take. Its baseline hazard always plays the intercept."""
    require_location_alone(formula, "A Cox model")
    if formula.location.arguments("offset"):
        raise FormulaError("lifelines' Cox model cannot take an offset().")
    return formula.with_part("location", replace(formula.location, intercept=True))


def fit_cox(formula: Formula, sample: Sample, robust: bool = False) -> CoxModel:
    """Fit by lifelines, without the aliased columns."""
    lifelines = require_lifelines()
    if not sample.times.is_right_censored:
        raise DataError("lifelines' Cox model cannot take left or interval censoring.")
    refuse_penalized("A Cox model", map(sample.expressions.__getitem__, formula.location.sources))
    design, strata = make_design(formula, sample), stratum_codes(formula, sample)
    columns = dict(
        zip(design.location.names, design.fitted(sample).columns["location"], strict=True)
    )
    del columns[INTERCEPT]
    centred = _without_aliased({name: centre_in_strata(x, strata) for name, x in columns.items()})
    names, X = list(centred), np.reshape(list(centred.values()), (len(centred), len(sample)))
    roles = time_roles(replace(sample, times=sample.times.with_ties_merged()))
    if formula.strata is not None:
        levels = sample.learned(formula.strata)[0].levels or ()
        roles["strata"] = np.array([str(level) for level in levels], dtype=object)[strata]
    table, arguments = lifelines_table({name: columns[name] for name in names}, roles)
    is_sandwich = robust or sample.clusters is not None

    def fit_from(beta: Array) -> CoxModel:
        # lifelines iterates on columns with a standard deviation of 1.
        initial = beta * table[names].std().to_numpy()
        options = {"initial_point": initial, "fit_options": _tolerances(sample.weights)}
        fitter, said = run(lambda: lifelines.CoxPHFitter().fit(table, **arguments, **options))
        if beta.any():
            # From any start but zero, lifelines' own test against no covariates goes wrong.
            fitter._model._ll_null_ = _null_llf(sample, strata)
        failure = next((line for line in said if "failed to converge" in line), None)
        errors = fitter.standard_errors_
        if names:
            covariance = fitter.variance_matrix_.loc[names, names].to_numpy()
            gram = weighted_gram(X, sample.weights)
            failure = divergence(names, covariance, gram, event_share(sample)) or failure
            if is_sandwich:
                estimate = fitter.params_[names].to_numpy()
                errors = pd.Series(_sandwich_errors(X, estimate, covariance, sample, strata), names)
        return CoxModel(str(formula), design, sample, fitter, errors, is_sandwich, failure)

    # lifelines never takes back a step that overshoots, so it can miss a maximum that exists.
    try:
        model = fit_from(np.zeros(len(names)))
    except HaftError:
        maximum = _own_maximum(X, sample, strata)
        if maximum is None:
            raise
        return fit_from(maximum)
    maximum = None if model.failure is None else _own_maximum(X, sample, strata)
    return model if maximum is None else fit_from(maximum)


def _own_maximum(X: Array, sample: Sample, strata: Array) -> Array | None:
    """Return the estimate by our Newton steps, if they find a finite one."""
    weights = sample.case_weights / sample.case_weights.mean()
    likelihood = PartialLikelihood(sample.times, weights, strata)
    objective = CoxObjective(likelihood, X[:, likelihood.order])
    found = objective.maximize(np.zeros(len(X)), EXACT_TOLERANCE)
    return found.beta if found is not None and found.is_finite else None


def _null_llf(sample: Sample, strata: Array) -> float:
    likelihood = PartialLikelihood(sample.times, sample.case_weights, strata)
    return likelihood.evaluate(np.empty((0, len(sample))), np.empty(0)).value


def stratum_codes(formula: Formula, sample: Sample) -> Array:
    """Number each row's stratum, from 0."""
    if formula.strata is None:
        return np.zeros(len(sample), dtype=np.intp)
    _, (codes,) = sample.learned(formula.strata)
    return codes


def _tolerances(weights: Array | None) -> dict[str, float]:
    """Return the options that take lifelines' Newton steps all the way to the maximum."""
    if weights is None:
        return {"precision": 1e-13, "r_precision": 1e-15}
    # Small weights make the log partial likelihood positive. lifelines' relative change is then
    # negative, and would pass any finite tolerance at the first step.
    return {"precision": 1e-13 * min(1.0, weights.mean()), "r_precision": -math.inf}


def _sandwich_errors(
    X: Array, beta: Array, covariance: Array, sample: Sample, strata: Array
) -> Array:
    """Return the roots of the diagonal of V (sum_c U_c U_c') V, with U_c the score of cluster c.

    lifelines' own sandwich errors differ from R's with ties, and by far more with delayed entry.
    """
    likelihood = PartialLikelihood(sample.times, sample.case_weights, strata)
    with np.errstate(all="ignore"):
        row_moves = covariance @ likelihood.row_scores(X[:, likelihood.order], beta)
    return errors_from(totals_by(sample.units[likelihood.order], row_moves))


def _without_aliased(centred: dict[str, Array]) -> dict[str, Array]:
    if not centred:
        return {}
    columns = list(centred.values())
    n = len(columns[0])
    aliased = make_basis(standardize(columns, np.arange(n), centred=False), n).aliased
    return {name: x for j, (name, x) in enumerate(centred.items()) if j not in aliased}


def _end_to_end(times: Times, strata: Array) -> Times:
    """Rank the times, and give each stratum its own period, so that no two strata overlap."""
    times = times.with_ties_merged()
    entry = np.full(len(strata), -np.inf) if times.entry is None else times.entry
    distinct, ranks = np.unique(np.concatenate([entry, times.time]), return_inverse=True)
    entry, time = ranks.reshape(2, -1) + strata * float(len(distinct))
    return Times(times.kind, time, entry=entry)
