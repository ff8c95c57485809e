"""What is known of each row apart from its covariates: its time, its weight and its groups."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.observations import EXACT, INTERVAL, RIGHT, Observations, take_rows

_TIME_TOLERANCE = 1e-9
"""Two times that differ by less than this share of their size are one time."""


@dataclass(frozen=True)
class Times:
    """The response on the user's clock."""

    kind: Array
    time: Array
    """The time, the one bound, or the lower end of an interval."""
    upper: Array | None = None
    """Equal to `time` except in an interval."""
    entry: Array | None = None

    def take(self, rows: Array) -> "Times":
        return take_rows(self, rows)

    @property
    def end(self) -> Array:
        """The upper end of an interval, and any other row's time."""
        return self.time if self.upper is None else self.upper

    @property
    def is_right_censored(self) -> bool:
        return bool(((self.kind == EXACT) | (self.kind == RIGHT)).all())

    def with_ties_merged(self, *, may_empty: bool = False) -> "Times":
        """Make times that differ only by rounding equal, so that they can be compared exactly.

        An interval keeps a width, and an exit stays after its entry. With `may_empty`, a censored
        exit may fall on its entry, for a caller that drops such rows.
        """
        time, upper, entry = _merge_ties([self.time, self.upper, self.entry])
        assert time is not None
        if upper is not None:
            upper = np.where((self.kind == INTERVAL) & (upper == time), self.end, upper)
        if entry is not None:
            shortest = np.min(time, where=time > 0, initial=np.inf)
            is_zero = entry >= -_TIME_TOLERANCE * time
            is_zero &= (entry <= _TIME_TOLERANCE * shortest) & (time > 0)
            entry = np.where(is_zero, 0.0, entry)
            emptied = (entry == time) & (self.time > self.entry)
            if may_empty:
                emptied &= self.kind == EXACT
            time = np.where(emptied, self.time, time)
        return Times(self.kind, time, upper, entry)

    def observations(self, family: Family) -> Observations:
        """Take the times to the scale of the linear model."""
        width = None
        if self.upper is not None:
            width = self.upper - self.time
            width = np.log1p(width / self.time) if family.log else width
        entry = None if self.entry is None else family.transform(self.entry)
        if entry is not None and not np.isfinite(entry).any():
            entry = None
        return Observations(self.kind, family.transform(self.time), width, entry)


@dataclass(frozen=True)
class Cases:
    """Some rows as arrays alone. Clusters, groups and subjects are codes that count from zero."""

    times: Times
    weights: Array | None
    clusters: Array | None
    groups: Array | None
    """Each row's group of the random intercept."""
    subjects: Array | None

    def __len__(self) -> int:
        return len(self.times.time)

    @property
    def cases(self) -> "Cases":
        """These arrays, without whatever a subclass adds to them."""
        return Cases(*(getattr(self, each.name) for each in fields(Cases)))

    def take(self, rows: Array) -> "Cases":
        """Keep some rows, and number their clusters, groups and subjects afresh."""
        taken = take_rows(self.cases, rows)
        clusters, groups, subjects = (
            None if codes is None else np.unique(codes, return_inverse=True)[1]
            for codes in (taken.clusters, taken.groups, taken.subjects)
        )
        return replace(taken, clusters=clusters, groups=groups, subjects=subjects)

    @property
    def case_weights(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def units(self) -> Array:
        """Codes of the independent units: the clusters, groups or subjects, or else the rows."""
        for codes in (self.clusters, self.groups, self.subjects):
            if codes is not None:
                return codes
        return np.arange(len(self))

    def has_counts(self, is_sandwich: bool) -> bool:
        """Say whether each weight is a number of copies of its row.

        Fractions are no counts, and with sandwich errors the weights may be sampling weights.
        """
        return not is_sandwich and not (self.case_weights % 1).any()

    def counts(self, is_sandwich: bool) -> Array:
        """Return how many rows each row stands for."""
        return self.case_weights if self.has_counts(is_sandwich) else np.ones(len(self))

    def units_unless_counts(self, is_sandwich: bool) -> Array | None:
        """Return `units`, or None if the rows are independent and their weights count them."""
        units = self.units
        return units if is_sandwich or units.max() + 1 < len(self) else None

    def differences(self, other: "Cases", origin: float) -> dict[str, Array]:
        """Mark the rows that differ from as many others, in each respect in which some do.

        A row with no entry time enters at `origin`.
        """
        ours, theirs = self.times, other.times
        entry, other_entry = (origin if t.entry is None else t.entry for t in (ours, theirs))
        found = {
            "times": (ours.time != theirs.time) | (ours.end != theirs.end),
            "entry times": np.broadcast_to(entry != other_entry, len(self)),
            "statuses": ours.kind != theirs.kind,
            "weights": self.case_weights != other.case_weights,
        }
        return {respect: rows for respect, rows in found.items() if rows.any()}


def _merge_ties(columns: list[Array | None]) -> list[Array | None]:
    """Replace each run of nearly equal times, over all the columns, by the first of the run.

    The tolerance is relative to each time, so short times stay apart beside long ones. Where the
    range of the times is smaller, as with timestamps, it is relative to that.
    """
    times = np.concatenate([column for column in columns if column is not None])
    times.sort()
    times = np.append(times[:1], times[1:][times[1:] > times[:-1]])
    times = times[np.isfinite(times) & (times != 0)]
    if len(times) < 2:
        return columns
    sizes = np.minimum(np.abs(times[1:]), times[-1] - times[0])
    tied = np.flatnonzero(np.diff(times) <= _TIME_TOLERANCE * sizes) + 1
    if not len(tied):
        return columns
    starts_run = np.diff(tied, prepend=-1) > 1
    firsts = times[tied[starts_run] - 1][np.cumsum(starts_run) - 1]
    moved = pd.Index(times[tied])

    def merged(column: Array) -> Array:
        places = moved.get_indexer(column)
        return np.where(places < 0, column, firsts[places])

    return [None if column is None else merged(column) for column in columns]


def follow_exactly(entry: Array, time: Array, subjects: Array | None) -> bool:
    """Say whether each row starts afresh or at the last row's exit, so none needs joining."""
    afresh = entry == 0
    if subjects is not None:
        steps = np.diff(subjects, prepend=-1)
        if (steps >= 0).all():  # In this order, a subject's first row takes up no other.
            afresh |= (steps > 0) & (entry > _TIME_TOLERANCE * time) & (entry < time)
    return bool((afresh | (entry == np.roll(time, 1))).all())
