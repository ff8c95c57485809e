"""Each row's log-likelihood, with its derivatives in mu and eta = log(sigma^2).

The terms of some rows are one array with six lines, named below. Derivatives in mu are in
units of the row's sigma, so the caller divides by sigma once for each mu.
"""

from collections.abc import Callable

import numpy as np

from haftreg._types import Array
from haftreg.distributions.laws import Kernel, Law
from haftreg.engine.observations import EXACT, INTERVAL, RIGHT, Groups, Observations

LOGLIK, SCORE_MU, SCORE_ETA, INFO_MU, INFO_CROSS, INFO_ETA = range(6)

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_DF_STEP = 0.01


def row_terms(
    law: Law, rows: Observations, groups: Groups, mu: Array, eta: Array, precision: Array
) -> Array:
    """Return the unweighted terms of some rows; `precision` is 1 / sigma."""
    r = (rows.y - mu) * precision
    h, u, v = np.empty((3, len(r)))
    intervals = None
    for kind, at in groups:
        if kind == INTERVAL:
            intervals = at
            h[at] = u[at] = v[at] = 0.0
        else:
            kernel = law.density if kind == EXACT else law.survival if kind == RIGHT else law.cdf
            h[at], u[at], v[at] = kernel(r[at])
    terms = _chain(r, h, u, v)
    if groups[0][0] == EXACT:
        exact = groups[0][1]
        terms[LOGLIK, exact] -= 0.5 * eta[exact]
        terms[SCORE_ETA, exact] -= 0.5
    if intervals is not None:
        assert rows.width is not None
        width = rows.width[intervals] * precision[intervals]
        terms[:, intervals] = interval_terms(law, r[intervals], width)
    if rows.entry is not None:
        late = np.isfinite(rows.entry)
        terms[:, late] -= _terms(law.survival, ((rows.entry - mu) * precision)[late])
    return terms


def df_terms(terms_at: Callable[[float], Array], df: float, centre: Array) -> Array:
    """Return the score for log df, and its information with mu, eta and itself.

    The t distribution function has no closed derivative in its degrees of freedom, so these
    are five-point differences, good to about 1e-9.
    """
    far_down, down, up, far_up = (terms_at(df * np.exp(k * _DF_STEP))[:3] for k in (-2, -1, 1, 2))
    slope = (8 * (up - down) - (far_up - far_down)) / (12 * _DF_STEP)
    bend = 16 * (up[0] + down[0]) - (far_up[0] + far_down[0]) - 30 * centre[LOGLIK]
    return np.array([slope[0], -slope[1], -slope[2], -bend / (12 * _DF_STEP**2)])


def interval_terms(law: Law, start: Array, width: Array) -> Array:
    """Return the terms of the probability that the error lies in (start, start + width]."""
    middle = start + width / 2
    _, u, v = law.density(middle)
    narrow = width * (1 + np.abs(u) + np.sqrt(np.abs(v))) < 0.5
    terms = np.empty((6, len(start)))
    if narrow.any():
        terms[:, narrow] = _integrated(law, middle[narrow], width[narrow])
    # Subtract within the nearer tail, where the two probabilities are small.
    high, low, end = ~narrow & (middle > 0), ~narrow & ~(middle > 0), start + width
    if high.any():
        terms[:, high] = _difference(law.survival, start[high], end[high])
    if low.any():
        terms[:, low] = _difference(law.cdf, end[low], start[low])
    return terms


def _chain(r: Array, h: Array, u: Array, v: Array) -> Array:
    half = 0.5 * r
    cross = v * half + 0.5 * u
    return np.array([h, u, u * half, v, cross, cross * half])


def _terms(kernel: Kernel, r: Array) -> Array:
    return _chain(r, *kernel(r))


def _integrated(law: Law, middle: Array, width: Array) -> Array:
    """Integrate the density over narrow intervals, where a difference would cancel."""
    parts = _terms(law.density, middle + _NODES[:, None] * width / 2)
    parts[SCORE_ETA] -= 0.5
    top = parts[LOGLIK].max(axis=0)
    mass = _WEIGHTS[:, None] * np.exp(parts[LOGLIK] - top)
    total = mass.sum(axis=0)
    return _mixture(top + np.log(total * width / 2), mass / total, parts)


def _difference(kernel: Kernel, larger: Array, smaller: Array) -> Array:
    parts = _terms(kernel, np.array([larger, smaller]))
    gap = parts[LOGLIK, 1] - parts[LOGLIK, 0]
    left = -np.expm1(gap)
    shares = np.array([1 / left, -np.exp(gap) / left])
    parts[:, 1, shares[1] == 0] = 0.0
    return _mixture(parts[LOGLIK, 0] + np.log(left), shares, parts)


def _mixture(loglik: Array, shares: Array, parts: Array) -> Array:
    """Differentiate the log of a sum of probabilities, given each one's share of it."""
    terms = (shares * parts).sum(axis=1)
    mu, eta = parts[SCORE_MU] - terms[SCORE_MU], parts[SCORE_ETA] - terms[SCORE_ETA]
    terms[LOGLIK] = loglik
    terms[INFO_MU:] -= (shares * np.array([mu * mu, mu * eta, eta * eta])).sum(axis=1)
    return terms
