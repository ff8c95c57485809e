"""Kaplan-Meier curves and probability paper, against R's survfit and scipy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_capacitor, load_lung, load_rats
from haftreg.design.cases import Times
from haftreg.diagnostics.nonparametric import nonparametric_curve
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from tests.plots.reading import curves, legend, outlines, step_edges
from tests.support import LAWS, NATURAL, REFERENCE, S, family, load_visits

SURVFIT = json.loads((REFERENCE / "curves.json").read_text())
LUNG, VISITS = load_lung(), load_visits()
LATE = "Surv(pmin(time / 3, 1), time, status) ~ x"


def assert_equals_survfit(ax, i, expected):
    times = np.array(expected["time"])
    x, y = curves(ax, drawstyle="steps-post")[i]
    assert_allclose(y[np.searchsorted(x, times, side="right") - 1], expected["surv"], rtol=1e-8)
    limits = [expected["lower"], expected["upper"]]
    assert_allclose(step_edges(outlines(ax)[i], times), limits, rtol=1e-8)


def risk_table(ax, label):
    """The numbers in a line of the table, by their times."""
    (height,) = (text.xyann[1] for text in ax.texts if text.get_text() == label)
    line = [text for text in ax.texts if text.xyann[1] == height and text.get_text() != label]
    return {text.xy[0]: float(text.get_text()) for text in line}


def test_each_group_has_its_own_curve_band_marks_numbers_at_risk_and_fit():
    fit = haft(S + "age + sex | sex", LUNG)
    ax = fit.plot.kaplan_meier("sex", level=0.9, risk_table=True)
    for i, (sex, rows) in enumerate(LUNG.groupby("sex", observed=True)):
        expected = SURVFIT["lung"][str(sex)]
        assert_equals_survfit(ax, i, expected)
        written = risk_table(ax, f"sex = {sex}")
        assert [written[time] for time in expected["time"]] == expected["risk"]

        censored = rows.status == rows.status.min()
        x, y = curves(ax, marker="|")[i]
        assert_allclose(x, np.unique(rows.time[censored]))
        assert_allclose(
            y, stats.ecdf(stats.CensoredData.right_censored(rows.time, censored)).sf.evaluate(x)
        )

        x, y = curves(ax, linestyle="--")[i]
        mu, sigma = fit.predict_parameters(rows).to_numpy().T
        assert_allclose(y, stats.lognorm(sigma, scale=np.exp(mu)).sf(x[:, None]).mean(axis=1))
        assert x[-1] == rows.time.max()


def test_weights_and_delayed_entry():
    fit = haft(LATE, VISITS, weights="w")
    ax = fit.plot.kaplan_meier(level=0.9, risk_table=True)
    assert_equals_survfit(ax, 0, SURVFIT["late"])
    entry = np.minimum(VISITS.time / 3, 1)
    for time, written in risk_table(ax, "All").items():
        assert written == pytest.approx(
            VISITS.w @ ((entry < time) & (time <= VISITS.time)), abs=0.051
        )
    ((x, y),) = curves(ax, linestyle="--")
    mu, sigma = fit.predict_parameters().to_numpy().T
    law = stats.lognorm(sigma, scale=np.exp(mu))
    assert_allclose(
        y, np.average(law.sf(x[:, None]) / law.sf(entry.min()), axis=1, weights=VISITS.w)
    )


def test_those_who_enter_at_the_start_are_at_risk_there():
    ax = haft("Surv(0 * time, time, status) ~ 1", LUNG).plot.kaplan_meier(risk_table=True)
    assert risk_table(ax, "All")[0] == len(LUNG)


def test_the_band_allows_for_clusters():
    ax = haft(S + "rx", load_rats(), cluster="litter").plot.kaplan_meier(level=0.9)
    assert_equals_survfit(ax, 0, SURVFIT["rats"])
    fit = haft(LATE, VISITS.assign(unit=VISITS.index // 5), weights="w", cluster="unit")
    assert_equals_survfit(fit.plot.kaplan_meier(level=0.9), 0, SURVFIT["late_clustered"])


def test_a_random_intercept_is_integrated_out():
    df = load_rats()
    fit = haft(S + "1 + (1 | litter)", df)
    mu, *log_variances = fit.params
    law = stats.lognorm(np.sqrt(np.exp(log_variances).sum()), scale=np.exp(mu))
    ax = fit.plot.kaplan_meier(level=0.9)
    ((x, y),) = curves(ax, linestyle="--")
    assert_allclose(y, law.sf(x))
    assert_equals_survfit(ax, 0, SURVFIT["rats"])
    assert_allclose(fit.residuals("cox_snell"), -law.logsf(df.time), rtol=1e-6)


def test_a_t_at_its_normal_limit_has_normal_paper():
    with pytest.warns(DataWarning, match="normal limit"):
        fit = haft("time ~ 1", {"time": np.arange(20.0)}, dist="t")
    ((_, y),) = curves(fit.plot.probability(), linestyle="None")
    assert_allclose(y, stats.norm.ppf(np.arange(0.5, 20) / 20))


def test_groups_are_the_combinations_that_occur():
    df = VISITS.assign(h=np.where(VISITS.g == "a", None, np.where(VISITS.x > 0, "up", "down")))
    fit = haft(S + "x", df)
    ax = fit.plot.kaplan_meier(["g", "h"])
    assert legend(ax)[:3] == ["g = a, h = missing", "g = b, h = down", "g = b, h = up"]
    ends = [x[-1] for x, _ in curves(ax, drawstyle="steps-post")]
    assert ends == df.groupby(["g", "h"], dropna=False).time.max().tolist()
    with pytest.raises(HaftError, match="1 to 28 groups, not 148"):
        fit.plot.kaplan_meier("x")
    with pytest.raises(HaftError, match="name of a column, or a list"):
        fit.plot.kaplan_meier(df.g)


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "logt", "logistic"])
def test_probability_paper_makes_each_group_a_line_with_its_own_slope(dist):
    df, law = load_capacitor(), LAWS[dist]
    fit = haft(S + "C(voltage) | C(voltage)", df, **family(dist))
    ax = fit.plot.probability("voltage")
    assert ax.get_xscale() == ("linear" if dist in NATURAL else "log")
    percents = [float(label.get_text()) for label in ax.get_yticklabels()]
    assert len(percents) > 4
    assert_allclose(100 * law.cdf(ax.get_yticks()), percents)
    for i, (_, rows) in enumerate(df.groupby("voltage")):
        estimate = stats.ecdf(stats.CensoredData.right_censored(rows.time, rows.status == 0)).cdf
        x, y = curves(ax, linestyle="None")[i]
        assert_allclose(x, np.sort(rows.time[rows.status == 1]))
        middles = pd.Series(law.cdf(y)).groupby(x).transform("mean")
        assert_allclose(middles, (estimate.evaluate(x) + estimate.evaluate(x - 0.5)) / 2)
        x, y = curves(ax, linestyle="-")[i]
        mu, sigma = fit.predict_parameters(rows).iloc[0]
        line = ((x if dist in NATURAL else np.log(x)) - mu) / sigma
        in_view = (ax.get_ylim()[0] < line) & (line < ax.get_ylim()[1])
        assert_allclose(y[in_view], line[in_view], atol=1e-9)


def test_interval_censored_points_are_turnbulls():
    ax = haft("Surv(lower, upper, type='interval2') ~ x", VISITS).plot.probability()
    assert "Turnbull" in legend(ax)
    curve = nonparametric_curve(
        haft("Surv(lower, upper, type='interval2') ~ 1", VISITS)._model.sample.times, np.ones(150)
    )
    expected = SURVFIT["turnbull"]
    # R puts each fall in the middle of an interval, and stops its iterations early.
    falls = np.searchsorted(curve.since, expected["time"], side="right") - 1
    assert_allclose(curve.survival[falls], expected["surv"], atol=2e-3)
    ((x, y),) = curves(ax, linestyle="None")
    in_interval = (curve.since < curve.time) & (curve.survival > 0)
    assert_allclose(
        stats.norm.sf(y[np.isin(x, curve.time[in_interval])]), curve.survival[in_interval]
    )


def test_turnbull_of_current_status_data_pools_adjacent_violators():
    # The shares failed at the four visits are 1/4, 3/4, 1/4 and 3/4, so the middle two pool.
    times = Times(np.tile([LEFT, RIGHT], 4), np.repeat([1.0, 2, 3, 4], 2))
    curve = nonparametric_curve(times, np.array([1.0, 3, 3, 1, 1, 3, 3, 1]))
    assert_allclose([curve.since, curve.time], [[0, 1, 3], [1, 2, 4]])
    assert_allclose(curve.survival, [3 / 4, 1 / 2, 1 / 4], atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_mass_could_be_moved_to_raise_turnbulls_likelihood(seed):
    rng, n = np.random.default_rng(seed), [2, 10, 300][seed % 3]
    kind = np.append(INTERVAL, rng.choice([EXACT, INTERVAL, RIGHT, LEFT], n - 1))
    time, weights = rng.integers(1, 30, n).astype(float), rng.uniform(0.2, 3, n)
    upper = time + (kind == INTERVAL) * rng.integers(1, 9, n)
    curve = nonparametric_curve(Times(kind, time, upper), weights)
    low = np.select([kind == LEFT, kind == EXACT], [0, time - 0.1], time)
    high = np.where(kind == RIGHT, np.inf, upper)
    chances = curve.at(low) - np.where(kind == RIGHT, 0, curve.at(high))
    places = np.arange(0.5, 41, 0.5)[:, None]
    slopes = ((low < places) & (places <= high)) @ (weights / chances) / weights.sum()
    assert slopes.max() == pytest.approx(1, abs=1e-6)


def test_a_group_with_no_events_keeps_its_line():
    df = pd.concat(
        [LUNG.assign(g="a"), LUNG.head(9).assign(g="b", status=LUNG.status.min(), time=20)]
    )
    ax = haft(S + "age", df).plot.probability("g")
    assert len(curves(ax, linestyle="-")) == 2 and len(curves(ax, linestyle="None")) == 1
