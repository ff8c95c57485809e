"""Render blocks as HTML that takes its colours from the page, light or dark."""

import html
from collections.abc import Iterable, Sequence

from haftreg.report.blocks import Block, Pairs, Table, one_line

_RULE = "1px solid rgba(128,128,128,.7)"
_TABLE = (
    '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto;'
    'margin:0 0 .9em;color:inherit;font-variant-numeric:tabular-nums">'
)
_ALERT = "border-left:4px solid #d55e00;background:rgba(213,94,0,.12);padding:.5em .8em"
_LEFT = "text-align:left;white-space:nowrap"
_LONGEST_UNWRAPPED = 32
_RIGHT = "text-align:right;white-space:nowrap"


def to_html(title: str, blocks: Sequence[Block]) -> str:
    parts = [_heading(title, "font-size:1.15em")]
    for block in blocks:
        if isinstance(block, Table):
            if block.title:
                parts.append(_heading(block.title, ""))
            parts.append(_table(block))
        elif isinstance(block, Pairs):
            parts.append(_pairs(block))
        elif block.alert:
            style = f"{_ALERT};margin:0 0 .9em;max-width:55em"
            parts.append(f'<p style="{style}"><b>Warning:</b> {_escape(block.text)}</p>')
        else:
            style = "margin:0 0 .3em;font-size:.9em;max-width:60em"
            parts.append(f'<p style="{style}">{_escape(block.text)}</p>')
    return '<div class="haftreg tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _heading(text: str, style: str) -> str:
    return f'<p style="margin:0 0 .3em;font-weight:bold;{style}">{_escape(text)}</p>'


def _pairs(pairs: Pairs) -> str:
    name_style, value_style = f"{_LEFT};vertical-align:top", "text-align:left;vertical-align:top"
    rows = (
        _row([_cell("th", name, name_style), _cell("td", value, value_style)])
        for name, value in pairs.items
    )
    return f"{_TABLE}<tbody>{''.join(rows)}</tbody></table></div>"


def _table(table: Table) -> str:
    head, ruled = "", f";border-bottom:{_RULE}"
    if table.has_headings:
        style = f"text-align:center{ruled};border-left:{_RULE}"
        headings = (_cell("th", heading, style, span=size) for heading, size in table.groups)
        head += _row(["<th></th>", *headings])
    corner, *names = table.header
    head += _row(
        [_cell("th", corner, _LEFT + ruled), *(_cell("th", name, _RIGHT + ruled) for name in names)]
    )
    rows = []
    for i, (label, *cells) in enumerate(table.aligned("\N{FIGURE SPACE}")):
        style = _LEFT if len(label) <= _LONGEST_UNWRAPPED else "text-align:left;min-width:14em"
        if i in table.indented:
            style += f";padding-left:{0.6 + 1.2 * table.depth(i):g}em"
        rows.append(_row([_cell("td", label, style), *(_cell("td", x, _RIGHT) for x in cells)]))
    body = "\n".join(rows)
    return f"{_TABLE}<thead>{head}</thead><tbody>\n{body}</tbody></table></div>"


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, text: str, style: str, *, span: int = 1) -> str:
    wide = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{wide} style="padding:.2em .6em;{style}">{_escape(text)}</{tag}>'


def _escape(text: str) -> str:
    # A dollar sign in an element of its own cannot pair up with another to open mathematics.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")
