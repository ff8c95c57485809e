"""A number for each subject, with its derivatives in the subject's predictors."""

from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array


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
