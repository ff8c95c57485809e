"""Contrasts, linear combinations, averages and parameters, against emmeans and numerical slopes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from haftreg import DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_lung
from tests.laws import Unfrozen
from tests.support import REFERENCE, S, gradient, simulate

DF = simulate()
FIT = haft(S + "x + z | x", DF, dist="weibull")
Z = stats.norm.ppf(0.95)


def quantity(theta, kind, at, x, z):
    shape = np.exp(-(theta[3] + theta[4] * x) / 2)
    scale = np.exp(theta[0] + theta[1] * x + theta[2] * z)
    if kind == "rmst":
        return integrate.quad_vec(lambda t: np.exp(-((t / scale) ** shape)), 0, at, epsrel=1e-11)[0]
    law = Unfrozen(stats.weibull_min, shape, 0, scale)
    return {"quantile": law.ppf, "survival": law.sf, "hazard": lambda t: law.pdf(t) / law.sf(t)}[
        kind
    ](at)


def check(row, value, measure):
    theta = FIT.params.to_numpy()
    slopes = gradient(value, theta)
    estimate, se = value(theta), np.sqrt(slopes @ FIT.cov_params() @ slopes)
    reach = np.array([-Z, Z]) * se
    ends = estimate * np.exp(reach / estimate) if measure == "ratio" else estimate + reach
    assert_allclose(row[["estimate", "se", "lower", "upper"]], [estimate, se, *ends], rtol=1e-6)


def compare(a, b, measure):
    return a / b if measure == "ratio" else a - b


@pytest.mark.parametrize("measure", ["ratio", "difference"])
@pytest.mark.parametrize(
    ("kind", "at"), [("quantile", 0.75), ("survival", 3), ("hazard", 3), ("rmst", 5)]
)
def test_contrast(kind, at, measure):
    new = pd.DataFrame({"x": [np.nan, 1.0], "z": 0.5}, ["gap", "whole"])
    table = FIT.contrast(new, {"x": -0.5, "z": 0}, kind=kind, at=at, measure=measure, level=0.9)
    assert table.columns[0] == ("q" if kind == "quantile" else "time")
    assert table.loc["gap"].iloc[1:].isna().all()

    def value(theta):
        return compare(
            quantity(theta, kind, at, 1, 0.5), quantity(theta, kind, at, -0.5, 0), measure
        )

    check(table.loc["whole"], value, measure)


@pytest.mark.parametrize("measure", ["ratio", "difference"])
@pytest.mark.parametrize(("kind", "at"), [("quantile", 0.75), ("survival", 3)])
def test_averages_at_given_values(kind, at, measure):
    table = FIT.population_average(
        kind, at, by="x", values=[0.25, 1], versus=-1, measure=measure, level=0.9
    )
    assert table["x"].tolist() == [0.25, 1]

    def value(theta):
        means = [quantity(theta, kind, at, x, DF.z.to_numpy()).mean() for x in (1, -1)]
        return compare(*means, measure)

    check(table.iloc[1], value, measure)


@pytest.mark.parametrize("dist", ["lognormal", "weibull"])
def test_against_emmeans(dist):
    theirs = json.loads((REFERENCE / "contrasts.json").read_text())[dist]
    fit = haft(S + "factor(sex) * age", load_lung(), dist=dist)
    ratio = fit.contrast({"sex": 2, "age": 70}, {"sex": 1, "age": 40}).iloc[0]
    expected = [theirs[name] for name in ("ratio", "ratio_se", "lower", "upper")]
    assert_allclose(ratio[["estimate", "se", "lower", "upper"]], expected, rtol=1e-5)
    line = fit.linear_combination("factor(sex)[T.2] + 30 * age + 70 * factor(sex)[T.2]:age").iloc[0]
    expected = [theirs[name] for name in ("estimate", "SE", "p.value")]
    assert_allclose(line[["estimate", "se", "p"]], expected, rtol=1e-5)
    assert_allclose(np.exp(line[["lower", "upper"]]), [theirs["lower"], theirs["upper"]], rtol=1e-5)


def test_a_row_for_each_expression_and_each_coefficient_of_a_term():
    fit = haft(S + "g + x | x", DF)
    table = fit.linear_combination(["g", "x = 2 * scale:x + 1"])
    assert table.index.tolist() == ["g: g[T.b]", "g: g[T.c]", "x = 2 * scale:x + 1"]
    expected = [*fit.beta[["g[T.b]", "g[T.c]"]], fit.beta["x"] - 2 * fit.gamma["x"] - 1]
    assert_allclose(table["estimate"], expected)


def test_parameters_with_intervals():
    table = FIT.predict_parameters({"x": 2, "z": 1}, level=0.9).iloc[0]
    for name, weights, link in (
        ("location", [1, 2, 1, 0, 0], lambda mu: mu),
        ("scale", [0, 0, 0, 1, 2], lambda eta: np.exp(eta / 2)),
    ):
        centre, se = FIT.params @ weights, np.sqrt(weights @ FIT.cov_params() @ weights)
        found = table[[name, f"{name}_lower", f"{name}_upper"]]
        assert_allclose(found, link(centre + np.array([0, -Z, Z]) * se), rtol=1e-10)


def test_what_cannot_be_compared():
    one = {"x": 0, "z": 0}
    with pytest.raises(DataError, match="one subject, not 2"):
        FIT.contrast(one, DF[:2])
    with pytest.raises(DataError, match="missing value"):
        FIT.contrast(one, {"x": np.nan, "z": 0})
    with pytest.raises(HaftError, match="needs `versus`"):
        FIT.population_average("quantile", 0.5, by="x", values=[0, 1], measure="ratio")
    with pytest.raises(HaftError, match="give `by` too"):
        FIT.population_average("quantile", 0.5, values=[0, 1])
    with pytest.warns(DataWarning, match="zero or negative"):
        table = haft(S + "x", DF, dist="gaussian").contrast({"x": -9}, {"x": 0})
    assert table["estimate"].isna().all()


def test_an_answer_that_is_too_large_is_refused_at_once():
    with pytest.raises(HaftError, match=r"73,000,000 rows.*limit is 40,000,000"):
        FIT.predict_survival({"x": np.zeros(20_000), "z": 0}, np.arange(3650))


@pytest.mark.parametrize("formula", ["x | x", "x | cure ~ 1"])
def test_simulated_times_follow_the_fit(formula):
    cured = DF.index % 3 == 0
    df = DF.assign(status=DF.status * ~cured, time=DF.time.where(~cured, 100))
    fit = haft(S + formula, df, dist="weibull")
    new = pd.DataFrame({"x": [np.nan] + [0.5] * 20_000})
    times = fit.simulate(new, rng=1)
    assert times.equals(fit.simulate(new, rng=1)) and np.isnan(times[0])
    own = fit.predict_parameters({"x": 0.5}).iloc[0]
    assert np.isinf(times[1:]).mean() == pytest.approx(own.get("cure", 0), abs=0.01)
    law = stats.weibull_min(1 / own["scale"], scale=np.exp(own["location"]))
    assert stats.kstest(times[np.isfinite(times)], law.cdf).pvalue > 0.01
