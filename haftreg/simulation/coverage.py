"""Tabulate how often 95% intervals cover, by maximum likelihood and with reml=True."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.distributions.families import FAMILIES, Family
from haftreg.engine.fitting.estimate import Estimate, fit
from haftreg.engine.intervals.restricted import correct
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.inference.wald import critical_value
from haftreg.simulation import small_data, wrong_family
from haftreg.simulation.batches import markdown_table, run_batches
from haftreg.simulation.scenario import Scenario, true_quantile
from haftreg.simulation.study import PAPER_SCENARIOS, QUANTILES, X_LEVELS, evaluation_points, score

_VISITS = 6


@dataclass(frozen=True)
class Setting:
    """A scenario's data, with the errors of the family `dist`, fitted by the true model.

    With `observed="times"` they are right-censored as in the scenario. With "visits" each unit is
    seen six times, and with "current status" once, at times that ignore its covariates.
    """

    scenario: Scenario
    dist: str = "lognormal"
    observed: str = "times"

    @property
    def family(self) -> Family:
        return FAMILIES[self.dist]

    def draw(self, rng: np.random.Generator) -> Problem:
        """Draw one data set. A scenario with no variation in its scale gets a constant one."""
        scenario = self.scenario
        X = rng.standard_normal((scenario.p, scenario.n))
        errors = self.family.law().inverse_survival(-rng.standard_exponential(scenario.n))
        y = np.log(true_quantile(scenario, X.sum(axis=0), errors))
        if self.observed == "times":
            end = np.log(scenario.censoring_bound * (1 - rng.random(scenario.n)))
            rows = Observations(np.where(y <= end, EXACT, RIGHT), np.minimum(y, end))
        else:
            rows = self._inspect(y, _VISITS if self.observed == "visits" else 1, rng)
        W = [np.ones(scenario.n), *X]
        return Problem.of(rows, {"location": W, "scale": W if scenario.cv else W[:1]}, self.family)

    def _inspect(self, y: Array, visits: int, rng: np.random.Generator) -> Observations:
        """Place log times among visits that are evenly spaced over the scenario's `spread`."""
        span = math.log(self.scenario.spread)
        gap = span / visits
        first = -span / 2 + gap * rng.random(len(y))
        passed = np.clip(np.ceil((y - first) / gap), 0, visits)
        kind = np.select([passed == 0, passed == visits], [LEFT, RIGHT], INTERVAL)
        bound = first + gap * np.maximum(passed - 1, 0)
        return Observations(kind, bound, width=np.where(kind == INTERVAL, gap, 0.0))


def _setting(
    dist: str, n: int, p: int, cv: float, censoring: float = 0.0, observed: str = "times"
) -> Setting:
    return Setting(Scenario(n=n, p=p, cv=cv, censoring=censoring), dist, observed)


PAPER = tuple(Setting(scenario) for scenario in PAPER_SCENARIOS)

SMALL = (
    _setting("lognormal", n=100, p=3, cv=0.5, censoring=0.3),
    _setting("lognormal", n=50, p=2, cv=0.5, censoring=0.2),
    _setting("weibull", n=100, p=3, cv=0.5, censoring=0.5),
    _setting("weibull", n=50, p=2, cv=0.5, censoring=0.3),
    _setting("weibull", n=30, p=2, cv=0.0, censoring=0.4),
    _setting("loglogistic", n=100, p=3, cv=0.5, censoring=0.3),
    _setting("loglogistic", n=50, p=2, cv=0.5, censoring=0.2),
    _setting("loglogistic", n=30, p=2, cv=0.0, censoring=0.4),
    _setting("lognormal", n=100, p=2, cv=0.5, observed="visits"),
    _setting("weibull", n=40, p=2, cv=0.0, observed="visits"),
    _setting("loglogistic", n=60, p=2, cv=0.5, observed="visits"),
    _setting("lognormal", n=100, p=2, cv=0.0, observed="current status"),
    _setting("weibull", n=60, p=1, cv=0.0, observed="current status"),
    _setting("loglogistic", n=200, p=2, cv=0.5, observed="current status"),
)


METHODS = ("ML", "reml")

_TABLES = {"paper": ("The paper's settings", PAPER), "small": ("Small samples", SMALL)}

_FEW: dict[str, tuple[str, Sequence[small_data.Setting]]] = {
    "groups": ("Few groups or clusters", small_data.GROUPED),
    "bounds": ("One-sided bounds", small_data.LIFE_TESTS),
}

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
    totals = np.sum(run_batches(_run_batch, settings, replicates, rng, n_jobs), axis=1)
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


def _run_batch(setting: Setting, size: int, rng: np.random.Generator) -> Array:
    """For each method, count the good fits and sum what `covered` gives for them."""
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
    header = ["family", "n", "p", "CV", "censored", "quantiles, ML", "quantiles, reml"]
    header += [f"{name}, ML / reml" for name in ("slope", "scale intercept", "failed")]
    lines = []
    by_method = (table[table["method"] == method].to_dict("records") for method in METHODS)
    for both in zip(*by_method, strict=True):
        row = both[0]
        censored = f"{row['censoring']:.0%}" if row["observed"] == "times" else row["observed"]
        cells = [row["dist"], str(row["n"]), str(row["p"]), f"{row['cv']:g}", censored]
        cells += [f"{100 * each['lowest']:.1f}-{100 * each['highest']:.1f}" for each in both]
        for column in ("slope", "scale"):
            cells.append(" / ".join(f"{100 * each[column]:.1f}" for each in both))
        cells.append(" / ".join(str(each["failed"]) for each in both))
        lines.append(cells)
    return markdown_table(header, lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m haftreg.simulation.coverage", description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000, help="data sets in each setting")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1, help="workers, by default one per core")
    parser.add_argument("--only", choices=[*_TABLES, "laws", *_FEW], help="make one of the tables")
    arguments = parser.parse_args(argv)
    how = (arguments.replicates, arguments.seed, arguments.jobs)
    for name, (title, settings) in _TABLES.items():
        if arguments.only in (None, name):
            print(f"## {title}\n\n{to_markdown(coverage_table(settings, *how))}\n", flush=True)
    if arguments.only in (None, "laws"):
        table = wrong_family.laws_table(wrong_family.SETTINGS, *how)
        print(f"## A wrong family\n\n{wrong_family.to_markdown(table)}\n", flush=True)
    for name, (title, designs) in _FEW.items():
        if arguments.only in (None, name):
            table = small_data.shares_table(designs, *how)
            print(f"## {title}\n\n{small_data.to_markdown(designs, table)}\n", flush=True)


if __name__ == "__main__":
    main()
