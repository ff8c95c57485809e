"""How a table is laid out on a page, in LaTeX and in plain text."""

from haftreg.report.blocks import Table
from haftreg.report.latex import to_latex
from haftreg.report.text import to_text


def n_panels(heading):
    groups = [(f"{heading} {number}", 3) for number in (1, 2, 3)]
    table = Table("", ["", *["est"] * 9], [["a label", *["0.123"] * 9]], groups)
    return to_latex("Title", [table]).count("toprule")


def test_a_heading_takes_room_only_beyond_that_of_its_columns():
    # At 8 pt, three figures take about 75 pt of the page's 345, and a letter about 4.5 pt.
    assert n_panels("heteroscedastic") == 1
    assert n_panels("heteroscedastic Weibull model of time") > 1


def test_headings_span_their_columns():
    groups = [("A", 2), ("B", 1), ("a long one", 2)]
    row = ["x", "1.000", "2.000", "3.000000000", "4.0", "5.0"]
    lines = to_text("Title", [Table("", ["", *"pqrst"], [row], groups)]).splitlines()
    headings = next(line for line in lines if "a long one" in line)
    figures = next(line for line in lines if "1.000" in line)
    assert headings.split() == [
        "----",
        "A",
        "-----",
        "----",
        "B",
        "----",
        "-",
        "a",
        "long",
        "one",
        "-",
    ]
    assert headings.index("-") == figures.index("1.000")
    assert len(headings) == len(figures)
