"""The derivatives of the rows' log-likelihoods in the coefficients of a flexible law.

Those in the location and the scale come from `row_terms`, as for any law.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.flexible import N_CENTRES, BentLaw, Slopes
from haftreg.engine.likelihoods.row_terms import KERNELS
from haftreg.engine.observations import INTERVAL, Observations

_NARROWEST = 1e-6
"""A narrower interval is widened to this, which errs less than its difference would."""


class LawTerms(NamedTuple):
    """Weighted derivatives, as (row, coefficient)."""

    score: Array
    cross: dict[str, Array]
    """The information between the coefficients and the row's "location" and "scale"."""
    information: Array
    """Among the coefficients, summed over the rows."""


def law_terms(
    law: BentLaw, rows: Observations, predictors: Mapping[str, Array], weights: Array | None
) -> LawTerms:
    precision = np.exp(-0.5 * predictors["scale"])
    r = (rows.y - predictors["location"]) * precision
    sums = _LawDerivatives(precision, np.ones(len(r)) if weights is None else weights)
    for kind, at in rows.by_kind:
        if kind == INTERVAL:
            assert rows.width is not None
            width = rows.width[at] * precision[at]
            _add_intervals(sums, law, np.arange(len(r))[at], r[at] + width / 2, width)
        else:
            sums.add(at, r[at], law.with_slopes(KERNELS[kind], r[at]))
    if rows.at_entry is not None:
        late, survivors = rows.at_entry
        entry = (survivors.y - predictors["location"][late]) * precision[late]
        sums.add(late, entry, law.with_slopes("survival", entry), share=-1.0)
    T = law.flexible.to_log_slopes
    information = sums.squares - np.diag(sums.score.sum(axis=0))
    cross = {"location": sums.with_location @ T, "scale": sums.with_scale @ T}
    return LawTerms(sums.score @ T, cross, T.T @ information @ T)


class _LawDerivatives:
    """The derivatives in the log slopes d, as they are gathered."""

    def __init__(self, precision: Array, weights: Array) -> None:
        self.precision, self.weights = precision, weights
        self.score, self.with_location, self.with_scale = np.zeros((3, len(weights), N_CENTRES))
        self.squares = np.zeros((N_CENTRES, N_CENTRES))

    def add(self, at: Array | slice, r: Array, point: Slopes, share: Array | float = 1.0) -> None:
        """Add a log probability at r, where dr / dmu = -1 / sigma and dr / deta = -r / 2."""
        weights = self.weights[at] * share
        self.score[at] += weights[:, None] * point.score
        self.with_location[at] += (weights * self.precision[at])[:, None] * point.cross
        self.with_scale[at] += (weights * r / 2)[:, None] * point.cross
        for factor, vectors in point.squares:
            self.squares += vectors.T * (weights * factor) @ vectors

    def add_products(
        self, at: Array, share: Array | float, score: Array, u: Array, ur: Array
    ) -> None:
        """Add the products of some scores: in d, and u / sigma in mu and u r / 2 in eta."""
        weighted = (self.weights[at] * share)[:, None] * score
        self.with_location[at] += weighted * (u * self.precision[at])[:, None]
        self.with_scale[at] += weighted * (ur / 2)[:, None]
        self.squares += weighted.T @ score


def _add_intervals(
    sums: _LawDerivatives, law: BentLaw, rows: Array, middle: Array, width: Array
) -> None:
    """An interval's probability is a difference of two, taken within the nearer tail.

    As in any mixture, the score is the ends' mean score, here with one negative share. The
    information is their mean information less the covariance of their scores.
    """
    half = np.maximum(width, _NARROWEST) / 2
    is_high = law.law.survival(middle)[0] < np.log(0.5)
    for kernel, side, own in (("survival", -1, is_high), ("cdf", 1, ~is_high)):
        at, ends = rows[own], [middle[own] + sign * side * half[own] for sign in (1, -1)]
        larger, smaller = (law.with_slopes(kernel, end) for end in ends)
        left = -np.expm1(smaller.value - larger.value)
        is_negligible = left == 1  # So far out, its derivatives may have overflowed.
        smaller = law.with_slopes(kernel, np.where(is_negligible, ends[0], ends[1]))
        score, u, ur = np.zeros((len(at), N_CENTRES)), np.zeros(len(at)), np.zeros(len(at))
        for r, point, share in zip(ends, (larger, smaller), (1 / left, 1 - 1 / left), strict=True):
            sums.add(at, r, point, share)
            sums.add_products(at, -share, point.score, point.u, point.u * r)
            score += share[:, None] * point.score
            u, ur = u + share * point.u, ur + share * point.u * r
        sums.add_products(at, 1.0, score, u, ur)
