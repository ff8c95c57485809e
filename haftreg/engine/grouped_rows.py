"""Rows in groups, and their likelihood when each group's location is moved by an intercept b."""

from collections.abc import Iterable, Iterator, Mapping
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
    matrices: Mapping[str, Array]
    """The columns of the location and the scale, for all the problem's rows."""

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

    @cached_property
    def adder(self) -> "Adder":
        return Adder(self.codes, np.ones((1, len(self.codes))))

    @cached_property
    def column_adders(self) -> dict[str, "Adder"]:
        return {part: Adder(self.codes, x[:, self.places]) for part, x in self.matrices.items()}

    @cached_property
    def _whole_cuts(self) -> dict[int, list[tuple[Array, "GroupedRows"]]]:
        return {}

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
        moves = self._starts[groups] - (np.cumsum(sizes) - sizes)
        rows = self._by_group[np.arange(len(codes)) + moves[codes]]
        by_kind = np.argsort(self.observations.kind[rows], kind="stable")
        rows = rows[by_kind]
        return GroupedRows(
            self.observations.take(rows), self.places[rows], codes[by_kind], self.matrices
        )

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
