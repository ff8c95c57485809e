"""Residuals of each kind, and dfbeta."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.diagnostics.censoring import paired
from haftreg.diagnostics.observed import observed_times
from haftreg.distributions.known_group import KnownGroup
from haftreg.distributions.laws import NORMAL, Law
from haftreg.distributions.lifetime import Lifetime
from haftreg.distributions.location_scale import LocationScale
from haftreg.distributions.predictors import Distributions, lifetime, location_scale
from haftreg.engine.fitting import estimate
from haftreg.engine.likelihoods.accumulated import accumulate
from haftreg.engine.likelihoods.group_posteriors import given_earlier_rows
from haftreg.engine.likelihoods.row_terms import Errors, interval_terms, row_terms
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.errors import DataError, HaftError, check_choice
from haftreg.inference.random_effects import at_estimate
from haftreg.model.model import Model
from haftreg.model.paths import Paths
from haftreg.prediction.subjects import read_subjects
from haftreg.runtime import generator

_UNDEFINED_FOR = {
    "standardized": ("interval censoring",),
    "cox_snell": ("interval censoring", "left censoring"),
    "martingale": ("interval censoring", "left censoring"),
    "deviance": ("delayed entry",),
    "hillis": (),
    "observed": (),
}


def fitted_distributions(model: Model) -> Distributions:
    """Return each observation's distribution."""
    fitted, _ = _fitted(model)
    return fitted


def _fitted(model: Model) -> tuple[Distributions, Observations]:
    """Return the observations too. A path becomes a row that has used up time as fast."""
    sample = model.rows("residuals()")
    fitted = Distributions(model.family, read_subjects(model, None).predictors)
    if sample.subjects is None:
        return fitted, sample.times.observations(model.family)
    paths, mu = Paths.of(sample), fitted.predictors["location"]
    m, _ = accumulate(mu[paths.order], paths.shares, paths.edges)
    rows = paths.as_rows().times.observations(model.family)
    if rows.entry is not None:
        rows = replace(rows, entry=rows.entry - mu[paths.first_rows] + m)
    return Distributions(
        model.family, {**fitted.take(paths.first_rows).predictors, "location": m}
    ), rows


def range_of_errors(model: Model) -> tuple[float, float]:
    """Return the least and the greatest standardized error that an event is known to lie near."""
    fitted, rows = _fitted(model)
    life = location_scale(model.family, fitted.predictors, with_gradient=False)
    errors, is_bounded = life.standardized(rows.midpoints), np.isin(rows.kind, (EXACT, INTERVAL))
    errors = errors[is_bounded] if is_bounded.any() else errors
    return float(errors.min()), float(errors.max())


def has_one_law(model: Model) -> bool:
    """Say whether every row's error has the same law, as it has unless the shape varies."""
    return "shape" not in model.parts or not model.parts["shape"].design.variables


def reference_law(model: Model) -> Law:
    """Return the law of the Hillis residuals: the error's, or the normal if that differs by row."""
    if not has_one_law(model):
        return NORMAL
    if model.family.flexible is not None:
        return model.family.law(model.estimate.coefficients["shape"])
    shape = model.estimate.coefficients.get("shape", np.empty(0)).sum(keepdims=True)
    return location_scale(
        model.family, {"location": np.zeros(1), "scale": np.zeros(1), "shape": shape}
    ).law


def residuals(
    model: Model,
    kind: str,
    censoring: Any,
    rng: Seed,
    namespace: Mapping[str, Any],
    copies: Array | None = None,
) -> pd.Series:
    """Return each observation's residual, or with `copies` that many for each.

    Each copy of a censored row gets its own Hillis draw.
    """
    check_choice("kind", kind, _UNDEFINED_FOR)
    model.require(f"The {kind} residual")
    model.require("A residual")
    (_, labels), summary = model.observations("residuals()"), model.sample_summary
    present = {
        "interval censoring": summary.kinds[INTERVAL],
        "left censoring": summary.kinds[LEFT],
        "delayed entry": summary.n_late,
    }
    for feature in _UNDEFINED_FOR[kind]:
        if present[feature]:
            other = "martingale" if feature == "delayed entry" else "deviance"
            raise DataError(
                f"The {kind} residual is undefined for {feature}. Use kind={other!r} or 'hillis'."
            )
    if censoring is not None and kind != "observed":
        raise HaftError("`censoring` is for kind='observed' alone.")
    other_model = None
    if kind == "observed":
        other_model = paired(model, censoring, namespace, "The observed residual")
    model.warn_if_failed()
    with np.errstate(all="ignore"):
        fitted, rows = _fitted(model)
        if copies is not None and kind == "hillis":
            each = np.repeat(np.arange(len(labels)), copies)
            fitted, rows = fitted.take(each), rows.take(each)
        if kind in ("standardized", "deviance"):
            life = location_scale(model.family, fitted.predictors, with_gradient=False)
            values = life.standardized(rows.y) if kind == "standardized" else _deviance(life, rows)
        elif other_model is None:
            values = _from_survival(model, kind, _whole_lifetime(model, fitted, rows), rows, rng)
        else:
            values, event = np.full(len(labels), np.nan), rows.kind == EXACT
            for at, observed in observed_times(
                fitted, fitted_distributions(other_model), rows.y, event
            ):
                values[at] = observed.normal_score()
    if copies is None:
        return pd.Series(values, labels, name=kind)
    if kind != "hillis":
        values = np.repeat(values, copies)
    return pd.Series(values, labels.repeat(copies), name=kind)


