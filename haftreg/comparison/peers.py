"""Fit lifelines' counterparts of one of our models, on its rows and location terms."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg.comparison import fingerprints
from haftreg.comparison.entries import Entry, of_cox, of_lifelines, of_model
from haftreg.cox_model.fitting import (
    check_formula,
    fit_cox,
    lifelines_table,
    require_lifelines,
    run,
    time_roles,
)
from haftreg.data.frame import Frame
from haftreg.design.matrices import INTERCEPT, Design, code
from haftreg.design.sample import Sample
from haftreg.engine.fitting.maximize import Control
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.errors import HaftError, warn
from haftreg.formula.syntax import Formula
from haftreg.model.combinations import refuse_penalized
from haftreg.model.fitting import fit_sample
from haftreg.model.model import Model
from haftreg.report.wording import kind_of

_FITTERS = {
    "lognormal": "LogNormalAFTFitter",
    "weibull": "WeibullAFTFitter",
    "loglogistic": "LogLogisticAFTFitter",
}
_TO_THE_END = {"ftol": 1e-14, "maxiter": 2000}


def with_peers(model: Model) -> tuple[dict[str, Entry], list[str]]:
    """Return the entries CPH, AFT and HAFT, and notes on what the first two leave out.

    The model's own key is HAFT whatever its scale, but in print only a varying scale is so called.
    """
    require_lifelines()
    own = model.design.formula
    formula = Formula.of(own.response, {"location": own.location})
    sample = replace(model.rows("compare()"), groups=None, group_labels=None)
    entries, notes = {}, []
    for name, make in (("CPH", _cox), ("AFT", _aft)):
        try:
            entries[name] = make(model, formula, sample)
        except HaftError as error:
            notes.append(f"{name} is left out. {error}")
            warn(notes[-1])
    for role in (part.role for part in model.parts.values()):
        if entries and role.addition:
            notes.append(
                f"There is no {role.addition} in {' and '.join(entries)}{role.if_ignored}."
            )
    label = None if kind_of(model) == "HAFT" else "AFT (haftreg)"
    return {**entries, "HAFT": replace(of_model(model), label=label)}, notes


def _cox(model: Model, formula: Formula, sample: Sample) -> Entry:
    robust = model.options.robust
    if sample.subjects is None:
        return of_cox(fit_cox(check_formula(formula), sample, robust))
    # Cox's model takes a subject's start-stop rows as they are. Only a sandwich must join them.
    clusters = sample.units if model.is_sandwich else None
    rows = replace(sample, clusters=clusters, subjects=None, subject_labels=None)
    return replace(
        of_cox(fit_cox(check_formula(formula), rows, robust)),
        nobs=model.sample_summary.nobs,
        fingerprint=fingerprints.of_model(model),
        rows=None,
        predictor=None,
    )


def _aft(model: Model, formula: Formula, sample: Sample) -> Entry:
    _check_lifelines_has(model)
    ours = fit_sample(
        formula, sample, replace(model.options, control=Control(), reml=False, flexible=False)
    )
    if ours.failure is not None:
        raise HaftError(ours.failure)
    names, columns = ours.design.location.names, ours.design.fitted(sample).columns["location"]
    kept = {
        name: column
        for name, column, beta in zip(
            names, columns, ours.estimate.coefficients["location"], strict=True
        )
        if name != INTERCEPT and not np.isnan(beta)
    }
    method, roles = _response(sample)
    table, arguments = lifelines_table(kept, roles)
    unfitted = getattr(require_lifelines(), _FITTERS[model.options.dist])()
    unfitted._scipy_fit_method = "SLSQP"  # lifelines' own advice: BFGS fails at a tight tolerance.
    fit = getattr(unfitted, method)
    fitter, _ = run(lambda: fit(table, fit_options=_TO_THE_END, **arguments))
    if not abs(fitter.log_likelihood_ - ours.llf) < 0.01:
        raise HaftError(
            f"lifelines failed: it ended at a log-likelihood of {fitter.log_likelihood_:.2f}, "
            f"where the maximum is {ours.llf:.2f}."
        )
    # lifelines' sandwich and concordance mishandle weights and delayed entry, and it keeps no rows
    # to average over. The model is the same as our constant-scale one, so those come from there.
    same = of_model(ours)
    entry = of_lifelines(fitter, partial(_new_table, ours.design), same.concordance)
    merged = {symbol: dict(values) for symbol, values in same.coefficients.items()}
    for symbol, values in merged.items():
        theirs = {each.name: each for each in entry.coefficients[symbol].values()}
        for key, our in values.items():
            their = theirs.get(our.name, our)
            values[key] = their._replace(se=our.se) if model.is_sandwich else their
    return replace(same, coefficients=merged, llf=entry.llf, curves=entry.curves)


def _check_lifelines_has(model: Model) -> None:
    location = model.design.formula.location
    variables = model.design.location.variables.values()
    refuse_penalized("lifelines' AFT model", (variable.expression for variable in variables))
    if model.options.dist not in _FITTERS:
        raise HaftError(f"lifelines has no AFT regression for dist={model.options.dist!r}.")
    if model.sample_summary.n_pieces is not None:
        raise HaftError(
            "lifelines' AFT models would take each row as a subject, which is not the model of id=."
        )
    if location.arguments("offset"):
        raise HaftError("lifelines' AFT models cannot take an offset().")
    if not location.intercept:
        raise HaftError("lifelines' AFT models need an intercept in the location.")


def _response(sample: Sample) -> tuple[str, dict[str, Any]]:
    """Choose the method of the fitter for this censoring, and the columns that it takes."""
    times, roles = sample.times, time_roles(sample)
    if times.is_right_censored:
        return "fit", roles
    if not np.isin(times.kind, (RIGHT, INTERVAL)).any():
        return "fit_left_censoring", roles
    return "fit_interval_censoring", {
        # Its log-normal model fails on a lower bound of exactly zero.
        "lower_bound_col": np.where(times.kind == LEFT, 1e-100, 1.0) * times.time,
        "upper_bound_col": np.where(times.kind == RIGHT, np.inf, times.end),
        "event_col": times.kind == EXACT,
        "weights_col": sample.weights,
    }


def _new_table(design: Design, newdata: Any) -> pd.DataFrame:
    columns = code(design, Frame.of(newdata, copy=False)).matrices.columns["location"]
    return pd.DataFrame(dict(zip(design.location.names, columns, strict=True)))
