"""Efron's partial likelihood, against its definition and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg.cox_model.partial_likelihood import EXACT_TOLERANCE, CoxObjective, PartialLikelihood
from haftreg.design.cases import Times
from haftreg.engine.observations import EXACT, RIGHT
from tests.support import gradient


def by_definition(X, beta, time, event, entry, weights, strata):
    llf, risk = 0.0, weights * np.exp(beta @ X)
    for stratum, moment in set(zip(strata[event], time[event], strict=True)):
        at_risk = (strata == stratum) & (entry < moment) & (moment <= time)
        tied = at_risk & event & (time == moment)
        llf += weights[tied] @ (beta @ X)[tied]
        for k in range(tied.sum()):
            faced = risk[at_risk].sum() - k / tied.sum() * risk[tied].sum()
            llf -= weights[tied].mean() * np.log(faced)
    return llf


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("n_strata", [1, 3])
def test_value_and_derivatives(late, n_strata):
    rng, n = np.random.default_rng(n_strata), 50
    X, beta, weights = rng.normal(size=(3, n)), rng.normal(size=3), rng.uniform(0.5, 2, n)
    time, strata = rng.integers(1, 8, n).astype(float), rng.integers(n_strata, size=n)
    event = (rng.random(n) < 0.7) & (strata != 1)  # One stratum has no events.
    entry = np.floor(time * rng.random(n)) if late else np.zeros(n)
    times = Times(np.where(event, EXACT, RIGHT), time, entry=entry if late else None)
    likelihood = PartialLikelihood(times, weights, strata)
    ordered = X[:, likelihood.order]

    def llf(at):
        return by_definition(X, at, time, event, entry, weights, strata)

    point = likelihood.evaluate(ordered, beta)
    assert point.value == pytest.approx(llf(beta), rel=1e-12)
    assert_allclose(point.score, gradient(llf, beta), rtol=1e-7)
    slopes = gradient(lambda at: likelihood.evaluate(ordered, at).score, beta)
    assert_allclose(point.information, -slopes, rtol=1e-7)
    assert_allclose(likelihood.row_scores(ordered, beta).sum(axis=1), point.score, rtol=1e-10)


def fit_events_in_order(x, start=0.0, tolerance=EXACT_TOLERANCE):
    n = len(x)
    times = Times(np.full(n, EXACT), np.arange(1.0, n + 1))
    likelihood = PartialLikelihood(times, np.ones(n), np.zeros(n, dtype=int))
    X = np.array([x], dtype=float)[:, likelihood.order]
    return CoxObjective(likelihood, X).maximize(np.array([start]), tolerance)


@pytest.mark.parametrize("start", [0.0, -15.0, 15.0])
def test_a_maximum_worked_by_hand(start):
    # With r = exp(beta) the likelihood is r / (2r + 1) / (r + 1), which is greatest at r^2 = 1/2.
    top, r = fit_events_in_order([1, 0, 1], start), np.sqrt(0.5)
    assert top.is_finite and top.beta == pytest.approx([np.log(r)], abs=1e-8)
    assert top.llf == pytest.approx(np.log(r / (2 * r + 1) / (r + 1)), abs=1e-12)


def test_a_rough_fit_does_not_take_an_endless_rise_for_a_maximum():
    assert not fit_events_in_order([1, 0, 0], tolerance=0.1).is_finite
