"""The summary, in each of its forms."""

import html
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon
from haftreg.report.blocks import figure
from tests.support import S, simulate

FIT = haft(S + "rx*sex + age | rx", load_colon())
ODD = haft(
    S + "`[a_b%]` + g | g",
    simulate()
    .rename(columns={"x": "[a_b%]"})
    .replace({"a": "!", "b": "<b>&$x$", "c": "p|q_{r}~^\\#"}),
)


def test_what_the_summary_says():
    text = " ".join(str(FIT.summary(level=0.9)).split())
    for fact in (
        "Surv(time, status) ~ rx*sex + age | rx",
        "888 (430 events, 458 right-censored)",
        "Rows dropped 0",
        "lower 90%",
        "-3897.384 for time, -1068.327 for log time",
        "AIC 7814.8 for time, 2156.7 for log time",
        "BIC 7862.7",
        "Converged yes",
        "ratio of medians",
        "rx[T.Lev+5FU] 0.6001 0.1930 3.11 0.0019",
    ):
        assert fact in text
    assert repr(FIT) == str(FIT.summary()) and FIT._repr_html_() == FIT.summary().to_html()
    assert_allclose(FIT.summary().to_frame()["time_ratio"].dropna(), np.exp(FIT.beta[1:]))


def test_a_weibull_time_ratio_is_not_of_medians():
    assert "ratio of 63.2% quantiles" in " ".join(
        str(haft(S + "x | x", simulate(), dist="weibull")).split()
    )


def test_decimal_points_line_up():
    rows = [
        line
        for line in str(FIT).split("Scale")[0].splitlines()
        if re.match(r"(rx|age|sex)\S* +-?\d", line)
    ]
    assert len(rows) == 6
    assert len({tuple(m.start() for m in re.finditer(r"(?<=\d)\.", row)) for row in rows}) == 1


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1.23456, "1.2346"),
        (0.0012345, "0.00123"),
        (-3.217e-9, "-3.22e-09"),
        (2.5e12, "2.50e+12"),
        (-0.0, "0.0000"),
    ],
)
def test_small_numbers_keep_their_digits(value, text):
    assert figure(value) == text


def test_labels_stay_text():
    report = ODD.summary()
    assert "<b>&" not in report.to_html() and "$x$" not in report.to_html()
    assert "g[T.<b>&$x$]" in html.unescape(re.sub("<[^>]*>", "", report.to_html()))
    assert r"g[T.\textless{}b\textgreater{}\&\$x\$]" in report.to_latex()
    assert r"{}[a\_b\%]" in report.to_latex()
    table = [line for line in report.to_markdown().splitlines() if line.startswith("| g")][:2]
    assert [len(re.findall(r"(?<!\\)\|", line)) for line in table] == [9, 9]
    assert r"\<b\>\&\$x\$" in table[0]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles():
    body = (
        ODD.summary().to_latex()
        + haftreg.compare({"a_1 & 5%": ODD, "b": ODD.update(". ~ 1")}).to_latex()
    )
    Path("report.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "report.tex"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
