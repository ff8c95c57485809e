"""Tabulate how often 95% intervals cover, by maximum likelihood and with reml=True."""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.engine.fitting.estimate import Estimate, fit
from haftreg.engine.intervals.restricted import correct
from haftreg.inference.wald import critical_value
from haftreg.runtime.tasks import generator, run_tasks
from haftreg.simulation.settings import PAPER, SMALL, Setting
from haftreg.simulation.study import QUANTILES, X_LEVELS, batch_sizes, evaluation_points, score

METHODS = ("ML", "reml")

_TABLES = {"paper": ("The paper's settings", PAPER), "small": ("Small samples", SMALL)}

_DRAWS = 100
"""The covariates drawn at each level, afresh for each batch of data sets."""

_CELLS = len(X_LEVELS) * len(QUANTILES)


def coverage_table(
    settings: Sequence[Setting], replicates: int, rng: Seed = None, n_jobs: int = 1
) -> pd.DataFrame:
    """Return a row for each setting and method.

    `lowest` and `highest` are of the quantiles' coverage, over the study's levels and quantiles.
    `slope` is the coverage of the first location slope, and `scale` of the scale's intercept.
    All are over the fits that converged, and `failed` counts the others.
    """
    random, sizes = generator(rng), batch_sizes(replicates)
    tasks = [(each, size, int(random.integers(2**63))) for each in settings for size in sizes]
    answers = np.array(run_tasks(_run_batch, tasks, n_jobs, None, "Coverage"))
    totals = answers.reshape(len(settings), len(sizes), len(METHODS), -1).sum(axis=1)
    lines = []
    for setting, of_setting in zip(settings, totals, strict=True):
        scenario = setting.scenario
        for method, (fitted, slope, scale, *cells) in zip(METHODS, of_setting, strict=True):
            share = 1 / fitted if fitted else np.nan
            lines.append(
                {
                    "dist": setting.dist,
                    "observed": setting.observed,
                    **{name: getattr(scenario, name) for name in ("n", "p", "cv", "censoring")},
                    "method": method,
                    "lowest": min(cells) * share,
                    "highest": max(cells) * share,
                    "slope": slope * share,
                    "scale": scale * share,
                    "failed": replicates - int(fitted),
                }
            )
    return pd.DataFrame(lines)


def _run_batch(task: tuple[Setting, int, int]) -> Array:
    """For each method, count the good fits and sum what `covered` gives for them."""
    setting, size, seed = task
    rng = np.random.default_rng(seed)
    points = evaluation_points(setting.scenario, rng, _DRAWS)
    totals = np.zeros((len(METHODS), 3 + _CELLS))
    with np.errstate(all="ignore"):
        for _ in range(size):
            problem = setting.draw(rng)
            plain, failure = fit(problem)
            if failure is None:
                totals[0] += [1.0, *covered(setting, plain, points)]
                corrected, failure = correct(problem, plain)
                if failure is None:
                    totals[1] += [1.0, *covered(setting, corrected, points)]
    return totals


def covered(setting: Setting, estimate: Estimate, points: Array) -> list[float]:
    """Say whether the slope and the scale's intercept are covered, then what share of each cell."""
    scenario, found = setting.scenario, []
    for part, j, truth in (
        ("location", 1, scenario.beta),
        ("scale", 0, 2 * np.log(scenario.sigma)),
    ):
        se = np.linalg.norm(estimate.root[estimate.slices[part]][j])
        error = abs(estimate.coefficients[part][j] - truth)
        found.append(float(error <= critical_value(0.95, estimate.df_resid) * se))
    _, cells = score(scenario, estimate, points, on_log_scale=True, law=setting.family.law())
    return [*found, *cells.ravel()]


def to_markdown(table: pd.DataFrame) -> str:
    """Set the two methods side by side, in percent."""
    lines = [
        "| family | n | p | CV | censored | quantiles, ML | quantiles, reml "
        "| slope, ML / reml | scale intercept, ML / reml | failed, ML / reml |",
        "|---|---|---|---|---|---|---|---|---|---|",
    ]
    by_method = (table[table["method"] == method].to_dict("records") for method in METHODS)
    for both in zip(*by_method, strict=True):
        row = both[0]
        censored = f"{row['censoring']:.0%}" if row["observed"] == "times" else row["observed"]
        cells = [row["dist"], str(row["n"]), str(row["p"]), f"{row['cv']:g}", censored]
        cells += [f"{100 * each['lowest']:.1f}-{100 * each['highest']:.1f}" for each in both]
        for column in ("slope", "scale"):
            cells.append(" / ".join(f"{100 * each[column]:.1f}" for each in both))
        cells.append(" / ".join(str(each["failed"]) for each in both))
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m haftreg.simulation.coverage", description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000, help="data sets in each setting")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1, help="workers, by default one per core")
    parser.add_argument("--only", choices=_TABLES, help="make one of the two tables")
    arguments = parser.parse_args(argv)
    for name in [arguments.only] if arguments.only else _TABLES:
        title, settings = _TABLES[name]
        table = coverage_table(settings, arguments.replicates, arguments.seed, arguments.jobs)
        print(f"## {title}\n\n{to_markdown(table)}\n", flush=True)


if __name__ == "__main__":
    main()
