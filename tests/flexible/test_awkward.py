"""Flexible fits of awkward data. Run this file for the counts in docs/validation.md."""

import warnings

import numpy as np
import pandas as pd
import pytest

from haftreg import HaftError, haft
from haftreg.simulation.wrong_family import ERRORS
from tests.flexible.separate_law import SeparateLaw
from tests.laws import QUICK_LAWS
from tests.support import S, tally

KINDS = ("few rows", "a long plateau", "heavy ties", "95% censored", "outliers")


def awkward(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n = rng.choice([25, 50] if kind == "few rows" else [150, 400, 1000])
    x, g = rng.normal(size=n), rng.integers(0, 2, n)
    y = 0.5 * x + 0.3 * g + 0.6 * np.exp(x / 4) * ERRORS[rng.choice(list(ERRORS))](rng, n)
    end = rng.normal(1, 1, n)
    if kind == "a long plateau":
        y[rng.random(n) < rng.uniform(0.3, 0.8)], end = np.inf, rng.uniform(3, 5, n)
    if kind == "95% censored":
        end = np.quantile(y, 0.05) - 0.1 * rng.random(n)
    if kind == "outliers":
        y[:3] -= rng.uniform(3, 15, 3)
    time = np.exp(np.minimum(y, end))
    if kind == "heavy ties":
        time = np.ceil(time * rng.choice([1, 2, 4]))
    data = pd.DataFrame({"time": time, "status": y <= end, "x": x, "g": g})
    return data, str(rng.choice(["lognormal", "weibull", "loglogistic"]))


def verdict(seed):
    """Check a fit with the separate law: no step along any axis may raise the objective."""
    df, dist = awkward(seed)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = haft(S + "x + g | x", df, dist=dist, flexible=True)
    except HaftError:
        return "refused"
    if not fit.converged:
        return str(caught[-1].message).split(". ")[1].split(":")[0].split(" along")[0][:50]
    W, Z, estimate = fit.W.to_numpy(), fit.Z.to_numpy(), fit._model.estimate
    (lam,), y = estimate.smoothing.lambdas, np.log(df.time.to_numpy())

    def objective(b):
        law, sigma = SeparateLaw(QUICK_LAWS[dist], b[5:], estimate.anchor), np.exp(Z @ b[3:5] / 2)
        e, event = (y - W @ b[:3]) / sigma, df.status.to_numpy()
        loglik = (law.logpdf(e[event]) - np.log(sigma[event])).sum() + law.logsf(e[~event]).sum()
        return loglik - lam * b[5:] @ b[5:] / 2

    # A step of 0.01 standard errors along any axis of the covariance should lose 0.00005.
    b, steps = fit.params.to_numpy(), 0.01 * estimate.root.T
    losses = objective(b) - np.array([objective(b + step) for step in (*steps, *-steps)])
    is_right = abs(objective(b) + lam * b[5:] @ b[5:] / 2 - fit.llf_log) < 1e-5
    return "a checked maximum" if is_right and np.allclose(losses, 5e-5, rtol=0.2) else "WRONG"


@pytest.mark.parametrize("seed", [*range(10), 872])
def test_awkward_data_give_a_maximum_or_a_cause(seed):
    assert verdict(seed).startswith(("a checked maximum", "The scale", "The smoothing parameters"))


if __name__ == "__main__":
    tally(verdict, 1000)
