"""Each predicted quantity, with its derivatives in mu and eta = log(sigma^2).

Arguments broadcast: subjects run down the first axis and the asked values along the second.
The caller silences numpy's floating-point warnings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.laws import Law


class Lifetimes(NamedTuple):
    """The distributions of some subjects' times, each given survival to `given`."""

    family: Family
    law: Law
    mu: Array
    sigma: Array
    given: Array | None = None

    def tail(self, time: Array) -> tuple[Array, Array, Array, Array]:
        """Return r, and the survival kernel's h, u and v. All are zero at the origin of time."""
        r = (self.family.transform(time) - self.mu) / self.sigma
        origin = np.isneginf(r)
        r = np.where(origin, 0.0, r)
        h, u, v = (np.where(origin, 0.0, x) for x in self.law.survival(r))
        return r, h, u, v


Value = tuple[Array, Array, Array]
"""A quantity, and its derivatives in mu and in eta."""

Quantity = Callable[[Lifetimes, Array], Value]


def at_cumulative_hazard(life: Lifetimes, hazard: Array) -> Value:
    """Find the point of the linear model by which a cumulative hazard has built up."""
    if life.given is None:
        r = life.law.inverse_survival(-hazard)
        y = life.mu + life.sigma * r
        return y, np.ones(y.shape), life.sigma * r / 2
    start, h, u, _ = life.tail(life.given)
    r = life.law.inverse_survival(h - hazard)
    pull = np.where(u > 0, u / life.law.survival(r)[1], 0.0)
    return life.mu + life.sigma * r, 1 - pull, life.sigma * (r - start * pull) / 2


def quantile(life: Lifetimes, q: Array) -> Value:
    y, d_mu, d_eta = at_cumulative_hazard(life, -np.log1p(-q))
    time = life.family.time(y)
    if life.given is not None:
        time = np.maximum(time, life.given)
    return (time, time * d_mu, time * d_eta) if life.family.log else (time, d_mu, d_eta)


def cumulative_hazard(life: Lifetimes, time: Array) -> Value:
    def since_origin(time: Array) -> Array:
        r, h, u, _ = life.tail(time)
        return np.array([0.0 - h, -u / life.sigma, -u * r / 2])

    if life.given is None:
        value = since_origin(time)
    else:
        value = since_origin(np.maximum(time, life.given)) - since_origin(life.given)
    return value[0], value[1], value[2]


def survival(life: Lifetimes, time: Array) -> Value:
    hazard, d_mu, d_eta = cumulative_hazard(life, time)
    alive = np.exp(-hazard)
    return alive, *(np.where(alive == 0, 0.0, -alive * d) for d in (d_mu, d_eta))  # type: ignore[return-value]


def hazard(life: Lifetimes, time: Array) -> Value:
    r, _, u, v = life.tail(time)
    unit = 1 / (life.sigma * time) if life.family.log else 1 / life.sigma
    value = np.array([u, -v / life.sigma, -(v * r + u) / 2]) * unit
    if life.family.log:
        # Near zero the hazard goes as a power of time, which is constant in the exponential.
        power = life.law.left_rate / life.sigma - 1
        level = np.exp(-life.mu)
        limit = np.where(power == 0, level, np.where(power > 0, 0 * level, np.inf * level))
        value = np.where(time == 0, np.array([limit, -limit, 0 * limit]), value)
    if life.given is not None:
        value = np.where(time < life.given, 0.0 * life.mu, value)
    return value[0], value[1], value[2]
