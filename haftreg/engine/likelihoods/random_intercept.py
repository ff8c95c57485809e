"""The marginal likelihood of groups of rows that share a normal intercept b in their location.

A group's likelihood is the integral over b of its rows' likelihoods, times the density of b. With
E for that integral, and S_i for a row's survival to its entry, delayed entry makes it

    E[prod L_i] / E[prod S_i]    if whole groups are truncated, or
    E[prod L_i / S_i]            if single rows are.

Given the group's data, the score is the mean of the score at a known b, and the information is the
mean of the information less the covariance of that score.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.laws import NORMAL
from haftreg.engine.likelihoods.group_integrals import Integrals
from haftreg.engine.likelihoods.grouped_rows import GroupedRows, Integrand
from haftreg.engine.likelihoods.problem import Problem
from haftreg.numerics.linear_algebra import solve_least_squares
from haftreg.numerics.newton import Point, Stop, newton

_FEW_ROWS = 500
"""With so few, more nodes from the outset cost less than a second pass."""

_MOST_FIRST_NODES = 384
_SOME_SHARE = 0.3
"""The share of the variance that starts in the intercept, with nothing better to go by."""

_ROUGH = 1e-2
_NEGLIGIBLE = 0.02
"""A variance this small, in its own standard errors, is as good as zero."""

_QUARTILES = np.log([0.75, 0.25])
_NORMAL_QUARTILE_RANGE = 1.349


class _Evaluation(NamedTuple):
    point: Point
    is_settled: bool
    """Whether every group's integral settled."""


