"""Read a whole formula: the response, the bar, and the terms of each part."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from haftreg.errors import FormulaError
from haftreg.formula.expression import call_of, parse_expression, source_of
from haftreg.formula.formulaic_adapter import Term, expand
from haftreg.formula.tokens import Token, error_at, tokenize, unquote

NO_RANDOM_EFFECTS = "There are no random effects. For dependent rows, use cluster(id)."

_OPERATORS = {"+", "-", "*", "/", ":", "^", "**", "%in%"}
_SPECIALS = ("offset", "strata", "cluster")
_NOTHING = "nothing"
_MOST_PRODUCTS = 200_000


@dataclass(frozen=True)
class Terms:
    """One side of the bar."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    specials: tuple[str, ...] = ()
    """The calls of offset(), strata() and cluster()."""

    def arguments(self, special: str) -> list[str]:
        """Return the sources of the arguments of every call of one special."""
        calls = (call_of(source) for source in self.specials)
        return [source_of(a) for name, call in calls if call and name == special for a in call.args]

    @property
    def sources(self) -> list[str]:
        """Every expression that the part's columns and offset need."""
        return [source for term in self.terms for source in term] + self.arguments("offset")

    def __str__(self) -> str:
        words = [*([] if self.intercept else ["0"]), *map(":".join, self.terms), *self.specials]
        return " + ".join(words) or "1"


@dataclass(frozen=True)
class Formula:
    """A formula with `.` expanded."""

    response: str
    location: Terms
    scale: Terms = Terms()

    @property
    def strata(self) -> str | None:
        """The source of one factor that crosses all the strata."""
        groups = self.location.arguments("strata") + self.scale.arguments("strata")
        return f"{'interaction' if groups[1:] else 'C'}({', '.join(groups)})" if groups else None

    @property
    def cluster(self) -> str | None:
        names = self.location.arguments("cluster") + self.scale.arguments("cluster")
        if len(names) > 1:
            raise FormulaError("A formula takes one cluster(), with one column.")
        return unquote(names[0]) if names else None

    def with_strata_in_scale(self) -> "Formula":
        """Turn strata() into a factor of the scale, as survreg does."""
        if self.strata is None:
            return self

        def plain(part: Terms) -> Terms:
            kept = tuple(source for source in part.specials if call_of(source)[0] != "strata")
            return replace(part, specials=kept)

        terms = sorted(dict.fromkeys([*self.scale.terms, (self.strata,)]), key=len)
        scale = replace(plain(self.scale), terms=tuple(terms))
        return Formula(self.response, plain(self.location), scale)

    def __str__(self) -> str:
        bar = "" if self.scale == Terms() else f" | {self.scale}"
        return f"{self.response} ~ {self.location}{bar}"


@dataclass(frozen=True)
class Side:
    """One side of the bar as it was written, before its `.` is known."""

    text: str
    words: tuple[str, ...]
    """Operators, dots, and each variable as a name that stands for its place in `sources`."""
    sources: tuple[str, ...]
    intercept: bool | None

    def terms(self, dot: Callable[[], Terms]) -> Terms:
        """Expand into terms. `dot` says what a `.` stands for, if there is one."""
        base = dot() if "." in self.words else Terms()
        names = {source: f"v{i}" for i, source in enumerate(self.sources)}

        def name(source: str) -> str:
            return names.setdefault(source, f"v{len(names)}")

        inner = " + ".join(":".join(map(name, term)) for term in base.terms) or _NOTHING
        words = [f"({inner})" if word == "." else word for word in self.words]
        self._cap_powers(words, len(names))
        try:
            expanded = expand(" + ".join([*map(name, base.specials), " ".join(words)]))
        except FormulaError as error:
            raise FormulaError(f"Cannot read {self.text!r}. {error}") from None
        sources = {word: source for source, word in names.items()}
        found = [tuple(sources[word] for word in term) for term in expanded if _NOTHING not in term]
        specials = [term for term in found if any(call_of(s)[0] in _SPECIALS for s in term)]
        for term in specials:
            _check_special(term)
        return Terms(
            tuple(term for term in found if term not in specials),
            base.intercept if self.intercept is None else self.intercept,
            tuple(term[0] for term in specials),
        )

    def _cap_powers(self, words: list[str], n_variables: int) -> None:
        for i, word in enumerate(words):
            if word.isdigit():
                power = max(1, min(int(word), n_variables))
                if n_variables**power > _MOST_PRODUCTS:
                    raise FormulaError(f"The power {word} in {self.text!r} makes too many terms.")
                words[i] = str(power)


def _check_special(term: Term) -> None:
    if len(term) > 1:
        raise FormulaError(
            f"offset(), strata() and cluster() cannot be part of an interaction, as in "
            f"{':'.join(term)}. Write C(g) for a factor."
        )
    name, call = call_of(term[0])
    if call is None or call.keywords or not call.args or (name != "strata" and call.args[1:]):
        raise FormulaError(f"{term[0]} needs one variable, with no keywords.")


