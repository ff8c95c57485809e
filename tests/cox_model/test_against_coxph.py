"""Cox fits, intervals and searches against coxph, with and without weights."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataError, HaftError
from tests.support import REFERENCE, S, load_visits

pytestmark = pytest.mark.lifelines
COXPH = json.loads((REFERENCE / "cox.json").read_text())


def fit_of(case):
    return haftreg.cox(case["formula"], load_visits(), weights=case["weights"])


@pytest.mark.parametrize("case", COXPH["fits"], ids=lambda c: f"{c['formula']}-{c['weights']}")
def test_estimates_and_intervals(case):
    fit = fit_of(case)
    assert fit.converged and fit.llf == pytest.approx(case["llf"], abs=1e-7)
    assert_allclose(fit.params, case["beta"], atol=1e-6)
    assert_allclose(fit.bse, case["se"], rtol=1e-6)
    assert fit.conf_int().columns.tolist() == ["lower", "upper"]
    assert fit.conf_int().index.equals(fit.params.index)
    for options, expected in (({}, case["interval_95"]), ({"level": 0.8}, case["interval_80"])):
        assert_allclose(fit.conf_int(**options), expected, atol=1e-6)
        assert_allclose(fit.summary(**options).to_frame()[["lower", "upper"]], expected, atol=1e-6)


@pytest.mark.parametrize(
    "case",
    COXPH["fits"],
    ids=lambda c: f"{c['formula']}-{c['weights']}",
)
def test_concordance_in_a_comparison(case):
    table = haftreg.compare({"Cox": fit_of(case)}).statistics
    assert table.loc["Cox", "concordance"] == pytest.approx(case["concordance"], abs=1e-9)


@pytest.mark.parametrize(
    "case", COXPH["searches"], ids=lambda c: f"{c['start']}-{c['weights']}-{c['criterion']}"
)
def test_search_takes_the_steps_of_r(case):
    start = haftreg.cox(case["start"], load_visits(), weights=case["weights"])
    chosen = start.step(case["upper"], criterion=case["criterion"])
    steps = chosen.steps
    ours = [
        (action, set(term.split(":")))
        for action, term in zip(steps["action"], steps["term"], strict=True)
    ]
    theirs = [
        ({"+": "add", "-": "drop"}[sign], set(term.split(":")))
        for sign, term in map(str.split, case["moves"])
    ]
    assert ours == theirs
    assert_allclose(steps[case["criterion"]], case["values"], rtol=0, atol=1e-6)
    assert steps["bic"].iloc[-1] == pytest.approx(case["bic"], abs=1e-6)
    assert steps["aic"].iloc[-1] == pytest.approx(chosen.aic, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e6])
def test_the_unit_of_the_weights_changes_only_the_errors(unit):
    case, df = COXPH["fits"][1], load_visits()
    fit = haftreg.cox(case["formula"], df, weights=df.w * unit)
    assert fit.converged
    assert_allclose(fit.params, case["beta"], atol=1e-6)
    assert_allclose(fit.bse * np.sqrt(unit), case["se"], rtol=1e-6)


def test_rows_of_weight_zero_are_left_out():
    df = load_visits()
    fit = haftreg.cox(S + "x", df, weights=df.g != "a")
    assert fit.nobs == (df.g != "a").sum()
    assert_allclose(fit.params, haftreg.cox(S + "x", df[df.g != "a"]).params, rtol=1e-6)


def test_a_dot_leaves_out_the_weights():
    df = load_visits()[["time", "status", "x", "w"]]
    assert haftreg.cox(S + ".", df, weights="w").params.index.tolist() == ["x"]


def test_bad_weights_and_levels_are_refused():
    with pytest.raises(DataError, match="weights are negative"):
        haftreg.cox(S + "g", load_visits(), weights="x")
    with pytest.raises(HaftError, match="level must be"):
        haftreg.cox(S + "g", load_visits()).conf_int(level=95)


def test_a_maximum_that_lifelines_overshoots_is_found():
    (case,), time = COXPH["overshoot"], np.arange(1, 41)
    fit = haftreg.cox("time ~ x", {"time": time, "x": np.isin(time, (1, 3)).astype(float)})
    assert fit.converged
    assert_allclose([fit.params["x"], fit.bse["x"]], [case["beta"], case["se"]], rtol=1e-6)
    assert fit.fitter.log_likelihood_ratio_test().test_statistic == pytest.approx(case["lr"])
