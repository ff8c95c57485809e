"""The fitted rows in groups, each with its nonparametric curve and its mean fitted one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.design.sample import Sample
from haftreg.design.times import Times
from haftreg.distributions.predictors import Predictors, lifetime, take
from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.plots.canvas import MOST_CURVES
from haftreg.plots.names import describe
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


def split_rows(sample: Sample, by: list[str]) -> tuple[list[dict[str, Any]], Array]:
    """Return the combinations of values that occur, and each row's place among them.

    A missing value is None, and comes last.
    """
    combinations: list[dict[str, Any]] = [{}]
    places = np.zeros(len(sample), dtype=np.intp)
    for name in by:
        labels, codes = sample.column(name).labels()
        labels.append(None)
        size = len(labels)
        occurring, places = np.unique(places * size + codes % size, return_inverse=True)
        combinations = [{**combinations[k // size], name: labels[k % size]} for k in occurring]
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
    sample, names = model.rows(purpose), read_by(by)
    combinations, places = split_rows(sample, names)
    if len(combinations) > MOST_CURVES:
        raise HaftError(
            f"This plot takes 1 to {MOST_CURVES} groups, not {len(combinations):,}. "
            "Give `by` a column with fewer values, such as one made by pandas.qcut()."
        )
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
