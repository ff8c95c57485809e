"""The fitted rows in groups, each with its nonparametric curve and its mean fitted one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import DATE, DURATION, Column
from haftreg.design.times import Times
from haftreg.distributions.predictors import Predictors, lifetime, take
from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.plots.canvas import MOST_CURVES
from haftreg.plots.names import describe, level_names
from haftreg.plots.nonparametric import Curve, nonparametric_curve
from haftreg.prediction.subjects import read_subjects

_ROWS_AT_ONCE = 500


def read_by(by: Any) -> list[str]:
    """Read None, the name of a column, or a list of names."""
    if by is None:
        return []
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise HaftError(f"`by` takes the name of a column, or a list of names, not {by!r:.60}.")
    return list(dict.fromkeys(names))


def levels_in(column: Column) -> tuple[list[Any], Array]:
    """Return what `Column.labels` does, but with dates and durations as such, and not as text."""
    if column.kind in (DATE, DURATION):
        codes, levels = pd.factorize(column.values, sort=True)
        return list(levels), codes
    return column.labels()


def split_rows(
    columns: Mapping[str, Column], n: int, most: int
) -> tuple[list[dict[str, str]], Array]:
    """Name the combinations of values that occur in `n` rows, and give each row's place among them.

    A missing value comes last. Over `most` combinations are refused.
    """
    combinations: list[dict[str, str]] = [{}]
    places = np.zeros(n, dtype=np.intp)
    for name, column in columns.items():
        levels, codes = levels_in(column)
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
        origin, _ = self.model.facts.span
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
    units = sample.units if model.is_sandwich else sample.groups
    groups = []
    for i, values in enumerate(combinations):
        rows = np.flatnonzero(places == i)
        groups.append(
            Group(
                model,
                label=describe(values) or "All",
                times=sample.times.take(rows),
                weights=sample.case_weights[rows],
                units=None if units is None else units[rows],
                predictors={part: predictor[rows] for part, predictor in predictors.items()},
            )
        )
    return groups
