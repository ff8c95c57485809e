"""Fixed rules of quadrature. Each gives nodes and weights, for many integrals at once."""

from functools import cache

import numpy as np
from scipy import special

from haftreg._types import Array


@cache
def gauss_rule(kind: str, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss rule.

    "legendre" integrates over (-1, 1), "laguerre" against exp(-x) over (0, inf), and "hermitenorm"
    against exp(-x^2 / 2) over the whole line.
    """
    nodes, weights = getattr(special, f"roots_{kind}")(count)
    return nodes, weights


def sinh_rule(first: Array | float, last: Array | float, count: int) -> tuple[Array, Array]:
    """Return the trapezoid rule for x = sinh(t), with even steps in t from `first` to `last`.

    The nodes crowd near zero and spread out far from it. For a smooth integrand that vanishes at
    both ends, the error falls exponentially with the count. The nodes run along the last axis.
    """
    t = first + (last - first) * np.linspace(0.0, 1.0, count)
    return np.sinh(t), np.cosh(t) * ((last - first) / (count - 1))
