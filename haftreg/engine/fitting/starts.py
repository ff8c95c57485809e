"""Where a fit starts, and where else it tries when the likelihood may have several maxima."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from haftreg._types import Array
from haftreg.distributions.families import Shape
from haftreg.distributions.laws import EXTREME_VALUE, NORMAL
from haftreg.engine.likelihoods.problem import LIMITS, Problem
from haftreg.engine.observations import RIGHT

_FEW_EVENTS_PER_PARAMETER = 10

_HEAVY_CENSORING = 1 / 3
"""A share of events below which the censored rows, whose terms are not concave, prevail."""
_TILT = 2.0
_MOST_TILTED_COLUMNS = 4


def is_regular(problem: Problem) -> bool:
    """Say whether one start is enough, so that a maximum found from anywhere is the fit.

    With log-concave rows and a constant scale, the log-likelihood is concave in beta / sigma and
    1 / sigma. With a varying scale it is not, but it is nearly quadratic if events are plentiful.
    """
    return problem.is_log_concave and (not _scale_varies(problem) or has_ample_events(problem))


def has_ample_events(problem: Problem) -> bool:
    rows = problem.rows
    is_heavily_censored = rows.n_events < _HEAVY_CENSORING * rows.n * rows.mean_weight
    return not is_heavily_censored and not has_few_events(problem)


def has_few_events(problem: Problem) -> bool:
    return problem.rows.n_events < _FEW_EVENTS_PER_PARAMETER * problem.size


def _scale_varies(problem: Problem) -> bool:
    return len(problem.bases["scale"].matrix) > 0 and "scale" not in problem.constant_parts


def weak_parts(problem: Problem) -> set[str]:
    """Name the parts that only the tail of the data can settle: a cured fraction, and Q."""
    shape = problem.family.shape
    has_q = shape is not None and shape.takes_terms
    return problem.bases.keys() & ({"cure", "shape"} if has_q else {"cure"})


def is_weakly_identified(problem: Problem) -> bool:
    return bool(weak_parts(problem)) or (_scale_varies(problem) and has_few_events(problem))


def cold_start(problem: Problem) -> Array:
    """Start from least squares on the recorded values, with every other part constant."""
    if "cure" not in problem.bases:
        return _from_least_squares(problem, None)
    # Take most of the censored to be cured.
    theta = _from_least_squares(problem, np.where(problem.rows.all.kind == RIGHT, 0.05, 1.0))
    return with_constant(problem, theta, "cure", logit(0.85 * _censored_share(problem)))


def other_starts(problem: Problem, first: Array) -> Iterator[Array]:
    """Yield fixed starts that change one part at a time, given where the first start led."""
    if problem.family.shape is not None and len(problem.bases["shape"].matrix):
        yield from _with_other_shapes(problem, first)
    if "cure" in problem.bases:
        theta = _from_least_squares(problem, None)
        for share in (0.5, 0.1):
            yield with_constant(problem, theta, "cure", logit(share * _censored_share(problem)))
    if _scale_varies(problem) and has_few_events(problem):
        yield from _with_other_scales(problem, first)


class Contained(NamedTuple):
    """A model that a problem contains, and the value at which it holds any part that it lacks."""

    problem: Problem
    fixed: dict[str, float]


def contained_models(problem: Problem) -> Iterator[Contained]:
    """Yield the models that are one step simpler: a part's terms go, or a constant part goes."""
    for part, basis in problem.bases.items():
        if part != "location" and len(basis.matrix) > 1 and _spans_a_constant(problem, part):
            yield Contained(problem.with_constant(part), {})
    if "cure" in problem.constant_parts:
        yield Contained(problem.without("cure"), {})
    shape = problem.family.shape
    if shape is not None and "shape" in problem.constant_parts:
        for law in (NORMAL, EXTREME_VALUE):
            value = shape.value_for(law)
            if value is not None:
                fixed_law = replace(problem.without("shape"), family=problem.family.with_law(law))
                yield Contained(fixed_law, {"shape": value})


def _spans_a_constant(problem: Problem, part: str) -> bool:
    fitted = problem.least_squares(part, np.ones(problem.rows.n)) @ problem.bases[part].matrix
    return bool(np.abs(fitted - 1).max() < 1e-6)


