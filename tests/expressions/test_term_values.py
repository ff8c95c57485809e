"""The value of a term, row by row, on a table small enough to work by hand.

The rules are R's, but for Python's own syntax and the differences that the manual lists.
"""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from haftreg import DataError, DataWarning, FormulaError, HaftError
from haftreg.data.column import CATEGORY, DATE, DURATION, FLAG, NUMBER, TEXT
from haftreg.data.frame import Frame, Rows
from haftreg.expressions.binding import bind
from haftreg.expressions.terms import evaluate

NA = None
GRADES = ["low", "mid", "high"]
DAYS = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-04"])
TABLE = pd.DataFrame(
    {
        "x": [1, 2, 3, 4],
        "y": [4, 2, np.nan, 0],
        "tenths": np.array([0.1, 0.2, 0.3, 0.4], dtype="float32"),
        "flag": [True, False, True, False],
        "g": ["b", "a", "c", "a"],
        "h": ["b", "b", None, "a"],
        "digits": ["1.5", "2", None, "10"],
        "grade": pd.Categorical(["low", "high", "mid", "low"], GRADES, ordered=True),
        "dose": pd.Categorical([10, 30, 10, None], [10, 20, 30]),
        "day": DAYS,
        "visit": pd.to_datetime(["2020-01-03", None, "2020-01-03", "2020-01-03"]),
        "paris": DAYS.tz_localize("Europe/Paris"),
        "wait": pd.to_timedelta([12, 24, 36, 48], unit="h"),
    }
)
NAMES = {
    "one_day": datetime.timedelta(days=1),
    "second": datetime.date(2020, 1, 2),
    "both": lambda x: np.column_stack([np.asarray(x, dtype=int), np.asarray(x, dtype=int) ** 2]),
    "same": lambda x: x,
    "square": np.array([[1, 2], [3, 4]]),
    "doses": {"a": 5, "b": 6, "c": 7},
}


def reading(term, new=None):
    """Evaluate a term on the table, or by what it learns there, on new data."""
    frame = Frame(TABLE)
    expression = bind(term, frame, NAMES)
    learned = evaluate(expression, Rows(frame))
    return learned if new is None else evaluate(expression, Rows(Frame.of(new)), learned.state)


def listed(column):
    return [NA if pd.isna(value) else value for value in column.series()]


