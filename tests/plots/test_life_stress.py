"""The life-stress plot's axis, and the data in it."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import haftreg
from haftreg import haft
from haftreg.datasets import load_capacitor
from tests.plots.reading import curves, legend, points
from tests.support import S, simulate

TESTED = load_capacitor()
LIFE = haft(S + "arrhenius(temperature) + log(voltage)", TESTED, dist="weibull")


def effect(fit, column, **options):
    return fit.plot.effect(column, **options, ax=Figure().subplots())


def units(ax):
    """The stress and time of each unit that is shown, from the markers and their counts."""
    counts = [(*text.xy, int(text.get_text())) for text in ax.texts]
    more = [(x, time) for x, time, n in counts for _ in range(n - 1)]
    return sorted([*map(tuple, points(ax).T), *more])


@pytest.mark.parametrize(
    ("term", "scale", "title"),
    [
        ("voltage", "linear", "voltage"),
        ("log(voltage)", "log", "voltage"),
        ("log10(voltage / 100)", "log", "voltage"),
        ("arrhenius(voltage)", "function", "voltage, on the Arrhenius scale"),
        ("I(1000 / (voltage + 273))", "function", "voltage, on the Arrhenius scale"),
        ("I(1 / voltage)", "function", "voltage, on the reciprocal scale"),
        ("log(voltage) * temperature", "log", "voltage"),
    ],
)
def test_the_line_is_straight_on_the_page(term, scale, title):
    fit = haft(S + term, TESTED, dist="weibull")
    by = "temperature" if "*" in term else None
    ax = effect(fit, "voltage", by=by, values=[100, 140, 230, 400])
    assert (ax.get_xscale(), ax.get_xlabel()) == (scale, title)
    low, high = ax.get_xlim()
    assert 70 < low < 100 and 400 < high < 480
    x, y = ax.transData.transform(curves(ax)[0].T).T
    slopes = np.diff(y) / np.diff(x)
    assert (np.diff(x) > 0).all()
    assert_allclose(slopes, slopes[0], rtol=1e-3 if "273" in term else 1e-9)


def test_no_scale_makes_a_curve_or_a_survival_straight():
    for term in ("sqrt(voltage)", "log(voltage) + voltage", "poly(log(voltage), 2)"):
        assert effect(haft(S + term, TESTED), "voltage", values=[250]).get_xscale() == "linear"
    ax = effect(LIFE, "voltage", kind="survival", at=500, values=[200, 300])
    assert ax.get_xscale() == "linear" and "event" not in legend(ax)


def test_every_unit_is_shown_in_its_groups_colour_and_in_view():
    ax = effect(LIFE, "voltage", at=[0.1, 0.5], by="temperature", values=[100, 150])
    assert units(ax) == sorted(zip(TESTED.voltage, TESTED.time, strict=True))
    assert legend(ax)[4:6] == ["event", "censored"] and ax.get_ylabel() == "Time"
    assert ax.get_xlim()[1] > 350 and ax.get_ylim()[0] < TESTED.time.min()
    cool, hot = ax.collections[4:6]
    for marks, celsius, lines in ((cool, 170, ax.lines[:2]), (hot, 180, ax.lines[2:])):
        failed = TESTED[(TESTED.temperature == celsius) & (TESTED.status == 1)]
        assert set(map(tuple, marks.get_offsets())) == set(
            zip(failed.voltage, failed.time, strict=True)
        )
        assert {line.get_color() for line in lines} == {to_hex(marks.get_edgecolor()[0]).upper()}
        assert lines[0].get_linestyle() != lines[1].get_linestyle()
    places = [marks.get_offset_transform().transform((200, 500)) for marks in (cool, hot)]
    assert places[0][0] < places[1][0] and places[0][1] == places[1][1]


def test_readouts_with_counts():
    df = pd.DataFrame(
        {
            "volts": [3, 3, 3, 6, 6, 6],
            "since": [0, 10, 20, 0, 10, 20],
            "until": [10, 20, np.inf] * 2,
            "n": [1, 4, 15, 6, 9, 5],
        }
    )
    formula = "Surv(since, until, type='interval2') ~ log(volts)"
    for fit in (haft(formula, df, weights="n"), haft(formula, df.loc[df.index.repeat(df.n)])):
        ax = effect(fit, "volts")
        assert legend(ax)[1:3] == ["event by this time", "censored"]
        assert points(ax).T.tolist() == [[3, 10], [3, 20], [6, 10], [6, 20], [3, 20], [6, 20]]
        written = [(*text.xy, text.get_text()) for text in ax.texts]
        assert written == [(3, 20, "4"), (6, 10, "6"), (6, 20, "9"), (3, 20, "15"), (6, 20, "5")]


def test_only_the_units_tested_at_the_given_conditions_are_shown():
    rows = TESTED[TESTED.voltage == 250]
    ax = effect(LIFE, "temperature", data={"voltage": 250}, values=[150, 180])
    assert units(ax) == sorted(zip(rows.temperature, rows.time, strict=True))
    ax = effect(LIFE, "temperature", data={"voltage": 100}, values=[150, 180])
    assert "event" not in legend(ax) and ax.get_ylabel() == "Median time"


def test_a_column_of_many_values_shows_the_data_only_if_it_is_a_stress_and_stands_alone():
    df = simulate(60).assign(load=lambda d: np.exp(d.x))
    for terms, is_shown in (("log(load)", True), ("load", False), ("log(load) + z", False)):
        assert ("event" in legend(effect(haft(S + terms, df), "load", values=[1, 2]))) == is_shown


def test_a_loaded_model_has_the_axis_and_no_data():
    LIFE.save("fit.json")
    ax = effect(haftreg.load("fit.json"), "temperature", data=TESTED, values=[150, 180])
    assert ax.get_xscale() == "function" and "event" not in legend(ax)


def test_the_pieces_of_a_subject_are_not_shown_as_units():
    whole = TESTED.assign(unit=TESTED.index, start=TESTED.time / 2)
    pieces = pd.concat([whole.assign(start=0, time=whole.start, status=0), whole])
    fit = haft("Surv(start, time, status) ~ log(voltage)", pieces, id="unit")
    ax = effect(fit, "voltage", values=[100, 300])
    assert ax.get_xscale() == "log" and "censored" not in legend(ax)
