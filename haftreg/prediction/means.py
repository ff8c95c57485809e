"""The mean and the restricted mean, with their derivatives.

With H the cumulative hazard and Q(H) the time by which it is reached, the restricted mean is
the integral of Q(H) exp(-H) up to H(tau), plus tau exp(-H(tau)). The integral is a tanh-sinh
rule in log(1 + H), which is indifferent to the subject's location and scale.
"""

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.prediction.quantities import Lifetimes, Value, at_cumulative_hazard, cumulative_hazard

_STEP = 0.05
_PROBES = 20 * 2.0 ** np.arange(14)
_NEGLIGIBLE = 32
_ROWS_AT_ONCE = 512


def mean(life: Lifetimes, restrict: Array) -> Value:
    """Return the mean of min(T, restrict). It is infinite where the tail is too heavy."""
    law, log = life.law, life.family.log
    unrestricted = np.isinf(restrict)
    if life.given is None and unrestricted.all():
        value = np.array(_closed_form(life))
    else:
        shape = (len(life.mu), restrict.shape[1])
        value = np.empty((3, *shape))
        limits = np.broadcast_to(restrict, shape)
        for start in range(0, shape[0], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            given = None if life.given is None else life.given[rows]
            some = life._replace(mu=life.mu[rows], sigma=life.sigma[rows], given=given)
            for j in range(shape[1]):
                value[:, rows, j] = _integrated(some, limits[rows, j, None])
    no_mean = not log and np.isnan(law.mean)
    known = ~np.isnan(life.mu)
    above = unrestricted & known & ((life.sigma >= law.right_rate) if log else no_mean)
    below = ~unrestricted & known & (no_mean and life.given is None)
    estimate = np.where(above, np.inf, np.where(below, -np.inf, value[0]))
    return estimate, *(np.where(above | below, np.nan, d) for d in value[1:])  # type: ignore[return-value]


def _closed_form(life: Lifetimes) -> Value:
    if not life.family.log:
        excess = life.sigma * life.law.mean
        return life.mu + excess, np.ones(life.mu.shape), excess / 2
    log_mgf, slope = life.law.log_mgf(life.sigma)
    value = np.exp(life.mu + log_mgf)
    return value, value, value * slope * life.sigma / 2


def _integrated(life: Lifetimes, restrict: Array) -> Array:
    log = life.family.log
    open_ended = np.isinf(restrict)
    end = np.where(
        open_ended, np.inf, cumulative_hazard(life, np.where(open_ended, 1, restrict))[0]
    )
    length = np.log1p(np.minimum(end, _reach(life)))
    # Only a heavy lower tail on the natural scale has any weight at the very first nodes.
    first = -6.0 if not log and life.law.left_rate == 0 else -3.3
    t = np.arange(first, 3.2, _STEP)
    share, rest = special.expit(np.pi * np.sinh(t)), special.expit(-np.pi * np.sinh(t))
    hazard = np.expm1(length * share)
    log_weight = (
        np.log(length * share * rest * (np.pi * _STEP * np.cosh(t))) + length * share - hazard
    )
    y, d_mu, d_eta = at_cumulative_hazard(life, hazard)
    weight = np.exp(log_weight + y) if log else np.exp(log_weight)
    parts = np.array([weight if log else weight * y, weight * d_mu, weight * d_eta])
    total = np.where(np.isfinite(y) & (hazard > 0), parts, 0.0).sum(axis=2)
    total[0] += np.where(open_ended, 0.0, restrict * np.exp(-end))[:, 0]
    total[0] = np.minimum(total[0], restrict[:, 0])
    return total + 0 * life.mu[:, 0]


def _reach(life: Lifetimes) -> Array:
    """Find a cumulative hazard beyond which the integrand is negligible."""
    y = at_cumulative_hazard(life, _PROBES[None, :])[0]
    size = (y if life.family.log else np.log(np.abs(y - life.mu))) - _PROBES
    top = np.maximum(np.fmax.accumulate(size, axis=1), size[:, :1] + 15)
    done = (size < top - _NEGLIGIBLE) | ~np.isfinite(size)
    done[:, -1] = True
    return _PROBES[done.argmax(axis=1), None]
