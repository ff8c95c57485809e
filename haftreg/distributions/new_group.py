"""A member of a new group: Y = mu + b + sigma eps, with an unknown intercept b ~ N(0, tau^2).

So Y = mu + sigma W, where W = eps + kappa Z and kappa = tau / sigma. The density, survival and CDF
of W are those of eps at w - kappa z, averaged over z. Each tail is integrated on its own and in
logarithms, so that it keeps its digits. They obey the heat equation, dp / d kappa^2 = p'' / 2,
which gives their gradients in log tau^2.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.laws import NORMAL, Kernel, Law
from haftreg.distributions.lifetime import Value, chain, choose, known
from haftreg.distributions.location_scale import GroupMember
from haftreg.numerics.interpolation import Smooth, at_many_points
from haftreg.numerics.quadrature import sinh_rule
from haftreg.numerics.roots import find_roots

_DEPTH = 36.0
"""How far below its top the log of an integrand is negligible."""

_GRID = np.linspace(0.0, 1.0, 20)
_FEWEST_NODES, _MOST_NODES = 64, 1024
_STEP = 0.085
_POINTS_AT_ONCE = 256
_MOST_STEPS = 60


class Tail(NamedTuple):
    """The law at some points w."""

    log_survival: Array
    hazard: Array
    hazard_slope: Array
    """d log hazard / dw"""


def density_of_sum(law: Law, w: Array, kappa: Array) -> tuple[Array, Array, Array]:
    """Return the log density h, with u = -h' and v = -h''."""
    if law is NORMAL:
        sd = np.hypot(1.0, kappa)
        h, u, v = NORMAL.density(w / sd)
        return h - np.log(sd), u / sd, v / sd**2
    h, u, v = _everywhere(partial(_density_at, law), w, kappa)
    return np.where(np.isinf(w), -np.inf, h), u, v


def tail_of_sum(law: Law, w: Array, kappa: Array) -> Tail:
    if law is NORMAL:
        sd = np.hypot(1.0, kappa)
        h, u, _ = NORMAL.survival(w / sd)
        return Tail(h, u / sd, (u - w / sd) / sd)
    log_cumulative, log_hazard, slope = _everywhere(partial(_tail_at, law), w, kappa)
    log_cumulative = np.where(np.isinf(w), w, log_cumulative)
    return Tail(-np.exp(log_cumulative), np.where(np.isneginf(w), 0.0, np.exp(log_hazard)), slope)


def quantile_of_sum(law: Law, log_survival: Array, kappa: Array) -> tuple[Array, Array]:
    """Return the w with a given log survival, and minus the slope of the log density there."""
    if law is NORMAL:
        sd, r = np.hypot(1.0, kappa), NORMAL.inverse_survival(log_survival)
        return sd * r, r / sd
    log_cumulative = np.log(-log_survival)
    size, u = _everywhere(partial(_quantile_at, law), log_cumulative, kappa)
    return np.where(np.isinf(log_cumulative), log_cumulative, np.sinh(size)), u


def _everywhere(function: Smooth, x: Array, kappa: Array) -> Array:
    """Apply a function of asinh(x) and log(kappa). It is NaN where either is not finite."""
    x, kappa = np.broadcast_arrays(np.arcsinh(x), np.log(kappa))
    finite = np.isfinite(x + kappa)
    if not finite.any():
        return np.full((len(function(np.zeros(1), np.zeros(1))), *x.shape), np.nan)
    values = at_many_points(function, x[finite], kappa[finite])
    found = np.full((len(values), *x.shape), np.nan)
    found[:, finite] = values
    return found


def _density_at(law: Law, size: Array, log_kappa: Array) -> Array:
    return _convolved(law.density, np.sinh(size), np.exp(log_kappa))


def _tail_at(law: Law, size: Array, log_kappa: Array) -> Array:
    """Return the logs of the cumulative hazard and the hazard, and the second one's slope."""
    w, kappa, found = np.sinh(size), np.exp(log_kappa), np.empty((3, len(size)))
    upper = w > 0
    h, u, v = _convolved(law.survival, w[upper], kappa[upper])
    found[:, upper] = np.log(-h), np.log(u), v / u
    h, u, v = _convolved(law.cdf, w[~upper], kappa[~upper])
    failed = np.maximum(np.exp(h), 1e-300)
    cumulative = -np.log1p(-failed)
    log_hazard = h + np.log(-u) + cumulative
    found[:, ~upper] = h + np.log(cumulative / failed), log_hazard, np.exp(log_hazard) - u + v / u
    return found


