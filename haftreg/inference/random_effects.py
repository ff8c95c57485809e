"""Each group's intercept, given its data."""

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import plain
from haftreg.distributions.families import Intercepts
from haftreg.engine.likelihoods.group_posteriors import given_their_data
from haftreg.engine.likelihoods.random_intercept import RandomInterceptProblem
from haftreg.errors import HaftError, require_convergence
from haftreg.model.known_groups import ConditionalModel
from haftreg.model.model import Model


def random_effects(model: Model) -> pd.DataFrame:
    """Return the mean and sd of each group's intercept, with the parameters taken as known."""
    labels = _labels(model, "random_effects")
    model.warn_if_failed()
    if "random" in model.estimate.parts_at_limit:
        return pd.DataFrame({"mean": 0.0, "sd": 0.0}, labels)
    problem, theta = at_estimate(model, "random_effects")
    with np.errstate(all="ignore"):
        mean, sd = problem.intercepts(theta)
    return pd.DataFrame({"mean": mean, "sd": sd}, labels)


def conditional(model: Model) -> Model:
    """Return the model whose predictions are for the group that each row names."""
    if isinstance(model, ConditionalModel):
        return model
    labels = [plain(label) for label in _labels(model, "conditional()")]
    require_convergence("conditional()", model.failure)
    if "random" in model.estimate.parts_at_limit:  # Every intercept is zero.
        zero = np.zeros((len(labels) + 1, 1))
        intercepts = Intercepts(zero, zero + 1, np.zeros((*zero.shape, len(model.names))))
    else:
        with np.errstate(all="ignore"):
            intercepts = given_their_data(*at_estimate(model, "conditional()"))
    return ConditionalModel.of(model, labels, intercepts)


def at_estimate(model: Model, purpose: str) -> tuple[RandomInterceptProblem, Array]:
    problem = model.unconditional.problem(purpose)
    assert isinstance(problem, RandomInterceptProblem)
    return problem, problem.coordinates(model.estimate.coefficients)


def _labels(model: Model, purpose: str) -> pd.Index:
    if "random" not in model.parts:
        raise HaftError(
            f"{purpose} needs a model with a random intercept. "
            "Add one to the location, as in '~ rx + (1 | litter)'."
        )
    if model.sample is None:
        raise HaftError(
            f"{purpose} needs the fitted rows. A saved model or a pooled one holds no group's "
            "label or intercept, so fit the model again with haft()."
        )
    return pd.Index(model.sample.group_labels, name=model.design.formula.group, copy=True)
