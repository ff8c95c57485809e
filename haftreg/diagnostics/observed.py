"""The distribution of the observed time, given its status and the covariates.

For an event it has the survival law's density times the censoring law's survival, normalized.
For a censored row the two laws change places.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.diagnostics.quadrature import Panels, integrate, invert
from haftreg.distributions.families import Family
from haftreg.distributions.laws import Law

_ROWS_AT_ONCE = 2_000


class Laws(NamedTuple):
    """One model's distribution for each row, on the scale of the linear model."""

    family: Family
    df: Array
    """Zero in a family that has none. It differs among rows that come from different folds."""
    mu: Array
    sigma: Array


@dataclass(frozen=True)
class ObservedTime:
    """Rows of one status, with their recorded values `y`. The caller silences numpy."""

    family: Family
    own: Law
    other: Law
    mu: Array
    sigma: Array
    other_mu: Array
    other_sigma: Array
    y: Array

    def _log_kernel(self, row: Array, r: Array) -> Array:
        lead = ((self.mu - self.other_mu) / self.other_sigma)[row, None]
        slope = (self.sigma / self.other_sigma)[row, None]
        return self.own.density(r)[0] + self.other.survival(lead + slope * r)[0]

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
        if not self.family.log:
            return above - below if np.isfinite(self.own.mean) else np.full(len(self.y), np.inf)
        rate = self.own.right_rate / self.sigma + self.other.right_rate / self.other_sigma
        return np.where(rate > 1, above + below, np.inf)


def observed_times(
    survival: Laws, censoring: Laws, y: Array, event: Array
) -> Iterator[tuple[Array, ObservedTime]]:
    """Yield the positions and distribution of each batch of rows. Rows with NaN are left out."""
    known = np.flatnonzero(
        np.isfinite(survival.mu + survival.sigma + censoring.mu + censoring.sigma)
    )
    keys, group = np.unique(
        [event[known], survival.df[known], censoring.df[known]], axis=1, return_inverse=True
    )
    for k in range(keys.shape[1]):
        members = known[group.ravel() == k]
        own, other = (survival, censoring) if keys[0, k] else (censoring, survival)
        laws = [each.family.law(each.df[members[0]]) for each in (own, other)]
        for start in range(0, len(members), _ROWS_AT_ONCE):
            rows = members[start : start + _ROWS_AT_ONCE]
            places = (own.mu[rows], own.sigma[rows], other.mu[rows], other.sigma[rows])
            yield rows, ObservedTime(own.family, laws[0], laws[1], *places, y[rows])