def _quantile_at(law: Law, size: Array, log_kappa: Array) -> Array:
    """Solve for x = asinh(w) by Newton steps on the log cumulative hazard, within a bracket."""
    target = np.sinh(size)
    low, high = np.arcsinh(_bracket(law, -np.exp(target), np.exp(log_kappa)))
    x, u = (low + high) / 2, np.full(len(size), np.nan)
    alone = np.arcsinh(law.inverse_survival(-np.exp(target)))
    if law.right_rate == 0:
        x = np.where(np.isfinite(x), np.clip(alone, low, high), alone)  # A heavy tail prevails.

    def excess(x: Array, at: Array) -> tuple[Array, Array, Array]:
        log_cumulative, log_hazard, hazard_slope = _tail_at(law, x, log_kappa[at])
        u[at] = np.exp(log_hazard) - hazard_slope
        slope = np.exp(log_hazard - log_cumulative) * np.cosh(x)
        return log_cumulative - target[at], slope, 1e-11 * slope

    overflows = ~(np.abs(x) < 300)
    roots = find_roots(excess, np.where(overflows, np.nan, x), low=low, high=high, unit=high - low)
    return np.array([np.where(overflows, x, roots), u])


def _bracket(law: Law, log_survival: Array, kappa: Array) -> Array:
    """Bound a quantile: W > a + b if both eps > a and kappa Z > b, and only if one of them is."""

    def summed(log_s: Array) -> Array:
        return law.inverse_survival(log_s) + kappa * NORMAL.inverse_survival(log_s)

    return np.array(
        [summed(np.log1p(np.expm1(log_survival) / 2)), summed(log_survival - math.log(2))]
    )


def _convolved(kernel: Kernel, w: Array, kappa: Array) -> Array:
    """Return h = log E exp(kernel(w - kappa Z)), with u = -h' and v = -h''."""
    found = np.empty((3, len(w)))
    for start in range(0, len(w), _POINTS_AT_ONCE):
        cut = slice(start, start + _POINTS_AT_ONCE)
        found[:, cut] = _trapezoid(kernel, w[cut, None], kappa[cut, None])
    return found


def _trapezoid(kernel: Kernel, w: Array, kappa: Array) -> Array:
    """Sum over even steps in t. With z = centre + unit sinh(t), nodes crowd where eps is near 0."""
    low, high = _support(kernel, w, kappa)
    centre = np.clip(w / kappa, low, high)
    error = w - kappa * centre
    unit = np.hypot(1.0, error) / kappa
    first, last = np.arcsinh((low - centre) / unit), np.arcsinh((high - centre) / unit)
    # The steps must follow both the error's law, and the normal's far from the centre.
    needed = (last - first) * np.maximum(1 / _STEP, np.maximum(centre - low, high - centre))
    count = int(np.clip(np.nan_to_num(needed).max(), _FEWEST_NODES, _MOST_NODES))
    nodes, weights = sinh_rule(first, last, count)
    moves = unit * nodes
    h, u, v = kernel(error - kappa * moves)
    h = h - (centre + moves) ** 2 / 2
    top = h.max(axis=1, keepdims=True)
    mass = np.exp(h - top) * weights
    total = mass.sum(axis=1, keepdims=True)
    shares = mass / total
    u, v = np.where(mass > 0, u, 0.0), np.where(mass > 0, v, 0.0)
    mean_u = (shares * u).sum(axis=1, keepdims=True)
    curvature = (shares * (v - (u - mean_u) ** 2)).sum(axis=1, keepdims=True)
    return np.hstack([top + np.log(total * unit / math.sqrt(2 * math.pi)), mean_u, curvature]).T


