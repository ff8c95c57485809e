"""A column of any dtype, read once as one of a few plain kinds."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from haftreg._types import Array

NUMBER = "numbers"
FLAG = "true/false"
TEXT = "text"
CATEGORY = "categories"
DATE = "dates"
DURATION = "durations"
KINDS = (NUMBER, FLAG, TEXT, CATEGORY, DATE, DURATION)
LABELS = (TEXT, CATEGORY)

_BY_DTYPE = {"f": NUMBER, "i": NUMBER, "u": NUMBER, "b": FLAG, "M": DATE, "m": DURATION}
_BY_VALUES = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal", "empty"], NUMBER),
    **dict.fromkeys(["date", "datetime", "datetime64"], DATE),
    **dict.fromkeys(["timedelta", "timedelta64"], DURATION),
    "boolean": FLAG,
}
EXACT_BELOW = 2**53
"""From here on, a float cannot tell one whole number from the next."""


@dataclass(frozen=True, eq=False)
class Column:
    """One value for each row. Nothing changes it once it is made."""

    kind: str
    values: Any
    """Floats for numbers and flags, a Categorical for labels, and a pandas array for times."""
    missing: Array | None
    """None if no value is missing."""
    single: bool = False
    """Whether the numbers were float32, and so are compared at that precision."""
    finite: bool = False
    """True if the numbers are known to hold no infinity."""
    exact: Any = None
    """For whole numbers that are too large for floats, a Categorical that keeps them apart."""

    @classmethod
    def of_floats(cls, values: Array, kind: str = NUMBER, *, single: bool = False) -> "Column":
        if np.isfinite(values).all():
            return cls(kind, values, None, single, finite=True)
        return cls(kind, values, if_any(np.isnan(values)), single)

    @classmethod
    def of_flags(cls, true: Array, missing: Array | None) -> "Column":
        values = true.astype(float)
        if missing is not None:
            values[missing] = np.nan
        return cls(FLAG, values, missing, finite=True)

    @classmethod
    def of_codes(
        cls, codes: Array, levels: Sequence[Any], kind: str = CATEGORY, *, ordered: bool = False
    ) -> "Column":
        """Make labels from each row's place among the levels, which is -1 where it is missing."""
        dtype = pd.CategoricalDtype(pd.Index(levels, dtype=object), ordered=ordered)
        values = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
        return cls(kind, values, if_any(values.codes < 0))

    @classmethod
    def of_text(cls, codes: Array, texts: Sequence[str]) -> "Column":
        """Make text from each row's place among some texts, which may repeat."""
        levels = sorted(set(texts))
        place = {text: i for i, text in enumerate(levels)}
        return cls.of_codes(recode(codes, [place[text] for text in texts]), levels, TEXT)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def ordered(self) -> bool:
        return self.kind == CATEGORY and self.values.ordered

    def take(self, rows: Array | None) -> "Column":
        if rows is None:
            return self
        missing = None if self.missing is None else if_any(self.missing[rows])
        exact = None if self.exact is None else self.exact[rows]
        return Column(self.kind, self.values[rows], missing, self.single, self.finite, exact)

    def spread(self, present: Array) -> "Column":
        """Put the values at the rows that a mask marks, and leave the others missing."""
        places = np.where(present, np.cumsum(present) - 1, -1)
        values = pd.api.extensions.take(self.values, places, allow_fill=True)
        exact = None if self.exact is None else self.exact.take(places, allow_fill=True)
        missing = if_any(np.asarray(pd.isna(values)))
        return replace(self, values=values, missing=missing, exact=exact)

    def without(self, gaps: Array | None) -> "Column":
        """Make some more rows missing."""
        return self if gaps is None else self.take(~gaps).spread(~gaps)

    def series(self) -> pd.Series:
        """Return a copy in the form that pandas' methods and the user's functions expect."""
        if self.kind == TEXT:
            return pd.Series(np.asarray(self.values, dtype=object), dtype=object)
        if self.kind == FLAG and self.missing is None:
            return pd.Series(self.values != 0)
        return pd.Series(self.values, copy=True)

    def floats(self) -> Array:
        """Return numbers and flags as they are, and durations in days."""
        if self.kind == DURATION:
            return np.asarray(self.values / pd.Timedelta(days=1), dtype=float)
        return self.values

    def labels(self) -> tuple[list[Any], Array]:
        """Return the labels that occur, in order, and each row's place among them or -1."""
        labels, codes = self._occurring
        return list(labels), codes

    def distinct(self) -> tuple[list[Any], Array]:
        """Return what `labels` does, but with dates and durations as such, and not as text."""
        if self.kind in (DATE, DURATION):
            codes, values = pd.factorize(self.values, sort=True)
            return list(values), codes
        return self.labels()

    def levels(self) -> tuple[list[Any], Array]:
        """Return the same as `labels`, but with a categorical's unused categories too."""
        if self.kind != CATEGORY:
            return self.labels()
        return [plain(level) for level in self.values.categories.tolist()], self.values.codes

    @cached_property
    def _occurring(self) -> tuple[list[Any], Array]:
        if self.kind not in LABELS:
            values = self.values if self.exact is None else self.exact
            codes, uniques = pd.factorize(values, sort=True)
            return [bool(u) if self.kind == FLAG else plain(u) for u in uniques], codes
        codes, levels = self.values.codes.astype(np.intp), self.values.categories.tolist()
        present = codes if self.missing is None else codes[~self.missing]
        used = np.bincount(present, minlength=len(levels)) > 0
        if not used.all():
            codes = recode(codes, np.cumsum(used) - 1)
        return [plain(level) for level, seen in zip(levels, used, strict=True) if seen], codes


