"""The likelihood of subjects whose location covariates change over time.

Time runs at the rate exp(-mu(s)). With U(t) its integral from 0 to t, log U(T) = sigma eps. If
piece j of a subject's path has the location mu_j, and takes up the share a_j of the time to T,

    log U(T) = log T - m,    m = -log sum_j a_j exp(-mu_j)

So the subject is an ordinary row with the location m. An event's density has one more factor,
exp(m - mu_last), and delayed entry divides by the survival under the first piece's mu.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.basis import Basis, Columns, has_intercept, make_basis, standardize
from haftreg.engine.likelihoods.problem import EVERY_ROW, Contribution, Penalties, Problem
from haftreg.engine.likelihoods.row_terms import RowTerms, of_rows
from haftreg.engine.observations import EXACT, Observations, RowBlock, SortedRows, rows_in_runs
from haftreg.engine.penalty import Penalty


class Pieces(NamedTuple):
    """The pieces of some subjects' paths, subject by subject and in order of time."""

    rows: Array
    """Each piece's place among the caller's rows."""
    share: Array
    """a_j"""
    offset: Array
    edges: Array
    """Subject i has the pieces from edges[i] up to edges[i + 1]."""

    def of_subjects(self, cut: slice) -> tuple[slice, Array]:
        """Return the pieces of a run of subjects, and their edges within those."""
        first, stop, _ = cut.indices(len(self.edges) - 1)
        edges = self.edges[first : stop + 1]
        return slice(edges[0], edges[-1]), edges - edges[0]


def accumulate(mu: Array, share: Array, edges: Array) -> tuple[Array, Array]:
    """Return each subject's m, and each piece's share of U, which is dm / dmu_j."""
    used = share * np.exp(-mu)
    total = np.add.reduceat(used, edges[:-1])
    return -np.log(total), used / np.repeat(total, np.diff(edges))


@dataclass(frozen=True)
class PathBasis(Basis):
    """The location's basis. Its `matrix` has each subject's columns, averaged over time."""

    of_pieces: Array

    def without_penalized(self) -> Basis:
        basis = super().without_penalized()
        assert isinstance(basis, PathBasis)
        return replace(basis, of_pieces=self.of_pieces[: self.n_free])


@dataclass(frozen=True)
class AccumulatedProblem(Problem):
    """Its rows are the subjects. It takes columns that have a value for each piece."""

    pieces: Pieces

    @staticmethod
    def from_paths(
        subjects: Observations,
        pieces: Pieces,
        columns: Mapping[str, Sequence[Array]],
        family: Family,
        penalties: Penalties | None = None,
    ) -> "AccumulatedProblem":
        rows = SortedRows(subjects, has_intercept(columns["location"]))
        # The subjects are sorted by their kind of censoring, and their pieces follow them.
        sizes = np.diff(pieces.edges)[rows.order]
        edges = np.append(0, np.cumsum(sizes))
        moved = rows_in_runs(pieces.edges[rows.order], sizes)
        pieces = Pieces(pieces.rows[moved], pieces.share[moved], pieces.offset[moved], edges)
        return AccumulatedProblem(rows, {}, family, pieces).with_columns(columns, penalties)

    def standardize(self, part: str, columns: Sequence[Array], centred: bool) -> Columns:
        """The location has a value for each piece, and any other part the first piece's."""
        rows = self.pieces.rows
        return standardize(
            columns, rows if part == "location" else rows[self.pieces.edges[:-1]], centred
        )

    def make_basis(self, part: str, columns: Columns, penalties: Sequence[Penalty] = ()) -> Basis:
        if part != "location":
            return super().make_basis(part, columns, penalties)
        n_pieces = len(self.pieces.rows)
        basis = make_basis(columns, n_pieces, penalties)
        gram = basis.gram * (self.rows.n / n_pieces)
        averaged = np.add.reduceat(basis.matrix * self.pieces.share, self.pieces.edges[:-1], axis=1)
        of_subjects = replace(basis, matrix=averaged, gram=gram, bounded_gram=gram)
        return PathBasis(**vars(of_subjects), of_pieces=basis.matrix)

    def _can_share(self, part: str) -> bool:
        return part != "location"

    @property
    def _piece_columns(self) -> Array:
        basis = self.bases["location"]
        assert isinstance(basis, PathBasis)
        return basis.of_pieces

    @property
    def is_truncated(self) -> bool:
        return True

    def subsample(self) -> None:
        return None

    def _locations(self, theta: Array, own: slice) -> Array:
        beta = theta[self.slices["location"]]
        return np.dot(beta, self._piece_columns[:, own]) + self.pieces.offset[own]

    def predictor(self, part: str, theta: Array, cut: slice = EVERY_ROW) -> Array:
        if part != "location":
            return super().predictor(part, theta, cut)
        own, edges = self.pieces.of_subjects(cut)
        m, _ = accumulate(self._locations(theta, own), self.pieces.share[own], edges)
        return m

    def least_squares(self, part: str, values: Array, weights: Array | None = None) -> Array:
        """In the location, fit only the mean: a path depends on how long its subject lived."""
        if part != "location":
            return super().least_squares(part, values, weights)
        level = np.full(len(self.pieces.rows), np.average(values, weights=weights))
        return self.bases[part].least_squares(level, matrix=self._piece_columns)

    def contributions(
        self, theta: Array, block: RowBlock, *, with_shape: bool = True
    ) -> list[Contribution]:
        rows, (own, edges) = block.rows, self.pieces.of_subjects(block.cut)
        first, last = edges[:-1], edges[1:] - 1
        W, mu = self._piece_columns[:, own], self._locations(theta, own)
        m, used = accumulate(mu, self.pieces.share[own], edges)
        predictors = self.predictors(theta, block.cut, without="location") | {"location": m}
        matrices = self.matrices(block.cut) | {"location": np.add.reduceat(W * used, first, axis=1)}
        weights = np.ones(len(m)) if rows.weights is None else rows.weights
        events = weights * (rows.kind == EXACT)

        # An ordinary row with the location m. An event has the further term m - mu_last.
        at_exit = replace(rows, entry=None)
        terms, of_law = self.weighted_terms(theta, at_exit, predictors, weights, with_shape)
        terms.loglik[:] += events * m
        terms.score("location")[:] += events
        zeros = np.zeros(len(m))
        of_last = RowTerms(("location",), np.array([-events * mu[last], -events, zeros]))
        found = [
            Contribution(terms, matrices, EVERY_ROW, of_law, predictors["scale"].min()),
            Contribution(of_last, {"location": W[:, last]}),
        ]

        # Minus the second derivative of m is the covariance of the subject's columns, over its
        # pieces' shares of U: their mean square, less the square of their mean.
        slope = terms.score("location")
        squares = RowTerms.empty(("location",), mu.shape)
        squares.information("location", "location")[:] = used * np.repeat(slope, np.diff(edges))
        terms.information("location", "location")[:] -= slope
        found.append(Contribution(squares, {"location": W}, rows=None))

        if rows.at_entry is not None:
            late, survivors = rows.at_entry
            at_start = of_rows(predictors, late) | {"location": mu[first[late]]}
            terms, of_law = self.weighted_terms(
                theta, survivors, at_start, -weights[late], with_shape
            )
            columns = {part: matrix[:, late] for part, matrix in matrices.items()}
            found.append(
                Contribution(terms, columns | {"location": W[:, first[late]]}, late, of_law)
            )
        return found
