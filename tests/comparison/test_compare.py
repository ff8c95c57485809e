"""Comparisons."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_colon, load_heart, load_lung
from tests.report.reading import FORMS, compile_latex, needs_latex, numbers_of, prose, rows_of
from tests.support import COX, PAPER, S, fit_visits, simulate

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
    assert "sign is the opposite" in text and "not comparable" in text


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


@lifelines
@pytest.mark.parametrize("form", FORMS)
def test_the_printed_figures_are_survivals(form):
    # coxph and survreg of Surv(time, status) ~ age + sex on lung, in survival 3.5-3.
    comparison = haft(S + "age + sex", load_lung(), dist="weibull").compare()
    assert numbers_of(comparison, form, "sex") == [-0.513, 0.167, 0.382, 0.127, 0.382, 0.127]
    assert sorted(numbers_of(comparison, form, "Intercept")) == sorted(
        [6.275, 0.481, -0.565, 0.124] * 2
    )
    assert rows_of(comparison, form, "CPH Cox") == ["228 2 -742.85* 1489.7* 1495.9* 0.603"]
    assert rows_of(comparison, form, "AFT (haftreg) Weibull") == [
        "228 4 -1147.05 2302.1 2315.8 0.603"
    ]
    assert "HAFT" not in str(comparison)
    assert comparison.statistics.index.tolist() == ["CPH", "AFT", "HAFT"]


@lifelines
@needs_latex
def test_table_3_fits_the_page():
    df = load_colon()
    fits = {"CPH": haftreg.cox(S + COX, df), "AFT": haft(S + PAPER, df)}
    comparison = haftreg.compare({**fits, "HAFT": haft(S + PAPER + " | rx", df)})
    assert compile_latex(comparison) == []
    assert max(map(len, str(comparison).splitlines())) <= 100
    for form in ("text", "latex"):
        for term, row in comparison.coefficients.iterrows():
            printed = sorted(numbers_of(comparison, form, term))
            assert_allclose(printed, sorted(row.dropna()), atol=5e-4)


@lifelines
def test_a_penalized_fit_is_marked():
    import lifelines

    df = simulate()
    fits = {
        name: fitter(penalizer=0.5).fit(df, "time", "status", formula="x")
        for name, fitter in (("aft", lifelines.WeibullAFTFitter), ("cox", lifelines.CoxPHFitter))
    }
    comparison = haftreg.compare({**fits, "ours": haft(S + "x", df)})
    assert comparison.statistics["likelihood"].tolist() == ["penalized", "penalized", "full"]
    for criterion in ("aic", "bic"):
        assert comparison.statistics[criterion].isna().tolist() == [True, True, False]
    assert f"{fits['aft'].log_likelihood_:.2f}†" in str(comparison)
    assert "† A penalized fit" in str(comparison)


@lifelines
def test_the_peers_of_a_corrected_fit_and_of_a_cure_fit():
    plain = haft(S + "nodes", load_colon())
    for fit, note in [
        (plain.update(reml=True), "those of the maximum-likelihood fit"),
        (plain.update("cure ~ rx + nodes"), "no cured fraction in CPH and AFT"),
    ]:
        comparison = fit.compare()
        for key, expected in (("AFT", plain), ("HAFT", fit)):
            errors = comparison.coefficients[key, "beta_se"].dropna()
            assert_allclose(errors, expected.bse["location"], rtol=1e-5)
            assert comparison.statistics.loc[key, "aic"] == pytest.approx(expected.aic)
        assert note in prose(comparison)


@lifelines
@pytest.mark.parametrize(("robust", "se"), [(False, 0.312085), (True, 0.314151)])
def test_the_peers_of_a_fit_with_changing_covariates(robust, se):
    # coxph(Surv(start, stop, event) ~ age + transplant, heart), and with cluster = id.
    formula = "Surv(start, stop, event) ~ age + transplant"
    fit = haft(formula, load_heart(), id="id", robust=robust)
    with pytest.warns(DataWarning, match="AFT is left out.*each row as a subject"):
        comparison = fit.compare()
    found = comparison.coefficients["CPH"].loc["transplant"]
    assert_allclose(found, [-0.004178, se], atol=1e-6)
    assert comparison.statistics["nobs"].tolist() == [103, 103]
    assert np.isnan(comparison.statistics.loc["HAFT", "concordance"])
