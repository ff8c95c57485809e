"""Multiply out R's operators on terms: `+`, `-`, `*`, `/`, `%in%`, `:` and `^`."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from haftreg.errors import FormulaError
from haftreg.formula.formulaic_adapter import Term

MOST_TERMS = 100_000
"""How many terms one part, or a search's scope, may expand to."""
MOST_PRODUCTS = 500_000
"""How many pairs of terms may be multiplied on the way."""

DOT = "."


class Chain(NamedTuple):
    """Operands joined from left to right. Each link is an operator and the operand after it."""

    first: "Node"
    links: tuple[tuple[str, "Node"], ...]


class Power(NamedTuple):
    base: "Node"
    exponent: int


Node = Chain | Power | str | None
"""A string is a variable's source or the dot, and None is no terms."""

_TermSet = dict[frozenset[str], Term]
"""Terms in order, by their variables: `a:b` and `b:a` are one term, spelt as it first came."""


def expand(
    node: Chain, dot: Iterable[Term], start: Iterable[Term], repeated: Collection[str]
) -> list[Term]:
    """Return a sum's terms, lowest order first, after adding it to the terms in `start`.

    `repeated` are the variables that are written more than once.
    """
    expansion = _Expansion(_term_set(dot), repeated)
    return sorted(expansion.follow(_term_set(start), node.links).values(), key=len)


def _term_set(terms: Iterable[Term]) -> _TermSet:
    return {frozenset(term): term for term in terms}


class _Expansion:
    def __init__(self, dot: _TermSet, repeated: Collection[str]) -> None:
        self.dot, self.repeated = dot, repeated
        self.n_products = 0

    def terms(self, node: Node) -> _TermSet:
        if node is None:
            return {}
        if isinstance(node, str):
            return dict(self.dot) if node == DOT else _term_set([(node,)])
        if isinstance(node, Chain):
            return self.follow(self.terms(node.first), node.links)
        base = power = self.terms(node.base)
        for _ in range(node.exponent - 1):
            lower, power = power, self.cross(power, base)
            if len(power) == len(lower):
                break
        return power

    def follow(self, left: _TermSet, links: Iterable[tuple[str, Node]]) -> _TermSet:
        for operator, operand in links:
            right = self.terms(operand)
            if operator == "+":
                _add(left, right)
            elif operator in ("-", "+-"):
                if operator == "+-" and not left.keys().isdisjoint(right):
                    raise FormulaError("R ignores a term after '+ -'. To remove it, write '-'.")
                for variables in right:
                    left.pop(variables, None)
            elif operator == ":":
                left = self.cross(left, right)
            elif operator == "*":
                products = self.cross(left, right)
                _add(left, right)
                _add(left, products)
            elif operator == "/":
                _add(left, self.cross(_all_in_one(left), right))
            else:
                left = self.nest(left, _all_in_one(right))
        return left

    def nest(self, inner: _TermSet, outer: _TermSet) -> _TermSet:
        """Apply `%in%`. As in R, `b %in% a` is named `b:a`, but `a:b` in a model with `a`."""
        if all(source in self.repeated for term in outer for source in term):
            return self.cross(outer, inner)
        return self.cross(inner, outer)

    def cross(self, left: _TermSet, right: _TermSet) -> _TermSet:
        self.n_products += len(left) * len(right)
        if self.n_products > MOST_PRODUCTS:
            raise FormulaError(
                f"It makes too many terms: it takes more products than the limit of "
                f"{MOST_PRODUCTS:,}. Use fewer variables or a lower power."
            )
        products: _TermSet = {}
        for variables, term in left.items():
            for others, other in right.items():
                joined = variables | others
                if joined not in products:
                    products[joined] = (*term, *(each for each in other if each not in variables))
            _check_count(products)
        return products


def _all_in_one(terms: _TermSet) -> _TermSet:
    variables = tuple(dict.fromkeys(source for term in terms.values() for source in term))
    return _term_set([variables] if variables else [])


def _add(terms: _TermSet, more: _TermSet) -> None:
    for variables, term in more.items():
        terms.setdefault(variables, term)
    _check_count(terms)


def _check_count(terms: _TermSet) -> None:
    if len(terms) > MOST_TERMS:
        raise FormulaError(
            f"It makes too many terms, more than the limit of {MOST_TERMS:,}. "
            "Use fewer variables, or a power such as (a + b + c)^2 in place of a*b*c."
        )