def split_formula(text: str, partial: bool = False) -> tuple[str | None, Side, Side | None]:
    """Cut a formula at `~` and `|`. A partial one may leave out its response, or give a `.`."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'Surv(time, status) ~ age | sex', "
            f"not {type(text).__name__}."
        )
    return _split(text, partial)


@lru_cache(maxsize=512)
def _split(text: str, partial: bool) -> tuple[str | None, Side, Side | None]:
    tokens = tokenize(text)
    tildes = [token for token in tokens if token.text == "~" and not token.depth]
    if tildes[1:]:
        raise error_at(text, tildes[1].start, "A formula has only one '~'.")
    cut = tokens.index(tildes[0]) if tildes else -1
    if cut <= 0 and not partial:
        problem = "A formula needs a response and then '~', as in 'Surv(time, status) ~ age'."
        raise error_at(text, 0, problem)
    left = text[: tildes[0].start].strip() if tildes else ""
    response = None if partial and left in ("", ".") else source_of(parse_expression(left))
    right = tokens[cut + 1 :]
    bars = [i for i, token in enumerate(right) if token.text in ("|", "||") and not token.depth]
    if bars and (bars[1:] or right[bars[0]].text == "||"):
        problem = "A formula has at most one bar, '|': the location, then the scale."
        raise error_at(text, right[bars[-1]].start, problem)
    if not bars:
        return response, _side(text, right, len(text)), None
    location, scale = right[: bars[0]], right[bars[0] + 1 :]
    return response, _side(text, location, right[bars[0]].start), _side(text, scale, len(text))


def _atoms(text: str, tokens: list[Token]) -> Iterator[Token]:
    """Join the tokens of each call, or of an expression in braces, into one variable."""
    i = 0
    while i < len(tokens):
        token, last = tokens[i], i
        if token.kind in ("name", "quoted") or token.text == "{":
            for j in range(i + 1, len(tokens)):
                after = tokens[j]
                inside = after.depth > token.depth or (
                    after.kind == "close" and after.depth == token.depth
                )
                method = (
                    after.kind == "name"
                    and after.text[0] == "."
                    and after.start == tokens[j - 1].end
                )
                if not (inside or method or (after.text in "([" and after.depth == token.depth)):
                    break
                last = j
            code = text[token.start : tokens[last].end]
            token = token._replace(
                kind="variable", text=f"I({code[1:-1]})" if code[0] == "{" else code
            )
        yield token
        i = last + 1


def _side(text: str, tokens: list[Token], end: int) -> Side:
    atoms = list(_atoms(text, tokens))
    words: list[str] = []
    sources: dict[str, str] = {}
    intercept, wants_term = None, True
    for i, atom in enumerate(atoms):
        word, before = atom.text, words[-1] if words else ""
        following = atoms[i + 1].text if i + 1 < len(atoms) else "+"
        operand = atom.kind in ("variable", "number") or word in (".", "(")
        if not operand and word not in _OPERATORS and word != ")":
            hint = "The bar goes outside all brackets." if word == "|" else "Put arithmetic in I()."
            raise error_at(text, atom.start, f"{word} cannot stand among the terms. {hint}")
        if operand and not wants_term:
            problem = (
                "An operator such as '+' is missing here. Put a name with spaces in backticks."
            )
            raise error_at(text, atom.start, problem)
        signed = word in ("+", "-") and before in ("", "+", "(")
        if not operand and wants_term and not signed:
            raise error_at(text, atom.start, f"A term is missing before {word!r}.")
        if before in ("^", "**"):
            if not (word.isdigit() and int(word) > 0) or following in ("^", "**"):
                problem = "A power of terms must be a positive whole number. Put arithmetic in I()."
                raise error_at(text, atom.start, problem)
        elif atom.kind == "number":
            alone = before in ("", "+", "-") and following in ("+", "-") and not atom.depth
            if following == "|" and atom.depth:
                raise error_at(text, atom.start, NO_RANDOM_EFFECTS)
            if word not in ("0", "1") or not alone:
                problem = "Only a lone 0 or 1, for the intercept, is a term. Put arithmetic in I()."
                raise error_at(text, atom.start, problem)
            intercept, word = (word == "1") != (before == "-"), _NOTHING
        elif atom.kind == "variable":
            word = sources.setdefault(source_of(parse_expression(word)), f"v{len(sources)}")
        if wants_term and signed:
            words.append(_NOTHING)
        words.append(word)
        wants_term = word in _OPERATORS or word == "("
    if wants_term:
        raise error_at(text, end, "A term is missing here. Write 1 for an intercept alone.")
    return Side(text[tokens[0].start : tokens[-1].end], tuple(words), tuple(sources), intercept)


def update_formula(old: Formula, text: str) -> Formula:
    """Apply a formula in which `.` is what was there. With no bar, the scale stays."""
    response, location, scale = split_formula(text, partial=True)

    def updated(side: Side | None, before: Terms, part: str) -> Terms:
        if side is None:
            return before
        after = side.terms(lambda: before)
        present = {*before.sources, *before.specials, *after.sources, *after.specials}
        for source in side.sources:
            if source not in present:
                raise FormulaError(f"Cannot remove {source}: the {part} is {str(before)!r}.")
        return after

    return Formula(
        response or old.response,
        updated(location, old.location, "location"),
        updated(scale, old.scale, "scale"),
    )


def term_label(term: Term) -> str:
    """Name a term for a table."""
    return ":".join(map(unquote, term))
