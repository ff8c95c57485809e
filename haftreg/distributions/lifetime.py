"""A subject's lifetime distribution: the one object that predictions and diagnostics ask.

It is the distribution of Y = g(T), the response of the linear model. Arguments broadcast, with
subjects down the first axis and the asked values along the second. The caller silences numpy's
floating-point warnings.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from haftreg._types import Array
from haftreg.distributions.families import Family


class Value(NamedTuple):
    """A quantity and its gradient, by the name of the part. A part that is absent has zero."""

    value: Array
    gradient: dict[str, Array]


def chain(value: Array, *links: tuple[Any, Value]) -> Value:
    """Apply the chain rule. Each link is d value / d x, with the x that it is taken in.

    Zero times anything is zero here: where a probability has underflowed, so has its slope.
    """
    gradient: dict[str, Array] = {}
    for slope, x in links:
        for part, inner in x.gradient.items():
            product = slope * inner
            if np.isnan(product).any():
                product = np.where((slope == 0) | (inner == 0), 0.0, product)
            gradient[part] = gradient[part] + product if part in gradient else product
    return Value(value, gradient)


def choose(condition: Array, if_true: Value, if_false: Value) -> Value:
    """Pick between two values, subject by subject."""
    gradient = {
        part: np.where(condition, if_true.gradient.get(part, 0.0), if_false.gradient.get(part, 0.0))
        for part in {**if_true.gradient, **if_false.gradient}
    }
    return Value(np.where(condition, if_true.value, if_false.value), gradient)


def known(value: Any) -> Value:
    """Wrap a number that depends on no parameter."""
    return Value(value, {})


def exp_of(x: Value) -> Value:
    value = np.exp(x.value)
    return chain(value, (value, x))


def log_of(x: Value) -> Value:
    return chain(np.log(x.value), (1 / x.value, x))


def infinite_where(condition: Array, x: Value, infinity: float = np.inf) -> Value:
    """Make some values infinite. Their gradient is unknown."""
    unknown = dict.fromkeys(x.gradient, np.array(np.nan))
    return choose(condition, Value(np.array(infinity), unknown), x)


class Lifetime(ABC):
    """The distributions of some subjects, each quantity with its gradient in their predictors."""

    @property
    @abstractmethod
    def family(self) -> Family: ...

    @abstractmethod
    def log_density(self, y: Array) -> Value: ...

    @abstractmethod
    def log_survival(self, y: Array) -> Value:
        """Return log P(Y > y). It is zero at y = -inf, the origin of time."""

    @abstractmethod
    def hazard(self, y: Array) -> Value:
        """Return the hazard of Y. It is no ratio of the two above, which would lose the tail."""

    @abstractmethod
    def quantile(self, log_survival: Array) -> Value:
        """Return the y at which the log survival takes a given value: a quantile of Y."""

    @abstractmethod
    def hazard_at_origin(self) -> Value:
        """Return the limit of the hazard of time itself at zero, in a family on log time."""

    @property
    @abstractmethod
    def right_rate(self) -> Array:
        """Far out, P(Y > y) falls as exp(-rate y). On log time, the mean needs a rate above 1."""

    @property
    @abstractmethod
    def has_finite_mean(self) -> bool:
        """Whether Y itself has a mean."""

    def whole_mean(self) -> Value | None:
        """Return the mean of time, if it has a closed form."""
        return None

    def given(self, y: Array) -> "Lifetime":
        """Condition on survival to y."""
        return Survivors(self, y)

    def quantile_at(self, log_survival: Value) -> Value:
        """Return `quantile` for a target that itself depends on the parameters."""
        y = self.quantile(log_survival.value)
        # d y / d log S = -1 / hazard
        return chain(y.value, (1.0, y), (-1 / self.hazard(y.value).value, log_survival))


@dataclass(frozen=True)
class Survivors(Lifetime):
    """Those who have survived to `start`: S(y) / S(start) from there on."""

    everyone: Lifetime
    start: Array

    @property
    def family(self) -> Family:
        return self.everyone.family

    def log_density(self, y: Array) -> Value:
        density = self._less_start(self.everyone.log_density(y))
        return choose(y < self.start, known(-np.inf), density)

    def log_survival(self, y: Array) -> Value:
        return self._less_start(self.everyone.log_survival(np.maximum(y, self.start)))

    def hazard(self, y: Array) -> Value:
        return choose(y < self.start, known(0.0), self.everyone.hazard(y))

    def quantile(self, log_survival: Array) -> Value:
        before = self.everyone.log_survival(self.start)
        return self.everyone.quantile_at(Value(before.value + log_survival, before.gradient))

    def hazard_at_origin(self) -> Value:
        return choose(np.isneginf(self.start), self.everyone.hazard_at_origin(), known(0.0))

    @property
    def right_rate(self) -> Array:
        return self.everyone.right_rate

    @property
    def has_finite_mean(self) -> bool:
        return self.everyone.has_finite_mean

    def _less_start(self, log_chance: Value) -> Value:
        before = self.everyone.log_survival(self.start)
        return chain(log_chance.value - before.value, (1.0, log_chance), (-1.0, before))


@dataclass(frozen=True)
class Cured(Lifetime):
    """Subjects who are cured with the chance pi: S(t) = pi + (1 - pi) S_u(t)."""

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
        return infinite_where(never, y)

    @property
    def right_rate(self) -> Array:
        return np.zeros(np.shape(self.logit.value))

    @property
    def has_finite_mean(self) -> bool:
        return False

    def _logit_after(self, log_survival: Value) -> Value:
        value = self.logit.value - log_survival.value
        return chain(value, (1.0, self.logit), (-1.0, log_survival))


def _times_uncured_share(hazard: Value, logit: Value) -> Value:
    share = expit(-logit.value)
    value = hazard.value * share
    product = chain(value, (share, hazard), (-value * expit(logit.value), logit))
    return choose(share == 0, known(0.0), product)
