"""reml=True, against nlme, least squares, and the method written out with numerical derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, haft
from haftreg.engine import observations
from haftreg.engine.fitting.estimate import locate
from haftreg.engine.intervals import restricted
from haftreg.engine.intervals.restricted import Restricted
from tests.laws import QUICK_LAWS, Student
from tests.support import (
    LAWS,
    NATURAL,
    REFERENCE,
    S,
    assert_same_fit,
    family,
    gradient,
    load_visits,
    simulate,
)

GLS = json.loads((REFERENCE / "gls.json").read_text())["cases"]
INTERVALS = "Surv(lower, upper, type='interval2') ~ "


@pytest.mark.parametrize("case", GLS, ids=lambda case: case["file"])
def test_uncensored_gaussian_estimates_are_those_of_gls(case):
    fit = haft(case["formula"], pd.read_csv(REFERENCE / case["file"]), dist="gaussian", reml=True)
    assert_allclose(fit.beta, case["beta"], rtol=1e-5)  # As far as gls converges.
    assert_allclose(fit.gamma, case["gamma"], rtol=1e-5)
    # gls takes its weights as known. That costs nothing where each group has its own mean.
    if case["file"] == "plant_growth.csv":
        assert_allclose(fit.bse["location"], case["se"], rtol=1e-5)
    else:
        assert (fit.bse["location"] > case["se"]).all()


@pytest.mark.parametrize("n", [6, 25])
def test_a_constant_scale_gives_least_squares(n):
    df = simulate(n, seed=1).assign(g=np.resize(["a", "b", "c"], n))
    fit = haft("time ~ x + z + g", df, dist="gaussian", reml=True)
    ols = smf.ols("time ~ x + z + g", df).fit()
    names, exact = fit.beta.index, {"rtol": 0, "atol": 1e-8}
    assert fit.df_resid == ols.df_resid
    assert_allclose(fit.conf_int().loc["location"], ols.conf_int().loc[names], **exact)
    assert_allclose(fit.pvalues["location"], ols.pvalues[names], **exact)
    assert_allclose(fit.summary().to_frame().loc["location", "p"], ols.pvalues[names], **exact)
    assert_allclose(np.exp(fit.gamma), ols.scale, **exact)
    means = ols.get_prediction(df).conf_int()
    assert_allclose(fit.predict_quantile(df, 0.5)[["lower", "upper"]], means, **exact)
    assert_allclose(fit.predict_mean(df)[["lower", "upper"]], means, **exact)
    average = ols.t_test(ols.model.exog.mean(axis=0)).conf_int()
    assert_allclose(fit.population_average("quantile", 0.5)[["lower", "upper"]], average, **exact)
    ours, theirs = fit.wald_test("g"), ols.f_test("g[T.b] = 0, g[T.c] = 0")
    assert_allclose([ours.statistic, ours.pvalue], [theirs.fvalue, theirs.pvalue], **exact)


def row_logliks(law, mu, eta, lower, upper, entry):
    """Each row's log-likelihood. An exact row has equal bounds."""
    a, b, start = ((y - mu) * np.exp(-eta / 2) for y in (lower, upper, entry))
    with np.errstate(all="ignore"):
        chance = np.where(a > 0, law.sf(a) - law.sf(b), law.cdf(b) - law.cdf(a))
        return np.where(lower == upper, law.logpdf(a) - eta / 2, np.log(chance)) - law.logsf(start)


def information_in(move, step):
    """Minus the second derivative at zero, by five points."""
    near, far = move(step) + move(-step), move(2 * step) + move(-2 * step)
    return (far - 16 * near + 30 * move(0.0)) / (12 * step**2)


class ByHand:
    """The model `x + offset(o) | x`, with case weights."""

    def __init__(self, df, dist, lower, upper, entry):
        with np.errstate(divide="ignore"):
            self.bounds = [
                np.array(y if dist in NATURAL else np.log(y)) for y in (lower, upper, entry)
            ]
        self.df, self.law = df, QUICK_LAWS[dist]
        self.W = np.column_stack([np.ones(len(df)), df.x])

    def rows(self, theta, in_mu=0.0, in_eta=0.0):
        mu = self.W @ theta[:2] + self.df.o.to_numpy() + in_mu
        eta = self.W @ theta[2:4] + in_eta if len(theta) > 2 else 0.0
        law = Student(theta[4]) if len(theta) > 4 else self.law
        return self.df.w.to_numpy() * row_logliks(law, mu, eta, *self.bounds)

    def j(self, theta):
        step = 0.01 * np.exp(theta[2] / 2) if len(theta) > 2 else 0.01
        return information_in(lambda change: self.rows(theta, in_mu=change), step)

    def restricted(self, theta):
        return self.rows(theta).sum() - np.linalg.slogdet(self.W.T * self.j(theta) @ self.W)[1] / 2


