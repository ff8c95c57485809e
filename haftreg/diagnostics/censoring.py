"""The model of the censoring times."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.design.response import bind_response, censoring_response
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import ConvergenceWarning, DataError, FormulaError, HaftError, count, warn
from haftreg.formula.expression import call_of
from haftreg.formula.syntax import CONSTANT, Formula, split_formula
from haftreg.model.fitting import fit_formula
from haftreg.model.model import Model
from haftreg.model.verdict import cautions
from haftreg.prediction.subjects import read_subjects

_FEW_TIMES = 20
_INSTEAD = "Check the fit with plot.qq() or plot.probability(), and compare fits by their AIC."


def require_censoring(model: Model, purpose: str) -> Sample:
    """Return the rows, if they have censoring times to model."""
    model.require(purpose)
    sample = model.rows(purpose)
    if not sample.times.is_right_censored or model.sample_summary.n_late:
        kind = "delayed entry" if model.sample_summary.n_late else "left or interval censoring"
        raise DataError(f"{purpose} is undefined for {kind}. Use residuals of kind 'hillis'.")
    if not model.sample_summary.kinds[RIGHT]:
        raise DataError(
            f"{purpose} is undefined for data with no censored rows. "
            "Use residuals of kind 'standardized'."
        )
    return sample


def censoring_model(model: Model, text: str | None, namespace: Mapping[str, Any]) -> Model:
    """Fit the same family to the same rows, with the censored ones as the events."""
    return _announce(_fit_censoring(model, text, namespace))


def _announce(censoring: Model) -> Model:
    """Give a censoring model's warnings, which would otherwise read as the survival model's."""
    for caution in cautions(censoring):
        warn(f"In the censoring model, whose events are the censored rows: {caution}")
    _warn_if_failed(censoring)
    return censoring


def _warn_if_failed(censoring: Model) -> None:
    if censoring.failure is not None:
        warn(
            "The censoring model, whose events are the censored rows, did not converge. "
            f"{censoring.failure} Give it fewer terms, as in censoring='1'.",
            ConvergenceWarning,
        )


def _fit_censoring(model: Model, text: str | None, namespace: Mapping[str, Any]) -> Model:
    sample, formula = require_censoring(model, "A censoring model"), model.design.formula
    frame = sample.inputs.frame
    surv = bind_response(formula.response, frame, sample.inputs.captured)
    if "status" not in surv.arguments:
        raise DataError("A censoring model needs the response as Surv(time, status).")
    # An offset is a known part of the survival time, and says nothing of the censoring.
    # Nor does a cured fraction: every row is censored in the end.
    own = {
        name: replace(terms, specials=tuple(s for s in terms.specials if call_of(s)[0] != "offset"))
        for name, terms in formula.parts.items()
        if name != "cure"
    }
    if text is not None:
        response, sides = split_formula(text, partial=True)
        if response is not None:
            raise FormulaError(f"A censoring model takes a right-hand side alone, not {text!r}.")
        before = {**dict.fromkeys(sides, CONSTANT), **own}
        own = {name: side.terms(partial(before.__getitem__, name)) for name, side in sides.items()}
    flipped = Formula.of(censoring_response(surv, frame, sample.rows), own)
    return fit_formula(flipped, sample.fixed_inputs(), namespace, model.options)


def _fixed_censoring(purpose: str, evidence: str) -> DataError:
    return DataError(
        f"{purpose} does not apply with fixed censoring times, and here {evidence}. It needs "
        f"censoring times that are random, with a density to model. {_INSTEAD}"
    )


def _check_random_censoring(sample: Sample, counts: Array, purpose: str) -> None:
    """Refuse censoring at a few set times, and warn if much of it is at the end of the study.

    Times that are merely rounded are told apart by their events, which are on the same grid.
    """
    times, weights = sample.times, sample.case_weights
    censored = times.kind == RIGHT
    stops, n = np.unique(times.time[censored]), int(counts[censored].sum())
    total = max(n, weights[censored].sum())
    if len(stops) == 1 and total > 1:
        raise _fixed_censoring(purpose, f"every censored row has the time {stops[0]:g}")
    on_grid = np.isin(times.time[~censored], stops)
    rounded = counts[~censored] @ on_grid > 0.75 * counts[~censored].sum()
    if len(stops) <= min(_FEW_TIMES, n / 3) and not rounded:
        raise _fixed_censoring(
            purpose, f"the {n:,} censored rows share {count(len(stops), 'time')}"
        )
    at_end = censored & (times.time == times.time.max())
    share = weights[at_end].sum() / weights[censored].sum()
    if counts[at_end].sum() >= 5 and share > 1 / 3:
        warn(
            f"{purpose} takes the censoring times as random, but {share:.0%} of them are fixed at "
            f"{times.time.max():g}. The censoring model is wrong, and can make a right survival "
            f"model look wrong. {_INSTEAD}"
        )


def _has_collapsed(censoring: Model) -> bool:
    """Say whether a fit failed because it predicts most of its events' times exactly."""
    if censoring.failure is None:
        return False
    times = censoring.rows("A censoring model").times
    sigma = np.exp(read_subjects(censoring, None).predictors["scale"] / 2)
    spread = censoring.family.transform(times.time).std()
    return bool(np.median(sigma[times.kind == EXACT]) < 1e-4 * spread)


def paired(model: Model, censoring: Any, namespace: Mapping[str, Any], purpose: str) -> Model:
    """Fit or check the censoring model that goes with a survival model."""
    sample = require_censoring(model, purpose)
    _check_random_censoring(sample, sample.counts(model.is_sandwich), purpose)
    if isinstance(censoring, Model):
        announce: Callable[[Model], Any] = _warn_if_failed
    elif censoring is None or isinstance(censoring, str):
        censoring, announce = _fit_censoring(model, censoring, namespace), _announce
    else:
        raise HaftError("`censoring` must be a fitted result, or a right-hand side such as 'age'.")
    theirs = censoring.rows(purpose)
    if len(theirs) != len(sample) or "times" in sample.differences(theirs, model.family.origin):
        raise DataError(
            f"The censoring model has {len(theirs):,} rows, which are not this fit's "
            f"{len(sample):,}. Fit both to the same complete rows."
        )
    if not np.array_equal(theirs.times.kind == EXACT, sample.times.kind == RIGHT):
        raise DataError(
            "The censoring model's events must be this fit's censored rows. "
            "Make it with censoring_model()."
        )
    if censoring.family.log != model.family.log:
        raise HaftError("The two models must both be of log time, or both of time itself.")
    if _has_collapsed(censoring):
        raise _fixed_censoring(purpose, "the covariates give them exactly")
    announce(censoring)
    return censoring
