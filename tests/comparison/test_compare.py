"""Comparisons."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from tests.support import S, fit_visits, simulate

lifelines = pytest.mark.lifelines


@lifelines
@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic"])
@pytest.mark.parametrize(
    "response",
    [
        "Surv(time, status)",
        "Surv(time / 3, time, status)",
        "Surv(time, status, type='left')",
        "Surv(lower, upper, type='interval2')",
    ],
)
@pytest.mark.filterwarnings("ignore:CPH is left out")
def test_lifelines_fits_the_same_rows_and_columns(dist, response):
    fit = fit_visits(dist, response, weights=np.arange(150) % 3)
    comparison, constant = fit.compare(), fit.update(". ~ . | 1")
    table = comparison.coefficients["AFT"]
    assert_allclose(table["beta"], constant.beta, rtol=1e-4)
    assert_allclose(table["beta_se"], constant.bse["location"], rtol=1e-4)
    assert_allclose(
        table[["gamma", "gamma_se"]].iloc[0],
        [constant.gamma.iloc[0], constant.bse.iloc[-1]],
        rtol=1e-4,
    )
    assert comparison.statistics.loc["AFT", "aic"] == pytest.approx(constant.aic, abs=1e-6)
    assert ("CPH" in comparison.statistics.index) == ("type" not in response)
    assert ("CPH is left out" in str(comparison)) == ("type" in response)


@lifelines
def test_a_model_that_lifelines_lacks_or_fails_at(monkeypatch):
    import lifelines

    with pytest.warns(DataWarning, match="no AFT regression for dist='logt'"):
        assert fit_visits("logt").compare().statistics.index.tolist() == ["CPH", "HAFT"]
    monkeypatch.setattr(lifelines.CoxPHFitter, "fit", lambda *_, **__: 1 / 0)
    with pytest.warns(DataWarning, match="CPH is left out. lifelines failed: division by zero"):
        assert fit_visits("weibull").compare().statistics.index.tolist() == ["AFT", "HAFT"]


@lifelines
def test_a_users_own_lifelines_fit():
    import lifelines

    df = simulate()
    theirs = lifelines.WeibullAFTFitter().fit(
        df, "time", "status", formula="g * x + I(z**2)", ancillary="x"
    )
    ours = haft(S + "x * g + I(z^2) | x", df, dist="weibull")
    comparison = haftreg.compare({"theirs": theirs, "ours": ours, "cox": haftreg.cox(S + "x", df)})
    assert_allclose(comparison.coefficients["theirs"], comparison.coefficients["ours"], atol=1e-4)
    assert_allclose(*comparison.statistics["concordance"][:2], atol=1e-3)
    assert comparison.statistics["likelihood"].tolist() == ["full", "full", "partial"]
    text = " ".join(str(comparison).split())
    assert "sign runs the other way" in text and "not comparable" in text


def test_the_layout_of_the_table():
    df = load_colon()
    comparison = haftreg.compare(
        {"a": haft(S + "age * sex", df), "b": haft(S + "sex * age + nodes | surg", df)}
    )
    table = comparison.coefficients
    assert table.index.tolist() == [
        "Intercept",
        "age",
        "sex[T.male]",
        "nodes",
        "surg[T.long]",
        "age:sex[T.male]",
    ]
    assert table["b"].columns.tolist() == ["beta", "beta_se", "gamma", "gamma_se"]
    assert "| nodes | . | . | . | . | -0." in comparison.to_markdown()
    assert r"\multicolumn{4}{c}{b}" in comparison.to_latex()


def test_different_rows_and_other_objects():
    df = simulate()
    for other in (
        haft(S + "x", df[1:]),
        haft("Surv(time / 7, status) ~ x", df),
        haft(S + "x", df, weights=df.z**2),
    ):
        with pytest.warns(DataWarning, match="different rows, responses or weights"):
            haftreg.compare({"a": haft(S + "x", df), "b": other})
    with pytest.raises(HaftError, match="Cannot compare a DataFrame"):
        haftreg.compare({"a": df})


def test_without_lifelines(monkeypatch):
    monkeypatch.setitem(sys.modules, "lifelines", None)
    for call in (lambda: haftreg.cox(S + "x", simulate()), haft(S + "x", simulate()).compare):
        with pytest.raises(ImportError, match="pip install lifelines"):
            call()
