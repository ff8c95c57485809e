"""Likelihoods with more than one maximum.

For the full 5,000 hard data sets, run: python -m tests.engine.test_maxima
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from haftreg import ConvergenceWarning, DataWarning, HaftError, anova, haft
from haftreg.simulation import Scenario
from tests.hard_fits import draw
from tests.laws import Unfrozen
from tests.support import S, tally


def test_the_highest_maximum_is_kept_and_the_other_is_said():
    df = Scenario(20, 1, cv=0.5, censoring=0.2).sample(6)
    y, x = np.log(df.time.to_numpy()), df.x1.to_numpy()

    def loss(theta):
        law = Unfrozen(stats.norm, theta[0] + theta[1] * x, np.exp((theta[2] + theta[3] * x) / 2))
        return -np.where(df.status, law.logpdf(y) - y, law.logsf(y)).sum()

    with np.errstate(all="ignore"):
        ends = [optimize.minimize(loss, [0, 0.4, -3, slope]) for slope in (-3, 0, 3)]
    low, high = sorted({round(-end.fun, 3) for end in ends})
    with pytest.warns(DataWarning, match=f"highest found is {high:.3f}.*ended at {low:.3f}"):
        fit = haft(S + "x1 | x1", df)
    assert fit.converged and fit.llf == pytest.approx(high, abs=1e-3)
    assert "several maxima" in str(fit)
    # A start of the user's own is taken as it is.
    lower = max(ends, key=lambda end: end.fun)
    assert haft(S + "x1 | x1", df, start=lower.x).llf == pytest.approx(low, abs=1e-3)


def heavily_censored_late_entry():
    r = np.random.default_rng(11)
    x = r.normal(size=1500)
    y = -0.2 * x + np.exp((-0.7 + 0.3 * x) / 2) * np.log(r.exponential(size=1500))
    c = np.quantile(y, 0.15) + 0.3 * r.normal(size=1500)
    entry = np.exp(np.quantile(y, 0.045) + r.normal(size=1500))
    d = pd.DataFrame({"entry": entry, "time": np.exp(np.minimum(y, c)), "status": y <= c, "x": x})
    return d[d.time > d.entry]


LATE, LATE_MODEL = heavily_censored_late_entry(), "Surv(entry, time, status) ~ x | x"


def scipy_maximum(start):
    def loss(theta):
        mu, sigma = theta[0] + theta[1] * LATE.x, np.exp((theta[2] + theta[3] * LATE.x) / 2)
        law = Unfrozen(stats.weibull_min, 1 / sigma, 0, np.exp(mu))
        at_exit = np.where(LATE.status, law.logpdf(LATE.time), law.logsf(LATE.time))
        return -(at_exit - law.logsf(LATE.entry)).sum()

    with np.errstate(all="ignore"):
        return optimize.minimize(loss, start)


@pytest.mark.parametrize("options", [{}, {"id": np.arange(len(LATE))}])
def test_delayed_entry_with_a_varying_scale_reaches_the_maximum(options):
    fit, best = (
        haft(LATE_MODEL, LATE, dist="weibull", **options),
        scipy_maximum([0, -0.2, -0.7, 0.3]),
    )
    assert fit.converged and fit.llf == pytest.approx(-147.261, abs=1e-3)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.params, best.x, atol=1e-4)


def test_a_search_returns_the_fit_that_it_found():
    chosen = haft("Surv(entry, time, status) ~ x", LATE, dist="weibull").step(scale="x")
    assert chosen.aic == pytest.approx(2 * 147.261 + 8, abs=2e-3)
    assert chosen.aic == pytest.approx(chosen.steps["aic"].iloc[-1], abs=1e-6)


def test_a_search_keeps_a_maximum_that_a_fresh_fit_misses(monkeypatch):
    start = haft("Surv(entry, time, status) ~ x", LATE, dist="weibull")
    monkeypatch.setattr("haftreg.engine.fitting.starts.contained_models", lambda problem: [])
    assert haft(LATE_MODEL, LATE, dist="weibull").llf < start.llf
    assert start.step(scale="x").llf == pytest.approx(-147.261, abs=1e-3)


def test_a_start_of_ones_own_that_ends_below_a_simpler_model_has_not_converged():
    lower = scipy_maximum([1.85, -1.08, 3.37, -1.84])
    assert -lower.fun == pytest.approx(-166.734, abs=1e-2)
    with pytest.warns(ConvergenceWarning, match="below the likelihood of a simpler model"):
        assert not haft(LATE_MODEL, LATE, dist="weibull", start=lower.x).converged


def test_a_negative_likelihood_ratio_is_never_clipped(monkeypatch):
    small = haft("Surv(entry, time, status) ~ x", LATE, dist="weibull")
    monkeypatch.setattr("haftreg.engine.fitting.starts.contained_models", lambda problem: [])
    large = haft(LATE_MODEL, LATE, dist="weibull")
    said = r"not at its maximum: its log-likelihood, -166.734, is below the -152.003"
    with pytest.warns(ConvergenceWarning, match=said):
        assert anova(small, large).iloc[1][["lr", "p"]].isna().all()
    with pytest.warns(ConvergenceWarning, match=said):
        assert np.isnan(large.heteroscedasticity_test().pvalue)
    with pytest.warns(ConvergenceWarning, match="not at its maximum"):
        assert np.isnan(large.drop1().loc[("scale", "x"), "p"])


def verdict(seed):
    """Set a fit beside the fit that starts at the truth, and beside its constant-scale fit."""
    case = draw(seed)
    try:
        fit, warned = case.fit()
    except HaftError:
        return "refused"
    if not fit.converged:
        return "did not converge, and said why"
    if case.parts.get("scale") and case.fit(scale=[])[0].llf > fit.llf + 1e-3:
        return "below its constant-scale fit"
    if case.fit(start=case.truth)[0].llf > fit.llf + 1e-3:
        return f"below the fit from the truth, with {'a' if warned else 'no'} warning"
    return "at least as high as both"


# From the fixed starts alone, the last four end at a lower maximum.
@pytest.mark.parametrize("seed", [*range(6), 245, 275, 286, 483])
def test_hard_fits(seed):
    assert verdict(seed) == "at least as high as both"


if __name__ == "__main__":
    tally(verdict, 5000)
