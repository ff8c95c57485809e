"""The user's data in any container and dtype, read as a few plain kinds of column."""

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.errors import DataError, listing, warn

NUMBER, FLAG, TEXT, CATEGORY, DATE, DURATION = (
    "numbers", "true/false", "text", "categories", "dates", "durations",
)  # fmt: skip
LABELS = (TEXT, CATEGORY)

_MOST_TEXT_CODES = 10
_NUMBER_LIKE = re.compile(
    r"[\s<>=~$€£(+\-\u2212]*[.,]?\d[\d\s.,'\u2019_:/\-]*(?:[eE][+-]?\d+)?\s*[%)$€£*]?(?:\s\w{1,6})?\s*"
)
_BLANKS = {"", "?", "na", "n/a", "nan", "<na>"}


class Column(NamedTuple):
    """Floats for numbers and flags, a Categorical for labels, and a pandas array for times."""

    kind: str
    values: Any
    missing: Array | None

    def take(self, rows: Array | None) -> "Column":
        if rows is None:
            return self
        return Column(
            self.kind, self.values[rows], _any(None if self.missing is None else self.missing[rows])
        )

    def series(self) -> pd.Series:
        """Return a copy in the form that a formula's functions expect."""
        if self.kind == TEXT:
            return pd.Series(np.asarray(self.values, dtype=object), dtype=object)
        whole_flag = self.kind == FLAG and self.missing is None
        return pd.Series(self.values != 0 if whole_flag else self.values, copy=True)

    def floats(self) -> Array:
        """Return numbers and flags as they are, and durations in days."""
        if self.kind == DURATION:
            return np.asarray(self.values / pd.Timedelta(days=1), dtype=float)
        return self.values

    def labels(self) -> tuple[list[Any], Array]:
        """Return the labels that occur, in order, and each row's place among them or -1."""
        if self.kind in LABELS:
            codes, labels = self.values.codes, self.values.categories.tolist()
            used = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:] > 0
            if not used.all():
                codes = np.append(np.cumsum(used) - 1, -1)[codes]
            labels = [label for label, seen in zip(labels, used, strict=True) if seen]
        else:
            codes, uniques = pd.factorize(self.values, sort=True)
            labels = [bool(u) for u in uniques] if self.kind == FLAG else list(uniques)
        return [plain(label) for label in labels], codes


def plain(label: Any) -> Any:
    """Reduce a label to text, a flag or a number. A whole number is the same in any dtype."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Real):
        return int(label) if float(label).is_integer() else float(label)  # type: ignore[call-overload]
    return str(label)


def read_column(values: Any) -> Column:
    """Read a Series or an array of any dtype."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        floats = np.ascontiguousarray(
            values if isinstance(values, np.ndarray) else values.to_numpy(), dtype=float
        )
        missing = _any(np.isnan(floats)) if dtype.kind == "f" else None
        return Column(FLAG if dtype.kind == "b" else NUMBER, floats, missing)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(CATEGORY, series.array, _any(series.array.codes < 0))
    kind = {"b": FLAG, "M": DATE, "m": DURATION}.get(
        dtype.kind, NUMBER if dtype.kind in "fiu" else None
    )
    if kind is None:
        series = series.astype(object)
        series = series.where(series.notna(), None)
        kind = _INFERRED.get(pd.api.types.infer_dtype(series.dropna()), TEXT)
    if kind in (NUMBER, FLAG):
        floats = series.to_numpy(dtype=float, na_value=np.nan)
        return Column(kind, floats, _any(np.isnan(floats)))
    if kind == TEXT:
        read = pd.Categorical(
            series.map(str, na_action="ignore")
            if pd.api.types.infer_dtype(series) != "string"
            else series
        )
    else:
        native = series if isinstance(series.dtype, np.dtype) else series.astype(object)
        read = (pd.to_datetime if kind == DATE else pd.to_timedelta)(native).array
    return Column(kind, read, _any(np.asarray(read.isna())))


_INFERRED = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal", "empty"], NUMBER),
    **dict.fromkeys(["date", "datetime", "datetime64"], DATE),
    **dict.fromkeys(["timedelta", "timedelta64"], DURATION),
    "boolean": FLAG,
}


def _any(mask: Array | None) -> Array | None:
    return mask if mask is not None and mask.any() else None


class Frame:
    """A table whose columns are read when first needed."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.names = {str(name): name for name in table.columns}
        self._read: dict[str, Column] = {}

    @classmethod
    def of(cls, data: Any, copy: bool = True) -> "Frame":
        """Take a pandas or polars frame, or a dict of columns or of one subject's values."""
        if isinstance(data, pd.DataFrame):
            return cls(data.copy() if copy else data)
        try:
            if isinstance(data, pd.Series):
                return cls(pd.DataFrame([data.to_dict()], index=[data.name or 0]))
            if isinstance(data, Mapping):
                one = all(np.ndim(value) == 0 for value in data.values())
                return cls(pd.DataFrame(dict(data), index=[0] if one else None, copy=True))
            if hasattr(data, "get_columns"):
                return cls(pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()}))
            if hasattr(data, "to_pandas"):
                return cls(data.to_pandas())
        except (ValueError, TypeError) as error:
            raise DataError(f"The data do not form a table: {error}") from None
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


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, categories=column.dtype.categories.to_list())
    return values if values.ndim == 1 else column.to_list()


def numbers_as_text(name: str, labels: Sequence[str]) -> str | None:
    """Describe text that is mostly numbers, with the values that keep it from being read so."""
    if 2 * sum(_NUMBER_LIKE.fullmatch(label) is not None for label in labels) <= len(labels):
        return None
    unread = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").isna()
    odd = [label for label, bad in zip(labels, unread, strict=True) if bad]
    found = f"These are not numbers: {listing(odd)}" if odd else f"It holds {listing(labels, 3)}"
    return f"{name!r} holds numbers as text. {found}. Mend the values and use pd.to_numeric"


def holds_dates(name: str) -> DataError:
    return DataError(
        f"{name!r} holds dates. Use the days since some date, such as "
        f"I({name} - pd.Timestamp('2020-01-01'))."
    )


def check_text(name: str, labels: Sequence[str]) -> None:
    """Refuse to make a factor of what is really a number."""
    problem = len(labels) > _MOST_TEXT_CODES and numbers_as_text(name, labels)
    if problem:
        raise DataError(f"{problem}, or write C({name}) for a factor with {len(labels)} levels.")


def check_labels(name: str, labels: Sequence[Any]) -> None:
    """Warn of labels that are probably one label, or a missing value."""
    alike = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            alike[
                "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
            ].append(label)
    twins = [label for group in alike.values() if group[1:] for label in group]
    if twins:
        warn(
            f"{name!r} has labels that differ only in case or spaces: {listing(twins, 12)}. "
            "They count as different; merge them if they are the same."
        )
    blanks = [label for key in alike if key in _BLANKS for label in alike[key]]
    if blanks:
        warn(
            f"{name!r} has labels that look like missing values: {listing(blanks)}. "
            "They count as levels; set them to NaN to drop those rows."
        )
