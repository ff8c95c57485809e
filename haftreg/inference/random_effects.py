"""Each group's intercept, given its data."""

import numpy as np
import pandas as pd

from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.errors import HaftError
from haftreg.model.model import Model

_PURPOSE = "random_effects"


def random_effects(model: Model) -> pd.DataFrame:
    """Return the mean and sd of each group's intercept, with the parameters taken as known."""
    if "random" not in model.parts:
        raise HaftError(
            "random_effects needs a model with a random intercept. "
            "Add one to the location, as in '~ rx + (1 | litter)'."
        )
    if model.sample is None:
        raise HaftError(
            "random_effects needs the fitted rows. A saved model holds no group's label or "
            "intercept, so fit the model again with haft()."
        )
    model.warn_if_failed()
    labels = pd.Index(model.sample.group_labels, name=model.design.formula.group, copy=True)
    if "random" in model.estimate.parts_at_limit:
        return pd.DataFrame({"mean": 0.0, "sd": 0.0}, labels)
    problem = model.problem(_PURPOSE)
    assert isinstance(problem, RandomInterceptProblem)
    with np.errstate(all="ignore"):
        mean, sd = problem.intercepts(problem.coordinates(model.estimate.coefficients))
    return pd.DataFrame({"mean": mean, "sd": sd}, labels)
