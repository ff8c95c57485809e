"""Rows in groups, and their likelihood when each group's location is moved by an intercept b."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.likelihood import row_terms
from haftreg.engine.observations import Groups, Observations
from haftreg.engine.terms import RowTerms


@dataclass(frozen=True)
class GroupedRows:
    """Some rows of a problem, sorted by their kind of censoring."""

    observations: Observations
    """Their kinds, values and widths alone."""
    places: Array
    """Each row's place among the problem's sorted rows."""
    codes: Array
    """Each row's group, counted from zero with none left out."""

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def kinds(self) -> Groups:
        return self.observations.groups()

    @cached_property
    def _by_group(self) -> Array:
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def totals(self, values: Array) -> Array:
        return np.bincount(self.codes, values)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return each group's least and greatest value."""
        ordered = values[self._by_group]
        least = np.minimum.reduceat(ordered, self._starts)
        return least, np.maximum.reduceat(ordered, self._starts)

    def batches(self, groups: Array, n_rows: int) -> Iterator[tuple[Array, "GroupedRows"]]:
        """Cut some groups, in rising order, into runs of about `n_rows` rows."""
        runs = np.cumsum(self.sizes[groups]) // n_rows
        for some in np.split(groups, np.flatnonzero(np.diff(runs)) + 1):
            yield some, self.of_groups(some)

    def of_groups(self, groups: Array) -> "GroupedRows":
        if len(groups) == len(self.sizes):
            return self
        sizes = self.sizes[groups]
        codes = np.repeat(np.arange(len(groups)), sizes)
        moves = self._starts[groups] - (np.cumsum(sizes) - sizes)
        rows = self._by_group[np.arange(len(codes)) + moves[codes]]
        by_kind = np.argsort(self.observations.kind[rows], kind="stable")
        rows = rows[by_kind]
        return GroupedRows(self.observations.take(rows), self.places[rows], codes[by_kind])

    def terms(self, family: Family, mu: Array, eta: Array, intercepts: Array) -> RowTerms:
        """Return each row's terms at each of its group's intercepts, which run along a line.

        `mu` and `eta` are the predictors of all the problem's rows.
        """
        rows, count = self.observations, intercepts.shape[1]
        width = None if rows.width is None else rows.width.repeat(count)
        copies = Observations(rows.kind.repeat(count), rows.y.repeat(count), width)
        kinds: Groups = []
        for kind, at in self.kinds:
            assert isinstance(at, slice)
            kinds.append((kind, slice(at.start * count, at.stop * count)))
        location = intercepts.take(self.codes, axis=0)
        location += mu[self.places, None]
        predictors = {"location": location.ravel(), "scale": eta[self.places].repeat(count)}
        terms = row_terms(family, copies, kinds, predictors)
        return RowTerms(terms.parts, terms.lines.reshape(len(terms.lines), -1, count))
