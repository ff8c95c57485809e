"""Which terms a search may add or drop."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from haftreg.design.sample import Sample, select_rows
from haftreg.errors import FormulaError, count, listing, warn
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import Formula, Side, Terms, split_formula, term_label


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
