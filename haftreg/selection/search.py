"""The stepwise search, for any kind of model that can score a formula."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from haftreg.errors import check_between, check_choice, check_whole
from haftreg.formula.syntax import Formula
from haftreg.model.model import Move, SearchHistory
from haftreg.runtime import one_thread, progress_bar
from haftreg.selection.scope import Change, Scope

_TIE = 1e-7
_WORST = 1e12
"""The criterion of a starting model with no finite estimate, which any other beats."""


class Score(NamedTuple):
    """A fit, as far as a search cares."""

    llf: float
    n_params: int
    n_aliased: int = 0
    failure: str | None = None
    llf_log: float = math.nan
    at_limit: tuple[str, ...] = ()
    """The parts that ran to their limits."""

    def criterion(self, penalty: float) -> float:
        return _WORST if self.failure else penalty * self.n_params - 2 * self.llf


class Scorer(Protocol):
    """Fits formulas to one set of rows."""

    bic_penalty: float
    roughness: float
    """How far off the criterion of a fit that is not exact can be."""

    def settle(self, formula: Formula) -> Score:
        """Fit exactly, and take this formula as the one that candidates differ from."""

    def score(self, formula: Formula, exact: bool) -> Score:
        """Fit a candidate."""

    def at_best(self, changes: list[Change]) -> Mapping[Change, Score]:
        """Bound the scores of any changes that are sure to have a fit, without fitting them."""


@dataclass(frozen=True)
class Rules:
    """The user's settings for a search."""

    direction: str
    criterion: str | float
    max_steps: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_choice("direction", self.direction, ("both", "forward", "backward"))
        if isinstance(self.criterion, str):
            check_choice("criterion", self.criterion, ("aic", "bic"))
        elif self.criterion != 0:
            check_between("criterion", self.criterion, 0)
        if self.max_steps is not None:
            check_whole("max_steps", self.max_steps, 0)


def reason_to_skip(candidate: Score, current: Score) -> str | None:
    if candidate.failure is None and candidate.n_aliased > current.n_aliased:
        return "It has aliased columns: constant, or combinations of others."
    return candidate.failure


def search(
    formula: Formula, scope: Scope, scorer: Scorer, rules: Rules
) -> tuple[Formula, SearchHistory]:
    """Take the best single change, until none lowers the criterion."""
    named = {"aic": 2.0, "bic": scorer.bic_penalty}
    penalty = named[rules.criterion] if isinstance(rules.criterion, str) else rules.criterion
    moves: list[Move] = []
    skipped: dict[tuple[str, str], str] = {}
    aliased: set[Change] = set()  # Such an addition stays aliased until some term leaves.

    def gain(change: Change, exact: bool) -> float:
        score = scorer.score(change.apply(formula), exact)
        reason = reason_to_skip(score, current)
        bar.update()
        if reason is not None:
            skipped[change.part, change.label] = reason
            if change.action == "add" and score.n_aliased > current.n_aliased:
                aliased.add(change)
            return -math.inf
        return gain_from(change, score)

    def gain_from(change: Change, score: Score) -> float:
        # A tie goes to the smaller model, so an aliased term leaves and nothing cycles.
        tie = _TIE if change.action == "drop" else -2 * _TIE
        return current.criterion(penalty) - score.criterion(penalty) + tie

    with one_thread(), progress_bar(rules.progress, "Stepwise search", " fits") as bar:
        current = scorer.settle(formula)
        while len(moves) != rules.max_steps:
            changes: list[Change] = []
            if rules.direction != "forward":
                changes += scope.drops(formula)
            if rules.direction != "backward":
                changes += [change for change in scope.adds(formula) if change not in aliased]
            bounds = scorer.at_best(changes)
            most = {change: gain_from(change, score) for change, score in bounds.items()}
            change = _best(changes, most, gain, scorer.roughness)
            if change is None:
                break
            if change.action == "drop":
                aliased.clear()
            formula = change.apply(formula)
            current = scorer.settle(formula)
            aic, bic = current.criterion(2), current.criterion(scorer.bic_penalty)
            aic_log = 2 * current.n_params - 2 * current.llf_log
            moves.append(
                Move(change.action, change.part, change.label, current.n_params, aic, aic_log, bic)
            )
            bar.set_postfix_str(f"{change.action} {change.label}", refresh=False)
    return formula, SearchHistory(tuple(moves), tuple((*key, why) for key, why in skipped.items()))


def _best(
    changes: list[Change],
    bounds: Mapping[Change, float],
    gain: Callable[..., float],
    roughness: float,
) -> Change | None:
    """Bound each change's gain, by a rough fit if need be. Fit exactly those that could win."""
    at_most = {
        change: bounds[change] if change in bounds else gain(change, exact=False) + roughness
        for change in changes
    }
    exact: dict[Change, float] = {}
    for change in sorted(changes, key=at_most.__getitem__, reverse=True):
        if at_most[change] <= max([0.0, *exact.values()]):
            break
        if change in bounds:
            at_most[change] = gain(change, exact=False) + roughness
        if at_most[change] > max([0.0, *exact.values()]):
            exact[change] = gain(change, exact=True)
    best = max(exact, key=exact.__getitem__, default=None)
    return best if best is not None and exact[best] > 0 else None