ARITHMETIC = {
    "x - 1 - 1": [-1, 0, 1, 2],
    "12 / x / 2": [6, 3, 2, 1.5],
    "+x * -2": [-2, -4, -6, -8],
    "x^3": [1, 8, 27, 64],
    "x^-1 * 12": [12, 6, 4, 3],
    "-x %% 3": [2, 1, 0, 2],
    "2 * x %% 3": [2, 4, 0, 2],
    "2 * x % 3": [2, 1, 0, 2],
    "-x %/% 3": [-1, -1, -1, -2],
    "y^0": [1, 1, 1, 1],
    "pmin(x, 1 / 0)": [1, 2, 3, 4],
    "pmin(x, Inf) + T + F + 2L": [4, 5, 6, 7],
    "x * (TRUE + TRUE)": [2, 4, 6, 8],
    "x + NA": [NA, NA, NA, NA],
    "log(2^x, 2) + log(100, base=10)": [3, 4, 5, 6],
    "round(x / 2)": [0, 1, 2, 2],
    "round(x / 8, 2)": [0.12, 0.25, 0.38, 0.5],
    "round(x / 8, decimals=1)": [0.1, 0.2, 0.4, 0.5],
    "round(25 * x, -1)": [20, 50, 80, 100],
    "ceiling(x / 3)": [1, 1, 1, 2],
    "floor(x / 3)": [0, 0, 1, 1],
    "as.integer(1.5 - x)": [0, 0, -1, -2],
    "pmin(x, y)": [1, 2, NA, 0],
    "pmax(x, y)": [4, 2, NA, 4],
    "pmin(x, y, na.rm=TRUE)": [1, 2, 3, 0],
    "pmax(x, y, 2.5, na.rm=TRUE)": [4, 2.5, 3, 4],
    "x * sd(y, na.rm=TRUE)": [2, 4, 6, 8],
    "x - median(x^2)": [-5.5, -4.5, -3.5, -2.5],
    "x - quantile(x, 0)": [0, 1, 2, 3],
    "x - quantile(x, 1)": [-3, -2, -1, 0],
    "x - quantile(y, 0.25, na.rm=TRUE)": [0, 1, 2, 3],
    "x - quantile(y, 0.25)": [NA, NA, NA, NA],
    "x - max(y)": [NA, NA, NA, NA],
    "center(y)": [2, 0, NA, -2],
    "scale(y)": [1, 0, NA, -1],
    "c(x)": [1, 2, 3, 4],
    "ifelse(y, x, -x)": [1, 2, NA, -4],
    "ifelse(flag, 0, y)": [0, 2, 0, 0],
    "ifelse(flag, NA, x)": [NA, 2, NA, 4],
    "x * ifelse(TRUE, 1, 2)": [1, 2, 3, 4],
    "x * ifelse(FALSE, 1, 2)": [2, 4, 6, 8],
    "x + ifelse(NA, 1, 2)": [NA, NA, NA, NA],
    "np.where(x > 1, dose, 0)": [0, 30, 10, NA],
    "x + is.na(NA) + 2 * is.na(1)": [2, 3, 4, 5],
    "as.numeric(dose)": [1, 3, 1, NA],
    "as.numeric(as.character(dose))": [10, 30, 10, NA],
    "as.numeric(digits)": [1.5, 2, NA, 10],
    "as.numeric(flag) + as.numeric('2')": [3, 2, 3, 2],
    "cut(x, c(1, 2, 3), labels=FALSE)": [NA, 1, 2, NA],
    "cut(x, c(3, 1, 2), labels=FALSE, include.lowest=TRUE)": [1, 1, 2, NA],
    "cut(x, c(2, 3, 4), labels=FALSE, right=FALSE)": [NA, 1, 2, NA],
    "cut(x, 2:4, labels=FALSE, right=FALSE, include.lowest=TRUE)": [NA, 1, 2, 2],
    "cut(y, c(-1, 2, Inf), labels=FALSE)": [2, 1, NA, 1],
    "cut(tenths, c(0, 0.1, 0.3, 1), labels=FALSE)": [1, 2, 2, 3],
    "cut(y, 2, labels=FALSE)": [2, 1, NA, 1],
    "cut(y, 2, labels=FALSE, right=FALSE)": [2, 2, NA, 1],
    "cut(x, quantile(x), labels=FALSE)": [NA, 2, 3, 4],
    "as.numeric(visit - day)": [2, NA, 0, -1],
    "as.numeric(day + x - second)": [0, 2, 4, 6],
    "as.numeric(day - 1 - min(day))": [-1, 0, 1, 2],
    "as.numeric(day + wait - day)": [0.5, 1, 1.5, 2],
    "as.numeric(day + one_day - second)": [0, 1, 2, 3],
    "as.numeric(pmin(day, visit) - second)": [-1, NA, 1, 1],
    "as.numeric(pmax(day, visit, na.rm=TRUE) - second)": [1, 0, 1, 2],
    "as.numeric(day - max(visit, na.rm=TRUE))": [-2, -1, 0, 1],
    "as.numeric(ifelse(flag, day, second) - second)": [-1, 0, 1, 0],
    "as.numeric(ifelse(flag, NA, day) - second)": [NA, 0, NA, 2],
    "as.numeric(ifelse(flag, wait, NA))": [0.5, NA, 1.5, NA],
    "wait / one_day": [0.5, 1, 1.5, 2],
    "wait * wait": [0.25, 1, 2.25, 4],
    "wait^2": [0.25, 1, 2.25, 4],
    "wait + 1": [1.5, 2, 2.5, 3],
    "x / wait": [2, 2, 2, 2],
    "x + one_day": [2, 3, 4, 5],
    "(day + wait).dt.hour": [12, 0, 12, 0],
    "y.astype(int)": [4, 2, NA, 0],
    "y.fillna(9)": [4, 2, 9, 0],
    "np.maximum(y, 1)": [4, 2, NA, 1],
    "same(y + 1)": [5, 3, NA, 1],
    "g.map({'a': 1, 'b': 2, 'c': 3})": [2, 1, 3, 1],
    "g.map(doses)": [6, 5, 7, 5],
    "x * [5, 6, 7][1]": [6, 12, 18, 24],
    "x * np.sum([1, 2, 4, 8, 16][1:4:2])": [10, 20, 30, 40],
    "x * np.sum([1, 2, 4][:2])": [3, 6, 9, 12],
    "both(x)[:, 1]": [1, 4, 9, 16],
    "x * np.sum(square[0, 1])": [2, 4, 6, 8],
}


