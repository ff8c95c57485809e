"""Which rows a fit takes and how it reads them, on either side of each check."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from haftreg import DataError, DataWarning, FormulaError, HaftError, haft
from haftreg.data.frame import Frame
from haftreg.data.inputs import read_inputs
from haftreg.data.labels import check_text
from haftreg.design.sample import read_formula, select_rows
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from tests.support import S, simulate

NAN, INF = np.nan, np.inf
DF = simulate(60)
DAY = pd.Timestamp("2020-01-01")
BOUNDS = "Surv(a, b, type='interval2')"
CODED = "Surv(a, b, c, type='interval')"


def sample(formula, data, log=True, **options):
    inputs = read_inputs(data, **options)
    return select_rows(inputs, read_formula(formula, inputs, {}), {}, log)


def after_an_event(response, row, log):
    """Read one row of the columns a, b and c, which follows an ordinary event."""
    event = {"Surv(a, b, c)": (0, 1, 1)}.get(response, (1, 1, 1))
    data = pd.DataFrame([event[: len(row)], row], columns=list("abc")[: len(row)])
    return sample(f"{response} ~ 1", data, log)


@pytest.mark.parametrize(
    ("response", "row", "log", "kind", "time", "end"),
    [
        (BOUNDS, (2, 3), True, INTERVAL, 2, 3),
        (BOUNDS, (2, 2), True, EXACT, 2, 2),
        (BOUNDS, (2, NAN), True, RIGHT, 2, 2),
        (BOUNDS, (2, INF), True, RIGHT, 2, 2),
        (BOUNDS, (NAN, 3), True, LEFT, 3, 3),
        (BOUNDS, (0, 3), True, LEFT, 3, 3),
        (BOUNDS, (0, 3), False, INTERVAL, 0, 3),
        (BOUNDS, (0, NAN), False, RIGHT, 0, 0),
        (CODED, (2, NAN, 0), True, RIGHT, 2, 2),
        (CODED, (2, 3, 1), True, EXACT, 2, 2),
        (CODED, (2, NAN, 2), True, LEFT, 2, 2),
        (CODED, (2, 3, 3), True, INTERVAL, 2, 3),
        ("Surv(a, b, type='left')", (2, 0), True, LEFT, 2, 2),
        ("Surv(a, b)", (1e-9, 1), True, EXACT, 1e-9, 1e-9),
        ("Surv(a, b)", (0, 0), False, RIGHT, 0, 0),
        ("Surv(a, b)", (-1, 1), False, EXACT, -1, -1),
        ("Surv(a, b, c)", (-1, 2, 0), False, RIGHT, 2, 2),
        ("Surv(a, b, c)", (-INF, 2, 1), True, EXACT, 2, 2),
    ],
)
def test_the_kind_of_a_row(response, row, log, kind, time, end):
    times = after_an_event(response, row, log).times
    assert (times.kind[1], times.time[1], times.end[1]) == (kind, time, end)


@pytest.mark.parametrize(("response", "row"), [(BOUNDS, (NAN, NAN)), (CODED, (2, NAN, 3))])
def test_a_row_without_its_bounds_is_missing(response, row):
    assert after_an_event(response, row, log=True).dropped == {"with missing values": 1}


@pytest.mark.parametrize(
    ("response", "row", "cause"),
    [
        (BOUNDS, (3, 2), "'a' is above the upper, 'b'"),
        (BOUNDS, (0, 0), "zero or negative"),
        (BOUNDS, (-1, 2), "zero or negative"),
        (CODED, (1, 2, 4), "'c' is not 0, 1, 2 or 3"),
        ("Surv(a, b, type='left')", (0, 0), "zero or negative"),
        ("Surv(a, b, c)", (2, 2, 1), "'a' is at or after the exit 'b'"),
        ("Surv(a, b, c)", (-0.01, 2, 1), "'a' is negative"),
        ("Surv(sqrt(a), b)", (-1, 1), r"sqrt\(a\) is undefined"),
    ],
)
def test_a_row_that_cannot_be(response, row, cause):
    with pytest.raises(DataError, match=rf"{cause}.* in 1 row \(index 1\)"):
        after_an_event(response, row, log=True)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("Surv(time, status, origin=1) ~ x", "no argument 'origin'"),
        ("Surv(time, status, type='mstate') ~ x", "Cannot read"),
        ("Surv(event=status) ~ x", "Cannot read"),
        ("Surv(x, time, status, z) ~ x", "Cannot read"),
        ("Surv(poly(time, 2), status) ~ x", "one real value for each row"),
        ("Surv(g, status) ~ x", "must be a number, but 'g' holds labels"),
        ("Surv(status, time) ~ x", "looks like a time"),
        ("Surv(time, 3 * status) ~ x", r"values 0, 3.* == 3\)\.$"),
        ("Surv(time, x.round().clip(-1, 1)) ~ x", "competing causes"),
        ("Surv(day, status) ~ x", r"Surv\(day - origin, status\)"),
        ("Surv(day, day, status) ~ x", "For delayed entry"),
        ("Surv(day, day, type='interval2') ~ x", "from both ends"),
        ("Surv(time, 0 * status, type='left') ~ x", "all 60 rows are left-censored"),
        (S + "day", "'day' holds dates"),
        (S + "offset(g)", "must be one number for each row"),
        (S + "offset(poly(x, 2))", "must be one number for each row"),
        (S + "I(1e200 * x):I(1e200 * z)", "infinite in some rows. Rescale"),
        (S + "Intercept", "Two coefficients would be named 'Intercept'"),
        (S + "C(g, contr.treatment('z'))", "do not suit its levels"),
        (S + "x + (1 | centre)", "no column 'centre'"),
        (S + "x + cluster(g) + cluster(z)", "takes one cluster"),
        (S + "x + cluster(Intercept)", "in one cluster"),
    ],
)
def test_formulas_that_do_not_suit_the_data(formula, cause):
    with pytest.raises(HaftError, match=cause):
        haft(formula, DF.assign(day=DAY, Intercept=1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": "g"}, "must be numbers, but hold 'a', 'b', 'c'"),
        ({"weights": "zz"}, "weights='zz'.*Did you mean 'z'"),
        ({"weights": np.r_[-0.01, np.ones(59)]}, r"negative or infinite in 1 row \(index 0\)"),
        ({"weights": np.r_[np.ones(59), INF]}, r"negative or infinite in 1 row \(index 59\)"),
        ({"weights": np.ones(59)}, r"each of the 60 rows, but has the shape \(59,\)"),
        ({"weights": DF.time[1:]}, "index of `weights` does not match"),
        ({"weights": pd.concat([DF.time, DF.time])}, "index of `weights` does not match"),
        ({"subset": "x > 0"}, r"df.eval\('x > 0'\)"),
        ({"subset": "status"}, "boolean mask.*not numbers"),
        ({"subset": DF.x > 99}, "the subset is empty"),
        ({"cluster": "z"}, "Give the cluster once"),
        ({"missing": "omit"}, "not one of 'drop', 'raise'"),
    ],
)
def test_arguments_that_do_not_suit_the_rows(options, cause):
    with pytest.raises(HaftError, match=cause):
        haft(S + "x + cluster(g)", DF, **options)


def test_a_series_is_matched_by_its_labels_and_an_array_by_position():
    backwards = DF.time[::-1]
    assert_allclose(sample(S + "x", DF, weights=backwards).weights, DF.time)
    assert_allclose(sample(S + "x", DF, weights=backwards.to_numpy()).weights, backwards)


def test_each_lost_row_is_counted_once():
    df = DF.assign(w=np.r_[NAN, 0, 0, np.ones(57)], site=DF.index % 3 * 1.0)
    df.loc[[2, 3], "site"] = NAN
    kept = sample(S + "x + cluster(site)", df, weights="w", cluster="site")
    assert kept.dropped == {"with missing values": 3, "of weight zero": 1}
    assert kept.positions.tolist() == list(range(4, 60))
    assert kept.notes == ("Values are missing in 'w' (1 row), 'site' (2 rows).",)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("I(y^0)", [0, 1, 2, 3]),
        ("I(1^y)", [0, 1, 2, 3]),
        ("I(y^2)", [0, 1, 3]),
        ("I(0 < x < y)", [0, 1, 2, 3]),
        ("I(x - mean(y, na.rm=TRUE))", [0, 1, 2, 3]),
        ("I(x - mean(y, na.rm=F))", [0, 1, 3]),
        ("np.where(x > 0, y, 0)", [0, 1, 2, 3]),
        ("np.where(y > 0, x, 0)", [0, 1, 3]),
        ("np.nan_to_num(y)", [0, 1, 2, 3]),
    ],
)
def test_a_gap_costs_its_row_only_if_the_term_needs_it(term, kept):
    data = {"time": [1, 2, 3, 4], "x": [1, 2, -1, 3], "y": [4, 2, NAN, 0]}
    assert sample(f"time ~ {term}", data).positions.tolist() == kept


def test_an_undefined_time_is_not_taken_for_a_missing_one():
    data = {"time": [1, 2, 3], "a": [NAN, 1, -1]}
    with pytest.raises(DataError, match=r"undefined in 1 row \(index 2\)"):
        sample("Surv(time, sqrt(a)) ~ 1", data)


def test_a_third_status_may_be_left_out_unless_the_coding_is_then_in_doubt():
    df = pd.DataFrame({"time": [1, 2, 3], "status": [0, 1, 2]})
    assert sample(S + "1", df, subset=df.status < 2).times.kind.tolist() == [RIGHT, EXACT]
    for subset in (df.status > 0, df.status == 1):
        with pytest.raises(DataError, match="has the values 0, 1, 2"):
            sample(S + "1", df, subset=subset)


def test_as_many_coefficients_as_rows_and_one_more():
    data = pd.DataFrame({"time": [1.0, 2, 5], "x": [0, 1, 2]})
    assert len(haft("time ~ x", data).params) == 3
    with pytest.raises(DataError, match="3 coefficients, more than the 2 rows"):
        haft("time ~ x", data[:2])


def numerals(n):
    return [str(i) for i in range(n)]


def bands(n, width):
    return [f"{10 * i}-{10 * i + width}" for i in range(n)]


@pytest.mark.parametrize(
    ("a_factor", "numbers"),
    [
        (numerals(10), numerals(11)),
        (numerals(6) + list("abcdef"), numerals(7) + list("abcdef")),
        (bands(50, 9), bands(51, 9)),
        (bands(12, 10), bands(12, 11)),
        (bands(7, 9) + numerals(6), bands(6, 9) + numerals(6)),
    ],
)
def test_where_text_starts_to_look_like_numbers(a_factor, numbers):
    check_text("age", a_factor)
    with pytest.raises(DataError, match=f"numbers as text.*{len(numbers)} levels"):
        check_text("age", numbers)


@pytest.mark.parametrize("term", ["x.rank()", "np.cumsum(x)", "I(x - x.shift(1).fillna(0))"])
def test_a_term_that_depends_on_other_rows_cannot_predict(term):
    with pytest.raises(DataError, match="depends on the other rows"):
        haft(S + term, DF).predict(DF)


def test_doubtful_labels_that_the_users_function_makes():
    def relabel(g):
        return g.replace("a", "?")

    with pytest.warns(DataWarning, match=r"look like missing values: '\?'"):
        haft(S + "relabel(g)", DF)


def test_a_file_read_with_the_wrong_separator():
    with pytest.raises(FormulaError, match=r"one column is 'time;x'.*separator"):
        haft("time ~ x", {"time;x": ["1;2"]})
    with pytest.raises(FormulaError, match=r"Its columns are 'dose'\.$"):
        haft("time ~ x", {"dose": [1]})


def test_data_of_another_kind():
    with pytest.raises(DataError, match="not ndarray"):
        haft("time ~ x", np.ones((3, 2)))


def test_small_integers_with_gaps_are_not_compared_as_float32():
    frame = Frame.of(pl.DataFrame({"k": pl.Series([1, None], dtype=pl.Int8)}))
    assert not frame.column("k").single


def test_a_large_frame_is_copied_with_its_index():
    df = pd.DataFrame({"a": np.arange(20_000.0), "b": 1}, index=np.arange(20_000)[::-1])
    before, frame = df.copy(), Frame.of(df)
    df.iloc[0, 0] = -1
    pd.testing.assert_frame_equal(frame.table, before)


def test_a_method_of_an_expression_may_depend_on_other_rows_too():
    for term in ("I((x + z).rank())", "I(x - x[0])"):
        with pytest.raises(DataError, match="depends on the other rows"):
            haft(S + term, DF).predict(DF)


def test_a_formula_sees_the_calling_function_but_not_its_caller():
    def fit():
        return haft(S + "I(x > knot)", DF)

    knot = 0  # noqa: F841
    assert next(haft(S + term, DF) for term in ["I(x > knot)"]).converged
    with pytest.raises(FormulaError, match="no column 'knot'"):
        fit()


@pytest.mark.parametrize(("n_values", "advice"), [(10, "competing"), (11, "looks like a time")])
def test_a_status_with_many_values(n_values, advice):
    with pytest.raises(DataError, match=advice):
        haft(S + "x", DF.assign(status=DF.index % n_values))
