"""Render blocks as plain text, aligned for a terminal of 100 columns."""

import textwrap
from collections.abc import Sequence

from haftreg.report.blocks import MARKS, Block, Note, Pairs, Table, one_line, panels

_TABLE_WIDTH = 100
_PROSE_WIDTH = 92
_LEAST_LABEL = 32
"""The room that labels get before a table is cut into panels. Longer ones are wrapped."""


def to_text(title: str, blocks: Sequence[Block]) -> str:
    text, previous = one_line(title), None
    for block in blocks:
        if isinstance(block, Table):
            written = "\n\n".join(_table(panel) for panel in panels(block, _fits))
        elif isinstance(block, Pairs):
            width = max(len(name) for name, _ in block.items) + 2
            written = "\n".join(
                _wrap(one_line(name).ljust(width), value) for name, value in block.items
            )
        else:
            written = _note(block)
        together = isinstance(block, Note) and isinstance(previous, Note)
        text += ("\n" if together else "\n\n") + written
        previous = block
    return text


def _note(note: Note) -> str:
    if note.alert:
        return _wrap("WARNING: ", note.text)
    mark, _, rest = note.text.partition(" ")
    return _wrap(f"{mark} ", rest) if mark in set(MARKS) else _wrap("- ", note.text)


def _wrap(lead: str, text: str) -> str:
    return textwrap.fill(
        one_line(text),
        _PROSE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


def _labels(table: Table) -> list[str]:
    """Return the header's label, and then each row's."""
    labels = [one_line(table.header[0])]
    for i, row in enumerate(table.rows):
        labels.append("  " * table.depth(i) + one_line(row[0]))
    return labels


def _figures(table: Table, gap: str) -> tuple[str, list[str]]:
    """Lay out all but the labels: the groups' headings, and a line for the header and each row."""
    rows = [list(map(one_line, row[1:])) for row in (table.header, *table.aligned(" "))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    headings, first = "", 0
    groups = table.groups if table.has_headings else ()
    for heading, size in groups:
        words = f"- {one_line(heading)} -"
        room = sum(widths[first : first + size]) + len(gap) * (size - 1)
        widths[first] += max(0, len(words) - room)
        headings += gap + words.center(room, "-")
        first += size
    return headings, [gap + gap.join(map(str.rjust, row, widths)) for row in rows]


def _room_for_labels(table: Table, gap: str) -> int:
    _, lines = _figures(table, gap)
    return _TABLE_WIDTH - len(lines[0])


def _gaps(table: Table) -> tuple[str, ...]:
    """List the gaps that columns may have. One space would blur where a group of them ends."""
    return ("  ",) if table.groups else ("  ", " ")


def _fits(table: Table) -> bool:
    needed = min(_LEAST_LABEL, max(map(len, _labels(table))))
    return _room_for_labels(table, _gaps(table)[-1]) >= needed


def _table(table: Table) -> str:
    labels = _labels(table)
    longest = max(map(len, labels))
    gaps = _gaps(table)
    gap = next((gap for gap in gaps if _room_for_labels(table, gap) >= longest), gaps[-1])
    width = min(longest, max(_room_for_labels(table, gap), _LEAST_LABEL))
    headings, figures = _figures(table, gap)
    header, *rows = (_row(label, line, width) for label, line in zip(labels, figures, strict=True))
    lines = [_wrap("", table.title), " " * width + headings, header]
    lines += ["-" * (width + len(figures[0])), *rows]
    return "\n".join(line.rstrip() for line in lines if line.strip())


def _row(label: str, figures: str, width: int) -> str:
    """Write a row. A label that is too long stands above its figures."""
    if len(label) <= width:
        return label.ljust(width) + figures
    return textwrap.fill(label, _TABLE_WIDTH) + "\n" + " " * width + figures
