"""The fitted curves and their bands, against scipy's distributions and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import haftreg
from haftreg import DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_capacitor, load_colon
from tests.laws import Unfrozen
from tests.plots.reading import curves, edges, legend, outlines, shaded_from
from tests.support import S, gradient, simulate

DF = simulate().assign(g=lambda d: np.where(d.g == "b", "b", "a"), h=lambda d: (d.z > 0) * 1)
FIT = haft(S + "x + g + h | g", DF, dist="weibull")
NEW = pd.DataFrame({"x": [0.5, -1], "g": ["a", "b"], "h": 1})
Z = stats.norm.ppf(0.95)


def weibull(theta, rows):
    b = (rows.g == "b").to_numpy()
    mu = theta[0] + theta[1] * rows.x.to_numpy() + theta[2] * b + theta[3] * rows.h.to_numpy()
    return Unfrozen(stats.weibull_min, np.exp(-(theta[4] + theta[5] * b) / 2), 0, np.exp(mu))


def with_interval(quantity, *, is_survival):
    """An estimate and its 90% limits, made on the log scale, or for survival on the log-log."""

    def link(theta):
        return np.log(-np.log(quantity(theta))) if is_survival else np.log(quantity(theta))

    slopes = gradient(link, FIT.params)
    se = np.sqrt(np.einsum("ia,ab,ib->i", slopes, FIT.cov_params(), slopes))
    found = np.exp(link(FIT.params.to_numpy()) + np.outer([0, -Z, Z], se))
    return np.exp(-found[[0, 2, 1]]) if is_survival else found


def assert_drawn(ax, i, quantity, *, is_survival=False):
    """Compare the i-th curve and both edges of its band with quantity(theta, x)."""
    x, y = curves(ax)[i][:, 3::13]
    assert len(x) > 2
    expected = with_interval(lambda theta: quantity(theta, x), is_survival=is_survival)
    assert_allclose([y, *edges(outlines(ax)[i], x)], expected, rtol=1e-6, atol=1e-12)


def test_survival_and_hazard_of_subjects():
    survival, hazard = FIT.plot.survival(NEW, level=0.9), FIT.plot.hazard(NEW, level=0.9)
    for i in (0, 1):
        row = NEW.iloc[[i]]
        assert_drawn(
            survival, i, lambda theta, t, row=row: weibull(theta, row).sf(t), is_survival=True
        )
        assert_drawn(
            hazard,
            i,
            lambda theta, t, row=row: weibull(theta, row).pdf(t) / weibull(theta, row).sf(t),
        )
    for ax in (survival, hazard):
        assert legend(ax) == ["x = 0.5, g = a", "x = -1, g = b"]
        assert curves(ax)[0][0, -1] == DF.time.max()


def test_adjusted_survival_for_each_combination():
    ax = FIT.plot.survival(by=["g", "h"], level=0.9)
    assert legend(ax) == ["g = a, h = 0", "g = a, h = 1", "g = b, h = 0", "g = b, h = 1"]
    for i, (g, h) in enumerate([("a", 0), ("a", 1), ("b", 0), ("b", 1)]):
        rows = DF.assign(g=g, h=h)
        assert_drawn(
            ax,
            i,
            lambda theta, t, rows=rows: weibull(theta, rows).sf(t[:, None]).mean(axis=1),
            is_survival=True,
        )
    x, y = curves(FIT.plot.survival(NEW, by="h"))[0]
    assert_allclose(y, weibull(FIT.params.to_numpy(), NEW.assign(h=1)).sf(x[:, None]).mean(axis=1))


def test_population_quantiles():
    ax = FIT.plot.quantiles("g", level=0.9)
    for i, g in enumerate("ab"):
        assert_drawn(
            ax, i, lambda theta, q, g=g: weibull(theta, DF.assign(g=g)).ppf(q[:, None]).mean(axis=1)
        )


@pytest.mark.parametrize(
    ("kind", "method", "at"), [("quantile", "ppf", 0.25), ("survival", "sf", 3)]
)
def test_the_effect_of_a_number(kind, method, at):
    ax = FIT.plot.effect("x", kind=kind, at=at, by="g", level=0.9)
    for i, g in enumerate("ab"):

        def mean(theta, values, g=g):
            laws = (weibull(theta, DF.assign(g=g, x=x)) for x in values)
            return np.array([getattr(law, method)(at).mean() for law in laws])

        assert_drawn(ax, i, mean, is_survival=kind == "survival")
    assert_allclose(curves(ax)[0][0, [0, -1]], [DF.x.min(), DF.x.max()])
    assert_allclose([tick[0, 0] for tick in ax.collections[-1].get_segments()], np.sort(DF.x))


def test_the_effect_of_a_factor():
    ax = FIT.plot.effect("g", level=0.9)
    estimate, *limits = with_interval(
        lambda theta: np.array([weibull(theta, DF.assign(g=g)).median().mean() for g in "ab"]),
        is_survival=False,
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    assert_allclose(curves(ax, marker="o")[0][1], estimate)
    assert_allclose([y for _, y in curves(ax, marker="None")], np.transpose(limits), rtol=1e-6)


def test_the_life_stress_plot():
    df = load_capacitor()
    fit = haft(S + "arrhenius(temperature)", df, dist="weibull")
    ax = fit.plot.effect("temperature", at=[0.1, 0.5], values=[180, 100, 140])
    scale = np.exp(
        fit.beta.iloc[0] + fit.beta.iloc[1] * 11604.518 / (np.array([100, 140, 180]) + 273.15)
    )
    law = stats.weibull_min(np.exp(-fit.gamma.iloc[0] / 2), scale=scale)
    assert_allclose(curves(ax), [[[100, 140, 180], law.ppf(q)] for q in (0.1, 0.5)])
    assert legend(ax)[:2] == ["10% quantile of time", "Median time"]
    assert shaded_from(ax, "y") == pytest.approx(df.time.max())


def test_every_curve_marks_where_it_passes_the_follow_up():
    times, last = np.linspace(0.1, 99, 5), DF.time.max()
    for ax in (
        FIT.plot.survival(NEW, times=times),
        FIT.plot.hazard(NEW, times=times),
        FIT.plot.survival(by="g", times=times),
    ):
        assert shaded_from(ax) == pytest.approx(last) and "beyond the follow-up" in legend(ax)
    assert shaded_from(FIT.plot.quantiles(q=[0.5, 1 - 1e-15]), "y") == pytest.approx(last)
    assert "beyond the follow-up" in FIT.plot.effect("g", kind="survival", at=99).get_ylabel()
    FIT.save("fit.json")
    loaded = haftreg.load("fit.json").plot.survival(NEW, times=times)
    assert last <= shaded_from(loaded) < 1.1 * last


def test_a_flat_curve_gets_a_longer_axis():
    ((_, alone),) = curves(FIT.plot.survival(NEW.head(1).assign(x=9)))
    assert alone[-1] == pytest.approx(0.5)
    near, far = (FIT.plot.survival(NEW.assign(x=[x, 0])) for x in (7, 20))
    assert near.get_xscale() == "linear" and curves(near)[0][1, -1] == pytest.approx(0.8)
    assert far.get_xscale() == "log" and curves(far)[1][1, 0] > 0.95
    ((x, given),) = curves(FIT.plot.survival(NEW.head(1), given=40))
    assert x[-1] > 40 and given[-1] == pytest.approx(0.5)


def test_quantiles_stop_short_of_the_cured():
    fit = haft(S + "1 | cure ~ rx", load_colon())
    ax = fit.plot.quantiles("rx")
    for (q, y), rx in zip(curves(ax), ["Obs", "Lev", "Lev+5FU"], strict=True):
        mu, sigma, cure = fit.predict_parameters({"rx": rx}).iloc[0]
        assert_allclose(y, np.exp(mu + sigma * special.ndtri(q / (1 - cure))))
        assert np.isfinite(y[0]) and np.isnan(y[-1])
    assert "Infinite where not drawn" in ax.get_legend().get_title().get_text()
    with pytest.raises(HaftError, match="the cured never have the event"):
        fit.plot.effect("rx", at=0.9)


def test_an_extrapolated_spline_warns_once():
    fit = haft(S + "bs(x, df=4)", DF)
    with pytest.warns(DataWarning, match="extrapolated") as caught:
        fit.plot.effect("x", values=[3, 4, 5])
    assert [each.category for each in caught].count(DataWarning) == 1


def test_a_subject_with_no_prediction_is_named():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "x + y", DF.assign(y=2 * DF.x))
    with pytest.warns(DataWarning, match="needs a coefficient") as caught:
        ax = fit.plot.survival({"x": [1, 1], "y": [2, 3]})
    assert len(caught) == 1 and legend(ax) == ["y = 2", "y = 3 (no prediction)"]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda plot: plot.effect("xx"), DataError, "Did you mean 'x'"),
        (lambda plot: plot.effect("g", by="g"), HaftError, "cannot be in `by` too"),
        (lambda plot: plot.effect("x", values=[1, np.nan]), DataError, "must be finite"),
        (lambda plot: plot.effect("x", kind="hazard"), HaftError, "kind='hazard' is not one of"),
        (lambda plot: plot.survival(by="x"), DataError, r"Use plot.effect\('x'\)"),
        (lambda plot: plot.survival(by="z"), DataError, "not among the model's columns"),
        (lambda plot: plot.survival("g"), HaftError, "by='g'"),
        (lambda plot: plot.survival(by="g", given=1), HaftError, "not for an average"),
        (lambda plot: plot.hazard(DF), HaftError, "1 to 28 subjects, not 200"),
        (lambda plot: plot.coefficients(ratios="no"), HaftError, "True or False"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(FIT.plot)
