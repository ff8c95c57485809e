"""The causes' models together, with the covariance of all their coefficients."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from haftreg._types import Array
from haftreg.engine.fitting.estimate import influence
from haftreg.errors import ConvergenceWarning, listing, warn
from haftreg.model.model import Model
from haftreg.numerics.linear_algebra import triangular_factor


@dataclass(frozen=True)
class Causes:
    """One model for each cause, which `check_fits` has accepted."""

    models: Mapping[Hashable, Model]

    @property
    def first(self) -> Model:
        """Any one of the models, for what they all share: rows, times, weights and clusters."""
        return next(iter(self.models.values()))

    @property
    def strictest(self) -> Model:
        """The model that allows the fewest times. One on log time refuses negative ones."""
        return max(self.models.values(), key=lambda model: model.family.log)

    @property
    def loaded(self) -> list[Hashable]:
        """The causes whose models lack their rows."""
        return [name for name, model in self.models.items() if model.sample is None]

    @property
    def llf(self) -> float:
        return sum(model.llf for model in self.models.values())

    @property
    def aic(self) -> float:
        return sum(model.aic for model in self.models.values())

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of intervals. The fewest of any cause errs on the wide side."""
        return min(model.estimate.df_resid for model in self.models.values())

    @cached_property
    def joint(self) -> list[Model]:
        """The models, each holding its own lines of one root of the whole covariance."""
        models = list(self.models.values())
        if self.first.is_sandwich and not self.loaded:
            root = _sandwich_root(models)
        else:
            root = block_diag(*(model.estimate.root for model in models))
        stops = np.cumsum([len(model.estimate.root) for model in models])
        return [
            replace(model, estimate=replace(model.estimate, root=lines))
            for model, lines in zip(models, np.split(root, stops[:-1]), strict=True)
        ]

    @property
    def covariance_caution(self) -> str | None:
        if not (self.first.is_sandwich and self.loaded):
            return None
        return (
            "With cluster= or robust=True, the covariance between the causes needs the fitted "
            f"rows, which a saved model ({listing(self.loaded)}) does not hold. The incidences "
            "are right, but their errors and intervals take the fits as independent. Fit the "
            "models again with haft() to allow for it."
        )

    def warn_if_failed(self) -> None:
        for name, model in self.models.items():
            if model.failure is not None:
                warn(f"The fit {name!r} did not converge. {model.failure}", ConvergenceWarning)

    def warn_of_estimates(self) -> None:
        """Give the warnings that go with any estimate and its error."""
        self.warn_if_failed()
        if self.covariance_caution is not None:
            warn(self.covariance_caution)


def _sandwich_root(models: list[Model]) -> Array:
    """Return a root of D'D, where D has a row for each cluster: how it moves every coefficient."""
    units = models[0].rows("competing()").units
    moves = np.array(
        [
            np.bincount(units, line)
            for model in models
            for line in influence(model.problem("competing()"), model.estimate)
        ]
    )
    if not np.isfinite(moves).all():  # A failed fit has no covariance.
        return np.full((len(moves), 1), np.nan)
    return triangular_factor(moves.T).T
