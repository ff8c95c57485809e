"""Render blocks as LaTeX that fits an article's text width, with booktabs and no other package."""

import re
from collections.abc import Sequence

from haftreg.report.blocks import Block, Pairs, Table, one_line
from haftreg.report.panels import panels

# Lengths are in points. The text is the article class's at 10 pt, and the type is footnotesize.
_TEXT_WIDTH = 345.0
_GAP = 8.0
_INDENT = 8.5
_LEAST_LABEL = 85.0
"""The room that labels get before a table is cut into panels. Longer ones are wrapped."""

_PAD = "\N{FIGURE SPACE}"
_WIDTHS = {
    # Upper bounds for the characters of 8 pt Computer Modern. A hyphen may be a minus sign.
    **dict.fromkeys(" .,:;!'[]|ijlf", 2.9),
    **dict.fromkeys("()Irst", 3.4),
    **dict.fromkeys(f"0123456789*/$_^~acegoz{_PAD}", 4.26),
    **dict.fromkeys("bdhknpquvxy", 4.75),
    **dict.fromkeys("ABCDEFGHJKLNOPQRSTUVXYZ+-<>=&w", 6.7),
    **dict.fromkeys("m%", 7.1),
}
_WIDEST = 8.8

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
        "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
        "\N{DAGGER}": r"$\dagger$",
        "\N{DOUBLE DAGGER}": r"$\ddagger$",
        _PAD: r"\phantom{0}",
    }
)
_OPENING = (
    "% Needs \\usepackage{booktabs}\n"
    f"{{\\footnotesize\\raggedright\\setlength{{\\tabcolsep}}{{{_GAP / 2:g}pt}}\n"
)


def to_latex(title: str, blocks: Sequence[Block]) -> str:
    parts = [_bold(title) + "\\par\\nopagebreak"]
    for block in blocks:
        if isinstance(block, Table):
            parts += map(_table, panels(block, _fits))
        elif isinstance(block, Pairs):
            parts.append(_pairs(block))
        elif block.alert:
            parts.append(f"{_bold('Warning:')} {_prose(block.text)}")
        else:
            parts.append(_prose(block.text))
    body = "\n\n\\smallskip".join(f"\\noindent\n{part}" for part in parts)
    return _OPENING + body + "\n\\par}\n"


def _pairs(pairs: Pairs) -> str:
    taken = max(_width(name) for name, _ in pairs.items) + _GAP
    rows = "".join(
        f"{_escape(name)} & \\raggedright {_prose(value)} \\tabularnewline\n"
        for name, value in pairs.items
    )
    columns = f"@{{}}lp{{\\dimexpr\\linewidth-{taken:.0f}pt}}@{{}}"
    return f"\\begin{{tabular}}{{{columns}}}\n{rows}\\end{{tabular}}"


def _width(text: str) -> float:
    return sum(_WIDTHS.get(character, _WIDEST) for character in text)


def _room_for_labels(table: Table) -> float:
    _, *columns = zip(table.header, *table.aligned(_PAD), strict=True)
    widths = [max(map(_width, column)) + _GAP for column in columns]
    first = 0
    for heading, size in table.groups:
        widths[first] += max(0.0, _width(heading) + _GAP - sum(widths[first : first + size]))
        first += size
    return _TEXT_WIDTH - sum(widths)


def _fits(table: Table) -> bool:
    longest = max(_width(row[0]) for row in (table.header, *table.rows))
    return _room_for_labels(table) >= min(_LEAST_LABEL, longest + _INDENT)


def _table(table: Table) -> str:
    lines = []
    if table.title:
        lines += [_bold(table.title) + "\\par\\nopagebreak", "\\noindent"]
    lines += ["\\begin{tabular}{@{}l" + "r" * (len(table.header) - 1) + "@{}}", "\\toprule"]
    if table.has_headings:
        lines += _headings(table.groups)
    lines += [" & ".join(map(_escape, table.header)) + " \\\\", "\\midrule"]
    room = max(_room_for_labels(table), _LEAST_LABEL)
    for i, (label, *cells) in enumerate(table.aligned(_PAD)):
        if i in table.indented:
            label = "\\quad " + _label(label, room - _INDENT)
        else:
            label = _label(label, room)
        lines.append(" & ".join([label, *map(_figure, cells)]) + " \\\\")
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}"])


def _headings(groups: Sequence[tuple[str, int]]) -> list[str]:
    spans, rules, first = "", "", 2
    for heading, size in groups:
        spans += f" & \\multicolumn{{{size}}}{{c}}{{{_escape(heading)}}}"
        rules += f"\\cmidrule(lr){{{first}-{first + size - 1}}}"
        first += size
    return [spans + " \\\\", rules]


def _label(text: str, room: float) -> str:
    if _width(text) <= room:
        return _escape(text)
    lines = f"\\raggedright\\hangindent=1em {_prose(text, room - _INDENT)}\\strut"
    return f"\\parbox[t]{{{int(room)}pt}}{{{lines}}}"


def _figure(cell: str) -> str:
    return re.sub(r"(?<![\w)])-(?=\d|inf)", "$-$", _escape(cell))


def _prose(text: str, room: float = _TEXT_WIDTH / 2) -> str:
    """Write text that TeX can break into lines, even within a word that is wider than `room`."""
    words = []
    for word in one_line(text).split(" "):
        pieces = [word]
        if _width(word) > room:  # After a colon or the like, or else after eight characters.
            pieces = []
            for piece in re.findall(r"[^:_\[(]*[:_\[(]|[^:_\[(]+", word):
                pieces += [piece] if _width(piece) <= room else re.findall(r".{1,8}", piece)
        words.append("\\allowbreak{}".join(map(_escape, pieces)))
    return " ".join(words)


def _bold(text: str) -> str:
    return "\\textbf{" + _prose(text) + "}"


def _escape(text: str) -> str:
    escaped = one_line(text).translate(_ESCAPES)
    # A row that opens with [ or * would be read as an argument of the line break before it.
    return "{}" + escaped if text.startswith(("[", "*")) else escaped
