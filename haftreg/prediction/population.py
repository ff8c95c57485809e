"""Averages over a population, with everyone set to each level of one column in turn."""

from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import Frame, plain
from haftreg.design.inputs import read_weights
from haftreg.design.newdata import code
from haftreg.errors import DataError, HaftError, check_choice, listing, name_rows, suggest, warn
from haftreg.formula.tokens import quote
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.prediction import quantities
from haftreg.prediction.arguments import read_levels, read_times
from haftreg.prediction.delta import average
from haftreg.prediction.intervals import Columns, bounded_interval, survival_columns
from haftreg.prediction.means import mean
from haftreg.prediction.subjects import of_coded

_QUANTITIES = {"quantile": quantities.quantile, "survival": quantities.survival, "rmst": mean}
_MOST_LEVELS = 50


def population_average(
    model: Model, kind: str, at: Any, by: str | None, versus: Any, data: Any, level: float
) -> pd.DataFrame:
    check_choice("kind", kind, _QUANTITIES)
    z, name = critical_value(level, model.estimate.df_resid), "q" if kind == "quantile" else "time"
    values = read_levels(at, "at") if kind == "quantile" else read_times(model, at, "at")
    if by is None and versus is not None:
        raise HaftError("`versus` is a level of `by`, so give `by` too.")
    if by is not None and not isinstance(by, str):
        raise HaftError(f"`by` takes the name of one column, not {by!r}.")
    if by in (name, *Columns._fields):
        raise HaftError(f"by={by!r} is also a column of the result. Rename it in the data.")
    table, weights = _population(model, data)
    levels = [None] if by is None else _levels(model, by, table)
    model.warn_if_failed()
    means, roots = [], []
    for i in range(len(levels)):
        world = table if by is None else table.assign(**{by: _everyone(levels, i, len(table))})
        subjects = of_coded(model, code(model.design, Frame(world)))
        shares = _shares(weights, subjects.complete, table.index, announce=not i)
        with np.errstate(all="ignore"):
            found = average(model, subjects, _QUANTITIES[kind], values[None], shares)
        means.append(found.value + (np.nan if subjects.n_aliased else 0.0))
        roots.append(found.root)
    estimate, root = np.array(means), np.array(roots)
    if np.isinf(estimate).any():
        warn("The average does not exist, because a tail is too heavy. It is given as infinite.")
    with np.errstate(all="ignore"):
        if versus is not None:
            if plain(versus) not in levels:
                raise DataError(
                    f"versus={versus!r} is not among the levels of {by!r}: {listing(levels, 20)}."
                )
            base = levels.index(plain(versus))
            estimate, root = (np.delete(x, base, axis=0) - x[base] for x in (estimate, root))
            del levels[base]
        se = np.hypot.reduce(root, axis=2, initial=0.0)
        columns = _with_interval(model, kind, values, estimate, se, z, versus is not None)
    result = {} if by is None else {by: pd.Series(levels).repeat(len(values)).to_numpy()}
    result[name] = np.tile(values, len(levels))
    result.update(zip(Columns._fields, (column.ravel() for column in columns), strict=True))
    return pd.DataFrame(result)


def _with_interval(
    model: Model, kind: str, at: Array, estimate: Array, se: Array, z: float, differences: bool
) -> tuple[Array, ...]:
    if kind == "survival" and not differences:
        alive = np.minimum(estimate, 1.0)
        return alive, se, *survival_columns(-np.log(alive), se / alive, z)[2:]
    low = 0.0 if model.family.log else -np.inf
    high = at if kind == "rmst" else np.inf
    if not differences:
        return bounded_interval(estimate, se, z, low, high)
    widest = 1.0 if kind == "survival" else high - low
    return (
        estimate,
        se,
        np.maximum(estimate - z * se, -widest),
        np.minimum(estimate + z * se, widest),
    )


def _population(model: Model, data: Any) -> tuple[pd.DataFrame, Array | None]:
    """Return the rows to average over, and their weights."""
    if data is None:
        sample = model.rows("population_average() with no `data`")
        frame, columns = sample.inputs.frame, model.design.columns
        table = frame.table[[frame.names[name] for name in columns]].set_axis(columns, axis=1)
        return table.take(sample.positions), sample.weights
    frame, name = Frame.of(data, copy=False), model.facts.weights_name
    return frame.table, read_weights(frame, name) if name in frame.names else None


def _shares(weights: Array | None, complete: Array, labels: pd.Index, announce: bool) -> Array:
    used = np.zeros(len(labels))
    used[complete] = 1.0
    left_out = used == 0 if weights is None else (used == 0) | np.isnan(weights)
    shares = used if weights is None else used * np.nan_to_num(weights)
    if not shares.any():
        raise DataError("`data` has no complete row to average over.")
    if announce and left_out.any():
        warn(f"The average leaves out {name_rows(labels[left_out])} with missing values.")
    return shares[complete] / shares.sum()


def _levels(model: Model, by: str, table: pd.DataFrame) -> list[Any]:
    """Return the fitted levels of a factor, or the values that a numeric column takes."""
    design = model.design
    if by not in design.columns:
        raise DataError(
            f"by={by!r} is not among the model's columns, {listing(design.columns, 20)}."
            + suggest(str(by), design.columns)
        )
    factors = (
        design.variables.get(f"{call}({quote(by)})") for call in ("C", "factor", "as.factor")
    )
    known = design.labels.get(by) or next((v.levels for v in factors if v is not None), None)
    if known is not None:
        return list(known)
    frame = Frame(table)
    if by not in frame.names:
        raise DataError(f"`data` lacks {by!r}, whose values are the levels to compare.")
    levels = frame.column(by).labels()[0]
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{by!r} has {len(levels)} distinct values, too many to compare. "
            "Pass `data` in which it takes only the values of interest."
        )
    return levels


def _everyone(levels: list[Any], i: int, n: int) -> Any:
    if all(isinstance(level, str) for level in levels):
        return pd.Categorical.from_codes(np.full(n, i), levels, ordered=True)
    return np.full(n, levels[i])
