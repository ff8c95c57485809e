"""Profile intervals, against a constrained maximization of likelihoods written with scipy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, HaftError, haft
from haftreg.datasets import load_heart, load_rats
from haftreg.engine.intervals import profile_ends
from tests.laws import QUICK_LAWS, Student, Unfrozen
from tests.support import LAWS, NATURAL, S, family, load_visits, simulate

FALL = stats.chi2.ppf(0.95, 1) / 2
ONE = pd.DataFrame({"x": [0.5]})


def extreme(quantity, loglik, estimate, side):
    """Push a quantity as far as it goes while the log-likelihood stays within FALL of its top."""
    floor, room = loglik(estimate) - FALL, max(1.2, np.abs(estimate).max())
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda theta: -side * quantity(theta),
            estimate + 0.01,
            method="SLSQP",
            bounds=[(value - room, value + room) for value in estimate],
            constraints={"type": "ineq", "fun": lambda theta: loglik(theta) - floor},
            options={"ftol": 1e-10},
        )
    assert abs(loglik(found.x) - floor) < 1e-6
    assert np.abs(found.x - estimate).max() < 0.99 * room
    return quantity(found.x)


def ends(quantity, loglik, estimate):
    return [extreme(quantity, loglik, np.array(estimate), side) for side in (-1, 1)]


class Plain:
    """The model `x | x` on right-censored rows. Any fifth parameter is the law's."""

    def __init__(self, df, law, log=True):
        self.y = np.log(df.time.to_numpy()) if log else df.time.to_numpy()
        self.x, self.event, self.law = df.x.to_numpy(), df.status.to_numpy() == 1, law

    def parts(self, theta, x):
        eta = theta[2] + theta[3] * x if len(theta) > 2 else 0 * x
        return self.law(*theta[4:]), theta[0] + theta[1] * x, np.exp(eta / 2)

    def loglik(self, theta):
        law, mu, sigma = self.parts(theta, self.x)
        r, event = (self.y - mu) / sigma, self.event
        return (law.logpdf(r[event]) - np.log(sigma[event])).sum() + law.logsf(r[~event]).sum()

    def quantile(self, theta, q=0.1, start=-np.inf):
        law, mu, sigma = self.parts(theta, 0.5)
        return mu + sigma * law.isf((1 - q) * law.sf((start - mu) / sigma))


def student(log_df):
    return Student(np.exp(log_df))


def prentice(log_Q):
    """log(Q^2 G) / Q for a positive Q."""
    Q = np.exp(log_Q)
    return Unfrozen(stats.loggamma, Q**-2, 2 * np.log(Q) / Q, 1 / Q)


def drawn(law, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    time = np.exp(1 + 0.5 * x + 0.4 * law.rvs(size=n, random_state=rng))
    return pd.DataFrame({"time": np.minimum(time, 8), "status": time < 8, "x": x})


def quantile_ends(fit, newdata=ONE, q=0.1, **options):
    table = fit.predict_quantile(newdata, q, interval="profile", **options)
    return table[["lower", "upper"]].to_numpy()[0]


@pytest.mark.parametrize("dist", LAWS)
def test_each_family(dist):
    df = simulate(50)
    fit = haft(S + ("x" if dist == "exponential" else "x | x"), df, **family(dist))
    model = Plain(df, lambda: QUICK_LAWS[dist], log=dist not in NATURAL)
    table = fit.conf_int(method="profile")
    assert table.index.equals(fit.params.index)
    for j in (0, -1):
        expected = ends(lambda theta, j=j: theta[j], model.loglik, fit.params)
        assert_allclose(table.iloc[j], expected, atol=1e-6)
    found = quantile_ends(fit) if dist in NATURAL else np.log(quantile_ends(fit))
    assert_allclose(found, ends(model.quantile, model.loglik, fit.params), atol=1e-6)


@pytest.mark.parametrize(
    ("dist", "law", "truth"),
    [("logt", student, stats.t(2)), ("gengamma", prentice, stats.gumbel_l)],
)
def test_an_estimated_shape(dist, law, truth):
    df = drawn(truth, 120, seed=1)
    fit, model = haft(S + "x | x", df, dist=dist), Plain(df, law)
    estimate, table = fit.params.to_numpy().copy(), fit.conf_int(method="profile").to_numpy().copy()
    estimate[4], table[4] = np.log(estimate[4]), np.log(table[4])
    for j in (1, 4):
        expected = ends(lambda theta, j=j: theta[j], model.loglik, estimate)
        assert_allclose(table[j], expected, atol=1e-5)
    expected = ends(model.quantile, model.loglik, estimate)
    assert_allclose(np.log(quantile_ends(fit)), expected, atol=1e-5)


def test_a_quantile_given_survival():
    df = simulate(50)
    fit, model = haft(S + "x | x", df), Plain(df, lambda: stats.norm)
    expected = ends(lambda theta: model.quantile(theta, 0.5, np.log(6)), model.loglik, fit.params)
    assert_allclose(np.log(quantile_ends(fit, q=0.5, given=6)), expected, atol=1e-6)
    assert_allclose(quantile_ends(fit, given=0), quantile_ends(fit))


def test_degrees_of_freedom_at_the_normal_limit_have_a_lower_end():
    df = simulate(60, seed=3)
    with pytest.warns(DataWarning, match="normal limit"):
        fit = haft(S + "x | x", df, dist="logt")
    with pytest.warns(DataWarning, match="lacks an end for 'shape: df'"):
        lower, upper = fit.conf_int(method="profile").iloc[-1]
    assert upper == np.inf
    assert fit.llf - haft(S + "x | x", df, dist="logt", t_df=lower).llf == pytest.approx(FALL)


def test_the_normal_mean_has_its_closed_form():
    y = 1e6 + np.random.default_rng(0).normal(size=12) * 1e3
    fit = haft("y ~ 1", pd.DataFrame({"y": y}), dist="gaussian")
    reach = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.9, 1) / 12))
    found = fit.conf_int(level=0.9, method="profile").iloc[0]
    assert_allclose(found - y.mean(), [-reach, reach], rtol=1e-7)


