"""The convergence plot's points, and the scale of the effect plot."""

import pytest
from numpy.testing import assert_allclose

from haftreg import ConvergenceWarning, haft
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
