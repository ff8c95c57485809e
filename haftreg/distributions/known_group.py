"""A member of a known group: Y = mu + b + sigma eps, where the data have told something of b.

Each probability is a mean over the nodes b_k of a quadrature rule, sum_k w_k p(b_k). The weights
depend on every coefficient, so its gradient has an entry for each, besides those in the predictors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Intercepts
from haftreg.distributions.lifetime import Lifetime, Value, chain, choose, exp_of, known, log_of
from haftreg.distributions.location_scale import GroupMember
from haftreg.numerics.roots import find_roots

GROUP = "group"
"""The predictor that holds each subject's row of the family's `intercepts`."""

_CELLS_AT_ONCE = 1 << 16


def through_weights(coefficient: int) -> str:
    """Name the entry of a gradient that is the weights' dependence on one coefficient."""
    return f"random[{coefficient}]"


@dataclass(frozen=True)
class KnownGroup(GroupMember):
    """Each subject's group is its row of `intercepts`."""

    intercepts: Intercepts
    groups: Array

    def log_density(self, y: Array) -> Value:
        return log_of(self._mean(lambda life, y: exp_of(life.log_density(y)), y))

    def log_survival(self, y: Array) -> Value:
        # Each tail is averaged on its own, so that it keeps its digits.
        failed = self._mean(_failed, y)
        early = chain(np.log1p(-failed.value), (-1 / (1 - failed.value), failed))
        if (failed.value < 0.5).all():
            return early
        late = log_of(self._mean(lambda life, y: exp_of(life.log_survival(y)), y))
        return choose(failed.value < 0.5, early, late)

    def hazard(self, y: Array) -> Value:
        density, survival = self.log_density(y), self.log_survival(y)
        return exp_of(chain(density.value - survival.value, (1.0, density), (-1.0, survival)))

    def quantile(self, log_survival: Array) -> Value:
        """Solve log H(y) = log(-log S), from the quantile at the group's mean intercept."""
        within = replace(self.within, with_gradient=False)
        plain, (means, _) = replace(self, within=within), self.intercepts.means(self.groups)
        y = within.quantile(log_survival).value + means
        target = np.broadcast_to(np.log(-log_survival), y.shape).ravel()

        def excess(trial: Array, unsolved: Array) -> tuple[Array, Array, float]:
            y.flat[unsolved] = trial
            H = -plain.log_survival(y).value
            slope = np.exp(plain.log_density(y).value + H) / H
            return np.log(H).ravel()[unsolved] - target[unsolved], slope.ravel()[unsolved], 1e-8

        unit = np.broadcast_to(within.sigma, y.shape).ravel()
        y = find_roots(excess, y.flatten(), unit=unit).reshape(y.shape)
        if not self.within.with_gradient:
            return known(y)
        return chain(y, (1 / plain.hazard(y).value, self.log_survival(y)))

    def hazard_at_origin(self) -> Value:
        return self._mean(lambda life, _: life.hazard_at_origin(), np.zeros(1))

    def whole_mean(self) -> Value:
        def mean_of(life: Lifetime, _: Array) -> Value:
            mean = life.whole_mean()
            assert mean is not None
            return mean

        return self._mean(mean_of, np.zeros(1))

    def _mean(self, function: Callable[[Lifetime, Array], Value], y: Array) -> Value:
        """Average a function of the lifetime at a known intercept, a few nodes at a time."""
        within, groups, (nodes, weights, scores, entry) = self.within, self.groups, self.intercepts
        shape = np.broadcast_shapes(within.mu.shape, np.shape(y))
        value, through = np.zeros(shape), np.zeros((*shape, scores.shape[2]))
        gradient: dict[str, Array] = {}
        stride = max(1, _CELLS_AT_ONCE // max(math.prod(shape), 1))
        for start in range(0, nodes.shape[1], stride):
            cut = slice(start, start + stride)
            mu, w = within.mu[..., None] + nodes[groups, cut], weights[groups, cut]
            life: Lifetime = replace(within, mu=mu, sigma=within.sigma[..., None])
            if entry is not None:
                life = life.given(entry[groups, None])
            found = function(life, np.asarray(y)[..., None])
            # Where a weight has underflowed, the function may have overflowed.
            terms = np.where(w > 0, w * found.value, 0.0)
            value += terms.sum(axis=-1)
            for part, slope in found.gradient.items():
                total = np.where(w > 0, w * slope, 0.0).sum(axis=-1)
                gradient[part] = gradient.get(part, 0.0) + total
            if within.with_gradient:
                through += (terms[..., None, :] @ scores[groups, cut])[..., 0, :]
        if within.with_gradient:
            gradient |= {through_weights(j): through[..., j] for j in range(scores.shape[2])}
        return Value(value, gradient)


def _failed(life: Lifetime, y: Array) -> Value:
    log_survival = life.log_survival(y)
    return chain(-np.expm1(log_survival.value), (-np.exp(log_survival.value), log_survival))
