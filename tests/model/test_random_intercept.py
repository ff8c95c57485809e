"""Fits with a random intercept, against lme4, nlme and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from haftreg import ConvergenceWarning, DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_rats
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from tests.support import LAWS, NATURAL, REFERENCE, family, fixed_family, gradient

PEERS = json.loads((REFERENCE / "random_intercepts.json").read_text())
LME4, NLME, *RATS = PEERS


def load_sleepstudy():
    return pd.read_csv(REFERENCE / "sleepstudy.csv")


def test_sleepstudy_matches_lme4():
    fit = haft(LME4["formula"], load_sleepstudy(), dist="gaussian")
    intercept, days, log_sigma2, log_tau2 = fit.params
    ours = [intercept, days, np.exp(log_sigma2 / 2), np.exp(log_tau2 / 2)]
    assert fit.llf == pytest.approx(LME4["loglik"], abs=1e-6)
    assert_allclose(ours, list(LME4["estimates"].values()), rtol=1e-6)
    assert_allclose(fit.bse["location"], list(LME4["se"].values()), rtol=1e-6)

    effects = fit.random_effects
    assert effects.index.name == "Subject"
    assert list(effects.columns) == ["mean", "sd"]
    assert effects["mean"].rename(str).to_dict() == pytest.approx(LME4["ranef"], rel=1e-6)
    precision = 10 / LME4["estimates"]["sigma"] ** 2 + 1 / LME4["estimates"]["tau"] ** 2
    assert_allclose(effects["sd"], precision**-0.5, rtol=1e-6)


def test_sleepstudy_with_a_scale_formula_matches_nlme():
    fit = haft(NLME["formula"], load_sleepstudy(), dist="gaussian")
    intercept, days, log_sigma2, slope, log_tau2 = fit.params
    ours = [intercept, days, np.exp(log_sigma2 / 2), slope / 2, np.exp(log_tau2 / 2)]
    assert fit.llf == pytest.approx(NLME["loglik"], abs=1e-6)
    assert_allclose(ours, list(NLME["estimates"].values()), rtol=1e-5)


@pytest.mark.parametrize("case", RATS, ids=lambda case: case["dist"])
def test_rats_match_quadrature_in_r(case):
    fit = haft(case["formula"], load_rats(), dist=case["dist"])
    to_log_sd = np.array([1, 1, 0.5, 0.5])
    assert fit.converged
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-6)
    assert_allclose(fit.params * to_log_sd, list(case["estimates"].values()), rtol=1e-6)
    assert_allclose(fit.bse * to_log_sd, list(case["se"].values()), rtol=1e-5)


def grouped(dist, sizes, *, tau=0.7, sigma=0.5, censor_at=0.8, seed=0):
    """Right-censored groups, whose true log time is `y`."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, errors = rng.normal(size=len(g)), LAWS[dist].rvs(size=len(g), random_state=rng)
    y = 0.4 * x + tau * rng.normal(size=len(sizes))[g] + sigma * errors
    end = censor_at + 0.3 * rng.normal(size=len(g))
    time = np.minimum(y, end) if dist in NATURAL else np.exp(np.minimum(y, end))
    return pd.DataFrame({"time": time, "status": y <= end, "x": x, "g": g, "y": y})


def on_a_grid(dist, data, params, b):
    """The log-likelihood on log time of `~ x + (1 | g)`, and each intercept's mean and sd."""
    intercept, slope, log_sigma2, log_tau2 = params
    sigma, tau, llf, moments = np.exp(log_sigma2 / 2), np.exp(log_tau2 / 2), 0.0, []
    for g, rows in data.groupby("g"):
        low, mu = np.log(rows.time.to_numpy()), intercept + slope * rows.x.to_numpy()
        event, nodes, law = rows.status.to_numpy(), b(g), LAWS[dist]
        r = (low - mu - nodes[:, None]) / sigma
        with np.errstate(over="ignore"):
            heights = (law.logpdf(r[:, event]) - np.log(sigma)).sum(axis=1)
            heights += law.logsf(r[:, ~event]).sum(axis=1) + stats.norm.logpdf(nodes, scale=tau)
        mass = np.exp(heights - heights.max())
        llf += heights.max() + np.log(mass.sum() * (nodes[1] - nodes[0]))
        mean = np.average(nodes, weights=mass)
        moments.append([mean, np.average((nodes - mean) ** 2, weights=mass) ** 0.5])
    return llf, np.array(moments)


def assert_matches_a_grid(dist, data, b):
    fit = haft("Surv(time, status) ~ x + (1 | g)", data, **family(dist))
    llf, moments = on_a_grid(dist, data, fit.params, b)
    assert fit.converged
    assert fit.llf_log == pytest.approx(llf, abs=1e-6)
    assert_allclose(fit.random_effects, moments, rtol=0, atol=1e-5)
    # Along a line through the estimate, the slope is zero and the bend is the covariance's.
    step = np.linalg.cholesky(fit.cov_params()) @ np.full(4, 0.005)
    up, down = (on_a_grid(dist, data, fit.params + move, b)[0] for move in (step, -step))
    assert up - down == pytest.approx(0, abs=1e-6)
    assert 2 * llf - up - down == pytest.approx(1e-4, rel=1e-3)
    return fit


