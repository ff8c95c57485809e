"""step, add1 and drop1 of a fitted model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from haftreg.design.sample import Sample
from haftreg.engine.fitting.maximize import DISTINCT, Start
from haftreg.errors import ConvergenceWarning, HaftError, warn
from haftreg.formula.syntax import LEFT_OUT
from haftreg.inference.nested import (
    as_if_unpenalized,
    likelihood_ratio,
    no_terms_at_limit,
    warn_if_sandwich,
)
from haftreg.model.combinations import check_model
from haftreg.model.fitting import announce, fit_sample
from haftreg.model.model import Model, ordered_index
from haftreg.model.paths import check_paths
from haftreg.selection.candidates import Candidates, Refits, scorer_for
from haftreg.selection.search import (
    Change,
    Rules,
    Scope,
    SearchPlan,
    read_scope,
    reason_to_skip,
    search,
)


def step(
    model: Model,
    upper: Mapping[str, str | None],
    keep: str | None,
    rules: Rules,
    namespace: Mapping[str, Any],
) -> Model:
    """Search, and return the fit that the search chose."""
    scope, sample = _prepare(model, upper, keep, namespace, "step()")
    candidates = _scorer(model, sample)
    formula, search_history = search(model.design.formula, scope, candidates, rules)
    sample = replace(sample, inputs=sample.fixed_inputs())
    chosen = fit_sample(formula, sample, model.options)
    score, maximum = candidates.current
    if maximum is not None and (chosen.failure is not None or chosen.llf < score.llf - DISTINCT):
        # The search reached a maximum that haft()'s own starts miss.
        chosen = fit_sample(formula, sample, model.options, Start(maximum.coefficients))
    plan = SearchPlan.of(model.design.formula, upper, keep, rules, sample)
    return announce(
        replace(chosen, search_history=plan.added_to(search_history, model.search_history))
    )


def add1(
    model: Model, upper: Mapping[str, str | None], namespace: Mapping[str, Any]
) -> pd.DataFrame:
    if all(text is None for text in upper.values()):
        raise HaftError(
            "add1() needs the terms to try, as in add1('age + sex') or add1(scale='age')."
        )
    scope, sample = _prepare(model, upper, None, namespace, "add1()")
    return _single_changes(model, sample, scope.adds(model.design.formula))


def drop1(model: Model) -> pd.DataFrame:
    scope, sample = _prepare(model, dict.fromkeys(LEFT_OUT), None, {}, "drop1()")
    return _single_changes(model, sample, scope.drops(model.design.formula))


def _prepare(
    model: Model,
    upper: Mapping[str, str | None],
    keep: str | None,
    namespace: Mapping[str, Any],
    purpose: str,
) -> tuple[Scope, Sample]:
    model.require_likelihood(purpose)
    formula, sample = model.design.formula, model.rows(purpose)
    scope = read_scope(formula, upper, keep)
    check_model(scope.largest(formula), model.options, sample.inputs)
    warn_if_sandwich(model)
    sample = scope.rows(formula, sample, namespace, model.family.log)
    if sample.has_penalized_terms:
        check_model(scope.largest(formula), model.options, sample.inputs, penalized=True)
    check_paths(sample, scope.largest(formula))
    return scope, sample


def _scorer(model: Model, sample: Sample) -> Candidates | Refits:
    is_known = model.failure is None and len(sample) == len(model.rows("A search"))
    start = model.estimate.coefficients if is_known else None
    return scorer_for(model.design.formula, model.options, sample, start)


def _single_changes(model: Model, sample: Sample, changes: Iterable[Change]) -> pd.DataFrame:
    formula, scorer = model.design.formula, _scorer(model, sample)
    current = scorer.settle(formula)
    if current.failure is not None:
        raise HaftError(f"The model itself did not converge on these rows. {current.failure}")
    rows = {}
    for change in changes:
        score = scorer.score(change.apply(formula), exact=True)
        reason = reason_to_skip(score, current)
        small, large = (current, score) if change.action == "add" else (score, current)
        df, lr, p = abs(large.n_params - small.n_params), np.nan, np.nan
        if reason is None and isinstance(scorer, Refits):
            df, lr = large.n_params - small.n_params, 2 * (large.llf - small.llf)
            statistic, at_least_one = as_if_unpenalized(lr, df)
            p = special.chdtrc(at_least_one, statistic)
        elif reason is None:
            lr = likelihood_ratio(small.llf, large.llf, f"The model with {change.label}")
            p = special.chdtrc(df, lr) if df else np.nan
        row = (df, score.criterion(2), lr, p)
        if reason is None and change.part in score.at_limit + current.at_limit:
            row = (df, score.criterion(2), lr, np.nan)
            why = no_terms_at_limit(model.parts[change.part].role)
            warn(f"There is no valid p-value for {change.label} in the {change.part}. {why}.")
        if reason is not None:
            row = (df, np.nan, np.nan, np.nan)
            warn(
                f"Cannot {change.action} {change.label} in the {change.part}. {reason}",
                ConvergenceWarning,
            )
        rows[change.part, change.label] = row
    return pd.DataFrame(list(rows.values()), ordered_index(list(rows)), ["df", "aic", "lr", "p"])
