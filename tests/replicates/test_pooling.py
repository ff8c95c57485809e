"""Pooled imputations, beside mice."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import HaftError, haft
from haftreg.datasets import load_lung
from tests.report.reading import numbers_of, prose
from tests.support import REFERENCE, S

MICE = json.loads((REFERENCE / "pooling.json").read_text())["pooling"]
NEW = {"age": 60, "sex": 1, "ph.ecog": 1, "meal.cal": 900, "wt.loss": 5}


def imputed(j):
    lung = load_lung()
    for name in ("ph.ecog", "meal.cal", "wt.loss"):
        seen, gaps = lung[name].dropna().to_numpy(), lung[name].isna()
        lung.loc[gaps, name] = seen[7 * j * np.arange(1, gaps.sum() + 1) % len(seen)]
    return lung


COPIES = [imputed(j) for j in range(1, 6)]


def fits_of(terms, **options):
    return [haft(S + terms, df, **options) for df in COPIES]


@pytest.fixture(scope="module")
def fits():
    return [haft(MICE["formula"], df, dist="weibull") for df in COPIES]


@pytest.fixture(scope="module")
def pooled(fits):
    return haftreg.pool(fits)


def test_the_table_is_mices(pooled):
    frame = pooled.summary().to_frame()
    assert list(frame.columns[-2:]) == ["df", "fmi"]
    frame.loc[("scale", "Intercept"), ["estimate", "se", "lower", "upper"]] *= 0.5
    ours = ["estimate", "se", "z", "p", "lower", "upper", "df", "fmi"]
    theirs = ["estimate", "std.error", "statistic", "p.value", "2.5 %", "97.5 %", "df", "fmi"]
    assert_allclose(frame[ours], [[row[k] for k in theirs] for row in MICE["pooled"]], rtol=1e-5)
    assert numbers_of(pooled.summary(), "markdown", "wt.loss")[-1] == 0.16


def test_a_joint_test_is_d1_and_a_single_one_is_t(pooled):
    test, expected = pooled.wald_test("meal.cal, wt.loss"), MICE["D1"]["result"]
    found = [test.statistic, test.df, test.df_resid, test.pvalue]
    assert_allclose(found, [expected[k] for k in ("F", "df1", "df2", "p")], rtol=1e-5)
    one = MICE["pooled"][5]
    assert pooled.wald_test("wt.loss").pvalue == pytest.approx(one["p.value"], rel=1e-5)
    assert pooled.linear_combination("10 * wt.loss")["upper"].item() == pytest.approx(
        10 * one["97.5 %"]
    )
    row = pooled.effects().to_frame().loc["location", "wt.loss"]
    assert_allclose(
        row[["upper", "p"]].astype(float), [np.exp(one["97.5 %"]), one["p.value"]], rtol=1e-5
    )


def test_with_two_imputations_the_joint_test_has_lis_df(fits):
    test, names = haftreg.pool(fits[:2]).wald_test("meal.cal, wt.loss"), slice(4, 6)
    U = np.mean([f.cov_params().to_numpy()[names, names] for f in fits[:2]], axis=0)
    r = (
        1.5
        * np.trace(np.cov(np.transpose([f.params[names] for f in fits[:2]])) @ np.linalg.inv(U))
        / 2
    )
    assert test.df_resid == pytest.approx(min(2 * 1.5 * (1 + 1 / r) ** 2 / 2, 221 * 222 / 224))


def rubin(estimates, errors):
    return np.mean(estimates), np.sqrt(np.mean(np.square(errors)) + 1.2 * np.var(estimates, ddof=1))


@pytest.mark.parametrize(
    "terms",
    ["age + meal.cal", "sex * ns(meal.cal, knots=900, Boundary.knots=c(0, 2600)) | wt.loss"],
)
def test_a_prediction_follows_rubins_rules(terms):
    def log_quantile(fit):
        row = fit.predict_quantile(NEW, 0.5).iloc[0]
        return np.log(row["estimate"]), row["se"] / row["estimate"], np.log(row["upper"])

    fits = fits_of(terms)
    pooled = haftreg.pool(fits)
    value, se = rubin(*np.transpose([log_quantile(fit)[:2] for fit in fits]))
    fewest_df = pooled.summary().to_frame()["df"].min()
    assert_allclose(log_quantile(pooled), [value, se, value + stats.t.ppf(0.975, fewest_df) * se])


def test_what_needs_no_rows_works_and_is_saved(pooled):
    assert pooled.contrast(NEW, NEW | {"sex": 2})["estimate"].item() == pytest.approx(
        np.exp(-MICE["pooled"][2]["estimate"])
    )
    assert pooled.population_average("survival", 365, data=COPIES[0])["se"].item() > 0
    assert pooled.plot.coefficients().has_data() and pooled.plot.survival(NEW).has_data()
    assert np.isnan(haftreg.compare({"pooled": pooled}).statistics["aic"].item())
    pooled.save("model.json")
    loaded = haftreg.load("model.json")
    assert str(loaded) == str(pooled) and "no likelihood" in prose(loaded)
    assert loaded.wald_test("age, sex") == pooled.wald_test("age, sex")
    scale = haftreg.pool(fits_of("sex | meal.cal"))
    assert scale.heteroscedasticity_test().pvalue == pytest.approx(scale.pvalues.iloc[-1])


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda p: p.llf, "pooled fit has no likelihood"),
        (lambda p: p.aic, "pooled fit has no likelihood"),
        (lambda p: p.drop1(), "pooled fit has no likelihood"),
        (lambda p: haftreg.anova(p, p), "pooled fit has no likelihood"),
        (lambda p: p.conf_int(method="profile"), "pooled fit has no likelihood"),
        (lambda p: p.plot.convergence(), "pooled fit has no likelihood"),
        (lambda p: haftreg.competing({"a": p, "b": p}), "pooled fit has no likelihood"),
        (lambda p: p.residuals(), "a pooled fit has none of its own"),
        (lambda p: p.predict(), "a pooled fit has none of its own"),
        (lambda p: p.bootstrap(), "method='normal'"),
    ],
)
def test_what_needs_rows_or_a_likelihood_says_so(pooled, use, words):
    with pytest.raises(HaftError, match=words):
        use(pooled)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fits_of("ns(meal.cal, df=4)"), r"ns\(meal.cal, df=4\) differ.*knots="),
        (lambda: fits_of("scale(meal.cal)"), r"scale\(meal.cal\) differ"),
        (lambda: fits_of("I(wt.loss - mean(wt.loss))"), "differ among the imputations"),
        (lambda: fits_of("age"), "all the same"),
        (lambda: fits_of("wt.loss")[:1], "at least two"),
        (lambda: [*fits_of("wt.loss"), *fits_of("age")], "Fits 1 and 6 differ in their formulas"),
        (lambda: [*fits_of("age"), *fits_of("age", dist="weibull")], "families"),
        (lambda: [*fits_of("wt.loss"), haft(S + "wt.loss", load_lung())], "rows: 228 and 214"),
        (lambda: fits_of("s(wt.loss)"), r"pool\(\) is not available .* penalized term"),
        (lambda: fits_of("wt.loss", flexible=True), r"pool\(\) is not available .* flexible"),
        (lambda: COPIES, "results of haft"),
    ],
)
def test_fits_that_cannot_be_pooled(make, words):
    with pytest.raises(HaftError, match=words):
        haftreg.pool(make())
