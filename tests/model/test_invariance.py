"""The fit follows changes of the data exactly as the mathematics says."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from haftreg import haft
from tests.support import S, assert_same_fit, family, simulate

FORMULA = S + "x + g | x + g"
seeds = st.integers(0, 10_000)
dists = st.sampled_from(["lognormal", "weibull", "loglogistic", "logt"])
units = st.floats(-6, 6).map(lambda power: 10**power)


def pair(seed, dist, change):
    df = simulate(seed=seed)
    return haft(FORMULA, df, **family(dist)), haft(FORMULA, change(df), **family(dist))


@given(seeds, dists)
def test_row_order(seed, dist):
    assert_same_fit(*pair(seed, dist, lambda df: df.sample(frac=1, random_state=seed)))


@given(seeds, dists, units)
def test_time_units(seed, dist, unit):
    a, b = pair(seed, dist, lambda df: df.assign(time=df.time * unit))
    assert_allclose(b.params - a.params, np.log(unit) * np.eye(8)[0], atol=1e-7)
    assert_allclose(b.bse, a.bse, rtol=1e-6)
    assert b.llf_log == pytest.approx(a.llf_log, abs=1e-8)
    assert b.llf == pytest.approx(a.llf - a.n_events * np.log(unit), abs=1e-8)


@given(seeds, dists, units, st.sampled_from([-1, 1]), st.floats(-1000, 1000))
def test_affine_change_of_a_covariate(seed, dist, unit, sign, shift):
    a, b = pair(seed, dist, lambda df: df.assign(x=sign * unit * (df.x + shift)))
    back = np.eye(4)
    back[:2, 1] = sign * unit * np.array([shift, 1])
    assert_allclose(np.kron(np.eye(2), back) @ b.params, a.params, atol=1e-7)
    assert_allclose(b.bse.xs("x", level="term") * unit, a.bse.xs("x", level="term"), rtol=1e-6)
    assert b.llf == pytest.approx(a.llf, abs=1e-8)


@given(seeds, dists, st.permutations("abc"))
def test_reference_level(seed, dist, order):
    a, b = pair(seed, dist, lambda df: df.assign(g=pd.Categorical(df.g, order)))
    for old, new in ((a.beta, b.beta), (a.gamma, b.gamma)):
        effects = np.array([old.get(f"g[T.{level}]", 0.0) for level in order])
        assert_allclose(
            new, [old["Intercept"] + effects[0], old["x"], *effects[1:] - effects[0]], atol=1e-7
        )
    assert_allclose(b.predict_quantile(q=0.9), a.predict_quantile(q=0.9), rtol=1e-6)
