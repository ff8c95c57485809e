"""Likelihood-ratio and Wald tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import DataWarning, HaftError, anova, haft
from haftreg.datasets import load_colon, load_lung
from tests.support import PAPER, S, load_visits

COLON = load_colon()
FIT = haft(S + "rx*sex + age | rx", COLON)


def test_anova_and_the_test_of_the_scale():
    large = haft(f"{S}{PAPER} | rx", COLON)
    lr = 2 * (3813.112701 - 3806.452521)
    table, test = anova(large, large.update(". ~ . | 1")), large.heteroscedasticity_test()
    assert table["n_params"].tolist() == [27, 29]
    expected = [lr, 2, stats.chi2.sf(lr, 2)]
    assert_allclose(table.iloc[1][["lr", "df", "p"]], expected, rtol=1e-5)
    assert_allclose([test.statistic, test.df, test.pvalue], expected, rtol=1e-5)


def test_nesting_is_judged_by_the_columns():
    assert anova(haft(S + "age", COLON), haft(S + "bs(age, df=4)", COLON))["df"].iloc[1] == 3
    assert (
        anova(*(haft(S + "rx", COLON, dist=d) for d in ("exponential", "weibull")))["df"].iloc[1]
        == 1
    )
    row = anova(*(haft(S + "x", load_visits(), dist=d) for d in ("gaussian", "t"))).iloc[1]
    assert row["p"] == pytest.approx(stats.chi2.sf(row["lr"], 1) / 2)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: haft(S + "rx", COLON[1:]), "different rows"),
        (lambda: haft("Surv(time / 7, status) ~ rx", COLON), "different responses"),
        (lambda: haft(S + "rx", COLON, weights="age"), "different weights"),
        (lambda: haft(S + "nodes", COLON), "not nested.*location"),
        (lambda: haft(S + "rx | sex", COLON), "not nested.*scale"),
        (lambda: haft(S + "rx + offset(nodes / 9)", COLON), "not nested.*location"),
        (lambda: haft(S + "rx", COLON, dist="weibull"), "families differ"),
        (lambda: "text", "takes results of haft"),
    ],
)
def test_anova_refuses(other, cause):
    with pytest.raises(HaftError, match=cause):
        anova(FIT, other())


@pytest.mark.parametrize(
    ("hypothesis", "matrix", "values"),
    [
        ("age", np.eye(10)[[4]], 0),
        ("age = 0.01", np.eye(10)[[4]], 0.01),
        ("rx", np.eye(10)[[1, 2]], 0),
        ("sex:rx", np.eye(10)[[5, 6]], 0),
        ("scale:rx", np.eye(10)[[8, 9]], 0),
        ("2 * rx[T.Lev] = rx[T.Lev+5FU] + 1e-1", 2 * np.eye(10)[[1]] - np.eye(10)[[2]], 0.1),
        (["rx", "rx[T.Lev] = 0", "scale:rx[T.Lev]"], np.eye(10)[[1, 2, 8]], 0),
    ],
)
def test_wald(hypothesis, matrix, values):
    gap = matrix @ FIT.params - values
    statistic = gap @ np.linalg.solve(matrix @ FIT.cov_params().to_numpy() @ matrix.T, gap)
    for test in (FIT.wald_test(hypothesis), FIT.wald_test((matrix, values))):
        assert test.df == len(matrix)
        assert_allclose(
            [test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, test.df)]
        )


@pytest.mark.parametrize(
    ("hypothesis", "cause"),
    [
        ("agee = 0", "Did you mean 'age'"),
        ("age * sex", "linear"),
        ("age = 0, age = 1", "contradict"),
        ("rx = age", "stand alone"),
        ([1, 2], "10 columns"),
    ],
)
def test_wald_refuses(hypothesis, cause):
    with pytest.raises(HaftError, match=cause):
        FIT.wald_test(hypothesis)


def test_sandwich_errors_are_never_ignored_in_silence():
    fit = haft(S + "age | sex", load_lung(), cluster="inst")
    test = fit.heteroscedasticity_test()
    assert (test.method, test.pvalue) == ("Wald", pytest.approx(fit.pvalues["scale", "sex"]))
    with pytest.warns(DataWarning, match="take the rows as independent"):
        fit.drop1()


def test_intervals_and_p_values():
    assert_allclose(FIT.conf_int(level=0.9).T, stats.norm.interval(0.9, FIT.params, FIT.bse))
    assert_allclose(FIT.pvalues, 2 * stats.norm.sf(abs(FIT.params / FIT.bse)))
    assert_allclose(FIT.bse["scale"], [0.12282, 0.17875, 0.19304], atol=6e-6)
    with pytest.raises(HaftError, match="between 0 and 1"):
        FIT.conf_int(level=95)
