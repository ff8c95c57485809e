"""The data and the arguments that say which rows count: weights, subset, cluster, missing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import FLAG, NUMBER, plain, read_column
from haftreg.data.frame import Frame, unknown_column
from haftreg.data.labels import check_labels
from haftreg.errors import DataError, check_choice, listing, name_rows
from haftreg.formula.syntax import group_columns


class Units(NamedTuple):
    """Rows that belong together, such as a subject's, a litter's or a cluster's."""

    codes: Array
    """Each row's place among the labels, or -1 where it is missing."""
    labels: pd.Index
    """In sorted order, or a categorical's own. The order of clusters is of no account."""

    @classmethod
    def of(cls, values: pd.Series, name: str, *, sort: bool = True) -> "Units":
        """Read a label for each row. `name` is what a message calls them."""
        try:
            codes, labels = pd.factorize(values, sort=sort)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"{name!r} must hold one label in each row, but holds lists or other values that "
                "cannot be compared. Give each row a number or a text."
            ) from None
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.astype(labels.categories.dtype)
        return cls(codes, labels.rename(values.name))

    def check(self, name: str) -> None:
        """Warn of doubtful labels, as for a factor."""
        if self.labels.dtype.kind in "OU":
            check_labels(name, self.labels.tolist())

    def crossed(self, other: "Units") -> "Units":
        """Make a unit of each pair of labels that occurs, with a label such as "f:12"."""
        known = (self.codes >= 0) & (other.codes >= 0)
        size, codes = len(other.labels), np.full(len(known), -1)
        pairs, codes[known] = np.unique(
            self.codes[known] * size + other.codes[known], return_inverse=True
        )
        labels = zip(self.labels[pairs // size], other.labels[pairs % size], strict=True)
        return Units(codes, pd.Index([f"{plain(a)}:{plain(b)}" for a, b in labels]))

    def take(self, positions: Array) -> "Units":
        """Keep some rows that all have a label, and the labels that they have."""
        codes = self.codes[positions]
        used = np.bincount(codes, minlength=len(self.labels)) > 0
        return Units((np.cumsum(used) - 1)[codes], self.labels[used])


@dataclass(frozen=True)
class Inputs:
    """A private copy of what the user passed, from which any formula can be fitted."""

    frame: Frame
    subset: Array | None = None
    weights: Array | None = None
    cluster: Units | None = None
    weights_name: str | None = None
    cluster_name: str | None = None
    missing: str = "drop"
    complete: Array | None = None
    """The rows that an earlier search fixed."""
    gaps: Mapping[str, Array] = field(default_factory=dict)
    """The rows that each column cost that search."""
    captured: Mapping[str, Any] = field(default_factory=dict)
    """The user's functions and constants, as earlier formulas found them."""
    id: Units | None = None
    """The subject of each row."""
    id_name: str | None = None

    @property
    def admitted(self) -> Array:
        """Mark the rows that the subset, the weights and the cluster leave to any formula."""
        rows = np.ones(len(self.frame), dtype=bool) if self.subset is None else self.subset
        if self.weights is not None:
            rows = rows & (self.weights > 0)
        if self.cluster is not None:
            rows = rows & (self.cluster.codes >= 0)
        return rows


def read_inputs(
    data: Any,
    weights: Any = None,
    subset: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    id: Any = None,
) -> Inputs:
    """Copy the data, and check the arguments that have a value per row."""
    check_choice("missing", missing, ("drop", "raise"))
    frame = Frame.of(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    return Inputs(
        frame,
        None if subset is None else _mask(frame, subset),
        None if weights is None else read_weights(frame, weights),
        None if cluster is None else read_cluster(frame, cluster),
        weights if isinstance(weights, str) else None,
        cluster if isinstance(cluster, str) else None,
        missing,
        id=None if id is None else read_units(frame, id, "id"),
        id_name=id if isinstance(id, str) else None,
    )


def per_row(frame: Frame, values: Any, argument: str) -> pd.Series:
    """Read a column's name, an array by position, or a Series by its labels."""
    if isinstance(values, str):
        if values not in frame.names:
            raise DataError(f"{argument}={values!r}: {unknown_column(values, frame)}")
        return frame.raw(values)
    index = frame.table.index
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise DataError(
                f"The index of `{argument}` does not match the data's. "
                "Pass its .to_numpy() to match the rows by position."
            )
        values = values.reindex(index)
    if isinstance(values, list) and any(isinstance(value, list) for value in values):
        values = np.array(values, dtype=object)  # numpy gives uneven lists no shape otherwise.
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"`{argument}` needs one value for each of the {len(frame):,} rows, "
            f"but has the shape {np.shape(values)}."
        )
    if not isinstance(values, pd.Series | list | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    return pd.Series(values, copy=True)


def _mask(frame: Frame, subset: Any) -> Array:
    if isinstance(subset, str) and subset not in frame.names:
        raise DataError(f"`subset` must be a boolean mask, such as df.eval({subset!r}), not text.")
    column = read_column(per_row(frame, subset, "subset"))
    if column.kind != FLAG:
        raise DataError(f"`subset` must be a boolean mask, such as df.age > 60, not {column.kind}.")
    return column.values == 1


def read_weights(frame: Frame, weights: Any) -> Array:
    column = read_column(per_row(frame, weights, "weights"))
    if column.kind not in (NUMBER, FLAG):
        raise DataError(f"The weights must be numbers, but hold {listing(column.labels()[0])}.")
    bad = (column.values < 0) | np.isinf(column.values)
    if bad.any():
        raise DataError(
            f"The weights are negative or infinite in {name_rows(frame.table.index[bad])}."
        )
    return column.values


def read_units(frame: Frame, values: Any, argument: str, *, sort: bool = True) -> Units:
    name = values if isinstance(values, str) else argument
    return Units.of(per_row(frame, values, argument), name, sort=sort)


def read_grouping(frame: Frame, group: str) -> dict[str, Units]:
    """Read each column of a random intercept's grouping."""
    names = group_columns(group, frame.names)
    for name in names:
        if name not in frame.names:
            raise unknown_column(name, frame)
    return {name: Units.of(frame.raw(name), name) for name in names}


def cross(grouping: Mapping[str, Units]) -> Units:
    return reduce(Units.crossed, grouping.values())


def read_cluster(frame: Frame, cluster: Any) -> Units:
    return read_units(frame, cluster, "cluster", sort=False)
