"""The paper's ECM iteration, piece by piece, and the two methods as wholes."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

from haftreg import ConvergenceWarning, HaftError, haft
from haftreg.datasets import load_colon
from haftreg.distributions.families import family_of
from haftreg.engine.fitting import ecm
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.observations import INTERVAL, LEFT, RIGHT, Observations
from tests.laws import Student
from tests.support import S, assert_same_fit, fit_visits, load_visits, simulate

KIND = np.repeat([INTERVAL, RIGHT, LEFT], 4)
Y = np.tile([-9.0, -1.0, 2.0, 14.0], 3)
LOW, HIGH = (
    np.where(KIND == LEFT, -np.inf, Y),
    np.select([KIND == RIGHT, KIND == LEFT], [np.inf, Y], Y + 1),
)


def moments(dist, df=None):
    ones = [np.ones(len(Y))]
    problem = Problem.of(
        Observations(KIND, Y, ones[0]), {"location": ones, "scale": ones}, family_of(dist, df)
    )
    with np.errstate(all="ignore"):
        found = ecm.e_step(
            problem, problem.coordinates({"location": np.array([0.5]), "scale": np.log([4.0])})
        )
    return found.weight, found.mean + problem.rows.shift, found.variance


def test_e_step_is_the_truncated_normal():
    _, mean, variance = moments("lognormal")
    law = stats.truncnorm((LOW - 0.5) / 2, (HIGH - 0.5) / 2, 0.5, 2)
    assert_allclose(mean, law.mean(), rtol=1e-10)
    assert_allclose(variance, law.var(), rtol=1e-8)


def test_e_step_of_the_scale_mixture():
    law, standard = stats.t(4, 0.5, 2), Student(4)
    for low, high, weight, mean, variance in zip(LOW, HIGH, *moments("logt", 4.0), strict=True):

        def expect(power, centre, low=low, high=high):
            def tilted(y):
                r = (y - 0.5) / 2
                return 5 / (4 + r**2) * (y - centre) ** power * np.exp(standard.logpdf(r)) / 2

            return integrate.quad(tilted, low, high, epsabs=0)[0] / (law.cdf(high) - law.cdf(low))

        expected = [expect(0, 0), expect(1, 0) / expect(0, 0), expect(2, mean)]
        assert_allclose([weight, mean, variance], expected, rtol=1e-7)


def test_an_iteration_is_wls_then_a_gamma_glm():
    df = simulate()
    W, y, event = sm.add_constant(df[["x", "z"]]).to_numpy(), np.log(df.time), df.status == 1
    start = np.array([1, 0.3, 0, -0.5, 0.2, 0.1])
    with pytest.warns(ConvergenceWarning):
        fit = haft(S + "x + z | x + z", df, method="ecm", max_iter=1, start=start)
    mu, sigma = W @ start[:3], np.exp(W @ start[3:] / 2)
    tail = stats.truncnorm((y - mu) / sigma, np.inf, mu, sigma)
    filled = np.where(event, y, tail.mean())
    beta = sm.WLS(filled, W, weights=sigma**-2).fit().params
    squares = (filled - W @ beta) ** 2 + np.where(event, 0, tail.var())
    glm = sm.GLM(squares, W, sm.families.Gamma(sm.families.links.Log()))
    assert_allclose(fit.beta, beta, rtol=1e-9)
    assert_allclose(fit.gamma, glm.fit(tol=1e-13, tol_criterion="params").params, rtol=1e-8)


@pytest.mark.parametrize("dist", ["lognormal", "logt", "gaussian", "t"])
@pytest.mark.parametrize(
    "response",
    [
        "time",
        "Surv(time, status)",
        "Surv(time, status, type='left')",
        "Surv(lower, upper, type='interval2')",
    ],
)
def test_both_methods_climb_to_one_maximum(dist, response):
    plain, fast = (fit_visits(dist, response, method=m, weights="w") for m in ("ecm", "auto"))
    assert plain.converged and fast.converged
    assert set(plain.history["step"]) == {"ecm"}
    assert fast.history["step"].iloc[0] == "ecm"
    for fit in (plain, fast):
        assert np.diff(fit.history["llf"]).min() > -1e-10
        assert fit.history["llf"].iloc[-1] == pytest.approx(fit.llf, abs=1e-9)
    assert plain.llf == pytest.approx(fast.llf, abs=1e-8)
    assert_allclose((plain.params - fast.params) / fast.bse, 0, atol=1e-4)


def test_ecm_estimates_degrees_of_freedom():
    plain, fast = (haft(S + "x", load_visits(), dist="t", method=m) for m in ("ecm", "auto"))
    assert np.diff(plain.history["llf"]).min() > -1e-10
    assert_same_fit(plain, fast, rtol=1e-4)


def test_no_censoring_and_a_constant_scale_is_least_squares():
    df = simulate()
    fit, ols = (
        haft("time ~ x + z", df),
        sm.OLS(np.log(df.time), sm.add_constant(df[["x", "z"]])).fit(),
    )
    assert_allclose(fit.beta, ols.params, rtol=1e-10)
    assert fit.llf_log == pytest.approx(ols.llf, abs=1e-9)


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"max_iter": 3, "method": "ecm"}])
def test_an_early_stop_is_loud(options):
    with pytest.warns(ConvergenceWarning, match="limit of iterations") as caught:
        fit = haft(S + "rx + age | rx", load_colon(), **options)
    assert caught[0].filename == __file__
    assert not fit.converged
    assert fit.n_iter == options["max_iter"]
    text = str(fit.summary())
    assert text.index("did not converge") < text.index("Intercept")
    with pytest.warns(ConvergenceWarning):
        fit.predict()


def test_ecm_refuses_what_it_cannot_do():
    with pytest.raises(HaftError, match="cannot fit dist='weibull'"):
        fit_visits("weibull", method="ecm")
    with pytest.raises(HaftError, match="cannot fit delayed entry"):
        fit_visits("lognormal", "Surv(time / 2, time, status)", method="ecm")


def test_a_start_from_a_subsample_reaches_the_same_maximum():
    df = simulate(25_000)
    assert_same_fit(haft(S + "x + g | x", df), haft(S + "x + g | x", df, start=np.zeros(6)))
