"""What a prediction gives when nothing more is asked, and what it refuses or warns of."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_colon, load_lung, load_rats
from tests.support import S, simulate

DF = simulate()
FIT = haft(S + "x + g", DF)
ONE = {"x": 0.0, "g": "a"}
Z = stats.norm.ppf([0.5, 0.025, 0.975])
LIMITS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize(
    ("table", "link"),
    [
        (lambda: FIT.predict_quantile(ONE), "log"),
        (lambda: FIT.predict_hazard(ONE, 2), "log"),
        (lambda: FIT.predict_cumulative_hazard(ONE, 2), "log"),
        (lambda: FIT.predict_mean(ONE), "log"),
        (lambda: FIT.contrast({"x": 1, "g": "a"}, ONE), "log"),
        (lambda: FIT.population_average("quantile", 0.5), "log"),
        (lambda: FIT.predict_survival(ONE, 2), "log-log"),
        (lambda: FIT.predict_path({"start": 0, **ONE}, 2), "log-log"),
        (lambda: FIT.population_average("survival", 2, by="g", versus="a"), "plain"),
    ],
)
def test_the_default_interval_is_95_percent(table, link):
    row = table().iloc[0]
    x, se = row["estimate"], row["se"]
    if link == "log":
        expected = x * np.exp(Z * se / x)
    elif link == "log-log":
        expected = x ** np.exp(Z * se / (x * np.log(x)))
    else:
        expected = x + Z * se
    assert_allclose(row[LIMITS].astype(float), expected)


def test_the_default_quantile_is_the_median_and_the_default_times_cover_the_data():
    assert FIT.predict_quantile(ONE).estimate[0] == pytest.approx(np.exp(FIT.beta["Intercept"]))
    ratio = FIT.contrast({"x": 1, "g": "a"}, ONE).iloc[0]
    assert (ratio["q"], ratio["estimate"]) == pytest.approx((0.5, np.exp(FIT.beta["x"])))
    times = FIT.predict_survival(ONE)["time"]
    assert_allclose(times, times.iloc[0] * np.arange(1, 51))
    assert DF.time.max() <= times.iloc[-1] < 1.1 * DF.time.max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.predict_quantile(ONE, [0, 0.5, 1]), "strictly between 0 and 1, not 0, 1"),
        (lambda: FIT.predict_quantile(ONE, []), "`q` must be a number or a list"),
        (lambda: FIT.predict_quantile(ONE, "half"), "`q` must be a number or a list"),
        (lambda: FIT.predict_quantile(ONE, np.full((1, 1), 0.5)), "`q` must be a number or a list"),
        (lambda: FIT.predict_survival(ONE, [0, -1, np.inf]), "not negative, not -1, inf"),
        (lambda: FIT.predict_mean(ONE, restrict=[1, 2]), "`restrict` takes one time"),
        (lambda: FIT.contrast(ONE, None), "`versus` is the reference subject"),
        (lambda: FIT.contrast(ONE, DF[:2]), "must be one subject, not 2"),
        (lambda: FIT.contrast(ONE, {"x": np.nan, "g": "a"}), "`versus` has a missing value"),
        (lambda: FIT.predict_path({"begin": 0, **ONE}), "no column 'start'"),
        (lambda: FIT.predict_path({"start": [0, 1, 1], **ONE}), "have the same 'start'"),
        (lambda: FIT.predict_path({"start": [0, 1], "x": [0, np.nan], "g": "a"}), "missing values"),
        (lambda: FIT.predict_survival(DF, np.ones(200_001)), "40,000,200 rows, for 200 subjects"),
    ],
)
def test_a_prediction_that_is_refused(call, message):
    with pytest.raises(HaftError, match=message):
        call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "time"}, "also a column of the result"),
        ({"by": "se"}, "also a column of the result"),
        ({"by": ["g"]}, "the name of one column"),
        ({"values": [1]}, "`values` is a level of `by`"),
        ({"versus": "a"}, "`versus` is a level of `by`"),
        ({"by": "g", "measure": "ratio"}, "needs `versus`"),
        ({"by": "g", "versus": "d"}, "not among the levels of 'g'"),
        ({"by": "x", "values": []}, "with none missing"),
        ({"by": "x", "values": [[1, 2]]}, "with none missing"),
        ({"by": "x", "values": [1, np.nan]}, "with none missing"),
        ({"by": "x", "data": {"g": ["a"]}}, "`data` lacks 'x'"),
        ({"by": "x", "data": DF[:51]}, "51 distinct values, too many"),
        ({"data": {"x": [np.nan], "g": ["a"]}}, "no complete row"),
    ],
)
def test_an_average_that_is_refused(arguments, message):
    with pytest.raises(HaftError, match=message):
        FIT.population_average("survival", 2, **arguments)


def test_the_levels_that_an_average_compares():
    assert len(FIT.population_average("survival", 2, by="x", data=DF[:50])) == 50
    fit = haft(S + "factor(k)", DF.assign(k=np.arange(200) % 3))
    assert fit.population_average("survival", 2, by="k", data={"k": [1]}).k.tolist() == [0, 1, 2]


def test_an_average_warns_once_of_the_rows_that_it_leaves_out():
    with pytest.warns(DataWarning, match=r"leaves out 1 row \(index 1\)") as caught:
        found = FIT.population_average("quantile", 0.5, by="g", data={"x": [0, np.nan]})
    assert len(caught) == 1
    assert found.estimate[0] == pytest.approx(np.exp(FIT.beta["Intercept"]))


def test_an_average_that_needs_an_aliased_coefficient_is_unknown():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "x + twice", DF.assign(twice=2 * DF.x))
    with pytest.warns(DataWarning, match="needs a coefficient"):
        found = fit.population_average("survival", 2, data={"x": [1, 1], "twice": [2, 3]})
    assert found[["se", *LIMITS]].isna().all(axis=None)


def test_a_restriction_at_the_time_survived():
    with pytest.warns(DataWarning, match=r"not after `given` for 1 row \(index 1\)"):
        found = FIT.predict_mean({"x": [0, 0], "g": "a"}, restrict=2, given=[1, 2])
    assert 1 < found.estimate[0] < 2 and found.estimate[1] == pytest.approx(2)


@pytest.mark.parametrize(("nodes", "versus"), [(0, 30), (30, 0)])
def test_a_contrast_with_a_median_that_is_never_reached(nodes, versus):
    fit = haft(S + "1 | cure ~ nodes", load_colon())
    with pytest.warns(DataWarning, match="infinite, because the cured never have the event"):
        row = fit.contrast({"nodes": nodes}, {"nodes": versus}, measure="difference").iloc[0]
    assert row["estimate"] == (np.inf if nodes == 0 else -np.inf) and np.isnan(row["se"])


def test_a_parameter_at_its_limit_has_no_interval():
    with pytest.warns(DataWarning, match="cured fraction ran to zero"):
        fit = haft(S + "rx + nodes | cure ~ 1", load_colon())
    row = fit.predict_parameters({"rx": "Obs", "nodes": 1}, level=0.9).iloc[0]
    assert row["cure"] == 0 and row.index[row.isna()].tolist() == ["cure_lower", "cure_upper"]


def test_a_cauchy_time_has_no_mean_on_either_side():
    fit = haft(S + "1", DF, dist="t", t_df=1)
    for arguments, mean in [({}, np.inf), ({"restrict": 5}, -np.inf), ({"given": 1}, np.inf)]:
        with pytest.warns(DataWarning, match="the tail is too heavy"):
            assert fit.predict_mean(DF[:1], **arguments).estimate[0] == mean
    law = stats.cauchy(fit.beta.iloc[0], np.exp(fit.gamma.iloc[0] / 2))
    expected = (law.expect(lb=1, ub=5) + 5 * law.sf(5)) / law.sf(1)
    assert fit.predict_mean(DF[:1], given=1, restrict=5).estimate[0] == pytest.approx(expected)


def test_simulated_rows_share_an_intercept_only_within_a_named_group():
    fit = haft(S + "1 + (1 | litter)", load_rats())
    _, within, between = fit.params
    shared = np.exp(between) / (np.exp(within) + np.exp(between))
    pairs = pd.DataFrame({"litter": np.arange(6000) // 2})
    for new, correlation in [
        (pairs, shared),
        (pairs.assign(litter=np.nan), 0),
        (pairs.rename(columns={"litter": "other"}), 0),
    ]:
        y = np.log(fit.simulate(new, rng=1).to_numpy())
        assert np.corrcoef(y[::2], y[1::2])[0, 1] == pytest.approx(correlation, abs=0.06)
        assert y.var() == pytest.approx(np.exp(within) + np.exp(between), rel=0.08)


def test_a_restricted_mean_has_a_logit_interval_between_its_two_bounds():
    row = FIT.predict_mean(ONE, given=1, restrict=5).iloc[0]
    share, se = (row["estimate"] - 1) / 4, row["se"] / 4
    logit = stats.logistic.ppf(share) + Z * se / (share * (1 - share))
    assert_allclose(row[LIMITS], 1 + 4 * stats.logistic.cdf(logit))


NEW = {"x": 1.0}
WITH_WALD_INTERVALS = [
    lambda fit: fit.predict_quantile(NEW),
    lambda fit: fit.predict_survival(NEW, 50),
    lambda fit: fit.predict_hazard(NEW, 50),
    lambda fit: fit.predict_cumulative_hazard(NEW, 50),
    lambda fit: fit.predict_mean(NEW, restrict=5),
    lambda fit: fit.predict_path({"start": [0, 1], "x": [0.0, 1.0]}, 5),
    lambda fit: fit.contrast(NEW, {"x": 0.0}),
    lambda fit: fit.population_average("survival", 5),
]


@pytest.mark.parametrize(
    ("terms", "dist", "cause"),
    [
        ("x | cure ~ 1", "lognormal", "cured fraction ran to zero"),
        ("x + (1 | k)", "lognormal", "random intercept ran to zero"),
        ("x", "logt", "degrees of freedom ran to the normal limit"),
    ],
)
def test_a_prediction_warns_of_a_part_at_its_limit(terms, dist, cause):
    """Everyone has the event, the errors are uniform, and all the groups are alike."""
    x, error = np.tile([0.0, 1.0], 60), np.tile(np.linspace(-1, 1, 30).repeat(2), 2)
    data = pd.DataFrame({"time": np.exp(x + error), "status": 1, "x": x, "k": np.arange(120) // 60})
    with pytest.warns(DataWarning):
        fit = haft(S + terms, data, dist=dist)
    for predict in WITH_WALD_INTERVALS:
        with pytest.warns(DataWarning, match=f"{cause}.*interval='profile'") as caught:
            predict(fit)
        assert len(caught) == 1
    # These have no interval, or one that frees the part. A warning would be an error.
    fit.predict(NEW), fit.predict_parameters(NEW), fit.predict_quantile(NEW, interval="profile")


def test_a_path_warns_if_no_row_was_watched_early():
    data = simulate().assign(entry=1.0).query("1 < time < 8")
    fit = haft("Surv(entry, time, status) ~ x", data)
    with pytest.warns(DataWarning, match="No subject was under observation before about time 1"):
        fit.predict_path({"start": [0, 1], "x": [0.0, 1.0]}, 5)


@pytest.mark.parametrize("kind", ["survival", "hazard", "rmst"])
def test_a_contrast_at_a_time_warns_if_none_is_given(kind):
    other = {"x": 1.0, "g": "b"}
    with pytest.warns(DataWarning, match="time as `at`, and none was given"):
        default = FIT.contrast(other, ONE, kind=kind)
    pd.testing.assert_frame_equal(default, FIT.contrast(other, ONE, kind=kind, at=0.5))
    assert "at: Any = 0.5," in str(inspect.signature(FIT.contrast))


@pytest.mark.parametrize("given", [None, 1000, 5000])
def test_a_mean_that_is_mostly_extrapolation(given):
    haft(S + "rx + nodes | rx", load_colon(), dist="gengamma").save("model.json")
    fit, new = haftreg.load("model.json"), {"rx": "Obs", "nodes": [np.nan, 30, 3]}
    mu, sigma, Q = fit.predict_parameters(new).iloc[-1]
    law = stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu) * (Q**2) ** (sigma / Q))

    def area(start):
        return integrate.quad(lambda y: law.sf(np.exp(y)) * np.exp(y), np.log(start), 60)[0]

    start = given or 1e-3
    share = area(max(start, 3400)) / area(start)
    rows = r"2 rows \(index 1, 2\)" if given == 5000 else r"1 row \(index 2\)"
    with pytest.warns(DataWarning, match=f"{rows}: {share:.0%} of it.*3400.*restrict="):
        fit.predict_mean(new, given=given)
    fit.predict_mean(new, given=1000, restrict=3000)


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "gengamma", "gaussian"])
def test_a_mean_of_well_followed_data_gives_no_warning(dist):
    haft(S + "age + sex + ph.ecog", load_lung(), dist=dist).predict_mean()
