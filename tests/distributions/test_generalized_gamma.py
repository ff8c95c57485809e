"""The generalized gamma's error law, against mpmath and the laws that it contains."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from haftreg.distributions import generalized_gamma as gg
from haftreg.distributions.laws import EXTREME_VALUE, NORMAL

KERNELS = {
    "density": (gg.density, gg.density_with_slopes),
    "survival": (gg.survival, gg.survival_with_slopes),
    "cdf": (gg.cdf, gg.cdf_with_slopes),
}
SHAPES = [-50, -5, -1.6, -1, -0.31, -0.067, -1e-8, 0, 1e-8, 0.01, 0.29, 0.7, 1.4, 3, 50]


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mp.workdps(90):
        yield


def exact_log_density(Q, r):
    if Q == 0:
        return -r * r / 2 - mp.log(2 * mp.pi) / 2
    with mp.extradps(60):
        a = 1 / Q**2
        return mp.log(abs(Q)) + a * (mp.log(a) + Q * r - mp.exp(Q * r)) - mp.loggamma(a)


def exact_log_survival(Q, r):
    if abs(Q) < 1e-6:
        outer, upper = nearly_normal_tail(Q if r > 0 else -Q, abs(r)), r > 0
    else:
        a = 1 / Q**2
        x = a * mp.exp(Q * r)
        if x < a + 30:
            series = mp.hyp1f1(1, a + 1, x, maxterms=10**6)
            outer, upper = series * mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)), Q < 0
        else:
            outer, upper = mp.gammainc(a, x, regularized=True), Q > 0
    return mp.log(outer) if upper else mp.log1p(-outer)


def nearly_normal_tail(Q, r):
    """Integrate phi(t) exp(-sum Q^k t^(k + 2) / (k + 2)!) term by term, as far as Q^8."""
    moments = [mp.ncdf(-r), mp.npdf(r)]
    for n in range(2, 25):
        moments.append(r ** (n - 1) * moments[1] + (n - 1) * moments[n - 2])
    # The coefficient of Q^n is a polynomial in t: n c_n = -sum k t^(k + 2) c_(n - k) / (k + 2)!.
    series = [{0: mp.mpf(1)}]
    for n in range(1, 9):
        series.append({})
        for k in range(1, n + 1):
            for power, c in series[n - k].items():
                term = c * k / (n * mp.factorial(k + 2))
                series[n][power + k + 2] = series[n].get(power + k + 2, 0) - term
    total = sum(Q**n * c * moments[p] for n, terms in enumerate(series) for p, c in terms.items())
    return total * mp.exp(exact_log_density(Q, 0)) / mp.npdf(0)


EXACT = {
    "density": exact_log_density,
    "survival": exact_log_survival,
    "cdf": lambda Q, r: exact_log_survival(-Q, -r),
}


def exact_kernel(name, Q, r):
    """Take central differences, with steps so small that they are exact to double precision."""
    d = mp.mpf(10) ** -20

    def at(i, j):
        return EXACT[name](mp.mpf(Q) + i * d, mp.mpf(r) + j * d)

    h, up, down, more, less = at(0, 0), at(0, 1), at(0, -1), at(1, 0), at(-1, 0)
    mixed = (at(1, 1) + at(-1, -1) - up - down - more - less + 2 * h) / (2 * d**2)
    parts = (
        h,
        (down - up) / (2 * d),
        (2 * h - up - down) / d**2,
        (more - less) / (2 * d),
        -mixed,
        (more - 2 * h + less) / d**2,
    )
    return [float(part) for part in parts]


def assert_matches_mpmath(name, Q, r):
    r = np.array(r, dtype=float)
    expected = np.array([exact_kernel(name, Q, each) for each in r]).T
    plain, with_slopes = KERNELS[name]
    for shape in (Q, np.full(r.shape, Q)):
        got = np.array(with_slopes(shape, r))
        assert_allclose(plain(shape, r), got[:3], rtol=1e-10, atol=0)
        # Differences of 90 digits cannot resolve a derivative below 1e-35 of h.
        floor = 1e-35 * np.abs(expected[0]) + 1e-300
        error = np.abs(got - expected) / (np.abs(expected) + floor / 1e-9)
        assert error[:3].max() < 1e-9
        assert error[3:].max() < 1e-8


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    "Q", [-5, -2.2, -1, -0.5, -0.067, -1e-8, 0, 1e-8, 0.02, 0.2, 0.8, 1.3, 5.0]
)
def test_kernels_match_mpmath(name, Q):
    assert_matches_mpmath(name, Q, [-100, -40, -9, -2.7, -0.6, 0.01, 0.9, 3.3, 7, 15, 40])


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("Q", [0.12, 0.3 - 1e-9, 0.3, 1 / 3, 1.0, 1.4, 1.4 + 1e-9, 5.0])
def test_both_sides_of_each_change_of_method_match_mpmath(sign, Q):
    edges = np.array([-12, 12, -4 / Q, 4 / Q, -1.5 / Q, np.log(3 * Q * Q) / Q])
    r = np.concatenate([edges - 1e-9, edges + 1e-9])
    assert_matches_mpmath("survival", sign * Q, sign * r)
    assert_matches_mpmath("density", sign * Q, sign * r)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("Q", [-50.0, 20.0])
def test_runaway_shapes_stay_accurate(name, Q):
    r = np.array([-3000, -100, -5, 0.5, 6, 8, 9, 12, 60]) / Q
    expected = np.array([exact_kernel(name, Q, each) for each in r]).T
    assert_allclose(KERNELS[name][1](Q, r), expected, rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize("Q", SHAPES)
def test_survival_falls_and_complements_the_cdf(Q):
    r = np.linspace(-14, 14, 2001)
    parts = np.array(gg.survival_with_slopes(Q, r))
    h, u, v = parts[:3]
    assert np.isfinite(parts[:, Q * r < 600]).all()
    assert (np.diff(h) <= 0).all() and (u >= 0).all() and (v >= 0).all()
    assert_allclose(np.exp(h) + np.exp(gg.cdf(Q, r)[0]), 1, rtol=1e-13)


@pytest.mark.parametrize(("Q", "law"), [(0.0, NORMAL), (1.0, EXTREME_VALUE)])
def test_it_contains_the_normal_and_extreme_value_laws(Q, law):
    r = np.linspace(-30, 30, 241)
    for name, (kernel, _) in KERNELS.items():
        assert_allclose(kernel(Q, r), getattr(law, name)(r), rtol=1e-9, atol=1e-290)
    positive = np.array([0.001, 0.3, 2, 40])
    assert_allclose(gg.inverse_survival(Q, -positive), law.inverse_survival(-positive), rtol=1e-11)
    assert_allclose(gg.log_mgf(Q, positive), law.log_mgf(positive), rtol=1e-10)
    assert_allclose(gg.likeliest_start(Q, positive), law.likeliest_start(positive), rtol=1e-11)
    assert gg.mean(Q) == pytest.approx(law.mean, rel=1e-14)
    assert (gg.left_rate(Q), gg.right_rate(Q)) == (law.left_rate, law.right_rate)


@pytest.mark.parametrize("function", [f for pair in KERNELS.values() for f in pair])
def test_arrays_of_shapes_broadcast_into_fresh_results(function):
    Q = np.array(SHAPES, dtype=float)
    r = np.random.default_rng(0).normal(0, 4, (2, 9, 1))
    got = function(Q, r)
    one_by_one = np.concatenate([function(each, r) for each in Q], axis=-1)
    assert_allclose(got, one_by_one, rtol=1e-8)
    for i, part in enumerate(got):
        assert part.shape == (2, 9, Q.size) and part.flags.writeable
        assert not any(np.shares_memory(part, other) for other in (r, Q, *got[:i]))
    for shape in (0.1, 2.0, np.empty((0, 1))):
        assert {part.shape for part in function(shape, np.empty((0, 3)))} == {(0, 3)}


@pytest.mark.parametrize("Q", [-3.0, -0.5, 0.0, 0.5, 3.0])
def test_infinities_give_limits_and_nan_gives_nan(Q):
    r = np.array([-np.inf, np.inf])
    slope = [-1 / Q if Q > 0 else -np.inf, -1 / Q if Q < 0 else np.inf]
    assert_allclose(gg.density(Q, r)[:2], [[-np.inf, -np.inf], slope])
    assert_allclose(gg.survival(Q, r)[:2], [[0, -np.inf], [0, slope[1]]])
    assert_allclose(gg.cdf(Q, r)[:2], [[-np.inf, 0], [slope[0], 0]])
    assert_array_equal(gg.survival_with_slopes(Q, r[:1]), 0)
    for _, with_slopes in KERNELS.values():
        assert not np.isnan(with_slopes(Q, r)).any()
        assert np.isnan(with_slopes(Q, np.array([np.nan]))).all()
        assert np.isnan(with_slopes(np.nan, np.array([Q]))).all()
    ends = gg.inverse_survival(Q, np.array([0, -np.inf, np.nan]))
    assert_array_equal(ends, [-np.inf, np.inf, np.nan])


def test_inverse_survival_inverts_the_survival():
    Q = np.array(SHAPES)[:, None]
    log_s = -np.concatenate([np.logspace(-300, -4, 38), np.logspace(-3, 5, 65)])
    for r in (gg.inverse_survival(Q, log_s), [gg.inverse_survival(q, log_s) for q in SHAPES]):
        assert_allclose(gg.survival(Q, np.array(r))[0] / log_s, 1, rtol=1e-9)


@pytest.mark.parametrize("Q", [q for q in SHAPES if q != 0])
def test_moments_match_mpmath(Q):
    q = mp.mpf(Q)
    a = 1 / q**2
    sizes = np.array([s for s in (1e-3, 0.019, 0.6, 3, 14) if Q * s > -1])
    value = [mp.loggamma(a + s / q) - mp.loggamma(a) - s / q * mp.log(a) for s in sizes]
    slope = [(mp.digamma(a + s / q) - mp.log(a)) / q for s in sizes]
    expected = np.array([value, slope], dtype=float)
    assert_allclose(gg.log_mgf(Q, sizes), expected, rtol=1e-11, atol=1e-14)
    assert gg.mean(Q) == pytest.approx(float((mp.digamma(a) - mp.log(a)) / q), rel=1e-13, abs=0)


def test_the_mgf_diverges_from_the_right_rate_on():
    Q = np.array([-2, -0.5])
    assert_array_equal(gg.right_rate(Q), [0.5, 2])
    assert_array_equal(gg.left_rate(Q), np.inf)
    value, _ = gg.log_mgf(Q, np.array([[0.5], [3.0]]))
    assert_array_equal(np.isposinf(value), [[True, False], [True, True]])


@pytest.mark.parametrize("Q", SHAPES)
def test_the_likeliest_interval_has_equal_densities_at_its_ends(Q):
    width = np.array([1e-6, 0.009, 0.14, 0.99, 1.01, 30])
    q = mp.mpf(Q or 1e-30)
    expected = [float(-mp.log(mp.expm1(q * w) / (q * w)) / q) for w in width]
    start = gg.likeliest_start(Q, width)
    assert_allclose(start, expected, rtol=1e-12)
    assert_allclose(gg.density(Q, start)[0], gg.density(Q, start + width)[0], rtol=1e-9)
