"""A family's law G, bent by an increasing spline: P(eps <= e) = G(h(e)).

With cubic B-splines B_j at equally spaced centres, h'(e) = sum_j exp(d_j) B_j(e). The first and the
last B_j take in those beyond them, so h is a straight line in each tail. At an anchor e0,
h(e0) = e0 and sum_j d_j B_j(e0) = 0, which leaves the location and the scale their intercepts.

The coefficients are the differences d_(j+1) - d_j. Where they are all zero, h(e) = e.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.laws import Law
from haftreg.numerics.roots import find_roots

N_CENTRES = 20
N_COEFFICIENTS = N_CENTRES - 1
PREDICTORS = tuple(f"shape[{j}]" for j in range(N_COEFFICIENTS))
"""In a prediction, each coefficient is a constant predictor of its own."""

_TAIL = 0.001
"""The centres run from this quantile of G to the opposite one."""


@lru_cache(maxsize=64)
def _splines(base: Law) -> tuple[Array, Any]:
    """Return the centres, and the integrals of the B_j as one piecewise polynomial."""
    from scipy.interpolate import BSpline, PPoly

    first, last = base.inverse_survival(np.log([1 - _TAIL, _TAIL]))
    knots = first + (last - first) / (N_CENTRES - 1) * np.arange(-4, N_CENTRES + 4)
    # Two more B-splines on each side are counted with the first and the last.
    owners = np.eye(N_CENTRES)[np.clip(np.arange(-2, N_CENTRES + 2), 0, N_CENTRES - 1)]
    pieces = [PPoly.from_spline(BSpline(knots, own, 3)).c[:, 3:-3] for own in owners.T]
    return knots[4:-4], PPoly(np.stack(pieces, axis=-1), knots[3:-3]).antiderivative()


@dataclass(frozen=True)
class FlexibleLaw:
    """All the laws that one family's law can be bent into."""

    base: Law
    anchor: float | None = None
    """e0. It is None until a fit has chosen it, and counts as zero until then."""

    @property
    def centres(self) -> Array:
        return _splines(self.base)[0]

    @cached_property
    def to_log_slopes(self) -> Array:
        """The matrix that takes the coefficients to d."""
        sums = np.tri(N_CENTRES, N_COEFFICIENTS, -1)
        return sums - _splines(self.base)[1](self.anchor or 0.0, 1) @ sums

    @cached_property
    def integrals_at_anchor(self) -> Array:
        return _splines(self.base)[1](self.anchor or 0.0)

    def at(self, coefficients: Array) -> "BentLaw":
        return BentLaw(self, np.exp(self.to_log_slopes @ coefficients))


class Slopes(NamedTuple):
    """A log probability t(r), and its derivatives in d, which run along the last axis."""

    value: Array
    u: Array
    """-dt / dr"""
    score: Array
    """dt / dd"""
    cross: Array
    """d2t / dr dd"""
    squares: list[tuple[Array, Array]]
    """Weights w and vectors x, with -d2t / dd dd' = sum w xx' - diag(score)."""


