"""Describe any fit in the same terms, for a comparison."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.comparison import curves, fingerprints
from haftreg.comparison.curves import Prediction
from haftreg.cox_model.baseline import CoxPredictor
from haftreg.cox_model.fitting import CoxModel
from haftreg.data.frame import Frame
from haftreg.design.cases import Times
from haftreg.design.matrices import INTERCEPT
from haftreg.design.sample import Sample
from haftreg.diagnostics.concordance import model_concordance
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.errors import HaftError
from haftreg.formula.tokens import quote
from haftreg.model.model import Model
from haftreg.model.parts import sigma_of
from haftreg.model.verdict import SELECTED
from haftreg.report.blocks import figure
from haftreg.report.estimation import estimation_notes, sandwich_note
from haftreg.validation.predictors import HaftPredictor, Predictor

Key = tuple[str, ...]
"""A column's factors in a fixed order, so that a:b and b:a are one."""


class Coefficient(NamedTuple):
    name: str
    estimate: float
    se: float


class FittedRows(NamedTuple):
    """The rows of a fit that holds them."""

    sample: Sample
    mean_curve: Callable[[Array, Array], Prediction]
    """From the places of some of the rows and a grid of times, their mean survival."""


class _Parameterization(NamedTuple):
    family: str
    location: str
    ancillary: str
    to_gamma: float


_AFT = {
    "LogNormalAFTFitter": _Parameterization("Log-normal", "mu_", "sigma_", 2.0),
    "WeibullAFTFitter": _Parameterization("Weibull", "lambda_", "rho_", -2.0),
    "LogLogisticAFTFitter": _Parameterization("Log-logistic", "alpha_", "beta_", -2.0),
}


@dataclass(frozen=True)
class Entry:
    """One model of a comparison."""

    family: str
    coefficients: dict[str, dict[Key, Coefficient]]
    """Each part's columns, under its symbol: "beta", "gamma" and so on."""
    nobs: int
    fingerprint: fingerprints.Fingerprint
    n_params: float
    bic_penalty: float
    llf: float
    concordance: float
    response: str
    last_time: float
    curves: Callable[[Any, Array], list[Prediction]]
    """From new data and a grid of times, each subject's survival."""
    rows: FittedRows | None = None
    model: Model | None = None
    """Our model with these estimates, which can answer further questions."""
    predictor: Predictor | None = None
    failure: str | None = None
    notes: tuple[str, ...] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    """How many rows went, by reason."""
    is_penalized: bool = False
    ignores_entry: bool = False
    """Whether its curves would come from a baseline that overlooks delayed entry."""
    label: str | None = None
    """What it is called in print, if not by its key in the frames."""

    @property
    def is_cox(self) -> bool:
        return self.family == "Cox"


def _keyed(
    factors: Iterable[Key], estimates: Iterable[float], errors: Iterable[float]
) -> dict[Key, Coefficient]:
    return {
        tuple(sorted(map(_plain, product))): Coefficient(":".join(product) or INTERCEPT, x, se)
        for product, x, se in zip(factors, estimates, errors, strict=True)
    }


def _plain(name: str) -> str:
    """Spell a factor so that formulaic's I(x ** 2) is our I(x^2). A level is left alone."""
    variable, bracket, level = name.partition("[")
    return variable.replace("**", "^").replace(" ", "") + bracket + level


def of_model(model: Model) -> Entry:
    params, errors = model.params, model.standard_errors
    notes, coefficients = [], {}
    if model.search_history is not None:
        notes.append(SELECTED)
    notes += estimation_notes(model)
    for name, part in model.parts.items():
        listed = ~model.in_penalized_term[part.slice]
        values, se = params[part.slice][listed], errors[part.slice][listed]
        if part.takes_terms:
            coefficients[part.role.symbol] = _keyed(
                compress(part.design.factors, listed), values, se
            )
        elif name == "random":
            (sd,) = sigma_of(values)
            notes.append(f"The random intercepts of {part.role.name} have sd {figure(sd, 3)}.")
        elif len(values) and name not in model.estimate.parts_at_limit:
            notes.append(f"{part.role.title}, {values[0]:.3g} (se {se[0]:.3g}).")
        if part.role.on_location:
            notes.append(part.role.on_location)
    edfs = model.edf
    if model.options.flexible:
        notes.append(f"The flexible law has an edf of {edfs.pop(('shape', 'flexible')):.2f}.")
    if edfs:
        terms = [f"{term} in the {part} ({edf:.2f})" for (part, term), edf in edfs.items()]
        notes.append(f"The penalized terms, with their edf, are {', '.join(terms)}.")
    sample = model.sample
    is_ranked = sample is not None and model.supports("The concordance")
    return Entry(
        family=model.family.name,
        coefficients=coefficients,
        nobs=model.sample_summary.nobs,
        fingerprint=fingerprints.of_model(model),
        n_params=model.estimate.n_params,
        bic_penalty=model.sample_summary.bic_penalty,
        llf=model.llf if model.has_likelihood else np.nan,
        concordance=model_concordance(model) if is_ranked else np.nan,
        response=model.design.formula.response,
        last_time=model.sample_summary.span[1],
        curves=partial(curves.of_model, model),
        rows=None if sample is None else FittedRows(sample, partial(curves.mean_of_model, model)),
        model=model,
        predictor=HaftPredictor(model),
        failure=model.failure,
        notes=tuple(notes),
        dropped=model.sample_summary.dropped,
    )


