"""The generalized gamma's survival: an incomplete gamma function, with derivatives in its shape.

With z = Q r, it has shape a = 1 / Q^2 and argument x = a exp(z). Three methods share the work:
Temme's uniform form in the centre, where nearly all data lie; the power series where x is small,
alone or beside a; and Gauss-Laguerre quadrature in the other tails. The notation and the shapes
of the arguments are those of `gamma_terms`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from haftreg._types import Array
from haftreg.distributions.gamma_terms import (
    MAX_Z,
    TAYLOR,
    TERMS,
    Drop,
    drop,
    peak,
    powers,
    rows_of,
)
from haftreg.distributions.laws import LOG_ROOT_2PI
from haftreg.numerics.quadrature import gauss_rule, sinh_rule

# The centre is bounded by these and by MAX_Z.
_MAX_Q = 1.4
_MAX_R = 12.0

# The interpolant reaches past the centre, since its derivatives are poorest at its ends.
_TABLE_Q = 1.5
_TERMS_IN_Q = 26

# Outside the centre, the power series serves below either of these.
_SERIES_MAX_X = 3.0
_SERIES_MAX_Z = -1.5


def log_survival(Q: Array, r: Array, *, slopes: bool) -> tuple[Array, ...]:
    """Compute h, u and v, and with `slopes` also dh/dQ, du/dQ and d2h/dQ2."""
    z = Q * r
    central = (np.abs(z) <= MAX_Z) & (np.abs(r) <= _MAX_R) & (np.abs(Q) <= _MAX_Q)
    if central.all():
        return _in_centre(Q, r, slopes=slopes)
    by_series = ~central & ((z < _SERIES_MAX_Z) | (np.exp(z) < _SERIES_MAX_X * Q * Q))
    by_quadrature = ~central & ~by_series
    result = np.empty((6 if slopes else 3, r.size))
    for method, rows in (
        (_in_centre, central),
        (_by_series, by_series),
        (_by_quadrature, by_quadrature),
    ):
        if rows.any():
            result[:, rows] = method(rows_of(Q, rows), r[rows], slopes=slopes)
    return tuple(result)


def _in_centre(Q: Array, r: Array, *, slopes: bool) -> tuple[Array, ...]:
    """Use S = Phi(-w) + phi(w) K(Q, z), where w^2 / 2 is the drop and w has the sign of r.

    Temme expands K in a series that diverges unless Q is small. K itself is smooth throughout,
    so a polynomial that interpolates it serves much further.
    """
    z = Q * r
    z_powers = powers(z, TERMS)
    e, e_z, e_zz = TAYLOR @ z_powers
    stretch = np.sqrt(2 * e)
    w = r * stretch
    square = r * r
    phi = np.exp(-LOG_ROOT_2PI - square * e)
    k, *k_partials = _correction(Q, z_powers, slopes=slopes)
    top, top_q, _ = peak(Q)

    right = r > 0
    outer = special.ndtr(-np.abs(w)) + np.where(right, phi, -phi) * k
    h = np.where(right, np.log(outer), np.log1p(-outer))
    phi_over_s = phi / np.where(right, outer, 1 - outer)
    u = phi_over_s * np.exp(top + LOG_ROOT_2PI)
    v = u * (u - r * (1 + z * e))
    if not slopes:
        return h, u, v

    # At fixed r, each derivative in Q of a function of z brings a factor r.
    dk_z, dk_zz, dk_qq, dk_q, dk_qz = k_partials
    k_q = dk_q + r * dk_z
    k_qq = dk_qq + r * (2 * dk_qz + r * dk_zz)
    cube = square * r
    drop_q = cube * e_z
    drop_qq = cube * r * e_zz
    stretch_z = e_z / stretch
    w_q = square * stretch_z
    w_qq = cube * (e_zz - stretch_z * stretch_z) / stretch
    # The derivatives of S in Q, divided by phi(w).
    first = k_q - w_q - drop_q * k
    second = k_qq - w_qq - drop_qq * k - drop_q * (k_q + first)
    h_q = phi_over_s * first
    return h, u, v, h_q, u * (top_q - drop_q - h_q), phi_over_s * second - h_q * h_q


def _correction(Q: Array, z_powers: Array, *, slopes: bool) -> list[Array]:
    """Evaluate K, and with `slopes` its partial derivatives in z, zz, QQ, Q and Qz."""
    odd_tables, even_tables = _correction_tables()
    # The Chebyshev polynomial T_n(cos t) is the real part of exp(i t)^n.
    cosine = Q / _TABLE_Q
    turn = cosine + 1j * np.sqrt(1 - cosine * cosine)
    even_turns = powers(turn * turn, _TERMS_IN_Q)
    odd_basis = (even_turns * turn).real

    def evaluate(tables: Array, basis: Array) -> list[Array]:
        if Q.ndim == 0:
            return list(basis @ tables @ z_powers)
        basis = np.ascontiguousarray(basis)
        return [np.einsum("jn,jn->n", table @ z_powers, basis) for table in tables]

    if not slopes:
        return evaluate(odd_tables[:1], odd_basis)
    return evaluate(odd_tables, odd_basis) + evaluate(even_tables, even_turns.real)


@cache
def _correction_tables() -> tuple[Array, Array]:
    """Interpolate K at Chebyshev points, and differentiate the interpolant.

    A table's rows go with Chebyshev polynomials in Q / _TABLE_Q, and its columns with the powers
    of z. K, K_z, K_zz and K_QQ are odd in Q, and K_Q and K_Qz even, so each keeps half its rows.
    """
    q_points = chebyshev.chebpts1(2 * _TERMS_IN_Q)
    z_points = chebyshev.chebpts1(TERMS)
    Q, z = np.meshgrid(_TABLE_Q * q_points, MAX_Z * z_points, indexing="ij")
    values = _correction_by_integration(Q.ravel(), (z / Q).ravel()).reshape(Q.shape)
    in_q = np.linalg.solve(chebyshev.chebvander(q_points, q_points.size - 1), values)
    in_both = np.linalg.solve(chebyshev.chebvander(z_points, TERMS - 1), in_q.T).T
    to_powers = np.zeros((TERMS, TERMS))
    for n in range(TERMS):
        to_powers[n, : n + 1] = chebyshev.cheb2poly(chebyshev.Chebyshev.basis(n).coef)
    k = in_both @ to_powers / MAX_Z ** np.arange(TERMS)

    def partial(*, in_q: int = 0, in_z: int = 0) -> Array:
        table = chebyshev.chebder(k, in_q, scl=1 / _TABLE_Q, axis=0)
        table = polynomial.polyder(table, in_z, axis=1)
        return np.pad(table, ((0, in_q), (0, in_z)))

    odd = np.array([k, partial(in_z=1), partial(in_z=2), partial(in_q=2)])
    even = np.array([partial(in_q=1), partial(in_q=1, in_z=1)])
    return odd[:, 1::2].copy(), even[:, ::2].copy()


def _correction_by_integration(Q: Array, r: Array) -> Array:
    """Compute K slowly, from the integral of the density beyond r. Q must not be tiny."""
    side = np.sign(r)
    Q, r = side * Q, side * r
    at = drop(Q, r)
    # Integrate over log t, where t is the distance beyond r.
    log_t, weights = sinh_rule(-4.5, 3.0, 361)
    t = np.exp(log_t[:, None]) / (at.u + np.sqrt(at.v))
    with np.errstate(under="ignore", over="ignore"):
        further_drop = at.u * t + at.v * (np.expm1(Q * t) - Q * t) / (Q * Q)
        tail_over_density = weights @ (np.exp(-further_drop) * t)
    top, _, _ = peak(Q)
    normal_tail_over_phi = math.sqrt(math.pi / 2) * special.erfcx(np.sqrt(at.value))
    return side * (tail_over_density * np.exp(top + LOG_ROOT_2PI) - normal_tail_over_phi)


class _Ratio(NamedTuple):
    """The ratio M of one tail's probability to the density, and the derivatives of log M."""

    upper: Array
    """Whether the tail is the one above r."""
    value: Array
    log_r: Array
    log_q: Array | None = None
    log_qq: Array | None = None


