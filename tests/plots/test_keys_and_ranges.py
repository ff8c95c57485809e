"""Each figure's labels, keys and default level, and axes that hold what is drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataError, HaftError, haft
from haftreg.datasets import load_colon
from haftreg.plots.canvas import check_count, line_style, marker
from haftreg.plots.ticks import PlainLogFormatter, PlainLogLocator
from tests.plots.reading import curves, edges, legend, outlines, points
from tests.support import S, fit_visits, simulate

DF = simulate(80)
FIT = haft(S + "x + g | g", DF)
NEW = {"x": 0, "g": ["a", "b", "c"]}
GROUPS = ["g = a", "g = b", "g = c"]
LATE = fit_visits("weibull", "Surv(time / 2, time, status)")
BOUNDED = fit_visits("weibull", "Surv(lower, upper, type='interval2')")


def axes():
    """Axes of the user's own, which are quicker than those that are laid out for a plot."""
    return pyplot.subplots()[1]


def holds(limits, values):
    return limits[0] <= np.nanmin(values) and np.nanmax(values) <= limits[1]


def key_colours(ax):
    """The colours of the first three keys, which are those of the groups."""
    return [handle.get_color() for handle in ax.get_legend().legend_handles[:3]]


@pytest.mark.parametrize(
    ("name", "arguments", "ylabel"),
    [
        ("survival", {"newdata": NEW}, "Survival"),
        ("survival", {"newdata": NEW, "given": 2}, "Survival from time 2"),
        ("survival", {"newdata": NEW, "given": [1, 2, 1]}, "Survival from the given time"),
        ("survival", {"by": "g"}, "Adjusted survival"),
        ("hazard", {"newdata": NEW}, "Hazard"),
        ("quantiles", {"by": "g"}, "Mean population quantile of time"),
        ("effect", {"column": "x", "by": "g", "values": [0, 1]}, "Median time"),
        (
            "effect",
            {"column": "x", "by": "g", "values": [0, 1], "kind": "rmst", "at": 3},
            "Mean time up to 3",
        ),
    ],
)
def test_a_curve_its_band_and_its_key_share_a_colour(name, arguments, ylabel):
    ax = getattr(FIT.plot, name)(**arguments, ax=axes())
    assert ax.get_ylabel() == ylabel and legend(ax) == GROUPS
    assert ax.get_legend().get_title().get_text() == "With 95% intervals"
    colours = [line.get_color() for line in ax.lines]
    assert len(set(colours)) == 3 and key_colours(ax) == colours
    assert [to_hex(band.get_facecolor()[0]).upper() for band in ax.collections[:3]] == colours
    x, y = np.hstack(curves(ax))
    assert holds(ax.get_xlim(), x) and holds(ax.get_ylim(), y) and np.isfinite(y).all()
    if "urvival" in ylabel:
        assert ax.get_ylim()[0] == 0 and 1 <= ax.get_ylim()[1] < 1.1
        assert (x[0], y[0]) == (0, 1)
    if name == "hazard":
        assert ax.get_ylim()[0] == 0 and x[0] > 0
    if name == "quantiles":
        assert_allclose(x[[0, -1]], [0.05, 0.8])


def test_the_most_curves_that_a_plot_takes_can_be_told_apart():
    assert len({tuple(line_style(i).values()) for i in range(28)}) == 28
    assert len({(line_style(i)["color"], marker(i)) for i in range(28)}) == 28
    for n in (1, 28):
        check_count(n, 28, "curves")
    for n in (0, 29):
        with pytest.raises(HaftError, match=f"1 to 28 curves, not {n}"):
            check_count(n, 28, "curves")


def test_the_labels_of_a_single_average():
    ax = FIT.plot.survival(times=[3, 1, 2], ax=axes())
    assert ax.get_ylabel() == "Population-averaged survival" and legend(ax) == ["All"]
    assert curves(ax)[0][0].tolist() == [1, 2, 3]
    ax = FIT.plot.effect("x", kind="survival", at=[1, 2], by="g", values=[0], ax=axes())
    assert ax.get_ylabel() == "Survival"
    assert legend(ax) == [f"{group}: Survival at time {t}" for group in GROUPS for t in (1, 2)]


