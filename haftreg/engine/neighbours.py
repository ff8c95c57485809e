"""Bound the log-likelihoods of a fit's neighbours, from its information and with no refit.

Near a maximum the log-likelihood is quadratic. Adding columns then gains half their score
statistic, and dropping columns loses half their Wald statistic. That is so far as the curvature
holds over the step, and a row's curvature changes by about the factor exp(d) when its predictors
move by d. So each statistic is widened by the longest move of any row, and a step that moves
some row far gets no bound at all.
"""

import numpy as np

from haftreg._types import Array
from haftreg.engine.estimate import inverse_root
from haftreg.engine.problem import Problem
from haftreg.engine.terms import RowTerms

_LONGEST_MOVE = 1.5
_SLACK = 0.05


class Neighbours:
    """The models that differ from a maximum by a few columns. The caller silences numpy."""

    def __init__(self, problem: Problem, theta: Array, information: Array) -> None:
        self.problem = problem
        root = inverse_root(information)
        self.covariance = root @ root.T
        self.precision = np.exp(-problem.predictor("scale", theta) / 2)
        blocks = [problem.block_terms(theta, block) for block in problem.rows.blocks]
        self.terms = RowTerms(blocks[0].parts, np.hstack([terms.lines for terms in blocks]))

    def most_gained(self, part: str, columns: Array) -> Array:
        """Bound the gain from each of some sets of columns, given as (set, column, sorted row).

        The bound is NaN for a set that might be aliased, or have no finite estimate.
        """
        problem, terms = self.problem, self.terms
        bases, basis = problem.bases, problem.bases[part]
        lines = columns.reshape(-1, problem.rows.n)

        def by_set(values: Array) -> Array:
            return values.reshape(*columns.shape[:2], -1)

        # Border the information J with the new columns' B and D. They then have D - B J^-1 B'.
        border = by_set(
            np.hstack([lines @ (bases[b].matrix * terms.information(part, b)).T for b in bases])
        )
        own = (columns * terms.information(part, part)) @ columns.swapaxes(1, 2)
        knock_on = border @ self.covariance
        left = own - knock_on @ border.swapaxes(1, 2)

        # Columns that stand clear of the others among the events cannot be aliased or separate.
        seen = slice(problem.rows.n_bounded)
        overlap = by_set(lines[:, seen] @ basis.matrix[:, seen].T) @ inverse_root(
            basis.bounded_gram
        )
        clear = columns[..., seen] @ columns[..., seen].swapaxes(1, 2)
        clear -= overlap @ overlap.swapaxes(1, 2)
        usable = _least_eigenvalues(clear) > 1e-3 * problem.rows.n
        usable &= _least_eigenvalues(left) > 1e-6 * np.abs(own).max(axis=(1, 2))
        left[~usable] = np.eye(columns.shape[1])

        score = by_set(lines @ terms.score(part))
        step = np.linalg.solve(left, score).swapaxes(1, 2)
        move = self._longest_move(-(step @ knock_on)[:, 0], {part: (step @ columns)[:, 0]})
        gain = (step @ score)[:, 0, 0] / 2 * problem.rows.mean_weight
        return np.where(usable & (move < _LONGEST_MOVE), gain * np.exp(move) + _SLACK, np.nan)

    def least_lost(self, part: str, places: list[int], coefficients: Array) -> float:
        """Bound the loss from setting some of a part's coefficients to zero, or return NaN."""
        problem = self.problem
        picked = np.zeros((len(places), problem.size))
        picked[:, problem.slices[part]] = problem.bases[part].to_user[places]
        knock_on = picked @ self.covariance
        pull = np.linalg.lstsq(knock_on @ picked.T, coefficients[places], rcond=None)[0]
        (move,) = self._longest_move((pull @ knock_on)[None], {})
        loss = pull @ coefficients[places] / 2 * problem.rows.mean_weight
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
