"""Quadratic penalties on coefficients, and any objective less such a penalty.

Every penalty is diagonal: a term's columns are chosen to make it so.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.numerics.newton import Objective, Point, Stop


class Penalty(NamedTuple):
    """The penalty lam sum_j weights_j b_j^2 / 2, on some of a part's coefficients."""

    columns: Array
    weights: Array
    lam: float = 1.0
    is_fixed: bool = False
    """Whether the user gave `lam`. If not, the data choose it."""


@dataclass(frozen=True)
class Penalized(Objective):
    """An objective less theta' P theta / 2."""

    objective: Objective
    diagonal: Array
    """The diagonal of P."""

    def value(self, theta: Array) -> float:
        return self.objective.value(theta) - float(self.diagonal @ theta**2) / 2

    def evaluate(self, theta: Array) -> Point:
        point = self.objective.evaluate(theta)
        return point._replace(
            value=point.value - float(self.diagonal @ theta**2) / 2,
            score=point.score - self.diagonal * theta,
            information=point.information + np.diag(self.diagonal),
        )

    def step_length(self, step: Array) -> float:
        return self.objective.step_length(step)

    def boundary(self, point: Point) -> Stop | None:
        return self.objective.boundary(point)

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        return self.objective.is_short(point, step, tol)
