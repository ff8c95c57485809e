"""Read the quantile levels and times that predictions are asked for."""

from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import DURATION, NUMBER, read_column
from haftreg.data.frame import Frame
from haftreg.data.inputs import per_row
from haftreg.errors import DataError, listing
from haftreg.model.model import Model

_DEFAULT_TIMES = 50


def read_numbers(values: Any, argument: str) -> Array:
    """Read a number or a flat list of them. Durations are in days."""
    flat = pd.api.types.is_scalar(values) or np.ndim(values) == 1 or isinstance(values, np.ndarray)
    if flat and np.ndim(values) <= 1:
        column = read_column(pd.Series(values if np.ndim(values) else [np.asarray(values)[()]]))
        if column.kind in (NUMBER, DURATION) and len(column.values):
            return column.floats()
    raise DataError(f"`{argument}` must be a number or a list of numbers, not {values!r:.60}.")


def read_levels(q: Any, argument: str = "q") -> Array:
    levels = read_numbers(q, argument)
    bad = ~((levels > 0) & (levels < 1))
    if bad.any():
        raise DataError(
            f"`{argument}` must lie strictly between 0 and 1, not {listing(levels[bad])}."
        )
    return levels


def read_times(model: Model, times: Any, argument: str = "times") -> Array:
    """Read times, or with None make a grid over the recorded ones."""
    if times is None:
        return np.linspace(*model.facts.span, _DEFAULT_TIMES + 1)[1:]
    return _check_times(model, read_numbers(times, argument), argument)


def read_per_subject(model: Model, values: Any, labels: pd.Index, argument: str) -> Array:
    """Read one time for all the subjects, or one for each."""
    if np.ndim(values):
        values = per_row(Frame(pd.DataFrame(index=labels)), values, argument)
    return np.broadcast_to(
        _check_times(model, read_numbers(values, argument), argument), len(labels)
    )


def _check_times(model: Model, times: Array, argument: str) -> Array:
    bad = ~np.isfinite(times) | ((times < 0) & model.family.log)
    if bad.any():
        rule = "finite and not negative" if model.family.log else "finite"
        raise DataError(f"`{argument}` must be {rule}, not {listing(times[bad])}.")
    return times
