"""The stepwise search, for any kind of model that can score a formula."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from haftreg.errors import check_between, check_choice, check_whole
from haftreg.formula.syntax import Formula
from haftreg.model import Move, Trail
from haftreg.selection.scope import Change, Scope
from haftreg.work import progress_bar

_TIE = 1e-7


class Score(NamedTuple):
    """A fit, as far as a search cares."""

    llf: float
    n_params: int
    n_aliased: int = 0
    failure: str | None = None
    llf_log: float = math.nan

    def criterion(self, penalty: float) -> float:
        """A fit with no finite estimate loses to any that has one."""
        return math.inf if self.failure else penalty * self.n_params - 2 * self.llf


class Scorer(Protocol):
    """Fits formulas to one set of rows."""

    bic_penalty: float

    def settle(self, formula: Formula) -> Score:
        """Fit exactly, and take this formula as the one that candidates differ from."""

    def score(self, formula: Formula) -> Score:
        """Fit a candidate, well enough to rank it."""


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
    current = scorer.settle(formula)
    moves: list[Move] = []
    skipped: dict[tuple[str, str], str] = {}
    with progress_bar(rules.progress, "Stepwise search", " fits") as bar:
        while len(moves) != rules.max_steps:
            changes = [*scope.drops(formula)] * (rules.direction != "forward")
            changes += [*scope.adds(formula)] * (rules.direction != "backward")
            ranked: list[tuple[float, Change]] = []
            for change in changes:
                score = scorer.score(change.apply(formula))
                reason = reason_to_skip(score, current)
                if reason is None:
                    ranked.append((score.criterion(penalty), change))
                else:
                    skipped[change.part, change.label] = reason
                bar.update()
            taken = _first_to_hold(ranked, formula, current, scorer, penalty, skipped)
            if taken is None:
                break
            change, current = taken
            formula = change.apply(formula)
            aic_log = 2 * current.n_params - 2 * current.llf_log
            criteria = (current.criterion(2), aic_log, current.criterion(scorer.bic_penalty))
            moves.append(
                Move(change.action, change.part, change.label, current.n_params, *criteria)
            )
            bar.set_postfix_str(f"{change.action} {change.label}", refresh=False)
    return formula, Trail(tuple(moves), tuple((*key, why) for key, why in skipped.items()))


def _first_to_hold(
    ranked: list[tuple[float, Change]],
    formula: Formula,
    current: Score,
    scorer: Scorer,
    penalty: float,
    skipped: dict[tuple[str, str], str],
) -> tuple[Change, Score] | None:
    """Refit the best candidates exactly, and return the first that still beats the current one."""
    for value, change in sorted(ranked, key=lambda pair: pair[0]):
        # A tie goes to the smaller model, so an aliased term leaves and nothing cycles.
        bar = current.criterion(penalty) + (_TIE if change.action == "drop" else -2 * _TIE)
        if not value < bar:
            continue
        exact = scorer.settle(change.apply(formula))
        if exact.failure is not None:
            skipped[change.part, change.label] = exact.failure
        elif exact.criterion(penalty) < bar:
            return change, exact
    return None
