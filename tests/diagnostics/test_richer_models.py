"""Residuals, concordance and goodness of fit for the generalized gamma, cure and reml."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from scipy.interpolate import CubicSpline

from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from tests.support import S, simulate


def prentice(mu, sigma, Q):
    """scipy's generalized gamma distribution of time, from Prentice's parameters."""
    return stats.gengamma(Q**-2.0, Q / sigma, scale=np.exp(mu + sigma * np.log(Q**2) / Q))


def make_data(n=250):
    rng = np.random.default_rng(4)
    x, g = rng.normal(size=n).round(1), rng.integers(2, size=n)
    time = prentice(0.5 * x, 0.6, np.where(g, 1.2, -0.8)).rvs(random_state=rng)
    end, cured = np.exp(rng.normal(1.6, 0.8, n)), rng.random(n) < special.expit(g - 1.3)
    return [
        pd.DataFrame({"time": np.minimum(t, end), "status": t < end, "x": x, "g": g})
        for t in (time, np.where(cured, np.inf, time))
    ]


PLAIN, CURED = make_data()
CASES = {
    "constant Q": ("x + g | g", "gengamma", PLAIN),
    "varying Q": ("x | shape ~ g", "gengamma", PLAIN),
    "cure": ("x | cure ~ g", "lognormal", CURED),
    "cure and Q": ("x | cure ~ g", "gengamma", CURED),
}


class Fitted:
    """A fit's distributions of time for some rows, by scipy. Times run down the first axis."""

    def __init__(self, fit, rows):
        found = fit.predict_parameters(rows)
        self.mu, self.sigma = found["location"].to_numpy(), found["scale"].to_numpy()
        self.cure = found["cure"].to_numpy() if "cure" in found else 0.0
        self.uncured = stats.lognorm(self.sigma, scale=np.exp(self.mu))
        if fit.dist == "gengamma":
            self.Q = found["shape"].to_numpy() if "shape" in found else fit.params["shape"].iloc[0]
            self.uncured = prentice(self.mu, self.sigma, self.Q)

    def sf(self, time):
        return self.cure + (1 - self.cure) * self.uncured.sf(time)

    def pdf(self, time):
        return (1 - self.cure) * self.uncured.pdf(time)


@pytest.fixture(params=CASES, scope="module")
def case(request):
    terms, dist, df = CASES[request.param]
    fit = haft(S + terms, df, dist=dist)
    return request.param, fit, df, Fitted(fit, df)


def test_residuals_from_the_survival(case):
    name, fit, df, law = case
    alive = law.sf(df.time)
    assert_allclose(fit.residuals("cox_snell"), -np.log(alive), rtol=1e-7)
    assert_allclose(fit.residuals("martingale"), df.status + np.log(alive), atol=1e-8)
    error = stats.lognorm(1) if name in ("varying Q", "cure") else prentice(0, 1, law.Q)
    drawn = error.sf(np.exp(fit.residuals("hillis", rng=1)))
    assert_allclose(drawn[df.status], alive[df.status], rtol=1e-7)
    share = (drawn / alive)[~df.status]
    assert share.max() <= 1 and stats.kstest(share, "uniform").pvalue > 0.01


def test_standardized_and_deviance_residuals(case):
    name, fit, df, law = case
    if "cure" in name:
        for kind in ("standardized", "deviance"):
            with pytest.raises(HaftError, match=f"{kind} residual .* a cured fraction"):
                fit.residuals(kind)
        return
    assert_allclose(fit.residuals("standardized"), (np.log(df.time) - law.mu) / law.sigma)
    found, Q = fit.residuals("deviance"), np.broadcast_to(law.Q, len(df))
    assert_allclose(found[~df.status], np.sqrt(-2 * np.log(law.sf(df.time)))[~df.status], atol=1e-7)
    for i in df.index[df.status][:4]:

        def loss(mu, i=i):
            return -prentice(mu, law.sigma[i], Q[i]).logpdf(df.time[i])

        best = optimize.minimize_scalar(loss, bracket=(law.mu[i], law.mu[i] + 0.1))
        expected = np.sign(best.x - law.mu[i]) * np.sqrt(2 * (loss(law.mu[i]) - best.fun))
        assert found[i] == pytest.approx(expected, abs=1e-6)


