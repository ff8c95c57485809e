"""The blocks that a report is made of, how numbers are written in them, and how tables are cut."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

ABSENT = "."

MARKS = "*\N{DAGGER}\N{DOUBLE DAGGER}"
"""The footnote marks. One follows the figure that it is about."""

_DECIMAL = re.compile(r"[<-]*\d+(?P<tail>\.\d+(e[+-]\d+)?)")


@dataclass(frozen=True)
class Table:
    """Labelled rows of figures. The first of `header`, and of each row, is the label."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    groups: Sequence[tuple[str, int]] = ()
    """Sets of the figures' columns that stay together: each one's heading, if any, and size."""
    indented: frozenset[int] = frozenset()
    """The rows that belong under the one above them, as a factor's levels do."""
    narrower: Sequence["Table"] = ()
    """The same figures as several tables, for a page that this one is too wide for."""
    nested: frozenset[int] = frozenset()
    """Those of the indented rows that belong under another of them."""

    def depth(self, row: int) -> int:
        return (row in self.indented) + (row in self.nested)

    def on_rows(self, kept: Sequence[int]) -> "Table":
        """Keep some of the rows, each at its depth."""
        return replace(
            self,
            rows=[self.rows[i] for i in kept],
            indented=frozenset(place for place, i in enumerate(kept) if i in self.indented),
            nested=frozenset(place for place, i in enumerate(kept) if i in self.nested),
        )

    @property
    def has_headings(self) -> bool:
        return any(heading for heading, _ in self.groups)

    def aligned(self, space: str) -> list[list[str]]:
        """Return the rows, with figures padded so that their decimal points line up."""
        if not self.rows:
            return []
        labels, *columns = zip(*self.rows, strict=True)
        padded = [_align(column, space) for column in columns]
        return [list(row) for row in zip(labels, *padded, strict=True)]


def _align(cells: Sequence[str], space: str) -> list[str]:
    """Pad on the right. Footnote marks stand clear of the figures above and below them."""
    figures = [cell.rstrip(MARKS) for cell in cells]
    decimals = [_DECIMAL.fullmatch(text) for text in figures]
    longest = max((len(found["tail"]) for found in decimals if found), default=0)
    tails = []
    for cell, text, found in zip(cells, figures, decimals, strict=True):
        if found:
            tail = len(found["tail"])
        elif text == ABSENT:
            tail = min(len(ABSENT), longest)
        else:
            tail = longest
        tails.append(tail + len(cell) - len(text))
    return [cell + space * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


@dataclass(frozen=True)
class Pairs:
    """Facts, each with its name."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Note:
    """A remark, or an alert that must not be missed. A footnote begins with its mark."""

    text: str
    alert: bool = False


Block = Table | Pairs | Note


def one_line(text: str) -> str:
    """Put a space for each line break or other control character, as a name may hold."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def marked_notes(meanings: Mapping[str, str], marked: Iterable[str]) -> list[str]:
    """Write the footnote of each mark that stands in any of some texts."""
    used = "".join(marked)
    return [f"{mark} {text}" for mark, text in meanings.items() if mark in used]


def figure(value: float, decimals: int = 4, digits: int = 3) -> str:
    """Write a number with some decimals, and more if it needs them to keep its digits."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value:f}"
    size = abs(value)
    if size and not 1e-4 <= size < 1e7:
        return f"{value:.{max(digits, 2) - 1}e}"
    needed = digits - 1 - math.floor(math.log10(size)) if size else 0
    return f"{value:z.{max(decimals, needed)}f}"


def fixed(value: float, decimals: int) -> str:
    """Write a number with exactly some decimals."""
    return "NaN" if math.isnan(value) else f"{value:z.{decimals}f}"


def with_limits(estimate: float, lower: float, upper: float, decimals: int, *, ratio: bool) -> str:
    """Write 1.26 (1.10, 1.45)."""
    interval = (estimate, lower, upper)
    return in_format(interval, number_format([(interval, ratio)], decimals))


def in_format(interval: Sequence[float], spec: str) -> str:
    estimate, lower, upper = ("NaN" if math.isnan(x) else format(x, spec) for x in interval)
    return f"{estimate} ({lower}, {upper})"


def number_format(intervals: Sequence[tuple[Sequence[float], bool]], decimals: int) -> str:
    """Choose one format for some estimates with their limits, each marked if it is a ratio.

    It has more than `decimals` where an interval would round to a point, or a ratio to zero.
    """
    sizes = [abs(x) for interval, _ in intervals for x in interval if math.isfinite(x)]
    ratios = [x for interval, is_ratio in intervals for x in interval if is_ratio and x > 0]
    least, notation = min(ratios, default=1.0), "f"
    is_lost = round(least, decimals) == 0
    if max(sizes, default=0.0) >= 1e7 or (is_lost and least < 1e-4):
        decimals, notation = 1, "e"
    elif is_lost:
        decimals = 1 - math.floor(math.log10(least))  # Two significant digits.
    for (_, lower, upper), _ in intervals:
        spec = f"z.{decimals}{notation}"
        if upper > lower and format(lower, spec) == format(upper, spec):
            unit = 10.0 ** math.floor(math.log10(abs(upper))) if notation == "e" else 1.0
            decimals = max(decimals, math.ceil(-math.log10((upper - lower) / unit)))
    return f"z.{decimals}{notation}"


def p_value(value: float, decimals: int = 4) -> str:
    least = 10.0**-decimals
    return f"<{least:.{decimals}f}" if value < least else fixed(value, decimals)


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def panels(table: Table, fits: Callable[[Table], bool]) -> list[Table]:
    """Give each panel the labels, and as many whole groups of columns as fit."""
    if fits(table):
        return [table]
    if len(table.narrower) > 1:
        return [panel for each in table.narrower for panel in panels(each, fits)]
    groups = table.groups or [("", 1) for _ in table.header[1:]]
    found, start = [], 0
    while start < len(groups):
        stop = start + 1
        while stop < len(groups) and fits(_panel(table, groups, start, stop + 1)):
            stop += 1
        found.append(_panel(table, groups, start, stop))
        start = stop
    return [panel for panel in found if panel.rows]


def _panel(table: Table, groups: Sequence[tuple[str, int]], start: int, stop: int) -> Table:
    """Keep the groups from `start` to `stop`, and the rows that have something in them."""
    first = 1 + sum(size for _, size in groups[:start])
    columns = slice(first, first + sum(size for _, size in groups[start:stop]))
    kept = {i for i, row in enumerate(table.rows) if set(row[columns]) - {"", ABSENT}}
    for i in list(kept):
        for depth in range(table.depth(i)):
            above = max(j for j in range(i) if table.depth(j) <= depth)
            # A heading that has no figures of its own stays with the rows under it, and so do
            # both headings of a nested row.
            if i in table.nested or not any(table.rows[above][1:]):
                kept.add(above)
    panel = replace(
        table,
        title=f"{table.title}, continued" if start and table.title else table.title,
        header=[table.header[0], *table.header[columns]],
        rows=[[row[0], *row[columns]] for row in table.rows],
        groups=groups[start:stop],
        narrower=(),
    )
    return panel.on_rows(sorted(kept))
