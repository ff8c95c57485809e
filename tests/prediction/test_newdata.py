"""New rows are coded as the fitted ones were, before and after saving."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataError, DataWarning, haft
from tests.support import S, simulate

DF = simulate(400).assign(
    k=lambda d: d.index % 3,
    flag=lambda d: d.z > 0,
    day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"),
)
FIT = haft(S + "x + g + C(k) | g", DF)
TERMS = [
    "x",
    "g",
    "flag",
    "C(k)",
    "factor(k)",
    "g * x",
    "g:flag",
    "C(g, contr.sum)",
    "C(g, contr.poly)",
    "relevel(g, 'c')",
    "factor(k, labels=c('u', 'v', 'w'))",
    "interaction(g, flag)",
    "I(x^2)",
    "log(k + 1)",
    "center(x)",
    "scale(x)",
    "poly(x, 3)",
    "bs(x, df=4)",
    "bs(x, knots=c(0))",
    "cr(x, df=3, constraints='center')",
    "ns(x, df=3)",
    "I(x - mean(x))",
    "I(x > median(x))",
    "cut(x, c(-Inf, 0, 1, Inf))",
    "ifelse(g == 'a', x, 0)",
    "offset(x / 9)",
    "I(day - min(day))",
    "I(day > pd.Timestamp('2020-06-01'))",
    "np.tanh(x)",
    "pmax(x, 0)",
    "as.numeric(factor(g))",
    "as.numeric(as.character(factor(k)))",
    "cut(x, quantile(x, c(0, 0.5, 1)), include.lowest=TRUE)",
]


@pytest.mark.parametrize("term", TERMS)
def test_one_row_alone_equals_that_row_among_all(term):
    fit = haft(f"{S}{term} | {term}", DF)
    fit.save("model.json")
    loaded, among = haftreg.load("model.json"), fit.predict_quantile(q=0.9)
    for row in (0, 1, 2, DF.x.idxmax()):
        alone = fit.predict_quantile(DF.loc[[row]], 0.9)
        assert_allclose(alone, among.loc[[row]], rtol=1e-10)
        assert_allclose(loaded.predict_quantile(DF.loc[row].to_dict(), 0.9), alone, rtol=1e-14)


def test_natural_splines_span_those_of_the_textbook():
    knots = np.quantile(DF.x, [0, 1 / 3, 2 / 3, 1])

    def basis(x, j):
        d = [
            (np.maximum(x - k, 0) ** 3 - np.maximum(x - knots[3], 0) ** 3) / (knots[3] - k)
            for k in knots[:3]
        ]
        return d[j] - d[2]

    ours, plain = haft(S + "ns(x, df=3)", DF), haft(S + "x + basis(x, 0) + basis(x, 1)", DF)
    assert ours.llf == pytest.approx(plain.llf, abs=1e-8)
    with pytest.warns(DataWarning, match="outside the range"):
        assert_allclose(ours.predict({"x": [-5, 5]}), plain.predict({"x": [-5, 5]}), rtol=1e-7)


def test_categories_in_another_order_and_no_response():
    new = DF[["x", "g", "k"]].assign(g=pd.Categorical(DF.g, ["c", "spare", "b", "a"]), k=DF.k * 1.0)
    assert_allclose(FIT.predict_parameters(new), FIT.predict_parameters())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"g": "d"}, "'g' has 'd'.*known levels are 'a', 'b', 'c'"),
        ({"g": 1}, "known levels are 'a', 'b', 'c'"),
        ({"k": 7}, "known levels are 0, 1, 2"),
        ({"x": "1.5"}, "'x' held numbers"),
        ({"x": np.inf}, "x is infinite"),
    ],
)
def test_values_that_the_model_has_not_seen(change, cause):
    with pytest.raises(DataError, match=cause):
        FIT.predict({"x": 0, "g": "a", "k": 0, **change})


def test_an_absent_column():
    with pytest.raises(DataError, match=r"lack 'x'.*Did you mean 'X'"):
        FIT.predict({"X": 0, "g": "a", "k": 0})


def test_a_missing_covariate_gives_nan_in_its_place():
    new = DF.head(3).assign(g=["a", None, "b"])
    for table in (
        FIT.predict_quantile(new, given=[1, 2, 3]),
        FIT.predict_mean(new, restrict=5),
        FIT.predict_survival(new, 1),
    ):
        assert (
            table["estimate"].isna().tolist()
            == table["upper"].isna().tolist()
            == [False, True, False]
        )
    assert FIT.predict_mean(new[1:2]).isna().all(axis=None)
    assert FIT.predict_survival(new[:0], 1).shape == (0, 5)


def test_a_row_that_needs_an_aliased_coefficient():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "g * flag", DF[~((DF.g == "c") & DF.flag)])
    with pytest.warns(DataWarning, match=r"NaN for 1 row \(index 1\)"):
        table = fit.predict_survival({"g": ["c", "c", "a"], "flag": [False, True, True]}, 0)
    assert table["estimate"].isna().tolist() == [False, True, False]


def test_outside_a_spline():
    with pytest.warns(DataWarning, match=r"outside the range of bs\(x, df=4\).*extrapolated"):
        assert np.isfinite(haft(S + "bs(x, df=4)", DF).predict({"x": 4.0})).all()


def test_a_function_that_looks_at_other_rows():
    def centred(x):
        return x - x.mean()

    with pytest.raises(DataError, match="depends on the other rows"):
        haft(S + "centred(x)", DF).predict(DF.head(2))
