"""Agreement with R's survreg, whose answers reference/make.R stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support import R, case_id, fit_case, term_key, to_survreg


def check(case):
    fit = fit_case(case)
    assert fit.converged
    assert fit.nobs == case["n"]
    assert fit.llf == pytest.approx(case["llf"], abs=1e-6)
    theirs = [term_key(name) for name in case["beta"]]
    order = [theirs.index(term_key(name)) for name in fit.beta.index]
    assert len(order) == len(theirs)
    order += range(len(order), len(fit.params))
    expected = np.array([*case["beta"].values(), *case["log_scale"]])[order]
    change = to_survreg(fit)
    assert_allclose(change @ fit.params.to_numpy(), expected, rtol=1e-5)
    errors = np.sqrt(np.diag(change @ fit.cov_params().to_numpy() @ change.T))
    assert_allclose(errors, np.sqrt(np.diag(case["cov"]))[order], rtol=1e-5)


@pytest.mark.parametrize("case", R["formulas"], ids=case_id)
def test_formulas(case):
    check(case)


@pytest.mark.parametrize("case", R["families"], ids=case_id)
def test_families(case):
    check(case)


@pytest.mark.parametrize("case", R["by_row"], ids=case_id)
def test_quantiles(case):
    found = fit_case(case).predict_quantile(q=[0.1, 0.5, 0.9]).iloc[:24]
    assert_allclose(found["estimate"], np.ravel(case["quantile"]), rtol=1e-5)
    assert_allclose(found["se"], np.ravel(case["quantile_se"]), rtol=1e-5)


@pytest.mark.parametrize("case", [case for case in R["by_row"] if case["deviance"]], ids=case_id)
def test_deviance_residuals(case):
    assert_allclose(fit_case(case).residuals()[:25], case["deviance"], rtol=1e-5)


@pytest.mark.parametrize("case", R["by_row"], ids=case_id)
def test_dfbeta(case):
    fit = fit_case(case)
    found = fit.influence().to_numpy()[:12] @ to_survreg(fit).T
    assert_allclose(found, case["dfbeta"], rtol=1e-5, atol=1e-10)
