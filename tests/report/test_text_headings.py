"""In plain text, each group's heading stands over its own columns."""

from haftreg.report.blocks import Table
from haftreg.report.text import to_text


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
