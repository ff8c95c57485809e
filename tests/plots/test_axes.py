"""The convergence plot's points, the scale of the effect plot, and logarithmic ticks."""

from itertools import pairwise

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from haftreg import ConvergenceWarning, haft
from haftreg.plots.canvas import log_axis
from tests.support import S, simulate

DF = simulate()


def test_the_convergence_plot_has_the_gap_of_a_fit_stopped_at_each_step():
    fit = haft(S + "x | x", DF, method="ecm")
    steps, gaps = fit.plot.convergence().lines[0].get_data()
    with pytest.warns(ConvergenceWarning):
        stopped = [haft(S + "x | x", DF, method="ecm", max_iter=n).llf for n in (1, 2, 3)]
    assert steps[:3].tolist() == [1, 2, 3]
    assert_allclose(fit.llf - gaps[:3], stopped, rtol=1e-12)


@pytest.mark.parametrize(
    ("dist", "kind", "scale"),
    [
        ("weibull", "quantile", "log"),
        ("weibull", "survival", "linear"),
        ("gaussian", "quantile", "linear"),
    ],
)
def test_only_quantiles_of_positive_times_are_on_a_log_axis(dist, kind, scale):
    assert haft(S + "x", DF, dist=dist).plot.effect("x", kind=kind).get_yscale() == scale


@pytest.mark.parametrize("width", [3, 4.5, 6.4])
@pytest.mark.parametrize(
    "limits", [(20, 4000), (900, 9000), (2e4, 9e6), (1e5, 1.2e6), (0.0002, 0.1), (3, 30)]
)
def test_the_labels_of_a_log_time_axis_do_not_run_together(width, limits):
    ax = Figure(figsize=(width, 3)).subplots()
    log_axis(ax, "x")
    ax.set_xlim(limits)
    ax.figure.draw_without_rendering()
    shown = [x for x in ax.get_xticklabels() if limits[0] <= x.get_position()[0] <= limits[1]]
    boxes = [label.get_window_extent() for label in shown]
    assert len(boxes) >= 2
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