def test_the_points_of_a_factor_stand_around_their_own_tick():
    ax = FIT.plot.effect("g", at=[0.25, 0.5, 0.75], ax=axes())
    places = np.array([x for x, _ in curves(ax, linestyle="None")])
    assert ax.get_xticks().tolist() == [0, 1, 2] and holds(ax.get_xlim(), places)
    assert_allclose(places.mean(axis=0), [0, 1, 2], atol=1e-12)
    assert (np.diff(places, axis=0) > 0).all() and (abs(places - [0, 1, 2]) < 0.5).all()


@pytest.mark.parametrize(
    ("term", "values", "is_factor"),
    [("k", [0, 1], True), ("k", [1, 2], True), ("k", [0, 2], False), ("C(k)", [0, 2], True)],
)
def test_which_numbers_are_drawn_as_levels(term, values, is_factor):
    ax = haft(S + term, DF.assign(k=values * 40)).plot.effect("k", ax=axes())
    assert bool(outlines(ax)) != is_factor


def test_a_hazard_over_many_decades_has_logarithmic_axes():
    ax = FIT.plot.hazard({"x": [20, 0], "g": "a"}, ax=axes())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_an_effect_that_climbs_to_infinity_stays_in_view():
    fit = haft(S + "1 | cure ~ nodes", load_colon())
    ax = fit.plot.effect("nodes", data={"nodes": [0, 12]}, ax=axes())
    ((_, y),) = curves(ax)
    assert np.isnan(y[0]) and holds(ax.get_ylim(), [np.nanmin(y), np.nanmedian(y)])
    ax = fit.plot.quantiles("nodes", q=[0.6, 0.7], data={"nodes": [0, 30]}, ax=axes())
    assert legend(ax)[:2] == ["nodes = 0 (infinite)", "nodes = 30"]
    assert ax.get_ylim()[0] == 0 and holds(ax.get_ylim(), curves(ax)[1][1])


