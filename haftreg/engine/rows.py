"""The rows of a fit, in the order and the blocks in which the engine works on them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.engine.basis import BLOCK, Basis, make_basis, standardize
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT, Groups, Observations


class Block(NamedTuple):
    cut: slice
    rows: Observations
    groups: Groups


class SortedRows:
    """Observations sorted by kind and cut into blocks, to be shared among fits.

    The location offset and a constant `shift` are taken out of the response, and the weights
    are divided by their mean, so that the tolerances mean the same for all data.
    """

    def __init__(self, observations: Observations, centred: bool) -> None:
        self.order = np.argsort(observations.kind, kind="stable")
        rows = observations.take(self.order)
        offset = rows.offsets.get("location", 0.0)
        y = rows.y - offset
        self.shift = float(y.mean()) if centred else 0.0
        self.resolution = float(np.abs(y).max()) * 1e-14
        y -= self.shift
        self.mean_weight = 1.0 if rows.weights is None else float(rows.weights.mean())
        self.all = replace(
            rows,
            y=y,
            entry=None if rows.entry is None else rows.entry - offset - self.shift,
            weights=None if rows.weights is None else rows.weights / self.mean_weight,
            offsets={part: x for part, x in rows.offsets.items() if part != "location"},
        )
        self.n = len(y)
        self.n_bounded = int(np.searchsorted(rows.kind, INTERVAL, side="right"))
        self.spread = float(y.std()) or 1.0
        # A row in an interval tells as much as an event, and so do a left and a right bound.
        counts = np.bincount(rows.kind, self.all.weights, minlength=4) * self.mean_weight
        self.n_events = float(counts[EXACT] + counts[INTERVAL] + min(counts[LEFT], counts[RIGHT]))
        self.blocks = []
        for start in range(0, self.n, BLOCK):
            cut = slice(start, start + BLOCK)
            some = self.all.take(cut)
            self.blocks.append(Block(cut, some, some.groups()))

    def basis(self, columns: Sequence[Array]) -> Basis:
        standard = standardize(columns, self.order, has_intercept(columns))
        return make_basis(standard, self.n_bounded)

    def bases(self, columns: Mapping[str, Sequence[Array]]) -> dict[str, Basis]:
        """Find each part's basis, once for all the parts that share one sequence of columns."""
        distinct = {id(each): each for each in columns.values()}
        found = {key: self.basis(each) for key, each in distinct.items()}
        return {part: found[id(each)] for part, each in columns.items()}


def has_intercept(columns: Sequence[Array]) -> bool:
    return len(columns) > 0 and columns[0][0] == 1 and bool((columns[0] == 1).all())