@pytest.mark.parametrize("term", ARITHMETIC)
def test_numbers(term):
    column = reading(f"I({term})").first
    assert column.kind == NUMBER
    assert_allclose(column.values, np.array(ARITHMETIC[term], dtype=float), atol=1e-14)


TESTS = {
    "x < 2": "TFFF",
    "x <= 2": "TTFF",
    "x > 2": "FFTT",
    "x >= 2": "FTTT",
    "2 < x": "FFTT",
    "2 <= x": "FTTT",
    "2 > x": "TFFF",
    "2 >= x": "TTFF",
    "x != y": "TF-T",
    "1 < x <= 3": "FTTF",
    "x == NA": "----",
    "x == c(2)": "FTFF",
    "flag == 'TRUE'": "TFTF",
    "flag == 'FALSE'": "FTFT",
    "!y": "FF-T",
    "!x > 2": "TTFF",
    "!flag & x > 2": "FFFT",
    "y > 1 | flag": "TTTF",
    "y > 1 | !flag": "TT-T",
    "y > 1 & flag": "TF-F",
    "y > 1 & !flag": "FTFF",
    "x == 1 | x == 2 & x == 3": "TFFF",
    "x == 1 or x == 2 or x == 4": "TTFT",
    "flag & NA": "-F-F",
    "flag | (TRUE & NA)": "T-T-",
    "flag | (FALSE & NA)": "TFTF",
    "flag & (FALSE | TRUE)": "TFTF",
    "flag | !NA": "T-T-",
    "flag & !FALSE": "TFTF",
    "flag | 1 > NA": "T-T-",
    "flag & 1 < 2": "TFTF",
    "flag & 2 %in% 1:3": "TFTF",
    "flag | 2 not in 1:3": "TFTF",
    "y %in% c(0, 2)": "FTFT",
    "y %in% c(0, NA)": "FFTT",
    "y not in (0, 2)": "TFTF",
    "x %in% 3:2": "FTTF",
    "x %in% (2:2)": "FTFF",
    "x in {1, 4}": "TFFT",
    "x in (3,)": "FFTF",
    "x %in% c('1', '3')": "TFTF",
    "x %in% y": "FTFT",
    "h %in% 'b'": "TTFF",
    "tenths == 0.1": "TFFF",
    "tenths %in% c(0.1, 0.3)": "TFTF",
    "ifelse(flag, tenths, 0) == 0.3": "FFTF",
    "as.numeric(tenths) > 0.3": "FFFT",
    "tenths.le(0.3)": "TTTF",
    "g == h": "TF-T",
    "g < h": "FT-F",
    "g >= 'b'": "TFTF",
    "'b' > g": "FTFT",
    "dose == 10": "TFT-",
    "dose == '30'": "FTF-",
    "10 * x == dose": "TFF-",
    "grade > 'low'": "FTTF",
    "grade <= 'mid'": "TFTT",
    "factor(grade) < 'high'": "TFTT",
    "day < visit": "T-FF",
    "day >= '2020-01-03'": "FFTT",
    "day == second": "FTFF",
    "day %in% c('2020-01-01', '2020-01-04')": "TFFT",
    "paris %in% '2020-01-02'": "FTFF",
    "wait > 1": "FFTT",
    "wait >= one_day": "FTTT",
    "wait < '36h'": "TTFF",
    "2 * wait > '36h'": "FTTT",
    "wait / 2 > '12h'": "FFTT",
    "wait + wait > '2D'": "FFTT",
    "is.na(y)": "FFTF",
    "is.na(x)": "FFFF",
    "ifelse(x > 2, flag, TRUE)": "TTTF",
    "ifelse(x > 2, flag, NA)": "--TF",
    "Q('x') > 3": "FFFT",
}


