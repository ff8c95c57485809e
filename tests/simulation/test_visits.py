"""Where the coverage study's inspections fall."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg.engine.observations import INTERVAL, LEFT, RIGHT
from haftreg.simulation import Scenario
from haftreg.simulation.coverage import Setting


@pytest.mark.parametrize("visits", [1, 6])
def test_visits_are_spread_evenly_and_enclose_the_times(visits):
    # The visits lie between log(10) / 2 on either side of zero, a gap apart.
    half, gap = np.log(10) / 2, np.log(10) / visits
    y = np.linspace(-2, 2, 2000)
    rows = Setting(Scenario(n=len(y), p=1, spread=10))._inspect(y, visits, np.random.default_rng(0))
    left, inside, right = (rows.kind == kind for kind in (LEFT, INTERVAL, RIGHT))
    assert_allclose([rows.y[left].min(), rows.y[left].max()], [-half, gap - half], atol=0.02)
    assert_allclose([rows.y[right].min(), rows.y[right].max()], [half - gap, half], atol=0.02)
    assert_allclose(rows.width, np.where(inside, gap, 0))
    assert (y <= rows.y + rows.width)[~right].all() and (rows.y < y)[~left].all()
