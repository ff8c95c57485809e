"""The two terms of the generalized gamma's log density, in forms that do not cancel near Q = 0.

    log f(r) = peak(Q) - drop(Q, r),    drop = (exp(z) - 1 - z) / Q^2,    z = Q r.

Here `r` has one dimension, and `Q` is a scalar or has the same length. A suffix `_q` or `_qq`
marks a first or second derivative in Q at fixed r.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.distributions.laws import LOG_ROOT_2PI

TERMS = 28
MAX_Z = 4.0
"""Polynomials in z have `TERMS` terms, and serve for |z| up to this."""

_STIRLING_MAX_Q = 0.3


def rows_of(Q: Array, rows: Array) -> Array:
    """Select rows of Q, which stays a scalar if it is one."""
    return Q[rows] if Q.ndim else Q


def powers(x: Array, count: int) -> Array:
    """Stack x^0, ..., x^(count - 1) on a new first axis; doubling is faster than `np.vander`."""
    if x.ndim == 0:
        return x ** np.arange(count)
    result = np.empty((count, *x.shape), dtype=x.dtype)
    result[0] = 1
    done = 1
    while done < count:
        more = min(done, count - done)
        np.multiply(result[:more], x, out=result[done : done + more])
        x = x * x
        done += more
    return result


def _taylor_series() -> Array:
    """Expand E(z) = (exp(z) - 1 - z) / z^2 = sum z^n / (n + 2)!, then E' and E''."""
    return np.array(
        [[math.perm(n + k, k) / math.factorial(n + k + 2) for n in range(TERMS)] for k in range(3)]
    )


TAYLOR = _taylor_series()


class Drop(NamedTuple):
    """How far the log density lies below its peak, and that distance's derivatives."""

    value: Array
    u: Array
    """The derivative in r."""
    v: Array
    """The second derivative in r."""
    value_q: Array
    u_q: Array
    value_qq: Array


def drop(Q: Array, r: Array) -> Drop:
    """Compute (exp(z) - 1 - z) / Q^2, which is r^2 E(z), and its derivatives."""
    z = Q * r
    near = np.abs(z) <= MAX_Z
    if near.all():
        return _drop_by_series(Q, r, z)
    result = np.array(_drop_in_closed_form(Q, z))
    result[:, near] = _drop_by_series(rows_of(Q, near), r[near], z[near])
    normal_end = (Q == 0) & np.isinf(r)
    if normal_end.any():
        end = r[normal_end]
        size = np.abs(end)
        result[:, normal_end] = Drop(size, end, np.ones(end.shape), end, size, size)
    return Drop(*result)


def _drop_by_series(Q: Array, r: Array, z: Array) -> Drop:
    e, e_z, e_zz = TAYLOR @ powers(z, TERMS)
    square = r * r
    return Drop(
        value=square * e,
        u=r * (1 + z * e),
        v=np.exp(z),
        value_q=square * r * e_z,
        u_q=square * (e + z * e_z),
        value_qq=square * square * e_zz,
    )


def _drop_in_closed_form(Q: Array, z: Array) -> Drop:
    # exp(z) is 0 or infinite past these bounds, which keep 0 * inf and inf - inf away.
    z = np.minimum(z, 800)
    bounded = np.maximum(z, -800)
    v = np.exp(z)
    a = 1 / (Q * Q)
    return Drop(
        value=(v - 1 - z) * a,
        u=(v - 1) / Q,
        v=v,
        value_q=(v * (bounded - 2) + z + 2) * a / Q,
        u_q=(v * (bounded - 1) + 1) * a,
        value_qq=(v * ((bounded - 2) ** 2 + 2) - 2 * z - 6) * a * a,
    )


def _stirling_series() -> Array:
    """Expand R = sum B_2k Q^(4k - 2) / (2k (2k - 1)): R / Q^2, R' / Q and R'' in powers of Q^4."""
    k = np.arange(1, 11)
    terms = special.bernoulli(20)[2 * k] / (2 * k * (2 * k - 1))
    exponent = 4 * k - 2
    return np.array([terms, terms * exponent, terms * exponent * (exponent - 1)])


_STIRLING = _stirling_series()


def peak(Q: Array) -> tuple[Array, Array, Array]:
    """Compute the log density at its mode r = 0, and two derivatives in Q.

    It is -log sqrt(2 pi) - R, where R is the remainder of Stirling's formula at a = 1 / Q^2.
    """
    small = abs(Q) < _STIRLING_MAX_Q
    if Q.ndim == 0:
        return _peak_by_series(Q) if small else _peak_in_closed_form(Q)
    if small.all():
        return _peak_by_series(Q)
    result = np.empty((3, Q.size))
    result[:, small] = _peak_by_series(Q[small])
    result[:, ~small] = _peak_in_closed_form(Q[~small])
    value, value_q, value_qq = result
    return value, value_q, value_qq


def _peak_by_series(Q: Array) -> tuple[Array, Array, Array]:
    square = Q * Q
    remainder, slope, curvature = _STIRLING @ powers(square * square, _STIRLING.shape[1])
    return -LOG_ROOT_2PI - square * remainder, -Q * slope, -curvature


def _peak_in_closed_form(Q: Array) -> tuple[Array, Array, Array]:
    a = 1 / (Q * Q)
    log_a = np.log(a)
    value = (a - 0.5) * log_a - a - special.gammaln(a)
    value_a = log_a - 0.5 / a - special.digamma(a)
    value_aa = (1 + 0.5 / a) / a - special.zeta(2, a)
    # da/dQ = -2 a / Q, and d2a/dQ2 = 6 a^2.
    return value, -2 * a / Q * value_a, a * a * (4 * a * value_aa + 6 * value_a)
