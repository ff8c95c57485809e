"""Each measure beside R's, and beside a count of every pair."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon, load_mgus2
from tests.independent import make_case
from tests.support import REFERENCE, S, gradient, simulate

PEERS = json.loads((REFERENCE / "scoring.json").read_text())


@pytest.mark.parametrize(
    ("name", "load"), [("scoring_colon", load_colon), ("scoring_mgus2_many_ties", load_mgus2)]
)
def test_the_measures_are_rs(name, load):
    case, df = PEERS[name], load()
    is_test, R = np.arange(1, len(df) + 1) % 3 == 0, case["R"]
    fit = haft(case["formula"], df[~is_test], dist="weibull")
    table = fit.validate(df[is_test], case["times"]).to_frame()
    assert list(table) == ["measure", "time", "estimate", "se", "lower", "upper"]
    ours = table.set_index(["measure", "time"])["estimate"]
    for measure in ("brier", "ipa", "auc"):
        assert_allclose(ours[measure], R[measure], atol=1e-6, rtol=0)
    at, harrell = R["calibration"]["horizon"], table[table.measure == "concordance"].iloc[0]
    found = [harrell.estimate, harrell.se, ours["uno", case["tau"]]]
    found += [ours["observed_expected", at], ours["slope", at]]
    expected = [R["harrell"], R["harrell_se"], R["uno_ymax"]]
    expected += [R["calibration"]["OE"], R["calibration"]["poisson_slope"]]
    assert_allclose(found, expected, atol=1e-6, rtol=0)


def by_definition(df, H, median, t, w):
    """Every measure but the slope, from a matrix of pairs and a loop for each Kaplan-Meier."""
    T, died = df.time.to_numpy(), df.status.to_numpy() == 1
    ends = np.unique(T[~died])
    stays = np.array(
        [1 - w @ (~died & (c == T)) / (w @ ((c < T) | (~died & (c == T)))) for c in ends]
    )

    def G(s, strictly):
        return stays[(s > ends) if strictly else (s >= ends)].prod()

    def share(pairs, risk):
        pairs = pairs * np.outer(w, w)
        return (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()

    case, control, F = died & (t >= T), t < T, 1 - np.exp(-H)
    ipcw = case / np.array([G(s, True) for s in T])
    alive = np.prod([1 - w @ (died & (s == T)) / (w @ (s <= T)) for s in np.unique(T[case])])
    earlier = died[:, None] & ((T[:, None] < T) | ((T[:, None] == T) & ~died))

    def brier(F):
        return np.average(ipcw * (1 - F) ** 2 + control * F**2 / G(t, False), weights=w)

    return np.array(
        [
            share(earlier, -median),
            share(earlier * ipcw[:, None] ** 2, H),
            brier(F),
            1 - brier(F) / brier(1 - alive),
            share(np.outer(ipcw, control), H),
            (1 - alive) / np.average(F, weights=w),
        ]
    )


@pytest.mark.parametrize("errors", ["counts", "clusters"])
def test_the_errors_are_the_infinitesimal_jackknifes(errors):
    train, test = (
        simulate(n, seed).assign(w=lambda d: 1.0 + d.index % 3, unit=lambda d: d.index // 4)
        for n, seed in ((150, 1), (40, 2))
    )
    test = test.assign(time=np.ceil(2 * test.time) / 2, x=test.x.round())
    options = {"weights": "w", "cluster": "unit" if errors == "clusters" else None}
    fits = {
        name: haft(S + terms, train, **options) for name, terms in (("a", "g"), ("b", "x + g | x"))
    }
    table = haftreg.compare(fits).validate(test, 3.0).to_frame()
    table = table[~table.measure.isin(["log_likelihood", "slope"])].set_index("model")
    w, values, slopes = test.w.to_numpy(), {}, {}
    for name, fit in fits.items():
        H = fit.predict_cumulative_hazard(test, 3.0)["estimate"].to_numpy()
        median = fit.predict(test).to_numpy()
        values[name] = by_definition(test, H, median, 3.0, w)
        slopes[name] = gradient(lambda w, H=H, m=median: by_definition(test, H, m, 3.0, w), w)
    values["b - a"], slopes["b - a"] = values["b"] - values["a"], slopes["b"] - slopes["a"]
    for name in values:
        variance = slopes[name] ** 2 @ w
        if errors == "clusters":
            variance = ((slopes[name] * w).reshape(6, -1, 4).sum(axis=2) ** 2).sum(axis=1)
        assert_allclose(
            table.loc[name, ["estimate", "se"]].T, [values[name], variance**0.5], atol=1e-8
        )


def test_the_slope_and_its_error_are_those_of_a_poisson_regression():
    import statsmodels.api as sm

    fit, test = haft(S + "x + g | x", simulate(100)), simulate(300, 1)
    p = fit.predict_parameters(test)
    u, log_H = (
        np.log(-stats.norm.logsf(np.log(time), p.location, p.scale))
        for time in (3, test.time.clip(upper=3))
    )
    events = 1.0 * ((test.time <= 3) & (test.status == 1))
    glm = sm.GLM(events, sm.add_constant(u), sm.families.Poisson(), offset=log_H - u).fit(
        cov_type="HC0"
    )
    row = fit.validate(test, 3).to_frame().iloc[-1]
    assert_allclose([row.estimate, row.se], [glm.params.iloc[1], glm.bse.iloc[1]], rtol=1e-6)


@pytest.mark.parametrize("feature", ["weights", "intervals", "late entry", "cure", "offset"])
def test_the_log_likelihood_of_the_fitted_rows_is_the_fits(feature):
    case = make_case(feature, dist="weibull")
    fit = case.fit("x + z | x" + " | cure ~ 1" * (feature == "cure"))
    report = fit.validate(case.data)
    table = report.to_frame().set_index("measure")
    assert table.loc["log_likelihood", "estimate"] * case.weights.sum() == pytest.approx(fit.llf)
    if feature == "intervals":
        assert list(table.index) == ["log_likelihood"] and "interval censoring" in str(report)
    elif feature == "late entry":
        assert list(table.index) == ["log_likelihood", "concordance"] and "delayed entry" in str(
            report
        )
        assert table.loc["concordance", "estimate"] == pytest.approx(fit.concordance)


def test_with_delayed_entry_the_concordances_error_is_the_jackknifes():
    case = make_case("late entry", n=60)
    fit, df = case.fit("x + z"), case.data
    T, entry, median = df.stop.to_numpy(), df.start.to_numpy(), fit.predict().to_numpy()
    pairs = df.event.to_numpy()[:, None] & (T[:, None] < T) & (T[:, None] > entry)
    slopes = gradient(
        lambda w: w @ (pairs & (median[:, None] < median)) @ w / (w @ pairs @ w), np.ones(len(df))
    )
    assert fit.validate(df).to_frame()["se"].iloc[1] == pytest.approx(np.linalg.norm(slopes))


def test_whole_weights_are_repeated_rows():
    fit = haft(S + "x | x", simulate(100).assign(w=1), weights="w")
    test = simulate(120, 1).assign(w=lambda d: 1 + d.index % 3)
    repeated = test.loc[test.index.repeat(test.w)].assign(w=1)
    pd.testing.assert_frame_equal(*(fit.validate(df).to_frame() for df in (test, repeated)))
