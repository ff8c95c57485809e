"""What a figure calls its time axis, its columns, their values and its subjects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from haftreg.data.frame import Frame
from haftreg.errors import HaftError, listing
from haftreg.formula.expression import call_of, source_of
from haftreg.formula.tokens import unquote
from haftreg.model.model import Model
from haftreg.report.terms import level_name, levels_of, name_of
from haftreg.report.wording import Labels

T = TypeVar("T")

_LONGEST = 60
"""The characters of a name that leaves a legend room for the curves."""
_ANY_TIME = ("time", "stop", "tstop", "exit", "end")
"""Names of a response that say less than "Time"."""
_RELATIONS = ("<", ">", "=", "\N{LESS-THAN OR EQUAL TO}", "\N{GREATER-THAN OR EQUAL TO}")


class FigureLabels(Labels):
    """The words of a figure: the user's `labels`, or else the names in the data.

    `response` names the time axis, and is by default the first model's. `others` are any further
    names in the figure, such as those of causes.
    """

    def __init__(
        self,
        labels: Any,
        models: Sequence[Model] = (),
        *,
        response: str | None = None,
        others: Iterable[Any] = (),
    ) -> None:
        super().__init__(labels)
        self.are_given = bool(labels)
        variables = [each for model in models for each in model.design.variables.values()]
        self._factors = {name_of(each): each for each in variables if levels_of(each)}
        name = _time_in(response or (models[0].design.formula.response if models else "time"))
        self.time = self.of("time", self.of(name, "Time" if name in _ANY_TIME else name))
        """The title of the time axis."""
        self.noun = "time" if self.time == "Time" else self.time
        """The same within a phrase."""
        if models:  # Without one, a key that is not in the figure may well be a column.
            self._warn_of_near_misses(models, others)

    def _warn_of_near_misses(self, models: Sequence[Model], others: Iterable[Any]) -> None:
        columns = {"time", *(name for model in models for name in model.design.columns)}
        known = set(map(str, others))
        known.update(str(level) for each in self._factors.values() for level in levels_of(each))
        known.update(key for key in self.names if not key.isidentifier())  # Such as log(age).
        for model in models:
            known.update(() if model.sample is None else model.sample.inputs.frame.names)
        self.warn_of_misspelling("figure", columns, known)

    def name(self, name: Any) -> str:
        """Label a column, a model or a cause."""
        return self.of(str(name), str(name))

    def renamed(self, models: Mapping[str, T]) -> dict[str, T]:
        """Label some models. Two with one label could not be told apart."""
        found = {self.name(name): model for name, model in models.items()}
        if len(found) < len(models):
            raise HaftError(f"`labels` gives the same words to two of {listing(models)}.")
        return found

    def value(self, column: str, value: Any, otherwise: str | None = None) -> str:
        """Label a column's value. A number that is no factor's level needs its column as a key."""
        factor = self._factors.get(column)
        if factor is not None and self.level(factor, value) != level_name(value):
            return self.level(factor, value)
        return super().value(column, value, otherwise or value_name(value))

    def key(self, written: Mapping[str, str]) -> str:
        """Join columns to their labelled values, as in 'rx = Obs, size <=20'."""
        return ", ".join(
            f"{self.name(column)}{' ' if text.startswith(_RELATIONS) else ' = '}{text}"
            for column, text in written.items()
        )

    def describe(self, values: Mapping[str, Any]) -> str:
        """Write some columns' values, as in 'rx = Obs, age = 60'."""
        return self.key({column: self.value(column, x) for column, x in values.items()})

    def moment(self, time: float) -> str:
        """Write a time, as in 'time 365' or 'time 2,000 (hours)'."""
        return f"time {time:,g}" if self.time == "Time" else f"time {time:,g} ({self.time})"


def _time_in(response: str) -> str:
    """Return the time in a response: the exit if there is an entry too, and for bounds "time"."""
    function, call = call_of(response)
    if call is None or function != "Surv":
        return unquote(response)
    named, unnamed = {option.arg: option.value for option in call.keywords}, iter(call.args)
    if getattr(named.get("type"), "value", None) in ("interval", "interval2"):
        return "time"
    slots = (named.get(slot) or next(unnamed, None) for slot in ("time", "time2", "event"))
    nodes = [node for node in slots if node is not None]
    return unquote(source_of(nodes[1] if len(nodes) == 3 else nodes[0]))


def value_name(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def level_names(column: str, levels: Sequence[Any], words: FigureLabels) -> list[str]:
    """Give each level a name of its own, and then one more for a missing value."""
    names = [value_name(level) for level in levels]
    if len(set(names)) < len(names):
        names = [str(level) for level in levels]
    gap = value_name(None)
    while gap in names:
        gap = f"({gap})"
    pairs = zip([*levels, gap], [*names, gap], strict=True)
    return [words.value(column, level, name) for level, name in pairs]


def row_name(label: Any) -> str:
    return label if isinstance(label, str) else f"row {label}"


def subject_names(newdata: Any, columns: Iterable[str], words: FigureLabels) -> list[str]:
    """Name subjects by the covariates in which they differ, unless their index names them.

    Where those are too many, the names give enough of them to tell the subjects apart.
    """
    frame = Frame.of(newdata, copy=False)
    index = frame.table.index
    if pd.api.types.is_string_dtype(index) and index.is_unique:
        return [words.name(label) for label in index]
    table = pd.DataFrame(
        {name: frame.raw(name).array for name in dict.fromkeys(columns) if name in frame.names}
    )
    telling = [name for name in table if table[name].nunique(dropna=False) > 1] or list(table)
    if not telling:
        return [row_name(label) for label in index]

    def described(names: list[str]) -> list[str]:
        return [words.describe(row) for row in table[names].to_dict("records")]

    shown: list[str] = []
    for name in telling:
        wider = described([*shown, name])
        fits = max(map(len, wider)) <= _LONGEST
        if not shown or fits or len(set(wider)) > len(set(described(shown))):
            shown.append(name)
    more = ", ..." if shown != telling else ""
    return [name + more for name in described(shown)]
