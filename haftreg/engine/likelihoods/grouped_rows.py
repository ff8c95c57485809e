"""Rows in groups that share an intercept b, and the most likely b of each group.

The log of a group's integrand is g(b) = sum_i l_i(mu_i + b) - b^2 / (2 tau^2), less a constant.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.likelihoods.row_terms import RowTerms, row_terms
from haftreg.engine.observations import Observations, rows_in_runs
from haftreg.numerics.roots import find_roots

_NEAR = 0.05
"""How near to find a mode, in its widths. The integral does not depend on its nodes' centre."""

_NEGLIGIBLE_HEIGHT = 25.0
"""How far below the highest mode, in g, another adds nothing to the integral."""


class Integrand(NamedTuple):
    """All that the groups' likelihoods depend on, besides their rows."""

    family: Family
    mu: Array
    eta: Array
    variance: float
    """tau^2"""


@dataclass(frozen=True)
class GroupedRows:
    """Some rows of a problem, sorted by their kind of censoring."""

    observations: Observations
    """They have no weights or offsets."""
    places: Array
    """Each row's place among the problem's sorted rows."""
    codes: Array
    """Each row's group, counted from zero with none left out."""

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def _by_group(self) -> Array:
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def adder(self) -> "Adder":
        return Adder(self.codes, np.ones((1, len(self.codes))))

    @cached_property
    def _whole_cuts(self) -> dict[int, list[tuple[Array, "GroupedRows"]]]:
        return {}

    def column_adder(self, matrix: Array) -> "Adder":
        """Return the adder of a matrix that has all the problem's rows, and keep it for reuse."""
        for known, adder in self._column_adders:
            if known is matrix:
                return adder
        adder = Adder(self.codes, matrix[:, self.places])
        self._column_adders[:] = [*self._column_adders[-1:], (matrix, adder)]
        return adder

    @cached_property
    def _column_adders(self) -> list[tuple[Array, "Adder"]]:
        """The last two that were asked for: the location's and the scale's."""
        return []

    def totals(self, values: Array) -> Array:
        return np.bincount(self.codes, values)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return each group's least and greatest value."""
        ordered = values[self._by_group]
        least = np.minimum.reduceat(ordered, self._starts)
        return least, np.maximum.reduceat(ordered, self._starts)

    def batches(self, groups: Array, n_rows: int) -> Iterable[tuple[Array, "GroupedRows"]]:
        """Cut some groups, in rising order, into runs of about `n_rows` rows."""
        if len(groups) < len(self.sizes) or n_rows > len(self.codes):
            return self._cut(groups, n_rows)
        if n_rows not in self._whole_cuts:  # Every evaluation asks for the same ones.
            self._whole_cuts[n_rows] = list(self._cut(groups, n_rows))
        return self._whole_cuts[n_rows]

    def _cut(self, groups: Array, n_rows: int) -> Iterator[tuple[Array, "GroupedRows"]]:
        runs = np.cumsum(self.sizes[groups]) // n_rows
        for some in np.split(groups, np.flatnonzero(np.diff(runs)) + 1):
            yield some, self.of_groups(some)

    def of_groups(self, groups: Array) -> "GroupedRows":
        if len(groups) == len(self.sizes):
            return self
        sizes = self.sizes[groups]
        codes = np.repeat(np.arange(len(groups)), sizes)
        rows = self._by_group[rows_in_runs(self._starts[groups], sizes)]
        by_kind = np.argsort(self.observations.kind[rows], kind="stable")
        rows = rows[by_kind]
        return GroupedRows(self.observations.take(rows), self.places[rows], codes[by_kind])

    def terms(self, integrand: Integrand, intercepts: Array) -> RowTerms:
        """Return the terms as (row, node), given the intercepts as (group, node)."""
        count = intercepts.shape[1]
        location = intercepts.take(self.codes, axis=0)
        location += integrand.mu[self.places, None]
        scale = integrand.eta[self.places].repeat(count)
        predictors = {"location": location.ravel(), "scale": scale}
        terms = row_terms(integrand.family, self.observations.repeat(count), predictors)
        return RowTerms(terms.parts, terms.values.reshape(len(terms.values), -1, count))


