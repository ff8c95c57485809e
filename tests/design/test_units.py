"""Rows that belong together: the groups of a random intercept, and the subjects of `id`."""

import numpy as np
import pandas as pd
import pytest

from haftreg import DataError, FormulaError
from haftreg.data.inputs import read_inputs
from haftreg.design.matrices import make_design
from haftreg.design.sample import read_formula, select_rows
from haftreg.formula.syntax import CONSTANT, split_formula, update_formula
from tests.support import S, simulate

DF = simulate(12).drop(columns="g").assign(litter=list("ccbbaaddeeff"))


def read(terms, df=DF, **options):
    inputs = read_inputs(df, **options)
    formula = read_formula(S + terms, inputs, {})
    return formula, select_rows(inputs, formula, {}, log=True)


@pytest.mark.parametrize(
    ("terms", "written"),
    [
        ("x + (1 | litter)", "x + (1 | litter)"),
        ("(1|litter) + x | z", "x + (1 | litter) | z"),
        ("(1 | litter)", "1 + (1 | litter)"),
        ("(1 | litter) - 1 + x", "0 + x + (1 | litter)"),
        (". + (1 | `litter`) | .", "x + z + (1 | litter) | x + z"),
    ],
)
def test_a_random_intercept_is_written_back(terms, written):
    formula, sample = read(terms)
    assert formula.group == "litter" and str(formula) == S + written
    assert read(written)[0] == formula
    assert "litter" not in make_design(formula, sample).columns


@pytest.mark.parametrize(
    ("change", "written"),
    [
        (". ~ . + z", "x + z + (1 | litter)"),
        (". ~ . - (1 | litter)", "x"),
        (". ~ . - (1 | litter) + (1 | z)", "x + (1 | z)"),
        (". ~ z", "z"),
        ("scale ~ z", "x + (1 | litter) | z"),
        ("cure ~ z | shape ~ x", "x + (1 | litter) | shape ~ x | cure ~ z"),
    ],
)
def test_update(change, written):
    assert str(update_formula(read("x + (1 | litter)")[0], change)) == S + written


def test_a_column_named_as_a_part_is_a_response():
    assert str(update_formula(read("x")[0], "scale ~ z", columns=["scale"])) == "scale ~ z"


@pytest.mark.parametrize(
    "terms",
    [
        "(x | litter)",
        "(1 + x | litter)",
        "(1 || litter)",
        "(1 | litter) + (1 | z)",
        "(1 | litter/z)",
        "(1 | litter:)",
        "(1 | log(litter))",
        "(1 | factor(litter, z))",
        "(1 | )",
        "x * (1 | litter)",
        "x | (1 | litter)",
        "x | cure ~ (1 | litter)",
        "x + frailty(litter)",
    ],
)
def test_other_random_effects_are_refused(terms):
    with pytest.raises(FormulaError, match=r"rx \+ \(1 \| litter\)"):
        read(terms)


def test_a_random_intercept_cannot_be_selected_doubled_or_removed_twice():
    with pytest.raises(FormulaError, match="cannot be selected"):
        split_formula("x + (1 | litter)", partial=True).sides["location"].terms(lambda: CONSTANT)
    with pytest.raises(FormulaError, match="already grouped by 'litter'"):
        update_formula(read("(1 | litter)")[0], ". ~ . + (1 | z)")
    with pytest.raises(FormulaError, match="Cannot remove"):
        update_formula(read("x")[0], ". ~ . - (1 | litter)")


def test_groups_on_the_kept_rows():
    df = DF.assign(litter=DF.litter.mask(DF.index < 3))
    sample = read("x + (1 | litter)", df)[1]
    assert sum(sample.dropped.values()) == 3
    assert sample.group_labels.tolist() == list("abdef")
    assert sample.group_labels[sample.groups].tolist() == df.litter[3:].tolist()
    ordered = df.assign(litter=pd.Categorical(df.litter, list("fedcba")))
    assert read("(1 | litter)", ordered)[1].group_labels.tolist() == list("fedba")


def test_a_gap_drops_the_whole_subject():
    formula, sample = read(".", DF.assign(x=DF.x.mask(DF.index == 2)), id="litter")
    assert str(formula) == S + "x + z"
    assert sample.positions.tolist() == [0, 1, *range(4, 12)]
    assert sample.subject_labels[sample.subjects].tolist() == list("ccaaddeeff")
    ((reason, rows),) = sample.dropped.items()
    assert rows == 2 and reason.startswith("of 1 subject with missing values")


def test_subjects_that_cannot_be_used():
    with pytest.raises(DataError, match=r"id is missing in 1 row \(index 4\)"):
        read("x", id=DF.litter.mask(DF.index == 4))
    with pytest.raises(DataError, match=r"weight changes within 1 subject \(id 'c'\)"):
        read("x", id="litter", weights=np.arange(12))
    assert len(read("x", id="litter", weights=np.arange(12) // 2)[1].subject_labels) == 5