def _whole_lifetime(model: Model, fitted: Distributions, rows: Observations) -> Lifetime:
    """With a random intercept and delayed entry, condition each row as the likelihood does."""
    if rows.entry is None or model.truncation is None or "random" in model.limits_reached:
        return lifetime(model.family, fitted.predictors, with_gradient=False)
    intercepts = given_earlier_rows(*at_estimate(model, "A residual"), rows.entry)
    within = location_scale(model.family, fitted.predictors, with_gradient=False)
    return KnownGroup(within, intercepts, np.arange(len(rows.y)))


def _from_survival(model: Model, kind: str, life: Lifetime, rows: Observations, rng: Seed) -> Array:
    """Return a residual that rests on the fitted survival alone, and so suits any model."""
    before_entry = 0.0 if rows.entry is None else life.log_survival(rows.entry).value
    log_survival = life.log_survival(rows.y).value
    if kind == "cox_snell":
        return before_entry - log_survival
    if kind == "martingale":
        return (rows.kind == EXACT) - (before_entry - log_survival)

    # S(T) is uniform, so draw it between the survivals at the two ends of what was seen.
    start, end = np.where(rows.kind == LEFT, 0.0, log_survival), log_survival
    if rows.width is not None:
        end = life.log_survival(rows.y + rows.width).value
    end = np.where(rows.kind == RIGHT, -np.inf, end)
    uniform = 1 - generator(rng).random(len(rows.y))
    drawn = start + np.log1p(uniform * np.expm1(end - start))
    reached = np.where(rows.kind == EXACT, start, drawn) - before_entry
    values = reference_law(model).inverse_survival(reached)
    if isinstance(life, LocationScale):
        # So far out that the tail rounds away, a draw is as good as the bound itself.
        values = np.where(np.isfinite(values), values, life.standardized(rows.y))
        if rows.entry is None and has_one_law(model):
            values = np.where(rows.kind == EXACT, life.standardized(rows.y), values)
    return values


def _deviance(life: LocationScale, rows: Observations) -> Array:
    """Compare each row with the best that any location could do for it, at the fitted scale."""
    zero = np.zeros(len(rows.y))
    width = None if rows.width is None else rows.width / life.sigma
    standard = Observations(rows.kind, life.standardized(rows.y), width)
    family, shape = life.family, life.shape
    if family.flexible is not None:
        family, shape = family.with_law(life.law), None
    predictors = {"location": zero, "scale": zero, "shape": shape}
    terms = row_terms(family, standard, predictors, with_shape=False)
    likeliest = zero + life.law.mode()
    peak, _, _ = life.law.density(likeliest)
    best = np.where(rows.kind == EXACT, peak, 0.0)
    if width is not None:
        inside = rows.kind == INTERVAL
        errors = Errors(family, zero + 1, shape).take(inside)
        likeliest[inside] = life.law.likeliest_start(width)[inside]
        best[inside] = interval_terms(errors, likeliest[inside], width[inside]).loglik
    sides = [rows.kind == RIGHT, rows.kind == LEFT]
    sign = np.select(sides, [1.0, -1.0], np.sign(standard.y - likeliest))
    return sign * np.sqrt(2 * np.maximum(best - terms.loglik, 0.0))


def influence(model: Model) -> pd.DataFrame:
    """Return dfbeta: the estimate less the estimate without the row, to first order."""
    model.require("influence()")
    problem = model.problem("influence()")
    model.warn_if_failed()
    moves = estimate.influence(problem, model.estimate)
    moves[model.logged] *= np.nan_to_num(model.params[model.logged, None], posinf=0.0)
    moves[model.undefined] = np.nan
    _, labels = model.observations("influence()")
    return pd.DataFrame(moves.T, labels, model.index)
