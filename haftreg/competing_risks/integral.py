"""Each cause's cumulative incidence, with its gradient in all the causes' predictors.

    F_k(t) = integral up to t of h_k S,    where S = S_1 ... S_K
    d F_k  = integral up to t of (d h_k + h_k d log S) S

The integrals are Gauss-Legendre sums over panels, which begin as the gaps between the asked times.
Over any panel, h_k must integrate to the rise in -log S_k, and the incidences together to the fall
in S. A panel that misses one of these is halved, so no peak can hide between the nodes.

The caller silences numpy's floating-point warnings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.lifetime import Lifetime, Value, chain, known
from haftreg.distributions.predictors import Distributions, lifetime
from haftreg.numerics.quadrature import gauss_rule

_NODES, _WEIGHTS = gauss_rule("legendre", 5)
_TOLERANCE = 5e-12
_ROUNDING = 1e-13
_MOST_ROUNDING = 1e-9
_NEGLIGIBLE = 1e-25
_PANELS_AT_ONCE = 1 << 12
_SPARE_PANELS = 5_000
"""A subject that needs this many panels, beyond 50 for each time, is given up."""


class _Panels(NamedTuple):
    """Stretches of the clock. Each lies in one subject's gap before one of the times."""

    subject: Array
    gap: Array
    lower: Array
    upper: Array

    def take(self, which: Array | slice) -> "_Panels":
        return _Panels(*(member[which] for member in self))

    def with_halves_of(self, other: "_Panels") -> "_Panels":
        middle = other.lower / 2 + other.upper / 2
        halves = other._replace(upper=middle), other._replace(lower=middle)
        return _Panels(*map(np.concatenate, zip(self, *halves, strict=True)))


@dataclass(frozen=True)
class _Clock:
    """The causes as functions of one variable y, which is log time or time itself."""

    risks: Sequence[Distributions]
    given: Array | None
    log: bool

    def lives(self, subjects: Array, *, with_gradient: bool) -> list[Lifetime]:
        """Make each cause's distribution, with the subjects along the last axis."""
        lives = []
        for family, predictors in self.risks:
            theirs = {part: values[subjects] for part, values in predictors.items()}
            life = lifetime(family, theirs, with_gradient=with_gradient)
            if self.given is not None:
                life = life.given(family.transform(self.given[subjects]))
            lives.append(life)
        return lives

    def log_survival(self, life: Lifetime, y: Array) -> Value:
        if life.family.log == self.log:
            return life.log_survival(y)
        if self.log:
            return life.log_survival(np.exp(y))
        return known(np.zeros(y.shape))  # A family on log time, before time zero.

    def hazard(self, life: Lifetime, y: Array) -> Value:
        if life.family.log == self.log:
            return life.hazard(y)
        if self.log:
            time = np.exp(y)
            of_time = life.hazard(time)
            return chain(of_time.value * time, (time, of_time))
        return known(np.zeros(y.shape))

    def cumulative_hazards(self, subjects: Array, y: Array) -> Array:
        """Return -log S_k, with the causes down a new first axis."""
        lives = self.lives(subjects, with_gradient=False)
        return -np.array([self.log_survival(life, y).value for life in lives])


def incidences(
    risks: Sequence[Distributions], times: Array, given: Array | None
) -> tuple[Array, Array]:
    """Return F as (cause, subject, time), and its gradient as (cause, predictor, subject, time).

    The predictors are those of the first risk, then of the second, and so on. Where the integral
    cannot be found, both are NaN.
    """
    times, places = np.unique(times, return_inverse=True)
    n_subjects = len(risks[0].predictors["location"])
    start = np.full(n_subjects, -np.inf) if given is None else given
    edges = np.column_stack([start, np.maximum(times, start[:, None])])
    on_log_time = [risk.family.log for risk in risks]
    if not any(on_log_time):
        gains = _integrate(_Clock(risks, given, log=False), edges)
    else:
        gains = _integrate(_Clock(risks, given, log=True), np.log(np.maximum(edges, 0.0)))
        if not all(on_log_time):
            # A family on the natural scale has some of its chance before time zero.
            gains += _integrate(_Clock(risks, given, log=False), np.minimum(edges, 0.0))
    totals = gains.cumsum(axis=-1)[..., places]
    return np.minimum(totals[:, 0], 1.0), totals[:, 1:]


