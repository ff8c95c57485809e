"""Small samples whose likelihood has more than one maximum."""

import numpy as np
import pytest
from scipy import optimize, stats

from haftreg import DataWarning, haft
from haftreg.simulation import Scenario
from tests.support import S


def test_the_highest_maximum_is_kept_and_the_other_is_said():
    df = Scenario(20, 1, cv=0.5, censoring=0.2).sample(6)
    y, x = np.log(df.time), df.x1

    def loss(theta):
        law = stats.norm(theta[0] + theta[1] * x, np.exp((theta[2] + theta[3] * x) / 2))
        return -np.where(df.status, law.logpdf(y) - y, law.logsf(y)).sum()

    with np.errstate(all="ignore"):
        ends = [optimize.minimize(loss, [0, 0.4, -3, slope]) for slope in (-3, 0, 3)]
    low, high = sorted({round(-end.fun, 3) for end in ends})
    with pytest.warns(DataWarning, match=f"highest found is {high:.3f}.*ended at {low:.3f}"):
        fit = haft(S + "x1 | x1", df)
    assert fit.converged and fit.llf == pytest.approx(high, abs=1e-3)
    assert "several maxima" in str(fit)
    # A start of the user's own is taken as it is.
    lower = max(ends, key=lambda end: end.fun)
    assert haft(S + "x1 | x1", df, start=lower.x).llf == pytest.approx(low, abs=1e-3)
