"""The table of effects: curves, interactions, hazard ratios and activation energies."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_capacitor, load_colon, load_heart, load_rats
from tests.report.reading import FORMS, numbers_of, prose, rows_of
from tests.support import REFERENCE, S, gradient, load_visits, simulate

DF, COLON, CAPACITOR = simulate(), load_colon(), load_capacitor()
SURVREG = json.loads((REFERENCE / "effects.json").read_text(encoding="utf-8"))
RATIO = ["estimate", "lower", "upper"]
HAZARD_RATIO = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
Z = stats.norm.ppf([0.5, 0.025, 0.975])


def row(table, term, level, columns=RATIO, part="location"):
    frame = table.to_frame().reset_index()
    (found,) = frame.query("part == @part and term == @term and level == @level")[
        columns
    ].to_numpy()
    return found


def levels(table, term):
    return table.to_frame().reset_index().query("term == @term and level != ''")["level"].tolist()


def p_of(table, label):
    return rows_of(table, "text", label)[0].removesuffix("†")


@pytest.mark.parametrize("case", SURVREG, ids=lambda case: case["terms"])
def test_the_ratios_and_tests_are_survregs(case):
    data = COLON if case["data"] == "colon" else CAPACITOR
    table = haft(S + case["terms"], data, dist="weibull", robust=case["robust"]).effects()
    for each in case["rows"]:
        assert_allclose(row(table, *each["row"]), each["time"], rtol=1e-6)
        assert_allclose(row(table, *each["row"], HAZARD_RATIO), each["hazard"], rtol=1e-6)
    for label, p in case["p"].items():
        assert p_of(table, label) == ("<0.001" if p < 0.001 else f"{p:.3f}")
    assert not re.search(r"\w\(|\*", str(table))
    assert table.to_frame().columns.tolist() == ["level", "measure", *RATIO, "p", *HAZARD_RATIO]


@pytest.mark.parametrize("form", FORMS)
def test_a_life_test_as_it_is_printed(form):
    case = SURVREG[-1]
    table = haft(S + case["terms"], CAPACITOR, dist="weibull").effects(digits=3)
    assert_allclose(numbers_of(table, form, "Activation energy (eV)"), case["energy"], atol=5e-4)
    for each in case["rows"]:
        expected = [*each["time"], *each["hazard"]]
        assert_allclose(numbers_of(table, form, each["row"][1]), expected, atol=5e-4)
    assert rows_of(table, form, "170") == rows_of(table, form, "200") == ["reference reference"]


def test_an_activation_energy_within_each_level_is_that_of_least_squares():
    df = CAPACITOR.assign(
        high=CAPACITOR.voltage > 260, u=11604.518 / (CAPACITOR.temperature + 273.15)
    )
    limits = smf.ols("np.log(time) ~ high / u", df).fit().conf_int()
    table = haft("time ~ high * arrhenius(temperature)", df, reml=True).effects()
    for level in (False, True):
        found = row(table, "temperature", f"Activation energy (eV); high: {level}")
        assert_allclose(found[1:], limits.loc[f"high[{level}]:u"], rtol=1e-6)


def test_what_is_no_activation_energy():
    for terms, dist in [
        ("voltage | arrhenius(temperature)", "weibull"),
        ("arrhenius(temperature)", "gaussian"),
        ("arrhenius(voltage) + log(voltage)", "weibull"),
    ]:
        assert "ctivation" not in str(haft(S + terms, CAPACITOR, dist=dist).effects())

    def arrhenius(kelvin):
        return 1000 / kelvin

    text = str(haft(S + "arrhenius(temperature)", CAPACITOR).effects())
    assert "ctivation" not in text and "Arrhenius" not in text


def test_an_exponentials_hazard_ratio_is_the_ratio_of_the_rates():
    totals = DF.groupby("g")[["status", "time"]].sum()
    rates, se = totals.status / totals.time, np.sqrt((1 / totals.status[["a", "b"]]).sum())
    table = haft(S + "g", DF, dist="exponential").effects()
    assert_allclose(row(table, "g", "b", HAZARD_RATIO), rates.b / rates.a * np.exp(Z * se))


def test_with_a_fixed_shape_the_hazard_ratio_is_a_power_of_the_time_ratio():
    table = haft(S + "x | 0 + offset(-2 * log(3))", DF, dist="weibull").effects()
    assert_allclose(row(table, "x", "", HAZARD_RATIO), row(table, "x", "")[[0, 2, 1]] ** -3)


def test_a_random_intercepts_hazard_ratio_is_within_a_group():
    fit = haft(S + "rx + (1 | litter)", load_rats(), dist="weibull")
    j, k = fit.params.index.get_locs(["location", "rx"])[0], len(fit.beta)

    def log_ratio(params):
        return -params[j] / np.exp(params[k] / 2)

    params = fit.params.to_numpy()
    slopes = gradient(log_ratio, params)
    expected = np.exp(log_ratio(params) + Z * np.sqrt(slopes @ fit.cov_params() @ slopes))
    assert_allclose(row(fit.effects(), "rx", "", HAZARD_RATIO), expected)
    assert "proportional within a group" in prose(fit.effects())


def test_no_hazard_ratio_where_hazards_are_not_proportional():
    for fit in [
        haft(S + "x", DF),
        haft(S + "x | g", DF, dist="weibull"),
        haft(S + "x | offset(z / 9)", DF, dist="weibull"),
        haft(S + "x", DF, dist="weibull", flexible=True),
        haft(S + "sex | cure ~ 1", COLON, dist="weibull"),
        haft("Surv(start, stop, event) ~ transplant", load_heart(), id="id", dist="weibull"),
    ]:
        assert "azard" not in str(fit.effects()) and "hazard_ratio" not in fit.effects().to_frame()


def pooled():
    noise = np.random.default_rng(1).normal(size=(3, 200))
    return haftreg.pool(
        [haft(S + "g * (x + I(x^2))", DF.assign(x=DF.x + e / 3), dist="weibull") for e in noise]
    )


FITS = {
    "smooth": lambda: haft(S + "g + s(x, by=g, k=5)", DF, dist="weibull"),
    "aliased line": lambda: haft(S + "g + s(x, k=4) + s(x, by=g, k=4)", DF),
    "reml": lambda: haft(S + "g * ns(x, 2)", DF, dist="weibull", reml=True),
    "cluster": lambda: haft(S + "g * poly(x, 2)", DF, cluster=np.arange(200) // 4),
    "flexible": lambda: haft(S + "g * exp(x)", DF, flexible=True),
    "offset": lambda: haft(S + "g * x + offset(x^2 / 9)", DF, dist="weibull"),
    "product": lambda: haft(S + "g + x + I(x * (g == 'b'))", DF, dist="loglogistic"),
    "coding": lambda: haft(S + "0 + C(g, Sum) / ns(x, 2)", DF, dist="gengamma"),
    "entry": lambda: haft("Surv(time / 9 * (z > 0), time, status) ~ g * x", DF, dist="weibull"),
    "intervals": lambda: haft(
        "Surv(lower, upper, type='interval2') ~ g * x", load_visits(), dist="weibull", weights="w"
    ),
    "pooled": pooled,
}


@pytest.mark.parametrize("name", FITS)
def test_the_ratios_are_those_of_the_predictions(name):
    fit = FITS[name]()
    table = fit.effects(at={"x": [0.5, -1], "g": ["b", "a"]})
    assert "not estimable" not in str(fit.effects(at={"x": [0.5, -1]}))
    base = {"x": 0.5, "g": "b"}
    for term, level, other in [("x", "-1; g: b", {"x": -1}), ("g", "a; x: 0.5", {"g": "a"})]:
        contrast = fit.contrast({**base, **other}, base, measure="ratio")
        # A pooled prediction has degrees of freedom of its own.
        columns = RATIO[:1] if name == "pooled" else RATIO
        assert_allclose(row(table, term, level, columns), contrast[columns].iloc[0], rtol=1e-6)
        if "hazard_ratio" in table.to_frame():
            hazards = fit.predict_hazard(pd.DataFrame([base, {**base, **other}]), [1, 4])
            first, second = hazards["estimate"].to_numpy().reshape(2, 2)
            assert_allclose(second / first, row(table, term, level, HAZARD_RATIO)[0])


def test_a_pooled_ratio_has_rubins_interval():
    noise = np.random.default_rng(1).normal(size=(5, 200))
    fits = [haft(S + "x + I(x^2)", DF.assign(x=DF.x + e / 3)) for e in noise]
    w, fit = np.array([0, 2, 4, 0]), haftreg.pool(fits)
    each = np.array([w @ f.params for f in fits])
    se = np.sqrt(np.mean([w @ f.cov_params() @ w for f in fits]) + 1.2 * each.var(ddof=1))
    found = np.log(row(fit.effects(at={"x": [0, 2]}), "x", "2"))
    assert found[0] == pytest.approx(each.mean()) and found[2] - found[0] > Z[2] * se
    assert_allclose(found, fit.linear_combination(w)[RATIO].iloc[0])


def test_a_curve_in_one_part_has_the_same_values_in_the_others():
    fit = haft(S + "log1p(nodes) | nodes | cure ~ sex * ns(nodes, 2)", COLON)
    table, people = fit.effects(), fit.predict_parameters({"nodes": [1, 5], "sex": ["male"] * 2})
    odds = people["cure"] / (1 - people["cure"])
    assert row(table, "nodes", "5")[0] == pytest.approx(np.exp(people["location"].diff()[1]))
    assert row(table, "nodes", "5", part="scale")[0] == pytest.approx(
        people.scale[1] / people.scale[0]
    )
    assert row(table, "nodes", "5; sex: male", part="cure")[0] == pytest.approx(odds[1] / odds[0])


def test_the_quartiles_count_a_weight_as_that_many_rows():
    df = DF.assign(w=1 + 3 * (DF.x > 0))
    repeated = df.loc[df.index.repeat(df.w)]
    table = haft(S + "exp(x)", df, weights="w").effects()
    expected = np.quantile(repeated.x, [0.25, 0.5, 0.75], method="inverted_cdf")
    assert_allclose(np.array(levels(table, "x"), float), expected, atol=0.005)
    assert levels(table, "x") == levels(haft(S + "exp(x)", repeated).effects(), "x")


def test_the_quartiles_count_each_subject_once():
    heart = load_heart()
    fit = haft("Surv(start, stop, event) ~ ns(age, 2) * transplant", heart, id="id")
    ages = np.quantile(heart.groupby("id").age.first(), [0.25, 0.5, 0.75], method="inverted_cdf")
    found = [
        float(level.split(": ")[1]) for level in levels(fit.effects(), "transplant") if ":" in level
    ]
    assert_allclose(found, ages, atol=0.05)


def test_a_duration_is_shown_in_days():
    days = COLON.assign(age=pd.to_timedelta(COLON.age, unit="D"))
    tables = [haft(S + "sex * ns(age, 2)", data).effects().to_frame() for data in (days, COLON)]
    pd.testing.assert_frame_equal(*tables)


def test_a_score_is_shown_at_its_levels():
    fit = haft(S + "as.numeric(differ)", COLON)
    assert row(fit.effects(), "differ", "poor")[0] == pytest.approx(np.exp(2 * fit.beta.iloc[1]))
    assert "Functional form: differ, linear trend." in prose(fit.effects())


def test_forms_that_differ_between_the_parts_are_told_apart():
    same, different = (haft(S + f"ns(age, 2) | {x}", COLON) for x in ("ns(age, 2)", "log(age)"))
    assert "Functional form: age, natural cubic spline." in prose(same.effects())
    assert (
        "age, natural cubic spline for the time ratio and logarithm for the sigma ratio."
        in prose(different.effects())
    )


def test_a_column_that_is_mostly_zero_still_has_ratios():
    dose = np.where(DF.index < 20, DF.index, 0)
    table = haft(S + "sqrt(dose)", DF.assign(dose=dose)).effects()
    assert levels(table, "dose") == ["0", "4", "9", "14"] and "quartiles" not in str(table)


@pytest.mark.parametrize(
    ("term", "heading"),
    [
        ("I(`the dose`/10)", "Dose, per 10 units"),
        ("log2(`the dose`)", "Dose, per doubling"),
        ("scale(`the dose`)", "Dose, per SD"),
        ("center(`the dose`)", "Dose"),
        ("Q('the dose')", "Dose"),
        ("log(`the dose`)", "Log dose"),
    ],
)
def test_a_number_with_a_unit_keeps_one_ratio(term, heading):
    fit = haft(S + term, DF.assign(**{"the dose": np.exp(DF.x)}))
    words = {"the dose": "Dose"} | ({term: heading} if heading == "Log dose" else {})
    table = fit.effects(labels=words, digits=4)
    assert numbers_of(table, "text", heading)[0] == pytest.approx(
        np.exp(fit.beta.iloc[1]), abs=5e-5
    )
    assert len(table.to_frame()) == 1


def test_a_chosen_reference_holds_in_an_interaction():
    for terms in ("relevel(g, 'b') * x", "relevel(g, 'b') + s(x, by=g, k=4)"):
        assert rows_of(haft(S + terms, DF).effects(), "text", "b") == ["reference"]


def test_a_label_for_a_level_is_not_given_to_a_number():
    fit = haft(S + "log1p(nodes) + C(perfor) + obstruct * sex", COLON)
    table = fit.effects(labels={1: "Yes", "obstruct": {1: "Blocked"}})
    assert levels(table, "nodes") == ["1", "2", "5"] and levels(table, "perfor") == ["0", "Yes"]
    assert levels(table, "sex")[-1] == "male; obstruct: Blocked"


@pytest.mark.parametrize("terms", ["g / x", "g + s(x, by=g, k=4)", "g + x + s(x, by=g, k=4)"])
def test_without_its_margin_an_interaction_has_no_test(terms):
    table = haft(S + terms, DF).effects()
    assert (
        p_of(table, "g") == "no test"
        and p_of(table, "x") == "<0.001"
        and "\N{MULTIPLICATION SIGN}" not in str(table)
    )


def test_a_slope_for_each_level_beside_a_spline_is_tested():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft("time ~ g + ns(x, 3) + g:x", DF, reml=True)
    knots = np.quantile(DF.x, [1 / 3, 2 / 3]).tolist()
    curve = f"np.log(time) ~ g + cr(x, knots={knots}, constraints='center')"
    slopes = "I(x * (g == 'b')) + I(x * (g == 'c'))"
    _, p, _ = smf.ols(f"{curve} + {slopes}", DF).fit().compare_f_test(smf.ols(curve, DF).fit())
    assert p_of(fit.effects(), "g \N{MULTIPLICATION SIGN} x") == f"{p:.3f}"
    ols = smf.ols(f"{curve} + {slopes}", DF).fit()
    expected = ols.predict(pd.DataFrame({"g": "c", "x": [0, 1]})).diff()[1]
    assert row(fit.effects(at={"x": [0, 1]}), "x", "1; g: c")[0] == pytest.approx(np.exp(expected))


def test_an_empty_cell_is_not_estimable():
    df = DF.assign(h=np.where((DF.z > 0) & (DF.g != "c"), "v", "u"))
    with pytest.warns(DataWarning, match="Aliased"):
        table = haft("time ~ g * h", df, dist="weibull").effects()
    assert rows_of(table, "text", "g: c") == ["not estimable not estimable"]
    assert len(numbers_of(table, "text", "g: b")) == 6


def test_what_has_no_ratio_has_a_mark():
    df = DF.assign(k=np.arange(200) % 25, status=1)
    for terms, label in [("ridge(x, z)", "ridge(x, z)"), ("C(k) * x", "x")]:
        table = haft(S + terms, df).effects()
        assert rows_of(table, "text", label)[0].startswith("* ") and "no single" in prose(table)
    assert levels(haft(S + "C(k) * x", df).effects(at={"k": [3, 4]}), "x") == ["k: 3", "k: 4"]


def test_a_loaded_fit_asks_for_the_values_that_it_lacks(tmp_path):
    fit = haft(S + "rx * sex + ns(age, 2) + log1p(nodes)", COLON, dist="weibull")
    fit.save(tmp_path / "fit.json")
    loaded, at = haftreg.load(tmp_path / "fit.json"), {"age": [50, 70], "nodes": [1, 4]}
    assert str(loaded.effects(at=at)) == str(fit.effects(at=at))
    with pytest.warns(DataWarning, match=r"quartiles of 'age', so .* at=\{'age': \[\.\.\.\]\}"):
        table = loaded.effects()
    assert rows_of(table, "text", "age")[0].startswith("* ")
    assert numbers_of(table, "text", "log1p(nodes)")[0] == round(
        np.exp(fit.beta["log1p(nodes)"]), 2
    )
    assert rows_of(table, "text", "sex: male") == rows_of(fit.effects(), "text", "sex: male")


def test_a_value_beyond_a_spline_gets_one_warning():
    with pytest.warns(DataWarning, match="extrapolated") as caught:
        haft(S + "g * ns(x, 2)", DF).effects(at={"x": [0, 9]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([50, 60], "maps a column to two or more values"),
        ({"agee": [50, 60]}, "Did you mean 'age'"),
        ({"time": [50, 60]}, "not among the columns"),
        *(
            ({"age": bad}, "two or more different")
            for bad in (50, [50], [5, 5.0], [5, None], "56", {5, 6}, [[5], [6]])
        ),
        ({"age": ["young", "old"]}, "must give 'age' numbers"),
        ({"age": [50, np.inf]}, "value of 'age' that cannot be used"),
        ({"nodes": [1, -2]}, "value of 'nodes' that cannot be used.*undefined"),
        ({"rx": ["Obs", "Placebo"]}, "value of 'rx' that cannot be used.*Placebo"),
    ],
)
def test_bad_values(at, message):
    with pytest.raises(HaftError, match=message):
        haft(S + "rx + age + log1p(nodes)", COLON).effects(at=at)


def test_a_row_has_one_number_format():
    table = haft(S + "x | x", DF.assign(x=DF.x * 1000)).effects()
    (cells,) = rows_of(table, "text", "x")
    intervals = " ".join(re.findall(r"\S+ \(.*?\)", cells))
    assert {len(decimals) for decimals in re.findall(r"\.(\d+)", intervals)} == {4}
