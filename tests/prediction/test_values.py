"""Predictions and their errors, against scipy, quadrature and numerical gradients."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from haftreg import DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from haftreg.distributions.location_scale import LocationScale
from haftreg.prediction.means import mean
from tests.laws import QUICK_LAWS, Student
from tests.support import LAWS, NATURAL, S, family, fixed_family, gradient, load_visits, simulate

DF = load_visits()
X = 0.7


def reference(kind, at, given, law, mu, sigma, log):
    """One subject's quantity, from scipy and adaptive quadrature."""

    def standard(t):
        return ((np.log(t) if log else t) - mu) / sigma

    def time(r):
        return np.exp(mu + sigma * r) if log else mu + sigma * r

    low = -np.inf if given is None else standard(given)
    before = law.logsf(low)
    if kind == "quantile":
        return time(law.isf((1 - at) * np.exp(before)))
    high = np.inf if at is None else standard(at)
    if kind == "hazard":
        return np.exp(law.logpdf(high) - law.logsf(high)) / sigma / (at if log else 1)
    if kind != "mean":
        return np.exp(law.logsf(high) - before) if kind == "survival" else before - law.logsf(high)

    def weighted(r):
        density = law.logpdf(r) - before
        return np.exp(mu + sigma * r + density) if log else time(r) * np.exp(density)

    cuts = [low, *(c for c in (-30, -3, 3, 30) if low < c < high), high]
    with np.errstate(over="ignore"):
        body = integrate.tanhsinh(
            weighted, cuts[:-1], cuts[1:], rtol=1e-13, minlevel=4
        ).integral.sum()
    return body + (0 if at is None else at * np.exp(law.logsf(high) - before))


def predict(fit, kind, at, **options):
    if kind == "mean":
        return fit.predict_mean({"x": X}, restrict=at, **options)
    return getattr(fit, f"predict_{kind}")({"x": X}, at, **options)


ASKED = [
    ("quantile", 0.9),
    ("survival", 20),
    ("hazard", 20),
    ("cumulative_hazard", 20),
    ("mean", 25),
    ("mean", None),
]


@cache
def fitted(dist):
    options = {"dist": "t"} if "," in dist else family(dist)
    return haft(S + "x" + " | x" * (dist != "exponential"), DF, **options)


@pytest.mark.parametrize("given", [None, 6.0])
@pytest.mark.parametrize(("kind", "at"), ASKED)
@pytest.mark.parametrize("dist", [*LAWS, "t, df estimated"])
def test_estimates_and_errors(dist, kind, at, given):
    fit = fitted(dist)
    if (dist, at) == ("logt", None):
        with pytest.warns(DataWarning, match="mean does not exist"):
            assert predict(fit, kind, at, given=given)["estimate"].iloc[0] == np.inf
        return

    def value(theta):
        sigma = np.exp((theta[2] + theta[3] * X) / 2) if len(theta) > 2 else 1.0
        law = Student(theta[4]) if len(theta) > 4 else QUICK_LAWS[dist]
        return reference(
            kind, at, given, law, theta[0] + theta[1] * X, sigma, fit.dist not in NATURAL
        )

    row, slopes = predict(fit, kind, at, given=given).iloc[0], gradient(value, fit.params, 1e-3)
    assert row["estimate"] == pytest.approx(value(fit.params.to_numpy()), rel=1e-9)
    assert row["se"] == pytest.approx(np.sqrt(slopes @ fit.cov_params() @ slopes), rel=1e-6)
    assert row["lower"] < row["estimate"] < row["upper"]


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "logt"])
@pytest.mark.parametrize("sigma", [1e-3, 0.3, 0.9, 4])
@pytest.mark.parametrize(
    ("given", "restrict"), [(None, 1e-3), (None, 1), (None, 1e6), (0.5, 3), (1.002, None)]
)
def test_means_at_extreme_scales(dist, sigma, given, restrict):
    life = LocationScale(fixed_family(dist), np.zeros((1, 1)), np.full((1, 1), sigma))
    if given is not None:
        life = life.given(np.log([[given]]))
    with np.errstate(all="ignore"):
        found = mean(life, np.full((1, 1), restrict or np.inf))[0].item()
        if restrict is None and (dist == "logt" or (dist == "loglogistic" and sigma > 1)):
            assert found == np.inf
        else:
            assert found == pytest.approx(
                reference("mean", restrict, given, LAWS[dist], 0, sigma, True), rel=1e-7
            )


