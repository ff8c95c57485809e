"""The root finder and the fixed rules of quadrature, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from haftreg.numerics.quadrature import sinh_rule
from haftreg.numerics.roots import find_roots


def test_roots_where_newtons_method_alone_would_crawl_or_diverge():
    target = np.array([1e-30, 1.0, 1e30])
    crawling = find_roots(
        lambda x, at: (np.exp(x) - target[at], np.exp(x), 1e-8 * target[at]), np.full(3, 200.0)
    )
    assert_allclose(crawling, np.log(target), atol=1e-12)
    root = np.array([-50.0, 3.0, 1e4])
    diverging = find_roots(
        lambda x, at: (np.arctan(x - root[at]), 1 / (1 + (x - root[at]) ** 2), 1e-9), np.zeros(3)
    )
    assert_allclose(diverging, root, rtol=1e-13)


def test_a_start_that_is_not_finite_stays_and_a_root_that_does_not_exist_is_nan():
    with np.errstate(all="ignore"):
        found = find_roots(lambda x, at: (np.exp(x) + 1, np.exp(x), 1e-9), np.array([np.inf, 0.0]))
    assert found[0] == np.inf and np.isnan(found[1])


def test_a_jump_is_pinned_within_its_bracket():
    found = find_roots(
        lambda x, at: (np.sign(x - 0.3) + (x == 0.3), np.ones(len(x)), 1e-9),
        np.zeros(1),
        low=-1.0,
        high=1.0,
    )
    assert_allclose(found, 0.3, rtol=1e-14)


def test_the_sinh_rule_integrates_a_heavy_tail():
    nodes, weights = sinh_rule(-35.0, 35.0, 300)
    assert_allclose(weights @ (1 / (1 + nodes**2)), np.pi, rtol=1e-12)
