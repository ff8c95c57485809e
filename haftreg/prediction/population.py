"""Averages over a population, with everyone set to each value of one column in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from haftreg.errors import HaftError, check_choice, warn
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction.delta import Estimates, average
from haftreg.prediction.individual import why_infinite
from haftreg.prediction.intervals import Columns
from haftreg.prediction.measures import MEASURES, QUANTITIES, Asked, compared
from haftreg.prediction.worlds import Population, World, each_world, read_population, read_settings

KINDS = ("quantile", "survival", "rmst")


def population_average(
    model: Model,
    kind: str,
    at: Any,
    by: str | None = None,
    versus: Any = None,
    data: Any = None,
    level: float = 0.95,
    *,
    values: Any = None,
    measure: str = "difference",
) -> pd.DataFrame:
    check_choice("kind", kind, KINDS)
    check_choice("measure", measure, MEASURES)
    if measure == "ratio" and versus is None:
        raise HaftError("measure='ratio' needs `versus`, the level of `by` to divide by.")
    z, asked = critical_value(level, model.estimate.df_resid), Asked.read(model, kind, at)
    if by in (asked.column, *Columns._fields):
        raise HaftError(f"by={by!r} is also a column of the result. Rename it in the data.")
    population = read_population([model], data)
    worlds, base = read_settings([model], population, by, values, versus)
    found = averages(model, asked, population, worlds)
    if np.isinf(found.value).any():
        warn(
            f"The average is infinite at some values of `at`, because {why_infinite(model)}. "
            "A comparison of two infinite averages is NaN."
        )
    with np.errstate(all="ignore"):
        if base is None:
            columns = asked.interval(found, z)
        else:
            others = [i for i in range(len(worlds)) if i != base]
            worlds = [worlds[i] for i in others]
            widest = asked.high - asked.low
            columns = compared(found.take(others), found.take([base]), measure, z, widest)
    return tabulate(worlds, {asked.column: asked.at}, columns, by)


def averages(
    model: Model, asked: Asked, population: Population, worlds: Sequence[World]
) -> Estimates:
    """Return the mean over the population in each world, with a row per world."""
    model.warn_if_doubtful(from_zero=True)
    found = []
    for subjects, shares in each_world(model, population, worlds):
        with np.errstate(all="ignore"):
            found.append(average(model, subjects, QUANTITIES[asked.kind], asked.at[None], shares))
    return Estimates(
        np.array([each.value for each in found]), np.array([each.root for each in found])
    )


def tabulate(
    worlds: Sequence[World], asked: dict[str, Any], columns: Columns, by: str | None
) -> pd.DataFrame:
    """Lay out an answer that has a row per world and a column per asked value."""
    ((name, at),) = asked.items()
    table = {}
    if by is not None:
        table[by] = pd.Series([world[by] for world in worlds]).repeat(len(at)).to_numpy()
    table[name] = np.tile(at, len(worlds))
    table.update((title, values.ravel()) for title, values in columns._asdict().items())
    return pd.DataFrame(table)
