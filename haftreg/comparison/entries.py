"""Describe any fit in the same terms, for a comparison."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.cox_model.fitting import CoxModel
from haftreg.design.frame import Frame
from haftreg.design.matrices import INTERCEPT
from haftreg.diagnostics.concordance import concordance, model_concordance
from haftreg.engine.observations import EXACT
from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.prediction.individual import predict_curve
from haftreg.prediction.subjects import combine
from haftreg.report.wording import SELECTED

Key = tuple[str, ...]
"""A column's factors in a fixed order, so that a:b and b:a are one."""

Curves = Callable[[Any, Array], list[tuple[Array, Array]]]
"""From new data and a grid of times, each subject's times and survival."""

_AFT = {
    # The family, its location and ancillary parameters, and the factor from the latter to gamma.
    "LogNormalAFTFitter": ("Log-normal", "mu_", "sigma_", 2.0),
    "WeibullAFTFitter": ("Weibull", "lambda_", "rho_", -2.0),
    "LogLogisticAFTFitter": ("Log-logistic", "alpha_", "beta_", -2.0),
}


@dataclass(frozen=True)
class Entry:
    """One model of a comparison."""

    family: str
    coefficients: dict[str, dict[Key, tuple[str, float, float]]]
    """For "beta" and "gamma", each column's name, estimate and standard error."""
    nobs: int
    fingerprint: tuple[float, ...]
    """The rows, events, total weight and the events' summed log times: equal for one response."""
    n_params: int
    llf: float
    concordance: float
    last_time: float
    curves: Curves
    failure: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_cox(self) -> bool:
        return self.family == "Cox"


def _keyed(
    factors: Iterable[Key], estimates: Iterable[float], errors: Iterable[float]
) -> dict[Key, tuple[str, float, float]]:
    return {
        tuple(sorted(_plain(name) for name in product)): (":".join(product) or INTERCEPT, x, se)
        for product, x, se in zip(factors, estimates, errors, strict=True)
    }


def _plain(name: str) -> str:
    """Spell a factor so that formulaic's I(x ** 2) is our I(x^2). A level is left alone."""
    variable, bracket, level = name.partition("[")
    return variable.replace("**", "^").replace(" ", "") + bracket + level


def of_model(model: Model) -> Entry:
    estimate, errors = model.estimate, model.standard_errors
    facts = model.facts
    params, notes, coefficients = model.params, [], {}
    if model.trail is not None:
        notes.append(SELECTED)
    for part in model.parts.values():
        values, se = params[part.slice], errors[part.slice]
        if part.takes_terms:
            coefficients[part.role.symbol] = _keyed(part.design.factors, values, se)
        else:
            notes.append(f"{part.role.title}, {values[0]:.3g} (se {se[0]:.3g}).")
    return Entry(
        model.family.title,
        coefficients,
        facts.nobs,
        (facts.nobs, facts.kinds[EXACT], facts.total_weight or facts.nobs, facts.log_times),
        estimate.n_params,
        model.llf,
        np.nan if model.sample is None else model_concordance(model),
        model.facts.span[1],
        partial(_our_curves, model),
        model.failure,
        tuple(notes),
    )


def _our_curves(model: Model, newdata: Any, times: Array) -> list[tuple[Array, Array]]:
    found = predict_curve(model, "survival", newdata, times, None, 0.95)["estimate"].to_numpy()
    return [(times, line) for line in found.reshape(-1, len(times))]


def of_cox(model: CoxModel) -> Entry:
    sample, order = model.sample, None
    if not model.fitter.strata:
        columns = model.design.fitted(sample).columns["location"][1:]
        risk = combine(model.params.to_numpy(), columns, len(sample))
        order = concordance(sample.times, -risk, sample.case_weights)
    return replace(
        of_lifelines(model.fitter, model.new_table, order),
        coefficients={"beta": _keyed(model.design.location.factors[1:], model.params, model.bse)},
        failure=model.failure,
        notes=(SELECTED,) * (model.trail is not None),
    )


def _as_table(newdata: Any) -> pd.DataFrame:
    return Frame.of(newdata, copy=False).table.reset_index(drop=True)


def of_lifelines(
    fitter: Any,
    prepare: Callable[[Any], pd.DataFrame] = _as_table,
    known_concordance: float | None = None,
) -> Entry:
    """Describe a fitted lifelines regression. `prepare` makes its covariates from new data."""
    kinds = [cls.__name__ for cls in type(fitter).__mro__]
    kind = next((name for name in kinds if name in _AFT or name == "CoxPHFitter"), None)
    if kind is None or getattr(fitter, "baseline_estimation_method", "breslow") != "breslow":
        raise HaftError(
            f"Cannot compare a {kinds[0]}. compare() takes the results of haft() and cox(), and "
            f"lifelines' semi-parametric CoxPHFitter, {', '.join(_AFT)}."
        )
    if not hasattr(fitter, "params_"):
        raise HaftError(f"This {kind} has not been fitted.")
    params, errors = fitter.params_, fitter.standard_errors_
    if kind == "CoxPHFitter":
        family, parts, curves = "Cox", {"beta": _named(params, errors, 1.0)}, _cox_curves
    else:
        family, location, ancillary, factor = _AFT[kind]
        parts = {
            "beta": _named(params[location], errors[location], 1.0),
            "gamma": _named(params[ancillary], errors[ancillary], factor),
        }
        curves = _aft_curves
    times = np.asarray(fitter.durations if hasattr(fitter, "durations") else fitter.lower_bound)
    event, weights = np.asarray(fitter.event_observed, dtype=bool), np.asarray(fitter.weights)
    log_times = weights[event] @ np.log(times[event]) if (times[event] > 0).all() else np.nan
    return Entry(
        family,
        parts,
        len(times),
        (len(times), event.sum(), weights.sum(), log_times),
        len(params),
        float(fitter.log_likelihood_),
        _their_concordance(fitter) if known_concordance is None else known_concordance,
        float(times.max()),
        partial(curves, fitter, prepare),
    )


def _named(
    params: pd.Series, errors: pd.Series, factor: float
) -> dict[Key, tuple[str, float, float]]:
    """lifelines keeps only the columns' names, so cut each at the colons outside its brackets."""
    factors = [
        () if name == INTERCEPT else tuple(re.split(r":(?![^\[(]*[\])])", str(name)))
        for name in params.index
    ]
    return _keyed(factors, factor * params, abs(factor) * errors[params.index])


def _their_concordance(fitter: Any) -> float:
    try:
        return float(fitter.concordance_index_)
    except (AttributeError, ValueError, ZeroDivisionError):  # It has none for such censoring.
        return np.nan


def _aft_curves(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[tuple[Array, Array]]:
    times = times[times > 0]
    table = fitter.predict_survival_function(prepare(newdata), times=times)
    return [(times, line) for line in table.to_numpy().T]


def _cox_curves(
    fitter: Any, prepare: Callable[[Any], pd.DataFrame], newdata: Any, times: Array
) -> list[tuple[Array, Array]]:
    """Each curve is a staircase, ending at the last time, or at its stratum's last event."""
    table, curves = prepare(newdata), []
    for i in range(len(table)):
        steps = fitter.predict_survival_function(table.iloc[[i]]).iloc[:, 0]
        steps = (steps.drop_duplicates() if fitter.strata else steps).loc[: times.max()]
        curves.append((np.append(times.min(), steps.index), np.append(1.0, steps)))
    return curves
