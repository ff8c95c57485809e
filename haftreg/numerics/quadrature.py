"""Quadrature of many integrals at once: fixed rules, and an adaptive one that works in logs.

The adaptive rule splits each row's line at one point, and integrates each side to its own relative
accuracy, so a far tail keeps its digits. It is Clenshaw-Curtis, whose nodes include a panel's ends:
a sharp feature at a break is seen, however wide the panel. The line is mapped by r = sinh(s).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array
from haftreg.numerics.roots import find_roots


@cache
def gauss_rule(kind: str, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss rule.

    "legendre" integrates over (-1, 1), "laguerre" against exp(-x) over (0, inf), and "hermitenorm"
    against exp(-x^2 / 2) over the whole line.
    """
    nodes, weights = getattr(special, f"roots_{kind}")(count)
    return nodes, weights


def sinh_rule(first: Array | float, last: Array | float, count: int) -> tuple[Array, Array]:
    """Return the trapezoid rule for x = sinh(t), with even steps in t from `first` to `last`.

    The nodes crowd near zero and spread out far from it. For a smooth integrand that vanishes at
    both ends, the error falls exponentially with the count. The nodes run along the last axis.
    """
    t = first + (last - first) * np.linspace(0.0, 1.0, count)
    return np.sinh(t), np.cosh(t) * ((last - first) / (count - 1))


LogFunction = Callable[[Array, Array], Array]
"""The log of the integrand, given row numbers and a row of points for each."""

_BREAKS = np.array([-300, -12, -4, -2.5, -1.3, 0, 1.3, 2.5, 4, 12, 300])
_TOLERANCE = 1e-10
_DEEPEST = 70


def _rule(n: int) -> tuple[Array, Array]:
    """Return the n + 1 Clenshaw-Curtis nodes and weights on (0, 1)."""
    nodes = -np.cos(np.pi * np.arange(n + 1) / n)
    moments = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(n + 1)]
    return (nodes + 1) / 2, np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, n).T, moments)


_NODES, _WEIGHTS = _rule(32)
_, _COARSE = _rule(16)


class Panels(NamedTuple):
    """Stretches of s, in order within each row, with the log of the integral over each."""

    row: Array
    low: Array
    high: Array
    log_mass: Array
    sides: Array
    """The log integrals below and above the split, as two rows."""

    @property
    def log_total(self) -> Array:
        return np.logaddexp(*self.sides)


def _sample(f: LogFunction, row: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the integrand at the nodes over its largest value, and the log of that x width."""
    s = low[:, None] + (high - low)[:, None] * _NODES
    logs = f(row, np.sinh(s)) + np.log(np.cosh(s))
    logs[np.isnan(logs)] = -np.inf
    top = logs.max(axis=1)
    values = np.exp(logs - np.where(np.isfinite(top), top, 0.0)[:, None])
    values[~np.isfinite(top)] = 1.0
    return values, top + np.log(high - low)


def integrate(f: LogFunction, split: Array, feature: Array) -> Panels:
    """Integrate over the whole line. `feature` is where each row's function may change sharply."""
    n = len(split)
    cut, sharp = (np.clip(np.arcsinh(x), -299, 299) for x in (split, feature))
    breaks = np.sort(np.column_stack([np.tile(_BREAKS, (n, 1)), cut, sharp]), axis=1)
    row = np.repeat(np.arange(n), breaks.shape[1] - 1)
    low = breaks[:, :-1].ravel()
    high = breaks[:, 1:].ravel()
    done: list[tuple[Array, ...]] = []
    sides = np.full(2 * n, -np.inf)
    for depth in range(_DEEPEST):
        values, scale = _sample(f, row, low, high)
        fine = values @ _WEIGHTS
        log_mass, side = scale + np.log(fine), row + n * (low >= cut[row])
        totals = sides.copy()
        np.logaddexp.at(totals, side, log_mass)
        error = scale + np.log(np.abs(fine - values[:, ::2] @ _COARSE))
        # A logarithm far from zero carries its own rounding, which no rule can get below.
        allowed = totals[side] + np.log(_TOLERANCE + 1e-14 * np.abs(totals[side]))
        middle = (low + high) / 2
        rough = (error > allowed) & (low < middle) & (middle < high) & (depth < _DEEPEST - 1)
        rough &= np.abs(totals[side]) < 1e13
        np.logaddexp.at(sides, side[~rough], log_mass[~rough])
        done.append((row[~rough], low[~rough], high[~rough], log_mass[~rough]))
        if not rough.any():
            break
        row, middle = np.tile(row[rough], 2), middle[rough]
        low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
    row, low, high, log_mass = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.lexsort((low, row))
    return Panels(row[order], low[order], high[order], log_mass[order], sides.reshape(2, n))


def invert(f: LogFunction, panels: Panels, share: float) -> Array:
    """Find the point below which each row has a given share of its integral."""
    total = panels.log_total
    rows = np.arange(len(total))
    mass = np.nan_to_num(np.exp(panels.log_mass - total[panels.row]))
    before = np.cumsum(mass) - mass
    target = before[np.searchsorted(panels.row, rows)] + share
    chosen = np.searchsorted(before, target, side="right") - 1
    start, wanted = panels.low[chosen], target - before[chosen]
    end = panels.high[chosen]

    def excess(s: Array, at: Array) -> tuple[Array, Array, float]:
        values, scale = _sample(f, at, start[at], s)
        size = np.exp(scale - total[at])
        return (
            size * (values @ _WEIGHTS) - wanted[at],
            size * values[:, -1] / (s - start[at]),
            1e-11,
        )

    middle = np.where(np.isfinite(total), (start + end) / 2, np.nan)
    return np.sinh(find_roots(excess, middle, low=start, high=end, unit=end - start))
