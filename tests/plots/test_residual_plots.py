"""The QQ plot and the scale-location plot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import DataError, haft
from haftreg.datasets import load_heart
from tests.plots.reading import curves, edges, outlines, points
from tests.support import S, fit_visits, simulate


def test_the_default_clears_a_right_model_under_uniform_censoring():
    rng = np.random.default_rng(3)
    x, error = rng.normal(size=(2, 2000))
    time, end = np.exp(0.5 * x + np.exp(0.4 * x) * error), rng.uniform(0, 4, 2000)
    df = pd.DataFrame({"time": np.minimum(time, end), "status": time < end, "x": x})

    def share_outside(ax):
        (x, y), (band,) = points(ax), outlines(ax)
        drawn = np.isin(x, band[:, 0])
        low, high = edges(band, x[drawn])
        return np.mean((y[drawn] < low) | (y[drawn] > high))

    assert share_outside(haft(S + "x | x", df).plot.qq()) < 0.1
    assert share_outside(haft(S + "x", df).plot.qq()) > 0.3


def test_uncensored_positions_and_band_are_those_of_order_statistics():
    fit = haft("time ~ x", simulate(30), dist="weibull")
    ax = fit.plot.qq(level=0.9)
    x, y = np.sort(points(ax))
    i = np.arange(1, 31)
    assert_allclose(x, stats.gumbel_l.ppf((i - 0.5) / 30))
    assert_allclose(y, np.sort(fit.residuals("standardized")))
    limits = stats.gumbel_l.ppf(stats.beta(i, 31 - i).interval(0.9))
    assert_allclose(edges(outlines(ax)[0], x), limits)


def test_censored_positions_are_kaplan_meiers_with_weights_as_counts():
    df = simulate().assign(w=lambda d: 1 + 4 * (d.z > 0))
    fit = haft(S + "x", df, weights="w")
    x, y = points(fit.plot.qq())
    r, censored = (
        np.repeat(v.to_numpy(), df.w) for v in (fit.residuals("standardized"), df.status == 0)
    )
    estimate = stats.ecdf(stats.CensoredData.right_censored(r, censored)).cdf
    # A row's copies are spread evenly over its step, so their mean is halfway up it.
    middles = pd.Series(stats.norm.cdf(x)).groupby(y).transform("mean")
    assert len(x) == df.w @ df.status
    assert_allclose(middles, (estimate.evaluate(y) + estimate.evaluate(y - 1e-9)) / 2)


def test_the_residual_that_is_chosen():
    fit = fit_visits("weibull")
    assert fit.plot.qq().get_ylabel() == "Standardized residual"
    assert fit.plot.qq(censoring="x").get_ylabel() == "Observed residual"
    late = fit_visits("weibull", "Surv(time / 2, time, status)")
    assert late.plot.qq().get_ylabel() == "Cox-Snell residual"
    varying = haft(S + "x | shape ~ z", simulate(), dist="gengamma")
    assert varying.plot.qq().get_ylabel() == "Cox-Snell residual"
    with pytest.raises(DataError, match="undefined for a shape that varies"):
        varying.plot.qq("standardized")


@pytest.mark.parametrize("name", ["qq", "scale_location"])
def test_draws_repeat_unless_another_seed_is_given(name):
    plot = getattr(fit_visits("weibull", "Surv(lower, upper, type='interval2')").plot, name)
    assert np.array_equal(points(plot()), points(plot()))
    assert not np.array_equal(points(plot()), points(plot(rng=1)))


def test_the_scale_location_trend_is_each_groups_weighted_mean():
    df = simulate().assign(w=lambda d: d.z.abs())
    fit = haft("time ~ x", df, weights="w")
    size = np.sqrt(np.abs(np.log(df.time / fit.predict()))) * np.exp(-fit.gamma.iloc[0] / 4)
    ax = fit.plot.scale_location("g")
    means = (size * df.w).groupby(df.g).sum() / df.w.groupby(df.g).sum()
    assert_allclose(curves(ax, marker="s")[0], [[0, 1, 2], means])
    expected = stats.norm.expect(lambda r: np.sqrt(abs(r)))
    assert_allclose(curves(ax, linestyle="--")[0][1], expected, rtol=1e-3)


def test_a_subject_with_several_rows_is_one_point():
    heart = load_heart()
    fit = haft("Surv(start, stop, event) ~ age + transplant", heart, id="id")
    x, _ = points(fit.plot.scale_location("age"))
    assert_allclose(np.sort(x), np.sort(heart.groupby("id").age.first()))
    _, y = points(fit.plot.qq())
    assert len(y) == heart.event.sum()
