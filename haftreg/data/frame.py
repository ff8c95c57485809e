"""The user's table in any container, and a choice of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import EXACT_BELOW, Column, read_column
from haftreg.errors import DataError, FormulaError, listing, suggest

_MANY_ROWS = 20_000


_MOST_UNSTACKED = 90
"""pandas warns of a frame with over 100 separate columns."""


class Frame:
    """A table whose columns are read when first needed."""

    def __init__(self, table: pd.DataFrame, *, from_polars: bool = False) -> None:
        self.table, self.from_polars = table, from_polars
        self.names = {str(name): name for name in table.columns.tolist()}
        self._read: dict[str, Column] = {}

    @classmethod
    def of(cls, data: Any, copy: bool = True) -> "Frame":
        """Take a pandas or polars frame, or a dict of columns or of one subject's values."""
        if isinstance(data, pd.DataFrame):
            return cls(_copy(data) if copy else data)
        try:
            if isinstance(data, pd.Series):
                return cls(pd.DataFrame([data.to_dict()], index=[data.name or 0]))
            if isinstance(data, Mapping):
                one = all(np.ndim(value) == 0 for value in data.values())
                return cls(pd.DataFrame(dict(data), index=[0] if one else None, copy=True))
            if hasattr(data, "get_columns"):
                columns = {each.name: _from_polars(each) for each in data.get_columns()}
                return cls(pd.DataFrame(columns), from_polars=True)
            if hasattr(data, "to_pandas"):
                return cls(data.to_pandas())
        except (ValueError, TypeError) as error:
            raise DataError(
                f"The data do not form a table. Give every column the same length. ({error})"
            ) from None
        raise DataError(
            f"The data must be a pandas or polars DataFrame, or a dict of columns, "
            f"not {type(data).__name__}. Check the order of the arguments, or pass them by name."
        )

    def __len__(self) -> int:
        return len(self.table)

    def raw(self, name: str) -> pd.Series:
        values = self.table[self.names[name]]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have more than one column named {name!r}. Rename them.")
        return values

    def column(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = read_column(self.raw(name))
        return self._read[name]


def _copy(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame. pandas' own copy also stacks the columns, which copies them a second time."""
    if len(table) < _MANY_ROWS or not 0 < table.shape[1] <= _MOST_UNSTACKED:
        return table.copy()
    numbered = table.copy(deep=False)
    numbered.index = pd.RangeIndex(len(table))
    columns = {i: column.copy() for i, (_, column) in enumerate(numbered.items())}
    copied = pd.DataFrame(columns, copy=False)
    copied.index, copied.columns = table.index.copy(), table.columns.copy()
    return copied


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, categories=column.dtype.categories.to_list())
    if getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(column.dtype.time_zone)
    if column.dtype.is_integer() and values.dtype.kind == "f":
        if (np.abs(values) >= EXACT_BELOW).any():
            return pd.Series(column.to_list(), dtype=object)
        return values.astype(float)  # Small integers with gaps arrive as float32.
    return values if values.ndim == 1 else column.to_list()


class Rows:
    """Some rows of a frame. Each column is cut down to them once."""

    def __init__(self, frame: Frame, positions: Array | None = None) -> None:
        self.frame, self.positions = frame, positions
        self._columns: dict[str, Column] = {}

    @classmethod
    def where(cls, frame: Frame, keep: Array) -> "Rows":
        return cls(frame, None if keep.all() else np.flatnonzero(keep))

    def __len__(self) -> int:
        return len(self.frame if self.positions is None else self.positions)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self.frame.column(name).take(self.positions)
        return self._columns[name]

    def in_frame(self, places: Array) -> Array:
        """Turn places among these rows into positions in the frame."""
        return places if self.positions is None else self.positions[places]

    def index(self, mask: Array) -> pd.Index:
        """Return the labels of some of these rows, for a message."""
        return self.frame.table.index[self.in_frame(np.flatnonzero(mask))]


def unknown_column(name: str, frame: Frame) -> FormulaError:
    """Say that a column is missing, with the nearest name or what the columns are."""
    names = list(frame.names)
    hint = suggest(name, names) or f" Its columns are {listing(names, 12) or 'none'}."
    if len(names) == 1 and any(separator in names[0] for separator in ";\t|, "):
        hint = f" Their one column is {names[0]!r}: was the file read with the right separator?"
    return FormulaError(f"The data have no column {name!r}.{hint}")
