"""A random intercept in the tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import DataWarning, haft
from haftreg.datasets import load_rats
from tests.report.reading import numbers_of, prose, rows_of
from tests.support import S, simulate

FIT = haft(S + "rx + (1 | litter)", load_rats())
Z = stats.norm.ppf([0.5, 0.025, 0.975])

# From 80-node adaptive quadrature in R, and without the intercept from survreg.
LLF, LLF_WITHOUT = -278.9754674, -285.3903490
LOG_TAU, LOG_TAU_SE = -0.9406789501, 0.2216803414
BETA, BETA_SE = -0.1896047365, 0.08970308313


def test_the_summary():
    report, lr = FIT.summary(), 2 * (LLF - LLF_WITHOUT)
    assert rows_of(report, "text", "Groups") == ["100"]
    sd = numbers_of(report, "text", "sd of the intercepts")
    assert_allclose(sd, np.exp(LOG_TAU + Z * LOG_TAU_SE), atol=1e-4)
    assert f"likelihood ratio {lr:.2f}, p = {stats.chi2.sf(lr, 1) / 2:.4f}" in prose(report)
    assert "reml=True corrects them" in prose(report)


def test_effects_compare_members_of_one_group():
    table = FIT.effects(digits=3)
    expected = [*np.exp(BETA + Z * BETA_SE), 2 * stats.norm.cdf(BETA / BETA_SE)]
    assert_allclose(numbers_of(table, "text", "rx"), expected, atol=6e-4)
    assert "members of one group" in prose(table)


def test_a_variance_of_zero():
    df = simulate().sort_values("time").assign(group=np.arange(200) % 10)
    with pytest.warns(DataWarning, match="ran to zero"):
        text = prose(haft(S + "1 + (1 | group)", df))
    assert "the variance is zero" in text and "sd of the intercepts 0 . ." in text
    assert "likelihood ratio 0.00, p = 1.0000" in text
    assert "inf" not in text and "NaN" not in text


@pytest.mark.lifelines
def test_its_peers_have_none():
    comparison = FIT.compare()
    assert_allclose(
        comparison.statistics.loc[["AFT", "HAFT"], "llf"], [LLF_WITHOUT, LLF], atol=1e-5
    )
    assert "no random intercept in CPH and AFT" in prose(comparison)
    assert f"litter have sd {np.exp(LOG_TAU):.3f}" in prose(comparison)