@pytest.mark.parametrize("term", TESTS)
def test_true_false_or_missing(term):
    column = reading(f"I({term})").first
    assert column.kind == FLAG
    assert listed(column) == [{"T": True, "F": False, "-": NA}[each] for each in TESTS[term]]


@pytest.mark.parametrize(
    ("term", "values", "levels"),
    [
        ("factor(y)", [4, 2, NA, 0], [0, 2, 4]),
        ("factor(dose)", [10, 30, 10, NA], [10, 30]),
        ("factor(h, levels=c('b', NA, 'z', 'a'))", ["b", "b", NA, "a"], ["b", "z", "a"]),
        ("factor(g, labels=c('q', 'p', 'q'))", ["p", "q", "q", "q"], ["q", "p"]),
        ("factor(flag, levels=c('TRUE', 'FALSE'), labels=1:2)", [1, 2, 1, 2], [1, 2]),
        ("relevel(g, 'c')", ["b", "a", "c", "a"], ["c", "a", "b"]),
        ("relevel(g, 2)", ["b", "a", "c", "a"], ["b", "a", "c"]),
        ("relevel(factor(x), 3)", [1, 2, 3, 4], [3, 1, 2, 4]),
        ("relevel(dose, '30')", [10, 30, 10, NA], [30, 10, 20]),
        ("interaction(h, x > 3)", ["b, False", "b, False", NA, "a, True"], None),
        ("interaction(h, h)", None, ["a, a", "b, a", "a, b", "b, b"]),
        ("interaction(h, h, lex.order=TRUE)", None, ["a, a", "a, b", "b, a", "b, b"]),
        ("interaction(h, h, drop=TRUE)", ["b, b", "b, b", NA, "a, a"], ["a, a", "b, b"]),
        ("cut(x, c(0, 2, 4))", None, ["(0, 2]", "(2, 4]"]),
        ("cut(x, c(1, 2, 5), right=FALSE)", None, ["[1, 2)", "[2, 5)"]),
        ("cut(x, c(1, 2, 4), right=FALSE, include.lowest=TRUE)", None, ["[1, 2)", "[2, 4]"]),
        ("cut(x, c(0, 1, 3, 4), labels=c('o', 'i', 'o'))", ["o", "i", "i", "o"], ["o", "i"]),
        ("cut(x, c(0, 4))", ["(0, 4]"] * 4, ["(0, 4]"]),
        ("ifelse(y > 1, g, 'z')", ["b", "a", NA, "z"], None),
        ("ifelse(flag, NA, g)", [NA, "a", NA, "a"], None),
        ("ifelse(flag, grade, as.character(2))", ["low", "2", "mid", "2"], None),
        ("as.character(y)", ["4", "2", NA, "0"], None),
        ("g.str.upper()", ["B", "A", "C", "A"], None),
    ],
)
def test_labels(term, values, levels):
    column = reading(term).first
    assert values is None or listed(column) == values
    assert levels is None or column.levels()[0] == levels


@pytest.mark.parametrize(
    ("term", "ordered"),
    [
        ("factor(g)", False),
        ("factor(g, ordered=TRUE)", True),
        ("factor(grade, ordered=FALSE)", False),
        ("relevel(g, 'b')", False),
        ("cut(x, 2)", True),
        ("cut(x, 2, ordered_result=FALSE)", False),
    ],
)
def test_which_factors_are_ordered(term, ordered):
    assert reading(term).first.ordered == ordered


@pytest.mark.parametrize(
    ("term", "n_columns"),
    [
        ("poly(x)", 1),
        ("poly(x, 3)", 3),
        ("poly(x, 4, raw=TRUE)", 4),
        ("bs(x)", 3),
        ("bs(x, df=3)", 3),
        ("bs(x, df=4, intercept=TRUE)", 4),
        ("bs(x, df=2, degree=1)", 2),
        ("bs(x, df=1, degree=0)", 1),
        ("bs(x, df=9, knots=2)", 4),
        ("bs(x, knots=c(1, 4))", 5),
        ("ns(x, knots=c(2, 3))", 3),
        ("both(y)", 2),
    ],
)
def test_the_number_of_columns(term, n_columns):
    assert len(reading(term).columns) == n_columns


