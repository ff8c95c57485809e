"""A likelihood ready to maximize: sorted rows, a basis for each part, and one pass over them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.laws import Law
from haftreg.engine import likelihood as terms
from haftreg.engine.basis import BLOCK, Basis, make_basis, standardize
from haftreg.engine.observations import INTERVAL, Groups, Observations


class Point(NamedTuple):
    """The log-likelihood and its derivatives at the coordinates `theta`."""

    theta: Array
    llf: float
    score: Array
    information: Array
    precision: float
    """The largest 1 / sigma of any row."""

    def plus(self, other: "Point") -> "Point":
        """Add the share of some other rows."""
        sums = self.llf + other.llf, self.score + other.score, self.information + other.information
        return Point(self.theta, *sums, max(self.precision, other.precision))


RowBlock = tuple[slice, Observations, Groups]

BlockTerms = tuple[slice, Array, Array, Array | None]
"""A block's rows, 1 / sigma, unweighted terms, and terms for log df."""


class SortedRows:
    """Observations sorted by kind and cut into blocks, to be shared among fits.

    The location offset and a constant `shift` are taken out of the response, and the weights
    are divided by their mean, so that the tolerances mean the same for all data.
    """

    def __init__(self, observations: Observations, centred: bool) -> None:
        self.order = np.argsort(observations.kind, kind="stable")
        rows = observations.take(self.order)
        offset = 0.0 if rows.location_offset is None else rows.location_offset
        y = rows.y - offset
        self.shift = float(y.mean()) if centred else 0.0
        self.resolution = float(np.abs(y).max()) * 1e-14
        y -= self.shift
        self.mean_weight = 1.0 if rows.weights is None else float(rows.weights.mean())
        self.all = replace(
            rows,
            y=y,
            entry=None if rows.entry is None else rows.entry - offset - self.shift,
            weights=None if rows.weights is None else rows.weights / self.mean_weight,
            location_offset=None,
        )
        self.n = len(y)
        self.n_bounded = int(np.searchsorted(rows.kind, INTERVAL, side="right"))
        self.spread = float(y.std()) or 1.0
        cuts = [slice(start, start + BLOCK) for start in range(0, self.n, BLOCK)]
        parts = [self.all.take(cut) for cut in cuts]
        self.blocks = [(cut, part, part.groups()) for cut, part in zip(cuts, parts, strict=True)]

    def basis(self, columns: Sequence[Array]) -> Basis:
        standard = standardize(columns, self.order, has_intercept(columns))
        return make_basis(standard, self.n_bounded)


def has_intercept(columns: Sequence[Array]) -> bool:
    return len(columns) > 0 and columns[0][0] == 1 and bool((columns[0] == 1).all())


