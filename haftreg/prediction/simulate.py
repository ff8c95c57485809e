"""Draw times from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from haftreg._types import Array, Seed
from haftreg.data.frame import Frame
from haftreg.distributions.known_group import GROUP
from haftreg.model.model import Model
from haftreg.prediction.groups import groups_in
from haftreg.prediction.individual import quantiles_of
from haftreg.prediction.subjects import read_subjects
from haftreg.runtime import generator


def simulate(model: Model, newdata: Any, rng: Seed) -> pd.Series:
    """Draw each row's time by inverting its survival function at a uniform number."""
    random = generator(rng)
    model.warn_if_failed()
    subjects = read_subjects(model, newdata)
    n = len(subjects.labels)
    log_survival = -random.standard_exponential(n)[subjects.complete]
    if "random" in model.parts:
        # The rows of a group share one intercept, and are independent given it.
        predictors = dict(subjects.predictors)
        z = random.standard_normal(n)[_groups(model, newdata, n)[subjects.complete]]
        intercepts = z * np.exp(predictors.pop("random") / 2)
        if model.known_groups is not None:  # Draw it given the group's data.
            groups, (nodes, weights, *_) = predictors.pop(GROUP), model.known_groups.intercepts
            below = np.cumsum(weights, axis=1)[groups, :-1] < ndtr(z)[:, None]
            intercepts = nodes[groups, below.sum(axis=1)]
        predictors["location"] = predictors["location"] + intercepts
        subjects = replace(subjects, predictors=predictors)
    with np.errstate(over="ignore"):
        times = model.family.time(quantiles_of(model, subjects, log_survival))
    return pd.Series(subjects.spread_out(times), subjects.labels, name="time")


def _groups(model: Model, newdata: Any, n: int) -> Array:
    """Return each row's group, as the position of a row. One with no label is on its own."""
    if newdata is None:
        codes = model.rows("simulate()").groups
    else:
        groups = groups_in(model, Frame.of(newdata, copy=False))
        codes = None if groups is None else groups.codes
    if codes is None:
        return np.arange(n)
    _, first, places = np.unique(codes, return_index=True, return_inverse=True)
    return np.where(codes < 0, np.arange(n), first[places])
