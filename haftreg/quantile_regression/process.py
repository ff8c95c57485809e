"""The two estimators of censored quantile regression, on arrays.

At each level of the grid, both ask what share n of each row has failed by the fitted quantile,
and solve the dual of a quantile regression: minimize y'n, given X'n and a cap on each share.
Its multipliers are the coefficients. When no shares are feasible, the data are used up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import Basis
from haftreg.engine.observations import EXACT, SortedRows
from haftreg.quantile_regression.simplex import LinearProgram
from haftreg.runtime import one_thread, progress_bar

_ON_THE_PLANE = 1e-9


def peng_huang(X: Array, y: Array, event: Array, weights: Array, grid: Array) -> Iterator[Array]:
    """Yield coefficients at which the failures match the hazard accrued while at risk."""
    program, caps = LinearProgram(X[:, event], y[event]), weights[event]
    at_risk, total = weights, np.zeros(len(X))
    for hazard in np.diff(-np.log1p(-grid), prepend=0.0):
        total = total + hazard * (X @ at_risk)
        beta = program.solve(total, caps)
        if beta is None:
            return
        at_risk = np.where(y - beta @ X > -_ON_THE_PLANE, weights, 0.0)
        yield beta


def portnoy(X: Array, y: Array, event: Array, weights: Array, grid: Array) -> Iterator[Array]:
    """Yield coefficients with the mass of each crossed censored row redistributed to the right.

    A row crossed at the level c keeps (q - c) / (1 - c) of its weight at its censoring time.
    One that is crossed within a step of the grid takes the middle of that step as c.
    """
    program, everyone = LinearProgram(X, y), X @ weights
    crossed = np.full(len(y), np.nan)
    for before, q in zip(np.append(0.0, grid), grid, strict=False):
        since = np.where(np.isnan(crossed), (before + q) / 2, crossed)
        caps = weights * np.where(event, 1.0, (q - since) / (1 - since))
        beta = program.solve(q * everyone, caps)
        if beta is None:
            return
        crossed = np.where(y - beta @ X < _ON_THE_PLANE, since, np.nan)
        yield beta


METHODS: dict[str, Callable[..., Iterator[Array]]] = {"peng-huang": peng_huang, "portnoy": portnoy}


@dataclass(frozen=True)
class Process:
    """The arrays of one quantile regression, in well-conditioned coordinates."""

    method: str
    rows: SortedRows
    basis: Basis
    grid: Array

    def solve(self, weights: Array, *, progress: bool | None = False) -> Array:
        """Return a row of coefficients for each level of the grid that can be reached."""
        rows, basis, spread = self.rows.all, self.basis, self.rows.spread
        estimator, found = METHODS[self.method], []
        levels = estimator(basis.matrix, rows.y / spread, rows.kind == EXACT, weights, self.grid)
        with one_thread(), progress_bar(progress, "Quantiles", "level", len(self.grid)) as bar:
            for beta in levels:
                found.append(beta)
                bar.update()
        path = spread * np.reshape(found, (len(found), len(basis.matrix))) @ basis.to_user.T
        path[:, 0] += self.rows.shift
        path[:, list(basis.aliased)] = np.nan
        return path

    def at(self, path: Array, levels: Array) -> Array:
        """Interpolate between the levels of the grid, with NaN outside those reached."""
        if not len(path):
            return np.full((len(levels), path.shape[1]), np.nan)
        grid = self.grid[: len(path)]
        return np.column_stack([np.interp(levels, grid, x, np.nan, np.nan) for x in path.T])

    def resampled(self, units: Array, levels: Array, seeds: Array) -> Array:
        """Refit with a random exponential weight on each unit, once for each seed."""
        short = replace(self, grid=self.grid[: np.searchsorted(self.grid, levels.max()) + 1])
        draws = (np.random.default_rng(seed).exponential(size=units.max() + 1) for seed in seeds)
        return np.array([self.at(short.solve(w[units[self.rows.order]]), levels) for w in draws])
