"""The user's words in each figure, and the name of the time axis."""

import inspect

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.plots.accessor import Plots
from haftreg.simulation import Scenario, plot_coverage, plot_rmse, run_study
from tests.plots.reading import legend
from tests.support import simulate

DF = simulate(90).rename(columns={"time": "hours"}).assign(k=[1, 2] * 45, start=0.0)
S = "Surv(hours, status) ~ "
FIT = haft(S + "x + g", DF)
WORDS = {"time": "Life (h)", "x": "Load", "g": "Alloy", "a": "Brass", ("g", "b"): "Steel"}
GROUPS = ["Alloy = Brass", "Alloy = Steel", "Alloy = c"]
NEW = {"x": 0, "g": ["a", "b", "c"]}


def axes():
    return Figure().subplots()


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize(
    "draw",
    [
        lambda **more: FIT.plot.survival(NEW, **more),
        lambda **more: FIT.plot.survival(by="g", **more),
        lambda **more: FIT.plot.hazard(NEW, **more),
        lambda **more: FIT.plot.kaplan_meier("g", **more),
        lambda **more: FIT.plot.probability("g", **more),
        lambda **more: haftreg.compare({"fit": FIT}).plot_survival(NEW, **more),
    ],
)
def test_the_time_axis_and_the_keys(draw):
    ax = draw(labels=WORDS, ax=axes())
    assert ax.get_xlabel() == "Life (h)"
    assert [key.partition(":")[0] for key in legend(ax) if "Alloy" in key] == GROUPS
    assert draw(ax=axes()).get_xlabel() == "hours"
    assert draw(labels={"hours": "Hours run"}, ax=axes()).get_xlabel() == "Hours run"


@pytest.mark.parametrize(
    ("response", "title"),
    [
        ("hours", "hours"),
        ("Surv(hours / 24, status)", "hours / 24"),
        ("Surv(start, hours, status)", "hours"),
        ("Surv(start, event=status, time2=hours)", "hours"),
        ("Surv(event=status, time=hours)", "hours"),
        ("Surv(`km run`, status, type='left')", "km run"),
        ("Surv(start, stop, status)", "Time"),
        ("Surv(hours, 2 * hours, type='interval2')", "Time"),
    ],
)
def test_a_loaded_model_names_the_time_axis_from_its_response(response, title):
    haft(f"{response} ~ x", DF.assign(stop=DF.hours, **{"km run": DF.hours})).save("fit.json")
    assert haftreg.load("fit.json").plot.hazard({"x": 0}, ax=axes()).get_xlabel() == title


