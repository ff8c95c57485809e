"""Fit AFT and HAFT models to many simulated data sets, and score their quantiles."""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array, Seed
from haftreg.distributions.families import FAMILIES
from haftreg.distributions.laws import NORMAL, Law
from haftreg.engine.fitting.estimate import Estimate, fit
from haftreg.engine.intervals.restricted import correct
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import EXACT, RIGHT, Observations
from haftreg.errors import ConvergenceWarning, HaftError, check_flag, check_whole, warn
from haftreg.inference.wald import critical_value
from haftreg.plots.canvas import GREY, MARKERS, colour, grid_of_axes, literal
from haftreg.plots.labels import FigureLabels
from haftreg.simulation.batches import run_batches
from haftreg.simulation.scenario import Scenario, draw, true_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MODELS = ("AFT", "HAFT")
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
X_LEVELS = (0.1, 0.5, 0.9)
PAPER_SCENARIOS = tuple(
    Scenario(p=p, cv=cv, censoring=censoring)
    for p, cv, censoring in itertools.product((1, 5, 20), (0.1, 1.0), (0.0, 0.2, 0.5))
)

_DRAWS = 2_000


def run_study(
    scenarios: Scenario | Iterable[Scenario] | None = None,
    *,
    replicates: int = 1000,
    rng: Seed = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    reml: bool = False,
) -> pd.DataFrame:
    """Measure how well AFT and HAFT fits estimate conditional quantiles.

    Parameters
    ----------
    scenarios : Scenario or list of them, optional
        By default the paper's 18: p of 1, 5 or 20, cv of 0.1 or 1, censoring of 0, 0.2 or 0.5.
    replicates : int
        The number of data sets in each scenario.
    rng : int or numpy.random.Generator, optional
        One seed gives one answer, for any `n_jobs` and any joblib backend.
    n_jobs : int
        The number of workers, or -1 for all.
    progress : bool, optional
        Whether to show a progress bar. By default it appears for a long run that someone watches.
    reml : bool
        With True, score the fits of ``haft(..., reml=True)``, and their default intervals, which
        are made on the log scale. Otherwise score maximum likelihood and the paper's intervals,
        which are symmetric in time.

    Returns
    -------
    pandas.DataFrame
        A row per scenario, `model`, `x_level` and quantile `q`, scenario by scenario. `x_level`
        is a quantile of the covariates' mean. `rmse` is sqrt(mean((estimate / truth - 1)^2)),
        and `coverage` that of the 95% interval, both over the data sets and 2,000 draws of
        the covariates given their mean. `failed` counts the fits that are left out of them.

    Examples
    --------
    >>> from haftreg.simulation import Scenario, run_study
    >>> study = run_study(Scenario(n=300, p=1), replicates=5, rng=1)
    >>> study.columns.tolist()
    ['model', 'p', 'cv', 'censoring', 'q', 'x_level', 'rmse', 'coverage', 'failed']
    """
    check_whole("replicates", replicates, 1)
    check_flag("reml", reml)
    if scenarios is None:
        scenarios = PAPER_SCENARIOS
    settings = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not settings or not all(isinstance(each, Scenario) for each in settings):
        raise HaftError("`scenarios` must be a Scenario, or a list of them.")
    run_batch = partial(_run_batch, reml=reml)
    totals = np.sum(run_batches(run_batch, settings, replicates, rng, n_jobs, progress), axis=1)
    cells = list(itertools.product(MODELS, X_LEVELS, QUANTILES))
    keys = [(m, s.p, float(s.cv), float(s.censoring), q, x) for s in settings for m, x, q in cells]
    study = pd.DataFrame(keys, columns=["model", "p", "cv", "censoring", "q", "x_level"])
    squares, covered, fitted = np.moveaxis(totals, 2, 0).reshape(3, -1)
    with np.errstate(invalid="ignore"):
        study["rmse"], study["coverage"] = np.sqrt(squares / fitted), covered / fitted
    study["failed"] = replicates - fitted.astype(int)
    failures = study["failed"].sum() // (len(X_LEVELS) * len(QUANTILES))
    if failures:
        warn(
            f"{failures:,} fits failed, and are left out. The column `failed` counts them.",
            ConvergenceWarning,
        )
    return study


def _run_batch(scenario: Scenario, size: int, rng: np.random.Generator, *, reml: bool) -> Array:
    """Sum each model's squared errors, coverages and good fits, by covariate level and quantile."""
    points = evaluation_points(scenario, rng)
    totals = np.zeros((len(MODELS), 3, len(X_LEVELS), len(QUANTILES)))
    with np.errstate(all="ignore"):
        for _ in range(size):
            X, time, event = draw(scenario, rng)
            rows = Observations(np.where(event, EXACT, RIGHT), np.log(time))
            W = [np.ones(scenario.n), *X]
            for total, Z in zip(totals, (W[:1], W), strict=True):
                if event.any() and np.isfinite(rows.y).all() and len(W) + len(Z) <= scenario.n:
                    problem = Problem.of(rows, {"location": W, "scale": Z}, FAMILIES["lognormal"])
                    estimate, failure = fit(problem)
                    if reml and failure is None:
                        estimate, failure = correct(problem, estimate)
                    if failure is None:
                        squares, covered = score(scenario, estimate, points, on_log_scale=reml)
                        total += [squares, covered, np.ones(covered.shape)]
    return totals


