"""Every figure reads `by` alike, whatever the column's type or name."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

from haftreg import HaftError, competing, haft
from tests.plots.reading import curves, legend, points
from tests.support import S, simulate

DF = simulate(90).assign(k=np.arange(90) % 3)
DAYS, START = pd.to_timedelta(DF.k, "D"), pd.Timestamp("2020-01-01")


def by_rows(df, by):
    fit, other = haft(S + "x", df), haft("Surv(time, status == 0) ~ x", df)
    risks = competing({"a": fit, "b": other})
    plots = fit.plot.kaplan_meier, fit.plot.probability, fit.plot.scale_location
    return [plot(by) for plot in (*plots, risks.plot_incidence)]


@cache
def by_plain_numbers():
    return by_rows(DF, "k")


def assert_same_curves(found, expected):
    for ax, other in zip(found, expected, strict=True):
        assert_allclose(np.hstack(curves(ax)), np.hstack(curves(other)), rtol=1e-6)


@pytest.mark.usefixtures("no_layout")
@pytest.mark.parametrize(
    ("name", "values", "last"),
    [
        ("wait", DAYS, "2 days"),
        ("day", START + DAYS, "2020-01-03"),
        ("self", DF.k, "2"),
        ("site", DF.k.map({0: "a", 1: "missing"}), "(missing)"),
        ("dose", 100_000.25 + DF.k / 4, "100000.75"),
        ("code", 2**53 + DF.k, str(2**53 + 2)),
    ],
)
def test_any_column_makes_groups_of_rows(name, values, last):
    found = by_rows(DF.join(values.rename(name)), name)
    assert_same_curves(found, by_plain_numbers())
    assert legend(found[0])[2] == f"{name} = {last}"
    assert found[2].get_xticklabels()[2].get_text() == last
    assert legend(found[3])[2] == f"a, {name} = {last}"


@pytest.mark.usefixtures("no_layout")
@pytest.mark.parametrize(
    ("values", "term", "last"),
    [
        (DAYS, "when", "2 days"),
        (START + DAYS, "I(when - pd.Timestamp('2020-01-01'))", "2020-01-03"),
    ],
)
def test_everyone_is_set_to_a_duration_or_a_date(values, term, last):
    plot, plain = haft(f"{S}x + {term}", DF.assign(when=values)).plot, haft(S + "x + k", DF).plot

    def figures(plot, by):
        return [plot.survival(by=by), plot.quantiles(by), plot.effect("x", by=by)]

    found = figures(plot, "when")
    assert_same_curves(found, figures(plain, "k"))
    assert legend(found[0])[2] == f"when = {last}"
    ((_, expected),) = curves(plain.effect("k", values=[0, 1, 2]))
    assert_allclose(curves(plot.effect("when"), marker="o")[0][1], expected, rtol=1e-6)


@pytest.mark.parametrize(("name", "values"), [("self", DF.k), ("wait", DAYS)])
def test_averages_by_any_column(name, values):
    fit, plain = haft(f"{S}x + {name}", DF.join(values.rename(name))), haft(S + "x + k", DF)
    found = fit.population_average("survival", 3, by=name, versus=values[0])
    expected = plain.population_average("survival", 3, by="k", versus=0)
    assert found[name].tolist() == values[1:3].tolist()
    assert_allclose(found.iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-6)
    assert_same_curves([fit.plot.survival(by=name)], [plain.plot.survival(by="k")])


def test_many_durations_or_dates_are_a_continuous_axis():
    wait = pd.to_timedelta(np.arange(90), "D")
    plot = haft("time ~ x", DF.assign(wait=wait, day=START + wait)).plot
    assert_allclose(points(plot.scale_location("wait"))[0], np.arange(90))
    assert_allclose(points(plot.scale_location("day"))[0], date2num(START) + np.arange(90))


def test_thousands_of_groups_are_refused_before_anything_is_drawn():
    df = simulate(3000).assign(unit=lambda d: "u" + d.index.astype(str))
    fit, other = haft(S + "x", df), haft("Surv(time, status == 0) ~ x", df)
    for plot in (fit.plot.scale_location, competing({"a": fit, "b": other}).plot_incidence):
        with pytest.raises(HaftError, match=r"groups, not 3,000\..*fewer values than 'unit'"):
            plot("unit")
    assert not pyplot.get_fignums()


def test_a_figure_with_no_layout_engine():
    plot = haft(S + "g", DF).plot
    ax = plot.kaplan_meier()
    ax.figure.set_layout_engine(None)
    assert ax.figure.get_layout_engine() is None
    assert legend(plot.survival(by="g", ax=ax)) == ["g = a", "g = b", "g = c"]
