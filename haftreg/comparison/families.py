"""One formula in several families, on the same rows."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from haftreg.comparison.comparison import Comparison
from haftreg.comparison.entries import of_model
from haftreg.distributions.families import FAMILIES
from haftreg.engine.fitting.maximize import Control
from haftreg.errors import HaftError, warn
from haftreg.model.combinations import check_model
from haftreg.model.fitting import fit_formula, fit_sample
from haftreg.model.model import Model
from haftreg.model.options import Options


def compare_families(model: Model, dists: Any = None) -> Comparison:
    """Refit in each family that can take the model. One that was asked for and cannot, warns."""
    model.rows("compare_families()")
    base = model.options
    if base.control.method == "ecm":  # Most families have no ECM, and its maximum is the same.
        base = replace(base, control=Control())
    chosen = [base.changed(dist=dist) for dist in _read_dists(model, dists)]
    entries, notes = {}, []
    for options in chosen:
        try:
            entry = of_model(model if options.dist == base.dist else _refit(model, options))
        except HaftError as error:
            notes.append(f"{options.dist} is left out. {error}")
            continue
        if entry.failure is not None:  # No sorting by AIC may put it among those that converged.
            entry = replace(entry, llf=math.nan, concordance=math.nan)
        entries[options.dist] = entry
    if not entries:
        raise HaftError(f"None of these families can take the model. {' '.join(notes)}")
    if dists is not None:
        for note in notes:
            warn(note)
    return Comparison(entries, notes)


def _read_dists(model: Model, dists: Any) -> list[Any]:
    if dists is None:
        return [name for name, family in FAMILIES.items() if family.log == model.family.log]
    names = list(dists) if isinstance(dists, Iterable) and not isinstance(dists, str) else [dists]
    if not names:
        raise HaftError("`dists` must name at least one family, as in ['weibull', 'gengamma'].")
    return names


def _refit(model: Model, options: Options) -> Model:
    formula, sample = model.design.formula, model.rows("compare_families()")
    if options.family.log != model.family.log:  # The times must be checked for this transform.
        refit = fit_formula(formula, sample.fixed_inputs(), {}, options)
    else:
        check_model(formula, options, sample.inputs)
        refit = fit_sample(formula, sample, options)
    return replace(refit, trail=model.trail)