def evaluation_points(scenario: Scenario, rng: np.random.Generator, draws: int = _DRAWS) -> Array:
    """Draw the covariates given their mean at each level, as (level, draw, 1 + p)."""
    p = scenario.p
    noise = rng.standard_normal((len(X_LEVELS), draws if p > 1 else 1, p))
    means = special.ndtri(X_LEVELS)[:, None, None] / np.sqrt(p)
    X = noise - noise.mean(axis=2, keepdims=True) + means
    return np.concatenate([np.ones((*X.shape[:2], 1)), X], axis=2)


def score(
    scenario: Scenario,
    estimate: Estimate,
    points: Array,
    *,
    on_log_scale: bool = False,
    law: Law = NORMAL,
) -> Array:
    """Return the mean squared relative error and the coverage, as (2, level, quantile)."""
    beta, gamma = estimate.coefficients["location"], estimate.coefficients["scale"]
    p, Z = len(beta), points[..., : len(gamma)]
    z = law.inverse_survival(np.log1p(-np.array(QUANTILES)))[:, None, None]
    a, b = points @ estimate.root[:p], Z @ estimate.root[p:]
    aa, ab, bb = (np.einsum("ldk,ldk->ld", x, y) for x, y in ((a, a), (a, b), (b, b)))
    shift = z * np.exp(Z @ gamma / 2)
    truth = true_quantile(scenario, points[:, :1, 1:].sum(axis=2), z)
    ratio = np.exp(points @ beta + shift) / truth
    # The log quantile is mu + shift, whose slopes are 1 in mu and shift / 2 in eta.
    variance = aa + shift * (ab + shift * bb / 4)
    error = np.log(ratio) if on_log_scale else 1 - 1 / ratio
    covered = error**2 <= critical_value(0.95, estimate.df_resid) ** 2 * variance
    squares = (ratio - 1) ** 2
    return np.array([squares.mean(axis=2).T, covered.mean(axis=2).T])


def plot_rmse(study: pd.DataFrame, *, labels: Any = None) -> "Figure":
    """Draw the normalized RMSE of a `run_study` result, with a panel for each setting.

    Parameters
    ----------
    study : pandas.DataFrame
        A result of `run_study`.
    labels : dict, optional
        Words for the models.

    Examples
    --------
    >>> from haftreg.simulation import Scenario, plot_rmse, run_study
    >>> len(plot_rmse(run_study(Scenario(n=300, p=1), replicates=5, rng=1)).axes)
    1
    """
    figure = _panels(study, "rmse", "Normalized RMSE", labels)
    for ax in figure.axes:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    return figure


def plot_coverage(study: pd.DataFrame, *, labels: Any = None) -> "Figure":
    """Draw the coverage of a `run_study` result, with a dotted line at the nominal 95%.

    Parameters
    ----------
    study : pandas.DataFrame
        A result of `run_study`.
    labels : dict, optional
        Words for the models.

    Examples
    --------
    >>> from haftreg.simulation import Scenario, plot_coverage, run_study
    >>> len(plot_coverage(run_study(Scenario(n=300, p=1), replicates=5, rng=1)).axes)
    1
    """
    figure = _panels(study, "coverage", "Coverage of the 95% interval", labels)
    for ax in figure.axes:
        ax.axhline(0.95, color=GREY, linestyle=":", linewidth=1)
        ax.set_ylim(-0.04, 1.04)
    return figure


def _panels(study: pd.DataFrame, column: str, label: str, labels: Any) -> "Figure":
    keys = ["model", "p", "cv", "censoring", "q", "x_level"]
    if not {*keys, column} <= set(getattr(study, "columns", ())) or study.duplicated(keys).any():
        raise HaftError("Pass a result of run_study() whose settings differ in p, cv or censoring.")
    rows = sorted(set(study["p"]))
    columns = sorted(set(zip(study["cv"], study["censoring"], strict=True)))
    models, levels = (list(dict.fromkeys(study[name])) for name in ("model", "x_level"))
    figure, axes = grid_of_axes(len(rows), len(columns), (1.9, 2.1), sharex=True, sharey=True)
    words, handles = FigureLabels(labels, others=models), {}
    for (p, cv, censoring, model, level), line in study.groupby(
        ["p", "cv", "censoring", "model", "x_level"]
    ):
        ax = axes[rows.index(p), columns.index((cv, censoring))]
        (handles[literal(f"{words.name(model)}, covariate level {level:g}")],) = ax.plot(
            line["q"],
            line[column],
            color=colour(1 - models.index(model) % 2),
            linestyle="-" if model == "HAFT" else "--",
            marker=MARKERS[levels.index(level) % len(MARKERS)],
            markersize=4,
            linewidth=1,
        )
        ax.set_title(f"p = {p}, CV = {cv:g}\n{censoring:.0%} censored", fontsize=9)
        ax.set_xticks([0.1, 0.5, 0.9])
    figure.supxlabel("Quantile level")
    figure.supylabel(label)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=2, frameon=False)
    return figure