def of_cox(model: CoxModel) -> Entry:
    predictor = CoxPredictor(model)
    notes = [] if model.search_history is None else [SELECTED]
    if model.is_sandwich:
        notes.append(sandwich_note(predictor.summary.n_clusters))
    return replace(
        of_lifelines(model.fitter, known_concordance=model.concordance),
        curves=partial(curves.of_cox, model),
        ignores_entry=False,
        coefficients={"beta": _keyed(model.design.location.factors[1:], model.params, model.bse)},
        fingerprint=fingerprints.of_times(model.sample.times, model.sample.weights),
        response=model.design.formula.response,
        rows=FittedRows(model.sample, partial(curves.mean_of_cox, model)),
        predictor=predictor,
        failure=model.failure,
        notes=tuple(notes),
        dropped=model.sample.dropped,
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
        family, parts = "Cox", {"beta": _named(params, errors, 1.0)}
        survival, times = curves.of_lifelines_cox, _their_times(fitter, fitter.entries)
    else:
        family, location, ancillary, to_gamma = _AFT[kind]
        parts = {
            "beta": _named(params[location], errors[location], 1.0),
            "gamma": _named(params[ancillary], errors[ancillary], to_gamma),
        }
        survival, times = curves.of_lifelines_aft, _their_times(fitter, fitter.entry)
    weights = np.asarray(fitter.weights, dtype=float)
    # As in R, the sample size of a Cox model's BIC is the number of events.
    size = weights[times.kind == EXACT].sum() if family == "Cox" else weights.sum()
    is_sandwich = fitter.robust or getattr(fitter, "cluster_col", None)
    return Entry(
        family=family,
        coefficients=parts,
        nobs=len(times.time),
        fingerprint=fingerprints.of_times(times, weights),
        n_params=len(params),
        bic_penalty=float(np.log(size)),
        llf=float(fitter.log_likelihood_),
        concordance=_their_concordance(fitter) if known_concordance is None else known_concordance,
        response=quote(str(getattr(fitter, "duration_col", None) or "time")),
        last_time=float(times.end.max()),
        curves=partial(survival, fitter, prepare),
        is_penalized=bool(np.any(fitter.penalizer)),
        ignores_entry=family == "Cox" and _misses_an_event(times),
        notes=(sandwich_note(),) if is_sandwich else (),
    )


def _misses_an_event(times: Times) -> bool:
    """Say whether any row enters too late to be at risk of the first event."""
    if times.entry is None:
        return False
    return bool(times.entry.max() >= times.time[times.kind == EXACT].min(initial=np.inf))


def _their_times(fitter: Any, entries: Any) -> Times:
    """Read the response that a lifelines fit keeps, as our Surv() would have."""
    from lifelines.utils import CensoringType

    entry = None if entries is None else np.asarray(entries, dtype=float)
    if CensoringType.is_interval_censoring(fitter):
        lower, upper = np.asarray(fitter.lower_bound), np.asarray(fitter.upper_bound)
        cases = [np.isinf(upper), lower == upper, lower <= 0]
        kind = np.select(cases, [RIGHT, EXACT, LEFT], INTERVAL)
        time = np.where(kind == LEFT, upper, lower)
        return Times(kind, time, np.where(kind == INTERVAL, upper, time), entry)
    censored = LEFT if CensoringType.is_left_censoring(fitter) else RIGHT
    kind = np.where(np.asarray(fitter.event_observed, dtype=bool), EXACT, censored)
    return Times(kind, np.asarray(fitter.durations, dtype=float), entry=entry)


def _named(params: pd.Series, errors: pd.Series, factor: float) -> dict[Key, Coefficient]:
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
