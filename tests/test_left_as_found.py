"""Figures, tables and comparisons leave the process and the user's frames as they were."""

import sys
import threading
import warnings

import matplotlib
import pandas as pd

import haftreg
from haftreg import haft
from haftreg.cox_model.lifelines_adapter import run
from tests.support import S, simulate


def test_figures_and_diagnostics_change_no_setting_and_no_frame(monkeypatch):
    df = simulate(80).rename_axis("unit")
    original, new = df.copy(), df[:2]
    fit, other = haft(S + "x + g", df), haft("Surv(time, status == 0) ~ x", df)
    fit.plot.qq()  # The first figure chooses matplotlib's backend.
    settings, swaps = dict(matplotlib.rcParams), []

    class Watched(warnings.catch_warnings):
        def __enter__(self):
            swaps.append(sys._getframe(1).f_globals["__name__"])
            return super().__enter__()

    monkeypatch.setattr(warnings, "catch_warnings", Watched)
    fit.plot.survival(new)
    fit.plot.survival(by="g")
    fit.plot.kaplan_meier("g", risk_table=True)
    fit.goodness_of_fit(folds=None)
    risks = haftreg.competing({"a": fit, "b": other})
    risks.plot_incidence("g")
    assert not [name for name in swaps if name.startswith("haftreg")]
    assert dict(matplotlib.rcParams) == settings

    quantiles = haftreg.crq(S + "x", df)
    for result in (
        fit.residuals,
        fit.influence,
        lambda: risks.predict_incidence(new, 1),
        lambda: quantiles.predict_quantile(new, 0.2),
        lambda: quantiles.predict_quantile(q=0.2),
    ):
        result().index.name = "renamed"
        assert result().index.name == new.index.name == "unit"
    pd.testing.assert_frame_equal(df, original)


def test_lifelines_fits_in_threads_leave_the_filters_alone():
    """The first fit tries to end while the second is running, which would mix up their filters."""
    filters = list(warnings.filters)
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        run(lambda: (first_in.set(), second_in.wait(0.3)))
        first_out.set()

    thread = threading.Thread(target=first)
    thread.start()
    first_in.wait(10)
    run(lambda: (second_in.set(), first_out.wait(10)))
    thread.join()
    assert warnings.filters == filters
