"""The generalized gamma and the cured fraction, against flexsurv and their definitions."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_colon
from tests.laws import QUICK_LAWS
from tests.support import PAPER, REFERENCE, S, assert_same_fit, family, gradient
from tests.tails import subjects

PEERS = json.loads((REFERENCE / "beyond.json").read_text())
COLON = load_colon()


def ours(name, case):
    """Translate one of flexsurv's names, with the factor from its parameter to ours."""
    match = re.fullmatch(r"(\w+)\((.*)\)", name)
    owner, term = match.groups() if match else (name, "Intercept")
    if not match and name.startswith(("rx", "nodes")):
        owner, term = ("mu" if case["dist"] == "gengamma" else "theta"), name
    part, factor = {
        **dict.fromkeys(["mu", "meanlog", "scale"], ("location", 1)),
        **dict.fromkeys(["sigma", "sdlog"], ("scale", 2)),
        **{"shape": ("scale", -2), "Q": ("shape", 1), "theta": ("cure", 1)},
    }[owner]
    return (part, re.sub(r"rx(.+)", r"rx[T.\1]", term)), factor


@pytest.mark.parametrize(
    "case", PEERS["gengamma"] + PEERS["cure"], ids=lambda case: case["formula"]
)
def test_colon_equals_flexsurv(case):
    fit = haft(case["formula"], COLON, dist=case["dist"])
    keys, factors = zip(*(ours(name, case) for name in case["estimates"]), strict=True)
    factors = np.array(factors)
    assert fit.converged and set(keys) == set(fit.params.index)
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-5)
    assert_allclose(fit.params[list(keys)] / factors, list(case["estimates"].values()), rtol=1e-4)
    assert_allclose(fit.bse[list(keys)] / abs(factors), list(case["se"].values()), rtol=1e-4)


def test_a_cure_model_beats_the_papers():
    fit = haft(f"{S}{PAPER} | cure ~ rx + nodes", COLON)
    assert fit.llf == pytest.approx(-3794.085840, abs=1e-5)
    arms = fit.predict_parameters()["cure"].groupby(COLON.rx, observed=True).mean()
    assert np.round(arms, 2).tolist() == [0.27, 0.33, 0.48]


