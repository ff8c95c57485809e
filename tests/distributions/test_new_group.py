"""The lifetime of a member of a new group, against sums over a fine grid of intercepts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from haftreg.distributions.predictors import lifetime
from haftreg.numerics.interpolation import at_many_points
from tests.support import LAWS, fixed_family, gradient

DISTS = ["lognormal", "weibull", "loglogistic", "logt"]
PARTS = ("location", "scale", "random")
MU, SIGMA = 1.5, 0.6


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def life_of(dist, predictors, **options):
    named = {part: np.atleast_1d(x) for part, x in zip(PARTS, predictors, strict=True)}
    return lifetime(fixed_family(dist), named, **options)


def predictors_for(ratio):
    return np.array([MU, 2 * np.log(SIGMA), 2 * np.log(ratio * SIGMA)])


def averaged(log_function, y, ratio):
    """The log of the mean over the intercept of a function of the standardized error."""
    z, step = np.linspace(-22, 22, 3001, retstep=True)
    r = (y[:, None] - MU) / SIGMA - ratio * z
    return special.logsumexp(log_function(r) + stats.norm.logpdf(z), axis=1) + np.log(step)


@pytest.mark.parametrize("ratio", [0.01, 1, 10])
@pytest.mark.parametrize("dist", DISTS)
def test_both_tails_keep_their_digits(dist, ratio):
    law, life = LAWS[dist], life_of(dist, predictors_for(ratio))
    y = MU + SIGMA * np.hypot(1, ratio) * np.array([-12, -5, -1, 0, 0.5, 2, 6])
    log_f = averaged(law.logpdf, y, ratio) - np.log(SIGMA)
    failed = np.exp(averaged(law.logcdf, y, ratio))
    log_s = np.where(failed < 0.5, np.log1p(-failed), averaged(law.logsf, y, ratio))
    assert_allclose(life.log_density(y).value, log_f, rtol=0, atol=1e-9)
    assert_allclose(life.log_survival(y).value, log_s, rtol=1e-9)
    assert_allclose(life.hazard(y).value, np.exp(log_f - log_s), rtol=1e-8)
    assert_allclose(life.quantile(log_s).value, y, rtol=0, atol=1e-8)


@pytest.mark.parametrize("ratio", [0.01, 1, 10])
@pytest.mark.parametrize("dist", DISTS)
def test_gradients_match_differences(dist, ratio):
    x, y = predictors_for(ratio), MU + SIGMA * np.hypot(1, ratio) * np.array([-4, -0.5, 0.3, 2.5])
    asked = dict.fromkeys(("log_density", "log_survival", "hazard"), y)
    asked["quantile"] = np.array([-1e-6, -0.3, -2, -20])
    for name, at in asked.items():

        def quantity(x, name=name, at=at):
            return getattr(life_of(dist, x, with_gradient=False), name)(at).value

        found = getattr(life_of(dist, x), name)(at)
        for part, slope in zip(PARTS, gradient(quantity, x, 1e-3).T, strict=True):
            allowed = 1e-6 * np.abs(slope) + 1e-9 * np.abs(found.value)
            assert (np.abs(found.gradient[part] - slope) <= allowed).all(), (name, part)


@pytest.mark.parametrize("dist", DISTS)
def test_the_ends_of_time(dist):
    life, ends = life_of(dist, predictors_for(2)), np.array([-np.inf, np.inf])
    origin = life.log_survival(ends[:1])
    assert origin.value == 0
    assert all(slope == 0 for slope in origin.gradient.values())
    assert life.log_survival(ends[1:]).value == -np.inf
    assert (life.quantile(np.array([0.0, -np.inf])).value == ends).all()


def test_the_exponential_hazard_at_zero_is_its_limit():
    life, early = life_of("exponential", [MU, 0.0, np.log(0.8)]), np.array([-40.0])
    origin, near = life.hazard_at_origin(), life.hazard(early)
    assert_allclose(origin.value, near.value / np.exp(early), rtol=1e-9)
    assert_allclose(origin.gradient["random"], near.gradient["random"] / np.exp(early), rtol=1e-8)


@pytest.mark.parametrize("spread", [0, 0.1])
def test_many_subjects_get_what_each_gets_alone(spread):
    rng, n = np.random.default_rng(1), 3000
    x = np.array([rng.normal(size=n), spread * rng.normal(size=n), np.zeros(n)])
    y, log_s = 2 * rng.normal(size=n), -rng.exponential(size=n)
    many, few = life_of("weibull", x), life_of("weibull", x[:, :20])
    for name, at in {"log_survival": y, "hazard": y, "quantile": log_s}.items():
        together, alone = getattr(many, name)(at), getattr(few, name)(at[:20])
        assert_allclose(together.value[:20], alone.value, rtol=1e-8)
        assert_allclose(together.gradient["random"][:20], alone.gradient["random"], atol=1e-8)


def test_interpolation_notices_a_kink_and_a_hole():
    def function(x, y):
        return np.array([np.abs(x - 0.3) * np.exp(y), np.sqrt(x + 0.9)])

    x, y = np.random.default_rng(2).uniform(-1, 1, (2, 20_000))
    assert_allclose(at_many_points(function, x, y), function(x, y), rtol=0, atol=1e-9)
