"""The pieces that the figures share: names in legends, and the mark of the follow-up."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from haftreg.datasets import load_colon
from haftreg.design.cases import Times
from haftreg.diagnostics.nonparametric import nonparametric_curve
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.plots.canvas import axes_for, legend, mark_follow_up
from haftreg.plots.labels import FigureLabels, subject_names

WORDS = FigureLabels(None)


def test_subjects_are_named_by_the_covariates_in_which_they_differ():
    new = pd.DataFrame({"rx": ["Obs", "Lev"], "age": 60, "dose": [1 / 3, np.nan], "id": [1, 2]})
    columns = ["rx", "age", "dose"]
    assert subject_names(new, columns, WORDS) == [
        "rx = Obs, dose = 0.33333",
        "rx = Lev, dose = missing",
    ]
    assert subject_names(new.head(1), columns, WORDS) == ["rx = Obs, age = 60, dose = 0.33333"]
    assert subject_names(new.set_axis(["Ann", "Bo"]), columns, WORDS) == ["Ann", "Bo"]
    assert subject_names(new, [], WORDS) == ["row 0", "row 1"]


def test_names_stay_short_and_distinct_with_many_covariates():
    new = load_colon().head(6)
    names = subject_names(new, new.columns.drop(["time", "status"]), WORDS)
    assert len(set(names)) == 6
    assert all(len(name) < 70 and name.endswith(", ...") for name in names)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_the_follow_up_is_marked_only_where_a_curve_passes_it(axis):
    _, ax = pyplot.subplots()
    ax.plot([0, 10], [0, 10])
    limits = ax.axis()
    assert mark_follow_up(ax, 10, axis=axis) is None
    shade, label = mark_follow_up(ax, 7, axis=axis)
    box = shade.get_window_extent().transformed(ax.transData.inverted())
    assert_allclose(box.intervalx if axis == "x" else box.intervaly, [7, 10.5])
    assert label == "beyond the follow-up" and ax.axis() == limits


def test_kaplan_meier_with_weights_and_delayed_entry_by_hand():
    kind = np.array([EXACT, EXACT, EXACT, RIGHT])
    times = Times(kind, np.array([2.0, 3, 5, 6]), entry=np.array([1.0, 1, 2, 4]))
    x, y = nonparametric_curve(times, np.array([1, 3, 2, 0.5])).corners()
    assert_allclose(x, [1, 2, 2, 3, 3, 5, 5, 6])
    assert_allclose(y, np.repeat(np.cumprod([1, 3 / 4, 2 / 5, 0.5 / 2.5]), 2))


@pytest.mark.parametrize(("turns", "moves"), [(2, False), (60, True)])
def test_a_legend_with_no_room_moves_beside_the_axes(turns, moves):
    ax = axes_for(None, "x", "y")
    (line,) = ax.plot(np.arange(turns) % 2)
    legend(ax, [(line, "a zigzag"), None])
    assert (ax.get_legend().get_window_extent().x0 > ax.get_window_extent().x1) == moves
    assert (ax.figure.get_figwidth() > 6.4) == moves
