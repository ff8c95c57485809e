"""A family with a third part takes only its own definition: here, the generalized logistic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import digamma, expit, gammaln, log_expit

from haftreg import haft
from haftreg.distributions.families import FAMILIES, Family, Shape
from haftreg.distributions.laws import Law
from tests.support import S, gradient


def burr(log_k):
    """The error with S(r) = (1 + exp(r))^-k, whose exponential is Burr's distribution."""
    k = np.exp(log_k)

    def survival(r):
        return k * log_expit(-r), k * expit(r), k * expit(r) * expit(-r)

    def density(r):
        h = log_k + r + (k + 1) * log_expit(-r)
        return h, (k + 1) * expit(r) - 1, (k + 1) * expit(r) * expit(-r)

    def cdf(r):
        h, u, v = survival(r)
        odds = 1 / np.expm1(-h)
        return np.log(-np.expm1(h)), -u * odds, odds * (u * u * (1 + odds) - v)

    def log_mgf(s):
        return gammaln(1 + s) + gammaln(k - s) - gammaln(k), digamma(1 + s) - digamma(k - s)

    return Law(
        density, survival, cdf, lambda log_s: np.log(np.expm1(-log_s / k)), log_mgf, right_rate=k
    )


BURR = Family("Burr", shape=Shape("log k", "log k", burr, starts=(0.0,)))


def scipys(theta, x, g):
    c, k = np.exp(-theta[2] / 2), np.exp(theta[3] + theta[4] * g)
    return stats.burr12(c, k, scale=np.exp(theta[0] + theta[1] * x))


def test_everything_works_with_no_other_change(monkeypatch):
    monkeypatch.setitem(FAMILIES, "burr", BURR)
    rng = np.random.default_rng(1)
    x, z, g = *rng.normal(size=(2, 800)), rng.integers(2, size=800)
    time = scipys([1, 0.5, -1, -0.3, 1], x, g).rvs(random_state=rng)
    df = pd.DataFrame({"time": np.minimum(time, 9), "status": time < 9, "x": x, "z": z, "g": g})

    def loss(theta):
        law = scipys(theta, x, g)
        return -np.where(df.status, law.logpdf(df.time), law.logsf(df.time)).sum()

    fit = haft(S + "x", df, dist="burr").step(shape="g + z", criterion="bic")
    assert fit.formula == S + "x | shape ~ g"
    best = optimize.minimize(loss, [1, 0.5, -1, -0.3, 1])
    assert_allclose(fit.params, best.x, atol=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert "Shape: log k" in str(fit) and f"{fit.params['shape', 'g']:.4f}" in str(fit)

    slopes = gradient(lambda theta: scipys(theta, 1, 1).ppf(0.9), fit.params)
    row = fit.predict_quantile({"x": 1, "g": 1}, 0.9).iloc[0]
    assert row["estimate"] == pytest.approx(scipys(fit.params.to_numpy(), 1, 1).ppf(0.9))
    assert row["se"] == pytest.approx(np.sqrt(slopes @ fit.cov_params() @ slopes), rel=1e-6)

    ax = fit.plot.coefficients()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "g"]
    drawn = np.concatenate([np.ravel(line.get_xdata()) for line in ax.lines])
    assert np.isclose(drawn.astype(float), fit.params["shape", "g"]).any()
