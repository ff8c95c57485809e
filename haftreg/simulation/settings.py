"""The settings of the coverage table: a scenario, a family, and how its times are observed."""

import math
from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import FAMILIES, Family
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.simulation.scenario import Scenario, true_quantile
from haftreg.simulation.study import PAPER_SCENARIOS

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
