"""From each part's predictor to the subjects' lifetime distribution."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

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


def at_drawn_intercepts(family: Family, predictors: Predictors, z: Array) -> Predictors:
    """Add to each location the random intercept whose normal score is z, and take that as known."""
    fixed = {part: x for part, x in predictors.items() if part not in ("random", GROUP)}
    if family.intercepts is None:
        intercepts = z * np.exp(predictors["random"] / 2)
    else:
        intercepts = family.intercepts.quantiles(predictors[GROUP], ndtr(z))
    return fixed | {"location": predictors["location"] + intercepts}


def _is_present(predictors: Predictors, part: str) -> bool:
    return part in predictors and not np.isneginf(predictors[part]).all()


class Distributions(NamedTuple):
    """One model's distribution for each of some subjects."""

    family: Family
    predictors: Predictors
    """Even those of a constant part can differ, among rows that come from different folds."""

    def take(self, rows: Array | slice) -> "Distributions":
        return Distributions(self.family, {part: x[rows] for part, x in self.predictors.items()})

    def lifetime(self, given: Array | None = None, *, with_gradient: bool = False) -> Lifetime:
        """Put the subjects down the first axis. `given` is the time that each has survived."""
        life = lifetime(self.family, self._as_columns, with_gradient=with_gradient)
        return life if given is None else life.given(self.family.transform(given[:, None]))

    def uncured(self) -> LocationScale:
        """Do the same without any cured fraction or random intercept."""
        return location_scale(self.family, self._as_columns, with_gradient=False)

    def log_survival(self, times: Array) -> Array:
        """Return each subject's log survival at its own time."""
        return self.lifetime().log_survival(self.family.transform(times[:, None])).value[:, 0]

    @property
    def _as_columns(self) -> Predictors:
        return {part: values[:, None] for part, values in self.predictors.items()}
