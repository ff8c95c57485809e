"""A weight of 2 is the row taken twice, in every method and figure."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import DataError, DataWarning, haft
from haftreg.datasets import load_colon
from haftreg.inference.family import family_p_value
from tests.plots.reading import edges, outlines, points
from tests.report.reading import prose
from tests.support import S, simulate

pytestmark = pytest.mark.usefixtures("no_layout")

DF = simulate(40).assign(cause=lambda d: d.status * (1 + d.index % 2))
NEW = pd.DataFrame({"x": [-1.0, 0.5], "g": ["a", "b"]})
DAYS = [186, 606, 902, 1077, 1209, 1377, 1592, 1932]
READOUTS = pd.DataFrame(
    {"lower": [np.nan, *DAYS], "upper": [*DAYS, np.nan], "w": [5, 16, 12, 18, 18, 2, 6, 17, 73]}
)
BETWEEN = "Surv(lower, upper, type='interval2') ~ 1"

ATTRIBUTES = (
    *("params", "bse", "zvalues", "pvalues", "beta", "gamma", "llf", "aic", "bic", "llf_log"),
    *("aic_log", "n_dropped", "n_params", "df_resid", "converged", "concordance"),
)
METHODS = {
    "cov_params": lambda f: f.cov_params(),
    "conf_int": lambda f: [f.conf_int(), f.conf_int(method="profile")],
    "summary": lambda f: f.summary().to_frame(),
    "effects": lambda f: f.effects().to_frame(),
    "update": lambda f: f.update(". ~ x", reml=True).conf_int(),
    "step": lambda f: f.step(". + z", criterion="bic").steps,
    "add1": lambda f: f.add1("z"),
    "drop1": lambda f: f.drop1(),
    "heteroscedasticity_test": lambda f: f.heteroscedasticity_test().statistic,
    "wald_test": lambda f: f.wald_test("g").statistic,
    "linear_combination": lambda f: f.linear_combination("g[T.b] - g[T.c]"),
    "compare_families": lambda f: [
        (both := f.compare_families(["lognormal", "weibull"])).statistics.drop(columns="nobs"),
        both.population_average("survival", 2),
        both.plot_survival(),
        both.plot_survival(NEW),
    ],
    "censoring_model": lambda f: f.censoring_model("1").params,
    "goodness_of_fit": lambda f: f.goodness_of_fit(censoring="1", folds=None),
    "predict": lambda f: f.predict(NEW),
    "predict_parameters": lambda f: f.predict_parameters(NEW, level=0.9),
    "predict_quantile": lambda f: f.predict_quantile(NEW, 0.3),
    "predict_survival": lambda f: f.predict_survival(NEW),
    "predict_hazard": lambda f: f.predict_hazard(NEW),
    "predict_cumulative_hazard": lambda f: f.predict_cumulative_hazard(NEW),
    "predict_mean": lambda f: f.predict_mean(NEW, restrict=3),
    "contrast": lambda f: f.contrast(NEW[:1], NEW[1:]),
    "population_average": lambda f: f.population_average("survival", 2, by="g"),
    "forecast": lambda f: f.forecast([0.5, 1], rng=1),
}
FIGURES = {
    "coefficients": lambda p: p.coefficients(),
    "survival": lambda p: [p.survival(NEW), p.survival(by="g")],
    "hazard": lambda p: p.hazard(NEW),
    "quantiles": lambda p: p.quantiles("g"),
    "effect": lambda p: p.effect("x"),
    "kaplan_meier": lambda p: p.kaplan_meier("g", level=0.9, risk_table=True),
    "probability": lambda p: p.probability("g"),
    "qq": lambda p: [p.qq(), p.qq("cox_snell"), p.qq("hillis"), p.qq(censoring="1")],
    "scale_location": lambda p: [p.scale_location(), p.scale_location("g")],
}
# Besides these, robust=True makes the weights sampling weights, and cross-validation holds a row
# out with all its copies.
EXCEPTIONS = {
    "count the rows, or have a line for each": {"nobs", "n_events", "W", "Z"},
    "have a line for each row, and a test of their own": {"residuals", "influence"},
    "need a penalty, and are tested with one": {"edf", "term", "errors"},
    "draw at random": {"simulate", "bootstrap", "validate"},
    "tell the way to the maximum": {"n_iter", "history", "convergence"},
    "take a weighted event as one in Efron's ties, as coxph does": {"compare"},
    "refuse weights": {"random_effects", "conditional", "predict_path"},
    "hold no numbers of their own": {"formula", "dist", "save", "plot", "steps", "skipped"},
}


def numbers(value):
    """All the numbers in a result, or all that a figure draws and writes."""
    if isinstance(value, list):
        return np.concatenate([numbers(each) for each in value])
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    if not isinstance(value, Axes):
        return np.asarray(value, dtype=float).ravel()
    drawn = [line.get_xydata() for line in value.lines] + outlines(value)
    drawn += [each.get_offsets() for each in value.collections]
    drawn += [each.get_segments() for each in value.collections if isinstance(each, LineCollection)]
    drawn += [int(text.get_text()) for text in value.texts if text.get_text().isdigit()]
    pyplot.close(value.figure)
    return numbers(drawn)


def both_ways(formula, df, **options):
    repeated = df.loc[df.index.repeat(df.w)]
    return haft(formula, df, weights="w", **options), haft(formula, repeated, **options)


def assert_same(call, fits, name=""):
    weighted, repeated = (numbers(call(fit)) for fit in fits)
    assert len(repeated), name
    assert_allclose(weighted, repeated, rtol=1e-6, atol=1e-6, err_msg=name)


def test_nothing_public_is_left_out():
    fit = haft(S + "x", DF)
    public = {name for each in (fit, fit.plot) for name in dir(each) if not name.startswith("_")}
    assert public == {*ATTRIBUTES, *METHODS, *FIGURES}.union(*EXCEPTIONS.values())


@settings(max_examples=3)
@given(st.lists(st.integers(1, 4), min_size=39, max_size=39))
def test_whole_weights_are_repeated_rows(weights):
    df = DF.assign(w=[3, *weights])
    fits = weighted, repeated = both_ways(S + "x + g | x", df)
    for name in ATTRIBUTES:
        assert_same(lambda fit, name=name: getattr(fit, name), fits, name)
    for name, call in METHODS.items():
        assert_same(call, fits, name)
    for name, call in FIGURES.items():
        assert_same(call, [fit.plot for fit in fits], name)
    for kind in ("standardized", "cox_snell", "martingale", "deviance"):
        assert_allclose(weighted.residuals(kind).repeat(df.w), repeated.residuals(kind), atol=1e-6)
    assert_allclose(weighted.influence(), repeated.influence().groupby(level=0).sum(), atol=1e-6)

    first, second = (both_ways(f"Surv(time, cause == {k}) ~ x", df) for k in (1, 2))
    risks = [haftreg.competing({"a": a, "b": b}) for a, b in zip(first, second, strict=True)]
    assert_same(lambda r: [r.plot_incidence("g"), r.population_average(2)], risks)
    assert_same(lambda r: [r.predict_incidence(NEW), r.summary().to_frame(), r.aic], risks)


def test_whole_weights_are_repeated_rows_under_penalties():
    df = simulate(120).assign(w=lambda d: 1 + d.index % 3)
    fits = both_ways(S + "s(x, k=5) + ridge(g, z) | ridge(x, theta=2)", df)
    for name in (*ATTRIBUTES, "edf"):
        assert_same(lambda fit, name=name: getattr(fit, name), fits, name)
    for name in ("summary", "drop1", "heteroscedasticity_test"):
        assert_same(METHODS[name], fits, name)
    assert_same(lambda fit: [fit.plot.term("x"), fit.plot.term("g")], fits)


def test_whole_weights_are_repeated_rows_under_a_flexible_law():
    df = load_colon()[:250].assign(w=lambda d: 1 + d.index % 3)
    fixed = both_ways(S + "nodes", df, dist="weibull")
    assert_same(lambda fit: np.log(family_p_value(fit._model)), fixed)
    fits = [fit.update(flexible=True) for fit in fixed]
    assert_same(lambda fit: [fit.params, fit.bse, fit.edf, fit.aic, fit.plot.errors()], fits)


def test_sandwich_errors_are_those_of_repeated_rows_only_within_clusters():
    df = DF.assign(w=4, unit=DF.index)
    assert_same(lambda fit: fit.bse, both_ways(S + "x", df, cluster="unit"))
    weighted, repeated = both_ways(S + "x", df, robust=True)
    assert_allclose(weighted.bse, 2 * repeated.bse, rtol=1e-6)


def test_the_qq_plot_of_readouts_shows_that_the_exponential_fails():
    fits = both_ways(BETWEEN, READOUTS, dist="exponential")
    assert_same(lambda fit: [fit.plot.qq(), fit.plot.probability()], fits)
    ax = fits[0].plot.qq()
    (x, y), (band,) = points(ax), outlines(ax)
    drawn = np.isin(x, band[:, 0])
    low, high = edges(band, x[drawn])
    assert len(x) == 167
    assert ((y[drawn] < low) | (y[drawn] > high)).sum() >= 10


def test_huge_counts_are_drawn_as_fewer_points_that_share_them():
    df = DF.assign(w=10**9 * (1 + DF.index % 3))
    fit = haft("time ~ x", df, weights="w")
    x, y = points(fit.plot.qq())
    assert 20_000 <= len(x) <= 20_000 + len(df)
    shares = (df.w / df.w.sum()).groupby(fit.residuals("standardized")).sum()
    middles = pd.Series(stats.norm.cdf(x)).groupby(y).mean()
    assert_allclose(middles, shares.cumsum() - shares / 2)
    assert points(fit.plot.scale_location()).shape == (2, len(x))
    with pytest.warns(DataWarning, match="shapiro_p is NaN: the weights count"):
        table = haft(
            S + "x", DF.assign(w=10**9, time=DF.time.round(0) + 1), weights="w"
        ).goodness_of_fit(folds=None)
    assert table.shapiro_p.isna().all()


def test_shapiro_wilk_of_over_5000_is_scipys_without_its_warning():
    df = simulate(9000).assign(w=lambda d: 1 + (d.index % 10 == 0))
    fit = haft(S + "x + g | x", df, weights="w")
    events = fit.residuals("observed")[df.status == 1]
    with pytest.warns(UserWarning, match="N > 5000"):
        expected = stats.shapiro(events.repeat(df.w[df.status == 1])).pvalue
    assert expected > 1e-4
    assert_allclose(fit.goodness_of_fit(folds=None).shapiro_p[0], expected, rtol=1e-5)


def test_counts_show_that_censoring_is_fixed():
    df = pd.DataFrame({"time": [1.0, 2, 3, 5, 4, 6], "status": [1, 1, 1, 1, 0, 0], "w": 10})
    for fit in both_ways(S + "1", df):
        with pytest.raises(DataError, match="the 20 censored rows share 2 times"):
            fit.residuals("observed")


def test_the_summary_of_readouts_counts_the_failures():
    weighted, repeated = both_ways(BETWEEN, READOUTS, dist="exponential")
    counts = "167 (94 events, of which 5 left-censored and 89 interval-censored; 73 right-censored)"
    assert f"Rows 9, weighted as {counts}" in prose(weighted)
    assert f"Rows {counts}" in prose(repeated)
    assert "Exponential 9 167 1 " in prose(haftreg.compare({"a": weighted}))
    assert (weighted.nobs, weighted.n_events) == (9, 0)


@pytest.mark.lifelines
def test_the_summary_of_a_cox_fit_counts_by_weight():
    fit = haftreg.cox(S + "x", DF.assign(w=3), weights="w")
    assert f"40, weighted as 120 ({3 * DF.status.sum()} events, " in prose(fit)