def with_every_kind_of_row(dist):
    data, rng = grouped(dist, [2, 3, 6] * 4, tau=1.2, seed=3), np.random.default_rng(4)
    kind, y = np.arange(len(data)) % 6, data.y
    low = np.select([kind == 0, kind == 1, kind == 2], [-np.inf, y - 0.4, y - 0.2], y)
    high = np.select([kind == 0, kind == 1, kind == 2], [y + 0.3, np.inf, y + 0.5], y)
    entry = np.where((kind > 0) & (data.g > 2), low - 0.5 - 2 * rng.random(len(y)), -np.inf)
    return data.assign(low=low, high=high, entry=entry, known=0.2 * rng.normal(size=len(y)))


def problem_with_every_kind_of_row(dist):
    data = with_every_kind_of_row(dist)
    low, high, one = data.low.to_numpy(), data.high.to_numpy(), np.ones(len(data))
    kind = np.select([low == high, np.isinf(low), np.isinf(high)], [EXACT, LEFT, RIGHT], INTERVAL)
    rows = Observations(
        kind,
        np.where(kind == LEFT, high, low),
        np.where(kind == INTERVAL, high - low, 0.0),
        data.entry.to_numpy(),
        offsets={"location": data.known.to_numpy(), "scale": data.known.to_numpy()},
    )
    columns = [one, data.x.to_numpy()]
    parts = {"location": columns, "scale": columns, "random": [one]}
    independent = Problem.of(rows, parts, fixed_family(dist))
    return data, RandomInterceptProblem.from_groups(independent, data.g.to_numpy())


SOMEWHERE = {"location": [0.1, 0.5], "scale": [-1.0, 0.3], "random": [0.2]}


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "logt"])
def test_the_score_and_the_information_match_differences(dist):
    _, problem = problem_with_every_kind_of_row(dist)
    theta = problem.coordinates(SOMEWHERE)
    with np.errstate(all="ignore"):
        point = problem.evaluate(theta)
        slopes = gradient(problem.value, theta, 3e-3)
        bends = gradient(lambda theta: problem.evaluate(theta).score, theta, 3e-3)
    assert_allclose(point.score, slopes, rtol=0, atol=1e-5)
    assert_allclose(point.information, -bends, rtol=0, atol=1e-4)


DENSITY_AND_SURVIVAL = {
    "weibull": lambda r: (np.exp(r - np.exp(r)), np.exp(-np.exp(r))),
    "loglogistic": lambda r: (special.expit(r) * special.expit(-r), special.expit(-r)),
    "t": lambda r: (3 / 8 * (1 + r * r / 4) ** -2.5, special.stdtr(4, -r)),
}


def by_quad(dist, data, mu, sigma, tau):
    """The log-likelihood of rows with bounds and entries, on the scale of the linear model."""
    mu, sigma, llf = np.asarray(mu), np.asarray(sigma), 0.0

    def integrand(b, at, low, high):
        with np.errstate(all="ignore"):
            r = (np.array([low, high]) - mu[at] - b) / sigma[at]
            (density, _), (before, after) = DENSITY_AND_SURVIVAL[dist](r)
        rows = np.where(low == high, density / sigma[at], before - after)
        return rows.prod() * np.exp(-((b / tau) ** 2) / 2) / (tau * np.sqrt(2 * np.pi))

    def integral(*given):
        return integrate.quad(integrand, -8 * tau, 8 * tau, given, epsabs=0)[0]

    for at in data.groupby("g").indices.values():
        low, high, entry = data[["low", "high", "entry"]].to_numpy()[at].T
        llf += np.log(integral(at, low, high) / integral(at, entry, np.full(len(at), np.inf)))
    return llf


@pytest.mark.parametrize("dist", ["weibull", "t"])
def test_every_kind_of_row_with_offsets_agrees_with_quad(dist):
    data, problem = problem_with_every_kind_of_row(dist)
    mu, sigma = 0.1 + 0.5 * data.x + data.known, np.exp((-1 + 0.3 * data.x + data.known) / 2)
    with np.errstate(all="ignore"):
        llf = problem.value(problem.coordinates(SOMEWHERE))
    assert llf == pytest.approx(by_quad(dist, data, mu, sigma, np.exp(0.1)), abs=1e-6)


def test_a_fit_to_intervals_agrees_with_quad():
    data = with_every_kind_of_row("loglogistic").assign(entry=-np.inf)
    data = data.assign(left=np.exp(data.low), right=np.exp(data.high))
    formula = "Surv(left, right, type='interval2') ~ x + offset(known) + (1 | g) | x"
    fit = haft(formula, data, dist="loglogistic")
    a, b, c, d, log_tau2 = fit.params
    mu, sigma = a + b * data.x + data.known, np.exp((c + d * data.x) / 2)
    expected = by_quad("loglogistic", data, mu, sigma, np.exp(log_tau2 / 2))
    assert fit.llf_log == pytest.approx(expected, abs=1e-6)


