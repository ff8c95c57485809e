"""Formulas, as R users write them."""

import random
import warnings

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg import ConvergenceWarning, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_colon
from tests.support import S, assert_same_fit, simulate

DF = simulate().assign(id=lambda d: d.index % 50, w=2.0)


def cube(x):
    return x**3


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", DF.x**2),
        ("I(2 * x^2 + z)", 2 * DF.x**2 + DF.z),
        ("I(-x^2)", -(DF.x**2)),
        ("I(2^x^2)", 2 ** (DF.x**2)),
        ("I(id^2)", DF.id**2),
        ("log(x^2 + 1)", np.log(DF.x**2 + 1)),
        ("sqrt(id)", np.sqrt(DF.id)),
        ("log10(id + 1)", np.log10(DF.id + 1)),
        ("np.log(id + 1)", np.log(DF.id + 1)),
        ("cube(x)", DF.x**3),
        ("I(x > 0 | z > 0)", (DF.x > 0) | (DF.z > 0)),
        ("I(g == 'a' & x > 0 | g == '|~')", (DF.g == "a") & (DF.x > 0)),
        ("factor(id > 9)", DF.id > 9),
        ("as.factor(id %% 2)", DF.id % 2),
    ],
)
def test_a_term_in_the_fit_and_in_new_data(term, expected):
    fit = haft(f"{S}{term}", DF)
    assert_allclose(fit.W.iloc[:, 1], expected.astype(float))
    assert_allclose(fit.predict(DF.tail(1)), fit.predict().tail(1))


@pytest.mark.parametrize(
    "terms",
    [
        "rx*sex + age",
        "0 + rx*sex",
        "rx:sex",
        "age + rx:age:sex",
        "(rx + sex + nodes)**2 - rx:sex",
        "C(rx, contr.sum) * age",
        "C(differ, contr.treatment('poor')) + poly(age, 2)",
        "bs(age, df=5):sex + center(nodes)",
        "cr(age, df=4)",
    ],
)
@pytest.mark.filterwarnings("ignore:Aliased")
def test_columns_equal_formulaic(terms):
    df = load_colon()
    W, expected = haft(S + terms, df).W, formulaic.model_matrix(terms, df)
    assert W.columns.tolist() == expected.columns.tolist()
    assert_allclose(W, expected.to_numpy(dtype=float), atol=1e-14)


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("(x + z + g)^2", "x + z + g + x:z + x:g + z:g"),
        (".", "x + z + g"),
        (".^2 - x:g", "x + z + g + x:z + z:g"),
        (". - z | .", "x + g | x + z + g"),
        ("g + x - 1", "0 + g + x"),
        ("x + strata(g)", "x | C(g)"),
        ("x +\n   z\n | g", "x + z | g"),
    ],
)
def test_algebra_and_the_dot(terms, same):
    options = {"weights": "w", "cluster": "id"}
    assert_same_fit(haft(S + terms, DF, **options), haft(S + same, DF, **options))


def test_cluster_in_the_formula():
    df = DF.drop(columns="w")
    assert_same_fit(haft(S + ". + cluster(id)", df), haft(S + "x + z + g", df, cluster="id"))


@pytest.mark.parametrize(
    "name", ["alk.phos", "`âge at entry`", "`a|b~c`", "C", "T", "log", "scale", "I", "`class`"]
)
def test_odd_names(name):
    df = DF.rename(columns={"id": name.strip("`")})
    terms = "{0} + log({0} + 1) + C({0} > 20) | scale({0}) + I({0}^2)"
    fit = haft(S + terms.format(name), df)
    assert_same_fit(fit, haft(S + terms.format("id"), DF))
    assert_same_fit(fit.update(". ~ ."), haft(fit.update(". ~ .").formula, df))


def test_a_notebook_variable_hides_no_function():
    C, I, log, knot = 1, 2, 3, 0.5  # noqa: E741, F841
    fit = haft(S + "C(g) + I(x > knot) + log(id + 1)", DF)
    assert_same_fit(fit, haft(S + "g + I(x > 0.5) + np.log1p(id)", DF))


