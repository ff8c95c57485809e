"""Averages over a population, with everyone set to each value of one column in turn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from haftreg.errors import HaftError, check_choice, warn
from haftreg.model.model import Model
from haftreg.prediction import delta
from haftreg.prediction.individual import why_infinite
from haftreg.prediction.intervals import Estimates, PredictionColumns
from haftreg.prediction.interventions import (
    Intervention,
    Population,
    read_population,
    read_settings,
    shares_of,
    under,
)
from haftreg.prediction.quantities import MEASURES, Quantity

KINDS = ("quantile", "survival", "rmst")


def read_quantity(model: Model, kind: str, at: Any) -> Quantity:
    check_choice("kind", kind, KINDS)
    return Quantity.read(model, kind, at)


def population_average(
    quantity: Quantity,
    by: str | None = None,
    values: Any = None,
    versus: Any = None,
    measure: str = "difference",
    data: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Make a row for each outcome, level of `by`, and value at which the quantity is asked."""
    check_choice("measure", measure, MEASURES)
    if measure == "ratio" and versus is None:
        raise HaftError("measure='ratio' needs `versus`, the level of `by` to divide by.")
    z = quantity.critical_value(level)
    if by in (quantity.column, *PredictionColumns._fields):
        raise HaftError(f"by={by!r} is also a column of the result. Rename it in the data.")
    population = read_population(quantity.models, data)
    interventions, base = read_settings(quantity.models, population, by, values, versus)
    found = averages(quantity, population, interventions)
    if np.isinf(found.value).any():
        warn(
            f"The average is infinite at some values of `at`, because "
            f"{why_infinite(quantity.model)}. A comparison of two infinite averages is NaN."
        )
    shown = [i for i in range(len(interventions)) if i != base]
    with np.errstate(all="ignore"):
        if base is None:
            columns = quantity.interval(found.value, found.se, z)
        else:
            columns = quantity.against(found.take(shown), found.take([base]), measure, z)

    table, n_outcomes = {}, math.prod(quantity.outcomes)
    if by is not None:
        levels = pd.Series([interventions[i][by] for i in shown] * n_outcomes)
        table[by] = levels.repeat(len(quantity.at)).to_numpy()
    table[quantity.column] = np.tile(quantity.at, len(shown) * n_outcomes)
    table.update((name, np.moveaxis(x, 0, -2).ravel()) for name, x in columns._asdict().items())
    return pd.DataFrame(table)


def averages(
    quantity: Quantity, population: Population, interventions: Sequence[Intervention]
) -> Estimates:
    """Return the mean over the population under each intervention, along a new first axis."""
    quantity.warn_if_doubtful()
    found = []
    for i, intervention in enumerate(interventions):
        subjects = quantity.subjects(under(quantity.models, population, intervention))
        shares = np.empty(0)
        if not subjects.n_aliased:  # Such rows have had their warning, and make the average NaN.
            shares = shares_of(population, subjects.complete, announce=i == 0)
        with np.errstate(all="ignore"):
            found.append(delta.average(quantity, subjects, shares))
    return Estimates(*(np.array(members) for members in zip(*found, strict=True)))
