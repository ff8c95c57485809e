"""What survreg cannot check: delayed entry, estimated df, a continuous scale, and equivalences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from haftreg import DataError, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_colon
from tests.laws import QUICK_LAWS, Student
from tests.support import (
    LAWS,
    NATURAL,
    S,
    assert_same_fit,
    family,
    fit_visits,
    gradient,
    load_visits,
    simulate,
)

INTERVALS = "Surv(lower, upper, type='interval2')"


def check_direct(fit, df, law_of, start):
    """Maximize a likelihood written with scipy, for a model with x in both parts."""
    log = fit.dist not in NATURAL
    y, x, event = (
        (np.log(df.time) if log else df.time).to_numpy(),
        df.x.to_numpy(),
        df.status.to_numpy() == 1,
    )
    entry = df.entry.to_numpy() if "entry" in df else None

    def loglik(theta):
        law, mu = law_of(theta), theta[0] + theta[1] * x
        sigma = np.exp((theta[2] + theta[3] * x) / 2) if len(theta) > 2 else 1.0
        r = (y - mu) / sigma
        terms = np.where(event, law.logpdf(r) - np.log(sigma) - log * y, law.logsf(r))
        if entry is not None:
            terms -= law.logsf(((np.log(entry) if log else entry) - mu) / sigma)
        return terms.sum()

    best = optimize.minimize(
        lambda t: -loglik(t), start, jac=lambda t: -gradient(loglik, t), tol=1e-7
    )
    information = -gradient(lambda t: gradient(loglik, t, 1e-3), best.x, 1e-3)
    assert fit.converged
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.params, best.x, rtol=1e-5)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5)


@pytest.mark.parametrize("dist", LAWS)
def test_delayed_entry(dist):
    df = (
        simulate(300)
        .assign(entry=np.random.default_rng(1).uniform(0.1, 1.5, 300))
        .query("entry < time")
    )
    scale = " | x" * (dist != "exponential")
    fit = haft(f"Surv(entry, time, status) ~ x{scale}", df, **family(dist))
    check_direct(fit, df, lambda _: QUICK_LAWS[dist], [1, 0.5, 0, 0][: len(fit.params)])


@pytest.mark.parametrize("seed", range(3))
def test_age_as_the_time_scale(seed):
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=2000), rng.normal(70, 3, 2000)
    death = 80 * np.exp(0.05 * x) * rng.weibull(5, 2000)
    df = pd.DataFrame(
        {
            "entry": entry,
            "time": np.minimum(death, entry + 12),
            "status": death < entry + 12,
            "x": x,
        }
    )
    df = df[death > entry]
    fit = haft("Surv(entry, time, status) ~ x | x", df, dist="weibull")
    check_direct(fit, df, lambda _: QUICK_LAWS["weibull"], [4.4, 0.05, -3.2, 0])
    assert np.exp(-fit.gamma["Intercept"] / 2) == pytest.approx(5, abs=1.5)


def test_entry_at_zero_changes_nothing():
    df = simulate().assign(entry=0.0)
    assert_same_fit(haft("Surv(entry, time, status) ~ x", df), haft(S + "x", df))


def test_estimated_degrees_of_freedom():
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    time = np.exp(1 + 0.4 * x + 0.5 * rng.standard_t(3, 400))
    df = pd.DataFrame({"time": np.minimum(time, 6), "status": time < 6, "x": x})
    fit = haft(S + "x | x", df, dist="logt")
    check_direct(fit, df, lambda theta: Student(theta[4]), [1, 0.4, -1.4, 0, 3])
    assert fit.params.index[-1] == ("shape", "df")
    assert fit.aic == pytest.approx(10 - 2 * fit.llf)
    assert fit.conf_int().loc[("shape", "df"), "lower"] > 0


@pytest.mark.parametrize("method", ["auto", "ecm"])
def test_degrees_of_freedom_at_the_normal_limit(method):
    df = pd.DataFrame({"time": np.exp(np.linspace(0, 1, 80))})
    with pytest.warns(DataWarning, match="normal limit"):
        fit = haft("time ~ 1", df, dist="logt", method=method)
    normal = haft("time ~ 1", df)
    assert (
        fit.converged and fit.params["shape", "df"] == np.inf and np.isnan(fit.bse["shape", "df"])
    )
    assert fit.aic == pytest.approx(normal.aic + 2)
    assert "normal limit" in str(fit)
    with pytest.warns(DataWarning, match="takes that as known"):
        assert_allclose(fit.predict_quantile(q=0.9), normal.predict_quantile(q=0.9), rtol=1e-6)


@pytest.mark.lifelines
@pytest.mark.parametrize(
    ("dist", "name", "factor"),
    [
        ("lognormal", "LogNormalAFTFitter", 2),
        ("weibull", "WeibullAFTFitter", -2),
        ("loglogistic", "LogLogisticAFTFitter", -2),
    ],
)
@pytest.mark.filterwarnings("ignore::Warning:lifelines")
def test_a_continuous_scale_against_lifelines(dist, name, factor):
    import lifelines

    df = simulate()
    fit = haft(S + "x + z | x", df, dist=dist)
    theirs = getattr(lifelines, name)()
    theirs._scipy_fit_method = "SLSQP"
    theirs.fit(df, "time", "status", formula="x + z", ancillary="x", fit_options={"ftol": 1e-16})
    factors = np.array([1, 1, 1, factor, factor])
    assert fit.llf == pytest.approx(theirs.log_likelihood_, abs=1e-6)
    assert_allclose(fit.params, factors * theirs.params_, rtol=1e-5)
    assert_allclose(fit.bse, abs(factors) * theirs.standard_errors_, rtol=1e-5)
    times, new = [0.5, 3, 12], df.head(5)
    for ours, curve in (
        (fit.predict_survival, theirs.predict_survival_function),
        (fit.predict_hazard, theirs.predict_hazard),
        (fit.predict_cumulative_hazard, theirs.predict_cumulative_hazard),
    ):
        assert_allclose(
            ours(new, times)["estimate"],
            curve(new, times=times).T.to_numpy().ravel(),
            rtol=1e-5,
            atol=1e-12,
        )


@pytest.mark.parametrize("dist", LAWS)
@pytest.mark.parametrize("cluster", [None, "id"])
def test_integer_weights_are_repeated_rows(dist, cluster):
    df = load_visits()
    counts = np.arange(len(df)) % 4
    formula = f"{INTERVALS} ~ x + g" + " | x" * (dist != "exponential")
    weighted = haft(formula, df, weights=counts, cluster=cluster, **family(dist))
    repeated = haft(formula, df.loc[df.index.repeat(counts)], cluster=cluster, **family(dist))
    assert_same_fit(weighted, repeated)
    assert weighted.bic == pytest.approx(repeated.bic)
    assert weighted.concordance == pytest.approx(repeated.concordance)


def test_robust_is_a_cluster_for_each_row():
    assert_same_fit(
        fit_visits("weibull", robust=True), fit_visits("weibull", cluster=np.arange(150))
    )


def test_offsets_shift_their_coefficients():
    df = simulate()
    plain, shifted = haft(S + "x | x", df), haft(S + "x + offset(2 * x) | x + offset(-x)", df)
    assert_allclose(plain.params - shifted.params, [0, 2, 0, -1], atol=1e-8)
    assert_allclose(plain.predict_quantile(df, 0.9), shifted.predict_quantile(df, 0.9), rtol=1e-7)


def test_subset():
    df = load_colon()
    fit = haft(S + "rx | rx", df, subset=(df.rx != "Obs").iloc[::-1])
    assert_same_fit(fit, haft(S + "rx | rx", df[df.rx != "Obs"]))
    assert fit.n_dropped == 0


def test_open_ends_of_an_interval():
    df = load_visits()
    expected = haft(f"{INTERVALS} ~ x", df)
    for lower in (0, -np.inf):
        assert_same_fit(
            haft(f"{INTERVALS} ~ x", df.fillna({"lower": lower, "upper": np.inf})), expected
        )


@pytest.mark.parametrize(
    ("formula", "options", "error", "cause"),
    [
        ("Surv(upper, lower, type='interval2') ~ x", {}, DataError, r"above the upper.*index 0, 4"),
        ("Surv(time, time, status) ~ x", {}, DataError, r"at or after the exit.*96 rows"),
        (S + "x", {"weights": "x"}, DataError, r"negative.*index 0, 2"),
        (S + "x", {"weights": [1, 2]}, DataError, "one value for each of the 150 rows"),
        (S + "x", {"subset": "status"}, DataError, "boolean mask"),
        (S + "x", {"cluster": np.ones(150)}, DataError, "one cluster"),
        (S + "x | x", {"dist": "exponential"}, FormulaError, "no scale part"),
        (S + "x + strata(g)", {"dist": "exponential"}, FormulaError, "no scale part"),
        (S + "x", {"dist": "wiebull"}, HaftError, "Did you mean 'weibull'"),
        (S + "x", {"t_df": 4}, HaftError, "t_df is for"),
        (S + "x", {"dist": "t", "t_df": 0}, HaftError, "above 0"),
        (S + "x", {"start": [1]}, HaftError, "3 finite numbers"),
    ],
)
def test_refusals(formula, options, error, cause):
    with pytest.raises(error, match=cause):
        haft(formula, load_visits(), **options)