def every_censoring(dist, df):
    origin = -np.inf if dist in NATURAL else 0.0
    bounds = df.lower.fillna(origin), df.upper.fillna(np.inf), np.full(len(df), origin)
    return INTERVALS, ByHand(df, dist, *bounds)


def delayed_entry(dist, df):
    df["entry"] = np.minimum(df.time / 4, 0.5)
    if dist in NATURAL:
        df[["entry", "time"]] = np.log(df[["entry", "time"]])
    bounds = df.time, df.time.where(df.status == 1, np.inf), df.entry
    return "Surv(entry, time, status) ~ ", ByHand(df, dist, *bounds)


@pytest.mark.parametrize("data", [every_censoring, delayed_entry])
@pytest.mark.parametrize("options", [*map(family, LAWS), {"dist": "t"}], ids=str)
def test_the_estimate_maximizes_the_adjusted_likelihood(options, data):
    df = load_visits()
    response, model = data(options["dist"], df)
    formula = response + "x + offset(o)" + ("" if options["dist"] == "exponential" else " | x")
    fit = haft(formula, df, weights="w", reml=True, **options)
    plain = fit.update(reml=False)
    step = fit.cov_params().to_numpy() @ gradient(model.restricted, fit.params, step=2e-3)
    assert np.abs(step / fit.bse).max() < 1e-4
    assert np.abs((plain.params - fit.params) / fit.bse).max() > 1e-2
    assert (fit.llf, fit.aic, fit.bic) == (plain.llf, plain.aic, plain.bic)


def test_the_covariance_follows_its_formula():
    df = load_visits().head(40)
    response, model = every_censoring("weibull", df)
    fit = haft(response + "x + offset(o) | x", df, weights="w", dist="weibull", reml=True)
    theta, W = fit.params.to_numpy(), model.W
    J = -gradient(lambda a: gradient(lambda b: model.rows(b).sum(), a, 1e-3), theta, 1e-3)
    V, P, j = np.linalg.inv(J), np.linalg.inv(J[:2, :2]), model.j(theta)
    c = W @ np.linalg.cholesky(V[2:, 2:])
    variances = (c**2).sum(axis=1)
    Q, Ms = W.T * (j * variances) @ W, [W.T * (j * column) @ W for column in c.T]
    i = information_in(lambda change: model.rows(theta, in_eta=change), 0.01)
    bias = -V[:, 2:] @ W.T @ (i * variances) / 2
    V += np.outer(bias, bias)
    V[:2, :2] += P @ (Q - sum(M @ P @ M for M in Ms)) @ P
    assert_allclose(fit.cov_params(), V, rtol=1e-5)
    reach = stats.t.ppf(0.975, fit.df_resid) * np.sqrt(V.diagonal())
    assert_allclose(fit.conf_int()["upper"] - theta, reach, rtol=1e-5)


def test_the_exponential_mean_divides_by_half_an_event_fewer():
    df = simulate(20)
    fit, events = haft(S + "1", df, dist="exponential", reml=True), df.status.sum()
    assert_allclose(np.exp(fit.beta), df.time.sum() / (events - 0.5), rtol=1e-8)
    assert fit.df_resid == events - 1


def test_current_status_data_count_their_rarer_answer():
    rng = np.random.default_rng(0)
    seen = rng.lognormal(-0.5, 1, 60)
    failed = rng.lognormal(0, 0.5, 60) < seen
    df = pd.DataFrame(
        {"lower": np.where(failed, np.nan, seen), "upper": np.where(failed, seen, np.nan)}
    )
    assert failed.sum() < 30
    assert haft(INTERVALS + "1", df, reml=True).df_resid == failed.sum() - 1


