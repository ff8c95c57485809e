"""What a Cox fit refuses and reports, and where it calls a likelihood flat."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import ConvergenceWarning, DataError, HaftError
from haftreg.cox_model.partial_likelihood import centre_in_strata, divergence
from tests.support import S, simulate

DF = simulate(80)
lifelines = pytest.mark.lifelines


@pytest.mark.parametrize(
    ("variances", "named"),
    [
        ([1, 1.99e4], None),
        ([1, 2.01e4], "for 'b':"),
        ([3e4, 3e4], "for 'a', 'b':"),
        ([1, np.inf], "not finite"),
    ],
)
def test_a_variance_ten_thousand_times_the_usual_is_a_divergence(variances, named):
    # With an event in half the rows and a sum of squares of 4, the usual variance is 1 / 2.
    found = divergence(["a", "b"], np.diag(variances) / 4, 4 * np.eye(2), 0.5)
    assert found is None if named is None else named in found


def test_strata_absorb_their_means_and_the_rounding_that_is_left():
    strata = np.array([0, 0, 0, 1, 1])
    assert_allclose(centre_in_strata(1e9 + np.array([1, 2, 3, 5, 9]), strata), [-1, 0, 1, -2, 2])
    assert not centre_in_strata(np.array([0.1, 0.1, 0.1, 7, 7]), strata).any()


@lifelines
@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (S + "x + offset(z)", "cannot take an offset"),
        ("Surv(time, status, type='left') ~ x", "left or interval censoring"),
    ],
)
def test_refusals(formula, cause):
    with pytest.raises(HaftError, match=cause):
        haftreg.cox(formula, DF)


@lifelines
def test_neither_the_intercept_nor_the_origin_of_time_matters():
    fit, moved = haftreg.cox(S + "g", DF), haftreg.cox("Surv(time - 3, status) ~ 0 + g", DF)
    assert moved.params.to_dict() == pytest.approx(fit.params.to_dict())


@lifelines
def test_the_report_tells_of_a_search_and_of_a_failure():
    fit = haftreg.cox(S + "x", DF)
    assert "selection" not in repr(fit) and "did not converge" not in repr(fit)
    assert "95%" in repr(fit) and "95%" in fit._repr_html_()
    assert "ignore that selection" in repr(fit.step())
    with pytest.warns(ConvergenceWarning):
        failed = haftreg.cox(S + "spared", DF.assign(spared=1 - DF.status))
    assert "did not converge" in repr(failed)


@lifelines
def test_the_bic_counts_the_events():
    chosen = haftreg.cox(S + "1", DF).step("x", criterion="bic")
    assert chosen.steps["bic"].iloc[-1] == pytest.approx(np.log(DF.status.sum()) - 2 * chosen.llf)


@lifelines
def test_new_rows_need_their_values_and_their_strata():
    alone = haftreg.compare({"Cox": haftreg.cox(S + "x + strata(g)", DF)})
    with pytest.raises(DataError, match="have missing values"):
        alone.plot_survival({"x": [0, np.nan], "g": ["a", "b"]})
    with pytest.raises(DataError, match="lack 'g', which the strata need"):
        alone.plot_survival({"x": 0})