def test_axes_that_are_not_time():
    ax = FIT.plot.effect("g", labels=WORDS, ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Alloy", "Median Life (h)")
    assert ticks(ax.xaxis) == ["Brass", "Steel", "c"]
    ax = FIT.plot.effect("x", kind="survival", at=2, by="g", values=[0], labels=WORDS, ax=axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Load", "Survival at time 2 (Life (h))")
    assert legend(ax) == GROUPS
    ax = FIT.plot.quantiles("g", labels=WORDS, ax=axes())
    assert ax.get_ylabel() == "Mean population quantile of Life (h)" and legend(ax)[:3] == GROUPS
    ax = FIT.plot.scale_location("g", labels=WORDS, ax=axes())
    assert ax.get_xlabel() == "Alloy" and ticks(ax.xaxis) == ["Brass", "Steel", "c"]


@pytest.mark.parametrize("ratios", [False, True])
def test_the_rows_of_a_forest(ratios):
    fit = haft(S + "g * exp(x) + I(z > 0) | C(k)", DF)
    labels = WORDS | {"I(z > 0)": "Hot", "k": {1: "Old", 2: "New"}}
    found = ticks(fit.plot.coefficients(ratios=ratios, labels=labels, ax=axes()).yaxis)
    assert [row.removesuffix("*") for row in found] == [
        "Alloy: Steel vs Brass",
        "Alloy: c vs Brass",
        "exp(Load)",
        "Hot",
        "(Alloy: Steel vs Brass) \N{MULTIPLICATION SIGN} exp(Load)",
        "(Alloy: c vs Brass) \N{MULTIPLICATION SIGN} exp(Load)",
        "k: New vs Old",
    ]


def test_penalized_terms():
    ax = haft(S + "s(exp(x), by=g) + g", DF).plot.term("x", labels=WORDS, ax=axes())
    assert ax.get_xlabel() == "exp(Load)"
    assert [key.partition(",")[0] for key in legend(ax)] == ["Brass", "Steel", "c"]
    ax = haft(S + "ridge(x, g, theta=1)", DF).plot.term("x", labels=WORDS, ax=axes())
    assert ticks(ax.yaxis) == ["Load", "Alloy[Brass]", "Alloy[Steel]", "Alloy[c]"]


def test_a_bare_number_labels_a_level_and_not_a_measurement():
    fit = haft(S + "x + C(k)", DF)
    ax = fit.plot.hazard({"x": [1, 2], "k": [1, 2]}, labels={1: "Old", ("x", 2): "high"}, ax=axes())
    assert legend(ax) == ["x = 1, k = Old", "x = high, k = 2"]


def test_a_level_that_starts_with_a_relation_has_no_equals_sign():
    size = pd.cut(DF.x, [-np.inf, -1, 1, np.inf], labels=["<=20", "20-50", ">50"])
    plot = haft(S + "size", DF.assign(size=size)).plot
    for ax in (plot.kaplan_meier("size", ax=axes()), plot.survival(by="size", ax=axes())):
        assert legend(ax)[:3] == ["size <=20", "size = 20-50", "size >50"]


def test_figures_of_several_fits():
    both = haftreg.compare({"one": FIT, "two": FIT.update(dist="weibull")})
    labels = {"one": "First", "time": "Life (h)", "rmse": "Error"}
    assert legend(both.plot_survival(labels=labels, ax=axes()))[1:3] == ["First", "two"]
    with pytest.raises(HaftError, match="same words to two of 'one', 'two'"):
        both.plot_survival(labels={"one": "two"})

    scores = both.validate(DF, times=2)
    ax = scores.plot_calibration(2, labels=labels, ax=axes())
    assert ax.get_xlabel() == "Predicted risk by time 2 (Life (h))" and legend(ax)[0] == "First"
    assert scores.plot_calibration(2, ax=axes()).get_xlabel() == "Predicted risk by time 2 (hours)"
    assert scores.plot_calibration(2, labels={"protime": "A covariate"}, ax=axes()).has_data()

    other = haft("Surv(hours, 1 - status) ~ 1", DF)
    risks = haftreg.competing({"one": FIT, "two": other})
    ax = risks.plot_incidence("g", labels=WORDS | labels, ax=axes())
    assert ax.get_xlabel() == "Life (h)" and legend(ax)[0] == "First, Alloy = Brass"

    figure = haftreg.plots.goodness_of_fit({"one": FIT.goodness_of_fit(folds=None)}, labels=labels)
    assert figure.legends[0].get_texts()[0].get_text() == "First"
    assert figure.axes[1].get_title() == "Error"


def test_the_figures_of_a_study():
    study = run_study(Scenario(n=100, p=1), replicates=2, rng=1)
    for plot in (plot_rmse, plot_coverage):
        (key,) = plot(study, labels={"HAFT": "Ours"}).legends
        assert {text.get_text().partition(",")[0] for text in key.get_texts()} == {"Ours", "AFT"}


@pytest.mark.parametrize("name", [name for name in dir(Plots) if name[0] != "_"])
def test_every_figure_of_a_fit_checks_its_labels(name):
    method = getattr(FIT.plot, name)
    required = [p for p in inspect.signature(method).parameters.values() if p.default is p.empty]
    with pytest.raises(HaftError, match="`labels` maps columns and levels"):
        method(*["x"] * len(required), labels=["Load"])


def test_only_a_key_near_a_name_is_pointed_out():
    with pytest.warns(DataWarning, match="'Time', which is not in the figure. Did you mean 'time'"):
        FIT.plot.convergence(labels={"Time": "Life"}, ax=axes())
    fit = haft(S + "x", DF.assign(x2=0))
    fit.plot.convergence(labels={"x2": "Unused", "weight": "Of another model"}, ax=axes())
