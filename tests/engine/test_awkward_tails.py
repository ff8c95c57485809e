"""Awkward data for the generalized gamma and a cured fraction: a true maximum, or a named cause.

For the full 2,000 data sets of each, run: python -m tests.engine.test_awkward_tails
"""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from haftreg import ConvergenceWarning, HaftError, haft
from tests.laws import QUICK_LAWS
from tests.support import S, family, gradient
from tests.tails import subjects

TERMS = {
    "gengamma": ["x", "x + g", "x | g", "x + g | x", "x | shape ~ g", "g | shape ~ x"],
    "cure": [
        "x | cure ~ 1",
        "x + g | cure ~ 1",
        "x | cure ~ g",
        "g | g | cure ~ x",
        "x | cure ~ x + g",
    ],
}
CAUSES = (
    "no events.",
    "collapses",
    "to infinity",
    "runs away",
    "flat",
    "limit",
    "stalled",
    "simpler",
)


def awkward(kind, seed):
    rng = np.random.default_rng(seed)
    n, Q = rng.integers(10, 81), rng.choice([-2, -0.5, 0.1, 1, 3])
    x, g = rng.normal(size=n), rng.choice(["a", "b"], n, p=[0.75, 0.25])
    errors = np.log(Q**2 * rng.gamma(Q**-2, size=n)) / Q
    time = np.exp(0.5 * x + rng.choice([0.2, 1]) * errors)
    end = np.quantile(time, rng.uniform(0.2, 1)) * np.exp(rng.choice([0, 0.5]) * rng.normal(size=n))
    if kind == "cure":
        time[rng.random(n) < rng.choice([0, 0.2, 0.6])] = np.inf
    recorded = np.minimum(time, end)
    recorded = np.ceil(recorded * 10) / 10 if rng.random() < 0.3 else recorded
    df = pd.DataFrame({"time": recorded, "status": time <= end, "x": x, "g": g})
    dist = str(rng.choice(["lognormal", "weibull", "loglogistic"])) if kind == "cure" else kind
    return df, S + rng.choice(TERMS[kind]), dist


def check_maximum(fit, df):
    """Probe a likelihood written with scipy, in steps of the reported covariance."""
    params = fit.params[np.isfinite(fit.params)]
    columns = {"Intercept": np.ones(len(df)), "x": df.x, "g[T.b]": df.g == "b"}
    matrices = {
        part: np.column_stack([columns[term] for _, term in own.index]).astype(float)
        for part, own in params.groupby(level="part", sort=False)
    }
    root = np.linalg.cholesky(fit.cov_params().loc[params.index, params.index])
    bounds = df.time.to_numpy(), np.where(df.status, df.time, np.inf)

    def loglik(steps):
        theta = params.to_numpy() + steps @ root.T
        return subjects(QUICK_LAWS.get(fit.dist), theta, matrices).logliks(*bounds).sum(axis=-1)

    origin, axes = np.zeros(len(params)), np.eye(len(params))
    assert abs(loglik(origin) - fit.llf) < 1e-6
    assert np.abs(gradient(loglik, origin, 1e-4)).max() < 1e-3
    assert max(loglik(1e-2 * axes).max(), loglik(-1e-2 * axes).max()) < fit.llf - 1e-6
    assert fit.bse.max() < 1e4
    if "cure" in fit.params and "cure" not in matrices:
        # At the limit, a small cured fraction must lower the likelihood.
        subject = subjects(QUICK_LAWS[fit.dist], params.to_numpy(), matrices)
        subject.pi = 1e-7
        assert subject.logliks(*bounds).sum() < fit.llf + 1e-8


def verdict(kind, seed):
    df, formula, dist = awkward(kind, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            fit = haft(formula, df, **family(dist))
        except HaftError:
            return "refused"
    flags = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    assert fit.converged == (not flags)
    if flags:
        return "flagged: " + next(cause for cause in CAUSES if cause in flags[0])
    check_maximum(fit, df)
    return "maximum"


@pytest.mark.parametrize(("kind", "n"), [("gengamma", 30), ("cure", 60)])
def test_awkward_data(kind, n):
    counts = Counter(verdict(kind, seed).split(":")[0] for seed in range(n))
    assert counts["maximum"] > 5 and counts["flagged"] > 5


if __name__ == "__main__":
    for kind in TERMS:
        print(kind, Counter(verdict(kind, seed) for seed in range(2000)))