def test_a_fit_with_delayed_entry_agrees_with_quad():
    data = grouped("exponential", [5] * 10, tau=1, sigma=1).assign(entry=-2.5).query("y > entry")
    data = data.assign(start=np.exp(data.entry), low=np.log(data.time))
    data = data.assign(high=np.where(data.status, data.low, np.inf))
    fit = haft(
        "Surv(start, time, status) ~ x + (1 | g)", data, dist="exponential", truncation="group"
    )
    a, b, log_tau2 = fit.params
    expected = by_quad("weibull", data, a + b * data.x, np.ones(len(data)), np.exp(log_tau2 / 2))
    assert fit.llf_log == pytest.approx(expected, abs=1e-6)


def test_groups_of_one_row():
    data = grouped("weibull", [1] * 60, tau=1, censor_at=2)
    assert_matches_a_grid("weibull", data, lambda g: np.linspace(-9, 9, 300))


def test_groups_of_one_row_with_normal_errors_are_refused():
    with pytest.raises(DataError, match="Every group of the random intercept has one row"):
        haft("Surv(time, status) ~ x + (1 | g)", grouped("lognormal", [1] * 60))


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "logt"])
def test_an_sd_of_ten_sigmas_with_groups_that_have_no_events(dist):
    data = grouped(dist, [1, 3, 6] * 5, tau=2, sigma=0.2, censor_at=0)
    assert (data.groupby("g").status.sum() == 0).sum() >= 4
    fit = assert_matches_a_grid(dist, data, lambda g: np.linspace(-20, 20, 2000))
    assert np.exp((fit.params.iloc[3] - fit.params.iloc[2]) / 2) > 7


def test_an_sd_of_a_hundred_sigmas():
    data = grouped("weibull", [4] * 12, tau=2, sigma=0.02, censor_at=0, seed=3)
    assert_matches_a_grid("weibull", data, lambda g: np.linspace(-25, 25, 15_000))


def test_one_group_of_ten_thousand_rows():
    data = grouped("weibull", [10_000] + [4] * 15)
    near = haft("Surv(time, status) ~ x + (1 | g)", data, dist="weibull").random_effects["mean"][0]

    def nodes(g):
        return near + np.linspace(-0.06, 0.06, 40) if g == 0 else np.linspace(-7, 7, 300)

    assert_matches_a_grid("weibull", data, nodes)


def test_a_heavy_tailed_group_with_two_peaks():
    data = grouped("logt", [8] * 15, tau=0.5, sigma=0.1, censor_at=9)
    data.loc[data.g == 0, "time"] *= np.exp([-1.5, 1.5] * 4)
    assert_matches_a_grid("logt", data, lambda g: np.linspace(-5, 5, 1000))


def test_an_integral_that_does_not_settle_is_a_failure():
    data = grouped("weibull", [4] * 8, tau=2, sigma=0.003, censor_at=0)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert not haft("Surv(time, status) ~ x + (1 | g)", data, dist="weibull").converged


@pytest.mark.parametrize("dist", LAWS)
def test_a_variance_of_zero_gives_the_fit_without_it(dist):
    data = grouped(dist, [60], tau=0)
    data["g"] = data.y.rank() % 10  # Each group has its share of short and long times.
    plain = haft("Surv(time, status) ~ 1", data, **family(dist))
    with pytest.warns(DataWarning, match="variance of the random intercept ran to zero"):
        fit = plain.update("~ . + (1 | g)")
    assert fit.converged
    assert fit.params["random", "g"] == -np.inf
    assert fit.llf == pytest.approx(plain.llf, abs=1e-9)
    assert_allclose(fit.bse.iloc[:-1], plain.bse, rtol=1e-5)
    assert_allclose(fit.predict(), plain.predict(), atol=1e-6)
    assert (fit.random_effects == 0).all(axis=None)


@pytest.mark.filterwarnings("ignore:The variance of the random intercept ran to zero")
def test_balanced_groups_near_a_variance_of_zero_match_the_closed_form():
    at_zero = []
    for seed in range(20):
        data = grouped("gaussian", [4] * 12, tau=0.12, seed=seed)
        means = data.groupby("g").y.transform("mean")
        within, between = ((data.y - means) ** 2).sum() / 36, 4 * means.var(ddof=0)
        fit = haft("y ~ (1 | g)", data, dist="gaussian")
        expected = max(0.0, (between - within) / 4)
        assert np.exp(fit.params["random", "g"]) == pytest.approx(expected, abs=1e-6)
        at_zero.append(expected == 0)
    assert 5 <= sum(at_zero) <= 15


def test_random_effects_needs_a_random_intercept():
    with pytest.raises(HaftError, match="needs a model with a random intercept"):
        _ = haft("Surv(time, status) ~ rx", load_rats()).random_effects
