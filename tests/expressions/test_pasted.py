"""Formulas pasted from R. The figures are those of survreg(dist = "lognormal") in R 4.2."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataError, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_lung
from tests.support import assert_same_fit

L = "Surv(time, dead) ~ "
START = pd.Timestamp("2020-01-01")
D = load_lung().assign(
    dead=lambda d: d.status == 2,
    female=lambda d: d.sex == 2,
    tdeath=lambda d: d.time.where(d.dead),
    vital=lambda d: d.dead.map({True: "Dead", False: "Alive"}),
    band=lambda d: pd.cut(d.age, [0, 55, 68, 100], labels=["young", "middle", "old"]),
    start=lambda d: START + pd.to_timedelta(d.index, "D"),
    end=lambda d: d.start + pd.to_timedelta(d.time, "D"),
)
BY_SEX = -1162.616019

SURVREG = [
    ("I(10 * age %/% 10)", 228, -1163.9306),
    ("age %in% factor(sex)", 228, -1158.2748),
    ("0 + female", 228, -1162.6160),
    ("female:age", 228, -1158.2748),
    ("factor(sex):ns(age, df=3)", 228, -1156.3155),
    ("bs(age, knots=c(70, 55))", 228, -1162.0640),
    ("ns(age, df=3, Boundary.knots=c(45, 75))", 228, -1163.3673),
    ("bs(age, df=5, Boundary.knots=c(45, 75))", 228, -1161.9587),
    ("0 + ns(age, df=2)", 228, -1258.5796),
    ("ns(age)", 228, -1164.3562),
    ("ns(age, df=1)", 228, -1164.3562),
    ("splines::ns(age, 2)", 228, -1163.9814),
    ("bs(age, knots=60)", 228, -1162.5164),
    ("pmin(meal.cal, 10 * age, na.rm=TRUE)", 228, -1169.2160),
    ("factor(ph.ecog > 0, ordered=TRUE)", 227, -1160.6866),
    ("ifelse(age > 50, ifelse(female, 'a', 'b'), NA)", 202, -1047.6871),
    ("I(ph.ecog %in% c(1:3))", 228, -1167.1378),
    ("(age > 60)", 228, -1165.9371),
    ("ifelse(is.na(meal.cal), mean(meal.cal, na.rm=TRUE), meal.cal)", 228, -1167.7815),
    ("ifelse(is.na(meal.cal), mean(meal.cal), meal.cal)", 181, -944.1103),
    ("I(female & wt.loss > 5)", 224, -1140.2111),
    ("ifelse(female, wt.loss, 0)", 224, -1140.0581),
    ("0 + cut(age, c(30, 60, 70, 90), labels=FALSE)", 228, -1342.0517),
    ("cut(age, c(39, 60, 82), right=FALSE, include.lowest=TRUE)", 228, -1165.7913),
    ("cut(age, c(50, 60, 70))", 156, -787.8455),
    ("cut(age, quantile(age))", 226, -1164.5184),
    ("age:ph.karno + age:factor(sex)", 227, -1157.3106),
    ("I(sex == '2')", 228, -1162.6160),
    ("round(age / 200, 2)", 228, -1164.8708),
    ("cut(age, c(3, 6, 9) * 10)", 228, -1165.9371),
]
SPELLINGS = [
    ("ph.ecog %in% c(1:3)", "I(ph.ecog %in% c(1, 2, 3))"),
    ("(age > 70 | female)", "I(age > 70 | female)"),
    ("Q('ph.ecog') + log(Q('meal.cal'))", "ph.ecog + log(meal.cal)"),
    ("np.where(female, wt.loss, 0)", "ifelse(female, wt.loss, 0)"),
    ("np.where(wt.loss > 5, 1, 0)", "I(wt.loss > 5)"),
    ("meal.cal.combine_first(age)", "ifelse(is.na(meal.cal), age, meal.cal)"),
    ("meal.cal.where(female, 0)", "ifelse(female, meal.cal, 0)"),
    ("np.digitize(wt.loss, [5])", "I(wt.loss >= 5)"),
    ("ifelse(female, wt.loss.gt(5), FALSE)", "I(female & wt.loss > 5)"),
    ("I(wt.loss.astype(int) > 5 | female)", "I(wt.loss > 5 | female)"),
    ("I(factor(sex) == '2')", "female"),
    ("I(as.character(sex) == 2)", "female"),
    ("I(start %in% c('2020-01-03', '2020-01-04'))", "I((start - min(start)) %in% 2:3)"),
    ("I(10 * age // 10)", "age"),
    ("I(50 < age <= 70)", "I(age > 50 & age <= 70)"),
    ("I((start - min(start)) %/% 7)", "floor(as.numeric(start - min(start)) / 7)"),
    ("I(start + 30 > '2020-04-01')", "I(start - min(start) > 61)"),
]


@pytest.mark.parametrize(("terms", "n_rows", "loglik"), SURVREG)
def test_terms_fit_the_model_that_r_fits(terms, n_rows, loglik):
    fit = haft(L + terms, D)
    assert fit.nobs == n_rows and fit.llf == pytest.approx(loglik, abs=1e-4)


@pytest.mark.parametrize(("terms", "same"), SPELLINGS)
def test_other_spellings(terms, same):
    fit, expected = haft(L + terms, D), haft(L + same, D)
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict(D), expected.predict(D))


@pytest.mark.parametrize(
    "response",
    [
        "Surv(ifelse(dead, tdeath, time), dead)",
        "Surv(np.where(dead, tdeath, time), dead)",
        "Surv(tdeath.combine_first(time), dead)",
        "Surv(time, dead & tdeath > 0)",
        "survival::Surv(time, dead)",
        "Surv(as.numeric(end - start), dead)",
        "Surv(end - start + 1 - 1, dead)",
        "Surv(ifelse(dead, end, start + time) - start, dead)",
        "Surv(pmin(end, ifelse(dead, end, NA), na.rm=TRUE) - start, dead)",
        "Surv(time, tdeath, dead, type='interval')",
        "Surv(time, status == '2')",
    ],
)
def test_responses_that_keep_every_row(response):
    fit = haft(f"{response} ~ sex", D)
    assert fit.nobs == 228 and fit.llf == pytest.approx(BY_SEX, abs=1e-6)
    assert ("in days" in str(fit)) == ("start" in response)


def test_the_codes_of_an_interval():
    d = D.assign(code=D.index % 4, t2=(D.time + 100).where(D.index % 4 == 3))
    formula = "Surv(time, t2, code, type='interval') ~ age"
    assert haft(formula, d).llf == pytest.approx(-602.3050436, abs=1e-6)
    assert haft(formula, d.assign(t2=d.t2.mask(d.index < 8))).n_dropped == 2
    with pytest.raises(DataError, match="not 0, 1, 2 or 3"):
        haft(formula, d.assign(code=d.code.replace(0, 4)))


def test_a_known_weibull_shape():
    fit = haft(L + "age | 0 + offset(-2 * log(3))", D, dist="weibull")
    assert fit.llf == pytest.approx(-1286.959562, abs=1e-6)
    assert_allclose(fit.predict_parameters({"age": [50, 60]})["scale"], 1 / 3)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("female * age", ["Intercept", "female", "age", "female:age"]),
        ("0 + female", ["female[False]", "female[True]"]),
        ("0 + female + band", ["female", "band[young]", "band[middle]", "band[old]"]),
        ("age %in% female", ["Intercept", "age:female[False]", "age:female[True]"]),
        (
            "female + age %in% female",
            ["Intercept", "female", "female[False]:age", "female[True]:age"],
        ),
    ],
)
def test_the_names_of_a_flag(terms, names):
    assert haft(L + terms, D).beta.index.tolist() == names


def test_a_natural_spline_beside_its_margin_is_centred():
    W = haft(L + "female * ns(age, df=3)", D).W
    assert_allclose(W["ns(age, df=3)[2]"].mean(), 0, atol=1e-12)
    assert_allclose(W["female:ns(age, df=3)[2]"], W["female"] * W["ns(age, df=3)[2]"])


def test_the_summary_names_the_columns_that_cost_rows():
    fit = haft(L + "ifelse(female, wt.loss, 0) + ph.ecog + cut(age, c(40, 60, 90))", D)
    costs = "'ph.ecog' (1 row), 'wt.loss' (4 rows), 'cut(age, c(40, 60, 90))' (3 rows)"
    assert costs in " ".join(str(fit).split())
    with pytest.warns(DataWarning, match="Dropped 47 rows"):
        chosen = haft(L + "age", D).step("meal.cal")
    assert "'meal.cal' (47 rows)" in " ".join(str(chosen.update(". ~ age")).split())
    with pytest.raises(DataError, match=r"missing in 'wt.loss', in 4 rows"):
        haft(L + "ifelse(female, wt.loss, 0)", D, missing="raise")


def test_gaps_that_take_every_censored_row():
    with pytest.warns(DataWarning, match="Every censored row was dropped: 63 rows.*'tdeath'"):
        assert haft("Surv(tdeath, dead) ~ sex", D).nobs == 165


def test_the_users_function_and_gaps():
    def filled(x):
        return x.fillna(0)

    def high(x):
        return np.where(x > 5, 1, 0)

    fit = haft(L + "filled(wt.loss)", D)
    assert fit.nobs == 228 and "has a value in 14 rows" in " ".join(str(fit).split())
    assert_allclose(fit.predict({"wt.loss": None}), fit.predict({"wt.loss": 0}))
    fit = haft(L + "high(wt.loss)", D)
    assert_same_fit(fit, haft(L + "I(wt.loss > 5)", D))
    assert fit.predict({"wt.loss": None}).isna().all()


def test_the_users_own_arrhenius_comes_first():
    def arrhenius(kelvin):
        return 1 / kelvin

    assert_allclose(haft(L + "arrhenius(age)", D).W.iloc[:, 1], 1 / D.age)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, vital != 'alive') ~ sex", "never 'alive'. Its labels are 'Alive', 'Dead'"),
        (L + "I(age * (band != 'Young'))", "never 'Young'.*Did you mean 'young'"),
        (L + "I(band %in% c('old', 'midle'))", "never 'midle'"),
        (L + "factor(ph.ecog, levels=c(0, 1, 2))", "missing where the value is 3"),
        (L + "ifelse(female, band, band)", "R would take its level numbers"),
    ],
)
def test_terms_that_need_a_look(formula, message):
    with pytest.warns(DataWarning, match=message):
        haft(formula, D)


def test_a_label_outside_the_subset_is_no_mistake():
    fit = haft(L + "I(band == 'young' | female)", D, subset=D.band != "young")
    assert_same_fit(fit, haft(L + "female", D, subset=D.band != "young"))


@pytest.mark.parametrize("test", ["y > 0.1", "!(y <= 0.1)", "2 * y > 0.2", "y.gt(0.1)"])
@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_float32_is_compared_as_float32(test, dtype):
    y = np.maximum(D.time / 1000, 0.1).astype(dtype)
    assert (
        haft(f"Surv(y, {test}, type='left') ~ sex", D.assign(y=y)).n_events == (D.time > 100).sum()
    )


def test_new_data_take_the_fitted_type():
    d = D.assign(y=np.maximum(D.age / 500, 0.1).astype("float32"))
    fit = haft(L + "I(band >= 'middle') + I(y <= 0.1) + as.character(female)", d)
    fit.save("model.json")
    expected = fit.beta.sum() - fit.beta["I(band >= 'middle')"]
    for model in (fit, haftreg.load("model.json")):
        for band in ("young", pd.Categorical(["young"], ["old", "young"], ordered=True)):
            new = {"band": band, "y": 0.1, "female": 1}
            assert model.predict_parameters(new)["location"].item() == pytest.approx(expected)


def test_a_missing_level_in_an_interaction():
    fit = haft(L + "interaction(sex, cut(age, c(30, 60, 90)))", D)
    cells = [name.partition("[T.")[2] for name in fit.beta.index[1:]]
    assert cells == ["2, (30, 60]]", "1, (60, 90]]", "2, (60, 90]]"]
    assert fit.predict({"sex": [1, 1], "age": [95, 50]}).isna().tolist() == [True, False]
    assert fit.predict({"sex": 1, "age": 95}).isna().all()


def test_other_frames_keep_their_meaning():
    d = D.assign(when=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(D.age, "h"))
    fit = haft(L + "I(when.dt.hour)", pl.from_pandas(d[["time", "dead", "when"]]))
    assert_allclose(fit.W.iloc[:, 1], D.age % 24)
    assert_allclose(fit.predict({"when": d.when.dt.tz_convert(datetime.UTC)}), fit.predict())
    arrow = D.assign(band=pd.arrays.ArrowExtensionArray(pa.array(D.band)))
    assert_same_fit(
        haft(L + "band | (band > 'young')", arrow), haft(L + "band | (band > 'young')", D)
    )


def test_age_bands_are_a_factor():
    low = np.clip(D.age // 2 * 2, 50, 76)
    bands = low.astype(str) + "-" + (low + 1).astype(str)
    assert len(haft(L + "bands", D.assign(bands=bands)).beta) == 14
    with pytest.raises(DataError, match="numbers as text"):
        haft(L + "month", D.assign(month="2020-" + (D.index % 12 + 1).astype(str)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(start, end, dead) ~ sex", r"write Surv\(end - start, dead\)"),
        (L + "age + shape(sex)", r"~ age \| sex"),
        (L + "rms::rcs(age)", "package rms is not here"),
        (L + "age > 60", r"Put a test in I\(\)"),
        (L + "age + sex + -sex", "R ignores"),
        (L + "I(age > quantile(age)[2])", "R counts from 1"),
        (L + "I(age - max(age, 60))", r"use pmax\(\)"),
        (L + "I(age - mean(age, trim=0.1))", r"the arguments here are mean\(x, ..., na.rm\)"),
        (L + "I(sex == c(1, 2))", "Use %in%"),
        (L + "I(factor(sex) > 1)", "no order"),
        (L + "I(band > 'older')", "'older' is not among the levels 'young'"),
        (L + "ns(ph.karno, df=8)", "not all different"),
        (L + "poly(sex, 2)", "less than its 2 distinct values"),
        (L + "poly(age, sex)", "takes one column"),
        (L + "as.numeric(start)", "Subtract another date"),
        (L + "as.numeric(vital)", "not numbers: 'Alive', 'Dead'"),
        (L + "I(log(age - 50) > 1)", "undefined in 20 rows"),
        (L + "band.map({'young': 1, 'old': 2})", f"undefined in {sum(D.band == 'middle')} rows"),
        (L + "ns(age, degree=2)", "no argument 'degree'"),
        (L + "age.str.len()", "'age' holds numbers"),
        (L + "I(age %in% 1:sex)", "two whole numbers"),
    ],
)
def test_refusals_name_the_cause(formula, message):
    with pytest.raises(HaftError, match=message):
        haft(formula, D)


def wide(n_columns, n_rows=300):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    return pd.concat([table, pd.DataFrame({"time": rng.lognormal(size=n_rows)})], axis=1)


def joined(operator, n, name="x{}"):
    return operator.join(name.format(i) for i in range(n))


@pytest.mark.parametrize(
    ("terms", "n_coefficients"),
    [(f"({joined('+', 4)})^4 + .", 42), (f"({joined('+', 7)})^7", 128), ("(x0 + x1)^999999999", 4)],
)
def test_large_powers_of_few_terms(terms, n_coefficients):
    assert len(haft(f"time ~ {terms}", wide(30)).beta) == n_coefficients


@pytest.mark.parametrize(
    ("terms", "n_columns", "limit"),
    [
        (joined("*", 13), 30, "8,191 terms, more than the limit of 5,000"),
        (joined("*", 30), 30, "limit of 100,000"),
        ("(.^2)^3", 30, "limit of 500,000"),
        (joined(":", 11, "(x{} > 0)"), 30, "2,049 coefficients, more than the 300 rows"),
        (joined(":", 12, "(x{} > 0)"), 30, "limit of 11"),
        (".", 6000, "limit of 5,000"),
        (f"I({joined('+', 350)})", 350, "limit of 250"),
        ("(" * 60 + "x0" + ")" * 60, 1, "limit of 50"),
    ],
    ids=range(8),
)
def test_a_refusal_states_the_limit(terms, n_columns, limit):
    with pytest.raises((DataError, FormulaError), match=limit):
        haft(f"time ~ {terms}", wide(n_columns))


def test_the_longest_sum():
    d = wide(250)
    fit = haft(f"time ~ I({joined('+', 250)})", d)
    assert_allclose(fit.W.iloc[:, 1], d.drop(columns="time").sum(axis=1))
    fit.save("model.json")
    assert_allclose(haftreg.load("model.json").predict(d), fit.predict())