@pytest.fixture(scope="module")
def cured():
    rng = np.random.default_rng(2)
    time = np.where(rng.random(80) < 0.4, np.inf, rng.lognormal(0, 0.5, 80))
    end = rng.uniform(1, 6, 80)
    df = pd.DataFrame({"time": np.minimum(time, end), "status": time < end})
    y, event = np.log(df.time.to_numpy()), df.status.to_numpy()

    def loglik(theta):
        sigma, pi = np.exp(theta[1] / 2), special.expit(theta[2])
        density = (1 - pi) * stats.norm.pdf(y[event], theta[0], sigma)
        survival = pi + (1 - pi) * stats.norm.sf(y[~event], theta[0], sigma)
        return np.log(density).sum() + np.log(survival).sum()

    return haft(S + "1 | cure ~ 1", df), loglik


def test_a_cured_fraction(cured):
    fit, loglik = cured
    logits = ends(lambda theta: theta[2], loglik, fit.params)
    assert_allclose(fit.conf_int(method="profile").iloc[2], logits, atol=1e-6)
    most, least = special.expit(-np.array(logits))
    share = special.expit(-fit.params.iloc[2])

    def expected(q, side, start):
        """Find the end as the time by which the chance of the event can just be q."""

        def excess(y):
            def chance(theta):
                return special.expit(-theta[2]) * special.ndtr(
                    (y - theta[0]) / np.exp(theta[1] / 2)
                )

            return extreme(chance, loglik, fit.params.to_numpy(), -side) - q

        return np.exp(optimize.newton(excess, np.log(start) + 0.01, tol=1e-7))

    lower, upper = quantile_ends(fit, q=0.3)
    assert_allclose([lower, upper], [expected(0.3, -1, lower), expected(0.3, 1, upper)], rtol=1e-5)
    for q, warning in (((least + share) / 2, "lacks an end"), ((share + most) / 2, "is infinite")):
        with pytest.warns(DataWarning, match=warning):
            lower, upper = quantile_ends(fit, q=q)
        assert (lower, upper) == (pytest.approx(expected(q, -1, lower), rel=1e-5), np.inf)
    with pytest.warns(DataWarning, match="is infinite"):
        assert quantile_ends(fit, q=most + 0.01).tolist() == [np.inf, np.inf]
    assert np.isfinite(quantile_ends(fit, q=least - 0.01)).all()


def grouped(spread):
    rng = np.random.default_rng(1)
    g, x = np.arange(48) // 4, rng.normal(size=48)
    df = pd.DataFrame(
        {"g": g, "x": x, "y": x + spread * rng.normal(size=12)[g] + rng.normal(size=48)}
    )

    def loglik(theta):
        residuals = (df.y.to_numpy() - theta[0] - theta[1] * x).reshape(12, 4)
        covariance = np.exp(theta[2]) * np.eye(4) + np.exp(theta[3])
        return stats.multivariate_normal.logpdf(residuals, cov=covariance).sum()

    return df, loglik


def test_a_random_intercept():
    df, loglik = grouped(spread=1.5)
    fit = haft("y ~ x + (1 | g)", df, dist="gaussian")
    table = fit.conf_int(method="profile")
    for j in (0, 3):
        expected = ends(lambda theta, j=j: theta[j], loglik, fit.params)
        assert_allclose(table.iloc[j], expected, atol=1e-5)

    def quantile(theta):
        return stats.norm.ppf(0.1, theta[0] + theta[1] / 2, np.sqrt(np.exp(theta[2:]).sum()))

    assert_allclose(quantile_ends(fit), ends(quantile, loglik, fit.params), atol=1e-5)


