"""The distribution of the observed time, given its status and the covariates.

For an event it has the survival law's density times the censoring law's survival, normalized.
For a censored row the two laws change places.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.flexible import PREDICTORS
from haftreg.distributions.predictors import Distributions
from haftreg.numerics.quadrature import Panels, integrate, invert

_ROWS_AT_ONCE = 2_000


@dataclass(frozen=True)
class ObservedTime:
    """Rows of one status, with their recorded values `y`. The caller silences numpy.

    A cured fraction in `own` only scales its density, which is normalized anyway.
    """

    own: Distributions
    other: Distributions
    y: Array

    @property
    def family(self) -> Family:
        return self.own.family

    @property
    def mu(self) -> Array:
        return self.own.predictors["location"]

    @cached_property
    def sigma(self) -> Array:
        return np.exp(self.own.predictors["scale"] / 2)

    @property
    def other_mu(self) -> Array:
        return self.other.predictors["location"]

    @cached_property
    def _other_from_mu(self) -> Distributions:
        """The other law measured from each row's mu, so that sigma r keeps all its digits."""
        return self.other._replace(
            predictors={**self.other.predictors, "location": self.other_mu - self.mu}
        )

    def _log_kernel(self, row: Array, r: Array) -> Array:
        own, other = self.own.take(row).uncured(), self._other_from_mu.take(row).lifetime()
        log_density, _, _ = own.law.density(r)
        return log_density + other.log_survival(own.sigma * r).value

    def _standard(self, y: Array | float) -> Array:
        return (y - self.mu) / self.sigma

    @cached_property
    def _panels(self) -> Panels:
        return integrate(self._log_kernel, self._standard(self.y), self._standard(self.other_mu))

    def log_density(self) -> Array:
        kernel = self._log_kernel(np.arange(len(self.y)), self._standard(self.y)[:, None])[:, 0]
        return kernel - np.log(self.sigma) - self._panels.log_total

    def normal_score(self) -> Array:
        """Return the normal quantile of the CDF at `y`, from whichever tail is smaller."""
        below, above = self._panels.sides - self._panels.log_total
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))

    def quantile(self, q: float) -> Array:
        """Return a quantile of time."""
        return self.family.time(self.mu + self.sigma * invert(self._log_kernel, self._panels, q))

    def mean(self) -> Array:
        """Return the mean of time, or infinity where a tail is too heavy for one."""

        def tilted(row: Array, r: Array) -> Array:
            y = self.mu[row, None] + self.sigma[row, None] * r
            return self._log_kernel(row, r) + (y if self.family.log else np.log(np.abs(y)))

        split = self._standard(self.y if self.family.log else 0.0)
        panels = integrate(tilted, split, self._standard(self.other_mu))
        below, above = np.exp(panels.sides - self._panels.log_total)
        own, other = self.own.uncured(), self.other.lifetime()
        if not self.family.log:
            return above - below if own.has_finite_mean else np.full(len(self.y), np.inf)
        rate = (own.right_rate + other.right_rate)[:, 0]
        return np.where(rate > 1, above + below, np.inf)


def observed_times(
    survival: Distributions, censoring: Distributions, y: Array, event: Array
) -> Iterator[tuple[Array, ObservedTime]]:
    """Yield the positions and distribution of each batch of rows. Rows with NaN are left out."""
    predictors = [*survival.predictors.values(), *censoring.predictors.values()]
    known = np.flatnonzero(~np.isnan(predictors).any(axis=0))
    keys = np.array([event, *_batch_keys(survival), *_batch_keys(censoring)], dtype=float)
    batches, batch = np.unique(keys[:, known], axis=1, return_inverse=True)
    for k in range(batches.shape[1]):
        members = known[batch.ravel() == k]
        own, other = (survival, censoring) if event[members[0]] else (censoring, survival)
        for start in range(0, len(members), _ROWS_AT_ONCE):
            rows = members[start : start + _ROWS_AT_ONCE]
            yield rows, ObservedTime(own.take(rows), other.take(rows), y[rows])


def _batch_keys(distributions: Distributions) -> list[Array]:
    """List what must be equal among rows for one `Lifetime` to hold them all."""
    family, predictors = distributions
    keys = [np.isinf(values) for values in predictors.values()]
    if family.shape is not None and not family.shape.takes_terms:
        keys.append(predictors["shape"])
    if family.flexible is not None:
        keys += [predictors[name] for name in PREDICTORS]
    return keys