@dataclass(frozen=True)
class BentLaw:
    """One of those laws."""

    flexible: FlexibleLaw
    slopes: Array
    """exp(d_j)"""

    @cached_property
    def law(self) -> Law:
        base = self.flexible.base
        return Law(
            density=partial(self._kernel, "density"),
            survival=partial(self._kernel, "survival"),
            cdf=partial(self._kernel, "cdf"),
            inverse_survival=lambda log_s: self._inverse(base.inverse_survival(log_s)),
            log_mgf=None,
            mean=None if np.isfinite(base.mean) else np.nan,
            left_rate=base.left_rate * self.slopes[0],
            right_rate=base.right_rate * self.slopes[-1],
            likeliest_start=self._likeliest_start,
            mode=self._mode,
        )

    @cached_property
    def _spline(self) -> Any:
        """h, between the outermost knots."""
        integrals, e0 = _splines(self.flexible.base)[1], self.flexible.anchor or 0.0
        spline = integrals.construct_fast(integrals.c @ self.slopes, integrals.x)
        spline.c[-1] += e0 - self.flexible.integrals_at_anchor @ self.slopes
        return spline

    def _split(self, r: Array) -> tuple[Array, Array]:
        """Return the nearest point between the outermost knots, and the distance beyond it."""
        inside = np.clip(r, self._spline.x[0], self._spline.x[-1])
        return inside, np.clip(r - inside, -1e300, 1e300)

    def _h(self, r: Array) -> tuple[Array, Array, Array, Array]:
        """Return h and its first three derivatives."""
        inside, beyond = self._split(r)
        h, first, second, third = (self._spline(inside, order) for order in range(4))
        is_curved = beyond == 0
        return h + beyond * first, first, second * is_curved, third * is_curved

    def _kernel(self, name: str, r: Array) -> tuple[Array, Array, Array]:
        """Apply the chain rule to G's own kernel. A density also has the term log h'."""
        z, first, second, third = self._h(r)
        t, u, v = getattr(self.flexible.base, name)(z)
        u, v = u * first, v * first**2 + np.where(second == 0, 0.0, u * second)
        if name != "density":
            return t, u, v
        return t + np.log(first), u - second / first, v - third / first + (second / first) ** 2

    def with_slopes(self, name: str, r: Array) -> Slopes:
        """Differentiate a kernel in d."""
        integrals, e0 = _splines(self.flexible.base)[1], self.flexible.anchor or 0.0
        inside, beyond = self._split(r)
        # Below, A is dh / dd, and B is d log h' / dd.
        A, B = integrals(inside) - self.flexible.integrals_at_anchor, integrals(inside, 1)
        outside = beyond != 0
        A[outside] += beyond[outside, None] * B[outside]
        A *= self.slopes
        B *= self.slopes
        z, first = e0 + A.sum(axis=-1), B.sum(axis=-1)
        B /= first[..., None]
        t, u, v = getattr(self.flexible.base, name)(z)
        score = -u[..., None] * A
        cross = -(v * first)[..., None] * A - (u * first)[..., None] * B
        if name != "density":
            return Slopes(t, u * first, score, cross, [(v, A)])
        C = integrals(inside, 2) * self.slopes / first[..., None]
        ratio = C.sum(axis=-1)  # h'' / h'
        cross += C - ratio[..., None] * B
        squares = [(v, A), (np.ones(r.shape), B)]
        return Slopes(t + np.log(first), u * first - ratio, score + B, cross, squares)

    def kernel_with_slopes(self, name: str, r: Array) -> tuple[Array, ...]:
        """Return a kernel's h, u and v, and then dh and du as (coefficient, ...)."""
        found, T = self.with_slopes(name, r), self.flexible.to_log_slopes
        h_slope, u_slope = (np.moveaxis(x @ T, -1, 0) for x in (found.score, -found.cross))
        return *self._kernel(name, r), h_slope, u_slope

    def _inverse(self, z: Array) -> Array:
        """Solve h(r) = z, from a start that is exact in the straight tails."""
        knots, target = self._spline.x, np.ravel(z)
        values = self._spline(knots)
        start = np.interp(target, values, knots)
        start += np.minimum(target - values[0], 0) / self.slopes[0]
        start += np.maximum(target - values[-1], 0) / self.slopes[-1]
        curved = np.flatnonzero((values[0] < target) & (target < values[-1]))

        def excess(r: Array, at: Array) -> tuple[Array, Array, float]:
            return self._spline(r) - target[curved[at]], self._spline(r, 1), 1e-9

        start[curved] = find_roots(excess, start[curved], low=knots[0], high=knots[-1])
        return start.reshape(np.shape(z))

    def _mode(self) -> float:
        return float(self._highest(lambda r: self.law.density(r)[0], np.zeros(1))[0])

    def _likeliest_start(self, width: Array) -> Array:
        widths, places = np.unique(width, return_inverse=True)

        def chance(start: Array) -> Array:
            alive = [np.exp(self.law.survival(start + each)[0]) for each in (0, widths[:, None])]
            return alive[0] - alive[1]

        starts = self._highest(chance, widths)
        return np.where(widths < 1e-5, self._mode() - widths / 2, starts)[places]

    def _highest(self, function: Callable[[Array], Array], widths: Array) -> Array:
        """Search finer and finer grids for each width, since the density can have several peaks."""
        low, high = self.law.inverse_survival(np.log([1 - _TAIL, _TAIL]))
        best, half = (low + high - widths) / 2, (high - low + widths) / 2
        for n_points in (201, *[21] * 6):
            grid = best[:, None] + half[:, None] * np.linspace(-1, 1, n_points)
            best = grid[np.arange(len(grid)), function(grid).argmax(axis=1)]
            half = 2 * half / (n_points - 1)
        return best