def test_concordance_by_every_pair(case):
    name, fit, df, law = case
    predicted, time = law.uncured.median(), df.time.to_numpy()
    if "cure" in name:
        grid = time.max() * np.linspace(0, 1, 801)[:, None] ** 3
        predicted = integrate.simpson(law.sf(grid), x=grid, axis=0)
    first = df.status.to_numpy()[:, None] & (time[:, None] < time)
    right = (np.sign(np.round(predicted - predicted[:, None], 10)) + 1) / 2
    assert fit.concordance == pytest.approx(right[first].mean())


def test_a_cured_fraction_of_zero_changes_nothing():
    df = load_colon()
    with pytest.warns(DataWarning):
        fit = haft(S + "rx + nodes | cure ~ 1", df)
    assert fit.params["cure"].iloc[0] == -np.inf
    assert fit.concordance == haft(S + "rx + nodes", df).concordance


def observed_on_a_grid(survival, censoring, df):
    """Each row's deviance, error, interval width and residual, on a grid of log time."""
    y, recorded = np.linspace(-12, 9, 1401), np.log(df.time.to_numpy())

    def kernel(y):
        t = np.exp(y)
        with np.errstate(over="ignore"):
            event, censored = survival.pdf(t) * censoring.sf(t), censoring.pdf(t) * survival.sf(t)
        return t * np.where(df.status, event, censored)

    density = kernel(y[:, None])
    rows = []
    for i, line in enumerate(density.T):
        cdf = CubicSpline(y, line).antiderivative()
        total = float(cdf(y[-1]))
        low, high = (
            optimize.brentq(lambda v, q=q, f=cdf, n=total: f(v) / n - q, -12, 9)
            for q in (0.025, 0.975)
        )
        mean = integrate.simpson(line * np.exp(y), x=y) / total
        rows.append(
            (
                total,
                df.time.iloc[i] - mean,
                np.exp(high) - np.exp(low),
                special.ndtri(cdf(recorded[i]) / total),
            )
        )
    table = pd.DataFrame(rows, df.index, ["total", "error", "width", "residual"])
    return table.assign(deviance=-2 * np.log(kernel(recorded) / table["total"]))


def assert_pooled(table, by_row, df):
    for status, rows in (("event", by_row[df.status]), ("censored", by_row[~df.status])):
        expected = [
            rows.deviance.sum(),
            np.sqrt(np.mean(rows.error**2)),
            rows.width.mean(),
            stats.shapiro(rows.residual).pvalue,
        ]
        assert_allclose(
            table.set_index("status").loc[status].iloc[1:].astype(float), expected, rtol=1e-4
        )


def test_the_observed_residual_and_goodness_of_fit(case):
    _, fit, df, law = case
    censoring = haft("Surv(time, !status) ~ x", df)
    by_row = observed_on_a_grid(law, Fitted(censoring, df), df)
    assert_allclose(fit.residuals("observed", censoring=censoring), by_row.residual, atol=1e-5)
    assert_pooled(fit.goodness_of_fit(censoring=censoring, folds=[None]), by_row, df)


@pytest.mark.parametrize("name", ["varying Q", "cure"])
def test_folds_equal_cold_refits(name):
    terms, dist, df = CASES[name]
    halves = df.index % 2
    censoring, by_row = haft("Surv(time, !status) ~ x", df), []
    for half in (0, 1):
        train, test = df[halves != half], df[halves == half]
        fits = haft(S + terms, train, dist=dist), haft(censoring.formula, train)
        by_row.append(observed_on_a_grid(*(Fitted(fit, test) for fit in fits), test))
    with pytest.warns(DataWarning, match="2 clusters"):  # A cluster stays in one fold.
        fit = haft(S + terms, df.assign(half=halves), dist=dist, cluster="half")
    table = fit.goodness_of_fit(censoring=censoring, folds=[2])
    assert_pooled(table, pd.concat(by_row).sort_index(), df)


def test_the_folds_of_a_corrected_fit_are_corrected():
    df = simulate(24, seed=3).astype({"status": bool})
    by_row = []
    for i in df.index:
        fit, row = haft(S + "x", df.drop(i), reml=True), df.loc[[i]]
        by_row.append(
            observed_on_a_grid(Fitted(fit, row), Fitted(fit.censoring_model("1"), row), row)
        )
    table = haft(S + "x", df, reml=True).goodness_of_fit(censoring="1", folds=["loo"])
    assert_pooled(table, pd.concat(by_row), df)
