"""Standard laws of the error, each a few scalar functions that keep their tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.numerics.roots import find_roots

Kernel = Callable[[Array], tuple[Array, Array, Array]]
"""A log probability h(r), with u = -h'(r) and v = -h''(r)."""

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Law:
    """The distribution of the standardized error. Its numbers are arrays if its shape varies."""

    density: Kernel
    survival: Kernel
    cdf: Kernel
    inverse_survival: Callable[[Array], Array]
    """The r at which the log survival takes a given value."""
    log_mgf: Callable[[Array], tuple[Array, Array]] | None
    """log E exp(s r) and its derivative, for s below `right_rate`, if they have a closed form."""
    mean: Any = 0.0
    """NaN where it does not exist, and None where it has no closed form."""
    left_rate: Any = math.inf
    right_rate: Any = math.inf
    """The density falls as exp(-rate |r|): infinity for a lighter tail, 0 for a heavier one."""
    mixing_df: float | None = None
    """Degrees of freedom as a scale mixture of normals. A law that has them has an ECM."""
    likeliest_start: Callable[[Array], Array] = lambda width: -width / 2
    """Where the most probable interval of a given width starts."""
    mode: Callable[[], float] = lambda: 0.0


def _mirrored(survival: Kernel) -> Kernel:
    """Make the CDF kernel of a symmetric law."""

    def cdf(r: Array) -> tuple[Array, Array, Array]:
        h, u, v = survival(-r)
        return h, -u, v

    return cdf


def _normal_density(r: Array) -> tuple[Array, Array, Array]:
    return -0.5 * r * r - LOG_ROOT_2PI, r, np.ones(r.shape)


def _normal_survival(r: Array) -> tuple[Array, Array, Array]:
    tail = special.ndtr(-r)
    h = np.log(tail)
    u = np.exp(-0.5 * r * r - LOG_ROOT_2PI) / tail
    v = u * (u - r)
    # The plain forms are twice as fast, and good to 1e-11 this near the centre.
    far = np.abs(r) > 4
    if far.any():
        a = r[far]
        mills = math.sqrt(2 / math.pi) / special.erfcx(a / math.sqrt(2))
        excess = np.where(a > 100, 1 / (a + 2 / (a + 3 / (a + 4 / a))), mills - a)
        h[far], u[far], v[far] = special.log_ndtr(-a), mills, mills * excess
    return h, u, v


NORMAL = Law(
    density=_normal_density,
    survival=_normal_survival,
    cdf=_mirrored(_normal_survival),
    inverse_survival=lambda log_s: -special.ndtri_exp(log_s),
    log_mgf=lambda s: (s * s / 2, s),
    mixing_df=math.inf,
)


def _logistic_density(r: Array) -> tuple[Array, Array, Array]:
    size = np.abs(r)
    e = np.exp(-size)
    return -size - 2 * np.log1p(e), np.tanh(r / 2), 2 * e / (1 + e) ** 2


def _logistic_survival(r: Array) -> tuple[Array, Array, Array]:
    u = special.expit(r)
    return special.log_expit(-r), u, u * special.expit(-r)


LOGISTIC = Law(
    density=_logistic_density,
    survival=_logistic_survival,
    cdf=_mirrored(_logistic_survival),
    inverse_survival=lambda log_s: np.log(-np.expm1(log_s)) - log_s,
    log_mgf=lambda s: (-np.log(np.sinc(s)), special.digamma(1 + s) - special.digamma(1 - s)),
    left_rate=1.0,
    right_rate=1.0,
)


def _extreme_density(r: Array) -> tuple[Array, Array, Array]:
    e = np.exp(r)
    return r - e, e - 1, e


def _extreme_survival(r: Array) -> tuple[Array, Array, Array]:
    e = np.exp(r)
    return -e, e, e


def _extreme_cdf(r: Array) -> tuple[Array, Array, Array]:
    e = np.exp(np.minimum(r, 700))
    h = np.where(r < 0, r + np.log(special.exprel(-e)), np.log1p(-np.exp(-e)))
    slope = 1 / special.exprel(e)
    return h, -slope, slope * np.where(e < 1e-4, e / 2 + e * e / 12, slope + e - 1)


EXTREME_VALUE = Law(
    density=_extreme_density,
    survival=_extreme_survival,
    cdf=_extreme_cdf,
    inverse_survival=lambda log_s: np.log(-log_s),
    log_mgf=lambda s: (special.gammaln(1 + s), special.digamma(1 + s)),
    mean=-np.euler_gamma,
    left_rate=1.0,
    likeliest_start=lambda width: -width - np.log(special.exprel(-width)),
)


def _t_density(df: float, r: Array) -> tuple[Array, Array, Array]:
    peak = math.log(special.poch(df / 2, 0.5) / math.sqrt(df * math.pi))
    total = df + r * r
    weight = (df + 1) / total
    return peak - (df + 1) / 2 * np.log1p(r * r / df), weight * r, weight * (2 * df / total - 1)


def _t_survival(df: float, r: Array) -> tuple[Array, Array, Array]:
    log_f, slope, _ = _t_density(df, r)
    tail = special.stdtr(df, -np.abs(r))
    h = np.where(r > 0, np.log(tail), np.log1p(-tail))
    far = (tail < 1e-290) & (r > 0)
    if far.any():
        # The tail underflows: sum the hypergeometric series of its ratio to the density.
        a = r[far]
        series = np.ones(a.shape)
        for k in range(7, -1, -1):
            series = 1 - series * (k + 0.5) / (df / 2 + 1 + k) * df / (a * a)
        h[far] = log_f[far] + np.log(series * (1 / a + a / df))
    u = np.exp(log_f - h)
    return h, u, u * (u - slope)


def _t_inverse_survival(df: float, log_s: Array) -> Array:
    upper = log_s < -math.log(2)
    log_tail = np.where(upper, log_s, np.log(-np.expm1(log_s)))
    size = -special.stdtrit(df, np.exp(log_tail))
    far = log_tail < -50
    if far.any():
        # stdtrit is unreliable out here: solve in log r, from the tail's leading term.
        target = log_tail[far]

        def shortfall(log_r: Array, at: Array) -> tuple[Array, Array, float]:
            h, u, _v = _t_survival(df, np.exp(log_r))
            return target[at] - h, u * np.exp(log_r), 1e-7

        start = np.log(df * np.expm1(-2 * target / df)) / 2
        size[far] = np.exp(find_roots(shortfall, start))
    return np.where(upper, size, -size)


def student(df: float) -> Law:
    """Make Student's t law, which is the normal law at infinite degrees of freedom."""
    if df == math.inf:
        return NORMAL
    survival = partial(_t_survival, df)
    return Law(
        density=partial(_t_density, df),
        survival=survival,
        cdf=_mirrored(survival),
        inverse_survival=partial(_t_inverse_survival, df),
        log_mgf=lambda s: (s * math.inf, s * math.nan),
        mean=0.0 if df > 1 else math.nan,
        left_rate=0.0,
        right_rate=0.0,
        mixing_df=df,
    )
