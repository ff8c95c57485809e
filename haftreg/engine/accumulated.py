"""The likelihood of subjects whose location covariates change over time.

Time runs at the rate exp(-mu(s)). With U(t) its integral from 0 to t, log U(T) = sigma eps. If
piece j of a subject's path has the location mu_j, and takes up the share a_j of the time to T,

    log U(T) = log T - m,    m = -log sum_j a_j exp(-mu_j)

So the subject is an ordinary row with the location m. An event's density has one more factor,
exp(m - mu_last), and delayed entry divides by the survival under the first piece's mu.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.basis import make_basis, solve_least_squares, standardize
from haftreg.engine.likelihood import row_terms
from haftreg.engine.objective import Point
from haftreg.engine.observations import EXACT, RIGHT, Observations
from haftreg.engine.problem import EVERY_ROW, Problem
from haftreg.engine.rows import Block, SortedRows, has_intercept
from haftreg.engine.terms import RowTerms


class Pieces(NamedTuple):
    """The pieces of some subjects' paths, subject by subject and in order of time."""

    matrix: Array
    """The location's columns, a line each."""
    offset: Array | None
    share: Array
    """a_j"""
    edges: Array
    """Subject i has the pieces from edges[i] up to edges[i + 1]."""

    def of_subjects(self, cut: slice) -> "Pieces":
        first, stop, _ = cut.indices(len(self.edges) - 1)
        edges = self.edges[first : stop + 1]
        own = slice(edges[0], edges[-1])
        offset = None if self.offset is None else self.offset[own]
        return Pieces(self.matrix[:, own], offset, self.share[own], edges - edges[0])

    def locations(self, beta: Array) -> Array:
        mu = np.dot(beta, self.matrix)
        return mu if self.offset is None else mu + self.offset


def accumulate(mu: Array, share: Array, edges: Array) -> tuple[Array, Array]:
    """Return each subject's m, and each piece's share of U, which is dm / dmu_j."""
    used = share * np.exp(-mu)
    total = np.add.reduceat(used, edges[:-1])
    return -np.log(total), used / np.repeat(total, np.diff(edges))


class _Share(NamedTuple):
    """Some subjects' terms, with the columns that their predictors are made of."""

    subjects: Array | slice
    terms: RowTerms
    matrices: dict[str, Array]


class _BlockTerms(NamedTuple):
    at_exit: _Share
    at_entry: list[_Share]
    """Empty if no subject of the block enters late."""
    last_columns: Array
    """The gradient of each event's weighted mu_last, and zero for a censored subject."""
    used: Array
    """Each piece's share of U."""


