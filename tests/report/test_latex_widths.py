"""A LaTeX table is cut into panels only where the page is too narrow for it."""

from haftreg.report.blocks import Table
from haftreg.report.latex import to_latex


def n_panels(heading):
    groups = [(f"{heading} {number}", 3) for number in (1, 2, 3)]
    table = Table("", ["", *["est"] * 9], [["a label", *["0.123"] * 9]], groups)
    return to_latex("Title", [table]).count("toprule")


def test_a_heading_takes_room_only_beyond_that_of_its_columns():
    # At 8 pt, three figures take about 75 pt of the page's 345, and a letter about 4.5 pt.
    assert n_panels("heteroscedastic") == 1
    assert n_panels("heteroscedastic Weibull model of time") > 1
