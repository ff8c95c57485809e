"""The incidence integral, against closed forms, quadrature and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from haftreg.competing_risks.integral import incidences
from haftreg.distributions.families import family_of
from haftreg.distributions.predictors import Distributions
from tests.support import LAWS, NATURAL, gradient


def risk(dist, mu, sigma, t_df=None, **others):
    parts = {"location": mu, "scale": 2 * np.log(sigma), **others}
    columns = np.broadcast_arrays(*(np.atleast_1d(x).astype(float) for x in parts.values()))
    return Distributions(family_of(dist, t_df), dict(zip(parts, columns, strict=True)))


def solve(risks, times, given=None):
    with np.errstate(all="ignore"):
        return incidences(risks, np.array(times, dtype=float), given)


def survival(dist, mu, sigma, time, cure=-np.inf):
    with np.errstate(all="ignore"):
        y = time if dist in NATURAL else np.log(np.maximum(time, 0))
        return special.expit(cure) + special.expit(-cure) * LAWS[dist].sf((y - mu) / sigma)


@pytest.mark.parametrize("sigma", [0.05, 1, 5])
def test_weibulls_of_one_shape_share_the_events_in_fixed_proportions(sigma):
    mus, times = np.array([0.0, 0.1, 1.0]), np.array([3, 0, 1e-6, 0.5, 1, 1, 1e9])
    rates = np.exp(-mus / sigma)
    expected = np.outer(rates / rates.sum(), -np.expm1(-rates.sum() * times ** (1 / sigma)))
    found, _ = solve([risk("weibull", mu, sigma) for mu in mus], times)
    assert_allclose(found[:, 0], expected, rtol=1e-8, atol=1e-24)


def test_two_log_normals_in_the_end():
    # P(Y1 < Y2) is a normal probability. A peak this narrow falls between the first nodes.
    found, _ = solve([risk("lognormal", 3.3, 1e-4), risk("lognormal", 1, 5)], [1e300])
    first = stats.norm.cdf((1 - 3.3) / np.hypot(1e-4, 5))
    assert_allclose(found.ravel(), [first, 1 - first], rtol=1e-9)


@pytest.mark.parametrize("given", [None, 0.0, 0.3])
@pytest.mark.parametrize("cure", [-np.inf, -0.5])
@pytest.mark.parametrize(
    "dists",
    [
        ("weibull", "lognormal", "loglogistic"),
        ("loglogistic", "logt", "weibull"),
        ("weibull", "gaussian", "t"),
    ],
)
def test_incidences_and_survival_sum_to_one(dists, cure, given):
    """A Weibull with sigma above 1 has an infinite hazard at zero."""
    sigmas = np.array(np.meshgrid(*[[0.05, 0.4, 2, 5]] * 3)).reshape(3, -1)
    mus = np.random.default_rng(0).uniform(0, 2, sigmas.shape)
    cures, times = [cure, -np.inf, -np.inf], np.array([0.3, 0.31, 1, 2.5, 40, 1e8])
    risks = [
        risk(dist, mu, sigma, t_df=4 if dist in ("t", "logt") else None, cure=logit)
        for dist, mu, sigma, logit in zip(dists, mus, sigmas, cures, strict=True)
    ]

    def overall(time):
        each = zip(dists, mus[:, :, None], sigmas[:, :, None], cures, strict=True)
        return np.prod([survival(d, mu, s, time, logit) for d, mu, s, logit in each], axis=0)

    found, slopes = solve(risks, times, None if given is None else np.full(64, given))
    alive = overall(times) / (1 if given is None else overall(given))
    assert_allclose(found.sum(axis=0) + alive, 1, rtol=0, atol=1e-9)
    assert np.isfinite(slopes).all()
    assert (np.diff(found) >= 0).all()


@pytest.mark.parametrize(
    "causes",
    [
        [("weibull", 1, 5, -1.0), ("lognormal", 0.5, 0.05, 0.5), ("loglogistic", 1, 0.7, -np.inf)],
        [("logt", 1, 2, -np.inf), ("weibull", 0.6, 0.05, -np.inf)],
        [("gaussian", 2, 1.5, -np.inf), ("t", 3, 0.3, -np.inf), ("logistic", 0, 4, -np.inf)],
        [("gaussian", 2, 1.5, -np.inf), ("weibull", 1, 3, 0.0)],
    ],
)
def test_against_quadrature_in_each_cause_s_own_quantiles(causes):
    risks = [
        risk(dist, mu, sigma, t_df=4 if dist in ("t", "logt") else None, cure=cure)
        for dist, mu, sigma, cure in causes
    ]
    found, _ = solve(risks, [2.0])
    for k, (dist, mu, sigma, cure) in enumerate(causes):

        def others_survive(p, k=k, dist=dist, mu=mu, sigma=sigma):
            y = mu + sigma * LAWS[dist].ppf(p)
            time = y if dist in NATURAL else np.exp(y)
            others = causes[:k] + causes[k + 1 :]
            return np.prod([survival(d, m, s, time, logit) for d, m, s, logit in others], axis=0)

        # A kink, where the natural scale passes time zero, is put at the end of a piece.
        cuts = 1 - survival(dist, mu, sigma, np.array([0, 1, 1.5, 2.0]))
        pieces = integrate.tanhsinh(others_survive, np.append(0, cuts[:-1]), cuts, minlevel=5)
        assert found[k, 0, 0] == pytest.approx(special.expit(-cure) * pieces.integral.sum(), 1e-9)


@pytest.mark.parametrize(("third", "given"), [("t", None), ("logt", np.array([0.7, 0.0]))])
def test_gradient(third, given):
    def both(x):
        risks = [
            risk("weibull", x[0] + np.array([0, 1]), np.exp(x[1] / 2), cure=x[2]),
            risk("gengamma", x[3], np.exp(x[4] / 2), shape=x[5] + np.array([0, -1.5])),
            risk(third, x[6] + np.zeros(2), np.exp(x[7] / 2), shape=x[8]),
        ]
        return solve(risks, [0.5, 4], given)

    x = np.array([0.5, 1.5, -0.4, 1, -2, 0.8, 1.5, 0, 1.2])
    direction = np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    expected = gradient(lambda step: both(x + step * direction)[0], [0.0], step=2e-3)[..., 0]
    assert_allclose(np.moveaxis(both(x)[1], 1, -1) @ direction, expected, rtol=1e-6, atol=1e-8)


def test_a_tail_so_heavy_that_its_times_underflow():
    found, _ = solve([risk("logt", 0, 1, t_df=0.5), risk("logt", 0, 1, t_df=0.5)], [1.0])
    assert_allclose(found.ravel(), (1 - 0.5**2) / 2, rtol=1e-9)


def test_given_a_time_that_almost_nobody_reaches():
    found, _ = solve([risk("weibull", 0, 1), risk("weibull", 0, 1)], [999, 1001], np.array([1e3]))
    assert_allclose(found[:, 0], [[0, -np.expm1(-2) / 2]] * 2, rtol=1e-9)


def test_given_a_time_so_far_out_that_rounding_swamps_the_answer():
    # The cumulative hazard is 1e14 there.
    found, _ = solve([risk("weibull", 0, 0.05), risk("weibull", 1, 1)], [6], np.array([5.0]))
    assert np.isnan(found).all()
