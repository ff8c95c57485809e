"""What is counted of the fitted rows, and when they are taken for pieces of subjects."""

import numpy as np
import pandas as pd
import pytest

from haftreg import DataError, haft
from haftreg.data.inputs import read_inputs
from haftreg.design.sample import read_formula, select_rows
from haftreg.engine.observations import effective_events
from haftreg.model.pieces import are_spells, find_pieces
from haftreg.model.sample_summary import SampleSummary

PIECES = "Surv(start, stop, event) ~ 1"


def sample(formula, data, **options):
    inputs = read_inputs(data, **options)
    return select_rows(inputs, read_formula(formula, inputs, {}), {}, log=False)


def test_totals_of_each_kind_of_row():
    # An event, an interval, two right-censored rows and a left-censored one.
    data = {"a": [2, 3, 5, 7, np.nan], "b": [2, 40, np.nan, np.nan, 11]}
    formula = "Surv(a, b, type='interval2') ~ 1"
    plain, weighted = (
        SampleSummary.of(sample(formula, data, weights=w)) for w in (None, [2, 3, 1, 4, 6])
    )
    assert [effective_events(each.totals) for each in (plain, weighted)] == [1 + 1 + 1, 2 + 3 + 5]
    assert (plain.bic_penalty, weighted.bic_penalty) == pytest.approx(np.log([5, 16]))
    assert weighted.log_times == pytest.approx(2 * np.log(2))
    assert plain.checksums == {
        "time": 28,
        "upper": 65,
        "entry": 0,
        "right_censored": 12,
        "left_censored": 11,
    }


@pytest.mark.parametrize(
    ("times", "span"),
    [
        ([5, 1201], (0, 1300)),
        ([0.01, 0.0341], (0, 0.035)),
        ([-121, 0.5], (-130, 0.5)),
        ([-3, -2], (-3, 0)),
    ],
)
def test_the_span_is_rounded_outwards_to_two_digits(times, span):
    assert SampleSummary.of(sample("time ~ 1", {"time": times})).span == span


@pytest.mark.parametrize(
    ("first_entry", "n_late", "watched_from"), [(0, 1, None), (10, 2, None), (10.1, 2, 11)]
)
def test_late_entry(first_entry, n_late, watched_from):
    data = {"start": [first_entry, 50], "stop": [60, 100], "event": 1}
    sample_summary = SampleSummary.of(sample(PIECES, data))
    assert (sample_summary.n_late, sample_summary.watched_from) == (n_late, watched_from)


def pairs(n, pause=0.0, n_paused=0, n_late=0):
    """Two rows for each subject. Some second rows start after a pause, and some first ones late."""
    who = np.arange(n)
    first = {"id": who, "start": 0.5 * (who < n_late), "stop": 1.0 + who, "event": 0}
    second = {"id": who, "start": 1 + who + pause * (who < n_paused), "stop": 100.5, "event": 1}
    return pd.concat([pd.DataFrame(first), pd.DataFrame(second)], ignore_index=True)


@pytest.mark.parametrize(
    ("data", "are_pieces"),
    [(pairs(4), True), (pairs(3), False), (pairs(10, 0.1, 1), True), (pairs(9, 0.1, 1), False)],
)
def test_a_column_names_the_subjects_if_four_rows_and_nine_in_ten_join(data, are_pieces):
    lists = pd.Series([[]] * len(data))
    found = find_pieces(sample(PIECES, pd.concat([lists, data], axis=1)))
    assert (found and found.column) == ("id" if are_pieces else None)


@pytest.mark.parametrize(
    ("n", "n_left_over", "are_pieces"),
    [(10, 0, True), (9, 0, False), (17, 3, True), (16, 3, False)],
)
def test_rows_that_join_with_no_column_of_subjects(n, n_left_over, are_pieces):
    data = pairs(n).drop(columns="id")
    data = pd.concat([data, data[:n_left_over]], ignore_index=True)
    rows = sample(PIECES, data.assign(stop=data.stop + data.event * data.index))
    assert (find_pieces(rows) is not None) == are_pieces


@pytest.mark.parametrize(
    ("data", "spells"),
    [
        (pairs(4), True),
        (pairs(3), True),
        (pairs(3, 0.1, 1), False),
        (pairs(10, -0.1, 1), True),
        (pairs(9, -0.1, 1), False),
        (pairs(9, n_late=9), True),
    ],
)
def test_spells_follow_one_another(data, spells):
    assert are_spells(sample(PIECES, data).times, data.id.to_numpy()) == spells


@pytest.mark.parametrize(("sign", "cause"), [(1, "a gap between rows"), (-1, "Rows overlap")])
def test_a_path_may_be_broken_by_rounding_alone(sign, cause):
    def fit(pause):
        data = pairs(5, pause, 1)
        return haft(PIECES, data.assign(stop=data.stop + data.event * data.index), id="id")

    assert fit(sign * 0.9e-9).llf == pytest.approx(fit(0).llf)
    with pytest.raises(DataError, match=rf"{cause} in 1 subject \(id 0\)"):
        fit(sign * 1.1e-9)
