"""Measure two runners by turns, so that a change in the machine's speed falls on both alike."""

import statistics
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from runners import Measure, Runner, UnavailableError

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 21
_SECONDS_PER_RACE = 10.0
_SECONDS_PER_TURN = 0.2


class Faster(NamedTuple):
    """The target that the other takes at least so many times as long as ours."""

    times: float

    def ratio(self, ours: float, other: float) -> float:
        return other / ours

    def is_met(self, ratio: float) -> bool:
        return ratio >= self.times

    def words(self, ratio: float) -> str:
        return f"{_figures(ratio)}x faster"

    def __str__(self) -> str:
        return f"{self.times:g}x faster"


class AtMost(NamedTuple):
    """The target that ours costs at most so many times the other."""

    times: float

    def ratio(self, ours: float, other: float) -> float:
        return ours / other

    def is_met(self, ratio: float) -> bool:
        return ratio <= self.times

    def words(self, ratio: float) -> str:
        return f"{_figures(ratio)}x"

    def __str__(self) -> str:
        return f"at most {self.times:g}x"


class Row(NamedTuple):
    """A line of the table. The names of its members are the headings."""

    case: str
    haftreg: str
    against: str
    ratio: str
    spread: str
    target: str


@dataclass(frozen=True)
class Race:
    """One of our runs against another run, with a target for their ratio."""

    case: str
    ours: Runner
    against: Runner
    target: Faster | AtMost
    agree_within: float | None = None
    """If given, the two must arrive at the same answer, to within this."""
    once: bool = False
    """Whether to make one run each with no warm-up, for a long job or a measure with no noise."""

    def run(self, rounds: int | None = None) -> Row:
        """Report the median of the rounds' ratios, with the lowest and the highest."""
        try:
            with self.against.start() as other, self.ours.start() as ours:
                if self.once:
                    pairs = [self._first_runs(ours, other)]
                else:
                    self._first_runs(ours, other)
                    pairs = _alternate(ours, other, rounds)
        except UnavailableError as error:
            return Row(self.case, "", str(error), "", "", f"{self.target}: skipped")
        ratios = [self.target.ratio(*pair) for pair in pairs]
        ratio = statistics.median(ratios)
        our_amount, other_amount = map(statistics.median, zip(*pairs, strict=True))
        spread = "one round"
        if len(ratios) > 1:
            spread = f"{_figures(min(ratios))} to {_figures(max(ratios))} in {len(ratios)} rounds"
        return Row(
            self.case,
            _with_unit(our_amount, self.ours.unit),
            f"{self.against.name}: {_with_unit(other_amount, self.against.unit)}",
            self.target.words(ratio),
            spread,
            f"{self.target}: {'met' if self.target.is_met(ratio) else 'MISSED'}",
        )

    def _first_runs(self, ours: Measure, other: Measure) -> tuple[float, float]:
        mine, theirs = ours(), other()
        if self.agree_within is not None:
            gap = np.abs(np.subtract(mine.answer, theirs.answer)).max()
            if not gap <= self.agree_within:
                raise RuntimeError(
                    f"{self.case}: {self.ours.name} reached {mine.answer}, "
                    f"but {self.against.name} reached {theirs.answer}."
                )
        return mine.amount, theirs.amount


def _alternate(ours: Measure, other: Measure, rounds: int | None) -> list[tuple[float, float]]:
    """Give each a turn in every round. They also take turns at going first."""
    pairs: list[tuple[float, float]] = []
    deadline = time.perf_counter() + _SECONDS_PER_RACE
    while len(pairs) < (rounds or _MOST_ROUNDS):
        if len(pairs) % 2 == 0:
            mine, theirs = _turn(ours), _turn(other)
        else:
            theirs, mine = _turn(other), _turn(ours)
        pairs.append((mine, theirs))
        if rounds is None and len(pairs) >= _FEWEST_ROUNDS and time.perf_counter() > deadline:
            break
    return pairs


def _turn(measure: Measure) -> float:
    """Repeat a quick run for a moment, and take the median."""
    deadline = time.perf_counter() + _SECONDS_PER_TURN
    amounts = [measure().amount]
    while time.perf_counter() < deadline:
        amounts.append(measure().amount)
    return statistics.median(amounts)


def _with_unit(amount: float, unit: str) -> str:
    if unit == "bytes":
        return f"{amount / 1e6:,.0f} MB"
    return f"{_figures(amount)} s" if amount >= 1 else f"{_figures(1000 * amount)} ms"


def _figures(number: float) -> str:
    """Write three significant figures, with no exponent."""
    return f"{float(f'{number:.3g}'):g}"
