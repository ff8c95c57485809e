"""What a legend calls each subject or group."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from haftreg.data.frame import Frame

_LONGEST = 60
"""The characters of a name that leaves a legend room for the curves."""


def describe(values: Mapping[str, Any]) -> str:
    """Write some columns' values, as in 'rx = Obs, age = 60'."""
    return ", ".join(f"{name} = {value_name(value)}" for name, value in values.items())


def value_name(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def level_names(levels: Sequence[Any]) -> list[str]:
    """Give each level a name of its own, and then one more for a missing value."""
    names = [value_name(level) for level in levels]
    if len(set(names)) < len(names):
        names = [str(level) for level in levels]
    gap = value_name(None)
    while gap in names:
        gap = f"({gap})"
    return [*names, gap]


def row_name(label: Any) -> str:
    return label if isinstance(label, str) else f"row {label}"


def subject_names(newdata: Any, columns: Iterable[str]) -> list[str]:
    """Name subjects by the covariates in which they differ, unless their index names them.

    Where those are too many, the names give enough of them to tell the subjects apart.
    """
    frame = Frame.of(newdata, copy=False)
    index = frame.table.index
    if pd.api.types.is_string_dtype(index) and index.is_unique:
        return list(index)
    table = pd.DataFrame(
        {name: frame.raw(name).array for name in dict.fromkeys(columns) if name in frame.names}
    )
    telling = [name for name in table if table[name].nunique(dropna=False) > 1] or list(table)
    if not telling:
        return [row_name(label) for label in index]

    shown: list[str] = []
    for name in telling:
        wider = [*shown, name]
        fits = max(map(len, _described(table[wider]))) <= _LONGEST
        if not shown or fits or _distinct(table[wider]) > _distinct(table[shown]):
            shown = wider
    more = ", ..." if shown != telling else ""
    return [name + more for name in _described(table[shown])]


def _described(table: pd.DataFrame) -> list[str]:
    return [describe({str(k): x for k, x in row.items()}) for row in table.to_dict("records")]


def _distinct(table: pd.DataFrame) -> int:
    return len(set(_described(table)))
