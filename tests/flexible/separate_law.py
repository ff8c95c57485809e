"""The flexible law, written from its definition with scipy's B-splines."""

from functools import cache

import numpy as np
from scipy import interpolate

_EXTRA = 400


@cache
def _knots(base):
    """Go on with the centres far into both tails, where the slopes are those of the ends."""
    first, last = base.ppf([0.001, 0.999])
    return first + (last - first) / 19 * np.arange(-_EXTRA - 2, 20 + _EXTRA + 2)


class SeparateLaw:
    """P(eps <= e) = G(h(e)). Its coefficients are the differences of the d_j."""

    def __init__(self, base, differences, anchor):
        self.base, knots = base, _knots(base)
        d = np.pad(np.append(0, np.cumsum(differences)), _EXTRA, mode="edge")
        d -= interpolate.BSpline(knots, d, 3)(anchor)
        self.slope = interpolate.BSpline(knots, np.exp(d), 3)
        integral = self.slope.antiderivative()
        self.h = lambda e: anchor + integral(e) - integral(anchor)

    def logpdf(self, e):
        return self.base.logpdf(self.h(e)) + np.log(self.slope(e))

    def logsf(self, e):
        return self.base.logsf(self.h(e))
