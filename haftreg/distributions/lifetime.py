"""A subject's lifetime distribution: the one object that predictions and diagnostics ask.

It is the distribution of Y = g(T), the response of the linear model. Arguments broadcast, with
subjects down the first axis and the asked values along the second. The caller silences numpy's
floating-point warnings.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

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
