"""The density of a lifetime, against scipy's, and its gradient, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from haftreg.distributions.predictors import lifetime
from tests.support import LAWS, fixed_family, gradient


@pytest.mark.parametrize("parts", [("location", "scale"), ("location", "scale", "cure")])
@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "logt"])
def test_the_log_density_and_its_gradient(dist, parts):
    y, x = np.array([-1.0, 0.7, 2.4]), np.array([1.5, -0.8, -0.4])[: len(parts)]

    def exact(x):
        uncured = special.expit(-x[2]) if "cure" in parts else 1
        sigma = np.exp(x[1] / 2)
        return np.log(uncured * LAWS[dist].pdf((y - x[0]) / sigma) / sigma)

    predictors = dict(zip(parts, x[:, None], strict=True))
    found = lifetime(fixed_family(dist), predictors).log_density(y)
    assert_allclose(found.value, exact(x))
    for part, slopes in zip(parts, gradient(exact, x).T, strict=True):
        assert_allclose(np.broadcast_to(found.gradient[part], y.shape), slopes, atol=1e-9)
