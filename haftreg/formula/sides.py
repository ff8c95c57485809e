"""Read the terms that one part of a formula is written with, before they are multiplied out."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from haftreg.errors import FormulaError
from haftreg.formula.algebra import DOT, Chain, Node, Power
from haftreg.formula.expression import call_of, parse_expression, source_of
from haftreg.formula.tokens import Cursor, Token, unquote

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
    parser = _Parser(text, tokens, end)
    tree = parser.sum(outermost=True)
    if parser.groups and not is_location:
        bar = next(token for token in tokens if token.text == "|")
        raise parser.error(RANDOM_EFFECTS, bar)
    return Sum(tree, parser.uses, parser.intercept, parser.groups)


class _Parser(Cursor):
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
