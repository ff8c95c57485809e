"""The flexible law, written from its definition with scipy's B-splines."""

from functools import cache

import numpy as np
from scipy import interpolate

_EXTRA = 8


@cache
def _knots(base):
    """Go on with the centres into both tails, where the slopes are those of the ends.

    The spline is constant there whatever its knots, so the last four on each side can be far out.
    """
    first, last = base.ppf([0.001, 0.999])
    places = np.arange(-_EXTRA - 2, 20 + _EXTRA + 2)
    places[:4] -= 400
    places[-4:] += 400
    return first + (last - first) / 19 * places


class SeparateLaw:
    """P(eps <= e) = G(h(e)). Its coefficients are the differences of the d_j."""

    def __init__(self, base, differences, anchor):
        self.base, knots = base, _knots(base)
        d = np.cumsum(np.concatenate([np.zeros(_EXTRA + 1), differences, np.zeros(_EXTRA)]))
        d -= interpolate.BSpline.construct_fast(knots, d, 3)(anchor)
        self.slope = interpolate.BSpline.construct_fast(knots, np.exp(d), 3)
        integral = self.slope.antiderivative()
        at_anchor = integral(anchor)
        self.h = lambda e: anchor + integral(e) - at_anchor

    def logpdf(self, e):
        return self.base.logpdf(self.h(e)) + np.log(self.slope(e))

    def logsf(self, e):
        return self.base.logsf(self.h(e))
