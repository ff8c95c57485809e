"""Cut a table that is too wide for its page into panels, which follow one another."""

from collections.abc import Callable, Sequence

from haftreg.report.blocks import ABSENT, Table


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
    kept = [i for i, row in enumerate(table.rows) if set(row[columns]) - {"", ABSENT}]
    return Table(
        f"{table.title}, continued" if start and table.title else table.title,
        [table.header[0], *table.header[columns]],
        [[table.rows[i][0], *table.rows[i][columns]] for i in kept],
        groups[start:stop],
        frozenset(place for place, i in enumerate(kept) if i in table.indented),
    )
