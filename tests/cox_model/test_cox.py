"""Cox fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import ConvergenceWarning, DataWarning, FormulaError, haft
from haftreg.datasets import load_lung
from tests.support import R, S, load_visits, simulate

lifelines = pytest.mark.lifelines


@lifelines
@pytest.mark.parametrize("case", R["cox"], ids=lambda case: case["formula"])
def test_cox_equals_coxph(case):
    fit = haftreg.cox(case["formula"], load_lung())
    assert fit.converged and fit.llf == pytest.approx(case["llf"], abs=1e-6)
    assert_allclose(fit.params, case["beta"], rtol=1e-5)
    assert_allclose(fit.bse, case["se"], rtol=1e-5)
    assert_allclose(fit.summary().to_frame()["hazard_ratio"], np.exp(case["beta"]), rtol=1e-5)
    assert type(fit.fitter).__name__ == "CoxPHFitter"


@lifelines
@pytest.mark.parametrize("case", R["sandwich"], ids=lambda case: case["formula"])
def test_sandwich_errors_equal_coxph(case):
    assert_allclose(haftreg.cox(case["formula"], load_visits()).bse, case["se"], rtol=1e-5)
    if "strata" not in case["formula"]:
        table = haft(case["formula"], load_visits(), weights="w").compare().coefficients
        assert_allclose(table["CPH", "beta_se"].dropna(), case["weighted_se"], rtol=1e-5)
        assert_allclose(table["AFT"], table["HAFT"], rtol=1e-4)


@lifelines
def test_cox_flags_what_it_cannot_estimate():
    df = simulate()
    with pytest.warns(ConvergenceWarning, match=r"no finite estimate for 'g\[T.c\]'"):
        assert not haftreg.cox(S + "x + g", df.assign(status=df.status * (df.g != "c"))).converged
    with pytest.warns(DataWarning, match=r"Aliased.*g\[T.b\]"):
        assert haftreg.cox(S + "x + g + strata(g)", df).params.isna().tolist() == [
            False,
            True,
            True,
        ]
    with pytest.raises(FormulaError, match="no scale part"):
        haftreg.cox(S + "x | x", df)
