"""The package leaves the process and the user's frames as it found them."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import haft
from haftreg.cox_model.fitting import run
from haftreg.datasets import load_heart, load_lung, load_rats
from haftreg.formula.expression import parse_expression
from tests.support import S, assert_same_fit, simulate


def test_fits_in_threads_leave_the_warning_filters():
    lung, before, seen = load_lung(), list(warnings.filters), []
    together = threading.Barrier(4)

    def watched(x):
        seen.append(list(warnings.filters))
        return x

    def fit(_):
        together.wait()
        return haft(S + "np.tanh(age / 50)", lung)

    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(fit, range(12)))
    assert warnings.filters == before
    for each in fits:
        assert_same_fit(each, haft(S + "age", lung.assign(age=np.tanh(lung.age / 50))))
    haft(S + "watched(age)", lung)
    assert len(seen) > 1 and all(filters == before for filters in seen)


@pytest.mark.parametrize(
    ("written", "text"), [(r"'\d+'", "\\d+"), (r"'\\d\t\''", "\\d\t'"), (r"'\777\101'", "\u01ffA")]
)
def test_an_odd_escape_is_read_without_a_warning(written, text):
    assert parse_expression(written).value == text


@pytest.mark.parametrize(
    ("formula", "load", "options"),
    [
        (S + "age", load_lung, {}),
        (S + "wt.loss", load_lung, {}),
        (S + "rx + (1 | litter)", load_rats, {}),
        ("Surv(start, stop, event) ~ age", load_heart, {"id": "id"}),
    ],
)
def test_renaming_the_index_of_a_result_renames_no_other(formula, load, options):
    data = load().rename_axis("row")
    fit = haft(formula, data, **options)
    calls = [lambda: fit.predict(data), lambda: fit.simulate(data), fit.predict]
    calls.append(lambda: fit.residuals("cox_snell"))
    if "litter" in formula:
        calls.append(lambda: fit.random_effects)
    names = [call().index.name for call in calls]
    for call in calls:
        call().index.name = "renamed"
    assert [call().index.name for call in calls] == names
    assert data.index.name == fit.update(". ~ 1").predict().index.name == "row"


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
