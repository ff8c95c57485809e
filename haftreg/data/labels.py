"""Labels and types: how a column is matched with the fit's, and the mistakes that labels betray."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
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
    plain,
    read_column,
    recode,
)
from haftreg.errors import DataError, listing, warn

_MOST_TEXT_CODES = 10
_MOST_BANDS = 50
_NUMBER_LIKE = re.compile(
    r"[\s<>=~$€£(+\-\u2212]*[.,]?\d[\d\s.,'\u2019_:/\-]*(?:[eE][+-]?\d+)?\s*[%)$€£*]?(?:\s\w{1,6})?\s*"
)
_BAND = re.compile(r"\s*[(\[]?(\d+(?:\.\d+)?)\s*-\s*(\d+(?:\.\d+)?)[)\]%]?(?:\s\w{1,6})?\s*")
_BLANKS = {"", "?", "na", "n/a", "nan", "<na>"}


def match(labels: Sequence[Any], levels: Sequence[Any]) -> list[int]:
    """Find each label among some levels, or give -1. As in R, a number matches its own text."""
    exact = {level: i for i, level in enumerate(levels)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    spelt = {_spelling(level): i for i, level in enumerate(levels)}
    return [exact.get(label, spelt.get(_spelling(label), -1)) for label in labels]


def _spelling(label: Any) -> str:
    if isinstance(label, bool):
        return str(label).upper()
    label = plain(label)
    if isinstance(label, float) and float(np.float32(label)) == label:
        label = float(str(np.float32(label)))  # A float32's 0.10000000149 was typed as 0.1.
    return str(label)


def unseen_levels(name: str, unseen: Sequence[Any], levels: Sequence[Any]) -> str:
    return (
        f"{name!r} has {listing(unseen)} in the new data, which the model has not seen. "
        f"Its known levels are {listing(levels, 30)}."
    )


def not_numbers(name: str, column: Column) -> str:
    """Say what a column of labels holds in place of numbers."""
    labels = [str(label) for label in column.labels()[0]]
    return numbers_as_text(name, labels) or f"{name!r} holds labels: {listing(labels)}"


def numbers_as_text(name: str, labels: Sequence[str]) -> str | None:
    """Describe text that is mostly numbers, with the values that keep it from being read so."""
    n_like = sum(_NUMBER_LIKE.fullmatch(label) is not None for label in labels)
    if 2 * n_like <= len(labels) or _are_bands(labels):
        return None
    unread = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").isna()
    odd = [label for label, bad in zip(labels, unread, strict=True) if bad]
    found = f"These are not numbers: {listing(odd)}" if odd else f"It holds {listing(labels, 3)}"
    return f"{name!r} holds numbers as text. {found}. Mend the values and use pd.to_numeric"


def _are_bands(labels: Sequence[str]) -> bool:
    """Say whether most labels are ranges, such as "52-55", that do not overlap."""
    if len(labels) > _MOST_BANDS:
        return False
    found = (_BAND.fullmatch(label) for label in labels)
    bands = sorted((float(band[1]), float(band[2])) for band in found if band)
    ends = [end for band in bands for end in band]
    return 2 * len(bands) > len(labels) and all(a <= b for a, b in itertools.pairwise(ends))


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


def _tidied(label: Any) -> str:
    text = label if isinstance(label, str) else str(plain(label))
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def check_labels(name: str, labels: Sequence[Any], *, is_status: bool = False) -> None:
    """Warn of labels that are probably one label, or a missing value."""
    keys = [_tidied(label) for label in labels]
    if len(set(keys)) == len(keys) and _BLANKS.isdisjoint(keys):
        return
    alike = defaultdict(list)
    for key, label in zip(keys, labels, strict=True):
        alike[key].append(label)
    twins = [label for group in alike.values() if len(group) > 1 for label in group]
    if twins:
        how = "case or spaces"
        if not all(isinstance(label, str) for label in twins):
            how = "case, spaces or type"
        warn(
            f"{name!r} has labels that differ only in {how}: {listing(twins, 12)}. "
            "They count as different; merge them if they are the same."
        )
    blanks = [label for key in alike if key in _BLANKS for label in alike[key]]
    if blanks:
        advice = "They count as levels; set them to NaN to drop those rows."
        if is_status:
            advice = (
                "Those rows are kept. If they are censored, label them 'censored', and see that "
                "the status is false for that label. NaN would drop them."
            )
        warn(f"{name!r} has labels that look like missing values: {listing(blanks)}. {advice}")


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
