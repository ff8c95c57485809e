"""Each predicted quantity, on the user's clock, with its gradient in the predictors.

Subjects run down the first axis and the asked values along the second. The caller silences
numpy's floating-point warnings.
"""

from collections.abc import Callable

import numpy as np

from haftreg._types import Array
from haftreg.distributions.lifetime import Lifetime, Value, chain, choose

Quantity = Callable[[Lifetime, Array], Value]


def quantile(life: Lifetime, q: Array) -> Value:
    y = life.position(np.log1p(-q))
    if not life.family.log:
        return y
    time = np.exp(y.value)
    return chain(time, (time, y))


def cumulative_hazard(life: Lifetime, time: Array) -> Value:
    log_survival = life.log_survival(life.family.transform(time))
    return chain(0.0 - log_survival.value, (-1.0, log_survival))


def survival(life: Lifetime, time: Array) -> Value:
    log_survival = life.log_survival(life.family.transform(time))
    alive = np.exp(log_survival.value)
    return chain(alive, (alive, log_survival))


def hazard(life: Lifetime, time: Array) -> Value:
    if not life.family.log:
        return life.hazard(time)
    of_log_time = life.hazard(np.log(time))
    found = chain(of_log_time.value / time, (1 / time, of_log_time))
    return choose(time == 0, life.hazard_at_origin(), found) if (time == 0).any() else found
