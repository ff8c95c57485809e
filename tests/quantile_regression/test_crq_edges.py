"""The grid's ends, the predictions and the bootstrap of a censored quantile regression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg import DataError, DataWarning, HaftError, crq
from haftreg.quantile_regression.process import Process
from tests.support import S, simulate

DF = simulate(60)
GRID = [0.1, 0.2, 0.3]
FIT = crq(S + "x", DF, grid=GRID)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        (S + "x + strata(g)", {}, "no strata"),
        (S + "0", {}, "takes some terms"),
        ("Surv(time / 2, time, status) ~ x", {}, "no delayed entry"),
        (S + "x", {"grid": [0.1, 0.1]}, "increasing"),
        (S + "x", {"method": "powell"}, "not one of 'peng-huang', 'portnoy'"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(HaftError, match=cause):
        crq(formula, DF, **options)


@pytest.mark.parametrize("grid", [[0.11, 0.2], [0.05, 0.16]])
def test_a_step_above_a_tenth_is_warned_of(grid):
    with pytest.warns(DataWarning, match="a step of 0.11"):
        crq(S + "x", DF, grid=grid)


def test_coefficients_are_interpolated_up_to_the_ends_of_the_grid():
    assert FIT.max_quantile == 0.3
    assert_allclose(FIT.coef(0.15), (FIT.coef(0.1) + FIT.coef(0.2)) / 2)
    assert FIT.coef(0.3).notna().all()
    for q in (0.099, 0.301):
        with pytest.warns(DataWarning, match="from 0.1 to max_quantile = 0.3"):
            assert FIT.coef(q).isna().all()
    with pytest.raises(DataError, match="takes one quantile"):
        FIT.coef([0.1, 0.2])


def test_portnoy_gives_the_order_statistics_of_complete_data():
    fit = crq("time ~ 1", {"time": np.arange(1.0, 102)}, method="portnoy")
    assert fit.max_quantile == 0.99
    assert_allclose([np.exp(fit.coef(q).item()) for q in (0.01, 0.5, 0.99)], [2, 51, 100])
    assert fit.predict_quantile().iloc[0].tolist() == pytest.approx([0.5, 51])
    assert fit.summary(replicates=2).to_frame().index.levels[0].tolist() == [0.1, 0.25, 0.5, 0.75]


def test_an_offset_multiplies_the_fitted_quantiles():
    moved = crq(S + "x + offset(z)", DF.assign(time=DF.time * np.exp(DF.z)), grid=GRID)
    intercept, slope = FIT.coef(0.2)
    expected = np.exp(intercept + slope * DF.x + DF.z)
    assert_allclose(moved.predict_quantile(q=0.2)["estimate"], expected)


def test_a_prediction_that_needs_an_aliased_coefficient():
    with pytest.warns(DataWarning, match="Aliased in the model: 'twin'"):
        fit = crq(S + "x + twin", DF.assign(twin=2 * DF.x), grid=GRID)
    assert np.isnan(fit.coef(0.2)["twin"])
    with pytest.warns(DataWarning, match=r"NaN for 1 row \(index 2\)"):
        found = fit.predict_quantile({"x": [np.nan, 1, 1], "twin": [0, 2, 0]}, 0.2)
    assert_allclose(found["estimate"], [np.nan, np.exp(FIT.coef(0.2).sum()), np.nan])


def test_the_default_summary_is_the_same_each_time():
    fit = crq(S + "1", DF, grid=[0.05])
    report = fit.summary()
    assert report.to_frame().index.tolist() == [(0.05, "Intercept")]
    assert "100 bootstrap replicates, with random weights on the rows" in str(report)
    assert str(report) == str(fit.summary(0.05, level=0.95, replicates=100, rng=0))
    with pytest.raises(HaftError, match="at least 2, not 1"):
        fit.summary(replicates=1)


def test_copies_of_a_row_in_one_cluster_add_nothing():
    thrice = DF.assign(row=DF.index).loc[DF.index.repeat(3)]
    report = crq(S + "x + cluster(row)", thrice, grid=GRID).summary(0.1, replicates=5)
    assert "on the 60 clusters" in str(report)
    assert_allclose(report.to_frame(), FIT.summary(0.1, replicates=5).to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("draws", "se", "note"),
    [
        ([1, 3], np.sqrt(2), None),
        ([1, 2, 3, np.nan, np.nan, np.nan], 1, "Only 3 replicates reached q = 0.1, so its"),
        ([1, 2, np.nan, np.nan, np.nan], np.nan, "so it has no intervals"),
        ([1, np.nan], np.nan, "so it has no intervals"),
    ],
)
def test_intervals_need_half_the_replicates(draws, se, note, monkeypatch):
    left = iter(draws)

    def resampled(self, units, levels, seeds):
        return np.array([np.full((1, 2), next(left)) for _ in seeds])

    monkeypatch.setattr(Process, "resampled", resampled)
    report = FIT.summary(0.1, replicates=len(draws))
    assert_allclose(report.to_frame()["se"], se)
    assert "Only" not in str(report) if note is None else note in str(report)
