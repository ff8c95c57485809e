"""One setting of the paper's simulation study."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array, Seed
from haftreg.errors import check_between, check_whole
from haftreg.runtime import generator


@dataclass(frozen=True)
class Scenario:
    """Data with log T = beta S + sigma exp(gamma S / 2) eps, where S = x1 + ... + xp.

    The covariates and eps are standard normal, and the censoring time is uniform from zero to
    `censoring_bound`. As in the paper, `spread` and `r2` are those of the constant-scale model
    whose sigma is this model's mean sigma.

    Parameters
    ----------
    n, p : int
        The numbers of rows and covariates.
    cv : float
        The coefficient of variation of the standard deviation of log time, over the covariates.
    spread : float
        The ratio of the 99% to the 1% quantile of time.
    r2 : float
        The share of the variance of log time that the covariates explain.
    censoring : float
        The chance that a row is censored.

    Examples
    --------
    >>> from haftreg.simulation import Scenario
    >>> Scenario(p=2).sample(1).columns.tolist()
    ['time', 'status', 'x1', 'x2']
    """

    n: int = 1000
    p: int = 5
    cv: float = 1.0
    spread: float = 10
    r2: float = 0.75
    censoring: float = 0.5

    def __post_init__(self) -> None:
        check_whole("n", self.n, 1)
        check_whole("p", self.p, 1)
        check_between("spread", self.spread, 1)
        for name, high in (("cv", math.inf), ("r2", 1), ("censoring", 1)):
            if getattr(self, name) != 0:
                check_between(name, getattr(self, name), 0, high)

    @property
    def _total_sd(self) -> float:
        return math.log(self.spread) / (2 * float(special.ndtri(0.99)))

    @property
    def beta(self) -> float:
        """Each covariate's coefficient in the location. The intercept is zero."""
        return self._total_sd * math.sqrt(self.r2 / self.p)

    @property
    def gamma(self) -> float:
        """Each covariate's coefficient in the log variance."""
        return 2 * math.sqrt(math.log1p(self.cv**2) / self.p)

    @property
    def sigma(self) -> float:
        """The scale where the covariates sum to zero."""
        return self._total_sd * math.sqrt((1 - self.r2) / (1 + self.cv**2))

    @cached_property
    def censoring_bound(self) -> float:
        """The largest censoring time: infinite with no censoring."""
        from scipy.optimize import brentq

        if not self.censoring:
            return math.inf
        z = np.linspace(-9, 9, 4001)
        mu, sd = self._law(z * math.sqrt(self.p))

        def excess(log_bound: float) -> float:
            # The chance of censoring is E min(T / bound, 1), which is closed given the covariates.
            r = (log_bound - mu) / sd
            below = 0.5 * np.exp(-r * r / 2) * special.erfcx(np.maximum(sd - r, 0) / math.sqrt(2))
            far = np.exp(np.minimum(sd * (sd / 2 - r), 0) + special.log_ndtr(r - sd))
            chance = special.ndtr(-r) + np.where(sd > r, below, far)
            return float(np.average(chance, weights=np.exp(-z * z / 2))) - self.censoring

        return math.exp(brentq(excess, -700, 700))

    def sample(self, rng: Seed = None) -> pd.DataFrame:
        """Draw one data set, with the columns `time`, `status` and `x1` to `xp`.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Examples
        --------
        >>> from haftreg.simulation import Scenario
        >>> int(Scenario(n=50, censoring=0).sample(1).status.sum())
        50
        """
        X, time, event = draw(self, generator(rng))
        covariates = {f"x{j}": column for j, column in enumerate(X, 1)}
        return pd.DataFrame({"time": time, "status": event.astype(int), **covariates})

    def _law(self, total: Array) -> tuple[Array, Array]:
        """Return the mean and standard deviation of log time, given the covariates' sum."""
        return self.beta * total, self.sigma * np.exp(self.gamma * total / 2)


def draw(scenario: Scenario, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the covariates as (column, row), the recorded times, and which are events."""
    X = rng.standard_normal((scenario.p, scenario.n))
    time = true_quantile(scenario, X.sum(axis=0), rng.standard_normal(scenario.n))
    censored_at = scenario.censoring_bound * (1 - rng.random(scenario.n))
    return X, np.minimum(time, censored_at), time <= censored_at


def true_quantile(scenario: Scenario, total: Array, error: Array) -> Array:
    mu, sd = scenario._law(total)
    return np.exp(mu + sd * error)
