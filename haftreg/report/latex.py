"""Render blocks as LaTeX that fits an article's text width, with booktabs and no other package."""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from haftreg.report.blocks import Block, Pairs, Table, one_line, panels

# Lengths are in points. The text is the article class's at 10 pt, and the type is footnotesize.
_TEXT_WIDTH = 345.0
_GAP = 8.0
_NARROW_GAP = 5.0
_INDENT = 8.5
_LEAST_LABEL = 85.0
"""The room that labels get before a table is cut into panels. Longer ones are wrapped."""

_MOST_LINES = 48
"""A tabular cannot break across pages, so a longer table goes on in another."""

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

_GREEK = {
    # pdflatex has these letters in mathematics alone. Unicode spells lambda as lamda.
    unicodedata.lookup(
        f"greek {'capital' if name.istitle() else 'small'} letter {name.replace('mbda', 'mda')}"
    ): f"$\\{name}$"
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
        "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    )
}
_ESCAPES = str.maketrans(
    {
        **_GREEK,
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
_OPENING = "% Needs \\usepackage{booktabs}\n{\\footnotesize\\raggedright\n"


def to_latex(title: str, blocks: Sequence[Block]) -> str:
    parts = [_bold(title) + "\\par\\nopagebreak"]
    for block in blocks:
        if isinstance(block, Table):
            parts += [_table(page) for panel in panels(block, _fits) for page in _pages(panel)]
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
    return f"{_begin(columns, _GAP)}\n{rows}\\end{{tabular}}\\par\\smallskip"


def _begin(columns: str, gap: float) -> str:
    return f"\\setlength{{\\tabcolsep}}{{{gap / 2:g}pt}}\\begin{{tabular}}{{{columns}}}"


def _width(text: str) -> float:
    return sum(_WIDTHS.get(character, _WIDEST) for character in text)


def _room_for_labels(table: Table, gap: float) -> float:
    _, *columns = zip(table.header, *table.aligned(_PAD), strict=True)
    widths = [max(map(_width, column)) + gap for column in columns]
    first = 0
    for heading, size in table.groups:
        widths[first] += max(0.0, _width(heading) + gap - sum(widths[first : first + size]))
        first += size
    return _TEXT_WIDTH - sum(widths)


def _longest_label(table: Table) -> float:
    widths = [_width(row[0]) + _INDENT * table.depth(i) for i, row in enumerate(table.rows)]
    return max([_width(table.header[0]), *widths])


def _fits(table: Table) -> bool:
    return _room_for_labels(table, _NARROW_GAP) >= min(_LEAST_LABEL, _longest_label(table))


def _pages(table: Table) -> list[Table]:
    """Cut a long table, above a heading where that can be done."""
    room, lines = max(_room_for_labels(table, _NARROW_GAP), _LEAST_LABEL), []
    for i, (label, *_) in enumerate(table.rows):
        width, own = _width(label), room - _INDENT * table.depth(i)
        lines.append(1 if width <= own else math.ceil(width / (own - _INDENT)))
    starts = [0]
    for i in range(1, len(lines)):
        if sum(lines[starts[-1] : i + 1]) > _MOST_LINES:
            headings = [j for j in range(starts[-1] + 1, i + 1) if not table.depth(j)]
            starts.append(max(headings, default=i))
    return [
        replace(table.on_rows(range(start, stop)), title="" if start else table.title)
        for start, stop in itertools.pairwise([*starts, len(lines)])
    ]


def _table(table: Table) -> str:
    gap = _GAP if _room_for_labels(table, _GAP) >= _longest_label(table) else _NARROW_GAP
    lines = []
    if table.title:
        lines += [_bold(table.title) + "\\par\\nopagebreak\\smallskip", "\\noindent"]
    lines += [_begin("@{}l" + "r" * (len(table.header) - 1) + "@{}", gap), "\\toprule"]
    if table.has_headings:
        lines += _headings(table.groups)
    lines += [" & ".join(map(_escape, table.header)) + " \\\\", "\\midrule"]
    room = max(_room_for_labels(table, gap), _LEAST_LABEL)
    for i, (label, *cells) in enumerate(table.aligned(_PAD)):
        label = "\\quad " * table.depth(i) + _label(label, room - _INDENT * table.depth(i))
        lines.append(" & ".join([label, *map(_figure, cells)]) + " \\\\")
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}\\par\\smallskip"])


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
