"""reml=True with few groups or clusters, against lmerTest and clubSandwich."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import haftreg
from haftreg import DataWarning, HaftError, haft
from tests import by_grid
from tests.independent import hessian
from tests.support import REFERENCE, S, simulate

SETS = json.loads((REFERENCE / "few_groups.json").read_text())["sets"]
GROUPING = {"lmerTest": "(1 | g)", "clubSandwich": "cluster(g)"}


def corrected(name, peer):
    formula = f"Surv(y) ~ arm + level + x + {GROUPING[peer]}"
    return haft(formula, SETS[name]["data"], dist="gaussian", reml=True)


@pytest.mark.parametrize("peer", GROUPING)
@pytest.mark.parametrize("name", SETS)
def test_estimates_errors_and_degrees_of_freedom(name, peer):
    fit, theirs = corrected(name, peer), SETS[name][peer]
    table = fit.summary().to_frame().loc["location"]
    assert_allclose(table[["estimate", "se"]].T, [theirs["estimate"], theirs["se"]], rtol=1e-6)
    if peer == "lmerTest":
        assert_allclose(np.exp(fit.params.iloc[4:] / 2), theirs["sd"], rtol=1e-5)
    # Beyond 40 clusters, the covariances of the smallest ones are left out.
    assert_allclose(table["df"], theirs["df"], rtol=1e-2 if name == "many" else 1e-3)
    for hypothesis, (F, df) in zip(("arm, level", "arm, level, x"), theirs["tests"], strict=True):
        test = fit.wald_test(hypothesis)
        assert test.statistic == pytest.approx(F, rel=1e-3)
        assert test.df_resid == pytest.approx(df, rel=1e-2)


@pytest.mark.parametrize("peer", GROUPING)
def test_each_prediction_has_its_own_degrees_of_freedom(peer, tmp_path):
    corrected("unbalanced", peer).save(tmp_path / "fit.json")
    fit, new = haftreg.load(tmp_path / "fit.json"), {"arm": [1], "level": [0.5], "x": [-2]}
    for table in (
        fit.predict_mean(new),
        fit.predict_quantile(new, interval="wald"),
        fit.predict_parameters(new, level=0.95).iloc[:, 1:3],
        fit.population_average("mean", data=pd.DataFrame(new)),
        fit.linear_combination("Intercept + arm + 0.5 * level - 2 * x"),
    ):
        assert_allclose(table.iloc[0, -2:], SETS["unbalanced"][peer]["at"], rtol=1e-4)
    difference = fit.contrast(new, new | {"x": [-3]}, measure="difference")
    assert_allclose(difference.iloc[0, -2:], fit.conf_int().loc["location", "x"])


def test_with_censoring_it_maximizes_the_adjusted_profile_likelihood():
    df = by_grid.centres("weibull", 6)
    fit = haft(S + "x + (1 | g)", df, dist="weibull", reml=True)

    def given(phi):
        def loglik(beta):
            return by_grid.loglik("weibull", [*beta, *phi], df)

        beta = optimize.minimize(lambda b: -loglik(b), fit.beta, jac="3-point", tol=1e-7).x
        return beta, loglik(beta) - np.linalg.slogdet(-hessian(loglik, beta, 1e-3))[1] / 2

    phi, steps = fit.params.to_numpy()[2:], np.eye(2) / 100
    assert_allclose(fit.beta, given(phi)[0], atol=1e-5)
    slopes = [(given(phi + step)[1] - given(phi - step)[1]) * 50 for step in steps]
    assert_allclose(slopes * fit.bse[2:], 0, atol=1e-3)
    assert fit.llf == fit.update(reml=False).llf


def two_way(between):
    """Four groups of five, with a chosen ratio of the mean squares between and within."""
    within, g = np.tile(np.arange(-2, 3) / 2.5**0.5, 4), np.arange(4).repeat(5)
    return {"y": within + (g - 1.5) * (between * 3 / 25) ** 0.5, "g": g}


def test_the_restricted_variance_can_be_positive_where_the_likeliest_is_zero():
    with pytest.warns(DataWarning, match="ran to zero"):
        haft("Surv(y) ~ (1 | g)", two_way(1.2), dist="gaussian")
    fit = haft("Surv(y) ~ (1 | g)", two_way(1.2), dist="gaussian", reml=True)
    assert_allclose(np.exp(fit.params.iloc[1:]), [1, 0.2 / 5], rtol=1e-4)
    assert fit.df_resid == pytest.approx(3, rel=1e-2)


def test_a_restricted_variance_of_zero_gives_the_corrected_fit_without_it():
    with pytest.warns(DataWarning, match="ran to zero"):
        fit = haft("Surv(y) ~ (1 | g)", two_way(0.8), dist="gaussian", reml=True)
    assert_allclose(fit.conf_int()[:2], fit.update(". ~ . - (1 | g)").conf_int())


def test_a_weight_is_a_row_repeated_within_its_cluster():
    df = simulate(80).assign(w=lambda d: 1 + d.index % 3, site=lambda d: d.index % 7)
    fit = haft(S + "x | z", df, dist="weibull", weights="w", cluster="site", reml=True)
    repeated = haft(
        S + "x | z", df.loc[df.index.repeat(df.w)], dist="weibull", cluster="site", reml=True
    )
    assert_allclose(fit.conf_int(), repeated.conf_int(), rtol=1e-6)
    assert_allclose(fit.params, fit.update(reml=False).params)


def test_robust_errors_of_least_squares_are_hc2():
    import statsmodels.formula.api as smf

    df = simulate(30)
    fit = haft("Surv(time) ~ x + z", df, robust=True, reml=True)
    assert_allclose(fit.bse[:3], smf.ols("np.log(time) ~ x + z", df).fit().HC2_se)


def test_more_parameters_than_clusters():
    data = pd.DataFrame(SETS["balanced"]["data"])
    wide = haft("Surv(y) ~ poly(x, 6) + cluster(g)", data, dist="gaussian", reml=True)
    assert wide.summary().to_frame()["df"].between(1, 6).all()
    with pytest.raises(HaftError, match="too few clusters"):
        wide.wald_test(np.eye(8)[1:7])


@pytest.mark.parametrize(("grouping", "unit"), [("(1 | g)", "groups"), ("cluster(g)", "clusters")])
def test_few_units_get_a_warning_that_names_reml(grouping, unit, recwarn):
    formula, df = S + f"x + {grouping}", by_grid.centres("lognormal", 30)
    haft(formula, df)
    haft(formula, df[df.g < 29], reml=True)
    assert not recwarn
    with pytest.warns(DataWarning, match=f"With only 29 {unit}.*reml=True corrects that"):
        haft(formula, df[df.g < 29])


def test_an_effect_that_rests_on_one_or_two_clusters():
    df = by_grid.centres("lognormal", 40)
    haft(S + "x + I(g < 3)", df, cluster="g")
    with pytest.warns(DataWarning, match=r"'I\(g < 2\).*rests on one or two clusters.*reml=True"):
        haft(S + "x + I(g < 2)", df, cluster="g")
    two = haft(S + "x + I(g < 2)", df, cluster="g", reml=True)
    assert two.summary().to_frame()["df"].iloc[2] < 1.3
    with pytest.warns(DataWarning, match="rests on one cluster"):
        haft(S + "x + I(g < 1)", df, cluster="g", reml=True)


def test_competing_risks_refuse_the_corrected_sandwich():
    df = simulate()
    fits = {k: haft(f"Surv(time, status == {k}) ~ x", df, robust=True, reml=True) for k in (0, 1)}
    with pytest.raises(HaftError, match="both reml=True and sandwich"):
        haftreg.competing(fits)
