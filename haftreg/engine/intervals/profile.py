"""The likelihood with one quantity held at a value psi: what a profile likelihood maximizes.

The quantity is a function of one row's predictors, and is held by a constraint c = 0. A step in
the other coordinates is followed by a move along one direction, back onto that surface.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.engine.likelihoods.problem import LIMITS, Problem
from haftreg.numerics.linear_algebra import inverse_root
from haftreg.numerics.newton import Objective, Point, Stop, halve_until

RowPredictors = Mapping[str, float]

_ON_SURFACE = 1e-7
"""A last Newton step towards c = 0, in standard errors, that leaves only rounding error."""


@dataclass(frozen=True)
class Constraint(ABC):
    """A function c of one row's predictors and of psi, which is zero where the quantity is psi."""

    columns: Mapping[str, Array]
    """The row's values of the user's columns, in each part that the quantity depends on."""
    offsets: RowPredictors

    @abstractmethod
    def value(self, predictors: RowPredictors) -> float:
        """Return the quantity itself: the psi at which c is zero."""

    @abstractmethod
    def gap(self, predictors: RowPredictors, psi: float) -> tuple[float, Array]:
        """Return c, and its gradient in the predictors, in the order of `columns`."""

    @abstractmethod
    def curvature(self, predictors: RowPredictors, psi: float, gradient: Array) -> Array:
        """Return the second derivatives of c in the predictors."""

    @abstractmethod
    def slope(self, predictors: RowPredictors, psi: float) -> float:
        """Return dc / dpsi."""

    @property
    def longest_first_step(self) -> float:
        return math.inf

    def pins(self, part: str) -> bool:
        """Say whether the quantity is a coefficient of a part."""
        return False


class CoefficientConstraint(Constraint):
    """A coefficient: the predictor of a row that has a one in its column, and zeros elsewhere."""

    def value(self, predictors: RowPredictors) -> float:
        (value,) = predictors.values()
        return value

    def gap(self, predictors: RowPredictors, psi: float) -> tuple[float, Array]:
        return self.value(predictors) - psi, np.ones(1)

    def curvature(self, predictors: RowPredictors, psi: float, gradient: Array) -> Array:
        return np.zeros((1, 1))

    def slope(self, predictors: RowPredictors, psi: float) -> float:
        return -1.0

    def pins(self, part: str) -> bool:
        return part in self.columns


def rough_covariance(problem: Problem, point: Point) -> Array:
    """Return about J^-1, which says how far the coordinates can move at little cost in likelihood.

    One is added to the information of the parts that have no units, so that a part that the data
    hardly fix is not sent far away.
    """
    ridge = np.ones(problem.size)
    ridge[problem.slices["location"]] = 0.0
    root = inverse_root(point.information + np.diag(ridge))
    if np.isfinite(root).all():
        return root @ root.T
    return np.diag(1 / (np.abs(point.information.diagonal()) + ridge))


def easiest_direction(covariance: Array, gradient: Array) -> Array:
    """Return the direction in which c rises at the least cost, one standard error long."""
    direction = covariance @ gradient
    return direction / np.sqrt(direction @ gradient)


class Surface:
    """A constraint in the coordinates of a problem. A part that this lacks is at its limit."""

    def __init__(self, problem: Problem, constraint: Constraint) -> None:
        self.problem, self.constraint = problem, constraint
        # The row's predictors are base + jacobian @ theta.
        self.jacobian = np.zeros((len(constraint.columns), problem.size))
        self.base = np.empty(len(constraint.columns))
        at_zero = problem.coefficients(np.zeros(problem.size))
        for k, (part, row) in enumerate(constraint.columns.items()):
            if part in problem.bases:
                self.jacobian[k, problem.slices[part]] = row @ problem.bases[part].to_user
                self.base[k] = np.nansum(row * at_zero[part]) + constraint.offsets.get(part, 0.0)
            else:
                self.base[k] = LIMITS[part]

    def predictors(self, theta: Array) -> RowPredictors:
        values = self.base + self.jacobian @ theta
        return dict(zip(self.constraint.columns, values.tolist(), strict=True))

    def gradient(self, theta: Array, psi: float) -> Array:
        """Return the gradient of c in the coordinates."""
        _, in_predictors = self.constraint.gap(self.predictors(theta), psi)
        return in_predictors @ self.jacobian

    def curvature(self, theta: Array, psi: float, slopes: Array) -> Array:
        """Return c's second derivatives in the coordinates, given its slopes in the predictors."""
        in_predictors = self.constraint.curvature(self.predictors(theta), psi, slopes)
        return self.jacobian.T @ in_predictors @ self.jacobian

    def log_determinant(self, point: Point, psi: float, multiplier: float) -> float:
        """Return log det J_rest at a maximum on the surface, with c as the remaining coordinate.

        With K the information of the Lagrangian, and g the gradient of c, it is minus the
        determinant of K bordered by g. It is NaN if the point is no maximum.
        """
        _, slopes = self.constraint.gap(self.predictors(point.theta), psi)
        K = point.information + multiplier * self.curvature(point.theta, psi, slopes)
        g = (slopes @ self.jacobian)[:, None]
        sign, log_size = np.linalg.slogdet(np.block([[K, g], [g.T, np.zeros((1, 1))]]))
        return float(log_size) if sign < 0 else math.nan

    def project(self, theta: Array, covariance: Array, psi: float) -> tuple[Array, Array] | None:
        """Move to c = 0 by Newton steps. Return that place, and c's gradient in the predictors."""
        value, gradient = self.constraint.gap(self.predictors(theta), psi)

        def is_nearer(step: Array) -> bool:
            nonlocal theta, value, gradient
            new_value, new_gradient = self.constraint.gap(self.predictors(theta + step), psi)
            if not abs(new_value) < abs(value):
                return False
            theta, value, gradient = theta + step, new_value, new_gradient
            return True

        for _ in range(30):
            direction = easiest_direction(covariance, gradient @ self.jacobian)
            length = -value / (gradient @ self.jacobian @ direction)
            if not math.isfinite(length):
                return None
            step = length * direction
            if abs(length) < _ON_SURFACE:
                return theta + step, gradient
            step /= max(1.0, self.problem.step_length(step) / 4)
            if halve_until(is_nearer, step, most=12) is None:
                return None
        return None


