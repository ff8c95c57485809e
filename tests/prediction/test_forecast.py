"""Forecasts against scipy's distributions, numerical slopes and a quadrature of the interval."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_colon, load_fans, load_heart, load_lung, load_rats
from tests.support import LAWS, S, family, gradient, simulate

FANS = load_fans()
ALIVE = FANS[FANS.status == 0]
FIT = haft("Surv(hours, status) ~ 1", FANS, dist="weibull")
MANY = 10**7


def check_with_many_units(table, hazards, fit, df):
    """With MANY units in each row chance is nothing, and the ends show the estimates' error.

    `hazards` gives each row's H over the horizon, as a function of the parameters.
    """
    theta = fit.params.to_numpy()
    H, slopes = hazards(theta), gradient(lambda x: -np.expm1(-hazards(x)).sum(), theta)
    s = np.sqrt(slopes @ fit.cov_params() @ slopes) / (H * np.exp(-H)).sum()
    m = (1 + s * stats.t.ppf([0.25, 0.75], df) / 3) ** 3
    expected = -MANY * np.expm1(-H).sum()
    assert table["at_risk"].item() == MANY * len(H)
    assert_allclose(table["expected"], expected, rtol=1e-9)
    ends = -MANY * np.expm1(-m[:, None] * H).sum(axis=1)
    # A quartile of 50,000 draws has a standard error of 1% of its distance from the middle.
    assert_allclose(table[["lower", "upper"]].iloc[0] - expected, ends - expected, rtol=0.04)


def many(fit, horizon, newdata=None, **options):
    return fit.forecast(horizon, newdata, weights=MANY, level=0.5, rng=1, **options)


def test_the_fans():
    table = FIT.forecast([0, 2000], rng=1)
    assert table.columns.tolist() == ["horizon", "at_risk", "expected", "lower", "upper"]
    assert table.iloc[0].tolist() == [0, 58, 0, 0, 0]
    assert table["expected"][1] == pytest.approx(4.11469, abs=5e-6)  # From survreg's fit.
    for given in ("hours", ALIVE.hours, FANS.hours, ALIVE.hours.tolist()):
        assert FIT.forecast([0, 2000], ALIVE, given=given, rng=1).equals(table)


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_the_interval_is_that_of_the_exact_mixture(level):
    """The risks run from near 0 to near 1, so one binomial for all would be far too wide."""
    fit = haft(S + "x", simulate(40))
    units = pd.DataFrame({"x": np.linspace(-3, 3, 12), "n": np.arange(12) + 20})

    def hazards(theta):
        life = stats.lognorm(np.exp(theta[2] / 2), scale=np.exp(theta[0] + theta[1] * units.x))
        return life.logsf(0.5) - life.logsf(3)

    theta = fit.params.to_numpy()
    H, slopes = hazards(theta), gradient(lambda x: units.n @ np.exp(-hazards(x)), theta)
    s = np.sqrt(slopes @ fit.cov_params() @ slopes) / (units.n @ (H * np.exp(-H)))
    pmfs = []
    for t in stats.t.ppf((np.arange(400) + 0.5) / 400, fit.n_events):
        risks = -np.expm1(-((1 + s * t / 3) ** 3) * H)
        each = stats.binom.pmf(np.arange(32), units.n.to_numpy()[:, None], risks[:, None])
        pmfs.append(reduce(np.convolve, each))
    ends = np.searchsorted(np.mean(pmfs, axis=0).cumsum(), [(1 - level) / 2, (1 + level) / 2])
    table = fit.forecast(2.5, units, given=0.5, weights="n", level=level, rng=1)
    assert_allclose(table[["lower", "upper"]].iloc[0], ends, atol=1)


def test_with_the_parameters_all_but_known_the_count_is_a_sum_of_binomials():
    fit = haft(S + "x", simulate().assign(w=10**6), weights="w")
    units = pd.DataFrame({"x": [-2.5, 2.5], "w": 400})
    risks = 1 - fit.predict_survival(units, 3)["estimate"].to_numpy()
    cdf = np.convolve(*stats.binom.pmf(np.arange(401), 400, risks[:, None])).cumsum()
    table = fit.forecast(3, units, rng=1)
    assert_allclose(table[["lower", "upper"]].iloc[0], np.searchsorted(cdf, [0.025, 0.975]), atol=1)


@pytest.mark.parametrize(
    ("dist", "options"),
    [
        ("weibull", {}),
        ("logt", {}),
        ("gaussian", {}),
        ("loglogistic", {"robust": True}),
        ("lognormal", {"reml": True}),
    ],
)
@pytest.mark.parametrize("late", [False, True])
def test_families_errors_and_late_entry(dist, options, late):
    df = simulate(60).assign(start=lambda d: d.time * (d.index % 2) / 3)
    response = "Surv(start, time, status) ~ " if late else S
    fit = haft(response + "x | x", df, **family(dist), **options)
    alive, to_y = df[df.status == 0], (np.asarray if dist == "gaussian" else np.log)

    def hazards(theta):
        mu, sigma = theta[0] + theta[1] * alive.x, np.exp((theta[2] + theta[3] * alive.x) / 2)
        start, end = (LAWS[dist].logsf((to_y(alive.time + h) - mu) / sigma) for h in (0, 1))
        return start - end

    check_with_many_units(many(fit, 1), hazards, fit, min(fit.df_resid, df.status.sum()))


def test_new_units_with_a_cured_fraction():
    colon = load_colon()
    fit = haft(S + "1 | cure ~ 1", colon)

    def log_survival(theta, time):
        cured = stats.logistic.cdf(theta[2])
        uncured = stats.lognorm.sf(time, np.exp(theta[1] / 2), scale=np.exp(theta[0]))
        return np.log(cured + (1 - cured) * uncured)

    new = pd.DataFrame(index=[0])
    check_with_many_units(many(fit, 500, new), lambda x: -log_survival(x, [500]), fit, 430)
    ages = colon.time[colon.status == 0].to_numpy()
    check_with_many_units(
        many(fit, 365), lambda x: log_survival(x, ages) - log_survival(x, ages + 365), fit, 430
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [("age", {"flexible": True}), ("s(age)", {}), ("age", {"dist": "gengamma"})],
)
def test_richer_models_agree_with_their_own_survival(terms, options):
    fit, new = haft(S + terms, load_lung(), **options), {"age": 60}
    _, S_, se, *_ = fit.predict_survival(new, 500, given=200).iloc[0]
    m = (1 + se / (-S_ * np.log(S_)) * stats.t.ppf([0.25, 0.75], 165) / 3) ** 3
    row = many(fit, 300, new, given=200).iloc[0]
    assert row["expected"] == pytest.approx(MANY * (1 - S_))
    assert_allclose(row[["lower", "upper"]] - row["expected"], MANY * (S_ - S_**m), rtol=0.04)


def test_a_subject_keeps_the_time_that_it_used_up():
    heart = load_heart().sample(frac=1, random_state=1)
    heart["load"] = heart.transplant + 0.5 * (heart.id % 2) * (heart.start == 0)
    heart[["start", "stop"]] += np.where(heart[["start", "stop"]] > 0, 300, 0)
    fit = haft("Surv(start, stop, event) ~ load", heart, id="id", dist="weibull")
    last = heart.sort_values("stop").groupby("id").last().query("event == 0")

    def hazards(theta):
        rates = np.exp(-theta[0] - theta[1] * heart.load)
        used = ((heart.stop - heart.start) * rates).groupby(heart.id).sum()[last.index]
        further, shape = 100 * np.exp(-theta[0] - theta[1] * last.load), np.exp(-theta[2] / 2)
        return ((used + further) ** shape - used**shape).to_numpy()

    check_with_many_units(many(fit, 100), hazards, fit, 75)
    with pytest.raises(HaftError, match="With id=, `given` needs `newdata`"):
        fit.forecast(100, given=10)


def test_pieces_without_id_are_refused():
    fit = haft("Surv(start, stop, event) ~ age", load_heart())
    with pytest.raises(DataError, match="pieces of the same subjects"):
        fit.forecast(100)


def test_readouts_with_counts():
    days = [186, 606, 902, 1077, 1209, 1377, 1592, 1932]
    counts = [5, 16, 12, 18, 18, 2, 6, 17, 73]
    df = pd.DataFrame({"lower": [np.nan, *days], "upper": [*days, np.nan], "n": counts})
    fit = haft("Surv(lower, upper, type='interval2') ~ 1", df, weights="n", dist="weibull")
    life = stats.weibull_min(np.exp(-fit.gamma.item() / 2), scale=np.exp(fit.beta.item()))
    with pytest.warns(DataWarning, match="the horizon 365: 100% of it.*ends by time 1932"):
        table = fit.forecast(365)
    assert table["at_risk"].item() == 73
    assert_allclose(table["expected"], 73 * (1 - life.sf(1932 + 365) / life.sf(1932)))


def test_the_warning_gives_the_share_beyond_the_follow_up():
    life = stats.weibull_min(1.0584458, scale=26296.845)  # survreg's fit
    within, expected = (
        (1 - life.sf(end) / life.sf(ALIVE.hours)).sum() for end in (11_500, ALIVE.hours + 20_000)
    )
    with pytest.warns(DataWarning, match=f"the horizon 20000: {1 - within / expected:.0%} of it"):
        FIT.forecast([2000, 20_000])


def test_loaded_and_pooled_fits_need_the_units():
    FIT.save("fans.json")
    other = haft(FIT.formula, FANS.assign(hours=FANS.hours * 1.1), dist="weibull")
    loaded, pooled = haftreg.load("fans.json"), haftreg.pool([FIT, other])
    table = loaded.forecast(2000, ALIVE, given="hours", rng=1)
    pd.testing.assert_frame_equal(table, FIT.forecast(2000, rng=1))
    alive = pooled.predict_survival(ALIVE, ALIVE.hours + 2000, given=ALIVE.hours, paired=True)
    table = pooled.forecast(2000, ALIVE, given="hours")
    assert_allclose(table["expected"], (1 - alive["estimate"]).sum())
    for fit in (loaded, pooled):
        with pytest.raises(
            HaftError, match=r"forecast\(\) with no `newdata` needs the fitted rows"
        ):
            fit.forecast(2000)


def test_a_random_intercept_is_refused():
    fit = haft(S + "rx + (1 | litter)", load_rats())
    with pytest.raises(HaftError, match=r"forecast\(\) is not available.*random intercept"):
        fit.forecast(10)


def test_clusters_warn_that_the_events_to_come_are_taken_as_independent():
    fit = haft(S + "rx", load_rats(), cluster="litter")
    with pytest.warns(DataWarning, match="takes the events to come as independent"):
        fit.forecast(10, {"rx": 1})


def test_rows_with_no_units_or_missing_values_are_left_out():
    fit = haft(S + "x", simulate())
    units = pd.DataFrame({"x": [np.nan, 0, 1, 2], "n": [2, 3, 0, np.nan], "age": [4, 1, 2, 3]})
    with pytest.warns(DataWarning, match=r"leaves out 2 rows \(index 0, 3\)"):
        table = fit.forecast(1, units, given="age", weights="n", rng=1)
    assert table.equals(fit.forecast(1, {"x": [0, 0, 0]}, given=1, rng=1))
    young = FIT.forecast(2000, weights=FANS.hours < 5000, rng=1)
    assert young.equals(FIT.forecast(2000, ALIVE[ALIVE.hours < 5000], given="hours", rng=1))


def test_units_that_have_times_but_no_given_warn():
    with pytest.warns(DataWarning, match="'hours', 'status', but with no `given`"):
        table = FIT.forecast(2000, ALIVE, rng=1)
    assert table.equals(FIT.forecast(2000, ALIVE, given=0, rng=1))


def test_a_horizon_that_none_survives():
    with pytest.warns(DataWarning, match="extrapolation"):
        assert FIT.forecast(1e300).iloc[0, 1:].tolist() == [58, 58, 58, 58]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": -1}, "`horizon` must be finite and not negative"),
        ({"horizon": np.inf}, "`horizon` must be finite"),
        ({"horizon": "a year"}, "`horizon` must be a number"),
        ({"weights": 0.5}, "not whole numbers"),
        ({"weights": -1}, "negative"),
        ({"weights": 0}, "No unit is at risk"),
        ({"given": "hour"}, "Did you mean 'hours'"),
        ({"given": [1, 2]}, "one value for each of the 58 rows"),
        ({"given": 1e305}, "no chance of having survived"),
        ({"level": 90}, "level must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(HaftError, match=message):
        FIT.forecast(**{"horizon": 2000, **arguments})


def test_fits_that_cannot_forecast():
    with pytest.raises(DataError, match="No fitted row is right-censored"):
        haft("hours ~ 1", FANS).forecast(10)
    with pytest.warns(ConvergenceWarning):
        failed = haft("Surv(hours, status) ~ I(status == 0)", FANS)
    with pytest.raises(HaftError, match="needs a fit that converged"):
        failed.forecast(10)