def visits(cure, n=400):
    """Rows of every kind of censoring, some of whom enter late."""
    rng = np.random.default_rng(3)
    x, Q = rng.normal(size=n), 0.6
    time = np.exp(1 + 0.5 * x + np.exp(0.1 * x - 0.5) * np.log(Q**2 * rng.gamma(Q**-2, size=n)) / Q)
    time[rng.random(n) < cure * special.expit(-1 + 0.7 * x)] = np.inf
    end, coarse = rng.uniform(3, 30, n), np.arange(n) % 3 == 0
    df = pd.DataFrame({"x": x, "time": np.minimum(time, end), "status": time <= end})
    df["lower"] = np.where(coarse & df.status, np.floor(df.time), df.time)
    df["upper"] = np.where(df.status, np.where(coarse, np.ceil(df.time), df.time), np.inf)
    return df.assign(entry=0.3 * df.time * coarse, w=rng.integers(1, 4, n), id=df.index // 2)


MODELS = {
    "gengamma": ("gengamma", ""),
    "shape ~ x": ("gengamma", " | shape ~ x"),
    "gengamma, cure": ("gengamma", " | cure ~ x"),
    **{
        f"{dist}, cure": (dist, " | cure ~ x")
        for dist in ("lognormal", "weibull", "loglogistic", "logt")
    },
}


def fit_model(name, response="Surv(time, status)", **options):
    dist, bar = MODELS[name]
    df = visits("cure" in bar)
    return haft(f"{response} ~ x | x{bar}", df, **family(dist), **options), df


def at(fit, theta, x):
    columns = np.column_stack([np.ones(np.size(x)), x])
    sizes = Counter(part for part, _ in fit.params.index)
    return subjects(
        QUICK_LAWS.get(fit.dist), theta, {part: columns[:, :k] for part, k in sizes.items()}
    )


@pytest.mark.parametrize(
    "response", ["Surv(lower, upper, type='interval2')", "Surv(entry, time, status)"]
)
@pytest.mark.parametrize("name", MODELS)
def test_likelihood_with_weights_and_clusters(name, response):
    fit, df = fit_model(name, response, weights="w")
    bounds = (df.lower, df.upper)
    if "entry" in response:
        bounds = (df.time, df.time.where(df.status, np.inf), df.entry)
    bounds, x, weights = [each.to_numpy() for each in bounds], df.x.to_numpy(), df.w.to_numpy()
    theta = fit.params.to_numpy()

    def rows(theta):
        return weights * at(fit, theta, x).logliks(*bounds)

    scores, root = gradient(rows, theta), np.linalg.cholesky(fit.cov_params())
    assert fit.converged and fit.llf == pytest.approx(rows(theta).sum(), abs=1e-7)
    assert_allclose(scores.sum(axis=0) @ root, 0, atol=1e-5)
    # Along any direction of unit length in the covariance, the curvature is one.
    for direction in np.random.default_rng(0).normal(size=(3, len(theta))):
        step = 0.01 * root @ direction / np.linalg.norm(direction)
        bend = rows(theta + step).sum() + rows(theta - step).sum() - 2 * fit.llf
        assert -bend / 0.01**2 == pytest.approx(1, rel=1e-4)
    totals = pd.DataFrame(scores @ root @ root.T).groupby(df.id).sum().to_numpy()
    assert_allclose(fit.update(cluster="id").bse, np.linalg.norm(totals, axis=0), rtol=1e-5)


def quantity(subject, kind, asked, given):
    def alive(time):
        return (subject.sf(time) / subject.sf(given))[0]

    if kind == "quantile":
        return optimize.brentq(lambda time: 1 - alive(time) - asked, given + 1e-9, 1e3, xtol=1e-13)
    if kind == "mean":
        logs = np.linspace(np.log(given or 1e-9), np.log(asked or 1e4), 4001)
        heights = np.exp(logs) * subject.sf(np.exp(logs)) / subject.sf(given)
        return (given or 1e-9) + integrate.simpson(heights, x=logs)
    hazard = np.exp(subject.logpdf(asked))[0] / subject.sf(asked)[0]
    return {"survival": alive(asked), "cumulative_hazard": -np.log(alive(asked)), "hazard": hazard}[
        kind
    ]


@pytest.mark.parametrize("name", ["shape ~ x", "gengamma, cure", "weibull, cure", "logt, cure"])
def test_predictions_and_their_errors(name):
    fit, _ = fit_model(name)
    theta, new = fit.params.to_numpy(), {"x": [0.7, -0.2]}
    asked = [
        ("quantile", 0.3),
        ("survival", 6),
        ("hazard", 6),
        ("cumulative_hazard", 6),
        ("mean", 8),
    ]
    asked.append(("mean", 5000 if "cure" in name else None))
    for kind, value in asked:
        for given in (None, 2.0):
            if kind == "mean":
                row = fit.predict_mean(new, restrict=value, given=given).iloc[0]
            else:
                row = getattr(fit, f"predict_{kind}")(new, value, given=given).iloc[0]

            def truth(theta, kind=kind, value=value, given=given):
                return quantity(at(fit, theta, 0.7), kind, value, given or 0.0)

            slopes = gradient(truth, theta, 1e-3)
            assert row["estimate"] == pytest.approx(truth(theta), rel=1e-7), (kind, given)
            se = np.sqrt(slopes @ fit.cov_params() @ slopes)
            assert row["se"] == pytest.approx(se, rel=1e-5), (kind, given)
    fit.save("model.json")
    loaded = haftreg.load("model.json")
    assert str(loaded) == str(fit)
    assert loaded.predict_survival(new).equals(fit.predict_survival(new))


def test_what_the_cured_never_reach():
    fit, df = fit_model("weibull, cure")
    share = 1 - special.expit(fit.params["cure"] @ [1, 1])
    assert fit.predict_parameters({"x": 1})["cure"].item() == pytest.approx(1 - share)
    with pytest.warns(DataWarning, match="share who are not cured"):
        table = fit.predict_quantile({"x": 1}, [share - 1e-3, share + 1e-6])
    assert np.isfinite(table.iloc[0]).all() and table["estimate"].iloc[1] == np.inf
    assert table[["se", "lower", "upper"]].iloc[1].isna().all()
    with pytest.warns(DataWarning, match="share who are not cured"):
        assert fit.predict({"x": 3}).item() == np.inf
    with pytest.warns(DataWarning, match="cured never have the event"):
        assert fit.predict_mean({"x": 1})["estimate"].item() == np.inf
    with pytest.warns(DataWarning, match="cured never have the event"):
        assert fit.population_average("quantile", 0.9)["estimate"].item() == np.inf
    average = at(fit, fit.params.to_numpy(), df.x).sf(5).mean()
    assert fit.population_average("survival", 5)["estimate"].item() == pytest.approx(average)


def test_a_cured_fraction_that_runs_to_zero():
    plain = haft(S + "rx + nodes", COLON)
    with pytest.warns(DataWarning, match="cured fraction ran to zero"):
        fit = plain.update("cure ~ 1")
    assert fit.converged and fit.params["cure", "Intercept"] == -np.inf
    assert fit.aic == pytest.approx(plain.aic + 2)
    assert_allclose(fit.bse.iloc[:-1], plain.bse, rtol=1e-6)
    with pytest.warns(DataWarning, match="ran to zero|mostly extrapolation"):
        assert_allclose(fit.predict_mean(COLON[:3]), plain.predict_mean(COLON[:3]), rtol=1e-6)
    assert fit.predict_parameters(COLON[:1])["cure"].item() == 0
    assert haftreg.anova(plain, fit)["p"].iloc[1] == pytest.approx(1, abs=1e-4)
    assert_same_fit(fit.update("cure ~ 0"), plain)
    fit.save("model.json")
    assert str(haftreg.load("model.json")) == str(fit)
    with pytest.warns(DataWarning, match="no valid p-value"):
        assert np.isnan(fit.add1(cure="nodes")["p"].item())
    with pytest.warns(DataWarning, match="no valid p-value.*cured fraction is zero"):
        assert np.isnan(haftreg.anova(fit, fit.update("cure ~ nodes"))["p"].iloc[1])


def test_what_runs_away_is_named():
    df = visits(cure=True).assign(g=lambda df: df.status & (df.index % 9 == 0))
    with pytest.warns(ConvergenceWarning, match="'g' in the cure"):
        assert not haft(S + "x | cure ~ g", df).converged
    with pytest.warns(ConvergenceWarning, match="chance of cure runs to 0 or 1 for some rows"):
        haft(S + "x | cure ~ g", df)
    # A density that rises to a sharp edge is the limit of an infinite Q.
    edge = {"time": np.linspace(0.01, 1, 60) ** 0.5}
    with pytest.warns(ConvergenceWarning, match="shape runs away along Q"):
        assert not haft("time ~ 1", edge, dist="gengamma").converged


def test_a_short_follow_up_is_said():
    df = visits(cure=True, n=2000)
    df = df.assign(status=df.status & (df.time < 3), time=df.time.clip(upper=3))
    with pytest.warns(DataWarning, match="too short to tell cure from a long tail") as caught:
        fit = haft(S + "x | cure ~ 1", df, dist="weibull")
    own = fit.predict_parameters()
    beyond = stats.weibull_min.sf(3, 1 / own["scale"], scale=np.exp(own["location"])).mean()
    assert f"{beyond:.0%} of the events of the uncured" in str(caught[0].message)
    assert "too short" in str(fit)


def test_anova():
    large = haft(S + "rx + nodes", COLON, dist="gengamma")
    for dist, df in (("lognormal", 1), ("weibull", 1), ("exponential", 2)):
        small = large.update(dist=dist)
        expected = stats.chi2.sf(2 * (-3869.8133 - small.llf), df)
        assert haftreg.anova(small, large)["p"].iloc[1] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(HaftError, match="families differ"):
        haftreg.anova(large.update(dist="loglogistic"), large)
    with pytest.raises(HaftError, match="cannot express the first one's shape"):
        haftreg.anova(large.update(dist="weibull"), large.update("shape ~ 0 + node4"))

    none = haft(S + "nodes", COLON, dist="weibull")
    constant, varying = none.update("cure ~ 1"), none.update("cure ~ rx")
    table = haftreg.anova(none, constant, varying)
    expected = stats.chi2.sf(table["lr"].iloc[1:], [1, 2]) * [0.5, 1]
    assert_allclose(table["p"].iloc[1:], expected)
    with pytest.warns(DataWarning, match=r"no valid p-value.*Test 'cure ~ 1' first"):
        assert np.isnan(haftreg.anova(none, varying)["p"].iloc[1])
    with pytest.raises(HaftError, match="no cure part"):
        haftreg.anova(constant, none.update(". ~ . + rx + age"))


def test_selection_in_every_part():
    start = haft(S + "nodes | cure ~ 1", COLON, dist="weibull")
    chosen = start.step(cure="rx + nodes + sex")
    assert chosen.formula == S + "nodes | cure ~ nodes + rx"
    assert chosen.steps["aic"].iloc[-1] == pytest.approx(2 * 7 + 2 * 3856.193751, abs=1e-4)
    dropped = chosen.drop1()
    assert dropped.index.tolist() == [("location", "nodes"), ("cure", "nodes"), ("cure", "rx")]
    assert dropped["aic"].iloc[2] == pytest.approx(chosen.update("cure ~ nodes").aic)
    assert chosen.wald_test("cure:rx").df == 2
    flexible = haft(S + "rx + nodes | rx", COLON, dist="gengamma")
    lr = flexible.add1(shape="rx")["lr"].item()
    assert lr == pytest.approx(2 * (3860.860915 - 3859.655925), abs=1e-5)
    with pytest.raises(FormulaError, match="no shape part"):
        start.step(shape="rx")
    with pytest.raises(FormulaError, match=r"update\('cure ~ 1'\)"):
        flexible.step(cure="rx")


def test_update_takes_options():
    df = visits(cure=False)
    fit = haft(S + "x", df, dist="logt", t_df=4, weights="w")
    assert_same_fit(fit.update(dist="t"), haft(S + "x", df, dist="t", t_df=4, weights="w"))
    changed = fit.update(dist="weibull", weights=None, subset=df.x > 0, cluster="id")
    assert_same_fit(changed, haft(S + "x", df[df.x > 0], dist="weibull", cluster="id"))
    with pytest.raises(HaftError, match=r"no option 'weight'.*Did you mean 'weights'"):
        fit.update(weight="w")
