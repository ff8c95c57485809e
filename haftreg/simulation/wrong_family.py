"""Tabulate how a log-normal fit and a flexible one fare, when the errors may not be normal.

The data have log T = 0.5 x + 0.3 g + 0.6 exp(x / 4) eps, with a normal x and a binary g. The log
censoring times are normal. Both fits have the true terms, "x + g | x".
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.inference.family import family_remark
from haftreg.inference.nested import heteroscedasticity_test
from haftreg.prediction.individual import predict_quantile
from haftreg.simulation.batches import fit_table, markdown_table, run_batches

LEVELS = np.array([0.1, 0.5, 0.9])
_MANY = 4_000_000

ERRORS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    # Each has a mean near 0 and a variance near 1.
    "normal": lambda rng, n: rng.normal(size=n),
    "extreme value": lambda rng, n: (np.euler_gamma - rng.gumbel(size=n)) * math.sqrt(6) / math.pi,
    "t, 4 df": lambda rng, n: rng.standard_t(4, n) / math.sqrt(2),
    "two peaks": lambda rng, n: rng.normal(np.where(rng.random(n) < 0.3, -1.3, 0.55), 0.5),
    "gamma, shape 4": lambda rng, n: (rng.gamma(4, size=n) - 4) / 2,
}


class Setting(NamedTuple):
    errors: str
    n: int
    scale_varies: bool = True
    censored: float = 0.3
    spread_of_ends: float = 1.0
    """The standard deviation of the log censoring times."""

    def log_times(self, rng: np.random.Generator, x: Array, g: Array) -> Array:
        sigma = 0.6 * np.exp(x / 4 * self.scale_varies)
        return 0.5 * x + 0.3 * g + sigma * ERRORS[self.errors](rng, len(x))

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        x, g = rng.normal(size=self.n), rng.integers(0, 2, self.n)
        y, end = self.log_times(rng, x, g), rng.normal(_truth(self)[1], self.spread_of_ends, self.n)
        return pd.DataFrame(
            {"time": np.exp(np.minimum(y, end)), "status": y <= end, "x": x, "g": g}
        )


SETTINGS = (
    *(Setting(errors, n) for n in (600, 150) for errors in ERRORS),
    Setting("extreme value", 300, scale_varies=False),
    Setting("extreme value", 300, scale_varies=False, censored=0.4, spread_of_ends=0.3),
)


def _truth(setting: Setting) -> tuple[Array, float]:
    """Return the log quantiles at x = 1 and g = 0, and the mean of the log censoring times."""
    return _simulated_truth(setting._replace(n=_MANY))


@cache
def _simulated_truth(setting: Setting) -> tuple[Array, float]:
    rng, n = np.random.default_rng(0), setting.n
    quantiles = np.quantile(setting.log_times(rng, np.ones(n), np.zeros(n)), LEVELS)
    y = setting.log_times(rng, rng.normal(size=n), rng.integers(0, 2, n))
    gaps = y - setting.spread_of_ends * rng.normal(size=n)
    return quantiles, float(np.quantile(gaps, 1 - setting.censored))


def _run_batch(setting: Setting, size: int, rng: np.random.Generator) -> pd.DataFrame:
    (truth, _), rows = _truth(setting), []
    for _ in range(size):
        data = setting.sample(rng)
        for flexible in (False, True):
            model = fit_table("Surv(time, status) ~ x + g | x", data, flexible=flexible)
            row = {**setting._asdict(), "flexible": flexible, "failed": model.failure is not None}
            if model.failure is None:
                table = predict_quantile(model, {"x": 1, "g": 0}, LEVELS, None, 0.95, "log")
                estimate, lower, upper = np.log(table[["estimate", "lower", "upper"]].to_numpy().T)
                for j, q in enumerate(LEVELS):
                    row[f"covered {q}"] = float(lower[j] <= truth[j] <= upper[j])
                    row[f"square {q}"] = (estimate[j] - truth[j]) ** 2
                row["remark"] = float(family_remark(model) is not None)
                if not setting.scale_varies:
                    row["scale rejected"] = float(heteroscedasticity_test(model).pvalue < 0.05)
            rows.append(row)
    return pd.DataFrame(rows)


def laws_table(
    settings: Sequence[Setting], replicates: int, rng: Seed, n_jobs: int
) -> pd.DataFrame:
    """Average over the fits that converged. `failed` is the share that did not."""
    by_setting = run_batches(_run_batch, settings, replicates, rng, n_jobs)
    rows = pd.concat(batch for batches in by_setting for batch in batches)
    return rows.groupby([*Setting._fields, "flexible"], sort=False).mean()


def to_markdown(table: pd.DataFrame) -> str:
    header = ["errors", "n", "covered, log-normal", "covered, flexible", "ratio of errors"]
    header += ["remark", "false scale effect", "failed"]
    lines = []
    for key, fits in table.groupby(list(Setting._fields), sort=False):
        setting, own, bent = Setting(*key), 100 * fits.iloc[0], 100 * fits.iloc[1]
        title, rejected = setting.errors, ""
        if not setting.scale_varies:
            title += f", constant scale, {setting.censored:.0%} censored"
            rejected = f"{own['scale rejected']:.1f} / {bent['scale rejected']:.1f}"
        cells = [title, str(setting.n)]
        cells += [", ".join(f"{each[f'covered {q}']:.1f}" for q in LEVELS) for each in (own, bent)]
        ratios = [math.sqrt(bent[f"square {q}"] / own[f"square {q}"]) for q in LEVELS]
        cells += [", ".join(f"{ratio:.2f}" for ratio in ratios), f"{own['remark']:.1f}"]
        lines.append([*cells, rejected, f"{bent['failed']:.1f}"])
    return markdown_table(header, lines)
