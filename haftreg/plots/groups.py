"""The subjects or groups of a figure: which they are, what they are called, and their curves."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import Column
from haftreg.data.frame import Frame
from haftreg.design.cases import Times
from haftreg.distributions.predictors import Predictors, lifetime, take
from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.plots.canvas import MOST_CURVES
from haftreg.plots.nonparametric import Curve, nonparametric_curve
from haftreg.prediction.population import read_by
from haftreg.prediction.subjects import read_subjects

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


_ROWS_AT_ONCE = 500


def split_rows(
    columns: Mapping[str, Column], n: int, most: int
) -> tuple[list[dict[str, str]], Array]:
    """Name the combinations of values that occur in `n` rows, and give each row's place among them.

    A missing value comes last. Over `most` combinations are refused.
    """
    combinations: list[dict[str, str]] = [{}]
    places = np.zeros(n, dtype=np.intp)
    for name, column in columns.items():
        levels, codes = column.distinct()
        size = len(levels) + 1
        occurring, places = np.unique(places * size + codes % size, return_inverse=True)
        if len(occurring) > most:
            raise HaftError(
                f"This plot takes 1 to {most} groups, not {len(occurring):,}. Give `by` a column "
                f"with fewer values than {name!r}, such as one made by pandas.qcut()."
            )
        names = level_names(levels)
        combinations = [{**combinations[k // size], name: names[k % size]} for k in occurring]
    return combinations, places


@dataclass(frozen=True)
class Group:
    """Some of the fitted rows."""

    model: Model
    label: str
    times: Times
    weights: Array
    units: Array | None
    """Codes of the independent units, where the model does not take the rows as such counts."""
    predictors: Predictors

    @cached_property
    def curve(self) -> Curve:
        origin, _ = self.model.sample_summary.span
        return nonparametric_curve(self.times, self.weights, origin)

    def fitted_survival(self, times: Array) -> Array:
        """Average the rows' fitted curves. With delayed entry they start where `curve` does."""
        family, total = self.model.family, np.zeros(len(times))
        for first in range(0, len(self.weights), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            with np.errstate(all="ignore"):
                life = lifetime(family, take(self.predictors, rows), with_gradient=False)
                if self.times.entry is not None:
                    life = life.given(family.transform(np.array([[self.curve.start]])))
                log_survival = life.log_survival(family.transform(times[None])).value
            total += self.weights[rows] @ np.exp(log_survival)
        return total / self.weights.sum()


def read_groups(model: Model, by: Any, purpose: str) -> list[Group]:
    model.require("A nonparametric curve")
    sample = model.rows(purpose)
    columns = {name: sample.column(name) for name in read_by(by)}
    combinations, places = split_rows(columns, len(sample), MOST_CURVES)
    predictors = read_subjects(model, None).predictors
    units = sample.units if model.is_sandwich or sample.groups is not None else None
    times, groups = sample.times.with_ties_merged(), []
    for i, values in enumerate(combinations):
        rows = np.flatnonzero(places == i)
        groups.append(
            Group(
                model,
                label=describe(values) or "All",
                times=times.take(rows),
                weights=sample.case_weights[rows],
                units=None if units is None else units[rows],
                predictors={part: predictor[rows] for part, predictor in predictors.items()},
            )
        )
    return groups
