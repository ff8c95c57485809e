"""The stepwise search, for any kind of model: which terms may move, and which move is best."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from haftreg.design.sample import Sample, select_rows
from haftreg.errors import (
    FormulaError,
    check_between,
    check_choice,
    check_whole,
    count,
    listing,
    warn,
)
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import Formula, Side, Terms, split_formula, term_label
from haftreg.model.model import Move, SearchHistory
from haftreg.runtime import one_thread, progress_bar


class Change(NamedTuple):
    """Adding a term to a part, or dropping it."""

    action: str
    part: str
    term: Term

    @property
    def label(self) -> str:
        return term_label(self.term)

    def apply(self, formula: Formula) -> Formula:
        side: Terms = formula.part(self.part)
        others = [term for term in side.terms if term != self.term]
        terms = sorted([*others, self.term], key=len) if self.action == "add" else others
        return formula.with_part(self.part, replace(side, terms=tuple(terms)))


@dataclass(frozen=True)
class Scope:
    """The most terms that each searched part may have, and the terms that must stay."""

    upper: Mapping[str, tuple[Term, ...]]
    keep: Mapping[str, tuple[Term, ...]]

    @property
    def sources(self) -> list[str]:
        return [source for terms in self.upper.values() for term in terms for source in term]

    def largest(self, formula: Formula) -> Formula:
        """Return the formula with every term in scope."""
        for part, terms in self.upper.items():
            formula = formula.with_part(part, replace(formula.part(part), terms=terms))
        return formula

    def drops(self, formula: Formula) -> Iterator[Change]:
        """Yield each term that is no margin of another."""
        for part in self.upper:
            present = formula.part(part).terms
            kept = [set(term) for term in self.keep.get(part, ())]
            for term in present:
                if set(term) not in kept and not any(set(term) < set(other) for other in present):
                    yield Change("drop", part, term)

    def adds(self, formula: Formula) -> Iterator[Change]:
        """Yield each absent term whose margins are present."""
        for part, terms in self.upper.items():
            present = {frozenset(term) for term in formula.part(part).terms}
            for term in terms:
                if frozenset(term) not in present and present.issuperset(margins(term)):
                    yield Change("add", part, term)

    def rows(
        self, formula: Formula, sample: Sample, namespace: Mapping[str, Any], log: bool
    ) -> Sample:
        """Fix the rows once, over every variable in scope."""
        if all(source in sample.expressions for source in self.sources):
            return sample
        fixed = select_rows(sample.fixed_inputs(), formula, namespace, log, self.sources)
        if len(fixed) < len(sample):
            names = [name for name in fixed.gaps if name not in sample.gaps]
            warn(
                f"Dropped {count(len(sample) - len(fixed), 'row')} with missing values in "
                f"{listing(names)}, so that all the "
                f"candidates are fitted to the same {count(len(fixed), 'row')}."
            )
        return fixed


def margins(term: Term) -> list[frozenset[str]]:
    return [frozenset(term) - {source} for source in term] if term[1:] else []


def is_hierarchical(terms: Terms) -> bool:
    """Say whether a part has an intercept and every margin, so no term's coding can change."""
    present = {frozenset(term) for term in terms.terms}
    return terms.intercept and all(present.issuperset(margins(term)) for term in terms.terms)


def read_scope(formula: Formula, upper: Mapping[str, str | None], keep: str | None) -> Scope:
    """Read the scopes of some parts. With none given, each is searched among its own terms."""
    given = {part: text for part, text in upper.items() if text is not None}
    scopes = {}
    if "cure" in given and "cure" not in formula.parts:
        raise FormulaError(
            "The model has no cured fraction to select terms for. "
            "Add one first, with update('cure ~ 1')."
        )
    own = {part: "." for part in upper if part in formula.parts}
    for part, text in (given or own).items():
        response, sides = split_formula(text, partial=True)
        if response is not None or len(sides) > 1:
            raise FormulaError(f"The {part} scope is one list of terms, with no bar, not {text!r}.")
        current: Terms = formula.part(part)
        found = {
            frozenset(term): term for term in (*_terms(sides["location"], current), *current.terms)
        }
        orphans = [
            term_label(term)
            for term in found.values()
            if term not in current.terms and not found.keys() >= set(margins(term))
        ]
        if orphans:
            raise FormulaError(
                f"The {part} scope has {listing(orphans)} without all its margins, so it could "
                "never enter. Write a*b for a:b with its margins."
            )
        scopes[part] = tuple(found.values())
    return Scope(scopes, {} if keep is None else _read_keep(formula, keep))