def _by_series(Q: Array, r: Array, *, slopes: bool) -> tuple[Array, ...]:
    """Sum the gamma's lower tail: M = |Q| sum_n exp(n z) / ((1 + Q^2) ... (1 + n Q^2))."""
    n = np.arange(TERMS, dtype=float)[:, None]
    factor = 1 + n * Q * Q
    terms = powers(np.exp(Q * r), TERMS) / np.cumprod(factor, axis=0)
    total = terms.sum(axis=0)
    shares = terms / total
    ratio = _Ratio(upper=Q < 0, value=np.abs(Q) * total, log_r=Q * _average(n, shares))
    if slopes:
        log_term_q = n * r - np.cumsum(2 * n * Q / factor, axis=0)
        log_term_qq = np.cumsum(2 * n * (factor - 2) / factor**2, axis=0)
        log_q, log_qq = _log_sum_slopes(shares, log_term_q, log_term_qq)
        ratio = ratio._replace(log_q=log_q + 1 / Q, log_qq=log_qq - 1 / (Q * Q))
    return _from_ratio(Q, drop(Q, r), ratio)


@cache
def _laguerre_rule() -> tuple[Array, Array]:
    nodes, weights = gauss_rule("laguerre", 30)
    # Later nodes add under 1e-18, and could pass the end of the range, which is beyond 49.
    kept = nodes < 45
    return nodes[kept, None], weights[kept, None]