class Profile(Objective):
    """The likelihood on the surface c = 0, around a point `origin` of it.

    Its coordinates are changes in all of the problem's but one, whose place `direction` takes.
    """

    def __init__(self, surface: Surface, psi: float, origin: Array, covariance: Array) -> None:
        self.surface, self.psi, self.origin = surface, psi, origin
        gradient = surface.gradient(origin, psi)
        self.direction = easiest_direction(covariance, gradient)
        self._along = np.outer(self.direction, self.direction)  # It allows moves that way alone.
        replaced = np.argmax(np.abs(self.direction * gradient))
        self.axes = np.delete(np.eye(len(origin)), replaced, axis=1)
        self._tangents = self._tangents_to(gradient)
        self._curvature_at = np.full(len(surface.base), np.nan)
        self._known_curvature = np.empty((0, 0))
        self._latest: tuple[Point, float] | None = None

    def _tangents_to(self, gradient: Array) -> Array:
        """Return d theta / d coordinates, where c has a given gradient."""
        back = (gradient @ self.axes) / (gradient @ self.direction)
        return self.axes - np.outer(self.direction, back)

    def _lift(self, theta: Array) -> tuple[Array, Array] | None:
        return self.surface.project(self.origin + self._tangents @ theta, self._along, self.psi)

    def value(self, theta: Array) -> float:
        found = self._lift(theta)
        return -math.inf if found is None else self.surface.problem.value(found[0])

    def evaluate(self, theta: Array) -> Point:
        surface, found = self.surface, self._lift(theta)
        if found is None:
            return Point.undefined(theta)
        place, in_predictors = found
        whole, gradient = surface.problem.evaluate(place), in_predictors @ surface.jacobian
        # On a curved surface the information is that of the Lagrangian, l - multiplier * c.
        multiplier = (whole.score @ self.direction) / (gradient @ self.direction)
        information = whole.information + multiplier * self._curvature(place, in_predictors)
        tangents = self._tangents_to(gradient)
        self._latest = whole, float(multiplier)
        return Point(
            theta, whole.value, whole.score @ tangents, tangents.T @ information @ tangents
        )

    def _curvature(self, place: Array, gradient: Array) -> Array:
        """Return c's second derivatives in theta, anew only if its gradient has moved."""
        if not (np.abs(gradient - self._curvature_at) <= 0.1 * np.abs(gradient)).all():
            self._curvature_at = gradient
            self._known_curvature = self.surface.curvature(place, self.psi, gradient)
        return self._known_curvature

    def whole(self, point: Point) -> tuple[Point, float]:
        """Return a point of finite likelihood as the problem sees it, and Lagrange's multiplier."""
        if self._latest is None or self._latest[0].value != point.value:
            self.evaluate(point.theta)
        assert self._latest is not None
        return self._latest

    def step_length(self, step: Array) -> float:
        return self.surface.problem.step_length(self._tangents @ step)

    def boundary(self, point: Point) -> Stop | None:
        """Stop where the problem would, unless it is psi itself that has gone far."""
        if not math.isfinite(point.value):
            return Stop.STALLED
        problem, (whole, _) = self.surface.problem, self.whole(point)
        stop = problem.boundary(whole)
        if stop in (Stop.AT_LIMIT, Stop.RUNAWAY):
            part = problem.part_at_limit(whole) or "shape"
            return None if self.surface.constraint.pins(part) else stop
        return stop
