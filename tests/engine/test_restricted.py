"""The restricted likelihood's derivatives, and the two ways to climb it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg import haft
from haftreg.engine.fitting.estimate import locate
from haftreg.engine.intervals import restricted
from haftreg.engine.intervals.restricted import Restricted
from tests.support import LAWS, S, assert_same_fit, family, gradient, load_visits


@pytest.mark.parametrize("options", [*map(family, LAWS), {"dist": "t"}], ids=str)
def test_the_score_and_information_are_the_derivatives_of_the_value(options):
    df = load_visits()
    scale = "" if options["dist"] == "exponential" else " | x"
    formula = f"Surv(lower, upper, type='interval2') ~ x + g + offset(o){scale}"
    model = haft(formula, df, weights="w", **options)._model
    problem, theta = locate(model.problem("A test"), model.estimate)
    objective = Restricted(problem)
    point = objective.evaluate(theta)
    assert np.abs(point.score).max() > 0.1
    assert_allclose(point.score, gradient(objective.value, theta), atol=1e-6)
    bend = gradient(lambda x: objective.evaluate(x).score, theta)
    assert_allclose(point.information, -bend, atol=1e-3)


@pytest.mark.parametrize("rough_iterations", [1, 30])
def test_steps_without_the_curvature_reach_the_same_maximum(monkeypatch, rough_iterations):
    expected = haft(S + "x + g | x", load_visits(), dist="weibull", reml=True)
    monkeypatch.setattr(restricted, "_CHEAP", 0)
    monkeypatch.setattr(restricted, "_ROUGH_ITERATIONS", rough_iterations)
    assert_same_fit(expected.update(), expected, rtol=1e-6)
