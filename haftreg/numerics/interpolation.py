"""Values between known points: quantiles, natural splines, and Chebyshev series."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from haftreg._types import Array

Smooth = Callable[[Array, Array], Array]
"""From the coordinates of some points to a row of values for each output."""

_X_TERMS, _Y_TERMS = 32, 12
_TOLERANCE = 1e-10
_POINTS_AT_ONCE = 1 << 13


def weighted_quantiles(values: Array, weights: Array | None, shares: Array | list[float]) -> Array:
    """Return the least values at or below which each share of the weight lies."""
    order = np.argsort(values)
    reached = np.cumsum(np.ones(len(order)) if weights is None else weights[order])
    # The slack keeps rounding from telling a weight of 2 from a row taken twice.
    return values[order[np.searchsorted(reached / reached[-1], np.asarray(shares) - 1e-9)]]


def natural_spline(knots: Array, at_knots: Array, x: Array) -> Array:
    """Interpolate each column of `at_knots`. Beyond the end knots, continue along the tangent."""
    from scipy.interpolate import CubicSpline

    first, width = knots[0], knots[-1] - knots[0]
    spline = CubicSpline((knots - first) / width, at_knots, bc_type="natural")
    unit = (x - first) / width
    inside = np.clip(unit, 0, 1)
    values, beyond = spline(inside), unit != inside
    values[beyond] += (unit - inside)[beyond, None] * spline(inside[beyond], 1)
    return np.asarray(values)


def at_many_points(function: Smooth, x: Array, y: Array) -> Array:
    """Return a costly function(x, y), to about ten digits. Equal points get equal values.

    A box around the points is halved until the last coefficients of its Chebyshev series are
    negligible. A box with few points is not worth a series, and gets the function itself.
    """
    points, places = np.unique(x + 1j * y, return_inverse=True)
    return _in_a_box(function, points.real, points.imag)[:, places]


def _in_a_box(function: Smooth, x: Array, y: Array) -> Array:
    x_axis, y_axis = _Axis(x, _X_TERMS), _Axis(y, _Y_TERMS)
    if len(x) <= 2 * x_axis.n_terms * y_axis.n_terms:
        return function(x, y)
    grid_x, grid_y = np.meshgrid(x_axis.nodes, y_axis.nodes, indexing="ij")
    values = function(grid_x.ravel(), grid_y.ravel()).reshape(-1, *grid_x.shape)
    series = _to_series(x_axis.n_terms) @ values @ _to_series(y_axis.n_terms).T
    allowed = _TOLERANCE * (1 + np.abs(values).min(axis=(1, 2), keepdims=True))
    excess = np.nan_to_num(np.abs(series) / allowed, nan=np.inf)
    in_x = excess[:, -2:].max() if x_axis.n_terms > 1 else 0.0
    in_y = excess[:, :, -1].max() if y_axis.n_terms > 1 else 0.0

    found = np.empty((len(values), len(x)))
    if max(in_x, in_y) > 1:
        lower = x < x_axis.middle if in_x >= in_y else y < y_axis.middle
        if lower.all() or not lower.any():
            return function(x, y)
        for half in (lower, ~lower):
            found[:, half] = _in_a_box(function, x[half], y[half])
        return found
    for start in range(0, len(x), _POINTS_AT_ONCE):
        cut = slice(start, start + _POINTS_AT_ONCE)
        along_x = x_axis.polynomials(x[cut]) @ series
        found[:, cut] = np.einsum("onj,nj->on", along_x, y_axis.polynomials(y[cut]))
    return found


class _Axis:
    """One side of a box. It needs one term if all the points agree."""

    def __init__(self, values: Array, n_terms: int) -> None:
        low, high = values.min(), values.max()
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.n_terms = n_terms if self.half > 0 else 1

    @property
    def nodes(self) -> Array:
        return self.middle + self.half * chebyshev.chebpts1(self.n_terms)

    def polynomials(self, values: Array) -> Array:
        return chebyshev.chebvander((values - self.middle) / (self.half or 1.0), self.n_terms - 1)


@cache
def _to_series(n_terms: int) -> Array:
    """Return the map from the values at the nodes to the coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(n_terms), n_terms - 1))
