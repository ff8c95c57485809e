"""Draw a bootstrap sample. Its unit is the independent one: a row, subject, cluster or group."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Cases
from haftreg.engine.observations import rows_in_runs


class Resampler:
    """Each draw is some of the rows, and the cases that they become."""

    def __init__(self, cases: Cases, is_sandwich: bool) -> None:
        self._cases, self._units = cases, cases.units
        self._sizes = np.bincount(self._units)
        self._counts: Array | None = None
        """How many times each unit stands in the data, if the weights can say that."""
        if cases.has_counts(is_sandwich) and cases.groups is None:
            self._counts = np.bincount(self._units, cases.case_weights) / self._sizes

    def by_cases(self, rng: np.random.Generator) -> tuple[Array, Cases]:
        """Draw as many units as there are, with replacement."""
        if self._counts is None:
            return self._repeated(rng.integers(len(self._sizes), size=len(self._sizes)))
        total = self._counts.sum()
        weights = rng.multinomial(round(total), self._counts / total)[self._units].astype(float)
        rows = np.flatnonzero(weights)
        return rows, replace(self._cases.take(rows), weights=weights[rows])

    def by_weights(self, rng: np.random.Generator) -> tuple[Array, Cases]:
        """Give each unit an exponential weight, so that no row is lost. The total is kept."""
        weights = self._cases.case_weights
        if self._counts is None:
            drawn = weights * rng.standard_exponential(len(self._sizes))[self._units]
        else:
            drawn = rng.standard_gamma(self._counts)[self._units]  # A sum of exponentials.
        sizes = self._sizes[self._units]
        drawn *= (weights / sizes).sum() / (drawn / sizes).sum()
        return np.arange(len(drawn)), replace(self._cases, weights=drawn)

    @cached_property
    def _by_unit(self) -> Array:
        return np.argsort(self._units, kind="stable")

    def _repeated(self, drawn: Array) -> tuple[Array, Cases]:
        """Copy each drawn unit's rows. Two copies are two clusters, groups or subjects."""
        sizes = self._sizes[drawn]
        copy = np.repeat(np.arange(len(drawn)), sizes)
        starts = (np.cumsum(self._sizes) - self._sizes)[drawn]
        rows = self._by_unit[rows_in_runs(starts, sizes)]
        taken = self._cases.take(rows)
        clusters, groups, subjects = (
            None if codes is None else np.unique(copy * len(rows) + codes, return_inverse=True)[1]
            for codes in (taken.clusters, taken.groups, taken.subjects)
        )
        return rows, replace(taken, clusters=clusters, groups=groups, subjects=subjects)
