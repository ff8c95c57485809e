"""Read the tables back out of a report's four forms, as a reader would."""

import html
import re
import shutil
import subprocess
from pathlib import Path

import pytest

FORMS = ("text", "html", "latex", "markdown")
_NUMBER = r"(?<![\w.\]])-?\d+(?:\.\d+)?(?:e[+-]\d+)?(?![\w%\]])"

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def lines_of(report, form):
    """The report as plain lines, with one line for each row of a table."""
    if form == "text":
        text = str(report)
    elif form == "html":
        text = report.to_html().replace("<span>$</span>", "$").replace("</tr>", "\n")
        text = html.unescape(re.sub("<[^>]*>", " ", text))
    elif form == "markdown":
        text = re.sub(r"(?<!\\)\||&emsp;|\*\*", " ", report.to_markdown())
        text = re.sub(r"\\(.)", r"\1", text)
    else:
        text = re.sub(
            r"\\parbox\[t\]\{\d+pt\}|\\hangindent=1em|\\phantom\{0\}", "", report.to_latex()
        )
        for command, plain in {"$-$": "-", r"\textless{}": "<", r"$\dagger$": "†"}.items():
            text = text.replace(command, plain)
        text = text.replace(r"\textasciicircum{}", "^").replace(r"\allowbreak{}", "")
        text = re.sub(r"\\\\|(?<!\\)&|\\[a-z]+", " ", text)
        text = re.sub(r"[{}\\]", "", text)
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]


def rows_of(report, form, label):
    """What follows a label, in each row that has it."""
    found = [line for line in lines_of(report, form) if f"{line} ".startswith(f"{label} ")]
    return [line.removeprefix(label).strip() for line in found]


def numbers_of(report, form, label):
    """The numbers in all the rows that have a label."""
    return [float(x) for row in rows_of(report, form, label) for x in re.findall(_NUMBER, row)]


def prose(report):
    return " ".join(str(report).split())


def compile_latex(*reports):
    """Compile in a plain article, and return TeX's complaints about what overflows the page."""
    body = "\n".join(report.to_latex() for report in reports)
    Path("report.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "report.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    return re.findall(r"Overfull \\[hv]box.*", done.stdout)
