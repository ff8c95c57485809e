"""Score reml=True where the data are few: few groups, few clusters, or few failures."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Seed
from haftreg.distributions.families import FAMILIES
from haftreg.errors import HaftError, held_warnings
from haftreg.inference.wald import coefficient_table, wald_test
from haftreg.prediction.profile import predict_quantile_by_profile
from haftreg.simulation.batches import fit_table, markdown_table, run_batches


class Grouped(NamedTuple):
    """log T = 0.5 arm + 0.3 x + 0.2 z + b + eps, where `arm` and b belong to the whole group."""

    unit: str
    """Either "groups", fitted with a random intercept, or "clusters", with sandwich errors."""
    number: int
    is_balanced: bool
    dist: str

    @property
    def title(self) -> str:
        return f"{self.number} {self.unit}, {'' if self.is_balanced else 'un'}balanced, {self.dist}"

    def outcomes(self, rng: np.random.Generator, reml: bool) -> list[bool] | None:
        """Say whether `arm` and x are covered, and whether a test of all three slopes rejects."""
        sizes = np.resize([10] if self.is_balanced else [3, 3, 7, 7, 20, 20], self.number)
        g = np.repeat(np.arange(self.number), sizes)
        n, arm = len(g), g % 2
        x, z = rng.standard_normal((2, n))
        errors = FAMILIES[self.dist].law().inverse_survival(-rng.standard_exponential(n))
        y = 0.5 * arm + 0.3 * x + 0.2 * z + 0.6 * rng.standard_normal(self.number)[g] + errors
        end = rng.normal(1.0, 1.0, n)
        table = {"time": np.exp(np.minimum(y, end)), "status": y <= end, "arm": arm, "x": x}
        grouping = "(1 | g)" if self.unit == "groups" else "cluster(g)"
        formula = f"Surv(time, status) ~ arm + x + z + {grouping}"
        model = fit_table(formula, table | {"z": z, "g": g}, dist=self.dist, reml=reml)
        if model.failure is not None:
            return None
        limits = coefficient_table(model).loc["location"]
        covered = [
            limits.lower[name] < b < limits.upper[name] for name, b in (("arm", 0.5), ("x", 0.3))
        ]
        try:
            return [*covered, wald_test(model, "arm = 0.5, x = 0.3, z = 0.2").pvalue < 0.05]
        except HaftError:  # There are too few clusters for the test, so it rejects nothing.
            return [*covered, False]


class LifeTest(NamedTuple):
    """log T = slope x + 0.5 exp(scale_slope x) eps, with equally many units at each stress x."""

    title: str
    n: int
    failures: int | None = None
    """The test stops at this failure, or else at the log time `stop`."""
    stop: float = math.inf
    stresses: tuple[float, ...] = (0.0,)
    slope: float = 0.0
    scale_slope: float = 0.0
    dist: str = "weibull"

    def outcomes(self, rng: np.random.Generator, reml: bool) -> list[bool] | None:
        """Say whether the lower and the upper 95% bounds hold, for B1 and B10 lives at x = 0."""
        x, law = np.resize(self.stresses, self.n), FAMILIES[self.dist].law()
        errors = law.inverse_survival(-rng.standard_exponential(self.n))
        y = self.slope * x + 0.5 * np.exp(self.scale_slope * x) * errors
        end = self.stop if self.failures is None else np.sort(y)[self.failures - 1]
        if np.count_nonzero(y <= end) < 2:
            return None
        table = {"time": np.exp(np.minimum(y, end)), "status": y <= end, "x": x}
        formula = (
            f"Surv(time, status) ~ {'x' if self.slope else 1} | {'x' if self.scale_slope else 1}"
        )
        model = fit_table(formula, table, dist=self.dist, reml=reml)
        if model.failure is not None:
            return None
        q = np.array([0.01, 0.1])
        truth = np.exp(0.5 * law.inverse_survival(np.log1p(-q)))
        bounds = predict_quantile_by_profile(model, {"x": 0.0}, q, None, 0.9)
        return [*(bounds["lower"] < truth), *(bounds["upper"] > truth)]


GROUPED = tuple(
    Grouped(unit, count, is_balanced, "lognormal" if is_balanced else "weibull")
    for unit, counts in (("groups", (6, 12, 30)), ("clusters", (8, 15, 40)))
    for count in counts
    for is_balanced in (True, False)
)

LIFE_TESTS = (
    LifeTest("20 units, stopped at 5 failures", 20, failures=5),
    LifeTest("70 units, stopped at 12", 70, failures=12),
    LifeTest("30 units, stopped at a time, about 6 failures", 30, stop=-0.75),
    LifeTest(
        "30 units at three stresses, about 3 failures at the lowest",
        30,
        stop=-1.8,
        stresses=(1, 1.5, 2),
        slope=-1.2,
    ),
    LifeTest(
        "60 units, with a varying scale",
        60,
        stop=0.0,
        stresses=(0, 1, 2),
        slope=-0.3,
        scale_slope=0.3,
    ),
    LifeTest("Log-normal, 20 units, stopped at 5", 20, failures=5, dist="lognormal"),
    LifeTest(
        "30 units at three stresses, about 6 failures at the lowest",
        30,
        stop=-1.2,
        stresses=(1, 1.5, 2),
        slope=-1.2,
    ),
)

Setting = Grouped | LifeTest


def shares_table(
    settings: Sequence[Setting], replicates: int, rng: Seed = None, n_jobs: int = 1
) -> pd.DataFrame:
    """Return the share of the good fits that had each outcome, by setting and `reml`."""
    by_setting = run_batches(_run_batch, settings, replicates, rng, n_jobs)
    rows = pd.concat(pd.concat(each).assign(setting=k) for k, each in enumerate(by_setting))
    by_method = rows.groupby(["setting", "reml"])
    return by_method.mean().assign(failed=replicates - by_method.size())


def _run_batch(setting: Setting, size: int, rng: np.random.Generator) -> pd.DataFrame:
    rows = []
    with held_warnings():
        for reml in (False, True):
            own = copy.deepcopy(rng)  # Both methods see the same data sets.
            for _ in range(size):
                outcomes = setting.outcomes(own, reml)
                if outcomes is not None:
                    rows.append([reml, *map(float, outcomes)])
    return pd.DataFrame(rows).rename(columns={0: "reml"})


def to_markdown(settings: Sequence[Setting], table: pd.DataFrame) -> str:
    """Write each share in percent, as plain / reml."""
    header = ["design", "group's effect", "row's effect", "joint test rejects", "failed"]
    if isinstance(settings[0], LifeTest):
        header = ["design", "lower, B1", "lower, B10", "upper, B1", "upper, B10", "failed"]
    lines = []
    for k, setting in enumerate(settings):
        both = table.loc[k]
        cells = [" / ".join(f"{100 * x:.1f}" for x in both[name]) for name in both.columns[:-1]]
        lines.append([setting.title, *cells, " / ".join(map(str, both["failed"]))])
    return markdown_table(header, lines)