def test_the_knots_are_quantiles_of_the_values_on_or_between_the_boundaries():
    # The one knot is at 3, the median of 2, 3 and 4. A linear spline has its peak there.
    peak = reading("bs(x, df=2, degree=1, Boundary.knots=c(4, 2))").first
    assert_allclose(peak.values, [-1, 0, 1, 0], atol=1e-14)


REFUSED = {
    "max(x, y)": r"one column\. For each row's own, use pmax\(\)\.$",
    "mean(x, y)": r"it summarizes one column\.$",
    "x - mean(y + NA, na.rm=TRUE)": "no values to summarize",
    "x - quantile(x, -0.01)": "between 0 and 1",
    "x - quantile(x, 1.01)": "between 0 and 1",
    "x - quantile(x)[2]": "R counts from 1",
    "arrhenius(x - 1 - 273.15)": "-273.15 is at or below absolute zero",
    "sqrt(x, y)": r"the arguments here are sqrt\(x\)",
    "pmin(x, rm=TRUE)": r"pmin\(\.\.\., na\.rm\)",
    "log(day)": "'day' holds dates",
    "x + 'a'": "arithmetic on the text 'a'",
    "cut(g, 2)": "needs numbers, but 'g' holds labels",
    "g > 1": "needs numbers",
    "digits + 1": "'digits' holds numbers as text",
    "ifelse(flag, c(1, 2), 0)": "a column or one value",
    "ifelse(flag, day, 0)": "is a date, and the other is not",
    "c(x, 1)": "constants, not columns",
    "x + factor(1)": "needs a column",
    "x + interaction()": "needs the factors to cross",
    "interaction(ifelse(flag, 'a', 'a, a'), ifelse(flag, 'a', 'a, a'))": "would have one name",
    "cut(x, c(1, NA))": "two or more different values",
    "cut(x, 10001)": "limit of 10,000",
    "as.numeric(day)": "Subtract another date",
    "as.numeric(g)": "not numbers: 'a', 'b', 'c'",
    "day * 2": "dates can only be subtracted",
    "-day": "dates can only be subtracted",
    "day > 3": "only be compared with a date",
    "x > day": "only be compared with a date",
    "x == c(1, 2)": "Use %in%",
    "x > '2'": "compares numbers with the text '2'",
    "x == '2.0'": "compares numbers with the text '2.0'",
    "flag > 'TRUE'": "compares numbers with the text",
    "dose > 10": "no order",
    "grade > 'top'": "'top' is not among the levels 'low', 'mid', 'high'",
    "grade > factor(g, ordered=TRUE)": "levels differ",
    "1 %in% x": "the column goes before %in%",
    "poly(x, 4)": "less than its 4 distinct values",
    "poly(x, 0)": "degree must be a whole number from 1 to 5,000",
    "poly(x, 5001)": "from 1 to 5,000",
    "poly(x, 5000)": "distinct values",
    "poly(x, y)": "it takes one column",
    "scale(1 / y)": r"infinite in 1 row \(index 3\)",
    "bs(x, df=2)": "df must be a whole number from 3",
    "bs(x, df=3, intercept=TRUE)": "df must be a whole number from 4",
    "bs(x, knots=0.99)": "within its range, 1 to 4",
    "bs(0 * x)": "all the same",
    "bs(x, Boundary.knots=1)": "must be two numbers",
    "bs(x, Boundary.knots=c(5, 6))": "no value lies between",
    "bs(x, nots=2)": "no argument 'nots'",
    "ns(x, df=0)": "df must be a whole number from 1",
    "ns(x, intercept=TRUE)": "not offered",
    "ns(x, knots=4)": "1, 4, 4, are not all different",
    "x[:2]": "one real value for each row",
    "both(x)[:, :0]": "gives no columns",
    "log(2)": "uses no column",
}


@pytest.mark.parametrize("term", REFUSED)
def test_refusals(term):
    with pytest.raises(HaftError, match=REFUSED[term]):
        reading(f"I({term})")


