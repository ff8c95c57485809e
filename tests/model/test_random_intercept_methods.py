"""What a fit with a random intercept can do next, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_rats
from tests.support import REFERENCE, assert_same_fit, gradient

FORMULA = "Surv(time, status) ~ rx + (1 | litter)"
BOTH = pd.DataFrame({"rx": [0, 1]})
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)


@pytest.fixture(scope="module")
def fit():
    rats = load_rats()
    return haft(FORMULA, rats.assign(litter="brood " + rats.litter.astype(str)), dist="weibull")


def survival(params, rx, time):
    intercept, slope, log_sigma2, log_tau2 = params
    scale = np.exp(intercept + slope * rx + np.exp(log_tau2 / 2) * Z)
    return np.average(np.exp(-((time / scale) ** np.exp(-log_sigma2 / 2))), weights=WEIGHTS)


def quantile(params, rx, q):
    return optimize.brentq(lambda time: survival(params, rx, time) - (1 - q), 1, 1e4)


def area(params, rx, start, end):
    return integrate.quad(lambda time: survival(params, rx, time), start, end)[0]


def hazard(params, rx, time):
    return -gradient(lambda t: np.log(survival(params, rx, t[0])), [time], 0.1)[0]


def assert_estimate(fit, table, function):
    """Check the last row of a table, with its error by the delta method."""
    slopes = gradient(function, fit.params, 1e-3)
    assert table["estimate"].iloc[-1] == pytest.approx(function(fit.params.to_numpy()), rel=1e-7)
    assert table["se"].iloc[-1] == pytest.approx((slopes @ fit.cov_params() @ slopes) ** 0.5, 1e-5)


def test_predictions_are_for_a_member_of_a_new_group(fit):
    assert_allclose(fit.predict(BOTH), [quantile(fit.params, rx, 0.5) for rx in (0, 1)])
    assert_estimate(fit, fit.predict_survival(BOTH, times=90), lambda p: survival(p, 1, 90))
    assert_estimate(fit, fit.predict_hazard(BOTH, times=90), lambda p: hazard(p, 1, 90))
    assert_estimate(fit, fit.predict_quantile(BOTH, q=0.1), lambda p: quantile(p, 1, 0.1))
    assert_estimate(fit, fit.predict_mean(BOTH, restrict=100), lambda p: area(p, 1, 0, 100))
    assert_estimate(fit, fit.predict_mean(BOTH), lambda p: area(p, 1, 0, 5000))


def test_predictions_given_survival_so_far(fit):
    table = fit.predict_survival(BOTH, times=90, given=60)
    assert_estimate(fit, table, lambda p: survival(p, 1, 90) / survival(p, 1, 60))
    with pytest.warns(DataWarning, match="mostly extrapolation"):
        table = fit.predict_mean(BOTH, given=60)
    assert_estimate(fit, table, lambda p: 60 + area(p, 1, 60, 5000) / survival(p, 1, 60))


def test_averages_and_contrasts(fit):
    table = fit.population_average("survival", 90)
    assert_estimate(fit, table, lambda p: (2 * survival(p, 0, 90) + survival(p, 1, 90)) / 3)
    table = fit.population_average("rmst", 100, by="rx", versus=0)
    assert_estimate(fit, table, lambda p: area(p, 1, 0, 100) - area(p, 0, 0, 100))
    table = fit.contrast({"rx": 1}, {"rx": 0}, kind="hazard", at=90)
    assert_estimate(fit, table, lambda p: hazard(p, 1, 90) / hazard(p, 0, 90))
    assert_estimate(fit, fit.contrast({"rx": 1}, {"rx": 0}), lambda p: np.exp(p[1]))


def test_cox_snell_residuals_use_the_same_survival(fit):
    rats = load_rats()
    expected = [-np.log(survival(fit.params, *row)) for row in zip(rats.rx, rats.time, strict=True)]
    assert_allclose(fit.residuals("cox_snell"), expected, rtol=1e-7)


def test_update_adds_and_removes_the_intercept(fit):
    plain = fit.update("~ . - (1 | litter)")
    assert_same_fit(plain, haft("Surv(time, status) ~ rx", load_rats(), dist="weibull"))
    assert_same_fit(plain.update("~ . + (1 | litter)"), fit)
    assert fit.update(dist="lognormal").llf == pytest.approx(-278.9754674, abs=1e-6)


def test_a_poor_start_reaches_the_same_fit(fit):
    for log_tau2 in (-12, 3):
        assert_same_fit(fit.update(start=[5, 0, -2, log_tau2]), fit, rtol=1e-5)


def test_anova_halves_the_p_value_at_the_boundary(fit):
    plain = fit.update("~ . - (1 | litter)")
    p = stats.chi2.sf(2 * (-279.3563935 - plain.llf), 1) / 2
    assert haftreg.anova(plain, fit)["p"].iloc[-1] == pytest.approx(p, rel=1e-5)
    assert f"likelihood ratio {2 * (fit.llf - plain.llf):.2f}" in str(fit.summary())


def test_step_keeps_the_intercept():
    rats = load_rats().assign(noise=np.random.default_rng(1).normal(size=300))
    chosen = haft("Surv(time, status) ~ noise + (1 | litter)", rats).step("rx + sex + noise", "1")
    expected = haft("Surv(time, status) ~ sex + rx + (1 | litter)", rats)
    assert set(chosen.params.index) == set(expected.params.index)
    assert_allclose(chosen.params[expected.params.index], expected.params, rtol=1e-5)
    smaller = expected.update("~ . - rx")
    assert expected.drop1()["aic"].to_numpy() == pytest.approx(
        [expected.update("~ . - sex").aic, smaller.aic], abs=1e-5
    )


def test_the_profile_interval_of_the_sd_matches_lme4():
    sleep = pd.read_csv(REFERENCE / "sleepstudy.csv")
    fit = haft("Reaction ~ Days + (1 | Subject)", sleep, dist="gaussian")
    ends = np.exp(fit.conf_int(method="profile").loc["random", "Subject"] / 2)
    # confint(lmer(Reaction ~ Days + (1 | Subject), sleepstudy)) in lme4 1.1-31
    assert_allclose(ends, [26.007120, 52.93598], rtol=1e-5)


def test_simulated_groups_share_a_new_intercept(fit):
    pairs = pd.DataFrame({"rx": 1, "litter": np.arange(40_000) // 2})
    times = fit.simulate(pairs, rng=0).to_numpy()
    sigma2, tau2 = np.exp(fit.params.iloc[2:])
    correlation = np.corrcoef(np.log(times).reshape(-1, 2).T)[0, 1]
    assert correlation == pytest.approx(tau2 / (tau2 + sigma2 * np.pi**2 / 6), abs=0.02)
    assert (times > 120).mean() == pytest.approx(survival(fit.params, 1, 120), abs=0.01)
    alone = np.log(fit.simulate(pairs[["rx"]], rng=0).to_numpy())
    assert abs(np.corrcoef(alone.reshape(-1, 2).T)[0, 1]) < 0.03


def test_a_saved_model_predicts_and_holds_no_group(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert "brood" in fit.random_effects.index[0]
    assert "brood" not in (tmp_path / "fit.json").read_text()
    loaded = haftreg.load(tmp_path / "fit.json")
    assert_estimate(loaded, loaded.predict_survival(BOTH, times=90), lambda p: survival(p, 1, 90))
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(HaftError, match="holds no group's label or intercept"):
        _ = loaded.random_effects
