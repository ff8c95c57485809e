"""Render blocks as HTML that takes its colours from the page, light or dark."""

import html
from collections.abc import Sequence

from haftreg.report.blocks import Block, Pairs, Table

_RULE = "1px solid rgba(128,128,128,.7)"
_TABLE = (
    '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto;'
    'margin:0 0 .9em;color:inherit;font-variant-numeric:tabular-nums">'
)
_ALERT = "border-left:4px solid #d55e00;background:rgba(213,94,0,.12);padding:.5em .8em"


def to_html(title: str, blocks: Sequence[Block]) -> str:
    parts = [_heading(title, "font-size:1.15em")]
    for block in blocks:
        if isinstance(block, Table):
            parts += [_heading(block.title, "")] * bool(block.title) + [_table(block)]
        elif isinstance(block, Pairs):
            left = "text-align:left;vertical-align:top"
            rows = (
                f"<tr>{_cell('th', k, left + ';white-space:nowrap')}{_cell('td', v, left)}</tr>"
                for k, v in block.items
            )
            parts.append(f"{_TABLE}<tbody>{''.join(rows)}</tbody></table></div>")
        elif block.alert:
            style = f"{_ALERT};margin:0 0 .9em;max-width:55em"
            parts.append(f'<p style="{style}"><b>Warning:</b> {_escape(block.text)}</p>')
        else:
            style = "margin:0 0 .3em;font-size:.9em;max-width:60em"
            parts.append(f'<p style="{style}">{_escape(block.text)}</p>')
    return '<div class="haftreg tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _heading(text: str, style: str) -> str:
    return f'<p style="margin:0 0 .3em;font-weight:bold;{style}">{_escape(text)}</p>'


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str], style: str) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        written = (
            _cell(tag, cell, f"text-align:{side};white-space:nowrap{style}")
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(written)}</tr>"

    style = f"text-align:center;border-bottom:{_RULE};border-left:{_RULE}"
    groups = "".join(_cell("th", name, style, span) for name, span in table.groups)
    head = f"<tr><th></th>{groups}</tr>" * bool(groups)
    head += row("th", table.header, f";border-bottom:{_RULE}")
    body = "\n".join(row("td", cells, "") for cells in table.aligned("\N{FIGURE SPACE}"))
    return f"{_TABLE}<thead>{head}</thead><tbody>\n{body}</tbody></table></div>"


def _cell(tag: str, text: str, style: str, span: int = 1) -> str:
    wide = f' colspan="{span}"' * (span > 1)
    return f'<{tag}{wide} style="padding:.2em .6em;{style}">{_escape(text)}</{tag}>'


def _escape(text: str) -> str:
    # A dollar sign in an element of its own cannot pair up with another to open mathematics.
    return html.escape(text).replace("$", "<span>$</span>")