def _by_quadrature(Q: Array, r: Array, *, slopes: bool) -> tuple[Array, ...]:
    """Integrate the tail away from the mode: M = |int exp(drop(r) - drop(r + t)) dt|.

    Here drop(r + t) - drop(r) = u t + v drop(t), with u and v taken at r. In terms of
    y = (exp(Q t) - 1) / Q, the integrand is exp(-u y) times the slowly varying
    exp(-drop(t)) / (1 + Q y).
    """
    nodes, weights = _laguerre_rule()
    at = drop(Q, r)
    y = nodes / at.u
    t = y / special.exprel(np.log1p(Q * y))
    flat = drop(np.tile(Q, nodes.size) if Q.ndim else Q, t.ravel())
    step = Drop(*(part.reshape(t.shape) for part in flat))
    terms = weights * np.exp(-step.value) / (1 + Q * y)
    total = terms.sum(axis=0)
    shares = terms / total
    ratio = _Ratio(upper=r > 0, value=total / np.abs(at.u), log_r=-at.v * _average(y, shares))
    if slopes:
        u_qq = 2 * at.value_q + Q * at.value_qq
        log_term_q = -at.u_q * t - at.v * (r * step.value + step.value_q)
        log_term_qq = -u_qq * t - at.v * (r * (r * step.value + 2 * step.value_q) + step.value_qq)
        log_q, log_qq = _log_sum_slopes(shares, log_term_q, log_term_qq)
        ratio = ratio._replace(log_q=log_q, log_qq=log_qq)
    return _from_ratio(Q, at, ratio)


def _average(values: Array, shares: Array) -> Array:
    return np.sum(values * shares, axis=0)


def _log_sum_slopes(shares: Array, log_term_q: Array, log_term_qq: Array) -> tuple[Array, Array]:
    """Differentiate the log of a sum twice, given the derivatives of its terms' logs."""
    first = _average(log_term_q, shares)
    return first, _average(log_term_qq + (log_term_q - first) ** 2, shares)


def _from_ratio(Q: Array, at: Drop, ratio: _Ratio) -> tuple[Array, ...]:
    """Make the survival's kernel from either tail's ratio to the density."""
    top, top_q, top_qq = peak(Q)
    log_f = top - at.value
    # Where the drop overflows, the tail and the density are the same to working precision.
    endless = np.isinf(at.value) | np.isinf(at.u)
    log_tail = np.where(endless, log_f, log_f + np.log(ratio.value))
    tail = np.exp(log_tail)

    # If the tail is the upper one, then S = f M. If not, S = 1 - f M.
    hazard = np.where(endless, at.u, 1 / ratio.value)
    if_upper = [log_tail, hazard, np.where(endless, at.v, -hazard * ratio.log_r)]
    u = np.exp(log_f) / (1 - tail)
    if_lower = [np.log1p(-tail), u, u * (u - at.u)]

    if ratio.log_q is not None and ratio.log_qq is not None:
        log_f_q = top_q - at.value_q
        log_tail_q = log_f_q + np.where(endless, 0, ratio.log_q)
        log_tail_qq = top_qq - at.value_qq + np.where(endless, 0, ratio.log_qq)
        if_upper += [log_tail_q, np.where(endless, at.u_q, -hazard * ratio.log_q), log_tail_qq]
        odds = tail / (1 - tail)
        h_q = -odds * log_tail_q
        if_lower += [h_q, u * (log_f_q - h_q), h_q * (log_tail_q - h_q) - odds * log_tail_qq]

    nothing_below = (tail == 0) & (u == 0)
    return tuple(np.where(ratio.upper, if_upper, np.where(nothing_below, 0.0, if_lower)))
