"""What the optimizer asks of the function that it maximizes."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

from haftreg._types import Array


class Point(NamedTuple):
    """An objective's value and derivatives at the coordinates `theta`."""

    theta: Array
    llf: float
    score: Array
    information: Array
    """Minus the matrix of second derivatives."""
    precision: float = 1.0
    """The largest 1 / sigma of any row."""


class Stop(Enum):
    """Why a climb ended."""

    STATIONARY = auto()
    ITERATIONS = auto()
    STALLED = auto()
    COLLAPSED = auto()
    """Some row's sigma is as good as zero."""
    RUNAWAY = auto()
    """A shape has left the range in which it means anything."""
    AT_LIMIT = auto()
    """A part has run to where the model is a simpler one, as the t's df do to the normal."""


class Objective(ABC):
    """Anything with a value, a score and an information. The other methods guide the steps."""

    @abstractmethod
    def evaluate(self, theta: Array) -> Point: ...

    def loglik(self, theta: Array) -> float:
        """Return the value alone."""
        return self.evaluate(theta).llf

    def reach(self, step: Array) -> float:
        """Measure a step, with 1 as the longest over which the derivatives can be trusted."""
        return 0.0

    def boundary(self, point: Point) -> Stop | None:
        """Say whether a point lies where there is no use in going on."""
        return None

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        """Say whether a step moves the model but little.

        On the way to an infinite estimate the gains vanish, but the steps do not.
        """
        return True