def recode(codes: Array, places: Any) -> Array:
    """Replace each code by its entry in `places`. The code -1, for a missing value, stays."""
    return np.array([*places, -1], dtype=np.intp)[codes]


def plain(label: Any) -> Any:
    """Reduce a label to text, a flag or a number. A whole number is the same in any dtype."""
    if isinstance(label, str):
        return str(label)
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Real):
        return int(label) if float(label).is_integer() else float(label)  # type: ignore[call-overload]
    return str(label)


def if_any(mask: Array) -> Array | None:
    return mask if mask.any() else None


def either(masks: Iterable[Array | None]) -> Array | None:
    """Mark the rows that any mask marks. None marks no row."""
    found = None
    for mask in masks:
        if mask is not None:
            found = mask if found is None else found | mask
    return found


def gaps_in(values: Iterable[Any]) -> Array | None:
    """Mark the rows in which any of the columns among some values is missing."""
    return either(value.missing for value in values if isinstance(value, Column))


def read_column(values: Any) -> Column:
    """Read a Series or an array of any dtype."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = values if isinstance(values, np.ndarray) else values.values
        floats = np.ascontiguousarray(array, dtype=float)
        if dtype.kind == "f":
            return Column.of_floats(floats, single=dtype.itemsize == 4)
        exact = _exact_integers(array, floats)
        return Column(_BY_DTYPE[dtype.kind], floats, None, finite=True, exact=exact)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(CATEGORY, series.array, if_any(series.array.codes < 0))
    if is_ordered_dictionary(dtype):
        ordered = series.array.__arrow_array__().unify_dictionaries().to_pandas()
        return read_column(ordered)
    kind = _BY_DTYPE.get(dtype.kind)
    if kind is None:
        return _read_objects(series)
    if kind in (DATE, DURATION):
        native = not isinstance(dtype, pd.ArrowDtype)
        return _read_times(series if native else series.astype(object), kind)
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind in "iu":
        return replace(Column.of_floats(floats), exact=_exact_integers(series, floats))
    return Column.of_floats(floats, kind, single=dtype.kind == "f" and dtype.itemsize == 4)


def _exact_integers(integers: Any, floats: Array) -> pd.Categorical | None:
    """Return whole numbers as labels, if their floats may have merged some."""
    if floats @ floats < float(EXACT_BELOW) ** 2 or not (np.abs(floats) >= EXACT_BELOW).any():
        return None
    codes, uniques = pd.factorize(integers, sort=True)
    return pd.Categorical.from_codes(codes, pd.Index(uniques.tolist(), dtype=object))


def is_ordered_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False)


def _read_objects(series: pd.Series) -> Column:
    if series.dtype != object and not isinstance(series.dtype, pd.StringDtype):
        series = series.astype(object)
    try:
        codes, uniques = pd.factorize(series.values)
        texts = uniques.tolist()
    except TypeError:  # Such as lists, which have no hash.
        texts = []
    if texts and all(isinstance(text, str) for text in texts):
        return Column.of_text(codes, texts)
    series = series.astype(object).where(series.notna(), None)
    held = infer_dtype(series.dropna())
    kind = _BY_VALUES.get(held, TEXT)
    if kind in (NUMBER, FLAG):
        floats = series.to_numpy(dtype=float, na_value=np.nan)
        exact = _exact_integers(series, floats) if held == "integer" else None
        return replace(Column.of_floats(floats, kind), exact=exact)
    if kind == TEXT:
        return _read_objects(series.map(str, na_action="ignore"))
    return _read_times(series, kind)


def _read_times(series: pd.Series, kind: str) -> Column:
    if series.dtype == object:
        series = pd.to_datetime(series) if kind == DATE else pd.to_timedelta(series)
    return Column(kind, series.array, if_any(series.array.isna()))