def test_the_forest_reads_downwards_beside_a_line_of_no_effect():
    ax = FIT.plot.coefficients(ax=axes())
    assert ax.get_xlabel() == "Estimate, with its 95% interval" and ax.get_xscale() == "linear"
    assert (np.diff(ax.get_yticks()) < 0).all() and holds(ax.get_ylim(), ax.get_yticks())
    assert list(ax.lines[-1].get_xdata()) == [0, 0]
    bars = [to_hex(each.get_color()[0]).upper() for each in ax.collections]
    assert key_colours(ax) == bars and len(set(bars)) == 2
    ax = FIT.plot.coefficients(ratios=True, level=0.9, ax=axes())
    assert ax.get_xlabel() == "Ratio, with its 90% interval"
    assert ax.texts[-1].get_text() == "Ratio (90% CI)"
    ax = haft(S + "1", DF).plot.coefficients(ax=axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Intercept"] * 2


def test_the_convergence_plot_tells_the_steps_apart():
    ax = FIT.plot.convergence(ax=axes())
    assert legend(ax) == ["ECM step", "Newton step"] and not ax.get_legend().get_title().get_text()
    (_, gaps), (ecm, _), (newton, _) = curves(ax)
    for drawn, step in ((ecm, "ecm"), (newton, "newton")):
        assert drawn.tolist() == FIT.history.index[FIT.history.step == step].tolist()
    assert ax.get_ylim()[0] == 0 and holds(ax.get_ylim(), gaps)
    with pytest.warns(ConvergenceWarning):
        ax = haft(S + "x | x", DF, method="ecm", max_iter=2).plot.convergence(ax=axes())
    assert legend(ax) == ["ECM step"]
    assert ax.get_legend().get_title().get_text() == "Did not converge"


def test_the_keys_of_the_kaplan_meier_plot():
    ax = FIT.plot.kaplan_meier("g", level=0.9, risk_table=True, ax=axes())
    assert legend(ax) == [*GROUPS, "Kaplan-Meier, 90% band", "censored", "fitted"]
    for style in ({"drawstyle": "steps-post"}, {"linestyle": "--"}, {"marker": "|"}):
        own = [x for x in ax.lines if all(pyplot.getp(x, k) == v for k, v in style.items())]
        assert [line.get_color() for line in own[:3]] == key_colours(ax)
    labels = [text for text in ax.texts if text.get_text() in ["At risk", *GROUPS]]
    assert len(labels) == 4 and (np.diff([text.xyann[1] for text in labels]) < 0).all()
    assert [text.get_color() for text in labels[1:]] == key_colours(ax)

    ax = haft("time ~ x", DF).plot.kaplan_meier(ax=axes())
    assert legend(ax) == ["Kaplan-Meier", "fitted"] and ax.get_ylabel() == "Survival"
    assert not ax.texts and not outlines(ax)
    assert LATE.plot.kaplan_meier(ax=axes()).get_ylabel() == "Survival from the first entry"
    ax = haft(S + "x", DF, weights=np.full(80, 0.5)).plot.kaplan_meier(risk_table=True, ax=axes())
    assert [text.get_text() for text in ax.texts[:3]] == ["Weight at risk", "All", "40.0"]


def test_many_censoring_marks_are_thinned_along_the_whole_curve():
    df = pd.DataFrame({"time": np.arange(1.0, 1001), "status": np.arange(1000) % 10 == 5})
    ((x, _),) = curves(haft(S + "1", df).plot.kaplan_meier(ax=axes()), marker="|")
    assert len(x) < 200 and np.diff([0, *x, 1000]).max() < 25
    assert np.isin(x, df.time[~df.status]).all()


def test_probability_paper_holds_its_points():
    ax = FIT.plot.probability("g", ax=axes())
    assert [key.split(":")[0] for key in legend(ax)] == [*GROUPS, "Kaplan-Meier", "fitted"]
    assert ax.get_ylabel() == "Percent with the event"
    x, y = np.hstack(curves(ax, linestyle="None"))
    assert holds(ax.get_xlim(), [*x, DF.time.max()]) and holds(ax.get_ylim(), y)
    assert np.ptp(ax.get_ylim()) < 1.5 * np.ptp(y)
    assert {"10", "50", "90"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert all(holds(line[0, [0, -1]], x) for line in curves(ax, linestyle="-"))
    ax = LATE.plot.probability(ax=axes())
    assert legend(ax) == ["Kaplan-Meier", "fitted: Weibull"]
    assert ax.get_ylabel() == "Percent with the event, from the first entry"


@pytest.mark.parametrize(
    ("kind", "law", "keys"),
    [
        ("standardized", "the error distribution", ["event"]),
        ("cox_snell", "the unit exponential", ["event"]),
        ("hillis", "the error distribution", ["event", "censored (imputed)"]),
        ("observed", "the standard normal", ["event", "censored"]),
    ],
)
def test_what_a_qq_plot_shows(kind, law, keys):
    ax = FIT.plot.qq(kind, rng=1, ax=axes())
    assert ax.get_xlabel() == f"Quantile of {law}"
    assert legend(ax) == [*keys, "95% pointwise band"]
    values = FIT.residuals(kind, rng=1)
    by_status = [values[DF.status == 1], values[DF.status == 0]][: len(keys)]
    assert_allclose(points(ax)[1], np.concatenate(by_status))
    diagonal = ax.lines[0].get_transform().transform(ax.lines[0].get_xydata())
    assert_allclose(*ax.transData.inverted().transform(diagonal).T, atol=1e-9)
    if kind == "observed":
        places = [stats.norm.ppf((each.rank() - 0.5) / len(each)) for each in by_status]
        assert_allclose(points(ax)[0], np.concatenate(places), atol=1e-12)


@pytest.mark.parametrize(("kind", "robust"), [("hillis", False), ("standardized", True)])
def test_a_qq_band_counts_a_row_once_if_it_is_one_draw(kind, robust):
    fit = haft("time ~ x", DF[:20], weights=np.full(20, 3 if robust else 2.5), robust=robust)
    ax, i = fit.plot.qq(kind, ax=axes()), np.arange(1, 21)
    limits = stats.norm.ppf(stats.beta(i, 21 - i).interval(0.95))
    assert_allclose(edges(outlines(ax)[0], np.sort(points(ax)[0])), limits)


def test_the_scale_location_trend_is_by_tenths_with_95_percent_bars():
    fit = haft("time ~ x", DF)
    mu = np.log(fit.predict())
    size = np.sqrt(abs(np.log(DF.time) - mu) / np.exp(fit.gamma.iloc[0] / 2))
    ax, tenths = fit.plot.scale_location(ax=axes()), pd.qcut(mu, 10, labels=False)
    assert_allclose(points(ax), [mu, size])
    means = size.groupby(tenths).mean()
    assert_allclose(curves(ax, marker="s")[0], [mu.groupby(tenths).mean(), means])
    bars = np.array(ax.collections[-1].get_segments())[:, :, 1]
    assert_allclose(bars.T, stats.norm.interval(0.95, means, size.std(ddof=0) / 8**0.5), atol=1e-4)
    assert legend(ax) == ["event", "mean, with 95% interval", "expected"]

    ax = fit.plot.scale_location("g", ax=axes())
    ticks = np.array([label.get_text() for label in ax.get_xticklabels()])
    assert ticks[points(ax)[0].round().astype(int)].tolist() == DF.g.tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.plot.qq("deviance"), "no reference distribution"),
        (lambda: FIT.plot.qq("martingale"), "no reference distribution"),
        (lambda: FIT.plot.qq(level=1), "level must be"),
        (lambda: BOUNDED.plot.qq("cox_snell"), "QQ plot .* for left or interval censoring"),
        (lambda: LATE.plot.qq("standardized"), "QQ plot .* for delayed entry"),
        (lambda: FIT.plot.kaplan_meier(risk_table="no"), "risk_table must be True or False"),
        (lambda: FIT.plot.effect("x", data={"g": ["a"]}), "gives no range of 'x'"),
        (lambda: FIT.plot.effect("x", data={"g": ["a"], "x": [1]}), "gives no range of 'x'"),
        (lambda: FIT.plot.effect("x", by="g", at=np.linspace(0.1, 0.9, 10)), "curves, not 30"),
    ],
)
def test_what_cannot_be_drawn(call, message):
    with pytest.raises(HaftError, match=message):
        call()


