"""Find the top of each group's integrand, where its quadrature nodes are centred.

The log of the integrand is g(b) = sum_i l_i(mu_i + b) - b^2 / (2 tau^2), less a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.grouped_rows import GroupedRows

_NEAR_THE_TOP = 0.05
"""In units of the peak's width. The integral does not depend on where its nodes are centred."""

_MOST_STEPS = 100
_NEGLIGIBLE_PEAK = 25.0


class Integrand(NamedTuple):
    """All that the groups' likelihoods depend on, besides their rows."""

    family: Family
    mu: Array
    eta: Array
    variance: float
    """tau^2"""


class Modes(NamedTuple):
    """The highest peak of each group's integrand."""

    place: Array
    width: Array
    """1 / sqrt(-g'')"""
    height: Array
    """g"""
    rival: Array
    """The distance to the furthest other peak that matters, or zero."""

    def take(self, groups: Array) -> "Modes":
        return Modes(*(values[groups] for values in self))


def find_modes(rows: GroupedRows, integrand: Integrand) -> Modes:
    residuals = rows.observations.y - integrand.mu[rows.places]
    if rows.observations.width is not None:
        residuals += rows.observations.width / 2
    weights = np.exp(-integrand.eta[rows.places])
    total = rows.totals(weights)
    sigma = np.sqrt(rows.sizes / total)
    if integrand.family.law().right_rate > 0:
        # The law is log-concave, so there is one peak. Start where normal errors would put it.
        start = rows.totals(weights * residuals) / (total + 1 / integrand.variance)
        return _climb(rows, integrand, start, sigma)

    # With heavy tails, there can be a peak at zero, and one at each cluster of the residuals.
    starts = (np.zeros(len(sigma)), *rows.extremes(residuals))
    peaks = [_climb(rows, integrand, start, sigma) for start in starts]
    highest = np.argmax([peak.height for peak in peaks], axis=0)
    best = Modes(*(np.choose(highest, members) for members in zip(*peaks, strict=True)))
    for peak in peaks:
        distance = np.abs(peak.place - best.place)
        matters = (distance > best.width) & (peak.height > best.height - _NEGLIGIBLE_PEAK)
        np.maximum(best.rival, distance, out=best.rival, where=matters)
    return best


def _climb(rows: GroupedRows, integrand: Integrand, start: Array, sigma: Array) -> Modes:
    """Take Newton steps. Where they crawl, double them until past the top, and then bisect."""
    family, mu, eta, variance = integrand
    b, below, above = start, np.full(len(start), -math.inf), np.full(len(start), math.inf)
    proposed, moved = np.full(len(start), math.inf), 2 * sigma
    for _ in range(_MOST_STEPS):
        terms = rows.terms(family, mu, eta, b[:, None])
        slope = rows.totals(terms.score("location")[:, 0]) - b / variance
        bend = rows.totals(terms.information("location", "location")[:, 0])
        bend = np.maximum(bend, 0.0) + 1 / variance
        step = np.where(np.isfinite(bend), slope / bend, np.nan)
        done = step * slope < _NEAR_THE_TOP**2
        if done.all():
            break
        rising = ~(slope < 0)
        below, above = np.where(rising, b, below), np.where(rising, above, b)
        crawls, proposed, gap = ~(np.abs(step) < 0.7 * proposed), np.abs(step), above - below
        length = np.where(crawls, 2 * moved, np.minimum(proposed, 2 * np.maximum(moved, 2 * sigma)))
        moved = np.where(np.isfinite(gap) & (crawls | (length >= gap)), gap / 2, length)
        b = np.where(done, b, b + np.where(rising, moved, -moved))
    height = rows.totals(terms.loglik[:, 0]) - b * b / (2 * variance)
    return Modes(np.where(done, b + step, np.nan), bend**-0.5, height, np.zeros(len(b)))
