"""A member of a new group: Y = mu + b + sigma eps, with an unknown intercept b ~ N(0, tau^2).

So Y = mu + sigma W, where W = eps + kappa Z and kappa = tau / sigma. The density and the survival
of W obey the heat equation, dp / d kappa^2 = p'' / 2, which gives their gradients in log tau^2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.distributions import convolution
from haftreg.distributions.families import Family
from haftreg.distributions.lifetime import Lifetime, Value, chain, choose, known
from haftreg.distributions.location_scale import LocationScale


@dataclass(frozen=True)
class NewGroup(Lifetime):
    """Subjects who follow `within` once their group's intercept is taken away."""

    within: LocationScale
    log_variance: Array
    """log tau^2"""

    @property
    def family(self) -> Family:
        return self.within.family

    @cached_property
    def kappa(self) -> Array:
        return np.exp(self.log_variance / 2) / self.within.sigma

    def log_density(self, y: Array) -> Value:
        w = self.within.standardized(y)
        h, u, v = convolution.density(self.within.law, w, self.kappa)
        return self._per_unit_of_y(self._of_w(h, w, -u, (u * u - v) / 2))

    def log_survival(self, y: Array) -> Value:
        w = self.within.standardized(y)
        h, hazard, slope = convolution.tail(self.within.law, w, self.kappa)
        found = self._of_w(h, w, -hazard, hazard * (hazard - slope) / 2)
        return choose(np.isneginf(w), known(0.0), found)

    def hazard(self, y: Array) -> Value:
        w, law = self.within.standardized(y), self.within.law
        _, hazard, slope = convolution.tail(law, w, self.kappa)
        value = hazard / self.within.sigma
        if not self.within.with_gradient:
            return known(value)
        # The log density's slope in kappa^2, less the log survival's.
        _, _, v = convolution.density(law, w, self.kappa)
        log_hazard = self._of_w(np.log(hazard), w, slope, (slope * (slope - hazard) - v) / 2)
        return chain(value, (value, self._per_unit_of_y(log_hazard)))

    def quantile(self, log_survival: Array) -> Value:
        w, u = convolution.quantile(self.within.law, log_survival, self.kappa)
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

    @property
    def right_rate(self) -> Array:
        return self.within.right_rate

    @property
    def has_finite_mean(self) -> bool:
        return self.within.has_finite_mean

    def whole_mean(self) -> Value:
        mean = self.within.whole_mean()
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
