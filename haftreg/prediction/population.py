"""Averages over a population, under interventions that set everyone to one value of a column."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import plain
from haftreg.data.frame import Frame
from haftreg.data.inputs import read_weights
from haftreg.errors import (
    DataError,
    HaftError,
    check_between,
    check_choice,
    listing,
    name_rows,
    suggest,
    warn,
)
from haftreg.formula.tokens import quote
from haftreg.model.model import Model
from haftreg.model.paths import first_rows
from haftreg.model.pieces import find_pieces
from haftreg.prediction import delta
from haftreg.prediction.extrapolation import share_of_average, warn_of_means
from haftreg.prediction.individual import why_infinite
from haftreg.prediction.intervals import Estimates, PredictionColumns, bounded_interval
from haftreg.prediction.quantities import MEASURES, Quantity
from haftreg.prediction.subjects import read_own_times

Intervention = Mapping[str, Any]
"""The value that everyone is given in each of some columns. With none, they stay as they are."""

_MOST_LEVELS = 50


class Population(NamedTuple):
    """The rows to average over, and their weights."""

    table: pd.DataFrame
    weights: Array | None


def read_population(models: Sequence[Model], data: Any) -> Population:
    """Take the user's rows, or with None the fitted ones, in the columns that the models need."""
    model = models[0]
    if data is not None:
        frame, name = Frame.of(data, copy=False), model.sample_summary.weights_name
        return Population(frame.table, read_weights(frame, name) if name in frame.names else None)
    columns = {}
    for each in models:
        sample = each.rows("population_average() with no `data`")
        for name in each.columns_among(sample.inputs.frame.names):
            columns[name] = sample.inputs.frame.raw(name).array.take(sample.positions)
    table = pd.DataFrame(columns, sample.index)
    if find_pieces(sample) is not None:
        warn(
            "The fitted rows look like pieces of the same subjects, and the average counts each "
            "row as one subject. Pass `data` with one row for each."
        )
    first = first_rows(sample)  # Each subject counts once, as it was at its start.
    return Population(table.take(first), None if sample.weights is None else sample.weights[first])


def read_by(by: Any) -> list[str]:
    """Read None, the name of a column, or a list of names."""
    if by is None:
        return []
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise HaftError(f"`by` takes the name of a column, or a list of names, not {by!r:.60}.")
    return list(dict.fromkeys(names))


def read_settings(
    models: Sequence[Model], population: Population, by: Any, values: Any, versus: Any
) -> tuple[list[Intervention], int | None]:
    """Return the interventions that `by` and `values` ask for, and the place of `versus`."""
    if by is None:
        for name, argument in (("versus", versus), ("values", values)):
            if argument is not None:
                raise HaftError(f"`{name}` is a level of `by`, so give `by` too.")
        return [{}], None
    if not isinstance(by, str):
        raise HaftError(f"`by` takes the name of one column, not {by!r}.")
    if values is None:
        levels = values_of(models, by, population)
    else:
        _owner(models, by)
        levels = list(values) if pd.api.types.is_list_like(values) else [values]
        if not levels or np.ndim(levels) != 1 or pd.isna(levels).any():
            raise DataError(f"`values` must be a list of values of {by!r}, with none missing.")
    if versus is None:
        return [{by: level} for level in levels], None
    if values is not None and plain(versus) not in map(plain, levels):
        levels.append(versus)
    known = [plain(level) for level in levels]
    if plain(versus) not in known:
        raise DataError(
            f"versus={versus!r} is not among the levels of {by!r}: {listing(known, 20)}. "
            "For other values of a number, give `values` too."
        )
    return [{by: level} for level in levels], known.index(plain(versus))


def values_of(models: Sequence[Model], by: str, population: Population) -> list[Any]:
    """Return the fitted levels of a factor, or the values that a numeric column takes."""
    known = _fitted_levels(_owner(models, by), by)
    if known is not None:
        return known
    frame = Frame(population.table)
    if by not in frame.names:
        raise DataError(f"`data` lacks {by!r}. Give the levels to compare as `values`.")
    levels, _ = frame.column(by).distinct()
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{by!r} has {len(levels)} distinct values, too many to compare. "
            "Give those of interest as `values`."
        )
    return levels


def under(
    models: Sequence[Model], population: Population, intervention: Intervention
) -> pd.DataFrame:
    """Return the population with everyone given the values of an intervention."""
    table = population.table.copy(deep=False)
    for name, value in intervention.items():
        table[name] = _everyone(_owner(models, name), name, value, len(table))
    return table


def shares_of(population: Population, complete: Array, *, announce: bool) -> Array:
    """Return the share of the average that each complete row has."""
    labels = population.table.index
    weights = np.ones(len(labels)) if population.weights is None else population.weights
    used = np.zeros(len(labels), dtype=bool)
    used[complete] = ~np.isnan(weights[complete])
    shares = np.where(used, weights, 0.0)
    if not shares.any():
        raise DataError("`data` has no complete row to average over.")
    if announce and not used.all():
        warn(f"The average leaves out {name_rows(labels[~used])} with missing values.")
    return shares[complete] / shares.sum()


