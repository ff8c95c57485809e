"""Render blocks as LaTeX, which needs the booktabs package and no other."""

import re
from collections.abc import Sequence

from haftreg.report.blocks import Block, Pairs, Table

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
        "\n": " ",
    }
)
_OPENING = "% Needs \\usepackage{booktabs}\n{\\footnotesize\\setlength{\\tabcolsep}{4pt}\n"


def to_latex(title: str, blocks: Sequence[Block]) -> str:
    parts = [_bold(title)]
    for block in blocks:
        if isinstance(block, Table):
            heading = _bold(block.title) + "\\par\\nopagebreak\n\\noindent\n"
            parts.append(heading * bool(block.title) + _table(block))
        elif isinstance(block, Pairs):
            rows = "".join(f"{_escape(k)} & {_escape(v)} \\\\\n" for k, v in block.items)
            parts.append("\\begin{tabular}{@{}lp{0.7\\linewidth}@{}}\n" + rows + "\\end{tabular}")
        else:
            parts.append(f"{_bold('Warning:')} " * block.alert + _escape(block.text))
    body = "\n\n\\smallskip".join(f"\\noindent\n{part}" for part in parts)
    return _OPENING + body + "\n\\par}\n"


def _table(table: Table) -> str:
    lines = ["\\begin{tabular}{l" + "r" * (len(table.header) - 1) + "}", "\\toprule"]
    if table.groups:
        spans = (f"\\multicolumn{{{n}}}{{c}}{{{_escape(name)}}}" for name, n in table.groups)
        rules, first = "", 2
        for _, n in table.groups:
            rules += f"\\cmidrule(lr){{{first}-{first + n - 1}}}"
            first += n
        lines += [" & " + " & ".join(spans) + " \\\\", rules]
    lines += [" & ".join(map(_escape, table.header)) + " \\\\", "\\midrule"]
    for label, *cells in table.aligned("\0"):
        figures = (re.sub("^-", "$-$", _escape(c)).replace("\0", "\\phantom{0}") for c in cells)
        lines.append(" & ".join([_escape(label), *figures]) + " \\\\")
    return "\n".join([*lines, "\\bottomrule", "\\end{tabular}"])


def _bold(text: str) -> str:
    return "\\textbf{" + _escape(text) + "}"


def _escape(text: str) -> str:
    # A row that opens with [ or * would be read as an argument of the line break before it.
    return "{}" * text.startswith(("[", "*")) + text.translate(_ESCAPES)
