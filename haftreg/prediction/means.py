"""The mean and the restricted mean, with their gradients.

With H the cumulative hazard and Q(H) the time by which it is reached, the restricted mean is
the integral of Q(H) exp(-H) up to H(tau), plus tau exp(-H(tau)). The integral is a tanh-sinh
rule in log(1 + H), which is indifferent to the subject's location and scale.
"""

import numpy as np
from scipy.special import expit

from haftreg._types import Array
from haftreg.distributions.lifetime import (
    Cured,
    Lifetime,
    Survivors,
    Value,
    chain,
    infinite_where,
)
from haftreg.numerics.quadrature import sinh_rule

_STEP, _LAST_NODE = 0.05, 3.15
_PROBES = 20 * 2.0 ** np.arange(14)
_NEGLIGIBLE = 32


def mean(life: Lifetime, restrict: Array) -> Value:
    """Return the mean of min(T, restrict). It is infinite where the tail is too heavy."""
    unrestricted = np.isinf(restrict)
    if isinstance(life, Cured):
        # pi tau + (1 - pi) E[min(T, tau) | uncured]
        uncured, pi = mean(life.uncured, restrict), expit(life.logit.value)
        gain = restrict - uncured.value
        found = chain(
            uncured.value + pi * gain, (1 - pi, uncured), (pi * (1 - pi) * gain, life.logit)
        )
        return infinite_where(unrestricted, found)

    whole = life.whole_mean() if unrestricted.all() else None
    found = whole or _side_by_side([_integrated(life, column[:, None]) for column in restrict.T])
    if life.family.log:
        return infinite_where(unrestricted & (life.right_rate <= 1), found)
    if life.has_finite_mean:
        return found
    found = infinite_where(unrestricted, found)
    return found if isinstance(life, Survivors) else infinite_where(~unrestricted, found, -np.inf)


def _side_by_side(columns: list[Value]) -> Value:
    gradient = {
        part: np.hstack([each.gradient[part] for each in columns]) for part in columns[0].gradient
    }
    return Value(np.hstack([each.value for each in columns]), gradient)


def _integrated(life: Lifetime, restrict: Array) -> Value:
    log, open_ended = life.family.log, np.isinf(restrict)
    last = life.family.transform(np.where(open_ended, 1.0, restrict))
    end = np.where(open_ended, np.inf, -life.log_survival(last).value)
    length = np.log1p(np.minimum(end, _last_hazard(life)))
    # Only a heavy lower tail on the natural scale has any weight at the very first nodes.
    first = -3.3 if log or np.all(life.right_rate > 0) else -6.0
    nodes, weights = sinh_rule(first, _LAST_NODE, round((_LAST_NODE - first) / _STEP) + 1)
    share, rest = expit(np.pi * nodes), expit(-np.pi * nodes)
    hazard = np.expm1(length * share)
    log_weight = np.log(length * share * rest * (np.pi * weights))
    log_weight += length * share - hazard
    y = life.quantile(-hazard)
    weight = np.exp(log_weight + y.value) if log else np.exp(log_weight)

    def total(values: Array) -> Array:
        usable = np.isfinite(y.value) & (hazard > 0) & np.isfinite(values)
        return np.where(usable, values, 0.0).sum(axis=1, keepdims=True)

    value = total(weight if log else weight * y.value)
    value += np.where(open_ended, 0.0, restrict * np.exp(-end))
    gradient = {part: total(weight * slope) for part, slope in y.gradient.items()}
    return Value(np.minimum(value, restrict), gradient)


def _last_hazard(life: Lifetime) -> Array:
    """Find a cumulative hazard beyond which the integrand is negligible."""
    y = life.quantile(-_PROBES[None, :]).value
    if not life.family.log:
        y = np.log(np.abs(y - life.quantile(np.log([[0.5]])).value))
    size = y - _PROBES
    top = np.maximum(np.fmax.accumulate(size, axis=1), size[:, :1] + 15)
    done = (size < top - _NEGLIGIBLE) | ~np.isfinite(size)
    done[:, -1] = True
    return _PROBES[done.argmax(axis=1), None]