def from_contained(
    problem: Problem, simpler: Problem, theta: Array, fixed: dict[str, float]
) -> Array:
    """Express a simpler model's fit in a problem's coordinates. A part at its limit starts near."""
    start = np.zeros(problem.size)
    for part, basis in problem.bases.items():
        if part not in simpler.bases:
            value = fixed.get(part, LIMITS[part])
            value = value if math.isfinite(value) else problem.near_limit(part)
            start = with_constant(problem, start, part, value)
        elif len(simpler.bases[part].matrix) == len(basis.matrix):
            start[problem.slices[part]] = theta[simpler.slices[part]]
        else:
            level = theta[simpler.slices[part]] @ simpler.bases[part].matrix
            start[problem.slices[part]] = problem.least_squares(part, level)
    return start


def with_constant(problem: Problem, theta: Array, part: str, value: float) -> Array:
    """Give every row one value of a part's predictor, as nearly as its columns allow."""
    theta = theta.copy()
    if part in problem.constant_parts:
        theta[problem.slices[part]] = value
    else:
        wanted = np.full(problem.rows.n, value) - problem.rows.all.offsets.get(part, 0.0)
        theta[problem.slices[part]] = problem.least_squares(part, wanted)
    return theta


def _from_least_squares(problem: Problem, weights: Array | None) -> Array:
    y, theta = problem.rows.all.midpoints, np.zeros(problem.size)
    theta[problem.slices["location"]] = problem.least_squares("location", y, weights)
    residuals = y - problem.predictor("location", theta)
    if weights is not None:
        residuals = residuals[weights == weights.max()]
    sigma = max(float(residuals.std()), 1e-6 * problem.rows.spread)
    if not problem.has_ecm:
        # Newton steps crawl where a row lies far out in an exponential tail.
        sigma = max(sigma, float(np.abs(residuals).max()) / 4)
    theta = with_constant(problem, theta, "scale", 2 * math.log(sigma))
    if problem.family.shape is not None:
        theta = with_constant(problem, theta, "shape", problem.family.shape.starts[0])
    return theta


def _censored_share(problem: Problem) -> float:
    return max(float(np.mean(problem.rows.all.kind == RIGHT)), 0.02)


def _with_other_shapes(problem: Problem, theta: Array) -> Iterator[Array]:
    """Change the shape, and move the location and the scale to keep the quartiles in place."""
    shape = problem.family.shape
    assert shape is not None
    now = float(np.median(problem.predictor("shape", theta)))
    values = list(shape.starts[1:])
    if shape.largest < math.inf and abs(now) > max(np.abs(shape.starts)):
        values.append(math.copysign(shape.largest / 2, now))  # Is it higher still, further out?
    if not values:
        return
    sigma = np.exp(problem.predictor("scale", theta) / 2)
    low, high = _quartiles(shape, round(now, 1))
    for value in values:
        new_low, new_high = _quartiles(shape, value)
        stretch = (high - low) / (new_high - new_low)
        moved = with_constant(problem, theta, "shape", value)
        for part, change in (
            ("location", sigma * (low - stretch * new_low)),
            ("scale", np.full(len(sigma), 2 * math.log(stretch))),
        ):
            moved[problem.slices[part]] += problem.least_squares(part, change)
        yield moved


@lru_cache(maxsize=1024)
def _quartiles(shape: Shape, value: float) -> Array:
    return shape.law(value).inverse_survival(np.log([0.75, 0.25]))


def _with_other_scales(problem: Problem, theta: Array) -> Iterator[Array]:
    """Tilt the scale each way along each of its columns, and refit the location to match.

    Another maximum is another choice of which rows to fit closely and which to call noisy.
    """
    y, cut = problem.rows.all.midpoints, problem.slices["scale"]
    level = float(problem.predictor("scale", theta).mean())
    flat = with_constant(problem, theta, "scale", level)
    varying = [column for column in problem.bases["scale"].matrix if np.ptp(column)]
    for column in varying[:_MOST_TILTED_COLUMNS]:
        for sign in (1, -1):
            tilted = flat.copy()
            tilted[cut] += problem.least_squares("scale", sign * _TILT * column)
            weights = np.exp(level - problem.predictor("scale", tilted))
            tilted[problem.slices["location"]] = problem.least_squares("location", y, weights)
            yield tilted