@pytest.mark.parametrize("dist", LAWS)
def test_intervals_stay_in_range(dist):
    fit, new = haft(S + "x", DF[:12], **family(dist)), {"x": [-30, 0, 30]}
    times = [0, 1e-9, 2, 5, 50, 1e9]
    for table, low, high in (
        (fit.predict_survival(new, times), 0, 1),
        (fit.predict_hazard(new, times), 0, np.inf),
        (fit.predict_cumulative_hazard(new, times), 0, np.inf),
        (fit.predict_quantile(new, [1e-9, 0.5, 1 - 1e-9], given=3), 3, np.inf),
        (fit.predict_mean(new, restrict=9, given=3), 3, 9),
    ):
        ordered = table.loc[table["estimate"] != np.inf, ["lower", "estimate", "upper"]].assign(
            high=high
        )
        assert (ordered["lower"] >= low).all(), table
        assert (ordered.to_numpy()[:, :-1] <= ordered.to_numpy()[:, 1:]).all(), table


def test_the_two_quantile_intervals():
    fit = haft(S + "x | x", DF)
    log, wald = (fit.predict_quantile(q=0.9, level=0.8, interval=name) for name in ("log", "wald"))
    reach = special.ndtri(0.9) * log["se"]
    assert_allclose(wald["upper"], log["estimate"] + reach)
    assert_allclose(log["lower"], log["estimate"] * np.exp(-reach / log["estimate"]))


def test_layout_and_a_given_for_each_subject():
    fit, new = haft(S + "x | x", DF, dist="weibull"), DF.head(2).set_axis(["p", "q"])
    table = fit.predict_survival(new, [4, 9], given=pd.Series({"q": 5, "p": 1}))
    assert table.index.tolist() == ["p", "p", "q", "q"] and table["time"].tolist() == [4, 9, 4, 9]
    assert_allclose(table[2:], fit.predict_survival(new[1:], [4, 9], given=5))
    assert table["estimate"].iloc[2] == 1
    assert_allclose(fit.predict(new), fit.predict_quantile(new, given=0)["estimate"])


def test_a_restriction_that_is_already_past():
    with pytest.warns(DataWarning, match="measured from time zero"):
        assert haft(S + "x", DF).predict_mean(DF[:1], restrict=3, given=5)["estimate"].item() == 3


def test_the_exponential_hazard_is_level_from_zero():
    fit = haft(S + "1", DF, dist="exponential")
    assert_allclose(
        fit.predict_hazard(DF[:1], [0, 1, 99])["estimate"], DF.status.sum() / DF.time.sum()
    )


@pytest.mark.parametrize(("kind", "at"), [("quantile", 0.75), ("survival", 12), ("rmst", 20)])
@pytest.mark.parametrize("versus", [None, "b"])
def test_population_average(kind, at, versus):
    df = DF[:12]
    fit = haft(S + "x + g | g", DF, weights="w")

    def averages(theta):
        found = []
        for level in np.eye(3)[:, 1:]:
            mu, sigma = (
                theta[0] + theta[1] * df.x + level @ theta[2:4],
                np.exp((theta[4] + level @ theta[5:]) / 2),
            )
            r = (np.log(at) - mu) / sigma
            each = {
                "quantile": np.exp(mu + sigma * special.ndtri(0.75)),
                "survival": special.ndtr(-r),
                "rmst": np.exp(mu + sigma**2 / 2) * special.ndtr(r - sigma) + at * special.ndtr(-r),
            }
            found.append(np.average(each[kind], weights=df.w))
        return np.array(found) if versus is None else np.array(found[::2]) - found[1]

    table = fit.population_average(kind, at, by="g", versus=versus, data=df)
    slopes = gradient(averages, fit.params)
    assert table["g"].tolist() == (["a", "b", "c"] if versus is None else ["a", "c"])
    assert_allclose(table["estimate"], averages(fit.params.to_numpy()), rtol=1e-9)
    assert_allclose(
        table["se"] ** 2, np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T), rtol=1e-6
    )
    assert_allclose(fit.population_average(kind, at), fit.population_average(kind, at, data=DF))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda fit: fit.predict_quantile(q=50), DataError, "between 0 and 1"),
        (lambda fit: fit.predict_survival(times=-1), DataError, "not negative"),
        (lambda fit: fit.predict_survival(times="soon"), DataError, "must be a number"),
        (lambda fit: fit.predict_mean(given=[1, 2]), DataError, "each of the 150 rows"),
        (lambda fit: fit.population_average("median", 0.5), HaftError, "not one of"),
        (
            lambda fit: fit.population_average("rmst", 5, by="id"),
            DataError,
            "not among the model's columns",
        ),
        (lambda fit: fit.population_average("rmst", 5, by="x"), DataError, "too many"),
        (
            lambda fit: fit.population_average("rmst", 5, by="g", versus="d"),
            DataError,
            "'a', 'b', 'c'",
        ),
    ],
)
def test_refusals(call, error, cause):
    with pytest.raises(error, match=cause):
        call(haft(S + "x + g", DF))


