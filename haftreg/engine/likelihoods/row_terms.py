"""Each row's log-likelihood, with its derivatives in the predictors of the model's parts.

With r = (y - mu) / sigma and eta = log sigma^2, an exact or one-sided row gives h(r) - d eta / 2.
Here d is 1 for an event, and h is the error's log density, log survival or log CDF.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Observations
from haftreg.numerics.quadrature import gauss_rule


@cache
def pairs(parts: tuple[str, ...]) -> list[tuple[str, str]]:
    """List each pair of parts once, the earlier part first."""
    return [(first, second) for i, second in enumerate(parts) for first in parts[: i + 1]]


@cache
def _places(parts: tuple[str, ...]) -> dict[str | tuple[str, str], int]:
    keys: list[str | tuple[str, str]] = [*parts, *pairs(parts)]
    places = {key: i for i, key in enumerate(keys, start=1)}
    for first, second in pairs(parts):
        places[second, first] = places[first, second]
    return places


class RowTerms(NamedTuple):
    """One array, so that whole rows can be weighted, replaced or subtracted at once."""

    parts: tuple[str, ...]
    values: Array
    """The log-likelihood, then the score of each part, then the information of each pair."""

    @classmethod
    def empty(cls, parts: tuple[str, ...], shape: tuple[int, ...]) -> "RowTerms":
        return cls(parts, np.empty((1 + len(parts) + len(pairs(parts)), *shape)))

    @property
    def loglik(self) -> Array:
        return self.values[0]

    def score(self, part: str) -> Array:
        """Return d loglik / d predictor."""
        return self.values[_places(self.parts)[part]]

    def information(self, first: str, second: str) -> Array:
        """Return minus the second derivative in two predictors."""
        return self.values[_places(self.parts)[first, second]]


def mixture(loglik: Array, shares: Array, components: RowTerms) -> RowTerms:
    """Differentiate the log of a sum of probabilities, given each one's share of that sum.

    The components run along the first axis of each term. The score is their mean score, and the
    information is their mean information less the covariance of their scores.
    """
    total = RowTerms(components.parts, (shares * components.values).sum(axis=1))
    total.loglik[:] = loglik
    centred = {part: components.score(part) - total.score(part) for part in total.parts}
    for first, second in pairs(total.parts):
        total.information(first, second)[:] -= (shares * centred[first] * centred[second]).sum(0)
    return total


KERNELS = {EXACT: "density", RIGHT: "survival", LEFT: "cdf", INTERVAL: "density"}
_NODES, _WEIGHTS = gauss_rule("legendre", 8)


class Errors(NamedTuple):
    """The law and the scale of some rows' errors."""

    family: Family
    precision: Array
    """1 / sigma"""
    shape: Any = None
    """The shape's predictor: None, one number for all, or an array."""
    with_shape: bool = False
    """Whether derivatives in the shape are wanted."""

    def take(self, rows: Array | slice) -> "Errors":
        shape = self.shape[rows] if isinstance(self.shape, np.ndarray) else self.shape
        return Errors(self.family, self.precision[rows], shape, self.with_shape)

    def kernel(self, name: str, r: Array) -> Sequence[Array]:
        if self.with_shape and self.family.shape is not None:
            return self.family.shape.with_slopes(name, self.shape, r)
        return getattr(self.family.law(self.shape), name)(r)

    def terms(self, name: str, r: Array) -> RowTerms:
        return _chain_rule(r, self.precision, self.kernel(name, r))


def row_terms(
    family: Family,
    rows: Observations,
    predictors: Mapping[str, Any],
    *,
    with_shape: bool = True,
) -> RowTerms:
    """Return the unweighted terms of some rows."""
    mu, eta = predictors["location"], predictors["scale"]
    with_shape = with_shape and family.shape is not None
    errors = Errors(family, np.exp(-0.5 * eta), predictors.get("shape"), with_shape)
    r = (rows.y - mu) * errors.precision
    kernels = np.empty((6 if with_shape else 3, len(r)))
    for kind, at in rows.by_kind:
        values = errors.take(at).kernel(KERNELS[kind], r[at])
        for kernel, value in zip(kernels, values, strict=True):
            kernel[at] = value
    terms = _chain_rule(r, errors.precision, list(kernels))
    for kind, at in rows.by_kind:
        if kind == EXACT:
            terms.loglik[at] -= 0.5 * eta[at]
            terms.score("scale")[at] -= 0.5
        elif kind == INTERVAL:
            assert rows.width is not None
            width = rows.width[at] * errors.precision[at]
            terms.values[:, at] = interval_terms(errors.take(at), r[at], width).values
    if "cure" in predictors:
        terms = _with_cure(terms, predictors["cure"], may_be_cured=rows.kind == RIGHT)
    if rows.at_entry is not None:
        late, survivors = rows.at_entry
        own = of_rows(predictors, late)
        terms.values[:, late] -= row_terms(family, survivors, own, with_shape=with_shape).values
    return terms


