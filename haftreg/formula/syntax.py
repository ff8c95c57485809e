"""Read a whole formula: the response, the bar, and the terms of each part."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from haftreg.errors import FormulaError, listing, suggest
from haftreg.formula.expression import call_of, parse_expression, source_of
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.sides import DOT, RANDOM_EFFECTS, Sum, expand, read_sum
from haftreg.formula.tokens import Token, error_at, quote, tokenize, unquote

_SPECIALS = ("offset", "strata", "cluster")
_LAST_FASTEST = ", lex_order=True"
"""Puts crossed strata in survreg's order."""
_SECTIONS = (
    "A formula has at most one bar, '|', with no name after it: the location, then the scale. "
    "Name a further part, as in '| shape ~ x' or '| cure ~ x'."
)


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


CONSTANT = Terms()
NO_TERMS = Terms(intercept=False)

LEFT_OUT = {"location": CONSTANT, "scale": CONSTANT, "shape": CONSTANT, "cure": NO_TERMS}
"""The parts that take terms, in order, with what each is when a formula leaves it out."""


@dataclass(frozen=True)
class Formula:
    """A formula with `.` expanded. Make one with `Formula.of`."""

    response: str
    parts: Mapping[str, Terms]
    """The location, the scale, and any further part that says more than leaving it out would."""
    group: str | None = None
    """The column whose groups share a random intercept, or several joined by ":"."""

    @classmethod
    def of(cls, response: str, parts: Mapping[str, Terms], group: str | None = None) -> "Formula":
        kept = {}
        for name, default in LEFT_OUT.items():
            terms = parts.get(name, default)
            if name in ("location", "scale") or terms != default:
                kept[name] = terms
        return cls(response, kept, group)

    def part(self, name: str) -> Terms:
        return self.parts.get(name, LEFT_OUT[name])

    def with_part(self, name: str, terms: Terms) -> "Formula":
        return Formula.of(self.response, {**self.parts, name: terms}, self.group)

    @property
    def location(self) -> Terms:
        return self.parts["location"]

    @property
    def scale(self) -> Terms:
        return self.parts["scale"]

    def arguments(self, special: str) -> list[str]:
        return [source for terms in self.parts.values() for source in terms.arguments(special)]

    @property
    def strata(self) -> str | None:
        """The source of one factor that crosses all the strata."""
        groups = self.arguments("strata")
        if len(groups) > 1:
            return f"interaction({', '.join(groups)}{_LAST_FASTEST})"
        return f"C({groups[0]})" if groups else None

    @property
    def cluster(self) -> str | None:
        names = self.arguments("cluster")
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
        parts = {name: plain(part) for name, part in self.parts.items()}
        parts["scale"] = replace(parts["scale"], terms=tuple(terms))
        return Formula.of(self.response, parts, self.group)

    def __str__(self) -> str:
        text = f"{self.response} ~ {self.location}"
        if self.group is not None:
            text += f" + (1 | {_written_group(self.group)})"
        if self.scale != CONSTANT:
            text += f" | {self.scale}"
        for name, terms in self.parts.items():
            if name not in ("location", "scale"):
                text += f" | {name} ~ {terms}"
        return text


@dataclass(frozen=True)
class Side:
    """One side of the bar as it was written, before its `.` is known."""

    text: str
    written: Sum

    @property
    def sources(self) -> list[str]:
        """Every variable that is written, a removed one included."""
        return [source for source in self.written.uses if source != DOT]

    @property
    def group(self) -> str | None:
        """The grouping in `+ (1 | group)`."""
        return self.written.groups.get("+")

    @property
    def removed_group(self) -> str | None:
        """The grouping in `- (1 | group)`."""
        return self.written.groups.get("-")

    def terms(self, dot: Callable[[], Terms]) -> Terms:
        """Expand a side that can have no random intercept, such as a search's scope."""
        group = self.group or self.removed_group
        if group is not None:
            raise FormulaError(
                f"The random intercept (1 | {_written_group(group)}) cannot be selected or "
                "changed here. Put it in the model's own formula, or use update()."
            )
        return self.fixed_terms(dot)

    def group_after(self, before: str | None) -> str | None:
        """Return the group of the random intercept, where a `.` stands for one with `before`."""
        kept = before if DOT in self.written.uses else None
        if self.removed_group is not None:
            if self.removed_group != kept:
                raise FormulaError(
                    f"Cannot remove (1 | {_written_group(self.removed_group)}): "
                    "it is not in the model."
                )
            kept = None
        if kept is not None and self.group not in (None, kept):
            raise FormulaError(f"The model is already grouped by {kept!r}. {RANDOM_EFFECTS}")
        return self.group or kept

    def fixed_terms(self, dot: Callable[[], Terms]) -> Terms:
        """Expand into terms. `dot` says what a `.` stands for, if there is one."""
        return self._expanded(dot()) if DOT in self.written.uses else self._without_dot

    @cached_property
    def _without_dot(self) -> Terms:
        return self._expanded(CONSTANT)

    def _expanded(self, base: Terms) -> Terms:
        tree, uses, intercept, _ = self.written
        repeated = {source for source, times in uses.items() if times > 1}
        repeated.update(source for term in base.terms for source in term)
        try:
            found = expand(tree, base.terms, [(source,) for source in base.specials], repeated)
        except FormulaError as error:
            shown = self.text if len(self.text) < 200 else f"{self.text[:200]}..."
            raise FormulaError(f"Cannot expand {shown!r}. {error}") from None
        special = {source for source in self.sources if call_of(source)[0] in _SPECIALS}
        special.update(base.specials)
        specials = [term for term in found if not special.isdisjoint(term)]
        for term in specials:
            _check_special(term)
        return Terms(
            tuple(term for term in found if special.isdisjoint(term)),
            base.intercept if intercept is None else intercept,
            tuple(source for (source,) in specials),
        )


