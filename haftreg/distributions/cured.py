"""A cured fraction: S(t) = pi + (1 - pi) S_u(t), where S_u is the survival of the uncured."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.lifetime import Lifetime, Value, chain, choose, known


@dataclass(frozen=True)
class Cured(Lifetime):
    """Subjects who never have the event with the chance pi, and otherwise follow `uncured`."""

    uncured: Lifetime
    logit: Value
    """log(pi / (1 - pi))"""

    @property
    def family(self) -> Family:
        return self.uncured.family

    def given(self, y: Array) -> "Cured":
        # Bayes' rule: survival so far divides the odds of cure by S_u.
        return Cured(self.uncured.given(y), self._logit_after(self.uncured.log_survival(y)))

    def log_density(self, y: Array) -> Value:
        density, logit = self.uncured.log_density(y), self.logit.value
        return chain(density.value + log_expit(-logit), (1.0, density), (-expit(logit), self.logit))

    def log_survival(self, y: Array) -> Value:
        alive, logit = self.uncured.log_survival(y), self.logit.value
        failed = -expit(-logit) * np.expm1(alive.value)  # F = (1 - pi) F_u
        late = np.logaddexp(log_expit(logit), log_expit(-logit) + alive.value)
        value = np.where(failed < 0.5, np.log1p(-failed), late)
        still_uncured = expit(alive.value - logit)
        # d log S / d logit = pi F / S
        d_logit = failed * np.exp(log_expit(logit) - value)
        return chain(value, (still_uncured, alive), (d_logit, self.logit))

    def hazard(self, y: Array) -> Value:
        logit = self._logit_after(self.uncured.log_survival(y))
        return _times_uncured_share(self.uncured.hazard(y), logit)

    def hazard_at_origin(self) -> Value:
        return _times_uncured_share(self.uncured.hazard_at_origin(), self.logit)

    def quantile(self, log_survival: Array) -> Value:
        """Solve F_u = F / (1 - pi). At or above the uncured share there is no solution."""
        failed = -np.expm1(log_survival) / expit(-self.logit.value)
        never = failed >= 1
        failed = np.where(never, 0.5, failed)
        d_logit = -expit(self.logit.value) * failed / (1 - failed)
        y = self.uncured.quantile_at(chain(np.log1p(-failed), (d_logit, self.logit)))
        return choose(never, Value(np.array(np.inf), dict.fromkeys(y.gradient, _UNKNOWN)), y)

    @property
    def right_rate(self) -> Array:
        return np.zeros(np.shape(self.logit.value))

    @property
    def has_finite_mean(self) -> bool:
        return False

    def _logit_after(self, log_survival: Value) -> Value:
        value = self.logit.value - log_survival.value
        return chain(value, (1.0, self.logit), (-1.0, log_survival))


_UNKNOWN = np.array(np.nan)


def _times_uncured_share(hazard: Value, logit: Value) -> Value:
    share = expit(-logit.value)
    value = hazard.value * share
    product = chain(value, (share, hazard), (-value * expit(logit.value), logit))
    return choose(share == 0, known(0.0), product)
