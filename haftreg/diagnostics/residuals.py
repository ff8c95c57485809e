"""Residuals of each kind, and dfbeta."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.diagnostics.censoring import paired
from haftreg.diagnostics.observed import Laws, observed_times
from haftreg.distributions.laws import Law
from haftreg.engine import fit, likelihood
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.errors import DataError, HaftError, check_choice
from haftreg.model.model import Model
from haftreg.prediction.subjects import read_subjects
from haftreg.runtime.tasks import generator

_UNDEFINED_FOR = {
    "standardized": ("interval censoring",),
    "cox_snell": ("interval censoring", "left censoring"),
    "martingale": ("interval censoring", "left censoring"),
    "deviance": ("delayed entry",),
    "hillis": (),
    "observed": (),
}


def fitted_laws(model: Model) -> Laws:
    subjects = read_subjects(model, None)
    df = np.full(len(subjects.mu), model.estimate.df or 0.0)
    return Laws(model.family, df, subjects.mu, np.exp(subjects.eta / 2))


def residuals(
    model: Model, kind: str, censoring: Any, rng: Seed, namespace: Mapping[str, Any]
) -> pd.Series:
    check_choice("kind", kind, _UNDEFINED_FOR)
    sample, facts = model.rows("residuals()"), model.facts
    present = {
        "interval censoring": facts.kinds[INTERVAL],
        "left censoring": facts.kinds[LEFT],
        "delayed entry": facts.n_late,
    }
    for feature in _UNDEFINED_FOR[kind]:
        if present[feature]:
            other = "martingale" if feature == "delayed entry" else "deviance"
            raise DataError(
                f"The {kind} residual is undefined for {feature}. Use kind={other!r} or 'hillis'."
            )
    if censoring is not None and kind != "observed":
        raise HaftError("`censoring` is for kind='observed' alone.")
    other_model = (
        paired(model, censoring, namespace, "The observed residual") if kind == "observed" else None
    )
    model.warn_if_failed()
    with np.errstate(all="ignore"):
        laws, rows = fitted_laws(model), sample.times.observations(model.family)
        if other_model is None:
            values = _of_one_model(kind, model.law, _standardized(rows, laws), rng)
        else:
            values, event = np.full(len(sample), np.nan), rows.kind == EXACT
            for at, observed in observed_times(laws, fitted_laws(other_model), rows.y, event):
                values[at] = observed.normal_score()
    return pd.Series(values, sample.index, name=kind)


def _standardized(rows: Observations, laws: Laws) -> Observations:
    return Observations(
        rows.kind,
        (rows.y - laws.mu) / laws.sigma,
        None if rows.width is None else rows.width / laws.sigma,
        None if rows.entry is None else (rows.entry - laws.mu) / laws.sigma,
    )


def _of_one_model(kind: str, law: Law, rows: Observations, rng: Seed) -> Array:
    if kind == "standardized":
        return rows.y
    if kind == "deviance":
        return _deviance(law, rows)
    before_entry = 0.0 if rows.entry is None else law.survival(rows.entry)[0]
    if kind == "hillis":
        drawn = _imputed(law, rows, 1 - generator(rng).random(len(rows.y)))
        return (
            drawn
            if rows.entry is None
            else law.inverse_survival(law.survival(drawn)[0] - before_entry)
        )
    hazard = before_entry - law.survival(rows.y)[0]
    return hazard if kind == "cox_snell" else (rows.kind == EXACT) - hazard


def _deviance(law: Law, rows: Observations) -> Array:
    """Compare each row with the best that any location could do for it, at the fitted scale."""
    zero = np.zeros(len(rows.y))
    terms = likelihood.row_terms(law, rows, rows.groups(), zero, zero, zero + 1)
    best = np.where(rows.kind == EXACT, law.density(np.zeros(1))[0], 0.0)
    if rows.width is not None:
        width = rows.width[rows.kind == INTERVAL]
        best[rows.kind == INTERVAL] = likelihood.interval_terms(
            law, law.likeliest_start(width), width
        )[0]
    size = np.sqrt(2 * np.maximum(best - terms[likelihood.LOGLIK], 0.0))
    return np.sign(terms[likelihood.SCORE_MU]) * size


def _imputed(law: Law, rows: Observations, uniform: Array) -> Array:
    """Draw each censored error from its law, truncated to what was seen."""
    low = np.where(rows.kind == LEFT, -np.inf, rows.y)
    high = np.where(
        rows.kind == RIGHT, np.inf, rows.y + (0.0 if rows.width is None else rows.width)
    )
    above_low = np.where(rows.kind == LEFT, 0.0, law.survival(low)[0])
    above_high = np.where(rows.kind == RIGHT, -np.inf, law.survival(high)[0])
    drawn = law.inverse_survival(above_low + np.log1p(uniform * np.expm1(above_high - above_low)))
    # So far out that the tail rounds away, a draw is as good as the bound itself.
    return np.where(np.isfinite(drawn) & (rows.kind != EXACT), np.clip(drawn, low, high), rows.y)


def influence(model: Model) -> pd.DataFrame:
    """Return dfbeta: the estimate less the estimate without the row, to first order."""
    problem = model.problem("influence()")
    model.warn_if_failed()
    moves = fit.influence(problem, model.estimate)
    moves[model.undefined] = np.nan
    return pd.DataFrame(moves.T, model.rows("influence()").index, model.index)