def test_update():
    fit = haft(S + "x + g | g", DF, dist="weibull", weights="w")
    expected = haft(S + "x + g + z", DF, dist="weibull", weights="w")
    assert_same_fit(fit.update(". ~ . + z | . - g"), expected)
    assert fit.update("~ . - g").formula == S + "x | g"
    assert fit.update("time ~ .").n_events == 200
    with pytest.raises(FormulaError, match="Cannot remove z"):
        fit.update(". ~ . - z")


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (S + "agee", "no column 'agee'. Did you mean 'age'"),
        (S + ". - agee", "Did you mean 'age'"),
        ("Surv(tiem, status) ~ age", "Did you mean 'time'"),
        (S + "lgo(age)", "Did you mean 'log'"),
        ("surv(time, status) ~ age", "Did you mean 'Surv'"),
        (S + "age + (age | surg)", "one random effect is an intercept"),
        (S + "pspline(age)", "write s"),
        (S + "relevel(factor(perfor), ref=1)", "as a position"),
        (S + "age + 2", "lone 0 or 1"),
    ],
)
def test_misspellings(formula, cause):
    with pytest.raises(FormulaError, match=cause):
        haft(formula, load_colon())


@pytest.mark.parametrize(
    ("formula", "place", "cause"),
    [
        ("time ~ x | z | g", 13, "at most one bar"),
        ("time + x", 0, "'~'"),
        ("time ~ log(x + z", 10, "never closed"),
        ("time ~ x) + z", 8, "closes nothing"),
        ("time ~ x + | z", 11, "term is missing"),
    ],
)
def test_errors_point_at_the_place(formula, place, cause):
    with pytest.raises(FormulaError, match=cause) as caught:
        haft(formula, DF)
    shown, caret = str(caught.value).splitlines()[-2:]
    assert caret.index("^") - shown.index(formula) == place


WORDS = [
    "x",
    "z",
    "g",
    "id",
    "time",
    "day",
    "nope",
    ".",
    "0",
    "1",
    "2",
    "1.5",
    "'a'",
    "`x`",
    "TRUE",
    "df=4",
]
CALLS = [
    "I",
    "C",
    "log",
    "bs",
    "ns",
    "poly",
    "scale",
    "factor",
    "strata",
    "cluster",
    "offset",
    "np.exp",
    "cut",
    "c",
]
JOINS = ["+", "+", "+", "*", ":", "-", "^", "/", "|", ",", "==", "%in%"]
RESPONSES = [S] * 6 + [
    "time ~",
    "Surv({}) ~",
    "Surv({}, {}) ~",
    "Surv(time, {}, type='interval2') ~",
    "{} ~",
]


def random_formula(rng):
    def expression(depth):
        draw = rng.random()
        if not depth or draw < 0.3:
            return rng.choice(WORDS[:4] if rng.random() < 0.6 else WORDS)
        if draw < 0.6:
            return f"{rng.choice([*CALLS, ''])}({expression(depth - 1)})"
        return f"{expression(depth - 1)} {rng.choice(JOINS)} {expression(depth - 1)}"

    text = rng.choice(RESPONSES).format(expression(1), expression(1)) + expression(3)
    cut = rng.randrange(len(text))
    return text[:cut] + rng.choice("()[]{}~|'`$ =!") + text[cut:] if rng.random() < 0.15 else text


def try_formulas(seeds):
    df = simulate(60).assign(id=lambda d: d.index % 5, day=np.datetime64("2020-01-01"))
    fits = 0
    for seed in seeds:
        formula = random_formula(random.Random(seed))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                fit = haft(formula, df)
                fits += bool(str(fit))
                fit.predict_quantile(df.head(2))
        except HaftError:
            pass
        except Exception as error:
            error.add_note(formula)
            raise
    return fits


def test_random_formulas_give_fits_or_our_errors():
    assert 200 < try_formulas(range(1500)) < 1300


def test_arrhenius():
    df = DF.assign(celsius=40.0 + DF.id)
    assert_allclose(haft(S + "arrhenius(celsius)", df).W.iloc[:, 1], 11604.518 / (313.15 + DF.id))
    with pytest.raises(HaftError, match="absolute zero"):
        haft(S + "arrhenius(celsius - 314)", df)