def _support(kernel: Kernel, w: Array, kappa: Array) -> tuple[Array, Array]:
    """Find the z between which the integrand matters, by closing in with a coarse grid."""
    # The normal factor peaks at z = 0 and the kernel, which is below 1, turns at z = w / kappa.
    turn, margin = w / kappa, math.sqrt(2 * _DEPTH)
    furthest = np.sqrt(2 * (_DEPTH - kernel(w)[0]))
    low = np.fmax(np.minimum(turn, 0.0) - margin, -furthest)
    high = np.fmin(np.maximum(turn, 0.0) + margin, furthest)
    at_turn = kernel(np.zeros(1))[0] - turn**2 / 2
    at = np.arange(len(w))
    for _ in range(_MOST_STEPS):
        length = high[at] - low[at]
        z = low[at] + length * _GRID
        h = kernel(w[at] - kappa[at] * z)[0] - z * z / 2
        floor = np.fmax(np.fmax.reduce(h, axis=1, keepdims=True), at_turn[at]) - _DEPTH
        # A heavy-tailed density has a narrow peak at the turn, which the grid could step over.
        peak = np.where(at_turn[at] >= floor, turn[at], np.nan)
        places = np.hstack([np.where(h >= floor, z, np.nan), peak])
        cell = length * _GRID[1]
        low[at] = np.fmax(low[at], np.fmin.reduce(places, axis=1, keepdims=True) - cell)
        high[at] = np.fmin(high[at], np.fmax.reduce(places, axis=1, keepdims=True) + cell)
        at = at[(high[at] - low[at] < length / 2)[:, 0]]
        if not len(at):
            break
    return low, high


@dataclass(frozen=True)
class NewGroup(GroupMember):
    """Nothing is known of the intercept but its variance."""

    log_variance: Array
    """log tau^2"""

    @cached_property
    def kappa(self) -> Array:
        return np.exp(self.log_variance / 2) / self.within.sigma

    def log_density(self, y: Array) -> Value:
        w = self.within.standardized(y)
        h, u, v = density_of_sum(self.within.law, w, self.kappa)
        return self._per_unit_of_y(self._of_w(h, w, -u, (u * u - v) / 2))

    def log_survival(self, y: Array) -> Value:
        w = self.within.standardized(y)
        h, hazard, slope = tail_of_sum(self.within.law, w, self.kappa)
        found = self._of_w(h, w, -hazard, hazard * (hazard - slope) / 2)
        return choose(np.isneginf(w), known(0.0), found)

    def hazard(self, y: Array) -> Value:
        w, law = self.within.standardized(y), self.within.law
        _, hazard, slope = tail_of_sum(law, w, self.kappa)
        value = hazard / self.within.sigma
        if not self.within.with_gradient:
            return known(value)
        # The log density's slope in kappa^2, less the log survival's.
        _, _, v = density_of_sum(law, w, self.kappa)
        log_hazard = self._of_w(np.log(hazard), w, slope, (slope * (slope - hazard) - v) / 2)
        return chain(value, (value, self._per_unit_of_y(log_hazard)))

    def quantile(self, log_survival: Array) -> Value:
        w, u = quantile_of_sum(self.within.law, log_survival, self.kappa)
        sigma = self.within.sigma
        y = self.within.mu + sigma * w
        if not self.within.with_gradient:
            return known(y)
        # Along S = constant, dw / d kappa^2 = -f' / (2 f) = u / 2.
        spread = sigma * self.kappa**2 * u / 2
        gradient = {"location": np.ones(y.shape), "scale": sigma * w / 2 - spread, "random": spread}
        return Value(y, gradient)

    def hazard_at_origin(self) -> Value:
        return self._times_mean_of_exp_b(self.within.hazard_at_origin())

    def whole_mean(self) -> Value:
        mean = self.within.whole_mean()
        assert mean is not None
        return self._times_mean_of_exp_b(mean) if self.family.log else mean

    def _of_w(self, value: Array, w: Array, d_w: Array, d_kappa2: Array) -> Value:
        """Turn slopes in w = (y - mu) / sigma and in kappa^2 into those in the predictors."""
        if not self.within.with_gradient:
            return known(value)
        d_random = self.kappa**2 * d_kappa2
        d_mu, d_eta = -d_w / self.within.sigma, -d_w * w / 2 - d_random
        return Value(value, {"location": d_mu, "scale": d_eta, "random": d_random})

    def _per_unit_of_y(self, log_rate: Value) -> Value:
        """Divide a density or a hazard of W by sigma."""
        gradient = dict(log_rate.gradient)
        if gradient:
            gradient["scale"] = gradient["scale"] - 0.5
        return Value(log_rate.value - np.log(self.within.sigma), gradient)

    def _times_mean_of_exp_b(self, found: Value) -> Value:
        half = np.exp(self.log_variance) / 2
        value = found.value * np.exp(half)
        if not self.within.with_gradient:
            return known(value)
        return chain(value, (np.exp(half), found), (value, Value(half, {"random": half})))
