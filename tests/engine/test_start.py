"""Starting values by name. The figures are those of survreg in R 4.2."""

import pytest
from numpy.testing import assert_allclose

from haftreg import HaftError, haft
from haftreg.datasets import load_lung

L = "Surv(time, status == 2) ~ "
LUNG = load_lung()


@pytest.mark.parametrize("terms", ["1", "sex", "sex + age"])
def test_another_fits_params_lead_to_the_maximum(terms):
    fit = haft(L + "age + sex", LUNG, start=haft(L + terms, LUNG).params)
    assert_allclose(fit.beta, [6.407988549, -0.023356458, 0.519253675], rtol=1e-6)
    assert_allclose(fit.bse.iloc[:3], [0.5929274039, 0.0083882388, 0.1551522354], rtol=1e-6)


def test_params_are_matched_by_name():
    at_the_maximum = haft(L + "sex + age", LUNG).params
    fit = haft(L + "age + sex", LUNG, start=at_the_maximum, max_iter=1)
    assert fit.converged and fit.llf == pytest.approx(-1158.750143, abs=1e-6)


def test_starts_that_do_not_fit_the_model():
    with pytest.raises(HaftError, match=r"'sex'.*which this model lacks"):
        haft(L + "age", LUNG, start=haft(L + "sex", LUNG).params)
    with pytest.raises(HaftError, match="3 finite numbers: 2 for the location, then 1 for"):
        haft(L + "age", LUNG, start="zero")
