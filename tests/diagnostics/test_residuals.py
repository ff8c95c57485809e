"""The residuals of one model, influence and concordance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from haftreg import DataError, haft
from haftreg.datasets import load_lung
from tests.support import LAWS, NATURAL, R, S, family, fit_visits, load_visits, simulate

INTERVALS = "Surv(lower, upper, type='interval2')"
DF = load_visits()


def standardize(fit, time):
    mu, sigma = fit.predict_parameters().to_numpy().T
    return ((time if fit.dist in NATURAL else np.log(time)) - mu) / sigma


@pytest.mark.parametrize("dist", LAWS)
def test_standardized_cox_snell_and_martingale(dist):
    fit = fit_visits(dist, "Surv(pmin(time / 3, 1), time, status)")
    r = standardize(fit, DF.time)
    hazard = LAWS[dist].logsf(standardize(fit, np.minimum(DF.time / 3, 1))) - LAWS[dist].logsf(r)
    assert_allclose(fit.residuals("standardized"), r)
    assert_allclose(fit.residuals("cox_snell"), hazard)
    assert_allclose(fit.residuals("martingale"), DF.status - hazard)


@pytest.mark.parametrize("dist", ["weibull", "exponential", "logt", "t"])
def test_deviance_is_against_the_best_location(dist):
    fit, law = fit_visits(dist, INTERVALS), LAWS[dist]
    low, high = (
        standardize(fit, DF.lower).fillna(-np.inf),
        standardize(fit, DF.upper).fillna(np.inf),
    )
    for a, b, found in zip(low[:30], high, fit.residuals(), strict=False):

        def loss(move, a=a, b=b):
            return -np.log(law.pdf(a - move) if a == b else law.cdf(b - move) - law.cdf(a - move))

        best, sign = 0.0, 1 if b == np.inf else -1
        if np.isfinite(a + b):
            top = optimize.minimize_scalar(loss, bounds=(a - 1, b + 1), options={"xatol": 1e-9})
            best, sign = top.fun, np.sign(top.x)
        assert found == pytest.approx(sign * np.sqrt(2 * (loss(0) - best)), abs=1e-6)


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "logt", "logistic"])
def test_hillis_residuals_follow_the_law(dist):
    rng = np.random.default_rng(0)
    error = LAWS[dist].ppf(rng.random(3000))
    time, visits = (
        (error if dist in NATURAL else np.exp(error)),
        np.sort(rng.uniform(0.2, 2, (3000, 2))),
    )
    edges = np.column_stack([np.full(3000, -np.inf), visits, np.full(3000, np.inf)])
    place = (time[:, None] > edges).sum(axis=1)
    df = pd.DataFrame({"lower": edges[range(3000), place - 1], "upper": edges[range(3000), place]})
    fit = haft(f"{INTERVALS} ~ 1", df, **family(dist))
    drawn = fit.residuals("hillis", rng=1)
    assert drawn.equals(fit.residuals("hillis", rng=np.random.default_rng(1)))
    assert (drawn <= standardize(fit, df.upper)).all()
    assert stats.kstest(drawn, LAWS[dist].cdf).pvalue > 0.05


@pytest.mark.parametrize(
    ("response", "kind", "cause"),
    [
        (INTERVALS, "standardized", "interval censoring"),
        ("Surv(time, status, type='left')", "martingale", "left censoring"),
        ("Surv(time, status, type='left')", "observed", "left or interval"),
        ("Surv(time / 2, time, status)", "deviance", "delayed entry"),
        ("Surv(time / 2, time, status)", "observed", "delayed entry"),
        ("time", "observed", "no censored rows"),
    ],
)
def test_an_undefined_residual_says_so(response, kind, cause):
    with pytest.raises(DataError, match=f"undefined for .*{cause}"):
        fit_visits("lognormal", response).residuals(kind)


@pytest.mark.parametrize("dist", ["weibull", "t"])
def test_influence_is_the_derivative_in_a_rows_weight(dist):
    def fit(row, factor):
        return haft(
            f"{INTERVALS} ~ x | x", DF, dist=dist, weights=DF.w.mask(DF.index == row, DF.w * factor)
        )

    for row in (0, 1, 3):
        expected = (fit(row, 1.001).params - fit(row, 0.999).params) / 0.002
        assert_allclose(fit(row, 1).influence().loc[row], expected, rtol=1e-4)


def test_concordance_equals_r():
    assert haft(S + "age + sex", load_lung()).concordance == pytest.approx(
        R["concordance"], abs=1e-10
    )


def test_concordance_by_every_pair():
    df = simulate().round({"x": 0}).assign(time=lambda d: np.ceil(d.time), w=lambda d: d.z.abs())
    df["entry"] = np.floor(df.time * np.random.default_rng(0).random(200))
    fit = haft("Surv(entry, time, status) ~ x + g | x", df, dist="weibull", weights="w")
    t, d, entry, w, m = (
        x.to_numpy() for x in (df.time, df.status == 1, df.entry, df.w, fit.predict())
    )
    first = d[:, None] & (entry < t[:, None]) & ((t[:, None] < t) | ((t[:, None] == t) & ~d))
    expected = np.average((np.sign(m - m[:, None]) + 1) / 2, weights=first * np.outer(w, w))
    assert fit.concordance == pytest.approx(expected)
