"""Integrate each group's likelihood over its intercept, with as many nodes as that group needs.

With g(b) the log of the integrand, and E the mean over b given the group's data, an exact rule has

    E[g'] = 0    and    E[g'^2 + g''] = 0

These are the derivatives of a rule's error as its nodes are moved, and cost nothing to compute.
A group that misses them goes on to a rule with twice the nodes.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.likelihoods.grouped_rows import GroupedRows, Integrand, Modes, find_modes
from haftreg.engine.likelihoods.row_terms import RowTerms
from haftreg.numerics.linear_algebra import BLOCK
from haftreg.numerics.quadrature import gauss_rule, sinh_rule

_MOST_HERMITE_NODES = 72
_MOST_NODES = 4096
_NODES_FOR_RIVAL_MODES = 384
_TOLERANCE = 1e-6
"""For the two identities. The error of the integral itself is some hundred times smaller."""

_CELLS_AT_ONCE = 1 << 15
_PRIOR_SDS = 9.0
_PARTS = ("location", "scale")


class Integrals:
    """Each group's integral and the moments of its intercept, filled in as the groups settle.

    Given the matrices of the location and the scale, it also gathers the derivatives.
    """

    def __init__(
        self,
        rows: GroupedRows,
        integrand: Integrand,
        fewest_nodes: int,
        matrices: Mapping[str, Array] | None = None,
    ) -> None:
        self._integrand, self._matrices = integrand, matrices or {}
        n_groups = len(rows.sizes)
        self.loglik, self.mean, self.variance, self.error = np.full((4, n_groups), np.nan)
        self.row_terms = RowTerms.empty(_PARTS, (len(integrand.mu) if matrices else 0,))
        """The mean of each row's terms, given its group's data."""
        self.row_terms.values[:] = 0.0
        size = 1 + sum(len(matrix) for matrix in self._matrices.values())
        self.score_covariance = np.zeros((size, size))
        """The sum of the groups' covariances of the score, with the log variance last."""

        unsettled = np.ones(n_groups, dtype=bool)
        batches = rows.batches(np.arange(n_groups), BLOCK)
        found = [find_modes(batch, integrand) for _, batch in batches]
        modes = Modes(*(np.concatenate(members) for members in zip(*found, strict=True)))
        if not np.isfinite(modes.place + modes.width + modes.height).all():
            return
        count = fewest_nodes
        while unsettled.any():
            ready = unsettled if count >= _NODES_FOR_RIVAL_MODES else unsettled & (modes.rival == 0)
            if ready.any():
                for groups, batch in rows.batches(np.flatnonzero(ready), _CELLS_AT_ONCE // count):
                    unsettled[groups] = ~self._integrate(groups, batch, modes.take(groups), count)
            count *= 2

    @property
    def is_settled(self) -> bool:
        return bool((self.error < 100 * _TOLERANCE).all())

    def _integrate(self, groups: Array, rows: GroupedRows, modes: Modes, count: int) -> Array:
        """Apply one rule to some groups, and return which of them it settles."""
        tau2 = self._integrand.variance
        b, log_weights = nodes_around(modes, math.sqrt(tau2), count)
        log_weights = log_weights - b * b / (2 * tau2) - modes.height[:, None]
        sums = self._at_nodes(rows, b, log_weights)
        total = sums.mass.sum(axis=1)
        total[np.isinf(total)] = np.nan
        shares = sums.mass / total[:, None]

        def expected(values: Array) -> Array:
            return np.einsum("gk,gk->g", shares, values)

        mean = expected(b)
        variance = expected((b - mean[:, None]) ** 2)
        slope, curvature = sums.slope - b / tau2, sums.curvature + 1 / tau2
        # The information on a group's level is near 1 / tau^2, however sharp its own mode is.
        error = np.abs(expected(slope)) * np.sqrt(variance)
        error += np.abs(expected(slope * slope - curvature)) * np.maximum(variance, tau2 / 100)
        settled = (error < _TOLERANCE) | (2 * count > _MOST_NODES)
        self.loglik[groups] = modes.height + np.log(total) - math.log(2 * math.pi * tau2) / 2
        self.mean[groups], self.variance[groups], self.error[groups] = mean, variance, error
        if self._matrices:
            self.row_terms.values[:, rows.places] = sums.row_values / total[rows.codes]
            scores = np.concatenate([*sums.scores, (b * b / (2 * tau2))[None]])[:, settled]
            scores -= np.einsum("gk,jgk->jg", shares[settled], scores)[:, :, None]
            scores *= np.sqrt(shares[settled])
            deviations = scores.reshape(len(scores), -1)
            self.score_covariance += deviations @ deviations.T
        return settled

    def _at_nodes(self, rows: GroupedRows, b: Array, log_weights: Array) -> "_RuleValues":
        """Sum the rows' terms within groups. A large group takes its nodes a few at a time."""
        n_rows, count = len(rows.codes), b.shape[1]
        adder = rows.adder
        adders = {part: rows.column_adder(matrix) for part, matrix in self._matrices.items()}
        mass, slope, curvature = np.empty((3, *b.shape))
        scores = [np.empty((each.n_columns, *b.shape)) for each in adders.values()]
        row_values = np.zeros((len(self.row_terms.values), n_rows))
        stride = max(1, 4 * _CELLS_AT_ONCE // n_rows)
        for first in range(0, count, stride):
            cut = np.s_[..., first : first + stride]
            terms = rows.terms(self._integrand, b[cut])
            mass[cut] = np.exp(log_weights[cut] + adder(terms.loglik)[0])
            mass[cut][np.isnan(mass[cut])] = 0.0
            row_mass = mass[cut].take(rows.codes, axis=0)
            if not mass[cut].all():
                terms.values[:, row_mass == 0] = 0.0  # So far out, they may have overflowed.
            slope[cut] = adder(terms.score("location"))[0]
            curvature[cut] = adder(terms.information("location", "location"))[0]
            for (part, add), score in zip(adders.items(), scores, strict=True):
                score[cut] = add(terms.score(part))
            if adders:
                row_values[1:] += np.einsum("ik,lik->li", row_mass, terms.values[1:])
        return _RuleValues(mass, slope, curvature, scores, row_values)


class _RuleValues(NamedTuple):
    """What a rule finds, as (group, node)."""

    mass: Array
    """The node's weight times the integrand, relative to the mode."""
    slope: Array
    curvature: Array
    """The score and the information of the group's rows, in b."""
    scores: list[Array]
    """For each part, the score of each of its coordinates."""
    row_values: Array
    """Each row's terms, summed over the nodes with their masses."""


def nodes_around(modes: Modes, tau: float, count: int) -> tuple[Array, Array]:
    """Return each group's nodes, and the logs of their weights."""
    place, width = modes.place[:, None], modes.width[:, None]
    if count <= _MOST_HERMITE_NODES:
        # The integrand has its own normal factor, so that of the rule is divided out.
        x, weights = gauss_rule("hermitenorm", count)
        return place + width * x, np.log(width) + (np.log(weights) + x * x / 2)
    # This integrand is far from normal: a group with no events has a cliff on one side, and the
    # prior's tail on the other.
    end = np.arcsinh((modes.rival[:, None] + _PRIOR_SDS * tau) / width)
    x, weights = sinh_rule(-end, end, count)
    return place + width * x, np.log(width * weights)
