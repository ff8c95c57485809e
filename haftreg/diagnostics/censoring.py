"""The model of the censoring times."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from haftreg.design.response import bind_response, censoring_response
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import DataError, FormulaError, HaftError
from haftreg.formula.expression import call_of
from haftreg.formula.syntax import CONSTANT, Formula, split_formula
from haftreg.model.fitting import announce, fit_formula
from haftreg.model.model import Model


def require_censoring(model: Model, purpose: str) -> Sample:
    """Return the rows, if they have censoring times to model."""
    model.require(purpose)
    sample = model.rows(purpose)
    if not sample.times.is_right_censored or model.facts.n_late:
        kind = "delayed entry" if model.facts.n_late else "left or interval censoring"
        raise DataError(f"{purpose} is undefined for {kind}. Use residuals of kind 'hillis'.")
    if not model.facts.kinds[RIGHT]:
        raise DataError(
            f"{purpose} is undefined for data with no censored rows. "
            "Use residuals of kind 'standardized'."
        )
    return sample


def censoring_model(model: Model, text: str | None, namespace: Mapping[str, Any]) -> Model:
    """Fit the same family to the same rows, with the censored ones as the events."""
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
    fitted = fit_formula(flipped, sample.fixed_inputs(), namespace, model.options)
    return announce(fitted)


def paired(model: Model, censoring: Any, namespace: Mapping[str, Any], purpose: str) -> Model:
    """Fit or check the censoring model that goes with a survival model."""
    sample = require_censoring(model, purpose)
    if isinstance(censoring, Model):
        censoring.warn_if_failed()
    elif censoring is None or isinstance(censoring, str):
        censoring = censoring_model(model, censoring, namespace)
    else:
        raise HaftError("`censoring` must be a fitted result, or a right-hand side such as 'age'.")
    theirs = censoring.rows(purpose).times
    if not np.array_equal(theirs.time, sample.times.time):
        raise DataError(
            f"The censoring model has {len(theirs.time):,} rows, which are not this fit's "
            f"{len(sample):,}. Fit both to the same complete rows."
        )
    if not np.array_equal(theirs.kind == EXACT, sample.times.kind == RIGHT):
        raise DataError(
            "The censoring model's events must be this fit's censored rows. "
            "Make it with censoring_model()."
        )
    if censoring.family.log != model.family.log:
        raise HaftError("The two models must both be of log time, or both of time itself.")
    return censoring
