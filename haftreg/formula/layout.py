"""Decide how each variable of each term is coded, so that the columns span what R's do.

Think of a factor as the constant plus its contrasts. A term in which some factors have a column
for every level is then a sum of *components*: products in which each of those factors is either
left out or coded by its contrasts. A term takes the components that no earlier term has, and
merges them again where it can. So no column repeats the others, where R would show one as NA.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from haftreg.errors import DataError
from haftreg.formula.formulaic_adapter import Piece, Term

MOST_COEFFICIENTS = 5_000
MOST_CROSSED = 11
"""How many factors a term may cross without their margins."""

_Component = frozenset[str]


class TooWideError(DataError):
    """A design has too many columns. A search skips such a candidate."""


class Roles(NamedTuple):
    """The variables whose coding depends on the other terms."""

    spanning: frozenset[str]
    """Those whose full coding spans the constant."""
    factors: frozenset[str]
    """Those of them that R reduces to contrasts by its rule for margins."""
    flags: frozenset[str]
    """Those of the factors that are true or false."""
    centred: frozenset[str]
    """Those whose reduced coding is their full one less a constant: the natural splines."""


@lru_cache(maxsize=256)
def choose_pieces(
    terms: tuple[Term, ...], intercept: bool, roles: Roles
) -> Sequence[tuple[Piece, ...]]:
    """Choose each term's pieces."""
    layout, spanned = _span(terms, intercept, roles.spanning, roles.factors)
    flags = roles.flags
    in_full = {each for pieces in layout for piece in pieces for each, fewer in piece if not fewer}
    if flags and not roles.spanning.isdisjoint(in_full):
        # A flag keeps its one column if the others make up for it, as g does in `0 + flag + g`.
        narrow, covered = _span(terms, intercept, roles.spanning - flags, factors=frozenset())
        if covered == spanned:
            layout = [tuple(_reduced(piece, flags) for piece in pieces) for pieces in narrow]
    if roles.centred:
        return [tuple(_centre(piece, spanned, roles) for piece in pieces) for pieces in layout]
    return layout


def _span(
    terms: Sequence[Term], intercept: bool, spanning: Collection[str], factors: frozenset[str]
) -> tuple[list[tuple[Piece, ...]], set[_Component]]:
    """Return each term's pieces, and all the components that they hold."""
    spanned: set[_Component] = {frozenset()} if intercept else set()
    layout = []
    for term, contrasted in zip(terms, _contrasted(terms, intercept, factors), strict=True):
        full = [each for each in term if each in spanning and each not in contrasted]
        if len(full) > MOST_CROSSED:
            raise TooWideError(
                f"The term {':'.join(term)} crosses {len(full)} factors, more than the limit of "
                f"{MOST_CROSSED}. Cross fewer, or use interaction() for the cells that occur."
            )
        if len(spanned) > MOST_COEFFICIENTS:
            raise TooWideError(
                f"With the term {':'.join(term)}, the model would have more coefficients than the "
                f"limit of {MOST_COEFFICIENTS:,}. Use fewer terms, or cross fewer factors."
            )
        new = [each for each in _components(term, full) if each not in spanned]
        spanned.update(new)
        layout.append(_merge(term, new, spanning))
    return layout, spanned


def _contrasted(
    terms: Sequence[Term], intercept: bool, factors: Collection[str]
) -> Iterator[list[str]]:
    """Yield each term's factors that R codes by contrasts.

    They are those without which the term lies within an earlier one. With no intercept, the first
    term that has a factor stands in for it, and is coded in full.
    """
    holders: dict[str, int] = defaultdict(int)  # Bit i is set if term i has the variable.
    has_constant = intercept
    for i, term in enumerate(terms):
        own = [source for source in term if source in factors]
        if own and not has_constant:
            own, has_constant = [], True
        yield [factor for factor in own if _within_one(set(term) - {factor}, holders)]
        for source in term:
            holders[source] |= 1 << i


def _within_one(margin: set[str], holders: dict[str, int]) -> bool:
    common = -1  # Every bit is set.
    for source in margin:
        common &= holders[source]
    return common != 0


def _components(term: Term, full: Sequence[str]) -> Iterator[_Component]:
    variables = frozenset(term)
    for left_out in itertools.product((False, True), repeat=len(full)):
        yield variables.difference(itertools.compress(full, left_out))


def _merge(
    term: Term, components: list[_Component], spanning: Collection[str]
) -> tuple[Piece, ...]:
    """Join components by the rule: rest + rest:(contrasts of g) = rest:(all levels of g)."""
    pieces: dict[Piece, int] = {}
    for age, component in enumerate(sorted(components, key=len)):
        piece = tuple((source, source in spanning) for source in term if source in component)
        while pieces:
            rests = {_without(piece, {source}): source for source, reduced in piece if reduced}
            present = [rest for rest in rests if rest in pieces]
            if not present:
                break
            oldest = min(present, key=pieces.__getitem__)
            del pieces[oldest]
            piece = tuple((each, reduced and each != rests[oldest]) for each, reduced in piece)
        pieces[piece] = age
    return tuple(pieces)


def _without(piece: Piece, sources: Collection[str]) -> Piece:
    return tuple((source, reduced) for source, reduced in piece if source not in sources)


def _reduced(piece: Piece, sources: Collection[str]) -> Piece:
    return tuple((source, reduced or source in sources) for source, reduced in piece)


def _centre(piece: Piece, spanned: set[_Component], roles: Roles) -> Piece:
    """Centre each spline whose margins are in the model, where centring changes no fit."""
    term = tuple(source for source, _ in piece)
    full = [source for source, reduced in piece if source in roles.spanning and not reduced]
    centred: list[str] = []
    for spline in term:
        if spline in roles.centred:
            margin = tuple(source for source in term if source != spline)
            if spanned.issuperset(_components(margin, full + centred)):
                centred.append(spline)
    return _reduced(piece, centred)