def test_memory_is_in_proportion_to_the_rows_and_the_output():
    fit, new = (
        haft(S + "x + z | x", simulate()),
        pd.DataFrame({"x": np.linspace(-2, 2, 10**6), "z": 0.0}),
    )
    tracemalloc.start()
    table = fit.predict_quantile(new, [0.5, 0.9])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * table.memory_usage().sum()


def simulated_upper_limits(fit, times):
    """The 97.5% points of H and of the hazard, over draws from the estimates' normal law."""
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params(), 100_000)
    mu, sigma = draws[:, :1], np.exp(draws[:, 1:2] / 2)
    w = (np.log(times) - mu) / sigma
    if draws.shape[1] == 2:
        F, density = stats.norm.cdf(w), stats.norm.pdf(w)
    else:
        Q = draws[:, 2:]
        k, u = Q**-2, Q**-2 * np.exp(Q * w)
        F = np.where(Q < 0, special.gammaincc(k, u), special.gammainc(k, u))
        density = np.abs(Q) * np.exp(k * np.log(u) - u - special.gammaln(k))
    return np.quantile([-np.log1p(-F), density / (sigma * times * (1 - F))], 0.975, axis=1)


@pytest.mark.parametrize("dist", ["gengamma", "lognormal"])
def test_limits_near_time_zero_are_those_of_a_simulation(dist):
    if dist == "gengamma":
        fit, times = haft(S + "1", load_colon(), dist=dist), np.array([0.001, 0.01, 0.1, 0.5])
    else:  # Five events.
        data = pd.DataFrame(
            {"time": [20, 35, 50, 70, 90] + [100] * 15, "status": [1] * 5 + [0] * 15}
        )
        fit, times = haft(S + "1", data), np.array([0.001, 0.01, 0.1])
    new = {"any": 0}
    found = [f(new, times)["upper"] for f in (fit.predict_cumulative_hazard, fit.predict_hazard)]
    assert_allclose(np.log(found), np.log(simulated_upper_limits(fit, times)), rtol=0.03)
    lower = fit.predict_survival(new, times)["lower"]
    assert_allclose(lower, np.exp(-found[0]), rtol=1e-12)
    assert_allclose(fit.predict_path({"start": [0]}, times)["lower"], lower, rtol=1e-9)


def test_limits_rise_with_time_and_stay_the_delta_methods_where_it_holds():
    fit = haft(S + "rx + nodes | rx", load_colon(), dist="gengamma")
    new = {"rx": ["Obs", "Lev"], "nodes": [3, 10]}
    table = fit.predict_cumulative_hazard(new, np.geomspace(1e-4, 3000, 200))
    assert (np.diff(table["upper"].to_numpy().reshape(2, -1)) >= 0).all()
    late = table[table["time"] > 20]
    reach = stats.norm.ppf(0.975) * late["se"] / late["estimate"]
    assert_allclose(late["upper"], late["estimate"] * np.exp(reach), rtol=1e-12)
    since = fit.predict_cumulative_hazard(new, 1, given=[0.001, 0.002])
    assert_allclose(since, fit.predict_cumulative_hazard(new, 1), rtol=1e-4)
