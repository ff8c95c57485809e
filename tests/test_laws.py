"""The tests' own quick laws give the numbers of scipy.stats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.laws import QUICK_LAWS, Student
from tests.support import LAWS
from tests.tails import Prentice

R = np.array([-300, -40, *np.linspace(-9, 9, 73), 40, 300])


def assert_same_law(quick, law):
    assert_allclose(quick.logpdf(R), law.logpdf(R), rtol=1e-13)
    ends = np.array([-np.inf, *R, np.inf])
    assert_allclose(quick.logsf(ends), law.logsf(ends), rtol=1e-13, atol=1e-15)
    assert quick.ppf(0.1) == law.ppf(0.1)


@pytest.mark.parametrize("dist", LAWS)
def test_each_law(dist):
    assert_same_law(QUICK_LAWS[dist], LAWS[dist])


@pytest.mark.parametrize("df", [0.7, 3.3, 80])
def test_any_degrees_of_freedom(df):
    assert_same_law(Student(df), stats.t(df))


@pytest.mark.parametrize("Q", [-5, -1, -0.1, 0.1, 0.6, 5])
def test_the_generalized_gamma(Q):
    x, law = Q * R + np.log(Q**-2), stats.loggamma(Q**-2)
    with np.errstate(over="ignore"):
        density, tail = law.logpdf(x) + np.log(abs(Q)), law.logsf(x) if Q > 0 else law.logcdf(x)
    assert_allclose(Prentice(Q).logpdf(R), density, rtol=1e-12)
    assert_allclose(Prentice(Q).logsf(R), tail, rtol=1e-12, atol=1e-14)