@dataclass(frozen=True)
class RandomInterceptProblem(Problem):
    """Its last part, `random`, is log tau^2."""

    at_exit: GroupedRows
    at_entry: GroupedRows | None
    """If whole groups are truncated, the rows that enter late, as if they were censored then."""
    fewest_nodes: int

    @staticmethod
    def from_groups(
        problem: Problem, groups: Array, *, by_row: bool = False
    ) -> "RandomInterceptProblem":
        """Tie together the rows that have the same code in `groups`."""
        rows, codes = problem.rows.all, groups[problem.rows.order]
        seen = replace(rows, entry=rows.entry if by_row else None, offsets={})
        at_exit, at_entry = GroupedRows(seen, np.arange(len(codes)), codes), None
        if rows.at_entry is not None and not by_row:
            late, survivors = rows.at_entry
            _, late_codes = np.unique(codes[late], return_inverse=True)
            at_entry = GroupedRows(survivors, late, late_codes)
        nodes = _first_nodes(problem.family, at_exit)
        return RandomInterceptProblem(
            problem.rows, problem.bases, problem.family, at_exit, at_entry, nodes
        )

    def without(self, part: str) -> Problem:
        bases = {name: basis for name, basis in self.bases.items() if name != part}
        return Problem(self.rows, bases, self.family)

    def subsample(self) -> None:
        return None

    # The likelihood

    def integrand(self, theta: Array) -> Integrand:
        mu, eta = self.predictor("location", theta), self.predictor("scale", theta)
        return Integrand(self.family, mu, eta, float(np.exp(theta[-1])))

    @property
    def _factors(self) -> list[tuple[int, GroupedRows]]:
        """The sets of rows to integrate, each with its sign in the log-likelihood."""
        if self.at_entry is None:
            return [(1, self.at_exit)]
        return [(1, self.at_exit), (-1, self.at_entry)]

    def value(self, theta: Array) -> float:
        return self._checked_loglik(theta)[0]

    def _checked_loglik(self, theta: Array) -> tuple[float, bool]:
        """Return the log-likelihood, and whether every integral settled."""
        integrand, llf, is_settled = self.integrand(theta), 0.0, True
        for sign, rows in self._factors:
            integrals = Integrals(rows, integrand, self.fewest_nodes)
            llf += sign * integrals.loglik.sum()
            is_settled = is_settled and integrals.is_settled
        return float(llf), is_settled

    def evaluate(self, theta: Array, *, with_information: bool = True) -> Point:
        return self._evaluation(theta).point

    def _evaluation(self, theta: Array) -> _Evaluation:
        # The last one is kept: a fit begins at a start that was just vetted, and asks again
        # whether each of its points settled.
        if not (self._latest and np.array_equal(self._latest[0].point.theta, theta)):
            self._latest[:] = [self._with_derivatives(theta.copy())]
        return self._latest[0]

    @cached_property
    def _latest(self) -> list[_Evaluation]:
        return []

    def _with_derivatives(self, theta: Array) -> _Evaluation:
        integrand, llf, is_settled = self.integrand(theta), 0.0, True
        score, information = np.zeros(self.size), np.zeros((self.size, self.size))
        matrices = {part: self.bases[part].matrix for part in ("location", "scale")}
        for sign, rows in self._factors:
            integrals = Integrals(rows, integrand, self.fewest_nodes, matrices)
            llf += sign * integrals.loglik.sum()
            is_settled = is_settled and integrals.is_settled
            integrals.row_terms.values[:] *= sign
            self.add_score(score, integrals.row_terms, matrices)
            self.add_information(information, integrals.row_terms, matrices)
            # The log density of b is -(log tau^2 + b^2 / tau^2) / 2, less a constant.
            squares = (integrals.mean**2 + integrals.variance) / integrand.variance
            score[-1] += sign * (squares - 1).sum() / 2
            information[-1, -1] += sign * squares.sum() / 2
            information -= sign * integrals.score_covariance
        point = Point(theta, float(llf), score, information, self.largest_precision(theta))
        return _Evaluation(point, is_settled)

    def intercepts(self, theta: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each group's intercept, given its data."""
        integrals = Integrals(self.at_exit, self.integrand(theta), self.fewest_nodes)
        return integrals.mean, np.sqrt(integrals.variance)

    # The check with more nodes

    def refined(self) -> "RandomInterceptProblem | None":
        if self.fewest_nodes >= _MOST_FIRST_NODES:
            return None
        return replace(self, fewest_nodes=2 * self.fewest_nodes)

    def is_accurate(self, point: Point) -> bool:
        finer = replace(self, fewest_nodes=3 * self.fewest_nodes // 2)
        llf, is_settled = finer._checked_loglik(point.theta)
        return is_settled and abs(llf - self.loglik_at(point)) < 1e-6 + 1e-9 * self.rows.n

    # The start that the model without the intercept gives

    def start_from(self, theta: Array, *, is_maximum: bool) -> Array:
        """Add a variance to the model without the intercept. Start no lower than its maximum."""
        if not is_maximum:
            return np.append(theta, math.log(_SOME_SHARE * self._error_variance(theta)))
        independent = self.without("random")
        fit, floor = _IndependentFit.at(independent, theta), independent.value(theta)
        share = fit.variance_between(self.at_exit) / self._error_variance(theta)
        share = float(np.clip(share, 0.02, 0.9)) if math.isfinite(share) else _SOME_SHARE
        start = self._shared_out(theta, fit, share)
        if self.evaluate(start).value > floor:
            return start
        # Zero can be a maximum and yet not the highest, as when one group is most of the data.
        far = self._shared_out(theta, fit, max(share, _SOME_SHARE))
        rough = newton(self, far, max_iter=30, tol=_ROUGH).point
        if rough.value > floor:
            return rough.theta
        return np.append(theta, math.log(self.negligible_variance(theta) / 2))

    def _error_variance(self, theta: Array) -> float:
        """Return the variance of a normal law with the quartiles of a typical row's error."""
        low, high = self.family.law().inverse_survival(_QUARTILES)
        sigma2 = np.exp(self.predictor("scale", theta).mean())
        return float(sigma2 * ((high - low) / _NORMAL_QUARTILE_RANGE) ** 2)

    def _shared_out(self, theta: Array, fit: "_IndependentFit", share: float) -> Array:
        """Move a share of the errors' variance to the intercept."""
        variance = share * self._error_variance(theta)
        move = variance * fit.compensation
        move[self.slices["scale"]] *= -math.log1p(-share) / share
        move /= max(1.0, self.step_length(np.append(move, 0.0)))
        return np.append(theta + move, math.log(variance))

    def negligible_variance(self, theta: Array) -> float:
        # At zero, the information on tau^2 is near half the sum of the groups' squared precisions.
        precisions = self.at_exit.totals(np.exp(-self.predictor("scale", theta)))
        return float(_NEGLIGIBLE / np.linalg.norm(precisions))

    def boundary(self, point: Point) -> Stop | None:
        stop = super().boundary(point)
        if stop is None and not self._evaluation(point.theta).is_settled:
            return Stop.STALLED  # Its slopes would lead nowhere, and at great cost.
        return stop

    def part_at_limit(self, point: Point) -> str | None:
        is_falling = point.score[-1] < 0
        if is_falling and np.exp(point.theta[-1]) < self.negligible_variance(point.theta):
            at_zero = self.without("random").value(point.theta[:-1])
            return "random" if self.loglik_at(point) <= at_zero else None
        return None


def _first_nodes(family: Family, rows: GroupedRows) -> int:
    """Guess how many nodes most groups need. The larger a group, the more normal its integrand."""
    is_normal = family.base is NORMAL
    if rows.sizes.mean() >= 8:
        return 12 if is_normal else 16
    return 48 if len(rows.codes) <= _FEW_ROWS and not is_normal else 24


class _IndependentFit(NamedTuple):
    """What the fit without the intercept says of it."""

    scores: Array
    informations: Array
    """Each row's score and information in its location."""
    compensation: Array
    """The move of theta, for each unit of tau^2, that best keeps the rows' own distributions."""

    @staticmethod
    def at(problem: Problem, theta: Array) -> "_IndependentFit":
        terms = problem.terms(theta)
        scores, informations = terms.score("location"), terms.information("location", "location")
        # A small tau^2 adds tau^2 (s^2 - j) / 2 to a row's own log-likelihood.
        effect = np.empty(problem.rows.n)
        effect[problem.rows.order] = (scores**2 - informations) / 2
        move = -np.nan_to_num(solve_least_squares(problem.row_scores(theta), effect))
        return _IndependentFit(scores, informations, move)

    def variance_between(self, rows: GroupedRows) -> float:
        """Estimate tau^2: two rows of a group have E[s_1 s_2] near tau^2 j_1 j_2."""
        seen, expected = (
            (rows.totals(x) ** 2 - rows.totals(x**2)).sum()
            for x in (self.scores, self.informations)
        )
        return float(seen / expected)
