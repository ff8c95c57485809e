"""The likelihood is evaluated in blocks of rows, and what it reports is of them all."""

import numpy as np
import pytest

from haftreg import haft
from haftreg.engine import observations
from tests.support import S, simulate


@pytest.mark.parametrize("options", [{}, {"id": "subject"}])
def test_the_precision_is_that_of_the_smallest_sigma_in_any_block(monkeypatch, options):
    monkeypatch.setattr(observations, "BLOCK", 32)
    df = simulate(200).sort_values("x").assign(start=0.0, subject=np.arange(200))
    response = "Surv(start, time, status) ~ " if options else S
    problem = haft(response + "x | x", df, **options)._model.problem("This test")
    assert len(problem.rows.blocks) > 2
    for slope in (-1.0, 1.0):
        theta = problem.coordinates({"location": np.zeros(2), "scale": np.array([0.3, slope])})
        smallest_sigma = np.exp((0.3 + slope * df.x) / 2).min()
        assert problem.evaluate(theta).precision == pytest.approx(1 / smallest_sigma)
