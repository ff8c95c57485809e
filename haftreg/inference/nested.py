"""Likelihood-ratio tests of nested fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array
from haftreg.engine.basis import has_intercept, make_basis, standardize
from haftreg.engine.fitting.maximize import DISTINCT
from haftreg.errors import ConvergenceWarning, HaftError, listing, warn
from haftreg.formula.syntax import CONSTANT
from haftreg.inference.family import family_remark
from haftreg.inference.wald import ChiSquaredTest, test_constraints, with_remarks
from haftreg.model.fitting import fit_sample
from haftreg.model.model import Model
from haftreg.model.parts import Role


def anova(models: Sequence[Model]) -> pd.DataFrame:
    """Test each model against the next smaller one."""
    if len(models) < 2:
        raise HaftError("anova() needs at least two fits. For one fit's terms, use its drop1().")
    models = sorted(models, key=lambda model: model.estimate.n_coefficients)
    for model in models:
        model.require_likelihood("anova()")
        if model.failure is not None:
            raise HaftError(f"The fit of {model.text!r} did not converge. {model.failure}")
    rows = [(models[0].estimate.n_params, models[0].llf, np.nan, np.nan, np.nan)]
    for small, large in pairwise(models):
        problem = _difference(small, large)
        if problem:
            raise HaftError(
                f"The fits have {problem}, so their likelihoods cannot be compared. "
                "Fit both to the same complete rows, with one response."
            )
        _check_nested(small, large)
        df = large.estimate.n_params - small.estimate.n_params
        if small.penalized_terms or large.penalized_terms:
            lr = 2 * (large.llf - small.llf)
            p = _p_value(small, large, *as_if_unpenalized(lr, df))
        else:
            lr = likelihood_ratio(small.llf, large.llf, f"The fit of {large.text!r}")
            p = _p_value(small, large, lr, df)
        rows.append((large.estimate.n_params, large.llf, lr, df, p))
    warn_if_sandwich(*models)
    families = {(each.options.dist, each.options.t_df, each.options.flexible) for each in models}
    labels = []
    for model in models:
        terms = str(model.design.formula).split(" ~ ", 1)[1]
        family = f"{model.options.dist}, flexible" if model.options.flexible else model.options.dist
        labels.append(f"{terms} ({family})" if len(families) > 1 else terms)
    columns = ["n_params", "llf", "lr", "df", "p"]
    return pd.DataFrame(rows, index=pd.Index(labels, name="model"), columns=columns)


def _difference(first: Model, second: Model) -> str | None:
    """Say how two fits' rows differ, if their likelihoods cannot be compared."""
    a, b = first.rows("anova()"), second.rows("anova()")
    if len(a) != len(b):
        return f"different rows, {len(a):,} and {len(b):,}"
    respects = a.differences(b, first.family.origin).keys()
    if respects - {"weights"}:
        return "different responses" if a.index.equals(b.index) else "different rows"
    if first.truncation and second.truncation and first.truncation != second.truncation:
        return "different kinds of truncation"
    return "different weights" if respects else None


def likelihood_ratio(small: float, large: float, larger_model: str) -> float:
    """Return twice the gain in log-likelihood, or NaN if the larger model has missed its maximum.

    A model cannot fit worse than one that it contains, so only rounding is taken as zero.
    """
    if large < small - DISTINCT:
        warn(
            f"{larger_model} is not at its maximum: its log-likelihood, {large:.3f}, is below the "
            f"{small:.3f} of a model that it contains. There is no test. Fit it again with the "
            "smaller fit's params as start=.",
            ConvergenceWarning,
        )
        return math.nan
    return 2 * (large - small) if large > small else 0.0


def as_if_unpenalized(lr: float, df: float) -> tuple[float, float]:
    """Return the statistic and the df for an approximate test of two penalized fits.

    Each chooses its own smoothing, so the larger model can have the lower likelihood, or hardly
    more degrees of freedom. Neither is evidence for it.
    """
    return max(lr, 0.0), max(df, 1.0)


def _p_value(small: Model, large: Model, lr: float, df: float) -> float:
    """Refer a likelihood ratio to its distribution, or say why it has none that is known."""
    added = (name for name, part in large.parts.items() if part.role.addition)
    on_the_edge = [name for name in added if name not in small.parts]
    shape = large.family.shape
    if shape is not None and shape.limit is not None and small.family.base is shape.limit:
        on_the_edge.append("shape")
    reason = _why_terms_have_no_test(small, large)
    if reason is None and len(on_the_edge) > 1:
        reason = f"It adds {listing(on_the_edge)} at once, each from its limit. Add one at a time"
    if reason is not None:
        warn(f"There is no valid p-value for {large.text!r}. {reason}, or compare the AICs.")
        return np.nan
    if on_the_edge:
        return boundary_p_value(lr, df)
    return float(special.chdtrc(df, lr)) if df else np.nan


