"""Read the terms of one part of a formula, and multiply out R's operators on them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from haftreg.errors import FormulaError
from haftreg.formula.expression import call_of, parse_expression, source_of
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.tokens import Cursor, Token, unquote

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


RANDOM_EFFECTS = (
    "The one random effect is an intercept for one grouping, added to the location, as in "
    "'Surv(time, status) ~ rx + (1 | litter)'. For other dependence, use cluster(id)."
)

_POWERS = ("^", "**")
_OPERATORS = ("+", "-", "*", "/", ":", "%in%", *_POWERS)
_TESTS = ("==", "!=", "<", "<=", ">", ">=", "!", "&", "&&")
_BARS = ("|", "||")
_AS_FACTOR = ("factor", "as.factor", "C")


class Sum(NamedTuple):
    """All that is written in one part."""

    tree: Chain
    uses: Counter[str]
    """How often each variable is written, and the dot."""
    intercept: bool | None
    """None if neither 0 nor 1 is written."""
    groups: dict[str, str]
    """The grouping of a random intercept, under "+" if it is added and "-" if it is removed."""


def read_sum(text: str, tokens: list[Token], end: int, *, is_location: bool) -> Sum:
    """Read a part's tokens, which stop at the position `end` of the text."""
    parser = _TermParser(text, tokens, end)
    tree = parser.sum(outermost=True)
    if parser.groups and not is_location:
        bar = next(token for token in tokens if token.text == "|")
        raise parser.error(RANDOM_EFFECTS, bar)
    return Sum(tree, parser.uses, parser.intercept, parser.groups)


class _TermParser(Cursor):
    """Each method reads one level of R's operators, from the loosest to the tightest."""

    def __init__(self, text: str, tokens: list[Token], end: int) -> None:
        super().__init__(text, tokens, end)
        self.uses: Counter[str] = Counter()
        self.intercept: bool | None = None
        self.groups: dict[str, str] = {}

    def sum(self, *, outermost: bool) -> Chain:
        links: list[tuple[str, Node]] = []
        while not links or self.word in ("+", "-"):
            sign = self.sign()
            if outermost and self.word in ("0", "1") and self.ahead(1) in ("+", "-", ""):
                self.intercept = (self.take().text == "1") == (sign == "+")
                links.append(("+", None))
            elif outermost and (columns := self.grouping_ahead()):
                self.random_intercept("+" if sign == "+" else "-", columns)
                links.append(("+", None))
            else:
                links.append((sign, self.product()))
        if self.word != ("" if outermost else ")"):
            raise self.misplaced()
        return Chain(None, tuple(links))

    def sign(self) -> str:
        """Read the signs before a term as "+", "-" or "+-"."""
        plus = False
        while self.skip("+"):
            plus = True
        if self.skip("-"):
            return "+-" if plus else "-"
        return "+"

    def product(self) -> Node:
        return self.chain(("*", "/"), self.nesting)

    def nesting(self) -> Node:
        start = self.position
        node = self.chain(("%in%",), self.interaction)
        match node:
            case Chain(str(tested), [("%in%", str(values))]) if call_of(values)[0] == "c":
                # Values cannot hold a term, so `g %in% c(1, 2)` can only be the test.
                self.uses -= Counter([tested, values])
                return self.variable(f"I({self.text_from(start)})")
        return node

    def interaction(self) -> Node:
        return self.chain((":",), self.power)

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        first, links = operand(), []
        while self.word in operators:
            links.append((self.take().text, operand()))
        return Chain(first, tuple(links)) if links else first

    def power(self) -> Node:
        base = self.operand()
        if self.word not in _POWERS:
            return base
        self.take()
        if not (self.word.isdecimal() and int(self.word) > 0) or self.ahead(1) in _POWERS:
            raise self.error(
                "A power of terms must be a positive whole number. Put arithmetic in I()."
            )
        return Power(base, int(self.take().text))

    def operand(self) -> Node:
        start = self.position
        if self.skip(DOT):
            self.uses[DOT] += 1
            return DOT
        if self.word == "(":
            return self.brackets()
        if self.word == "{":
            self.skip_brackets()
            inside = self.text_from(start).removeprefix("{").removesuffix("}")
            return self.variable(f"I({inside})")
        if self.kind in ("name", "quoted"):
            self.take()
            while self.word in ("(", "[") or self.at_attribute():
                if self.kind == "open":
                    self.skip_brackets()
                else:
                    self.take()
            return self.variable(self.text_from(start))
        if self.kind == "number":
            raise self.error(
                "Only a lone 0 or 1, for the intercept, is a term. Put arithmetic in I()."
            )
        if self.at_end:
            raise self.error("A term is missing here. Write 1 for an intercept alone.")
        if self.word in (*_OPERATORS, ")"):
            raise self.error(f"A term is missing before {self.word!r}.")
        raise self.misplaced()

    def brackets(self) -> Node:
        """Read terms in brackets, or a test such as `(age > 60)`, which is one variable."""
        start, depth = self.position, self.tokens[self.position].depth
        self.skip_brackets()
        inside = self.tokens[start : self.position]
        own = [token for token in inside if token.depth == depth + 1]
        bar = next((token for token in own if token.text in _BARS), None)
        if bar is not None:
            # `(x > 0 | z > 0)` is a test, but `(x | litter)` is a random slope.
            before = {token.text for token in inside if token.start < bar.start}
            if before.isdisjoint([*_TESTS, "%in%", "is.na"]):
                problem = f"{RANDOM_EFFECTS} The bar before the scale goes outside all brackets."
                raise self.error(problem, bar)
        if any(token.text in (*_TESTS, *_BARS) for token in own):
            return self.variable(f"I{self.text_from(start)}")
        self.position = start + 1
        node = self.sum(outermost=False)
        self.take()
        return node

    def variable(self, code: str) -> str:
        source = source_of(parse_expression(code))
        self.uses[source] += 1
        return source

    def at_attribute(self) -> bool:
        """Say whether a `.method` follows at once on what came before."""
        if self.kind != "name" or not self.word.startswith("."):
            return False
        return self.tokens[self.position].start == self.tokens[self.position - 1].end

    def grouping_ahead(self) -> list[str]:
        """Return the columns of a `(1 | a)`, `(1 | factor(a))` or `(1 | a:b)` that starts here."""
        if (self.word, self.ahead(1), self.ahead(2)) != ("(", "1", "|"):
            return []
        columns: list[str] = []
        i = 2
        while not columns or self.ahead(i) == ":":
            wrapped = self.ahead(i + 1) in _AS_FACTOR and self.ahead(i + 2) == "("
            name = self.tokens[self.position + i + (3 if wrapped else 1)]
            if name.kind not in ("name", "quoted") or (wrapped and self.ahead(i + 4) != ")"):
                return []
            columns.append(unquote(name.text))
            i += 5 if wrapped else 2
        return columns if self.ahead(i) == ")" and self.ahead(i + 1) in ("+", "-", "") else []

    def random_intercept(self, sign: str, columns: list[str]) -> None:
        if sign in self.groups:
            raise self.error(RANDOM_EFFECTS)
        self.groups[sign] = ":".join(columns)
        self.skip_brackets()

    def misplaced(self) -> FormulaError:
        if self.kind in ("name", "quoted", "number") or self.word in (DOT, "(", "{"):
            return self.error(
                "An operator such as '+' is missing here. Put a name with spaces in backticks."
            )
        what = "a test" if self.word in _TESTS else "arithmetic"
        return self.error(f"{self.word} cannot stand among the terms. Put {what} in I().")