def _integrate(clock: _Clock, edges: Array) -> Array:
    """Integrate over each subject's gaps between edges, to (cause, term, subject, gap).

    The first term is the incidence, and the others are its slopes in the predictors.
    """
    n_subjects, n_gaps = edges[:, 1:].shape
    n_terms = 1 + sum(len(risk.predictors) for risk in clock.risks)
    gains = np.zeros((len(clock.risks), n_terms, n_subjects, n_gaps))
    allowed = _allowed_errors(clock, edges)
    subject, gap = np.nonzero(edges[:, :-1] < edges[:, 1:])
    waiting = _Panels(subject, gap, edges[subject, gap], edges[subject, gap + 1])
    waiting = _with_finite_ends(clock, waiting, allowed)
    budget = np.full(n_subjects, _SPARE_PANELS + 50 * n_gaps)
    while len(waiting.subject):
        panels = waiting.take(slice(-_PANELS_AT_ONCE, None))
        sums, settled = _sum_panels(clock, panels, allowed[:, panels.subject, panels.gap])
        cells = (panels.subject * n_gaps + panels.gap)[settled]
        for cause, term in np.ndindex(len(gains), n_terms):
            np.add.at(gains[cause, term].reshape(-1), cells, sums[cause, term, settled])
        budget -= np.bincount(panels.subject, minlength=n_subjects)
        unsettled = panels.take(~settled)
        hopeless = budget[unsettled.subject] < 0
        gains[:, :, unsettled.subject[hopeless], unsettled.gap[hopeless]] = np.nan
        waiting = waiting.take(slice(-_PANELS_AT_ONCE)).with_halves_of(unsettled.take(~hopeless))
    return gains


def _allowed_errors(clock: _Clock, edges: Array) -> Array:
    """Return the error allowed in a panel, as (cause, subject, gap).

    It shrinks with the cause's cumulative hazard, so that a small incidence keeps its digits. Up
    to a limit, it grows with the hazard before `given`, whose rounding is in every later survival.
    """
    from_origin = _Clock(clock.risks, None, clock.log)
    hazards = from_origin.cumulative_hazards(np.arange(len(edges))[:, None], edges)
    before, by_end = hazards[:, :, :1], hazards[:, :, 1:]
    rounding = np.minimum(_ROUNDING * before, _MOST_ROUNDING)
    return _TOLERANCE * np.minimum(by_end, 1.0) + rounding + _NEGLIGIBLE


def _with_finite_ends(clock: _Clock, panels: _Panels, allowed: Array) -> _Panels:
    """Start each panel that comes from minus infinity where no cause has yet had any chance."""
    lower, length = panels.lower.copy(), 1.0
    endless = np.flatnonzero(np.isneginf(lower))
    while len(endless) and length < np.inf:
        some = panels.take(endless)
        lower[endless] = some.upper - length
        ends = np.array([some.lower, lower[endless]])
        left_out = np.diff(clock.cumulative_hazards(some.subject, ends), axis=1)[:, 0]
        endless = endless[(left_out > allowed[:, some.subject, some.gap]).any(axis=0)]
        length *= 2
    lower[endless] = np.nan
    return panels._replace(lower=lower)


def _sum_panels(clock: _Clock, panels: _Panels, allowed: Array) -> tuple[Array, Array]:
    """Return the Gauss sums as (cause, term, panel), and mark the panels that they are right in."""
    half = panels.upper / 2 - panels.lower / 2
    y = panels.lower + half * (1 + _NODES[:, None])
    weights = half * _WEIGHTS[:, None]
    lives = clock.lives(panels.subject, with_gradient=True)
    log_survivals = [clock.log_survival(life, y) for life in lives]
    hazards = [clock.hazard(life, y) for life in lives]
    alive = weights * np.exp(sum(each.value for each in log_survivals))

    predictors = [(j, part) for j, risk in enumerate(clock.risks) for part in risk.predictors]
    sums = np.zeros((len(lives), 1 + len(predictors), len(half)))
    for k, hazard in enumerate(hazards):
        events = hazard.value * alive
        sums[k, 0] = events.sum(axis=0)
        for term, (j, part) in enumerate(predictors, start=1):
            if part in log_survivals[j].gradient:
                sums[k, term] = _over_nodes(events, log_survivals[j].gradient[part])
            if j == k and part in hazard.gradient:
                sums[k, term] += _over_nodes(alive, hazard.gradient[part])

    ends = clock.cumulative_hazards(panels.subject, np.array([panels.lower, panels.upper]))
    at_risk = np.exp(-ends[:, 0].sum(axis=0))
    rises = ends[:, 1] - ends[:, 0]
    fall = -at_risk * np.expm1(-rises.sum(axis=0))
    summed_rises = np.array([_over_nodes(weights, hazard.value) for hazard in hazards])
    settled = (at_risk * np.abs(summed_rises - rises) <= allowed).all(axis=0)
    settled &= np.abs(sums[:, 0].sum(axis=0) - fall) <= allowed.sum(axis=0)
    nobody_left = at_risk < _NEGLIGIBLE
    sums[:, :, nobody_left] = 0.0
    return sums, settled | nobody_left


def _over_nodes(weights: Array, values: Array) -> Array:
    return np.einsum("np,np->p", weights, values)
