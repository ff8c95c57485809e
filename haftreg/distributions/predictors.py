"""From each part's predictor to the subjects' lifetime distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.flexible import PREDICTORS
from haftreg.distributions.known_group import GROUP, KnownGroup
from haftreg.distributions.lifetime import Cured, Lifetime, Value
from haftreg.distributions.location_scale import LocationScale
from haftreg.distributions.new_group import NewGroup

Predictors = Mapping[str, Array]
"""Each part's linear predictor, with a value for each subject."""


def location_scale(
    family: Family, predictors: Predictors, *, with_gradient: bool = True
) -> LocationScale:
    """Make the distribution that a cured fraction or a random intercept is built on."""
    shape: Any = None
    if family.flexible is not None:
        shape = np.array([predictors[name].flat[0] for name in PREDICTORS])
    elif family.shape is not None:
        shape = predictors["shape"]
        if not family.shape.takes_terms or (shape == shape.flat[0]).all():
            shape = float(shape.flat[0])
            if shape == np.inf and family.shape.limit is not None:
                family, shape = family.with_law(family.shape.limit), None
    sigma = np.exp(predictors["scale"] / 2)
    return LocationScale(family, predictors["location"], sigma, shape, with_gradient)


def lifetime(family: Family, predictors: Predictors, *, with_gradient: bool = True) -> Lifetime:
    """Make the whole distribution. A part that ran to its limit of minus infinity is left out."""
    within = location_scale(family, predictors, with_gradient=with_gradient)
    life: Lifetime = within
    if family.intercepts is not None and GROUP in predictors:
        life = KnownGroup(within, family.intercepts, predictors[GROUP])
    elif _is_present(predictors, "random"):
        life = NewGroup(within, predictors["random"])
    if _is_present(predictors, "cure"):
        logit = predictors["cure"]
        life = Cured(life, Value(logit, {"cure": np.ones(logit.shape)} if with_gradient else {}))
    return life


def take(predictors: Predictors, rows: Array | slice) -> dict[str, Array]:
    """Pick some subjects, as a column that broadcasts against the values asked for."""
    return {part: values[rows, None] for part, values in predictors.items()}


def _is_present(predictors: Predictors, part: str) -> bool:
    return part in predictors and not np.isneginf(predictors[part]).all()
