"""Covariates, in every form that users bring."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, haft
from tests.support import S, assert_same_fit, gradient, simulate

DF = simulate()
FORMULA = S + "x + g | z + g"
CLEAN = haft(FORMULA, DF)


def test_missing_values_go_jointly_and_by_position():
    df = DF.astype({"z": "Float64", "g": object}).assign(unused=np.nan)
    df.loc[0, "time"], df.loc[1, "x"], df.loc[2, "z"], df.loc[3, "g"] = np.nan, np.nan, pd.NA, None
    df["wait"] = pd.to_timedelta(DF.x.where(DF.index != 4), "D")
    df = df.set_axis([7] * len(df))
    before = df.copy()
    fit = haft(S + "wait + g + offset(0 * x) | z + g", df)
    assert_same_fit(fit, haft(FORMULA, DF[5:]))
    assert fit.n_dropped == 5
    assert "5 with missing values" in str(fit)
    pd.testing.assert_frame_equal(df, before)
    with pytest.raises(DataError, match=r"missing in 'x', 'g', 'z', 'time', in 4 rows"):
        haft(FORMULA, df, missing="raise")


@pytest.mark.parametrize(
    "term", ["center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - mean(x))"]
)
def test_a_transform_is_learned_on_the_kept_rows(term):
    df = DF.assign(x=DF.x.mask(DF.index == 0), z=DF.z.mask(DF.x > 1.5))
    assert_same_fit(haft(f"{S}{term} | z", df), haft(f"{S}{term} | z", df.dropna()))


@pytest.mark.parametrize(
    ("term", "value", "what"),
    [("x", np.inf, "infinite"), ("log(x)", 0, "infinite"), ("sqrt(x)", -1, "undefined")],
)
def test_values_that_are_not_finite(term, value, what):
    df = DF.assign(x=DF.x.abs().mask(DF.index == 5, value))
    with pytest.raises(DataError) as caught:
        haft(f"{S}z | {term}", df)
    assert f"{term} is {what} in 1 row (index 5)" in str(caught.value)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, 2] * 100),
        pd.Index([f"p{i}" for i in range(200)]),
        pd.MultiIndex.from_product([range(100), ["a", "b"]]),
    ],
)
def test_any_index(index):
    fit = haft(FORMULA, DF.set_axis(index))
    assert_same_fit(fit, CLEAN)
    for result in (
        fit.W,
        fit.Z,
        fit.predict(),
        fit.residuals(),
        fit.influence(),
        fit.predict_mean(),
    ):
        assert result.index.equals(index)


@pytest.mark.parametrize(
    "convert",
    [
        lambda df: df.astype(object),
        lambda df: df.astype({"g": "string"}),
        lambda df: df.astype({"g": "str"}),
        lambda df: df.convert_dtypes(),
        lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
        lambda df: df.astype({"x": "float32", "time": "float32"}),
        pl.from_pandas,
        lambda df: pl.from_pandas(df).cast({"g": pl.Enum(["a", "b", "c"])}),
        lambda df: {name: column.to_numpy() for name, column in df.items()},
        lambda df: df.to_dict("list"),
        lambda df: df.assign(g=pd.Categorical(df.g, ["unused", "a", "b", "spare", "c"])),
    ],
)
def test_any_container_and_dtype(convert):
    df = DF.astype({"x": "float32", "time": "float32"}).astype({"x": float, "time": float})
    fit, expected = haft(FORMULA, convert(df)), haft(FORMULA, df)
    assert_same_fit(fit, expected)
    assert fit.params.index.equals(expected.params.index)
    assert_allclose(fit.predict(convert(df)), expected.predict())


@pytest.mark.parametrize(
    ("column", "name"),
    [
        ("one", "extra[one]"),
        (3.7, "extra"),
        (0, "extra"),
        (DF.x, "extra"),
        (2 * DF.x - (DF.g == "b") + 1, "extra"),
    ],
)
def test_aliased_columns(column, name):
    with pytest.warns(DataWarning, match=r"Aliased in the location: 'extra") as caught:
        fit = haft(S + "x + g + extra | z + g", DF.assign(extra=column))
    assert caught[0].filename == __file__
    assert np.isnan(fit.beta[name]) and np.isnan(fit.bse["location", name])
    assert fit.converged and fit.aic == pytest.approx(CLEAN.aic)
    assert_allclose(fit.bse.dropna(), CLEAN.bse)


@pytest.mark.parametrize("odd", ["61", "1,5", "n/a", "."])
def test_numbers_read_as_text(odd):
    df = DF.assign(age=(np.arange(200) % 40 + 30).astype(str))
    df.loc[3, "age"] = odd
    with pytest.raises(DataError, match=r"'age' holds numbers as text.*C\(age\)") as caught:
        haft(S + "age", df)
    assert odd == "61" or repr(odd) in str(caught.value)


def test_codes_are_factors():
    df = DF.assign(stage=np.arange(200) % 12, time=DF.time, status=1)
    few = df.assign(stage=(df.stage % 3).astype(str))
    assert haft(S + "stage", few).beta.index.tolist() == ["Intercept", "stage[T.1]", "stage[T.2]"]
    assert len(haft(S + "stage", df.astype({"stage": "category"})).beta) == 12
    assert len(haft(S + "C(stage)", df.astype({"stage": str})).beta) == 12


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (("\u00e9", "e\u0301"), "differ only"),
        (("no", "no."), "differ only"),
        (("1", "NA"), "like missing"),
    ],
)
def test_other_doubtful_labels(labels, cause):
    with pytest.warns(DataWarning, match=cause):
        haft(S + "g", DF.replace(dict(zip("ab", labels, strict=True))))


@pytest.mark.parametrize("term", ["g", "C(g)", "strata(g)"])
def test_labels_that_differ_in_case_or_spaces(term):
    with pytest.warns(DataWarning, match="case or spaces: 'Male', 'male '"):
        haft(S + term, DF.assign(g=DF.g.map({"a": "Male", "b": "male ", "c": "female"})))


@pytest.mark.parametrize(
    ("shift", "unit"), [(1.7e9, 1e7), (20000, 10), (0, 1e-9), (0, 1e150), (1e6, 1)]
)
def test_huge_or_uncentred_values(shift, unit):
    fit = haft(S + "x + g | x", DF.assign(x=shift + unit * DF.x))
    expected = haft(S + "x + g | x", DF)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(fit.predict_quantile(q=0.9), expected.predict_quantile(q=0.9), rtol=1e-7)


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "gaussian"])
@pytest.mark.parametrize(
    ("level", "named"),
    [("c", r"'g\[T.c\]' in the location"), ("a", "the reference level 'a' of 'g' in the location")],
)
def test_a_group_with_no_events(dist, level, named):
    with pytest.warns(ConvergenceWarning, match=named):
        fit = haft(S + "x + g", DF.assign(status=DF.status * (DF.g != level)), dist=dist)
    assert not fit.converged
    for text in (
        str(fit),
        fit.summary().to_html(),
        fit.summary().to_latex(),
        fit.summary().to_markdown(),
    ):
        assert text.index("did not converge") < text.index("Intercept")


def test_a_column_with_no_events_can_still_have_an_estimate():
    df = DF.assign(both_ways=DF.z * (1 - DF.status))
    assert haft(S + "x + both_ways", df).converged


def test_a_scale_that_collapses():
    df = DF.assign(lone=(DF.index == DF.status.idxmax()) * 1)
    with pytest.warns(ConvergenceWarning, match="collapses to zero along 'lone' in the scale"):
        assert not haft(S + "x + lone | lone", df).converged


def test_a_scale_that_explodes():
    df = DF.assign(late=(DF.index < 4) * 1)
    df.loc[:3, ["time", "status"]] = 500.0, 0
    with pytest.warns(ConvergenceWarning, match="'late' in the scale"):
        assert not haft(S + "x | late", df).converged


def check_is_the_maximum(df):
    fit = haft(S + "x", df)
    y, event = np.log(df.time), df.status == 1

    def loglik(steps):
        intercept, slope, gamma = fit.params.to_numpy() + steps * fit.bse.to_numpy()
        law = stats.norm(intercept + slope * df.x, np.exp(gamma / 2))
        return np.where(event, law.logpdf(y), law.logsf(y)).sum()

    assert fit.converged
    assert fit.llf_log == pytest.approx(loglik(np.zeros(3)), abs=1e-7)
    assert_allclose(gradient(loglik, np.zeros(3), 1e-2), 0, atol=1e-5)
    return fit


@pytest.mark.parametrize(("sigma", "censored"), [(1e-4, 0.3), (20, 0.3), (1, 0.98)])
def test_extreme_scales_and_censoring(sigma, censored):
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    time = np.exp(x + sigma * noise)
    end = np.quantile(time, 1 - censored)
    check_is_the_maximum(
        pd.DataFrame({"time": np.minimum(time, end), "status": time < end, "x": x})
    )


def test_a_censored_row_forty_sigmas_out():
    x, noise = np.random.default_rng(0).normal(size=(2, 5000))
    df = pd.DataFrame({"time": np.exp(x + 0.1 * noise), "status": 1, "x": x})
    df.loc[0, ["time", "status"]] = np.exp(x[0] + 6), 0
    assert check_is_the_maximum(df).residuals("standardized")[0] > 40


def test_too_many_coefficients():
    with pytest.raises(DataError, match=r"201 coefficients, more than the 200 rows.*C\(id\)"):
        haft(S + "C(id)", DF.assign(id=DF.index))
    big = simulate(20_000).assign(a=lambda d: d.index % 100, b=lambda d: d.index // 200)
    with pytest.raises(DataError, match="more than the limit of 5,000"):
        haft(S + "C(a) * C(b)", big)


def test_a_result_is_immutable_and_keeps_its_own_data():
    df = DF.copy()
    fit = haft(S + "x", df)
    before = fit.predict(), fit.update(". ~ . + z").llf, fit.params
    df.loc[:, ["x", "z"]] = 0.0
    for shown in (fit.params, fit.beta, fit.W):
        shown.iloc[:] = 9.0
    assert fit.predict().equals(before[0]) and fit.params.equals(before[2])
    assert fit.update(". ~ . + z").llf == before[1]
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.llf = 0


@pytest.mark.parametrize(
    "enter",
    [
        lambda df: haft(S + "x + age", df),
        lambda df: haft(S + "x", df).update(". ~ . + age"),
        lambda df: haft(S + "x", df).step("age"),
        lambda df: haftreg.crq(S + "age", df),
        pytest.param(lambda df: haftreg.cox(S + "age", df), marks=pytest.mark.lifelines),
    ],
)
def test_every_entry_point_shares_the_checks(enter):
    with pytest.raises(DataError, match="numbers as text"):
        enter(DF.assign(age=DF.z.astype(str)))
