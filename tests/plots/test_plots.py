"""The figures draw the right numbers, are labelled, and leave matplotlib alone."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import DataError, haft
from haftreg.datasets import load_colon
from tests.support import LAWS, S, fit_visits, simulate

DF = simulate().replace({"a": "_a", "b": "$b^$"})
FIT = haft(S + "x + g | g", DF)
PLOTS = {
    "coefficients": {},
    "survival": {"newdata": {"x": 0, "g": ["a", "b"]}},
    "quantiles": {"by": "g"},
    "kaplan_meier": {"by": "g"},
    "probability": {"by": "g"},
    "hazard": {"newdata": {"x": 0, "g": ["a", "b"]}},
    "effect": {"column": "x", "values": [0, 1]},
    "qq": {},
    "scale_location": {},
    "convergence": {},
}


@pytest.mark.parametrize("dist", LAWS)
def test_every_plot_of_every_family(dist):
    fit, before = fit_visits(dist), dict(matplotlib.rcParams)
    for name, arguments in PLOTS.items():
        ax = pyplot.subplots()[1]
        assert getattr(fit.plot, name)(**arguments, ax=ax) is ax
        assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend().get_texts()
    assert len(pyplot.get_fignums()) == len(PLOTS)
    assert dict(matplotlib.rcParams) == before


def test_labels_stay_text():
    for ax in (
        FIT.plot.coefficients(),
        FIT.plot.quantiles(by="g"),
        FIT.plot.scale_location(by="g"),
        FIT.plot.kaplan_meier("g", risk_table=True),
        FIT.plot.effect("g"),
    ):
        ax.figure.canvas.draw()  # Read as mathematics, $b^$ would raise.
    names = FIT.plot.survival(DF.head(2).set_axis(["_one", "$two"])).get_legend().get_texts()
    assert [name.get_text().strip() for name in names] == ["_one", r"\$two"]


def test_the_numbers_drawn():
    assert_allclose(FIT.plot.coefficients().lines[1].get_xdata(), FIT.gamma[1:])
    times, alive = FIT.plot.survival(DF.head(1)).lines[0].get_data()
    assert_allclose(alive, FIT.predict_survival(DF.head(1), times)["estimate"])
    steps, fitted = FIT.plot.kaplan_meier().lines[:2]
    estimate = stats.ecdf(stats.CensoredData.right_censored(DF.time, DF.status == 0)).sf
    assert_allclose(steps.get_ydata(), estimate.evaluate(steps.get_xdata()), atol=1e-12)
    assert_allclose(
        fitted.get_ydata(), FIT.population_average("survival", fitted.get_xdata())["estimate"]
    )


@pytest.mark.parametrize("kind", ["observed", "hillis", "standardized", "cox_snell"])
def test_qq_points_lie_near_the_diagonal_under_the_true_model(kind):
    ax = haft(S + "x + g | x", simulate(3000)).plot.qq(kind=kind, rng=1)
    points = np.vstack([c.get_offsets().data for c in ax.collections if len(c.get_offsets()) > 1])
    assert len(points) > 1500
    assert np.median(np.abs(points[:, 0] - points[:, 1])) < 0.04


def test_plots_that_are_undefined():
    fit = fit_visits("weibull", "Surv(lower, upper, type='interval2')")
    assert "Hillis" in fit.plot.qq().get_ylabel()
    with pytest.raises(DataError, match="undefined for left or interval"):
        fit.plot.kaplan_meier()


@pytest.mark.lifelines
def test_the_cox_curve_ends_with_its_data():
    df = load_colon()
    ax = haft(S + "rx + age | rx", df).compare().plot_survival(df.head(1))
    ends = [line.get_xdata()[-1] for line in ax.lines if len(line.get_xdata())]
    assert ends[0] == df.time.max() and min(ends[1:]) > 1.9 * df.time.max()
    strata = haftreg.compare({"CPH": haftreg.cox(S + "age + strata(rx)", df)})
    line = strata.plot_survival({"age": 60, "rx": "Obs"}).lines[0]
    assert line.get_xdata()[-1] == df.query("rx == 'Obs' and status == 1").time.max()
