"""A time for each row, averages given survival so far, and means, against scipy's Weibull."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from haftreg import DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_colon, load_fans
from tests.support import S, gradient, simulate

DF = simulate(60).assign(w=lambda d: 1 + d.index % 3)
FIT = haft(S + "x | x", DF, dist="weibull", weights="w")
THETA, Z = FIT.params.to_numpy(), stats.norm.ppf(0.975)
CURVES = ["predict_survival", "predict_hazard", "predict_cumulative_hazard"]
FANS = load_fans()
FANS_FIT, ALIVE = haft("Surv(hours, status) ~ 1", FANS, dist="weibull"), FANS[FANS.status == 0]


def law(theta, x):
    shape = np.exp(-(theta[2] + theta[3] * x) / 2)
    return stats.weibull_min(shape, scale=np.exp(theta[0] + theta[1] * x))


def with_error(value):
    slopes = gradient(value, THETA)
    return value(THETA), np.sqrt(slopes @ FIT.cov_params() @ slopes)


def test_the_risks_of_the_fans_add_up_to_those_of_survreg():
    table = FANS_FIT.predict_survival(ALIVE, ALIVE.hours + 2000, given=ALIVE.hours, paired=True)
    assert table.index.equals(ALIVE.index)
    assert (1 - table["estimate"]).sum() == pytest.approx(4.11469, abs=5e-6)


@pytest.mark.parametrize("method", CURVES)
@pytest.mark.parametrize("dist", ["weibull", "gengamma"])
def test_paired_rows_are_those_of_one_row_at_a_time(method, dist):
    predict = getattr(haft(S + "x", DF, dist=dist), method)
    new = pd.DataFrame({"x": [0.5, np.nan, -1, 2]}, list("abcd"))
    times = pd.Series([3.0, 2.0, 1e-3, 5.0], new.index)  # The early one has a limit of its own.
    given = pd.Series([1.0, 1.0, 0.0, 4.0], new.index)
    singly = pd.concat(predict(new.loc[[i]], times[i], given=given[i]) for i in new.index)
    for form in (times, times[::-1], times.tolist()):
        pd.testing.assert_frame_equal(predict(new, form, given=given, paired=True), singly)


def test_paired_times_in_many_blocks_of_rows():
    new = simulate(5000)
    table = FIT.predict_survival(new, new.time, paired=True)
    assert_allclose(table["estimate"], law(THETA, new.x).sf(new.time), rtol=1e-10)


def test_paired_times_must_match_the_rows():
    with pytest.raises(DataError, match="`times` needs one value for each of the 60 rows"):
        FIT.predict_survival(DF, [1, 2], paired=True)
    with pytest.raises(DataError, match="paired=True needs `times`"):
        FIT.predict_survival(DF, paired=True)
    with pytest.raises(DataError, match="`times` must be finite and not negative"):
        FIT.predict_survival(DF, -DF.time, paired=True)


@pytest.mark.parametrize("method", CURVES)
def test_a_column_of_times_without_paired_warns(method):
    predict = getattr(FANS_FIT, method)
    with pytest.warns(DataWarning, match="all 58 of its times.*paired=True"):
        assert len(predict(ALIVE, ALIVE.hours + 2000)) == 58 * 58
    with pytest.warns(DataWarning, match="paired=True"):
        predict(times=FANS.hours)
    predict(ALIVE, ALIVE.hours.tolist())
    predict(FANS[:2], FANS.hours)
    predict(FANS[:1], FANS.hours[:1])


@pytest.mark.parametrize("given", [1.0, DF.time / 4], ids=["one", "each"])
@pytest.mark.parametrize(
    ("kind", "at"), [("survival", 6), ("quantile", 0.3), ("rmst", 6), ("mean", None)]
)
def test_an_average_given_survival_so_far(kind, at, given):
    start = np.broadcast_to(given, len(DF))

    def average(theta):
        life = law(theta, DF.x.to_numpy())
        if kind == "survival":
            each = life.sf(at) / life.sf(start)
        elif kind == "quantile":
            each = life.isf((1 - at) * life.sf(start))
        else:
            span = (at or life.isf(1e-14)) - start
            area = integrate.fixed_quad(
                lambda u: life.sf(start + u[:, None] * span).T, 0, 1, n=200
            )[0]
            each = start + span * area / life.sf(start)
        return np.average(each, weights=DF.w)

    row = FIT.population_average(kind, at, given=given).iloc[0]
    estimate, se = with_error(average)
    assert_allclose(row[["estimate", "se"]], [estimate, se], rtol=1e-6)
    if kind in ("quantile", "mean"):
        above = estimate - start.min()
        ends = start.min() + above * np.exp(np.array([-Z, Z]) * se / above)
        assert_allclose(row[["lower", "upper"]], ends, rtol=1e-6)


def test_given_follows_the_rows_past_a_missing_value():
    data = pd.DataFrame({"x": [np.nan, 0.0, 1.0]})
    with pytest.warns(DataWarning, match="leaves out 1 row"):
        table = FIT.population_average("survival", 5, data=data, given=[1, 2, 3])
    life = law(THETA, np.array([0.0, 1.0]))
    assert_allclose(table["estimate"], np.mean(life.sf(5) / life.sf([2, 3])))


def test_given_answers_the_warning_about_late_entry():
    late = haft("Surv(start, stop, status) ~ x", DF.assign(start=50, stop=50 + DF.time))
    with pytest.warns(DataWarning, match="No subject was under observation"):
        late.population_average("survival", 55)
    late.population_average("survival", 55, given=50)


def test_a_restriction_that_is_not_after_given_warns():
    with pytest.warns(DataWarning, match="measured from time zero"):
        assert_allclose(FIT.population_average("rmst", 2, given=3)["estimate"], 2)


@pytest.mark.parametrize(
    ("measure", "compare"), [("ratio", np.divide), ("difference", np.subtract)]
)
def test_means_are_compared(measure, compare):
    expected = with_error(lambda theta: compare(law(theta, 1).mean(), law(theta, 0).mean()))
    contrast = FIT.contrast({"x": 1}, {"x": 0}, kind="mean", measure=measure)
    average = FIT.population_average("mean", by="x", values=[1], versus=0, measure=measure)
    assert contrast.columns.tolist() == ["estimate", "se", "lower", "upper"]
    assert average.columns.tolist() == ["x", "estimate", "se", "lower", "upper"]
    for table in (contrast, average):
        assert_allclose(table[["estimate", "se"]].iloc[0], expected, rtol=1e-6)


def test_means_from_beyond_the_follow_up_warn():
    life = stats.weibull_min(1.0584458, scale=26296.845)  # survreg's fit
    share = integrate.quad(life.sf, 12_000, np.inf)[0] / life.mean()
    with pytest.warns(DataWarning, match=f"the population: {share:.0%} of it.*kind='rmst'"):
        assert_allclose(FANS_FIT.population_average("mean")["estimate"], life.mean(), rtol=1e-6)
    with pytest.warns(DataWarning, match="extrapolation for `versus`.*kind='rmst'"):
        FIT.contrast({"x": 0}, {"x": 6}, kind="mean")
    with pytest.warns(DataWarning, match="extrapolation for 1 row"):
        FIT.contrast({"x": 6}, {"x": 0}, kind="mean")


def test_a_mean_takes_no_time_and_may_be_infinite():
    with pytest.raises(HaftError, match="kind='mean' takes no `at`"):
        FIT.population_average("mean", 5)
    with pytest.raises(HaftError, match="kind='mean' takes no `at`"):
        FIT.contrast({"x": 1}, {"x": 0}, kind="mean", at=5)
    with pytest.raises(HaftError, match="kind='quantile' needs `at`"):
        FIT.population_average("quantile")
    cured = haft(S + "rx | cure ~ 1", load_colon())
    with pytest.warns(DataWarning, match="is infinite, because the cured"):
        assert np.isposinf(cured.population_average("mean")["estimate"]).all()
