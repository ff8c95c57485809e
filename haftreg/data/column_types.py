"""What a column was in the fit, so that an expression finds the same in new data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg.data.column import (
    CATEGORY,
    DATE,
    DURATION,
    FLAG,
    LABELS,
    NUMBER,
    TEXT,
    Column,
    read_column,
    recode,
)
from haftreg.data.labels import match, unseen_levels
from haftreg.errors import DataError


class ColumnType(NamedTuple):
    kind: str
    levels: tuple[Any, ...] = ()
    """All the categories of a categorical, used or not."""
    ordered: bool = False
    single: bool = False
    zone: str | None = None
    """The name of the dates' time zone."""

    @classmethod
    def of(cls, column: Column) -> "ColumnType":
        if column.kind == CATEGORY:
            return cls(CATEGORY, tuple(column.levels()[0]), ordered=column.ordered)
        zone = zone_name(column.values.tz) if column.kind == DATE else None
        return cls(column.kind, single=column.single, zone=zone)

    def conform(self, name: str, column: Column) -> Column:
        """Give a column of new data this type, as far as its values allow."""
        if column.kind != self.kind and column.missing is not None and column.missing.all():
            column = _all_missing(self.kind, len(column))
        if self.kind == CATEGORY:
            return self._categories(name, column)
        if self.kind == TEXT and column.kind == CATEGORY:
            labels, codes = column.labels()
            return Column.of_text(codes, [str(label) for label in labels])
        if self.kind == NUMBER and column.kind in (NUMBER, FLAG):
            return replace(column, kind=NUMBER, single=self.single or column.single)
        if self.kind == FLAG and column.kind == NUMBER and set(column.labels()[0]) <= {0, 1}:
            return replace(column, kind=FLAG)
        if self.kind == DATE and column.kind == DATE and self.zone is not None:
            if column.values.tz is None:
                return replace(column, values=column.values.tz_localize(self.zone))
            return replace(column, values=column.values.tz_convert(self.zone))
        if self.kind != column.kind and (self.kind == TEXT or DATE in (self.kind, column.kind)):
            raise DataError(
                f"{name!r} held {self.kind} in the fit, but holds {column.kind} in the new data. "
                "Convert it."
            )
        return column

    def _categories(self, name: str, column: Column) -> Column:
        if ColumnType.of(column) == self:
            return column
        labels, codes = column.labels()
        places = match(labels, self.levels)
        unseen = [label for label, place in zip(labels, places, strict=True) if place < 0]
        if unseen:
            raise DataError(unseen_levels(name, unseen, self.levels))
        dtype = pd.CategoricalDtype(list(self.levels), ordered=self.ordered)
        return read_column(pd.Categorical.from_codes(recode(codes, places), dtype=dtype))


def _all_missing(kind: str, n: int) -> Column:
    if kind in LABELS:
        return Column.of_codes(np.full(n, -1), [], kind)
    if kind in (DATE, DURATION):
        return read_column(np.full(n, "NaT", dtype="M8[ns]" if kind == DATE else "m8[ns]"))
    return Column.of_floats(np.full(n, np.nan), kind)


def zone_name(zone: Any) -> str | None:
    """Return a name by which pandas finds a time zone again, if it has one."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (LookupError, ValueError, TypeError, OSError):
        return None
    return str(zone)
