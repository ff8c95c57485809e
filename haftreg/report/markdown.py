"""Render blocks as Markdown, with pipe tables."""

import re
from collections.abc import Iterable, Sequence

from haftreg.report.blocks import Block, Pairs, Table, one_line


def to_markdown(title: str, blocks: Sequence[Block]) -> str:
    parts = [f"**{_escape(title)}**"]
    for block in blocks:
        if isinstance(block, Table):
            if block.title:
                parts.append(f"**{_escape(block.title)}**")
            parts.append(_table(block))
        elif isinstance(block, Pairs):
            parts.append("\n".join(f"- {_escape(k)}: {_escape(v)}" for k, v in block.items))
        elif block.alert:
            parts.append(f"> **Warning:** {_escape(block.text)}")
        else:
            parts.append(_escape(block.text))
    return "\n\n".join(parts) + "\n"


def _table(table: Table) -> str:
    corner, *names = table.header
    if table.has_headings:  # A pipe table has one line of header.
        headings = [heading for heading, size in table.groups for _ in range(size)]
        names = [f"{heading} {name}" for heading, name in zip(headings, names, strict=True)]
    lines = [_line(map(_escape, [corner, *names])), "|:---|" + "---:|" * len(names)]
    for i, (label, *cells) in enumerate(table.rows):
        indent = "&emsp;" * table.depth(i)
        lines.append(_line([indent + _escape(label), *map(_escape, cells)]))
    return "\n".join(lines)


def _line(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def _escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~^])", r"\\\1", one_line(text))