def _read_keep(formula: Formula, text: str) -> dict[str, tuple[Term, ...]]:
    kept = {}
    for part, side in split_formula(text, partial=True).sides.items():
        current: Terms = formula.part(part)
        kept[part] = _terms(side, current)
        present = [set(term) for term in current.terms]
        absent = [term_label(term) for term in kept[part] if set(term) not in present]
        if absent:
            raise FormulaError(
                f"`keep` has {listing(absent)}, which the starting model's {part} lacks. "
                "Add it with update() first."
            )
    return kept


def _terms(side: Side, current: Terms) -> tuple[Term, ...]:
    terms = side.terms(lambda: current)
    new = [special for special in terms.specials if special not in current.specials]
    if new:
        raise FormulaError(
            f"{listing(new)} cannot be selected. Put it in the starting model, "
            "or use C(g) in the scale's scope in place of strata(g)."
        )
    return terms.terms


TIE = 1e-7
_WORST = 1e12
"""The criterion of a starting model with no finite estimate, which any other beats."""


class Score(NamedTuple):
    """A fit, as far as a search cares."""

    llf: float
    n_params: float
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
    tie: float
    """A difference in the criterion that is within the error of exact fits."""

    def settle(self, formula: Formula) -> Score:
        """Fit exactly, and take this formula as the one that candidates differ from."""

    def score(self, formula: Formula, exact: bool) -> Score:
        """Fit a candidate."""

    def at_best(self, changes: list[Change]) -> Mapping[Change, Score]:
        """Bound the scores of any changes that are sure to have a fit, without fitting them."""


AnyScorer = TypeVar("AnyScorer", bound=Scorer)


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


class SearchPlan(NamedTuple):
    """What a search was asked to do, so that it can be repeated on other rows."""

    start: Formula
    upper: Mapping[str, str | None]
    keep: str | None
    rules: Rules
    sources: tuple[str, ...]
    """Every variable that it read."""
    terms: tuple[tuple[str, Term], ...]
    """Every part and term that its choice could have."""

    @classmethod
    def of(
        cls,
        start: Formula,
        upper: Mapping[str, str | None],
        keep: str | None,
        rules: Rules,
        sample: Sample,
    ) -> "SearchPlan":
        largest = read_scope(start, upper, keep).largest(start).parts
        terms = tuple((part, term) for part in largest for term in largest[part].terms)
        return cls(start, upper, keep, rules, tuple(sample.expressions), terms)

    def added_to(self, history: SearchHistory, earlier: SearchHistory | None) -> SearchHistory:
        """Note this plan in its own history, after those of any search that chose its start."""
        return replace(history, plans=(*plans_of(earlier), self))


def plans_of(history: SearchHistory | None) -> tuple[SearchPlan, ...]:
    """Return the searches that chose a fit, if any did."""
    return () if history is None else history.plans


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
        tie = scorer.tie if change.action == "drop" else -2 * scorer.tie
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


def repeat(
    plans: Sequence[SearchPlan], scorer_for: Callable[[Formula], AnyScorer]
) -> tuple[Formula, AnyScorer]:
    """Make some searches again, each from where the last ended, on the rows of new scorers.

    Return the choice, and the scorer that has settled on it.
    """
    formula = plans[0].start
    for plan in plans:
        scope, scorer = read_scope(formula, plan.upper, plan.keep), scorer_for(formula)
        formula, _ = search(formula, scope, scorer, replace(plan.rules, progress=False))
    return formula, scorer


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
