"""Split the fitted rows into the groups of a figure, each with its observed and fitted curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import Column
from haftreg.design.cases import Times
from haftreg.diagnostics.nonparametric import Curve, nonparametric_curve
from haftreg.distributions.predictors import Distributions
from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.plots.canvas import MOST_CURVES
from haftreg.plots.labels import FigureLabels, level_names
from haftreg.prediction.population import read_by
from haftreg.prediction.subjects import Subjects, read_subjects

_ROWS_AT_ONCE = 500


def split_rows(
    columns: Mapping[str, Column], n: int, most: int, words: FigureLabels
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
        names = level_names(name, levels, words)
        combinations = [{**combinations[k // size], name: names[k % size]} for k in occurring]
    return combinations, places


@dataclass(frozen=True)
class Group:
    """Some of the fitted rows."""

    model: Model
    label: str
    times: Times
    weights: Array
    counts: Array
    """How many rows each row stands for."""
    units: Array | None
    """Codes of the independent units, where the model does not take the rows as such counts."""
    subjects: Subjects

    @cached_property
    def curve(self) -> Curve:
        origin, _ = self.model.sample_summary.span
        return nonparametric_curve(self.times, self.weights, origin)

    def fitted_survival(self, times: Array) -> Array:
        """Average the rows' fitted curves. With delayed entry they start where `curve` does."""
        family, total = self.model.family, np.zeros(len(times))
        given = None if self.times.entry is None else np.array([self.curve.start])
        for first in range(0, len(self.weights), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            with np.errstate(all="ignore"):
                life = Distributions(family, self.subjects.predictors).take(rows).lifetime(given)
                log_survival = life.log_survival(family.transform(times[None])).value
            total += self.weights[rows] @ np.exp(log_survival)
        return total / self.weights.sum()


def read_groups(model: Model, by: Any, purpose: str, words: FigureLabels) -> list[Group]:
    model.require("A nonparametric curve")
    sample = model.rows(purpose)
    columns = {name: sample.column(name) for name in read_by(by)}
    combinations, places = split_rows(columns, len(sample), MOST_CURVES, words)
    everyone = read_subjects(model, None)
    units = sample.units_unless_counts(model.is_sandwich)
    times, groups = sample.times.with_ties_merged(), []
    counts = sample.counts(model.is_sandwich)
    for i, values in enumerate(combinations):
        rows = np.flatnonzero(places == i)
        groups.append(
            Group(
                model,
                label=words.key(values) or "All",
                times=times.take(rows),
                weights=sample.case_weights[rows],
                counts=counts[rows],
                units=None if units is None else units[rows],
                subjects=everyone.only(rows),
            )
        )
    return groups
