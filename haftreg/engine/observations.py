"""What is known of each row's response, and the order in which the engine works on the rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from haftreg._types import Array
from haftreg.numerics.linear_algebra import BLOCK

Dataclass = TypeVar("Dataclass")

# The kinds of row. The two that are bounded on both sides come first.
EXACT, INTERVAL, RIGHT, LEFT = range(4)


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
        return take_rows(self, rows)

    def repeat(self, count: int) -> "Observations":
        """Take each row several times running."""
        if count == 1:
            return self
        return _map_arrays(self, lambda values: values.repeat(count))

    @property
    def midpoints(self) -> Array:
        """One value for each row: `y`, or the middle of an interval."""
        return self.y if self.width is None else self.y + self.width / 2

    @cached_property
    def by_kind(self) -> list[tuple[int, slice | Array]]:
        """Each kind that is present, with its rows: a slice, if the rows are sorted by kind."""
        kinds = (EXACT, INTERVAL, RIGHT, LEFT)
        if (self.kind[1:] < self.kind[:-1]).any():
            return [(k, np.flatnonzero(self.kind == k)) for k in kinds if (self.kind == k).any()]
        edges = np.searchsorted(self.kind, np.arange(5, dtype=self.kind.dtype)).tolist()
        return [(k, slice(edges[k], edges[k + 1])) for k in kinds if edges[k] < edges[k + 1]]

    @cached_property
    def at_entry(self) -> tuple[Array, "Observations"] | None:
        """The places of the rows that enter late, and those rows as if censored at their entry.

        Delayed entry divides a likelihood by the likelihood of these.
        """
        if self.entry is None or not np.isfinite(self.entry).any():
            return None
        late = np.flatnonzero(np.isfinite(self.entry))
        return late, Observations(np.full(len(late), RIGHT, dtype=np.int8), self.entry[late])


def take_rows(record: Dataclass, rows: Array | slice) -> Dataclass:
    """Keep some rows of a dataclass whose arrays have a value for each row."""
    return _map_arrays(record, lambda values: values[rows])


def _map_arrays(record: Any, change: Callable[[Array], Array]) -> Any:
    """Change every array in a dataclass, so that a field that is added later cannot be missed."""
    if isinstance(record, np.ndarray):
        return change(record)
    if isinstance(record, dict):
        return {key: _map_arrays(value, change) for key, value in record.items()}
    if is_dataclass(record):
        values = (getattr(record, each.name) for each in fields(record))
        make: Any = type(record)
        return make(*(_map_arrays(value, change) for value in values))
    return record


class RowBlock(NamedTuple):
    """A run of the sorted rows."""

    cut: slice
    rows: Observations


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
        counts = np.bincount(rows.kind, self.all.weights, minlength=4) * self.mean_weight
        self.n_events = effective_events(counts)
        cuts = (slice(start, start + BLOCK) for start in range(0, self.n, BLOCK))
        self.blocks = [RowBlock(cut, self.all.take(cut)) for cut in cuts]


def effective_events(counts: Sequence[float] | Array) -> float:
    """Total the events, given a count of each kind.

    A row in an interval tells as much as an event, and so do a left and a right bound together.
    """
    return float(counts[EXACT] + counts[INTERVAL] + min(counts[LEFT], counts[RIGHT]))


def rows_in_runs(starts: Array, sizes: Array) -> Array:
    """List the rows of some runs, one run after another, given each one's first row and size."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