@dataclass(frozen=True)
class AccumulatedProblem(Problem):
    """Its rows are the subjects. The location's basis holds their covariates averaged over time."""

    pieces: Pieces
    entry: Array | None

    @staticmethod
    def from_paths(
        subjects: Observations,
        columns: Mapping[str, Sequence[Array]],
        family: Family,
        *,
        order: Array,
        edges: Array,
        share: Array,
        location_offset: Array | None,
    ) -> "AccumulatedProblem":
        """Prepare from columns with a value per piece. `order` puts them subject by subject."""
        location = columns["location"]
        rows = SortedRows(replace(subjects, entry=None), has_intercept(location))
        entry = None if subjects.entry is None else subjects.entry[rows.order] - rows.shift

        # The engine sorts the subjects by their kind of censoring, and their pieces follow them.
        sizes = np.diff(edges)[rows.order]
        sorted_edges = np.append(0, np.cumsum(sizes))
        moved = np.arange(len(order)) + np.repeat(edges[rows.order] - sorted_edges[:-1], sizes)
        basis = make_basis(standardize(location, order[moved], has_intercept(location)), len(order))
        offset = None if location_offset is None else location_offset[order[moved]]
        pieces = Pieces(basis.matrix, offset, share[moved], sorted_edges)

        gram = basis.gram * (rows.n / len(order))
        averaged = np.add.reduceat(basis.matrix * pieces.share, sorted_edges[:-1], axis=1)
        bases = {"location": replace(basis, matrix=averaged, gram=gram, bounded_gram=gram)}
        first = order[edges[:-1]]
        for part in columns.keys() - {"location"}:
            bases[part] = rows.basis([column[first] for column in columns[part]])
        return AccumulatedProblem(
            rows, {part: bases[part] for part in columns}, family, pieces, entry
        )

    def predictor(self, part: str, theta: Array, cut: slice = EVERY_ROW) -> Array:
        if part != "location":
            return super().predictor(part, theta, cut)
        pieces = self.pieces.of_subjects(cut)
        m, _ = accumulate(pieces.locations(theta[self.slices[part]]), pieces.share, pieces.edges)
        return m

    def least_squares(self, part: str, values: Array, weights: Array | None = None) -> Array:
        """In the location, fit only the mean: a path depends on how long its subject lived."""
        if part != "location":
            return super().least_squares(part, values, weights)
        level = np.full(len(self.pieces.share), np.average(values, weights=weights))
        return solve_least_squares(self.pieces.matrix, level)

    @property
    def has_delayed_entry(self) -> bool:
        """A later piece is seen only in those who survived to it, which is as good as entry."""
        return True

    def subsample(self, share: float) -> None:
        return None

    def loglik(self, theta: Array) -> float:
        return self.evaluate(theta, with_information=False).llf

    def evaluate(self, theta: Array, *, with_information: bool = True) -> Point:
        llf, location = 0.0, self.slices["location"]
        score, information = np.zeros(self.size), np.zeros((self.size, self.size))
        for block in self.rows.blocks:
            at_exit, at_entry, last_columns, used = self._terms(theta, block)
            for each in (at_exit, *at_entry):
                llf += each.terms.loglik.sum()
                self.add_score(score, each.terms, each.matrices)
                if with_information:
                    self.add_information(information, each.terms, each.matrices)
            score[location] -= last_columns.sum(axis=1)
            if with_information:
                # m is concave in beta: minus its second derivative is the covariance of the
                # subject's covariates, over its pieces' shares of U.
                pieces, pull = self.pieces.of_subjects(block.cut), at_exit.terms.score("location")
                W, mean = pieces.matrix, at_exit.matrices["location"]
                weights = used * np.repeat(pull, np.diff(pieces.edges))
                information[location, location] += (W * weights) @ W.T - (mean * pull) @ mean.T
        precision = np.exp(-self.predictor("scale", theta).min() / 2)
        return Point(theta, float(llf), score, information, float(precision))

    def row_scores(self, theta: Array) -> Array:
        scores = np.empty((self.size, self.rows.n))
        for block in self.rows.blocks:
            at_exit, at_entry, last_columns, _ = self._terms(theta, block)
            own = np.zeros((self.size, len(block.rows.y)))
            for subjects, terms, matrices in (at_exit, *at_entry):
                for part, matrix in matrices.items():
                    own[self.slices[part], subjects] += matrix * terms.score(part)
            own[self.slices["location"]] -= last_columns
            scores[:, self.rows.order[block.cut]] = own
        return scores

    def _terms(self, theta: Array, block: Block) -> _BlockTerms:
        pieces, rows = self.pieces.of_subjects(block.cut), block.rows
        first, last = pieces.edges[:-1], pieces.edges[1:] - 1
        mu = pieces.locations(theta[self.slices["location"]])
        predictors = self.predictors(theta, block.cut, without="location")
        predictors["location"], used = accumulate(mu, pieces.share, pieces.edges)
        matrices = {part: basis.matrix[:, block.cut] for part, basis in self.bases.items()}
        matrices["location"] = np.add.reduceat(pieces.matrix * used, first, axis=1)

        weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
        event = rows.kind == EXACT
        terms = row_terms(self.family, rows, block.groups, predictors)
        terms.loglik[:] += event * (predictors["location"] - mu[last])
        terms.score("location")[:] += event
        terms.lines[:] *= weights
        at_exit = _Share(EVERY_ROW, terms, matrices)

        at_entry = []
        if self.entry is not None and np.isfinite(self.entry[block.cut]).any():
            late = np.flatnonzero(np.isfinite(self.entry[block.cut]))
            seen = Observations(np.full(len(late), RIGHT), self.entry[block.cut][late])
            own: dict[str, Any] = {
                part: x if np.ndim(x) == 0 else x[late] for part, x in predictors.items()
            }
            terms = row_terms(self.family, seen, seen.groups(), own | {"location": mu[first[late]]})
            terms.lines[:] *= -weights[late]
            own = {part: matrix[:, late] for part, matrix in matrices.items()}
            at_entry.append(_Share(late, terms, own | {"location": pieces.matrix[:, first[late]]}))
        return _BlockTerms(at_exit, at_entry, pieces.matrix[:, last] * (event * weights), used)
