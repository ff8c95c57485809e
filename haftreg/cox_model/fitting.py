"""Fit lifelines' Cox model to the columns of our formula layer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.lifelines_adapter import lifelines_table, require_lifelines, run, time_roles
from haftreg.cox_model.scores import row_scores
from haftreg.design.frame import Frame
from haftreg.design.matrices import Design, make_design
from haftreg.design.newdata import code
from haftreg.design.sample import Sample
from haftreg.engine.basis import make_basis, standardize
from haftreg.engine.observations import EXACT
from haftreg.errors import ConvergenceWarning, DataError, FormulaError, HaftError, listing, warn
from haftreg.formula.location_alone import require_location_alone
from haftreg.formula.syntax import Formula
from haftreg.model.model import Trail
from haftreg.model.verdict import aliasing
from haftreg.selection.search import Score

_STRATA = "(strata)"
_FLAT = 1e4
"""How many times the variance of a well-determined direction marks a divergent one."""


@dataclass(frozen=True)
class CoxModel:
    """A Cox fit. Its design has an intercept, which the fit leaves out."""

    text: str
    design: Design
    sample: Sample
    fitter: Any
    errors: pd.Series
    failure: str | None
    trail: Trail | None = None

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
    def cautions(self) -> list[str]:
        aliased = [name for name in self.names if name not in self.fitter.params_.index]
        return [aliasing("model", aliased)] if aliased else []

    def announce(self) -> "CoxModel":
        for caution in self.cautions:
            warn(caution)
        if self.failure is not None:
            warn(f"The Cox fit did not converge. {self.failure}", ConvergenceWarning)
        return self

    def new_table(self, newdata: Any) -> pd.DataFrame:
        """Code complete new rows as the fitter takes them."""
        frame, strata = Frame.of(newdata, copy=False), self.design.formula.strata
        coded = code(self.design, frame)
        if len(coded.complete) < len(frame):
            raise DataError(
                "The new data have missing values. Fill them in or leave those rows out."
            )
        table = pd.DataFrame(
            dict(zip(self.design.location.names, coded.matrices.columns["location"], strict=True))
        )
        if strata is not None:
            variable = self.sample.learned(strata)[0]
            absent = [name for name in variable.program.columns if name not in frame.names]
            if absent:
                raise DataError(f"The new data lack {listing(absent)}, which the strata need.")
            table[_STRATA] = _labelled(variable.levels, variable.apply(frame, None)[0])
        return table


def check_formula(formula: Formula) -> Formula:
    """Refuse what a Cox model cannot take. Its baseline hazard always plays the intercept."""
    require_location_alone(formula, "A Cox model")
    if formula.location.arguments("offset"):
        raise FormulaError("lifelines' Cox model cannot take an offset().")
    return formula.with_part("location", replace(formula.location, intercept=True))


def fit_cox(
    formula: Formula, sample: Sample, robust: bool = False, start: Mapping[str, float] | None = None
) -> CoxModel:
    lifelines = require_lifelines()
    if not sample.times.is_right_censored:
        raise DataError("lifelines' Cox model cannot take left or interval censoring.")
    design = make_design(formula, sample)
    strata, codes = None, np.zeros(len(sample), dtype=np.intp)
    if formula.strata is not None:
        variable, (codes,) = sample.learned(formula.strata)
        strata = _labelled(variable.levels, codes)
    columns = dict(
        zip(design.location.names[1:], design.fitted(sample).columns["location"][1:], strict=True)
    )
    within = _within_strata(columns, codes)
    columns = {name: columns[name] for name in within}
    roles = {**time_roles(sample), "strata": strata}
    table, arguments = lifelines_table(columns, roles)
    initial = (
        None
        if start is None
        else np.array([start.get(k, 0.0) * x.std() for k, x in columns.items()])
    )
    options = {"initial_point": initial, "fit_options": _tolerances(sample.weights)}
    fitter, said = run(lambda: lifelines.CoxPHFitter().fit(table, **arguments, **options))
    stopped = next((line for line in said if "failed to converge" in line), None)
    failure = (
        _divergence(fitter, within, np.mean(sample.times.kind == EXACT), sample.weights) or stopped
    )
    errors = fitter.standard_errors_
    if within and (robust or sample.clusters is not None):
        errors = _sandwich_errors(fitter, within, sample, codes)
    return CoxModel(str(formula), design, sample, fitter, errors, failure)


def _tolerances(weights: Array | None) -> dict[str, float]:
    """Return the options that take lifelines' Newton steps all the way to the maximum."""
    if weights is None:
        return {"precision": 1e-13, "r_precision": 1e-15}
    # Small weights make the log partial likelihood positive. lifelines' relative change is then
    # negative, and would pass any finite tolerance at the first step.
    return {"precision": 1e-13 * min(1.0, weights.mean()), "r_precision": -math.inf}


