"""The stepwise search, for any kind of model that can score a formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from haftreg.errors import check_between, check_choice, check_whole
from haftreg.formula.syntax import Formula
from haftreg.model.trail import Move, Trail
from haftreg.runtime.tasks import progress_bar
from haftreg.runtime.threads import one_thread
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


def search(formula: Formula, scope: Scope, scorer: Scorer, rules: Rules) -> tuple[Formula, Trail]:
    """Take the best single change, until none lowers the criterion."""
    named = {"aic": 2.0, "bic": scorer.bic_penalty}
    penalty = named[rules.criterion] if isinstance(rules.criterion, str) else rules.criterion
    moves: list[Move] = []
    skipped: dict[tuple[str, str], str] = {}

    def gain(change: Change, exact: bool) -> float:
        score = scorer.score(change.apply(formula), exact)
        reason = reason_to_skip(score, current)
        bar.update()
        if reason is not None:
            skipped[change.part, change.label] = reason
            return -math.inf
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
                changes += scope.adds(formula)
            change = _best(changes, gain, scorer.roughness)
            if change is None:
                break
            formula = change.apply(formula)
            current = scorer.settle(formula)
            aic, bic = current.criterion(2), current.criterion(scorer.bic_penalty)
            aic_log = 2 * current.n_params - 2 * current.llf_log
            moves.append(
                Move(change.action, change.part, change.label, current.n_params, aic, aic_log, bic)
            )
            bar.set_postfix_str(f"{change.action} {change.label}", refresh=False)
    return formula, Trail(tuple(moves), tuple((*key, why) for key, why in skipped.items()))


def _best(
    changes: list[Change], gain: Callable[[Change, bool], float], roughness: float
) -> Change | None:
    """Rank the changes by rough fits, and decide among the leaders by exact ones."""
    rough = {change: gain(change, False) for change in changes}
    best, most = None, 0.0
    for change in sorted(changes, key=rough.__getitem__, reverse=True):
        if rough[change] + roughness <= most:
            break
        exact = gain(change, True) if roughness else rough[change]
        if exact > most:
            best, most = change, exact
    return best
