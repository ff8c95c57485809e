"""Each row's log-likelihood, with its derivatives in the predictors of the model's parts.

With r = (y - mu) / sigma and eta = log sigma^2, an exact or one-sided row gives h(r) - d eta / 2.
Here d is 1 for an event, and h is the error's log density, log survival or log CDF.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Groups, Observations
from haftreg.engine.terms import RowTerms, mixture, pairs

_KERNELS = {EXACT: "density", RIGHT: "survival", LEFT: "cdf", INTERVAL: "density"}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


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
    groups: Groups,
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
    for kind, at in groups:
        values = errors.take(at).kernel(_KERNELS[kind], r[at])
        for line, value in zip(kernels, values, strict=True):
            line[at] = value
    terms = _chain_rule(r, errors.precision, list(kernels))
    for kind, at in groups:
        if kind == EXACT:
            terms.loglik[at] -= 0.5 * eta[at]
            terms.score("scale")[at] -= 0.5
        elif kind == INTERVAL:
            assert rows.width is not None
            width = rows.width[at] * errors.precision[at]
            terms.lines[:, at] = interval_terms(errors.take(at), r[at], width).lines
    if "cure" in predictors:
        terms = _with_cure(terms, predictors["cure"], may_be_cured=rows.kind == RIGHT)
    if rows.entry is not None:
        # Delayed entry divides the likelihood by the survival to entry.
        late = np.isfinite(rows.entry)
        at_entry = errors.take(late).terms("survival", ((rows.entry - mu) * errors.precision)[late])
        if "cure" in predictors:
            at_entry = _with_cure(at_entry, predictors["cure"][late], may_be_cured=True)
        terms.lines[:, late] -= at_entry.lines
    return terms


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
        h_slope, u_slope, h_bend = in_shape
        terms.score("shape")[:] = h_slope
        terms.information("location", "shape")[:] = -u_slope * precision
        terms.information("scale", "shape")[:] = -u_slope * half
        terms.information("shape", "shape")[:] = -h_bend
    return terms


def _with_cure(uncured: RowTerms, logit: Array, may_be_cured: Array | bool) -> RowTerms:
    """Add a cured fraction pi to the likelihood L of the uncured.

    A right-censored row gives pi + (1 - pi) L, and any other (1 - pi) L. Below, w is the chance
    that the row is uncured, given what was seen of it.
    """
    cured_odds = np.where(may_be_cured, logit, -np.inf)
    w, pi = expit(uncured.loglik - cured_odds), expit(logit)
    uncured.lines[1:, w == 0] = 0.0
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
        terms.lines[:, narrow] = _integral(errors.take(narrow), middle[narrow], width[narrow]).lines
    if high.any():
        ends = np.array([start[high], end[high]])
        terms.lines[:, high] = _difference(errors.take(high).terms("survival", ends)).lines
    if low.any():
        ends = np.array([end[low], start[low]])
        terms.lines[:, low] = _difference(errors.take(low).terms("cdf", ends)).lines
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
    ends.lines[:, 1, ratio == 0] = 0.0
    return mixture(larger + np.log(left), np.array([1 / left, -ratio / left]), ends)
