"""Each law and each kind of row, against scipy and numerical derivatives."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg.distributions.families import FAMILIES
from haftreg.engine.likelihoods.problem import Problem
from haftreg.engine.likelihoods.row_terms import row_terms
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from tests.support import LAWS, fixed_family, gradient

mp = mpmath.mp.clone()
mp.dps = 60

# Each law's density, CDF and survival, written plainly in high precision.
EXACTLY = {
    "lognormal": (mp.npdf, mp.ncdf, lambda r: mp.ncdf(-r)),
    "loglogistic": (
        lambda r: mp.exp(r) / (1 + mp.exp(r)) ** 2,
        lambda r: 1 / (1 + mp.exp(-r)),
        lambda r: 1 / (1 + mp.exp(r)),
    ),
    "weibull": (
        lambda r: mp.exp(r - mp.exp(r)),
        lambda r: -mp.expm1(-mp.exp(r)),
        lambda r: mp.exp(-mp.exp(r)),
    ),
    "logt": (
        lambda r: 12 / (4 + r * r) ** 2.5,
        lambda r: (1 + r * (r * r + 6) / (r * r + 4) ** 1.5) / 2,
        lambda r: (1 - r * (r * r + 6) / (r * r + 4) ** 1.5) / 2,
    ),
}
ROWS = [(EXACT, 0, None), (RIGHT, 0, None), (LEFT, 0, None), (EXACT, 0, 0.5), (RIGHT, 0, 2)]
ROWS += [(INTERVAL, width, None) for width in (1e-12, 1e-5, 0.05, 1, 30)]


@pytest.mark.parametrize("dist", EXACTLY)
@pytest.mark.parametrize(("kind", "width", "watched"), ROWS)
def test_row_terms_far_into_the_tails(dist, kind, width, watched):
    density, cdf, survival = EXACTLY[dist]
    for y in (-40.0, -6.0, -0.3, 1.7, 5.0, 12.0 if dist == "weibull" else 40.0):

        def loglik(mu, eta, y=y):
            sigma = mp.exp(eta / 2)
            r = (y - mu) / sigma
            end = r + width / sigma
            chance = {
                EXACT: lambda: density(r) / sigma,
                RIGHT: lambda: survival(r),
                LEFT: lambda: cdf(r),
                INTERVAL: lambda: survival(r) - survival(end) if y > 0 else cdf(end) - cdf(r),
            }
            return mp.log(chance[kind]() / (survival(r - watched / sigma) if watched else 1))

        orders = {(0, 0): 1, (1, 0): 1, (0, 1): 1, (2, 0): -1, (1, 1): -1, (0, 2): -1}
        expected = [sign * float(mp.diff(loglik, (0, 0), order)) for order, sign in orders.items()]
        entry = watched and np.array([y - watched])
        rows = Observations(np.array([kind]), np.array([y]), np.array([float(width)]), entry)
        with np.errstate(all="ignore"):
            zero = {"location": np.zeros(1), "scale": np.zeros(1)}
            found = row_terms(fixed_family(dist), rows, zero).values
        assert_allclose(found[:, 0], expected, rtol=1e-7, atol=1e-10, err_msg=f"y = {y}")


@pytest.mark.parametrize("dist", EXACTLY)
def test_inverse_survival(dist):
    law, survival = fixed_family(dist).law(), EXACTLY[dist][2]
    r = np.array([-6, -1, 0.2, 3, 6, 40] + [1e9] * (dist == "logt"))
    with np.errstate(all="ignore"):
        found = law.inverse_survival(np.array([float(mp.log(survival(mp.mpf(x)))) for x in r]))
    assert_allclose(found, r, rtol=1e-9)


@pytest.mark.parametrize("cure", [False, True])
@pytest.mark.parametrize("name", [*LAWS, "estimated df", "constant Q", "varying Q"])
def test_score_and_information(name, cure):
    rng = np.random.default_rng(1)
    n = 300 if cure or name.endswith("Q") else 8300  # More than one block of rows.
    y, x = rng.normal(size=(2, n))
    entry = np.where(rng.random(n) < 0.3, y - 1, -np.inf)
    W = [np.ones(n), x, x * x]
    columns = {"location": W, "scale": [] if name == "exponential" else W[:2]}
    if name in LAWS:
        family = fixed_family(name)
    else:
        family = FAMILIES["logt" if name == "estimated df" else "gengamma"]
        columns["shape"] = W[:2] if name == "varying Q" else W[:1]
    if cure:
        columns["cure"] = W[:2]
    offsets = {part: rng.normal(0, 0.1, n) for part in columns if part != "shape"}
    rows = Observations(rng.integers(4, size=n), y, rng.random(n), entry, rng.random(n), offsets)
    problem = Problem.of(rows, columns, family)
    theta = rng.normal(0, 0.1, problem.size)
    if name == "estimated df":
        theta[problem.slices["shape"]] = 1.5
    with np.errstate(all="ignore"):
        point = problem.evaluate(theta)
        assert_allclose(point.score, gradient(problem.value, theta), rtol=1e-7)
        bend = gradient(lambda at: problem.evaluate(at).score, theta)
        assert_allclose(point.information, -bend, rtol=1e-6)
        assert_allclose(problem.row_scores(theta).sum(axis=1), point.score, rtol=1e-10)