@pytest.mark.parametrize(
    ("term", "n_cautions", "n_notes"),
    [
        ("I(g == 'a')", 0, 0),
        ("I(g == 'z')", 1, 0),
        ("I(g %in% c('a', 'z'))", 0, 1),
        ("I(grade %in% c('low', 'hihg'))", 1, 0),
        ("I(g > 'z')", 0, 0),
        ("factor(g, levels=c('a', 'b'))", 1, 0),
        ("ifelse(flag, dose, 0)", 1, 0),
        ("ifelse(flag, grade, 'none')", 0, 0),
        ("ifelse(flag, grade, g)", 0, 0),
    ],
)
def test_what_is_warned_of_and_what_is_only_noted(term, n_cautions, n_notes):
    found = reading(term).findings
    assert (len(found.cautions), len(found.notes)) == (n_cautions, n_notes)


@pytest.mark.parametrize(
    ("term", "new", "values"),
    [
        ("I(x - mean(x))", {"x": [10]}, [7.5]),
        ("cut(y, 2, labels=FALSE)", {"y": [0.5, 1.5]}, [1, 1]),
        ("as.numeric(factor(g))", {"g": ["c"]}, [3]),
        ("as.numeric(dose)", {"dose": [20, 30]}, [2, 3]),
        ("I(grade > 'mid')", {"grade": ["high", "low"]}, [True, False]),
        ("I(g > 'a')", {"g": pd.Categorical(["b", "a"], ["b", "a"])}, [True, False]),
        ("I(tenths > 0.1)", {"tenths": [float(np.float32(0.1))]}, [False]),
        ("I(x > 0.1)", {"x": np.array([0.1], dtype="float32")}, [False]),
        ("as.character(flag)", {"flag": [1, 0]}, ["True", "False"]),
        ("as.character(x)", {"x": [True]}, ["1"]),
        ("paris.dt.hour", {"paris": pd.to_datetime(["2020-01-01 05:00"])}, [5]),
        ("paris.dt.hour", {"paris": pd.to_datetime(["2020-01-01 05:00"], utc=True)}, [6]),
        ("center(y)", {"y": [np.nan]}, [NA]),
    ],
)
def test_new_data(term, new, values):
    assert listed(reading(term, new).first) == values


@pytest.mark.parametrize(
    ("name", "kind"),
    [("g", TEXT), ("grade", CATEGORY), ("day", DATE), ("wait", DURATION), ("flag", FLAG)],
)
def test_an_empty_column_of_new_data_takes_the_fitted_kind(name, kind):
    column = reading(f"I({name})", {name: [np.nan]}).first
    assert (column.kind, listed(column)) == (kind, [NA])


@pytest.mark.parametrize(
    ("term", "new", "cause"),
    [
        ("I(g == 'a')", {"g": [1]}, "held text in the fit, but holds numbers"),
        ("I(day > second)", {"day": [1]}, "held dates in the fit, but holds numbers"),
        ("I(x > 1)", {"x": DAYS}, "held numbers in the fit, but holds dates"),
        ("I(grade > 'low')", {"grade": ["top"]}, "'grade' has 'top' in the new data"),
        ("factor(g, levels=c('a', 'b'))", {"g": ["c", "d"]}, "has 'd' in the new data"),
    ],
)
def test_new_data_that_are_refused(term, new, cause):
    with pytest.raises(DataError, match=cause):
        reading(term, new).check()


def test_a_failure_is_the_formulas_in_the_fit_and_the_datas_afterwards():
    with pytest.raises(FormulaError, match="not numbers"):
        reading("as.numeric(g)")
    with pytest.raises(DataError, match="not numbers"):
        reading("as.numeric(digits)", {"digits": ["a"]})


@pytest.mark.parametrize("spline", ["bs(x)", "ns(x, df=2)", "cr(x, df=3)"])
def test_a_spline_warns_only_past_its_range(spline):
    assert reading(spline, {"x": [1, 4]}).gaps() is None
    for outside in (0.99, 4.01):
        with pytest.warns(DataWarning, match="outside the range .* 1 to 4"):
            reading(spline, {"x": [2, outside]})
