"""How numbers are written at the edges of each format, and how tables are laid out."""

import re
from math import inf, nan

import pytest

from haftreg.report.blocks import Note, Pairs, Table, figure, p_value, panels, percent, with_limits
from haftreg.report.html import to_html
from haftreg.report.latex import to_latex
from haftreg.report.markdown import to_markdown
from haftreg.report.text import to_text

GROUPED = Table(
    "Slopes",
    ["", "b1", "se1", "b2"],
    [["arm", "-1.5", "0.5", "."], ["high", ".", "", "2e-05"]],
    groups=[("first", 2), ("second", 1)],
    indented=frozenset({1}),
)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((1e-4,), "0.000100"),
        ((9.9e-5,), "9.90e-05"),
        ((9_999_999.0,), "9999999.0000"),
        ((1e7,), "1.00e+07"),
        ((0.0123456,), "0.0123"),
        ((0.0012345, 3, 2), "0.0012"),
        ((1.234e-6, 3, 2), "1.2e-06"),
        ((1.234e-6, 3, 1), "1.2e-06"),
        ((0.0, 0), "0"),
        ((nan,), "NaN"),
        ((-inf,), "-inf"),
    ],
)
def test_a_figure(arguments, text):
    assert figure(*arguments) == text


@pytest.mark.parametrize(
    ("numbers", "ratio", "text"),
    [
        ((1.256, 1.104, 1.449), True, "1.26 (1.10, 1.45)"),
        ((1.0021, 1.0012, 1.0033), True, "1.002 (1.001, 1.003)"),
        ((1.0, 1.0, 1.0), True, "1.00 (1.00, 1.00)"),
        ((0.02, 0.00123, 0.3), True, "0.0200 (0.0012, 0.3000)"),
        ((0.02, 1.23e-5, 30), True, "2.0e-02 (1.2e-05, 3.0e+01)"),
        ((1.002e8, 1.001e8, 1.003e8), True, "1.002e+08 (1.001e+08, 1.003e+08)"),
        ((0.02, -0.00123, 0.3), False, "0.02 (0.00, 0.30)"),
        ((9_999_999, -1e7, 1e7), False, "1.0e+07 (-1.0e+07, 1.0e+07)"),
        ((9_999_999, 0, inf), False, "9999999.00 (0.00, inf)"),
        ((2.0, nan, nan), True, "2.00 (NaN, NaN)"),
    ],
)
def test_an_estimate_with_its_limits(numbers, ratio, text):
    assert with_limits(*numbers, 2, ratio=ratio) == text


def test_p_values_and_levels():
    assert [p_value(p) for p in (9.9e-5, 1e-4, 0.04567)] == ["<0.0001", "0.0001", "0.0457"]
    assert [p_value(p, 3) for p in (9.9e-4, 1e-3)] == ["<0.001", "0.001"]
    assert [percent(level) for level in (0.9, 0.975, 0.57)] == ["90%", "97.5%", "57%"]


@pytest.mark.parametrize(
    ("cells", "padded"),
    [
        (["1.5", "-0.125", "<0.01"], ["1.5__", "-0.125", "<0.01_"]),
        (["1.25", ".", "word"], ["1.25", ".__", "word"]),
        (["1.25*", "1.5", "."], ["1.25*", "1.5__", ".___"]),
        (["1.5e-07", "0.25"], ["1.5e-07", "0.25___"]),
        (["12", "."], ["12", "."]),
        ([], []),
    ],
)
def test_padding_lines_up_the_decimal_points(cells, padded):
    table = Table("", ["", "x"], [["row", cell] for cell in cells])
    assert table.aligned("_") == [["row", cell] for cell in padded]


def test_panels_keep_groups_whole_and_drop_their_empty_rows():
    first, second = panels(GROUPED, lambda table: len(table.header) <= 3)
    assert first == Table("Slopes", ["", "b1", "se1"], [["arm", "-1.5", "0.5"]], [("first", 2)])
    assert second == Table(
        "Slopes, continued", ["", "b2"], [["high", "2e-05"]], [("second", 1)], frozenset({0})
    )


