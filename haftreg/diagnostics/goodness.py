"""The paper's goodness-of-fit statistics of the observed time, with cross-validation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.design.sample import Sample
from haftreg.diagnostics.censoring import paired
from haftreg.diagnostics.folds import held_out, make_folds
from haftreg.diagnostics.observed import observed_times
from haftreg.diagnostics.residuals import fitted_distributions
from haftreg.distributions.predictors import Distributions
from haftreg.engine.observations import EXACT
from haftreg.errors import ConvergenceWarning, HaftError, count, foreign_warnings, warn
from haftreg.model.model import Model
from haftreg.runtime import generator, run_tasks
from haftreg.selection.refitting import Refitter

STATISTICS = ("deviance", "rmse", "pi_width", "shapiro_p")

_ROWS_FITTED_PER_TASK = 25_000
_MOST_REPEATED = 5_000_000

_SCORES = ["deviance", "error", "width", "residual"]
_MODELS = ["survival", "censoring"]
"""Each row is measured by its scores, and by its mu under each model, which is NaN on a failure."""


def goodness_of_fit(
    model: Model,
    censoring: Any,
    folds: Any,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
    namespace: Mapping[str, Any],
) -> pd.DataFrame:
    models = (model, paired(model, censoring, namespace, "goodness_of_fit()"))
    model.warn_if_failed()
    sample, random = model.rows("goodness_of_fit()"), generator(rng)
    units = sample.units
    schemes = _read_schemes(folds, int(units.max()) + 1)
    splits = {
        k: make_folds(units, None if k == "loo" else k, random) for k in schemes if k is not None
    }
    size = max(1, _ROWS_FITTED_PER_TASK // len(sample))
    tasks = [
        (k, tests[i : i + size]) for k, tests in splits.items() for i in range(0, len(tests), size)
    ]
    work = partial(_run_folds, [_for_refits(each) for each in models])
    answers = run_tasks(work, [tests for _, tests in tasks], n_jobs, progress, "Cross-validation")

    pieces: dict[Any, list[pd.DataFrame]] = {k: [] for k in splits}
    for (k, _), answer in zip(tasks, answers, strict=True):
        pieces[k].append(answer)
    by_row = {k: pd.concat(each).sort_index() for k, each in pieces.items()}
    if None in schemes:
        survival, other = (fitted_distributions(each) for each in models)
        by_row[None] = _measure(survival, other, sample.times.time, sample.times.kind == EXACT)
    counts = sample.counts(model.is_sandwich)
    rows = [(k, *row) for k in schemes for row in _pooled(by_row[k], sample, counts)]
    table = pd.DataFrame(rows, columns=["folds", "status", *STATISTICS])
    table["folds"] = pd.Series([k for k, *_ in rows], dtype=object)
    table.attrs["failed_folds"] = _report_failures(splits, by_row)
    if np.isinf(table["rmse"]).any():
        warn("The RMSE is infinite: the tails are too heavy for the observed time to have a mean.")
    return table


def _read_schemes(folds: Any, n_units: int) -> list[Any]:
    schemes = list(dict.fromkeys(folds)) if pd.api.types.is_list_like(folds) else [folds]
    for k in schemes or [folds]:
        if not (k is None or k == "loo" or (isinstance(k, int | np.integer) and 2 <= k <= n_units)):
            raise HaftError(
                f"Each of `folds` must be None, 'loo' or a number from 2 to {n_units}, not {k!r}."
            )
    return schemes


def _for_refits(model: Model) -> Refitter:
    """As in the paper, the terms are taken as given. A fold's fit needs no sandwich errors."""
    options = replace(model.options, robust=False)
    return Refitter.of(replace(model, options=options, search_history=None), "Cross-validation")


def _run_folds(refitters: list[Refitter], tests: list[Array]) -> pd.DataFrame:
    """Measure each held-out row under the two models fitted without its fold."""
    survival, censoring = (held_out(refitter, tests) for refitter in refitters)
    rows = np.concatenate(tests)
    times = refitters[0].sample.times.take(rows)
    return _measure(survival, censoring, times.time, times.kind == EXACT).set_axis(rows)


def _measure(
    survival: Distributions, censoring: Distributions, time: Array, event: Array
) -> pd.DataFrame:
    """Return each row's deviance, error, interval width and residual, and both models' mu."""
    scores = np.full((len(_SCORES), len(time)), np.nan)
    with np.errstate(all="ignore"):
        for rows, law in observed_times(
            survival, censoring, survival.family.transform(time), event
        ):
            width = law.quantile(0.975) - law.quantile(0.025)
            scores[:, rows] = (
                -2 * law.log_density(),
                time[rows] - law.mean(),
                width,
                law.normal_score(),
            )
    return pd.DataFrame(scores.T, columns=_SCORES).assign(
        survival=survival.predictors["location"], censoring=censoring.predictors["location"]
    )


def _pooled(by_row: pd.DataFrame, sample: Sample, counts: Array) -> list[tuple[Any, ...]]:
    event = sample.times.kind == EXACT
    weights = sample.case_weights
    rows: list[tuple[Any, ...]] = []
    for status, members in (("event", event), ("censored", ~event)):
        used = members & by_row.notna().all(axis=1).to_numpy()
        if not used.any():
            rows.append((status, *[np.nan] * len(STATISTICS)))
            continue
        deviance, error, width, residual = (by_row[name].to_numpy()[used] for name in _SCORES)
        with np.errstate(over="ignore"):
            mean_deviance, mean_square, mean_width = np.average(
                [deviance, error**2, width], axis=1, weights=weights[used]
            )
        total_deviance = mean_deviance * weights[members].sum()
        p = _shapiro(residual, counts[used])
        rows.append((status, total_deviance, mean_square**0.5, mean_width, p))
    return rows


def _shapiro(residuals: Array, counts: Array) -> float:
    """Return the Shapiro-Wilk p-value of some residuals, each taken a number of times."""
    from scipy.stats import shapiro

    n = int(counts.sum())
    if n < 3 or not np.isfinite(residuals).all() or not np.ptp(residuals):
        return np.nan
    if n > max(_MOST_REPEATED, len(residuals)):
        warn(
            f"shapiro_p is NaN: the weights count {n:,} rows, and it takes up to "
            f"{_MOST_REPEATED:,}. Use plot.qq(kind='observed')."
        )
        return np.nan
    with foreign_warnings():  # Above 5,000 values it is approximate, as the manual says.
        return float(shapiro(np.repeat(residuals, counts.astype(np.intp))).pvalue)


def _report_failures(
    splits: dict[Any, list[Array]], by_row: dict[Any, pd.DataFrame]
) -> dict[Any, int]:
    """Count the folds in which some row could not be predicted, and warn of them."""
    failed, told = {}, []
    for k, tests in splits.items():
        lost = by_row[k].isna().any(axis=1).to_numpy()
        failed[k] = sum(bool(lost[test].any()) for test in tests)
        if failed[k]:
            told.append(
                f"{failed[k]} of {len(tests)} with folds={k!r} ({count(lost.sum(), 'row')})"
            )
    if told:
        gaps = pd.concat(by_row.values()).isna().any()
        at_fault = [name for name in _MODELS if gaps[name]] or _MODELS
        warn(
            f"Some folds could not be fitted or predicted: {', '.join(told)}. The statistics are "
            "of the other rows, with the deviance scaled up to all. Look for sparse levels, or a "
            "shape or a cured fraction that is poorly determined, in the "
            f"{' and the '.join(at_fault)} model.",
            ConvergenceWarning,
        )
    return failed
