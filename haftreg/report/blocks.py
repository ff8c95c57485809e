"""The blocks that a report is made of, and how numbers are written in them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

ABSENT = "."

_DECIMAL = re.compile(r"[*<-]*\d+(\.\d+(?:e[+-]\d+)?)")


@dataclass(frozen=True)
class Table:
    """Labelled rows of figures. The first of `header`, and of each row, is the label."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    groups: Sequence[tuple[str, int]] = ()
    """Headings above the figures' columns, each with how many columns it spans."""

    def aligned(self, space: str) -> list[list[str]]:
        """Return the rows, with figures padded so that their decimal points line up."""
        columns = [list(column) for column in zip(*self.rows, strict=True)]
        for column in columns[1:]:
            tails = [len(m[1]) if (m := _DECIMAL.fullmatch(cell)) else None for cell in column]
            known = [tail for tail in tails if tail is not None]
            for i, tail in enumerate(tails):
                column[i] += (
                    space * (max(known) - (tail or int(column[i] == ABSENT))) if known else ""
                )
        return [list(row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Pairs:
    """Facts, each with its name."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Note:
    """A remark, or an alert that must not be missed."""

    text: str
    alert: bool = False


Block = Table | Pairs | Note


def figure(value: float, decimals: int = 4, digits: int = 3) -> str:
    """Write a number with some decimals, and more if it needs them to keep its digits."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value:f}"
    size = abs(value)
    if size and not 1e-4 <= size < 1e7:
        return f"{value:.{digits - 1}e}"
    needed = digits - 1 - math.floor(math.log10(size)) if size else 0
    return f"{value:z.{max(decimals, needed)}f}"


def fixed(value: float, decimals: int) -> str:
    """Write a number with exactly some decimals."""
    return "NaN" if math.isnan(value) else f"{value:z.{decimals}f}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else fixed(value, 4)