def test_a_nested_row_keeps_its_depth_and_its_headings():
    rows = [["arm", "", "0.1"], ["high", "", "2.0"], ["women", "3.0", ""], ["age", "", "4.0"]]
    table = Table("", ["", "a", "b"], rows, indented=frozenset({1, 2}), nested=frozenset({2}))
    first, second = panels(table, lambda panel: len(panel.header) <= 2)
    assert [(row[0], first.depth(i)) for i, row in enumerate(first.rows)] == [
        ("arm", 0),
        ("high", 1),
        ("women", 2),
    ]
    assert [row[0] for row in second.rows] == ["arm", "high", "age"] and not second.nested
    assert "\n    women" in to_text("", [table]) and "&emsp;&emsp;women" in to_markdown("", [table])
    assert r"\quad \quad women" in to_latex("", [table])
    assert re.findall(r"padding-left:([\d.]+)em", to_html("", [table])) == ["1.8", "3"]


def test_a_panel_takes_as_many_columns_as_fit():
    table = Table("", ["", *"abcde"], [["row", *"12345"]])
    found = panels(table, lambda panel: len(panel.header) <= 3)
    assert [panel.rows for panel in found] == [[["row", *cells]] for cells in ("12", "34", "5")]
    assert {panel.title for panel in found} == {""}


def test_a_table_in_markdown():
    assert to_markdown("Title", [GROUPED]).splitlines() == [
        "**Title**",
        "",
        "**Slopes**",
        "",
        "|  | first b1 | first se1 | second b2 |",
        "|:---|---:|---:|---:|",
        "| arm | -1.5 | 0.5 | . |",
        "| &emsp;high | . |  | 2e-05 |",
    ]


def test_headings_and_indents_in_the_other_forms():
    page = to_html("Title", [GROUPED])
    spans = re.findall(r'<th(?: colspan="(\d)")? [^>]*>(first|second)<', page)
    assert spans == [("2", "first"), ("", "second")]
    assert re.findall(r"padding-left[^>]*>(\w+)", page) == ["high"]
    assert ">Slopes<" in page

    source = to_latex("Title", [GROUPED])
    assert r"\cmidrule(lr){2-3}\cmidrule(lr){4-4}" in source and "{@{}lrrr@{}}" in source
    assert re.findall(r"\\quad (\w+)", source) == ["high"]
    assert "arm & $-$1.5" in source and "2e-05" in source and r"\textbf{Slopes}" in source

    *_, arm, high = to_text("Title", [GROUPED]).splitlines()
    assert arm.startswith("arm") and high.startswith("  high")


@pytest.mark.parametrize("write", [to_text, to_html, to_latex, to_markdown])
def test_only_an_alert_is_called_a_warning(write):
    assert "warning:" in write("Title", [Note("Look.", alert=True)]).lower()
    assert "warning:" not in write("Title", [Note("Look.")]).lower()


def test_facts_and_notes_in_text():
    blocks = [Pairs([("Rows", "9"), ("Groups", "3")]), Note("* A footnote."), Note("A remark.")]
    expected = "Title\n\nRows    9\nGroups  3\n\n* A footnote.\n- A remark."
    assert to_text("Title", blocks) == expected


def test_a_long_latex_table_keeps_each_row_once_with_its_indent():
    rows = [[f"row{i}", "1.0"] for i in range(120)]
    source = to_latex("Title", [Table("Long", ["", "x"], rows, indented=frozenset({3, 70}))])
    assert re.findall(r"row\d+", source) == [label for label, _ in rows]
    assert re.findall(r"\\quad (\w+)", source) == ["row3", "row70"]
    assert source.count("Long") == 1 and source.index("Long") < source.index("row0")