def of_rows(predictors: Mapping[str, Any], rows: Array) -> dict[str, Any]:
    """Keep some rows' predictors. One that is a single number for all stays so."""
    return {part: x[rows] if isinstance(x, np.ndarray) else x for part, x in predictors.items()}


def _chain_rule(r: Array, precision: Array, kernel: Sequence[Array]) -> RowTerms:
    """Turn derivatives in r into those in mu and eta: dr/dmu = -1 / sigma, dr/deta = -r / 2."""
    h, u, v, *in_shape = kernel
    parts = ("location", "scale", "shape") if in_shape else ("location", "scale")
    terms, half = RowTerms.empty(parts, r.shape), 0.5 * r
    cross = v * half + 0.5 * u
    terms.loglik[:] = h
    np.multiply(u, precision, out=terms.score("location"))
    np.multiply(u, half, out=terms.score("scale"))
    np.multiply(v * precision, precision, out=terms.information("location", "location"))
    np.multiply(cross, precision, out=terms.information("location", "scale"))
    np.multiply(cross, half, out=terms.information("scale", "scale"))
    if in_shape:
        h_slope, u_slope, h_curvature = in_shape
        terms.score("shape")[:] = h_slope
        terms.information("location", "shape")[:] = -u_slope * precision
        terms.information("scale", "shape")[:] = -u_slope * half
        terms.information("shape", "shape")[:] = -h_curvature
    return terms


def _with_cure(uncured: RowTerms, logit: Array, may_be_cured: Array) -> RowTerms:
    """Add a cured fraction pi to the likelihood L of the uncured.

    A right-censored row gives pi + (1 - pi) L, and any other (1 - pi) L. Below, w is the chance
    that the row is uncured, given what was seen of it.
    """
    cured_odds = np.where(may_be_cured, logit, -np.inf)
    w, pi = expit(uncured.loglik - cured_odds), expit(logit)
    uncured.values[1:, w == 0] = 0.0
    variance = w * (1 - w)
    terms = RowTerms.empty((*uncured.parts, "cure"), w.shape)
    terms.loglik[:] = np.logaddexp(cured_odds, uncured.loglik) + log_expit(-logit)
    terms.score("cure")[:] = 1 - w - pi
    terms.information("cure", "cure")[:] = pi * (1 - pi) - variance
    for part in uncured.parts:
        terms.score(part)[:] = w * uncured.score(part)
        terms.information(part, "cure")[:] = variance * uncured.score(part)
    for first, second in pairs(uncured.parts):
        spread = terms.information(first, "cure") * uncured.score(second)
        terms.information(first, second)[:] = w * uncured.information(first, second) - spread
    return terms


def interval_terms(errors: Errors, start: Array, width: Array) -> RowTerms:
    """Return the terms of the probability that the error lies in (start, start + width]."""
    middle, end = start + width / 2, start + width
    _, u, v = errors.family.law(errors.shape).density(middle)
    narrow = width * (1 + np.abs(u) + np.sqrt(np.abs(v))) < 0.5
    # Subtract within the nearer tail, where the two probabilities are small.
    high, low = ~narrow & (middle > 0), ~narrow & ~(middle > 0)
    parts = ("location", "scale", "shape") if errors.with_shape else ("location", "scale")
    terms = RowTerms.empty(parts, start.shape)
    if narrow.any():
        terms.values[:, narrow] = _integral(
            errors.take(narrow), middle[narrow], width[narrow]
        ).values
    if high.any():
        ends = np.array([start[high], end[high]])
        terms.values[:, high] = _difference(errors.take(high).terms("survival", ends)).values
    if low.any():
        ends = np.array([end[low], start[low]])
        terms.values[:, low] = _difference(errors.take(low).terms("cdf", ends)).values
    return terms


def _integral(errors: Errors, middle: Array, width: Array) -> RowTerms:
    """Integrate the density over narrow intervals, where a difference would cancel."""
    nodes = errors.terms("density", middle + _NODES[:, None] * width / 2)
    nodes.score("scale")[:] -= 0.5
    top = nodes.loglik.max(axis=0)
    mass = _WEIGHTS[:, None] * np.exp(nodes.loglik - top)
    total = mass.sum(axis=0)
    return mixture(top + np.log(total * width / 2), mass / total, nodes)


def _difference(ends: RowTerms) -> RowTerms:
    """Take the second of two probabilities from the first."""
    larger, smaller = ends.loglik
    ratio, left = np.exp(smaller - larger), -np.expm1(smaller - larger)
    ends.values[:, 1, ratio == 0] = 0.0
    return mixture(larger + np.log(left), np.array([1 / left, -ratio / left]), ends)
