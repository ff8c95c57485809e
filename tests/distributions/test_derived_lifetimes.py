"""The lifetimes of survivors and of a new group's members, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg.distributions.families import family_of
from haftreg.distributions.predictors import lifetime
from tests.support import LAWS, fixed_family, gradient

Y = np.array([-1.0, 0.5, 2.4])


def life_of(dist, *, with_gradient=True, **predictors):
    arrays = {part: np.array([value], dtype=float) for part, value in predictors.items()}
    return lifetime(fixed_family(dist), arrays, with_gradient=with_gradient)


@pytest.mark.parametrize("dist", ["lognormal", "weibull"])
def test_survivors_have_a_density_and_a_hazard_from_their_start_on(dist):
    def density(x):
        sigma = np.exp(x[1] / 2)
        r, start = (Y[1:] - x[0]) / sigma, (0.5 - x[0]) / sigma
        return LAWS[dist].logpdf(r) - np.log(sigma) - LAWS[dist].logsf(start)

    life = life_of(dist, location=1.5, scale=-0.8).given(np.array([0.5]))
    found = life.log_density(Y)
    assert_allclose(found.value, [-np.inf, *density([1.5, -0.8])])
    slopes = [found.gradient[part][1:] for part in ("location", "scale")]
    assert_allclose(slopes, gradient(density, [1.5, -0.8]).T, atol=1e-8)
    assert_allclose(life.hazard(Y).value, np.exp(found.value - life.log_survival(Y).value))


def test_only_those_who_start_at_the_origin_have_a_hazard_there():
    life = life_of("exponential", location=np.log(4), scale=0).given(np.array([-np.inf, 0.0]))
    with np.errstate(all="ignore"):
        assert_allclose(life.hazard_at_origin().value, [1 / 4, 0])


@pytest.mark.parametrize("with_gradient", [True, False])
def test_a_normal_intercept_and_a_normal_error_add_their_variances(with_gradient):
    parts = {"location": 1.5, "scale": np.log(0.09), "random": np.log(0.16)}
    life, law = life_of("lognormal", with_gradient=with_gradient, **parts), stats.norm(1.5, 0.5)
    with np.errstate(all="ignore"):
        assert_allclose(life.log_density(Y).value, law.logpdf(Y))
        assert_allclose(life.hazard(Y).value, law.pdf(Y) / law.sf(Y))
        assert_allclose(life.whole_mean().value, np.exp(1.5 + 0.25 / 2))
        natural = life_of("gaussian", with_gradient=with_gradient, **parts)
        assert natural.has_finite_mean and natural.whole_mean().value == 1.5


def test_a_cured_fraction_has_no_mean():
    life = life_of("lognormal", location=0, scale=0, cure=0)
    assert not life.has_finite_mean and life.right_rate == 0
    assert life_of("lognormal", location=0, scale=0, cure=-np.inf).has_finite_mean


@pytest.mark.parametrize(("df", "has_mean"), [(1, False), (1.5, True)])
def test_a_t_has_a_mean_above_one_degree_of_freedom(df, has_mean):
    predictors = dict.fromkeys(("location", "scale", "random"), np.zeros(1))
    assert lifetime(family_of("t", t_df=df), predictors).has_finite_mean == has_mean