def _sandwich_errors(
    fitter: Any, columns: Mapping[str, Array], sample: Sample, strata: Array
) -> pd.Series:
    names, X = list(columns), np.column_stack(list(columns.values()))
    beta, scores = fitter.params_[names].to_numpy(), np.empty(X.shape)
    weights = sample.case_weights
    for rows in pd.Series(strata).groupby(strata).indices.values():
        with np.errstate(all="ignore"):
            scores[rows] = row_scores(X[rows], beta, sample.times.take(rows), weights[rows])
    moves = pd.DataFrame(
        scores @ fitter.variance_matrix_.loc[names, names].to_numpy(), columns=names
    )
    return np.sqrt((moves.groupby(sample.units).sum() ** 2).sum())


def _labelled(levels: Any, codes: Array) -> Array:
    return np.array([str(level) for level in levels], dtype=object)[codes]


def _within_strata(columns: Mapping[str, Array], codes: Array) -> dict[str, Array]:
    """Centre the columns in each stratum, and leave out the aliased ones."""
    centred = {}
    for name, column in columns.items():
        rest = column - (np.bincount(codes, column) / np.bincount(codes))[codes]
        centred[name] = rest if np.abs(rest).max() > 1e-12 * np.abs(column).max() else 0 * rest
    ones, order = np.ones(len(codes)), np.arange(len(codes))
    aliased = make_basis(standardize([ones, *centred.values()], order, True), len(codes)).aliased
    return {name: x for j, (name, x) in enumerate(centred.items(), 1) if j not in aliased}


def _divergence(
    fitter: Any, within: Mapping[str, Array], event_share: float, weights: Array | None
) -> str | None:
    """Look for a direction in which the partial likelihood has gone flat."""
    if not within:
        return None
    names = list(within)
    X = np.array(list(within.values())) * (1.0 if weights is None else np.sqrt(weights))
    size = np.linalg.norm(X, axis=1)
    covariance = fitter.variance_matrix_.loc[names, names].to_numpy() * size * size[:, None]
    if not np.isfinite(covariance).all():
        return "Its covariance is not finite."
    values, vectors = np.linalg.eig(covariance @ (X @ X.T / size / size[:, None]))
    direction = np.abs(vectors[:, np.abs(values) * event_share > _FLAT]).sum(axis=1)
    if not direction.any():
        return None
    leading = [name for name, x in zip(names, direction, strict=True) if x > 0.02 * direction.max()]
    return (
        f"There is no finite estimate for {listing(leading)}: "
        "the partial likelihood is flat or still rising there."
    )


class CoxCandidates:
    """Scores Cox models for the stepwise search. As in R, the BIC counts the events."""

    def __init__(self, sample: Sample) -> None:
        self.sample = replace(sample, clusters=None)
        self.bic_penalty = math.log(sample.case_weights[sample.times.kind == EXACT].sum())
        self.roughness = 0.0
        self._start: dict[str, float] | None = None

    def settle(self, formula: Formula) -> Score:
        return self.score(formula, settle=True)

    def score(self, formula: Formula, exact: bool = True, settle: bool = False) -> Score:
        # lifelines' steps can diverge from a warm start, so only a cold fit's failure counts.
        for start in (self._start, None) if self._start else (None,):
            try:
                model = fit_cox(formula, self.sample, start=start)
            except HaftError as error:
                score = Score(math.nan, 0, failure=str(error))
                continue
            aliased = len(model.names) - model.n_params
            score = Score(model.llf, model.n_params, aliased, model.failure)
            if model.failure is None:
                self._start = model.fitter.params_.to_dict() if settle else self._start
                break
        return score