class Adder:
    """Sums x_ij v_ik over the rows i of each group, for every column j and node k."""

    def __init__(self, codes: Array, matrix: Array) -> None:
        from scipy.sparse import csc_array

        self.n_columns, n_rows = matrix.shape
        self._n_groups = int(codes.max()) + 1
        targets = codes[:, None] + self._n_groups * np.arange(self.n_columns)
        self._matrix = csc_array(
            (matrix.T.ravel(), targets.ravel(), self.n_columns * np.arange(n_rows + 1)),
            shape=(self.n_columns * self._n_groups, n_rows),
        )

    def __call__(self, values: Array) -> Array:
        sums: Array = self._matrix @ values
        return sums.reshape(self.n_columns, self._n_groups, values.shape[1])


class Modes(NamedTuple):
    """The highest mode of each group's integrand."""

    place: Array
    width: Array
    """1 / sqrt(-g'')"""
    height: Array
    """g"""
    rival: Array
    """The distance to the furthest other mode that matters, or zero."""

    def take(self, groups: Array) -> "Modes":
        return Modes(*(values[groups] for values in self))


def find_modes(rows: GroupedRows, integrand: Integrand) -> Modes:
    residuals = rows.observations.midpoints - integrand.mu[rows.places]
    weights = np.exp(-integrand.eta[rows.places])
    total = rows.totals(weights)
    sigma = np.sqrt(rows.sizes / total)
    # Each row's likelihood is log-concave in b unless the law has heavy tails. Divided by its
    # survival to entry, it stays so only for the normal and the extreme value laws.
    rate = integrand.family.law().right_rate
    if rate == np.inf or (rate > 0 and rows.observations.entry is None):
        # There is one mode. Start where normal errors would put it.
        start = rows.totals(weights * residuals) / (total + 1 / integrand.variance)
        return _nearest_modes(rows, integrand, start, sigma)

    # Otherwise there can be a mode at zero, and one at each cluster of the residuals.
    starts = (np.zeros(len(sigma)), *rows.extremes(residuals))
    found = [_nearest_modes(rows, integrand, start, sigma) for start in starts]
    highest = np.argmax([modes.height for modes in found], axis=0)
    best = Modes(*(np.choose(highest, members) for members in zip(*found, strict=True)))
    for other in found:
        distance = np.abs(other.place - best.place)
        matters = (distance > best.width) & (other.height > best.height - _NEGLIGIBLE_HEIGHT)
        np.maximum(best.rival, distance, out=best.rival, where=matters)
    return best


def _nearest_modes(rows: GroupedRows, integrand: Integrand, start: Array, sigma: Array) -> Modes:
    """Solve g'(b) = 0 in each group."""
    b, tau2 = start.copy(), integrand.variance
    curvature, loglik = np.full(len(b), np.nan), np.full(len(rows.codes), np.nan)

    def minus_slope(trial: Array, unsolved: Array) -> tuple[Array, Array, Array]:
        b[unsolved] = trial
        terms = rows.terms(integrand, b[:, None])
        loglik[:] = terms.loglik[:, 0]
        slope = rows.totals(terms.score("location")[:, 0]) - b / tau2
        information = rows.totals(terms.information("location", "location")[:, 0])
        curvature[:] = np.maximum(information, 0.0) + 1 / tau2
        return -slope[unsolved], curvature[unsolved], _NEAR * np.sqrt(curvature[unsolved])

    place = find_roots(minus_slope, start, unit=2 * sigma)
    height = rows.totals(loglik) - b * b / (2 * tau2)
    return Modes(place, curvature**-0.5, height, np.zeros(len(b)))
