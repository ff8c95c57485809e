"""What is said of the fitted rows. It holds no single row, so it can be saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.model.paths import observation_rows

Count = TypeVar("Count", int, float)


@dataclass(frozen=True)
class SampleSummary:
    """Counts and totals of the observations: the rows, or with `id` the subjects."""

    kinds: tuple[int, ...]
    """How many observations there are of each kind."""
    total_weight: float | None
    weights_name: str | None
    n_clusters: int | None
    n_late: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    log_times: float
    """The weighted sum of the events' log times, by which the two log-likelihoods differ."""
    span: tuple[float, float]
    """Round numbers that enclose the recorded times."""
    weighted_kinds: tuple[float, ...] | None = None
    """With weights, the total weight of each kind."""
    checksums: dict[str, float] = field(default_factory=dict)
    """Totals that tell one response from another. Models saved by 0.1.0 have none."""
    n_groups: int | None = None
    """The number of groups that have a random intercept."""
    n_pieces: int | None = None
    """With `id`, the number of rows that the subjects have between them."""
    watched_from: float | None = None
    """The first entry, rounded up, if it leaves over a tenth of the time axis unseen."""

    @classmethod
    def of(cls, sample: Sample) -> "SampleSummary":
        cases = observation_rows(sample)
        times, weights = cases.times, cases.weights
        exact = times.kind == EXACT
        events = times.time[exact]
        logs = np.log(events) if events.min(initial=1) > 0 else np.full(len(events), np.nan)
        first, last = min(0.0, times.time.min()), max(0.0, times.end.max())
        weighted_kinds = watched_from = None
        if times.entry is not None and times.entry.min() > max(first, 0.1 * last):
            watched_from = _round_up(times.entry.min())
        if weights is not None:
            weighted_kinds = tuple(np.bincount(times.kind, weights, minlength=4).tolist())
        return cls(
            kinds=tuple(np.bincount(times.kind, minlength=4).tolist()),
            total_weight=None if weights is None else float(weights.sum()),
            weights_name=sample.inputs.weights_name,
            n_clusters=None if sample.clusters is None else int(sample.clusters.max()) + 1,
            n_late=0 if times.entry is None else int(np.count_nonzero(times.entry > first)),
            dropped=sample.dropped,
            notes=sample.notes,
            log_times=float((logs if weights is None else logs * weights[exact]).sum()),
            span=(-_round_up(-first) + 0.0, _round_up(last)),
            weighted_kinds=weighted_kinds,
            watched_from=watched_from,
            checksums=checksums(times, weights),
            n_pieces=None if sample.subjects is None else len(sample),
            n_groups=None if sample.groups is None else int(sample.groups.max()) + 1,
        )

    @property
    def nobs(self) -> int:
        return sum(self.kinds)

    @property
    def unit(self) -> str:
        """What one observation is."""
        return "row" if self.n_pieces is None else "subject"

    @property
    def totals(self) -> Sequence[float]:
        """The weight of each kind, or else its count. A model that 0.1.0 saved has only that."""
        return self.weighted_kinds or self.kinds

    @property
    def bic_penalty(self) -> float:
        return math.log(self.total_weight or self.nobs)

    def on_both_scales(self, llf: float, family: Family) -> tuple[float, float]:
        """Turn a log-likelihood of the linear model's response into those of time and log time."""
        return (llf - self.log_times, llf) if family.log else (llf, llf + self.log_times)


def known_to_have_failed(kinds: Sequence[Count]) -> Count:
    """Total the events, whether their times are exact or only bounded."""
    return kinds[EXACT] + kinds[INTERVAL] + kinds[LEFT]


def checksums(times: Times, weights: Array | None) -> dict[str, float]:
    """Total the recorded times in a few ways, none of which depends on the order of the rows."""

    def total(values: Array) -> float:
        return float(values.sum() if weights is None else values @ weights)

    entry = 0.0
    if times.entry is not None:
        entry = total(np.where(np.isfinite(times.entry), times.entry, 0.0))
    return {
        "time": total(times.time),
        "upper": total(times.end),
        "entry": entry,
        "right_censored": total(times.time * (times.kind == RIGHT)),
        "left_censored": total(times.time * (times.kind == LEFT)),
    }


def _round_up(value: float) -> float:
    """Round up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return float(f"{math.ceil(value / unit) * unit:.2g}")
