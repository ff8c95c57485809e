"""What a test prints, and the comparisons that anova() refuses."""

import numpy as np
import pytest
from scipy import stats

from haftreg import ConvergenceWarning, HaftError, anova, haft
from haftreg.datasets import load_lung

L = "Surv(time, status == 2) ~ "
LUNG = load_lung()


def test_a_likelihood_ratio_prints_as_survreg_has_it():
    # Against strata(sex), R 4.2 has 0.7802599 and p = 0.3770617.
    assert repr(haft(L + "age | sex", LUNG).heteroscedasticity_test()).startswith(
        "Likelihood-ratio test of a constant scale\nchi-squared = 0.780, df = 1, p = 0.377\n"
    )


def test_a_corrected_test_prints_the_f_of_least_squares():
    deaths = LUNG[LUNG.status == 2]
    line = stats.linregress(deaths.age, deaths.time)
    test = haft(L + "age", deaths, dist="gaussian", reml=True).wald_test("age = 0")
    f = (line.slope / line.stderr) ** 2
    assert repr(test).endswith(f"\nF = {f:.3f}, df = 1 and 163, p = {line.pvalue:.3g}")


def test_anova_refuses_a_lone_fit_a_failed_one_and_another_family():
    small = haft(L + "1", LUNG)
    with pytest.raises(HaftError, match="at least two fits"):
        anova(small)
    with pytest.warns(ConvergenceWarning):
        stopped = haft(L + "age | sex", LUNG, max_iter=1)
    with pytest.raises(HaftError, match="did not converge"):
        anova(small, stopped)
    with pytest.raises(HaftError, match="their families differ"):
        anova(small, haft(L + "age", LUNG, dist="gaussian"))


@pytest.mark.parametrize(
    ("hypothesis", "same"),
    [
        ([[0, 1, 0, 0], [0, 0, 1, 0]], "age = 0, sex = 0"),
        (np.eye(4)[1:3], "age = 0, sex = 0"),
        ((0, 1, 0, 0), "age = 0"),
        (([0, 0, 1, 0], 0.5), "sex = 0.5"),
    ],
)
def test_only_a_tuple_of_a_matrix_and_values_is_a_pair(hypothesis, same):
    fit = haft(L + "age + sex", LUNG)
    found, expected = fit.wald_test(hypothesis), fit.wald_test(same)
    assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df))
