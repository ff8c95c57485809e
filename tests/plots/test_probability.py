"""Probability paper's bands, parameters, tied events and lines at the conditions of use."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from haftreg import DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_capacitor, load_colon, load_rats
from tests.plots.reading import curves, edges, legend, outlines, shaded_from
from tests.support import S, gradient, simulate

DF, TESTED = simulate(120), load_capacitor()
STRESSES = ["temperature", "voltage"]
LIFE = haft(S + "arrhenius(temperature) + log(voltage)", TESTED, dist="weibull")
USE = {"temperature": 150, "voltage": 150}
ETA, MU, SIGMA = "\u03b7", "\u03bc", "\u03c3"


def paper(fit, *by, **options):
    return fit.plot.probability(*by, **options, ax=Figure().subplots())


def with_limits(function, fit, quantile):
    """A function of the parameters, and its Wald limits."""
    slopes = gradient(function, fit.params)
    se = np.sqrt(np.einsum("ia,ab,ib->i", slopes, fit.cov_params(), slopes))
    return function(fit.params.to_numpy()) + np.outer([0, -quantile, quantile], se)


def drawn(ax, i, where):
    """Some times of the i-th line at which `where` holds of its height, and it with its band."""
    x, y = [line for line in curves(ax) if line.shape[1] == 200][i]
    kept = np.flatnonzero(where(y))[::3]
    assert len(kept) > 3
    return x[kept], [y[kept], *edges(outlines(ax)[i], x[kept])]


@pytest.mark.parametrize(("i", "celsius", "volts"), [(0, 170, 200), (7, 180, 350), (8, 150, 150)])
def test_a_weibull_band_is_the_wald_interval_of_the_standardized_time(i, celsius, volts):
    ax = paper(LIFE, STRESSES, level=0.9, newdata=USE)
    x, found = drawn(ax, i, lambda y: (y > -3) & (y < 1))
    row = [1, 11604.518 / (celsius + 273.15), np.log(volts)]

    def height(theta):
        return (np.log(x) - theta[:3] @ row) / np.exp(theta[3] / 2)

    assert_allclose(found, with_limits(height, LIFE, stats.norm.ppf(0.95)), atol=1e-6)


def test_the_key_has_survregs_parameters():
    # predict(survreg(...), type="response") and 1 / scale, in survival 3.5-3.
    keys = legend(paper(LIFE, STRESSES, newdata=USE))
    assert keys[0] == f"temperature = 170, voltage = 200: {ETA} = 1,556"
    assert keys[7:] == [
        f"temperature = 180, voltage = 350: {ETA} = 460",
        f"temperature = 150, voltage = 150: {ETA} = 4,816",
        "Kaplan-Meier",
        "fitted: Weibull, shape = 2.81",
        "beyond the follow-up",
    ]
    assert legend(paper(LIFE, "voltage"))[0] == "voltage = 200"  # Its rows differ in their life.


def test_the_parameters_of_other_models():
    fit = haft("time ~ g | g", DF)
    logs = np.log(DF.time[DF.g == "b"])
    assert (
        legend(paper(fit, "g"))[1]
        == f"g = b: {MU} = {logs.mean():.2f}, {SIGMA} = {logs.std(ddof=0):.3f}"
    )
    life = DF.time.sum() / DF.status.sum()
    key = legend(paper(haft(S + "1", DF, dist="exponential")))[1]
    assert key == f"fitted: Exponential, {ETA} = {life:.2f}, shape = 1.00"
    for fit, name, function in (
        (haft(S + "x", DF, dist="gengamma"), "Q", float),
        (haft(S + "1 | cure ~ 1", load_colon()), "chance of cure", special.expit),
        (haft(S + "1 + (1 | litter)", load_rats()), "intercepts", lambda x: np.exp(x / 2)),
        (haft(S + "x", DF, dist="logt"), "df", float),
    ):
        written = legend(paper(fit))[1].rpartition(f"{name} = ")[2]
        assert float(written) == pytest.approx(function(fit.params.iloc[-1]), rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"reml": True}])
def test_the_band_of_a_group_whose_rows_differ(options):
    df = DF.assign(w=1 + DF.index % 3)
    fit = haft(S + "x", df, weights="w", **options)
    x, found = drawn(paper(fit, "g", level=0.8), 1, lambda y: abs(y) < 2)
    rows = df[df.g == "b"]

    def log_log(theta):
        each = stats.norm.sf(np.log(x)[:, None], theta[0] + theta[1] * rows.x, np.exp(theta[2] / 2))
        return np.log(-np.log(np.average(each, axis=1, weights=rows.w)))

    quantile = stats.t.ppf(0.9, fit.df_resid if "reml" in options else np.inf)
    expected = stats.norm.isf(np.exp(-np.exp(with_limits(log_log, fit, quantile))))
    assert_allclose(found, expected, atol=1e-6)


def test_with_delayed_entry_every_line_and_band_is_from_the_first_entry():
    df = DF[DF.time > 1].assign(entry=1.0)
    fit = haft("Surv(entry, time, status) ~ 1", df, dist="weibull")
    ax = paper(fit, level=0.95, newdata={"x": 0})
    for i in (0, 1):
        x, found = drawn(ax, i, lambda y: y > -2)

        def height(theta, x=x):
            shape, life = np.exp(-theta[1] / 2), np.exp(theta[0])
            return np.log((x / life) ** shape - (1 / life) ** shape)

        assert_allclose(found, with_limits(height, fit, stats.norm.ppf(0.975)), atol=1e-6)


def test_far_in_the_tail_a_band_is_still_that_of_the_prediction():
    fit = haft(S + "log(voltage)", TESTED[::4])
    x, (_, _, top) = drawn(paper(fit, "voltage", level=0.999), 0, lambda y: y < -1)
    expected = fit.predict_survival({"voltage": 200}, x, level=0.999)["lower"]
    assert_allclose(stats.norm.sf(top), expected, rtol=1e-9)


def test_a_line_of_use_crosses_the_paper_on_either_side_of_the_data():
    ax = paper(LIFE, newdata={"temperature": [100, 250], "voltage": 300})
    lines = curves(ax, color="black")
    assert len(lines) == 2 and not outlines(ax)
    for _, y in lines:
        assert np.nanmax(y) > ax.get_ylim()[1] - 1e-9 and np.nanmin(y) < ax.get_ylim()[0]
    assert shaded_from(ax) == pytest.approx(TESTED.time.max())


def test_each_tied_event_has_a_point_and_a_weight_is_a_count():
    df = pd.DataFrame({"time": [1.0, 2, 2, 3], "status": [1, 1, 0, 1], "n": [1, 3, 2, 2]})
    # After the first of 8 units, three fail, and then the last two share the remaining half.
    expected = [[1, 2, 2, 2, 3, 3], np.array([0.5, 1.5, 2.5, 3.5, 5, 7]) / 8]
    for fit in (haft(S + "1", df, weights="n"), haft(S + "1", df.loc[df.index.repeat(df.n)])):
        ((x, y),) = curves(paper(fit), linestyle="None")
        assert_allclose([x, stats.norm.cdf(y)], expected)
    for weights, n_points in ((df.n / 2, 3), (df.n * 10**6, 300)):
        ((x, _),) = curves(paper(haft(S + "1", df, weights=weights)), linestyle="None")
        assert len(x) == n_points


def test_the_groups_of_a_life_test_differ_in_colour_and_in_an_open_marker():
    dots = [x for x in paper(LIFE, STRESSES).lines if x.get_ls() == "None" and len(x.get_xdata())]
    assert sum(len(each.get_xdata()) for each in dots) == TESTED.status.sum()
    assert len({each.get_marker() for each in dots}) == 8
    assert len({each.get_markeredgecolor() for each in dots}) == 8
    assert {each.get_markerfacecolor() for each in dots} == {"none"}


def test_conditions_with_no_prediction_and_bad_arguments():
    ax = paper(LIFE, newdata={"temperature": [np.nan, 150], "voltage": 150})
    assert legend(ax)[1] == "temperature = missing: no prediction"
    assert f"temperature = 150: {ETA} = 4,816" in legend(ax)[2]
    with pytest.raises(DataError, match="voltage"):
        paper(LIFE, newdata={"temperature": 150})
    with pytest.raises(HaftError, match="level must be"):
        paper(LIFE, level=95)
    with pytest.raises(HaftError, match="1 to 28 subjects, not 64"):
        paper(LIFE, newdata=TESTED)


def test_a_band_warns_of_a_part_at_its_limit():
    with pytest.warns(DataWarning, match="normal limit"):
        fit = haft("time ~ 1", {"time": np.arange(20.0)}, dist="t")
    with pytest.warns(DataWarning, match="intervals can be too narrow"):
        paper(fit, level=0.9)


def test_a_cure_fit_s_legend_names_the_uncured_and_stays_within_narrow_axes():
    fit = haft(S + "rx | cure ~ 1", load_colon(), dist="weibull")
    ax = fit.plot.probability("rx", ax=Figure(figsize=(4.5, 4)).subplots())
    key = ax.get_legend()
    assert key.get_title().get_text() == f"{ETA} is the characteristic life of the uncured"
    ax.figure.draw_without_rendering()
    assert key.get_window_extent().width < ax.get_window_extent().width