@pytest.mark.filterwarnings("ignore:The variance of the random intercept ran to zero")
def test_a_variance_that_may_be_zero_has_an_upper_end():
    df, loglik = grouped(spread=0.0)
    fit = haft("y ~ x + (1 | g)", df, dist="gaussian")
    with pytest.warns(DataWarning, match="lacks an end for 'random: g'"):
        lower, upper = fit.conf_int(method="profile").iloc[3]
    held = optimize.minimize(lambda theta: -loglik([*theta, upper]), np.zeros(3))
    assert (lower, fit.llf + held.fun) == (-np.inf, pytest.approx(FALL, abs=1e-5))


@pytest.mark.parametrize(
    ("load", "formula", "column", "options"),
    [
        (load_heart, "Surv(start, stop, event) ~ age + {}", "transplant", {"id": "id"}),
        (load_rats, S + "(1 | litter) + {}", "rx", {}),
    ],
)
def test_dependent_rows_fall_as_far_with_the_end_as_an_offset(load, formula, column, options):
    df = load()
    fit = haft(formula.format(column), df, dist="weibull", **options)
    for end in fit.conf_int(method="profile").loc["location", column]:
        known = df.assign(known=end * df[column])
        held = haft(formula.format("offset(known)"), known, dist="weibull", **options)
        assert fit.llf - held.llf == pytest.approx(FALL, abs=1e-4)


def test_a_quantile_with_no_lower_end_reaches_zero():
    # These inspections cannot rule out a scale so large that the chance of failure is constant.
    time, failed = np.repeat([1.0, 2.0], 10), np.tile(np.arange(10), 2) < np.repeat([4, 6], 10)
    df = pd.DataFrame({"a": np.where(failed, np.nan, time), "b": np.where(failed, time, np.nan)})
    fit = haft("Surv(a, b, type='interval2') ~ 1", df)
    assert fit.llf - 20 * np.log(0.5) < FALL
    with pytest.warns(DataWarning, match="lacks an end for 1 row"):
        lower, upper = quantile_ends(fit)
    assert lower == 0
    assert 0 < upper < 2
    with pytest.warns(DataWarning, match="lacks an end"):
        assert fit.conf_int(method="profile").iloc[1]["upper"] == np.inf


def test_weights_offsets_and_aliased_columns():
    df = load_visits().head(60).assign(k=np.arange(60) % 3 + 1, twin=lambda d: 2 * d.x)
    new = pd.DataFrame({"x": [0.5], "twin": [1.0], "o": [0.25]})
    formula = "Surv(lower, upper, type='interval2') ~ x{} + offset(o) | x"
    with pytest.warns(DataWarning, match="Aliased"):
        weighted = haft(formula.format(" + twin"), df, weights="k", dist="weibull")
    repeated = haft(formula.format(""), df.loc[df.index.repeat(df.k)], dist="weibull")
    table = weighted.conf_int(method="profile")
    assert table.loc["location", "twin"].isna().all()
    assert_allclose(table.dropna(), repeated.conf_int(method="profile"), atol=1e-7)
    without_offset = quantile_ends(repeated, new.assign(o=0.0))
    assert_allclose(quantile_ends(weighted, new), without_offset * np.exp(0.25), rtol=1e-7)


def test_the_frame_is_that_of_the_default_interval():
    fit = haft(S + "x | x", simulate(50))
    new = pd.DataFrame({"x": [0.5, np.nan, -1.0, 0.5]}, index=list("abcd"))
    options = {"q": [0.1, 0.5], "given": [1.0, 1.0, 2.0, 3.0]}
    found = fit.predict_quantile(new, interval="profile", **options)
    wald = fit.predict_quantile(new, **options)
    assert found.columns.equals(wald.columns)
    pd.testing.assert_frame_equal(found[["q", "estimate", "se"]], wald[["q", "estimate", "se"]])
    assert found.loc["b", "lower"].isna().all()
    assert_allclose(found.iloc[-1][["lower", "upper"]], quantile_ends(fit, q=0.5, given=3))


def test_a_failed_search_gives_no_number(monkeypatch):
    fit = haft(S + "x | x", simulate(50))
    monkeypatch.setattr(profile_ends, "_MOST_POINTS", 1)
    with pytest.warns(ConvergenceWarning, match="not found for 'location: Intercept'"):
        assert fit.conf_int(method="profile").isna().all(axis=None)
    with pytest.warns(ConvergenceWarning, match="not found for 1 row"):
        assert np.isnan(quantile_ends(fit)).all()


def test_refusals(tmp_path):
    df = simulate(50)
    with pytest.warns(ConvergenceWarning):
        unfinished = haft(S + "x | x", df, max_iter=1)
    haft(S + "x", df).save(tmp_path / "fit.json")
    for fit, reason in (
        (unfinished, "needs a fit that converged"),
        (haftreg.load(tmp_path / "fit.json"), "needs the fitted rows"),
        (haft(S + "x", df, robust=True), "sandwich"),
        (haft(S + "x + (1 | litter)", load_rats().eval("x = rx"), reml=True), "reml=True and a"),
    ):
        with pytest.raises(HaftError, match=reason):
            fit.conf_int(method="profile")
        with pytest.raises(HaftError, match=reason):
            quantile_ends(fit)