def test_a_weight_repeats_a_row_in_any_blocks(monkeypatch):
    df = load_visits().head(60).assign(k=np.arange(60) % 3 + 1)
    options = {"dist": "loglogistic", "reml": True}
    weighted = haft(INTERVALS + "x + g | x", df, weights="k", **options)
    monkeypatch.setattr(observations, "BLOCK", 32)
    repeated = haft(INTERVALS + "x + g | x", df.loc[df.index.repeat(df.k)], **options)
    assert_same_fit(weighted, repeated)
    assert weighted.df_resid == pytest.approx(repeated.df_resid)


def test_aliased_columns_change_nothing():
    df = simulate(50).assign(twin=lambda d: 2 * d.x + 1)
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "x + twin | x + twin", df, reml=True)
    assert_allclose(fit.conf_int().dropna(), haft(S + "x | x", df, reml=True).conf_int(), rtol=1e-7)


def test_at_the_normal_limit_it_is_the_corrected_normal_fit():
    df = simulate(60, seed=3)
    with pytest.warns(DataWarning, match="normal limit"):
        fit = haft(S + "x | x", df, dist="logt", reml=True)
    assert fit.params.iloc[-1] == np.inf
    assert_allclose(fit.conf_int()[:-1], haft(S + "x | x", df, reml=True).conf_int(), rtol=1e-6)


def test_a_correction_with_no_maximum_is_a_failure():
    # With one event, l falls as log sigma and the adjustment rises as fast: sigma runs away.
    df = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "status": [1, 0, 0, 0]})
    plain = haft(S + "1", df)
    with pytest.warns(ConvergenceWarning, match="restricted likelihood has none"):
        fit = plain.update(reml=True)
    assert plain.converged
    assert not fit.converged


def test_a_failed_fit_is_not_corrected():
    df = simulate(50).assign(status=lambda d: d.status.where(d.g != "c", 0))
    with pytest.warns(ConvergenceWarning, match="no events"):
        assert not haft(S + "g", df, reml=True).converged


def test_a_search_compares_likelihoods_and_corrects_its_choice():
    df = simulate(80)
    fit = haft(S + "z", df, reml=True).step(location="x + z", scale="x + z")
    plain = haft(S + "z", df).step(location="x + z", scale="x + z")
    assert fit.formula == plain.formula != S + "z"
    assert_allclose(fit.steps["aic"], plain.steps["aic"])
    assert_same_fit(fit, haft(fit.formula, df, reml=True), rtol=1e-6)


def test_it_survives_save_and_load(tmp_path):
    df = simulate(40)
    fit = haft(S + "x | x", df, dist="weibull", reml=True)
    fit.save(tmp_path / "fit.json")
    loaded = haftreg.load(tmp_path / "fit.json")
    assert loaded.df_resid == df.status.sum() - 2
    assert "corrected" in str(loaded.summary())
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.predict_quantile(df, 0.1), fit.predict_quantile(df, 0.1))


@pytest.mark.parametrize("options", [*map(family, LAWS), {"dist": "t"}], ids=str)
def test_the_score_and_information_are_the_derivatives_of_the_value(options):
    df = load_visits()
    scale = "" if options["dist"] == "exponential" else " | x"
    formula = f"Surv(lower, upper, type='interval2') ~ x + g + offset(o){scale}"
    model = haft(formula, df, weights="w", **options)._model
    problem, theta = locate(model.problem("A test"), model.estimate)
    objective = Restricted(problem)
    point = objective.evaluate(theta)
    assert np.abs(point.score).max() > 0.1
    assert_allclose(point.score, gradient(objective.value, theta), atol=1e-6)
    bend = gradient(lambda x: objective.evaluate(x).score, theta)
    assert_allclose(point.information, -bend, atol=1e-3)


@pytest.mark.parametrize("rough_iterations", [1, 30])
def test_steps_without_the_curvature_reach_the_same_maximum(monkeypatch, rough_iterations):
    expected = haft(S + "x + g | x", load_visits(), dist="weibull", reml=True)
    monkeypatch.setattr(restricted, "_CHEAP", 0)
    monkeypatch.setattr(restricted, "_ROUGH_ITERATIONS", rough_iterations)
    assert_same_fit(expected.update(), expected, rtol=1e-6)
