"""The table of effects."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import ConvergenceWarning, DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from tests.report.reading import FORMS, compile_latex, needs_latex, numbers_of, prose, rows_of
from tests.support import PAPER, S, simulate

DF = simulate()
COLON = load_colon()


def wald_p(fit, part, names):
    keys = [(part, name) for name in names]
    b, V = fit.params[keys].to_numpy(), fit.cov_params().loc[keys, keys].to_numpy()
    return stats.chi2.sf(b @ np.linalg.solve(V, b), len(b))


@pytest.mark.parametrize("form", FORMS)
def test_the_printed_ratios_are_those_of_least_squares(form):
    ols = smf.ols("np.log(time) ~ g + z", DF).fit()
    shrink = ols.df_resid / ols.nobs  # Maximum likelihood divides by n.
    table = haft("time ~ g + z", DF).effects(digits=3, level=0.9)

    def ratio(name):
        limits = ols.params[name] + stats.norm.ppf([0.5, 0.05, 0.95]) * ols.bse[name] * shrink**0.5
        return np.exp(limits).tolist()

    def p(names):
        return stats.chi2.sf(ols.f_test(names).fvalue * len(names) / shrink, len(names))

    assert rows_of(table, form, "a") == ["reference"]
    assert_allclose(numbers_of(table, form, "b"), ratio("g[T.b]"), atol=5e-4)
    assert_allclose(numbers_of(table, form, "c"), ratio("g[T.c]"), atol=5e-4)
    assert_allclose(numbers_of(table, form, "z"), [*ratio("z"), p(["z"])], atol=5e-4)
    assert_allclose(numbers_of(table, form, "g"), [p(["g[T.b]", "g[T.c]"])], atol=5e-4)
    assert rows_of(table, form, "Time ratio (90% CI)") == ["p"]


def test_each_part_has_its_own_measure():
    fit = haft(S + "nodes | sex | cure ~ rx + nodes", COLON)
    table, limits = fit.effects(), fit.conf_int()
    frame = table.to_frame().set_index("level", append=True)
    people = {"nodes": [1, 2, 1], "sex": ["female", "female", "male"], "rx": ["Obs", "Obs", "Lev"]}
    parameters = fit.predict_parameters(people)
    odds = parameters["cure"] / (1 - parameters["cure"])
    for key, name, expected, power in [
        (("location", "nodes", ""), "nodes", np.exp(parameters["location"].diff()[1]), 1),
        (("scale", "sex", "male"), "sex[T.male]", parameters.scale[2] / parameters.scale[0], 0.5),
        (("cure", "nodes", ""), "nodes", odds[1] / odds[0], 1),
        (("cure", "rx", "Lev"), "rx[T.Lev]", odds[2] / odds[0], 1),
    ]:
        ends = np.exp(power * limits.loc[key[0], name])
        assert_allclose(frame.loc[key].tolist()[1:4], [expected, *ends])
    assert frame["measure"].unique().tolist() == ["Time ratio", "Sigma ratio", "Odds ratio of cure"]
    assert "those of the uncured" in prose(table)


@pytest.mark.parametrize("terms", ["C(g, Sum)", "C(g, Helmert)", "C(g, Poly)", "0 + g"])
def test_the_coding_of_a_factor_changes_nothing(terms):
    expected = haft(S + "g + x | g", DF).effects().to_frame()
    found = haft(S + f"{terms} + x | {terms}", DF).effects().to_frame()
    assert found.index.equals(expected.index) and found["level"].tolist()[:3] == ["a", "b", "c"]
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-6)


@pytest.mark.parametrize("term", ["C(g, Treatment('b'))", "relevel(g, 'b')"])
def test_a_chosen_reference(term):
    table = haft(S + term, DF).effects()
    assert rows_of(table, "text", "b") == ["reference"]
    expected = np.exp(-haft(S + "g", DF).beta["g[T.b]"])
    assert numbers_of(table, "text", "a")[0] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x^2)",
        "g * x",
        "g / x",
        "ns(x, df=3)",
        "poly(x, 2)",
        "poly(x, 1)",
        "x + offset(x / 2)",
    ],
)
def test_a_term_keeps_its_row_of_the_frame_where_it_has_no_single_ratio(terms):
    frame = haft(S + f"{terms} + z", DF).effects().to_frame().loc["location"]
    of_terms = frame[frame["level"] == ""]
    assert of_terms["estimate"].dropna().index.tolist() == ["z"]
    assert len(of_terms) > 1 and of_terms["p"].notna().all()
    assert frame.drop(index="z")["lower"].notna().sum() >= 2


def test_a_term_is_tested_with_those_that_are_built_on_it():
    fit = haft(S + "g * z + I(z^2)", DF, cluster=np.arange(200) // 4)
    p = fit.effects().to_frame().query("level == ''").loc["location", "p"]
    products = ["g[T.b]:z", "g[T.c]:z"]
    assert p["z"] == pytest.approx(wald_p(fit, "location", ["z", "I(z^2)", *products]))
    assert p["g"] == pytest.approx(wald_p(fit, "location", ["g[T.b]", "g[T.c]", *products]))
    assert p["I(z^2)"] == pytest.approx(wald_p(fit, "location", ["I(z^2)"]))
    assert p.iloc[-1] == pytest.approx(wald_p(fit, "location", products))
    moved = haft(S + "0 + g * z + I(z^2)", DF.assign(z=DF.z + 9), cluster=np.arange(200) // 4)
    assert_allclose(moved.effects().to_frame().query("level == ''")["p"], p, rtol=1e-6)
    assert rows_of(fit.effects(), "text", "z") == [f"{p['z']:.3f}†"]


def test_a_family_on_the_natural_scale_has_differences():
    ols = smf.ols("time ~ z", DF).fit()
    table = haft("time ~ z", DF, dist="gaussian").effects()
    assert numbers_of(table, "latex", "z")[0] == pytest.approx(ols.params["z"], abs=0.005)
    assert "Difference in time" in str(table) and "ratio" not in str(table)


def test_labels():
    df = DF.assign(k=np.arange(200) % 2, dose=np.exp(DF.z))
    fit = haft(S + "g + C(k) + log(dose)", df)
    labels = {"g": "Arm", "a": "Placebo", ("k", 0): "No", "k": {1: "Yes"}, "dose": "Dose", "x": "X"}
    frame = fit.effects(labels=labels).to_frame().loc["location"]
    assert frame.index.unique().tolist() == ["Arm", "k", "log(Dose)", "Dose"]
    assert frame["level"].tolist()[:6] == ["Placebo", "b", "c", "No", "Yes", ""]
    with pytest.warns(DataWarning, match="'dosse', which is not in the table. Did you mean 'dose'"):
        fit.effects(labels={"dosse": "Dose"})
    for bad in (["g"], {"g": 1}):
        with pytest.raises(HaftError, match="maps columns and levels to words"):
            fit.effects(labels=bad)


def test_rounding_hides_no_effect():
    fit = haft(S + "x + z", DF.assign(x=DF.x * 1000, z=-DF.z / 200))
    frame = fit.effects().to_frame().loc["location"]
    _, lower, upper, _ = numbers_of(fit.effects(), "text", "x")
    assert lower < upper and upper == pytest.approx(frame.loc["x", "upper"], abs=1e-4)
    assert_allclose(numbers_of(fit.effects(), "text", "z")[:3], frame.loc["z"].tolist()[2:5], 0.05)


def test_what_cannot_be_estimated():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "x + twice + z", DF.assign(twice=2 * DF.x))
    assert rows_of(fit.effects(), "text", "twice") == ["not estimable no test"]
    assert fit.effects().to_frame()["estimate"].isna().tolist() == [True, True, False]
    with pytest.warns(ConvergenceWarning):
        fit = haft(S + "g", DF.assign(status=DF.status * (DF.g != "c")))
    assert str(fit.effects()).index("did not converge") < str(fit.effects()).index("reference")
    with pytest.raises(HaftError, match="no terms"):
        haft(S + "1", DF).effects()
    with pytest.raises(HaftError, match="digits must be a whole number"):
        fit.effects(digits=1.5)


@needs_latex
def test_it_fits_the_page():
    labels = {
        "nodes": "Number of lymph nodes with detectable cancer, " * 3,
        "Obs": "W" * 70,
        "Lev": "κ/λ ≥ 2 µg/L, Δ 5 °C",
    }
    tables = [
        haft(S + PAPER + " | rx", COLON).effects(),
        haft(S + "rx + nodes | rx | cure ~ rx + nodes", COLON).effects(labels=labels, digits=3),
        haft(S + "C(k)", DF.assign(k=np.arange(200) % 70, status=1)).effects(),
    ]
    assert compile_latex(*tables) == []
    assert max(len(line) for table in tables for line in str(table).splitlines()) <= 100


def test_a_corrected_fit_has_the_f_test_of_least_squares():
    ols = smf.ols("np.log(time) ~ g", DF[:20]).fit()
    frame = haft("time ~ g", DF[:20], reml=True).effects().to_frame()
    assert_allclose(frame["p"], ols.f_pvalue)
    assert_allclose(frame[["lower", "upper"]][1:], np.exp(ols.conf_int()[1:]))


@pytest.mark.parametrize("intercept", ["1", "0"])
def test_true_or_false_is_a_factor(intercept):
    df = DF.assign(high=DF.x > 0)
    expected = haft(S + "C(high) | C(high)", df).effects().to_frame()
    fit = haft(S + f"{intercept} + high | {intercept} + high", df)
    assert fit.effects().to_frame()["level"].tolist() == ["False", "True", "False", "True"]
    assert_allclose(fit.effects().to_frame().iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-6)
