"""Small, sparse, heavily censored data: each fit is a true maximum, or is flagged, or is refused.

For the full 2,000 data sets, run: python -m tests.engine.test_awkward
"""

import warnings
from collections import Counter

import numpy as np
import pandas as pd

from haftreg import ConvergenceWarning, HaftError, haft
from tests.laws import QUICK_LAWS
from tests.support import S, family, gradient

TERMS = ["x + g | g", "x + g | h", "g + h | x + h", "x * h | g", "x | g + h", "x + g"]
DISTS = ["lognormal", "lognormal", "weibull", "loglogistic", "logt"]


def awkward(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(10, 61)
    x = rng.normal(size=n)
    time = np.exp(0.5 * x + rng.choice([0.2, 1, 3]) * rng.normal(size=n))
    end = np.quantile(time, 1 - rng.uniform(0, 0.95)) * np.exp(
        rng.choice([0, 0.5]) * rng.normal(size=n)
    )
    g, h = (
        rng.choice(list("abcd"), n, p=[0.6, 0.25, 0.1, 0.05]),
        rng.choice(list("uv"), n, p=[0.85, 0.15]),
    )
    recorded = np.minimum(time, end)
    recorded = np.ceil(recorded * 10) / 10 if rng.random() < 0.3 else recorded
    df = pd.DataFrame({"time": recorded, "status": time <= end, "x": x, "g": g, "h": h})
    return df, S + rng.choice(TERMS), str(rng.choice(DISTS))


def check_maximum(fit, df):
    """Probe a likelihood written with scipy, in steps of the reported covariance."""
    kept = fit.params.notna().to_numpy()
    theta, root = fit.params.fillna(0).to_numpy(), np.zeros((len(kept), kept.sum()))
    root[kept] = np.linalg.cholesky(fit.cov_params().to_numpy()[np.ix_(kept, kept)])
    W, Z, y = fit.W.to_numpy(), fit.Z.to_numpy(), np.log(df.time.to_numpy())
    law = QUICK_LAWS[fit.dist]

    def loglik(steps):
        at = theta + steps @ root.T
        mu, eta = at[..., : W.shape[1]] @ W.T, at[..., W.shape[1] :] @ Z.T
        r = (y - mu) * np.exp(-eta / 2)
        with np.errstate(all="ignore"):
            return np.where(df.status, law.logpdf(r) - eta / 2, law.logsf(r)).sum(axis=-1)

    origin, axes = np.zeros(kept.sum()), np.eye(kept.sum())
    assert abs(loglik(origin) - fit.llf_log) < 1e-6
    assert np.abs(gradient(loglik, origin, 1e-5)).max() < 1e-3
    # A divergent coefficient would leave the likelihood level or rising on one side.
    assert max(loglik(1e-2 * axes).max(), loglik(-1e-2 * axes).max()) < fit.llf_log - 1e-6
    assert np.linalg.norm(Z @ root[W.shape[1] :], axis=1).max() < 1e4


def verdict(seed):
    df, formula, dist = awkward(seed)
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
        causes = ("no events.", "collapses", "to infinity", "flat", "limit", "stalled")
        return "flagged: " + next(cause for cause in causes if cause in flags[0])
    check_maximum(fit, df)
    return "maximum"


def test_awkward_data():
    counts = Counter(verdict(seed).split(":")[0] for seed in range(200))
    assert counts["maximum"] > 40 and counts["flagged"] > 40


if __name__ == "__main__":
    print(Counter(map(verdict, range(2000))))