def _why_terms_have_no_test(small: Model, large: Model) -> str | None:
    """A part's terms cannot be identified in a model that lacks the part."""
    for name, part in large.parts.items():
        role = part.role
        if role.addition and name not in small.parts and part.design.terms != CONSTANT:
            return f"With no {role.addition} its terms have no meaning. Test '{name} ~ 1' first"
        if role.addition and name in small.estimate.parts_at_limit and _size(large, name) > 1:
            return no_terms_at_limit(role)
    return None


def no_terms_at_limit(role: Role) -> str:
    return (
        f"The smaller model's {role.addition} is zero, where terms for it have no meaning. "
        "Use wald_test()"
    )


def boundary_p_value(lr: float, df: float) -> float:
    """Test a parameter at the edge of its range, where half the estimates fall on the edge.

    The likelihood ratio is then half chi-squared(df) and half chi-squared(df - 1).
    """
    fewer = special.chdtrc(df - 1, lr) if df > 1 else float(lr < 1e-8)
    return float(special.chdtrc(df, lr) + fewer) / 2


def _size(model: Model, part: str) -> int:
    return int(np.count_nonzero(~np.isnan(model.estimate.coefficients[part])))


def warn_if_sandwich(*models: Model) -> None:
    if any(model.is_sandwich for model in models):
        warn(
            "Likelihood ratios and the AIC take the rows as independent, and ignore robust= and "
            "cluster=. wald_test() uses the sandwich errors."
        )


def heteroscedasticity_test(model: Model) -> ChiSquaredTest:
    """Test for a constant scale. A wrong family can mimic one that varies, so test that too."""
    return with_remarks(_test_of_the_scale(model), model, family_remark(model))


def _test_of_the_scale(model: Model) -> ChiSquaredTest:
    """Use the likelihood ratio, or where that is not valid, Wald's test."""
    scale, null = model.parts["scale"], "a constant scale"
    terms = scale.design.terms
    if not terms.terms or _size(model, "scale") < 2:
        raise HaftError(
            "This model's scale has no terms to test. Add some after the bar, "
            "as in fit.update('. ~ . | age')."
        )
    model.warn_if_failed()
    if model.is_sandwich or model.options.reml or model.penalized_terms or not model.has_likelihood:
        if not terms.intercept:
            raise HaftError("A Wald test of a constant scale needs an intercept in the scale.")
        tested = [j for js in scale.term_columns.values() for j in js if not model.undefined[j]]
        matrix = np.eye(len(model.names))[tested]
        return test_constraints(model, matrix, np.zeros(len(tested)), null)
    formula = model.design.formula.with_part("scale", replace(terms, terms=(), intercept=True))
    constant = fit_sample(formula, model.rows("heteroscedasticity_test()"), model.options)
    _check_nested(constant, model)
    constant.warn_if_failed()
    lr = likelihood_ratio(constant.llf, model.llf, "This fit")
    return ChiSquaredTest(
        "Likelihood-ratio", null, lr, model.estimate.n_params - constant.estimate.n_params
    )


def _check_nested(small: Model, large: Model) -> None:
    def refuse(reason: str) -> HaftError:
        return HaftError(
            f"The fits {small.text!r} and {large.text!r} are not nested: {reason}. "
            "Compare their AIC instead."
        )

    inner, outer, n = small.family, large.family, len(small.rows("anova()"))
    few, many = (model.design.fitted(model.rows("anova()")) for model in (small, large))
    offsets = dict(few.offsets)
    if inner.log != outer.log or (inner.flexible and not outer.flexible):
        raise refuse("their families differ")
    if inner.shape is not None or outer.shape is None:
        if inner.base is not outer.base or inner.shape is not outer.shape:
            raise refuse("their families differ")
    else:
        assert inner.base is not None
        value = outer.shape.value_for(inner.base)
        if value is None:
            raise refuse("their families differ")
        if math.isfinite(value):
            offsets["shape"] = np.full(n, value)
    if "random" in few.columns:
        ours, theirs = (model.rows("anova()").groups for model in (small, large))
        if theirs is None or not np.array_equal(ours, theirs):  # type: ignore[arg-type]
            raise refuse("the second lacks the first one's random intercept")
    if small.sample_summary.n_pieces != large.sample_summary.n_pieces:
        raise refuse("one joins its rows by id=, and the other does not")
    for name in few.columns.keys() | offsets.keys():
        if name not in many.columns:
            raise refuse(f"the second has no {name} part")
        span, columns = many.columns[name], few.columns.get(name, [])
        gap = np.zeros(n) + offsets.get(name, 0.0) - many.offsets.get(name, 0.0)
        if _rank([*span, *columns, gap], n) > _rank(span, n):
            raise refuse(f"the second cannot express the first one's {name}")


def _rank(columns: list[Array], n: int) -> int:
    return len(make_basis(standardize(columns, np.arange(n), has_intercept(columns)), n).matrix)
