"""The two estimators of censored quantile regression, on arrays.

At each level of the grid, both ask what share n of each row has failed by the fitted quantile,
and solve the dual of a quantile regression: minimize y'n, given X'n and a cap on each share.
Its multipliers are the coefficients. When no shares are feasible, the data are used up.
"""

from collections.abc import Callable, Iterator

import numpy as np

from haftreg._types import Array

_ON_THE_PLANE = 1e-9


def _solve(X: Array, y: Array, total: Array, caps: Array) -> Array | None:
    from scipy.optimize import linprog

    bounds = np.column_stack([np.zeros(len(y)), caps])
    found = linprog(
        y, A_eq=X, b_eq=total, bounds=bounds, method="highs-ds", options={"presolve": False}
    )
    return found.eqlin.marginals if found.success else None


def peng_huang(X: Array, y: Array, event: Array, weights: Array, grid: Array) -> Iterator[Array]:
    """Yield coefficients at which the failures match the hazard accrued while at risk."""
    at_risk, total = weights, np.zeros(len(X))
    for hazard in np.diff(-np.log1p(-grid), prepend=0.0):
        total = total + hazard * (X @ at_risk)
        beta = _solve(X[:, event], y[event], total, weights[event])
        if beta is None:
            return
        at_risk = weights * (y - beta @ X > -_ON_THE_PLANE)
        yield beta


def portnoy(X: Array, y: Array, event: Array, weights: Array, grid: Array) -> Iterator[Array]:
    """Yield coefficients with the mass of each crossed censored row redistributed to the right.

    A row crossed at the level c keeps (q - c) / (1 - c) of its weight at its censoring time.
    One that is crossed within a step of the grid takes the middle of that step as c.
    """
    crossed = np.full(len(y), np.nan)
    for before, q in zip(np.append(0.0, grid), grid, strict=False):
        since = np.where(np.isnan(crossed), (before + q) / 2, crossed)
        caps = weights * np.where(event, 1.0, (q - since) / (1 - since))
        beta = _solve(X, y, q * (X @ weights), caps)
        if beta is None:
            return
        crossed = np.where(y - beta @ X < _ON_THE_PLANE, since, np.nan)
        yield beta


METHODS: dict[str, Callable[..., Iterator[Array]]] = {"peng-huang": peng_huang, "portnoy": portnoy}