@dataclass(frozen=True)
class Problem:
    """Its coordinates are beta and gamma in their bases, then log df if that is estimated."""

    rows: SortedRows
    location: Basis
    scale: Basis
    family: Family
    df: float | None = None

    @classmethod
    def of(
        cls,
        observations: Observations,
        location: Sequence[Array],
        scale: Sequence[Array],
        family: Family,
        df: float | None = None,
    ) -> "Problem":
        """Prepare from the columns of W and Z; pass one sequence twice to share the work."""
        rows = SortedRows(observations, has_intercept(location))
        basis = rows.basis(location)
        return cls(rows, basis, basis if scale is location else rows.basis(scale), family, df)

    @property
    def estimates_df(self) -> bool:
        return self.family.has_df and self.df is None

    @property
    def beta(self) -> slice:
        return slice(0, len(self.location.matrix))

    @property
    def gamma(self) -> slice:
        p = len(self.location.matrix)
        return slice(p, p + len(self.scale.matrix))

    def df_at(self, theta: Array) -> float | None:
        return math.exp(theta[-1]) if self.estimates_df else self.df

    def law_at(self, theta: Array) -> Law:
        return self.family.law(self.df_at(theta))

    def eta(self, gamma: Array) -> Array:
        """Return every row's log variance."""
        eta = gamma @ self.scale.matrix
        return eta if self.rows.all.scale_offset is None else eta + self.rows.all.scale_offset

    def coordinates(self, beta: Array, gamma: Array, df: float | None) -> Array:
        """Map the user's coefficients to coordinates; an aliased one counts as zero."""
        beta = np.where(np.isnan(beta), 0.0, beta)
        beta[:1] -= self.rows.shift
        gamma = np.where(np.isnan(gamma), 0.0, gamma)
        shape = [math.log(min(df or 10.0, 100.0))] if self.estimates_df else []
        return np.concatenate([self.location.from_user @ beta, self.scale.from_user @ gamma, shape])

    def subsample(self, share: float) -> "Problem":
        """Draw some of the rows, always the same ones, keeping the coordinates."""
        drawn = np.flatnonzero(np.random.default_rng(0).random(self.rows.n) < share)
        location = self.location.take(drawn)
        scale = location if self.scale is self.location else self.scale.take(drawn)
        rows = SortedRows(self.rows.all.take(drawn), centred=False)
        return replace(self, rows=rows, location=location, scale=scale)

    def _terms(self, theta: Array, with_df: bool, block: RowBlock) -> BlockTerms:
        cut, rows, groups = block
        mu = theta[self.beta] @ self.location.matrix[:, cut]
        eta = np.dot(theta[self.gamma], self.scale.matrix[:, cut])
        if rows.scale_offset is not None:
            eta += rows.scale_offset
        precision, df = np.exp(-0.5 * eta), self.df_at(theta)

        def terms_at(df: float | None) -> Array:
            return terms.row_terms(self.family.law(df), rows, groups, mu, eta, precision)

        main = terms_at(df)
        return cut, precision, main, terms.df_terms(terms_at, df, main) if with_df and df else None

    def blocks(self, theta: Array, with_df: bool) -> Iterator[BlockTerms]:
        return (self._terms(theta, with_df, block) for block in self.rows.blocks)

    def loglik(self, theta: Array) -> float:
        weights = self.rows.all.weights
        total = 0.0
        for cut, _, main, _ in self.blocks(theta, with_df=False):
            total += main[terms.LOGLIK].sum() if weights is None else main[0] @ weights[cut]
        return float(total)

    def evaluate(self, theta: Array, information: bool = True) -> Point:
        """Compute the log-likelihood, the score and, if asked, the information, in one pass."""
        return reduce(
            Point.plus, (self._evaluate(theta, block, information) for block in self.rows.blocks)
        )

    def _evaluate(self, theta: Array, block: RowBlock, information: bool) -> Point:
        cut, precision, main, shape = self._terms(theta, self.estimates_df, block)
        b, g, weights = self.beta, self.gamma, block[1].weights
        W, Z = self.location.matrix[:, cut], self.scale.matrix[:, cut]
        if weights is not None:
            main *= weights
        score, info = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        score[b] = W @ (main[terms.SCORE_MU] * precision)
        score[g] = Z @ main[terms.SCORE_ETA]
        if information:
            info[b, b] = (W * (main[terms.INFO_MU] * precision * precision)) @ W.T
            info[g, b] = (Z * (main[terms.INFO_CROSS] * precision)) @ W.T
            info[b, g] = info[g, b].T
            info[g, g] = (Z * main[terms.INFO_ETA]) @ Z.T
        if shape is not None:
            if weights is not None:
                shape *= weights
            score[-1] = shape[0].sum()
            info[-1] = info[:, -1] = [*W @ (shape[1] * precision), *Z @ shape[2], shape[3].sum()]
        return Point(theta, float(main[terms.LOGLIK].sum()), score, info, float(precision.max()))

    def row_scores(self, theta: Array) -> Array:
        """Return each row's weighted score, a line per coordinate, in the caller's row order."""
        scores = np.empty((len(theta), self.rows.n))
        weights = self.rows.all.weights
        for cut, precision, main, shape in self.blocks(theta, self.estimates_df):
            lines = [
                self.location.matrix[:, cut] * (main[terms.SCORE_MU] * precision),
                self.scale.matrix[:, cut] * main[terms.SCORE_ETA],
                *([] if shape is None else [shape[:1]]),
            ]
            scores[:, self.rows.order[cut]] = np.vstack(lines) * (
                1.0 if weights is None else weights[cut]
            )
        return scores
