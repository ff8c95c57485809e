"""The families of `dist=`: a law of the error, and the transform of time that follows it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions import generalized_gamma
from haftreg.distributions.flexible import FlexibleLaw
from haftreg.distributions.laws import EXTREME_VALUE, LOGISTIC, NORMAL, Law, student

_STEP = 0.01


@dataclass(frozen=True)
class Shape:
    """A third parameter of the error's law. It is the model's part `shape`."""

    symbol: str
    title: str
    law: Callable[[Any], Law]
    """The law at a value of the part's predictor: one number, or an array with one for each row."""
    starts: tuple[float, ...]
    """The values of the predictor that a fit starts from, the likeliest first."""
    takes_terms: bool = True
    """If not, the shape is one positive number, and its predictor is that number's logarithm."""
    limit: Law | None = None
    """The law that it tends to as the predictor grows, if a fit may end there."""
    largest: float = math.inf
    """A size of the predictor beyond which it has run away."""
    value_for: Callable[[Law], float | None] = lambda law: None
    """The predictor at which it is the law of another family, if it contains that law."""
    analytic_slopes: Mapping[str, Callable[..., tuple[Array, ...]]] = field(
        default_factory=dict, compare=False
    )
    """For any of the three kernels, a function that does the work of `with_slopes` exactly."""

    def with_slopes(self, kernel: str, shape: Any, r: Array) -> tuple[Array, ...]:
        """Return a kernel's h, u and v, and then dh/ds, du/ds and d2h/ds2 in the shape s.

        Without a closed form, as for the t distribution function, these are five-point
        differences, good to about 1e-9.
        """
        if kernel in self.analytic_slopes:
            return self.analytic_slopes[kernel](shape, r)
        far_down, down, centre, up, far_up = (
            np.array(getattr(self.law(shape + k * _STEP), kernel)(r)) for k in range(-2, 3)
        )
        h_slope, u_slope, _ = (8 * (up - down) - (far_up - far_down)) / (12 * _STEP)
        h_curvature, _, _ = (16 * (up + down) - (far_up + far_down) - 30 * centre) / (12 * _STEP**2)
        return *centre, h_slope, u_slope, h_curvature


class Intercepts(NamedTuple):
    """The law of each group's random intercept, as a quadrature rule: (group, node)."""

    nodes: Array
    weights: Array
    scores: Array
    """The slope of each log weight in each of the model's coefficients, along a third axis."""
    entry: Array | None = None
    """If given, the subject is known to reach this time, whatever the intercept."""

    def means(self, groups: Array) -> tuple[Array, Array]:
        """Return the mean intercepts of some groups, and their slopes in the coefficients."""
        terms = self.weights * self.nodes
        return terms.sum(axis=1)[groups], np.einsum("gk,gkj->gj", terms, self.scores)[groups]

    def quantiles(self, groups: Array, levels: Array) -> Array:
        """Return the node of each group at which its weights first add up to a level."""
        below = np.cumsum(self.weights, axis=1)[groups, :-1] < levels[:, None]
        return self.nodes[groups, below.sum(axis=1)]


@dataclass(frozen=True)
class Family:
    """A survival distribution. It has either one law, its `base`, or a `shape` to estimate.

    A `flexible` one bends its base, by a block of coefficients that stand in the shape's place.
    """

    title: str
    base: Law | None = None
    shape: Shape | None = None
    log: bool = True
    has_scale: bool = True
    flexible: FlexibleLaw | None = None
    intercepts: Intercepts | None = field(default=None, compare=False)
    """What is known of some groups' random intercepts, if predictions are for those groups."""

    def law(self, shape: Any = None) -> Law:
        """Return the error's law, at a value of the shape's predictor if there is one."""
        if self.flexible is not None:
            return self.flexible.at(shape).law
        if self.shape is not None:
            return self.shape.law(shape)
        assert self.base is not None
        return self.base

    def with_law(self, law: Law) -> "Family":
        """Fix the shape."""
        return replace(self, base=law, shape=None, flexible=None)

    def made_flexible(self, anchor: float | None = None) -> "Family":
        assert self.base is not None
        return replace(self, flexible=FlexibleLaw(self.base, anchor))

    @property
    def name(self) -> str:
        return self.title if self.flexible is None else f"{self.title} (flexible)"

    @property
    def is_weibull(self) -> bool:
        """The exponential is one too, of shape 1."""
        return self.log and self.base is EXTREME_VALUE and self.flexible is None

    @property
    def origin(self) -> float:
        """The earliest possible time."""
        return 0.0 if self.log else -math.inf

    def transform(self, time: Array) -> Array:
        """Take times to the scale of the linear model."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(time, 0.0)) if self.log else time

    def time(self, y: Array) -> Array:
        """Take values of the linear model back to time."""
        return np.exp(y) if self.log else y


DEGREES_OF_FREEDOM = Shape(
    symbol="df",
    title="degrees of freedom",
    law=lambda log_df: student(math.exp(log_df)),
    starts=(math.log(8.0),),
    takes_terms=False,
    limit=NORMAL,
    value_for=lambda law: law.mixing_df and math.log(law.mixing_df),
)


def _prentice(Q: Any) -> Law:
    return Law(
        density=partial(generalized_gamma.density, Q),
        survival=partial(generalized_gamma.survival, Q),
        cdf=partial(generalized_gamma.cdf, Q),
        inverse_survival=partial(generalized_gamma.inverse_survival, Q),
        log_mgf=partial(generalized_gamma.log_mgf, Q),
        likeliest_start=partial(generalized_gamma.likeliest_start, Q),
        mean=generalized_gamma.mean(Q),
        left_rate=generalized_gamma.left_rate(Q),
        right_rate=generalized_gamma.right_rate(Q),
    )


PRENTICE_Q = Shape(
    symbol="Q",
    title="Q (0 is the log-normal, 1 the Weibull)",
    law=_prentice,
    starts=(0.0, 1.0, -1.0),
    largest=20.0,
    value_for={NORMAL: 0.0, EXTREME_VALUE: 1.0}.get,
    analytic_slopes={
        "density": generalized_gamma.density_with_slopes,
        "survival": generalized_gamma.survival_with_slopes,
        "cdf": generalized_gamma.cdf_with_slopes,
    },
)

FAMILIES = {
    "lognormal": Family("Log-normal", NORMAL),
    "weibull": Family("Weibull", EXTREME_VALUE),
    "loglogistic": Family("Log-logistic", LOGISTIC),
    "exponential": Family("Exponential", EXTREME_VALUE, has_scale=False),
    "logt": Family("Log-t", shape=DEGREES_OF_FREEDOM),
    "gengamma": Family("Generalized gamma", shape=PRENTICE_Q),
    "gaussian": Family("Gaussian", NORMAL, log=False),
    "logistic": Family("Logistic", LOGISTIC, log=False),
    "t": Family("Student's t", shape=DEGREES_OF_FREEDOM, log=False),
}

_student = lru_cache(maxsize=64)(student)


def family_of(dist: str, t_df: float | None = None) -> Family:
    """Look up a family, with its degrees of freedom fixed if they are given."""
    if t_df is None:
        return FAMILIES[dist]
    return FAMILIES[dist].with_law(_student(t_df))
