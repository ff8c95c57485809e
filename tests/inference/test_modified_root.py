"""Profile intervals with reml=True, and those of survival, against scipy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from haftreg import HaftError, haft
from tests.independent import hessian
from tests.laws import QUICK_LAWS
from tests.support import S, gradient, simulate

DF, NEW, TIME = simulate(40), {"x": 0.5}, 1.5


def roots(fit, dist, psi_of, psi):
    """Return r and r* where a quantity is psi. It must be linear in the intercept."""
    y, x, event = np.log(DF.time.to_numpy()), DF.x.to_numpy(), DF.status.to_numpy()

    def parameters(coordinates):
        at_zero, at_one = (psi_of([a, *coordinates[1:]]) for a in (0, 1))
        return [(coordinates[0] - at_zero) / (at_one - at_zero), *coordinates[1:]]

    def loglik(coordinates):
        a, b, c, d = parameters(coordinates)
        mu, sigma, law = a + b * x, np.exp((c + d * x) / 2), QUICK_LAWS[dist]
        e = (y - mu) / sigma
        return np.where(event, law.logpdf(e) - np.log(sigma), law.logsf(e)).sum()

    def log_prior(coordinates):  # Flat in the coefficients, it is |d intercept / d psi|.
        return -np.log(abs(psi_of([1, *coordinates[1:]]) - psi_of([0, *coordinates[1:]])))

    best = fit.params.to_numpy().copy()
    best[0] = psi_of(best)
    with np.errstate(all="ignore"):
        rest = optimize.minimize(lambda v: -loglik([psi, *v]), best[1:], jac="3-point", tol=1e-9).x
    held = np.array([psi, *rest])
    r = np.sign(best[0] - psi) * np.sqrt(2 * (loglik(best) - loglik(held)))
    J, J_rest = -hessian(loglik, best, 1e-3), -hessian(loglik, held, 1e-3)[1:, 1:]
    q = gradient(loglik, held)[0] * np.sqrt(np.linalg.det(J_rest) / np.linalg.det(J))
    return r, r + (np.log(q / r) + log_prior(best) - log_prior(held)) / r


def sigma(p):
    return np.exp((p[2] + p[3] / 2) / 2)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("dist", ["weibull", "lognormal"])
def test_the_ends_are_where_the_root_is_z(dist, reml):
    plain, law = haft(S + "x | x", DF, dist=dist), QUICK_LAWS[dist]
    fit, low = plain.update(reml=reml), law.ppf(0.1)
    quantile = fit.predict_quantile(NEW, 0.1, interval="profile", level=0.9).iloc[0, -2:]
    survival = fit.predict_survival(NEW, TIME, interval="profile", level=0.9).iloc[0, -2:]
    for psi_of, ends in (
        (lambda p: p[0], fit.conf_int(method="profile", level=0.9).iloc[0]),
        (lambda p: p[0] + p[1] / 2 + sigma(p) * low, np.log(quantile)),
        (lambda p: (p[0] + p[1] / 2 - np.log(TIME)) / sigma(p), -law.isf(survival)),
    ):
        found = [roots(plain, dist, psi_of, end)[reml] for end in ends]
        assert_allclose(found, stats.norm.ppf([0.95, 0.05]), atol=2e-5)


@pytest.mark.parametrize("level", [0.2, 0.5, 0.95])
@pytest.mark.parametrize("p", [0, 12])
def test_a_normal_variance_against_the_closed_form(p, level):
    """With 12 covariates and a low level, both ends are above the likelihood's maximum."""
    df = pd.DataFrame(np.random.default_rng(0).normal(size=(40, p + 1))).add_prefix("v")
    fit = haft("Surv(v0) ~ " + " + ".join(["1", *df.columns[1:]]), df, dist="gaussian", reml=True)
    ends = fit.conf_int(method="profile", level=level).iloc[-1].to_numpy()
    if p == 0:  # It is then all but the exact interval.
        exact = fit.gamma.item() + np.log(39 / np.array(stats.chi2.interval(level, 39))[::-1])
        assert_allclose(ends, exact, atol=0.002)
    u = np.exp(fit.update(reml=False).gamma.item() - ends)
    r = np.sign(u - 1) * np.sqrt(40 * (u - 1 - np.log(u)))
    q = np.sqrt(20) * (u - 1) * u ** ((p + 1) / 2)
    assert_allclose(r + np.log(q / r) / r, stats.norm.interval(level)[::-1], atol=1e-3)


def test_weights_count_as_rows():
    df = DF.assign(w=1 + DF.index % 3)
    weighted = haft(S + "x", df, weights="w", reml=True)
    repeated = haft(S + "x", df.loc[df.index.repeat(df.w)], reml=True)
    assert_allclose(*(fit.conf_int(method="profile") for fit in (weighted, repeated)), rtol=1e-5)


def test_survival_bounds_are_the_quantile_bounds_read_the_other_way():
    fit = haft(S + "x", DF, dist="weibull")
    times = fit.predict_quantile(NEW, 0.3, given=0.5, interval="profile").iloc[0, -2:].to_numpy()
    rows = {"x": [0.5, 0.5, 0.5]}
    found = fit.predict_survival(rows, [*times, 0.2], given=0.5, paired=True, interval="profile")
    assert_allclose([found["lower"][0], found["upper"][1]], 0.7, rtol=1e-6)
    assert found.iloc[2].tolist() == [0.2, 1, 0, 1, 1]
    with pytest.raises(HaftError, match="interval"):
        fit.predict_survival(NEW, 1, interval="wald")
