"""Render blocks as plain text: aligned for a terminal, or as Markdown."""

import re
import textwrap
from collections.abc import Sequence

from haftreg.report.blocks import Block, Note, Pairs, Table

_WIDTH = 92
_GAP = "  "


def to_text(title: str, blocks: Sequence[Block]) -> str:
    text, previous = title, None
    for block in blocks:
        if isinstance(block, Table):
            lines = _table(block)
        elif isinstance(block, Pairs):
            width = max(len(name) for name, _ in block.items) + len(_GAP)
            lines = [_wrap(name.ljust(width), value) for name, value in block.items]
        else:
            lines = [_wrap("WARNING: " if block.alert else "- ", block.text)]
        together = isinstance(block, Note) and isinstance(previous, Note)
        text += ("\n" if together else "\n\n") + "\n".join(lines)
        previous = block
    return text


def _wrap(lead: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(table: Table) -> list[str]:
    rows = [list(table.header), *table.aligned(" ")]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    spans, first = [], 1
    for name, count in table.groups:
        room = sum(widths[first : first + count]) + len(_GAP) * (count - 1)
        widths[first] += max(0, len(name) + 2 - room)
        spans.append(f" {name} ".center(room, "-"))
        first += count
    lines = [
        _GAP.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    above = [_GAP.join([" " * widths[0], *spans])] if spans else []
    lines = [table.title, *above, lines[0], "-" * len(lines[0]), *lines[1:]]
    return [line.rstrip() for line in lines if line]


def to_markdown(title: str, blocks: Sequence[Block]) -> str:
    parts = [f"**{_escape(title)}**"]
    for block in blocks:
        if isinstance(block, Table):
            above = [""] + [f"{name} " for name, count in block.groups for _ in range(count)]
            header = [
                (above[i] if block.groups else "") + name for i, name in enumerate(block.header)
            ]
            lines = ["| " + " | ".join(map(_escape, row)) + " |" for row in (header, *block.rows)]
            lines.insert(1, "|:---|" + "---:|" * (len(header) - 1))
            parts += [f"**{_escape(block.title)}**"] * bool(block.title) + ["\n".join(lines)]
        elif isinstance(block, Pairs):
            parts.append("\n".join(f"- {_escape(k)}: {_escape(v)}" for k, v in block.items))
        else:
            parts.append("> **Warning:** " * block.alert + _escape(block.text))
    return "\n\n".join(parts) + "\n"


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~^])", r"\\\1", re.sub(r"\s*\n\s*", " ", text))
