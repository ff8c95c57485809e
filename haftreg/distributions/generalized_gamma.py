"""Prentice's generalized gamma error law: eps = log(Q^2 G) / Q, with G ~ Gamma(1 / Q^2, 1).

It is normal at Q = 0 and the extreme value law at Q = 1, and -Q gives the law of -eps. `Q` is a
float, or an array that broadcasts against the other argument. As in `laws`, a kernel returns a log
probability h with u = -h'(r) and v = -h''(r). One "with slopes" adds dh/dQ, du/dQ and d2h/dQ2.
"""

import math
from typing import TypeAlias

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.distributions.gamma_tails import log_survival
from haftreg.distributions.gamma_terms import drop, peak, rows_of
from haftreg.numerics.roots import find_roots

Values: TypeAlias = tuple[Array, Array, Array]
ValuesAndSlopes: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]


def _flattened(Q: float | Array, r: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """Broadcast and flatten both, but keep a scalar Q, which is faster. Also give their shape."""
    Q, r = np.asarray(Q, dtype=float), np.asarray(r, dtype=float)
    if Q.ndim == 0:
        return Q[()], r.ravel(), r.shape
    if Q.shape != r.shape:
        Q, r = np.broadcast_arrays(Q, r)
    return Q.ravel(), r.ravel(), r.shape


def density(Q: float | Array, r: Array) -> Values:
    """Compute the kernel of the density."""
    h, u, v, *_ = density_with_slopes(Q, r)
    return h, u, v


def density_with_slopes(Q: float | Array, r: Array) -> ValuesAndSlopes:
    """Compute the kernel of the density and its derivatives in Q."""
    Q, r, shape = _flattened(Q, r)
    top, top_q, top_qq = peak(Q)
    at = drop(Q, r)
    parts = top - at.value, at.u, at.v, top_q - at.value_q, at.u_q, top_qq - at.value_qq
    h, u, v, h_q, u_q, h_qq = (part.reshape(shape) for part in parts)
    return h, u, v, h_q, u_q, h_qq


def survival(Q: float | Array, r: Array) -> Values:
    """Compute the kernel of the survival function."""
    Q, r, shape = _flattened(Q, r)
    h, u, v = (part.reshape(shape) for part in log_survival(Q, r, slopes=False))
    return h, u, v


def survival_with_slopes(Q: float | Array, r: Array) -> ValuesAndSlopes:
    """Compute the kernel of the survival function and its derivatives in Q."""
    Q, r, shape = _flattened(Q, r)
    h, u, v, h_q, u_q, h_qq = (part.reshape(shape) for part in log_survival(Q, r, slopes=True))
    return h, u, v, h_q, u_q, h_qq


def cdf(Q: float | Array, r: Array) -> Values:
    """Compute the kernel of the distribution function, which is F(Q, r) = S(-Q, -r)."""
    h, u, v = survival(-Q, -r)
    return h, -u, v


def cdf_with_slopes(Q: float | Array, r: Array) -> ValuesAndSlopes:
    """Compute the kernel of the distribution function and its derivatives in Q."""
    h, u, v, h_q, u_q, h_qq = survival_with_slopes(-Q, -r)
    return h, -u, v, -h_q, u_q, h_qq


def inverse_survival(Q: float | Array, log_s: Array) -> Array:
    """Find the r at which the log survival takes a given value."""
    Q, log_s, shape = _flattened(Q, log_s)
    # Solve in the smaller tail, which is the upper tail of either eps or -eps.
    upper = log_s < -math.log(2)
    log_tail = np.where(upper, log_s, np.log(-np.expm1(log_s)))
    r = np.empty(log_s.shape)
    r[upper] = _upper_quantile(rows_of(Q, upper), log_tail[upper])
    r[~upper] = -_upper_quantile(-rows_of(Q, ~upper), log_tail[~upper])
    return r.reshape(shape)


def _upper_quantile(Q: Array, log_s: Array) -> Array:
    """Solve log S(r) = log_s.

    log S is concave, so Newton steps never overshoot from a start above the root. Chernoff's bound
    S <= exp(-drop) gives one: any r whose drop is at least -log_s.
    """
    bound = np.sqrt(-2 * log_s) - np.abs(Q) * log_s
    start = np.where(Q > 0, _log1p_over(Q, bound), bound)
    start[np.isinf(log_s) & ~np.isnan(Q)] = np.inf

    def shortfall(r: Array, at: Array) -> tuple[Array, Array, Array]:
        h, u, _v = log_survival(rows_of(Q, at), r, slopes=False)
        return log_s[at] - h, u, 1e-8 * np.abs(log_s[at])

    return find_roots(shortfall, start, unit=np.maximum(np.abs(start), 1.0))


def _log1p_over(Q: Array, x: Array) -> Array:
    """Compute log(1 + Q x) / Q, which is x at Q = 0."""
    product = Q * x
    return x * np.where(product == 0, 1.0, np.log1p(product) / product)


def log_mgf(Q: float | Array, s: Array) -> tuple[Array, Array]:
    """Compute log E exp(s eps) and its derivative in s: infinity and NaN once Q s <= -1.

    Tilting the density by exp(s r) moves its mode to m = log(1 + Q s) / Q. About m it is the law
    with shape Q / c, shrunk by c = sqrt(1 + Q s). Comparing the heights at m gives the integral.
    """
    Q, s, shape = _flattened(Q, s)
    mode = _log1p_over(Q, s)
    shrink = np.sqrt(1 + Q * s)
    top, _, _ = peak(Q)
    tilted_top, _, _ = peak(Q / shrink)
    value = s * mode - drop(Q, mode).value - Q * mode / 2 + (top - tilted_top)
    slope = mode + mean(Q / shrink) / shrink
    diverges = Q * s <= -1
    value[diverges], slope[diverges] = np.inf, np.nan
    return value.reshape(shape), slope.reshape(shape)


def mean(Q: float | Array) -> Array:
    """Compute E eps = (digamma(a) - log a) / Q, with a = 1 / Q^2, from the slope of the peak."""
    flat = np.ravel(Q).astype(float)
    _, top_q, _ = peak(flat)
    return (flat * (flat * top_q - 1) / 2).reshape(np.shape(Q))[()]


def left_rate(Q: float | Array) -> Array:
    """Give the rate of the density's exponential fall on the left: infinity for a lighter tail."""
    Q = np.asarray(Q, dtype=float)
    return np.divide(1, Q, out=np.full(Q.shape, np.inf), where=~(Q <= 0))[()]


def right_rate(Q: float | Array) -> Array:
    """Give the rate of the density's exponential fall on the right: infinity for a lighter tail."""
    return left_rate(-Q)


def likeliest_start(Q: float | Array, width: Array) -> Array:
    """Find where the most probable interval of a given width starts.

    The density is equal at its ends, so the start is -log(exprel(z)) / Q, with z = Q width.
    """
    z = Q * width
    log_exprel = np.maximum(z, 0) + np.log(special.exprel(-np.abs(z)))
    # log(exprel(z)) = z / 2 + sum B_2k z^2k / (2k (2k)!).
    near_zero = width * (1 / 2 + z / 24 - z**3 / 2880)
    return -np.where(np.abs(z) < 0.01, near_zero, log_exprel / Q)
