"""Bound what each change to a model could gain, so that a search refits only the likely ones.

Near a maximum the log-likelihood is quadratic. Adding columns then gains half their score
statistic, and dropping columns loses half their Wald statistic. That is so far as the curvature
holds over the step, and a log-concave row's curvature changes by about the factor exp(d) when its
predictors move by d. So each statistic is widened by the longest move of any row, and a step that
moves some row far gets no bound at all. Nor does any other likelihood.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.fitting.maximize import Maximum
from haftreg.engine.fitting.starts import has_ample_events, has_few_events, is_regular
from haftreg.engine.likelihoods.problem import Problem
from haftreg.formula.layout import MOST_COEFFICIENTS, TooWideError
from haftreg.numerics.linear_algebra import inverse_root
from haftreg.numerics.newton import Point
from haftreg.selection.columns import ColumnStore, PartColumns
from haftreg.selection.search import Change, is_hierarchical

_LONGEST_MOVE = 1.5
_SLACK = 0.05
_NUMBERS_AT_ONCE = 1 << 21


class Bound(NamedTuple):
    """The most that a change adds to the log-likelihood, and what it adds to the parameters."""

    llf: float
    n_params: int


def bounds(
    found: Maximum, parts: Mapping[str, PartColumns], changes: list[Change], store: ColumnStore
) -> dict[Change, Bound]:
    """Bound the changes that are sure to have a fit. The caller silences numpy."""
    problem, point = found.problem, found.point
    has_aliased = any(basis.aliased for basis in problem.bases.values())
    is_whole = parts.keys() == problem.bases.keys()
    if not is_whole or not is_regular(problem) or has_few_events(problem) or has_aliased:
        return {}
    neighbours, coefficients = _Neighbours(problem, point), found.coefficients
    screened = [name for name, built in parts.items() if is_hierarchical(built.part.terms)]
    room = min(problem.rows.n, MOST_COEFFICIENTS) - problem.size
    if not has_ample_events(problem):
        screened = [name for name in screened if name != "scale"]
    result = {}
    additions: dict[tuple[str, int], dict[Change, Array]] = defaultdict(dict)
    for change in (change for change in changes if change.part in screened):
        try:
            pieces = store.of_term(change.part, change.term)
        except TooWideError:
            continue
        numbers = [j for piece in pieces for j in piece.numbers]
        if change.action == "drop":
            places = [parts[change.part].numbers.index(j) for j in numbers]
            loss = neighbours.least_lost(change.part, places, coefficients[change.part])
            result[change] = Bound(-loss, -len(numbers))
        elif len(numbers) <= room:
            columns = np.concatenate([piece.columns.values for piece in pieces])
            additions[change.part, len(numbers)][change] = columns

    # Additions of one width are worked out together.
    for (part, width), sets in additions.items():
        stride = max(1, _NUMBERS_AT_ONCE // (width * problem.rows.n))
        for start in range(0, len(sets), stride):
            some = list(sets)[start : start + stride]
            gains = neighbours.most_gained(part, np.array([sets[change] for change in some]))
            for change, gain in zip(some, gains, strict=True):
                result[change] = Bound(gain, width)
    return {change: bound for change, bound in result.items() if np.isfinite(bound.llf)}


class _Neighbours:
    """The models that differ from a maximum by a few columns. The caller silences numpy."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        root = inverse_root(point.information)
        self.covariance = root @ root.T
        self.precision = np.exp(-problem.predictor("scale", point.theta) / 2)
        self.terms = problem.terms(point.theta)

    def most_gained(self, part: str, columns: Array) -> Array:
        """Bound the gain from each of some sets of columns, given as (set, column, sorted row).

        The bound is NaN for a set that might be aliased, or have no finite estimate.
        """
        problem, terms = self.problem, self.terms
        bases, basis = problem.bases, problem.bases[part]
        stacked = columns.reshape(-1, problem.rows.n)

        def by_set(values: Array) -> Array:
            return values.reshape(*columns.shape[:2], -1)

        # Border the information J with the new columns' B and D. With the other coefficients free
        # to move, their information is D - B J^-1 B'.
        weighted = [bases[other].matrix * terms.information(part, other) for other in bases]
        B = by_set(np.hstack([stacked @ each.T for each in weighted]))
        D = (columns * terms.information(part, part)) @ columns.swapaxes(1, 2)
        regression = B @ self.covariance
        information = D - regression @ B.swapaxes(1, 2)

        # Columns that stand clear of the others among the events cannot be aliased or separate.
        events = slice(problem.rows.n_bounded)
        overlap = by_set(stacked[:, events] @ basis.matrix[:, events].T)
        overlap = overlap @ inverse_root(basis.bounded_gram)
        residual = columns[..., events] @ columns[..., events].swapaxes(1, 2)
        residual -= overlap @ overlap.swapaxes(1, 2)
        usable = _least_eigenvalues(residual) > 1e-3 * problem.rows.n
        usable &= _least_eigenvalues(information) > 1e-6 * np.abs(D).max(axis=(1, 2))
        information[~usable] = np.eye(columns.shape[1])

        score = by_set(stacked @ terms.score(part))
        step = np.linalg.solve(information, score).swapaxes(1, 2)
        move = self._longest_move(-(step @ regression)[:, 0], {part: (step @ columns)[:, 0]})
        gain = (step @ score)[:, 0, 0] / 2 * problem.rows.mean_weight
        return np.where(usable & (move < _LONGEST_MOVE), gain * np.exp(move) + _SLACK, np.nan)

    def least_lost(self, part: str, places: list[int], coefficients: Array) -> float:
        """Bound the loss from setting some of a part's coefficients to zero, or return NaN."""
        problem = self.problem
        picked = np.zeros((len(places), problem.size))
        picked[:, problem.slices[part]] = problem.bases[part].to_user[places]
        covariance = picked @ self.covariance
        multipliers = np.linalg.lstsq(covariance @ picked.T, coefficients[places], rcond=None)[0]
        (move,) = self._longest_move((multipliers @ covariance)[None], {})
        loss = multipliers @ coefficients[places] / 2 * problem.rows.mean_weight
        return float(loss * np.exp(-move) - _SLACK) if move < _LONGEST_MOVE else np.nan

    def _longest_move(self, steps: Array, more: dict[str, Array]) -> Array:
        """Return the most that each step moves a row: its mean in sigmas, plus its log variance."""
        total = np.zeros((len(steps), self.problem.rows.n))
        for part, basis in self.problem.bases.items():
            move = np.abs(steps[:, self.problem.slices[part]] @ basis.matrix + more.get(part, 0.0))
            total += move * self.precision if part == "location" else move
        return total.max(axis=1)


def _least_eigenvalues(matrices: Array) -> Array:
    finite: Array = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    least = np.linalg.eigvalsh(np.where(finite[:, None, None], matrices, 0.0))[:, 0]
    return np.where(finite, least, -np.inf)