def test_probability_paper_needs_a_point():
    df = pd.DataFrame({"lower": [1.0, 2], "upper": [3.0, 4]})
    fit = haft("Surv(lower, upper, type='interval2') ~ 1", df, dist="exponential")
    with pytest.raises(DataError, match="has no points"):
        fit.plot.probability()


@pytest.mark.parametrize(
    ("low", "high", "ticks"),
    [
        (0.79, 1.31, [0.8, 0.9, 1, 1.1, 1.2, 1.3]),
        (0.9, 8, [1, 1.5, 2, 3, 5, 7]),
        (0.9, 60, [1, 2, 5, 10, 20, 50]),
        (0.9, 2000, [1, 10, 100, 1000]),
    ],
)
def test_a_logarithmic_axis_has_round_ticks(low, high, ticks):
    found = PlainLogLocator().tick_values(low, high)
    assert_allclose([tick for tick in found if low <= tick <= high], ticks)


def test_the_ticks_are_plain_numbers_until_they_are_long():
    write = PlainLogFormatter()
    assert [write(x) for x in (1e-4, 0.5, 2000, 5e6)] == ["0.0001", "0.5", "2,000", "5,000,000"]
    assert write(1e7) == r"$\mathdefault{10^{7}}$"
    assert write(2.5e-5) == r"$\mathdefault{2.5\times10^{-5}}$"


def test_each_panel_of_the_goodness_of_fit_has_its_own_statistic():
    columns = ["deviance", "rmse", "pi_width", "shapiro_p"]
    numbers = pd.DataFrame(np.arange(1, 25).reshape(6, 4) / 50, columns=columns)
    folds = pd.Series([None, None, 10, 10, "loo", "loo"], dtype=object)
    first = numbers.assign(folds=folds, status=["event", "censored"] * 3)
    second = first[4:].assign(deviance=[7, 8])
    figure = haftreg.plots.goodness_of_fit({"A": first, "B": second})
    (key,) = figure.legends
    assert [text.get_text() for text in key.get_texts()] == ["A", "B"]
    colours = [handle.get_color() for handle in key.legend_handles]
    rows = np.reshape(figure.axes, (2, 4))
    for row, status in zip(rows, ("event", "censored"), strict=True):
        assert row[0].get_ylabel().lower().startswith(status)
        assert [ax.get_title()[:4] for ax in row] == ["Devi", "RMSE", "Widt", "Shap"]
        assert [ax.get_yscale() for ax in row] == ["linear", "linear", "linear", "log"]
        assert list(row[3].lines[2].get_ydata()) == [0.05, 0.05]
        for ax, column in zip(row, columns, strict=True):
            for table, x, colour in zip((first, second), ([0, 1, 2], [2]), colours, strict=True):
                assert_allclose(
                    curves(ax, color=colour), [[x, table[column][table.status == status]]]
                )
    assert [label.get_text() for label in rows[1, 0].get_xticklabels()] == ["none", "10", "LOO"]
    for bad in (first, {}, {"A": first, "B": numbers}):
        with pytest.raises(HaftError, match="Pass a dict of goodness_of_fit"):
            haftreg.plots.goodness_of_fit(bad)
