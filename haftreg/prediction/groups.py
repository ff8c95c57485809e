"""The groups of a random intercept that new data name."""

from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import plain
from haftreg.data.frame import Frame
from haftreg.data.inputs import Units, cross, read_grouping
from haftreg.errors import DataError, warn
from haftreg.formula.syntax import group_columns
from haftreg.model.model import Model


def groups_in(model: Model, frame: Frame) -> Units | None:
    """Read the grouping, if the model has one and the data hold its columns."""
    group = model.design.formula.group
    if group is None or not set(group_columns(group, frame.names)) <= set(frame.names):
        return None
    return cross(read_grouping(frame, group))


def known_group_codes(model: Model, frame: Frame) -> Array:
    """Return each row's place among the known groups. A new or a missing label comes after them."""
    assert model.known_groups is not None
    labels, groups = model.known_groups.labels, groups_in(model, frame)
    if groups is None:
        raise DataError(
            f"After conditional(), the new data need {model.design.formula.group!r}, to name each "
            "row's group. For a new group, predict with the fit itself."
        )
    # A number that was read as text, or the other way round, still names its group.
    places = {str(label): k for k, label in enumerate(labels)}
    places |= {label: k for k, label in enumerate(labels)}
    own = [places.get(x, places.get(str(x), len(labels))) for x in map(plain, groups.labels)]
    return np.array([*own, len(labels)])[groups.codes]


def warn_if_groups_ignored(model: Model, newdata: Any) -> None:
    """Warn if new data name their groups, and the prediction is for a new one all the same."""
    group = model.design.formula.group
    if newdata is None or group is None or model.known_groups is not None:
        return
    frame = Frame.of(newdata, copy=False)
    columns = group_columns(group, frame.names)
    is_named = set(columns) <= set(frame.names) and not set(columns) <= set(model.design.columns)
    if is_named and "random" not in model.limits_reached and not _is_fitted(model, frame, columns):
        warn(
            f"The new data hold {group!r}, but this prediction is for a new group and ignores it. "
            f"For each row's own group use fit.conditional(), and otherwise drop the column."
        )


def _is_fitted(model: Model, frame: Frame, columns: list[str]) -> bool:
    """Say whether some data are the fitted rows. A loaded model can only count them."""
    summary, sample, n = model.sample_summary, model.sample, len(frame.table)
    if sample is None:
        return n in (summary.nobs, summary.nobs + sum(summary.dropped.values()))
    fitted = sample.inputs.frame
    if n not in (len(fitted.table), len(sample)):
        return False
    rows = slice(None) if n == len(fitted.table) else sample.positions
    names = [name for name in (*columns, *model.design.columns) if name in frame.names]
    return all(fitted.raw(name).array[rows].equals(frame.raw(name).array) for name in names)