def _check_special(term: Term) -> None:
    if len(term) > 1:
        raise FormulaError(
            f"offset(), strata() and cluster() cannot be part of an interaction, as in "
            f"{':'.join(term)}. Write C(g) for a factor."
        )
    name, call = call_of(term[0])
    if call is None or call.keywords or not call.args or (name != "strata" and call.args[1:]):
        raise FormulaError(f"{term[0]} needs one variable, with no keywords.")


class Written(NamedTuple):
    """A formula as it was written: its response, and the side of each part that it gives."""

    response: str | None
    sides: Mapping[str, Side]


def split_formula(text: str, partial: bool = False) -> Written:
    """Cut a formula at `~` and `|`. A partial one may leave out its response, or give a `.`."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'Surv(time, status) ~ age | sex', "
            f"not {type(text).__name__}."
        )
    return _split(text, partial)


@lru_cache(maxsize=512)
def _split(text: str, partial: bool) -> Written:
    sections: list[list[Token]] = [[]]
    ends = []
    for token in tokenize(text):
        if token.text == "||" and not token.depth:
            raise error_at(text, token.start, _SECTIONS)
        if token.text == "|" and not token.depth:
            sections.append([])
            ends.append(token.start)
        else:
            sections[-1].append(token)
    ends.append(len(text))

    left, terms = _cut_at_tilde(text, sections[0])
    if not left and not partial:
        problem = "A formula needs a response and then '~', as in 'Surv(time, status) ~ age'."
        raise error_at(text, 0, problem)
    response = None if left in ("", ".") and partial else source_of(parse_expression(left))
    sides = {"location": _side(text, terms, ends[0], is_location=True)}
    for i in range(1, len(sections)):
        name, terms = _cut_at_tilde(text, sections[i])
        if not name and i > 1:
            raise error_at(text, ends[i - 1], _SECTIONS)
        name, named = name or "scale", list(LEFT_OUT)[1:]
        if name not in named:
            problem = f"The parts are {listing(named)}, not {name!r}.{suggest(name, named)}"
            raise error_at(text, sections[i][0].start, problem)
        if name in sides:
            raise error_at(text, sections[i][0].start, f"The {name} is given twice.")
        sides[name] = _side(text, terms, ends[i], is_location=False)
    return Written(response, sides)


def _cut_at_tilde(text: str, tokens: list[Token]) -> tuple[str, list[Token]]:
    """Return the text before a section's `~`, if it has one, and the tokens of its terms."""
    tildes = [i for i, token in enumerate(tokens) if token.text == "~" and not token.depth]
    if len(tildes) > 1:
        raise error_at(text, tokens[tildes[1]].start, "A part of a formula has only one '~'.")
    if not tildes:
        return "", tokens
    return text[tokens[0].start : tokens[tildes[0]].start].strip(), tokens[tildes[0] + 1 :]


def _side(text: str, tokens: list[Token], end: int, *, is_location: bool) -> Side:
    written = read_sum(text, tokens, end, is_location=is_location)
    return Side(text[tokens[0].start : tokens[-1].end], written)


def update_formula(old: Formula, text: str, columns: Collection[str] = ()) -> Formula:
    """Apply a formula in which `.` is what was there. A part that it leaves out stays.

    `scale ~ x` names a part, unless `scale` is among the data's `columns`, and so a response.
    """
    written = split_formula(text, partial=True)
    first = written.response
    if first in LEFT_OUT and first != "location" and first not in columns:
        written = split_formula(f". ~ . | {text}", partial=True)

    def updated(side: Side, before: Terms, part: str) -> Terms:
        after = side.fixed_terms(lambda: before)
        present = {*before.sources, *before.specials, *after.sources, *after.specials}
        for source in side.sources:
            if source not in present:
                raise FormulaError(f"Cannot remove {source}: the {part} is {str(before)!r}.")
        return after

    parts = dict(old.parts)
    for name, side in written.sides.items():
        parts[name] = updated(side, old.parts.get(name, CONSTANT), name)
    group = written.sides["location"].group_after(old.group)
    return Formula.of(written.response or old.response, parts, group)


def group_columns(group: str, names: Collection[str] = ()) -> list[str]:
    """Return the columns of a grouping. One of the data's `names` may itself hold a colon."""
    columns = group.split(":")
    return [group] if group in names or not all(columns) else columns


def _written_group(group: str) -> str:
    return ":".join(map(quote, group_columns(group)))


def variable_label(source: str) -> str:
    """Name a variable for its coefficients. The order of crossed strata is no part of the name."""
    if source.startswith("interaction(") and source.endswith(f"{_LAST_FASTEST})"):
        return source.removesuffix(f"{_LAST_FASTEST})") + ")"
    return unquote(source)


def term_label(term: Term) -> str:
    """Name a term for a table."""
    return ":".join(map(variable_label, term))


def require_location_alone(formula: Formula, model: str) -> None:
    """Refuse any further part by its name. `model` starts the message, as in "A Cox model"."""
    if formula.group is not None:
        cluster = "cluster=" if ":" in formula.group else f"cluster({formula.group})"
        raise FormulaError(f"{model} has no random intercept. For dependent rows, use {cluster}.")
    for name, terms in formula.parts.items():
        if name != "location" and terms != LEFT_OUT[name]:
            raise FormulaError(f"{model} has no {name} part. Write its formula with no bar.")
