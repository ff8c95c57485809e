"""Likelihood-ratio tests of nested fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array
from haftreg.engine.basis import make_basis, standardize
from haftreg.engine.problem import has_intercept
from haftreg.errors import HaftError, warn
from haftreg.inference.outcome import ChiSquaredTest
from haftreg.inference.wald import test_constraints
from haftreg.model.fitting import fit_sample
from haftreg.model.model import Model


def anova(models: Sequence[Model]) -> pd.DataFrame:
    """Test each model against the next smaller one."""
    if len(models) < 2:
        raise HaftError("anova() needs at least two fits. For one fit's terms, use its drop1().")
    models = sorted(models, key=lambda model: model.estimate.n_params)
    for model in models:
        if model.failure is not None:
            raise HaftError(f"The fit of {model.text!r} did not converge. {model.failure}")
    rows = [(models[0].estimate.n_params, models[0].llf, np.nan, np.nan, np.nan)]
    for small, large in pairwise(models):
        problem = small.rows("anova()").differs_from(large.rows("anova()"))
        if problem:
            raise HaftError(
                f"The fits have {problem}, so their likelihoods cannot be compared. "
                "Fit both to the same complete rows, with one response."
            )
        _check_nested(small, large)
        lr, df = max(0.0, 2 * (large.llf - small.llf)), large.estimate.n_params - rows[-1][0]
        p = special.chdtrc(df, lr) if df else np.nan
        if large.estimate.estimates_df and not small.family.has_df:
            # The normal law lies on the edge of the t family: a half-and-half mixture.
            p = (p + (special.chdtrc(df - 1, lr) if df > 1 else float(lr < 1e-8))) / 2
        rows.append((large.estimate.n_params, large.llf, lr, df, p))
    warn_if_sandwich(*models)
    several = len({(model.options.dist, model.options.t_df) for model in models}) > 1
    labels = [
        str(model.design.formula).split(" ~ ", 1)[1] + f" ({model.options.dist})" * several
        for model in models
    ]
    columns = ["n_params", "llf", "lr", "df", "p"]
    return pd.DataFrame(rows, index=pd.Index(labels, name="model"), columns=columns)


def warn_if_sandwich(*models: Model) -> None:
    if any(model.is_sandwich for model in models):
        warn(
            "Likelihood ratios and the AIC take the rows as independent, and ignore robust= and "
            "cluster=. wald_test() uses the sandwich errors."
        )


def heteroscedasticity_test(model: Model) -> ChiSquaredTest:
    """Test for a constant scale, by the likelihood ratio unless the errors are sandwich ones."""
    terms, estimate, null = model.design.parts["scale"].terms, model.estimate, "a constant scale"
    if not terms.terms or np.count_nonzero(~np.isnan(estimate.gamma)) < 2:
        raise HaftError(
            "This model's scale has no terms to test. Add some after the bar, "
            "as in fit.update('. ~ . | age')."
        )
    model.warn_if_failed()
    if model.is_sandwich:
        if not terms.intercept:
            raise HaftError("With sandwich errors, this test needs an intercept in the scale.")
        tested = len(estimate.beta) + 1 + np.flatnonzero(~np.isnan(estimate.gamma[1:]))
        matrix = np.eye(len(estimate.params))[tested]
        return test_constraints(model, matrix, np.zeros(len(tested)), null)
    formula = model.design.formula.with_part("scale", replace(terms, terms=(), intercept=True))
    constant = fit_sample(formula, model.rows("heteroscedasticity_test()"), model.options)
    _check_nested(constant, model)
    constant.warn_if_failed()
    lr = max(0.0, 2 * (model.llf - constant.llf))
    return ChiSquaredTest(
        "Likelihood-ratio", null, lr, estimate.n_params - constant.estimate.n_params
    )


def _check_nested(small: Model, large: Model) -> None:
    def refuse(reason: str) -> HaftError:
        return HaftError(
            f"The fits {small.text!r} and {large.text!r} are not nested: {reason}. "
            "Compare their AIC instead."
        )

    inner, outer = small.family, large.family
    same = inner.base is outer.base and small.options.t_df == large.options.t_df
    is_t = inner.base is None or inner.base.mixing_df == math.inf
    if inner.log != outer.log or not (same or (large.estimate.estimates_df and is_t)):
        raise refuse("their families differ")
    few, many = (model.design.fitted(model.rows("anova()")) for model in (small, large))
    for name, columns in few.columns.items():
        span, offsets = many.columns[name], (few.offsets.get(name), many.offsets.get(name))
        a, b = (np.zeros(small.facts.nobs) if offset is None else offset for offset in offsets)
        if _rank([*span, *columns, a - b], len(a)) > _rank(span, len(a)):
            raise refuse(f"the second cannot express the first one's {name}")


def _rank(columns: list[Array], n: int) -> int:
    return len(make_basis(standardize(columns, np.arange(n), has_intercept(columns)), n).matrix)