def _owner(models: Sequence[Model], by: str) -> Model:
    """Find a model that uses a column."""
    for model in models:
        if by in model.design.columns:
            return model
    columns = list(dict.fromkeys(name for model in models for name in model.design.columns))
    raise DataError(
        f"by={by!r} is not among the model's columns, {listing(columns, 20)}."
        + suggest(str(by), columns)
    )


def _fitted_levels(model: Model, name: str) -> list[Any] | None:
    design = model.design
    if design.labels.get(name):
        return list(design.labels[name] or ())
    for call in ("C", "factor", "as.factor"):
        variable = design.variables.get(f"{call}({quote(name)})")
        if variable is not None and variable.levels is not None:
            return list(variable.levels)
    return None


def _everyone(model: Model, name: str, value: Any, n: int) -> Any:
    levels = _fitted_levels(model, name) or []
    if value in levels and all(isinstance(level, str) for level in levels):
        return pd.Categorical.from_codes(np.full(n, levels.index(value)), levels, ordered=True)
    return pd.Series([value]).array.repeat(n)


KINDS = ("quantile", "survival", "rmst")


def read_quantity(model: Model, kind: str, at: Any) -> Quantity:
    check_choice("kind", kind, (*KINDS, "mean"))
    if kind == "quantile" and at is None:
        raise HaftError("kind='quantile' needs `at`, the quantile's level, such as 0.5.")
    return Quantity.read(model, kind, at)


def population_average(
    quantity: Quantity,
    by: str | None = None,
    values: Any = None,
    versus: Any = None,
    measure: str = "difference",
    data: Any = None,
    level: float = 0.95,
    given: Any = None,
) -> pd.DataFrame:
    """Make a row for each outcome, level of `by`, and value at which the quantity is asked."""
    check_choice("measure", measure, MEASURES)
    if measure == "ratio" and versus is None:
        raise HaftError("measure='ratio' needs `versus`, the level of `by` to divide by.")
    check_between("level", level, 0, 1)
    if by in (quantity.column, *PredictionColumns._fields):
        raise HaftError(f"by={by!r} is also a column of the result. Rename it in the data.")
    population = read_population(quantity.models, data)
    interventions, base = read_settings(quantity.models, population, by, values, versus)
    if given is not None:
        given = read_own_times(quantity.model, population.table.index, given, "given")
        if quantity.kind == "rmst" and quantity.at.min() <= given.max():
            warn(
                "Where `at` is not after `given`, a row's restricted mean is `at` itself. Both "
                "are measured from time zero."
            )
    found = averages(quantity, population, interventions, given)
    if np.isinf(found.value).any():
        where = "" if quantity.kind == "mean" else " at some values of `at`"
        warn(
            f"The average is infinite{where}, because "
            f"{why_infinite(quantity.model)}. A comparison of two infinite averages is NaN."
        )
    shown = [i for i in range(len(interventions)) if i != base]
    with np.errstate(all="ignore"):
        if base is not None:
            columns = quantity.against(found.take(shown), found.take([base]), measure, level)
        elif given is not None and quantity.kind != "survival":  # No time is below `given`.
            z = quantity.critical_value(level, found.root)
            columns = bounded_interval(found.value, found.se, z, given.min(), quantity.bounds[1])
        else:
            columns = quantity.columns(found, level)

    table, n_outcomes = {}, math.prod(quantity.outcomes)
    if by is not None:
        levels = pd.Series([interventions[i][by] for i in shown] * n_outcomes)
        table[by] = levels.repeat(len(quantity.at)).to_numpy()
    if quantity.kind != "mean":
        table[quantity.column] = np.tile(quantity.at, len(shown) * n_outcomes)
    table.update((name, np.moveaxis(x, 0, -2).ravel()) for name, x in columns._asdict().items())
    return pd.DataFrame(table)


def averages(
    quantity: Quantity,
    population: Population,
    interventions: Sequence[Intervention],
    given: Array | None = None,
) -> Estimates:
    """Return the mean over the population under each intervention, along a new first axis."""
    quantity.warn_if_doubtful(is_conditional=given is not None)
    found, beyond = [], np.zeros(len(interventions))
    for i, intervention in enumerate(interventions):
        subjects = quantity.subjects(under(quantity.models, population, intervention))
        shares = np.empty(0)
        if not subjects.n_aliased:  # Such rows have had their warning, and make the average NaN.
            shares = shares_of(population, subjects.complete, announce=i == 0)
        start = None if given is None else given[subjects.complete]
        with np.errstate(all="ignore"):
            found.append(delta.average(quantity, subjects, shares, start))
        if quantity.kind == "mean" and np.isfinite(mean := found[-1].value[0]):
            beyond[i] = share_of_average(quantity.model, subjects, start, shares, mean)
    warn_of_means(quantity.model, "the population", beyond, "kind='rmst'")
    return Estimates(*(np.array(members) for members in zip(*found, strict=True)))
