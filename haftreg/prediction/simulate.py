"""Draw times from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.data.frame import Frame
from haftreg.distributions.predictors import at_drawn_intercepts
from haftreg.model.model import Model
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
        z = random.standard_normal(n)[_groups(model, newdata, n)[subjects.complete]]
        predictors = at_drawn_intercepts(model.family, subjects.predictors, z)
        subjects = replace(subjects, predictors=predictors)
    with np.errstate(over="ignore"):
        times = model.family.time(quantiles_of(model, subjects, log_survival))
    return pd.Series(subjects.spread_out(times), subjects.labels, name="time")


def _groups(model: Model, newdata: Any, n: int) -> Array:
    """Return each row's group, as the position of a row. One with no label is on its own."""
    if newdata is None:
        codes = model.rows("simulate()").groups
    else:
        groups = model.groups_in(Frame.of(newdata, copy=False))
        codes = None if groups is None else groups.codes
    if codes is None:
        return np.arange(n)
    _, first, places = np.unique(codes, return_index=True, return_inverse=True)
    return np.where(codes < 0, np.arange(n), first[places])
