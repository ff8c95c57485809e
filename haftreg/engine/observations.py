"""What is known of each row's response, on the scale of the linear model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from haftreg._types import Array

# The kinds of row. The two that are bounded on both sides come first.
EXACT, INTERVAL, RIGHT, LEFT = range(4)

Groups = list[tuple[int, slice | Array]]
"""Each kind that is present, with the rows that are of it."""


@dataclass(frozen=True)
class Observations:
    """Responses, weights and offsets. A member that no row needs is None."""

    kind: Array
    y: Array
    """The value, the one bound, or the lower end of an interval."""
    width: Array | None = None
    """Kept apart from `y`, so that a narrow interval loses no digits."""
    entry: Array | None = None
    """Minus infinity for a row that is watched from the start."""
    weights: Array | None = None
    offsets: Mapping[str, Array] = field(default_factory=dict)
    """The known share of each part's predictor, where it has one."""

    def take(self, rows: Array | slice) -> "Observations":
        width, entry, weights = (
            None if values is None else values[rows]
            for values in (self.width, self.entry, self.weights)
        )
        offsets = {part: values[rows] for part, values in self.offsets.items()}
        return Observations(self.kind[rows], self.y[rows], width, entry, weights, offsets)

    def groups(self) -> Groups:
        """Find the rows of each kind, as a slice where they stand together."""
        found: Groups = []
        for kind in (EXACT, INTERVAL, RIGHT, LEFT):
            rows = np.flatnonzero(self.kind == kind)
            if len(rows):
                together = rows[-1] - rows[0] + 1 == len(rows)
                found.append((kind, slice(int(rows[0]), int(rows[-1]) + 1) if together else rows))
        return found
