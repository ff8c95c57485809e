"""Terms of columns with gaps, and columns of unusual types. The figures are survreg's, in R 4.2."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from haftreg import DataError, FormulaError, HaftError, haft
from haftreg.datasets import load_lung
from tests.support import assert_same_fit

L = "Surv(time, dead) ~ "
D = load_lung().assign(
    dead=lambda d: d.status == 2,
    gender=lambda d: d.sex.map({1: "male", 2: "female"}),
    start=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"),
)


@pytest.mark.parametrize(
    ("terms", "n_rows", "loglik"),
    [
        ("ns(wt.loss, df=3)", 214, -1082.4827),
        ("bs(meal.cal, df=4)", 181, -943.1766),
        ("scale(wt.loss)", 214, -1084.5890),
        ("cut(wt.loss, c(-30, 0, 10, 70))", 214, -1084.3362),
        ("interaction(sex, ph.ecog, drop=TRUE)", 227, -1148.2898),
        ("pmin(meal.cal, 10 * age)", 181, -945.4702),
        ("pmax(wt.loss, 0)", 214, -1084.5345),
        ("I(wt.loss > 5 | meal.cal > 900)", 200, -1029.7556),
        ("I(wt.loss > 5 & meal.cal > 900)", 195, -1000.5869),
        ("cut(start, c('2019-12-01', '2020-03-01', '2021-01-01'))", 228, -1169.0021),
    ],
)
def test_terms_keep_the_rows_that_r_keeps(terms, n_rows, loglik):
    fit = haft(L + terms, D)
    assert fit.nobs == n_rows and fit.llf == pytest.approx(loglik, abs=1e-4)


def test_a_spline_of_new_data_with_a_gap():
    fit = haft(L + "ns(wt.loss, df=3)", D)
    assert_allclose(fit.predict({"wt.loss": [0, np.nan, 20]}), [345.315342, np.nan, 249.222698])


@pytest.mark.parametrize("centre", ["mean(age)", "np.ptp(age)", "midrange(age)"])
def test_a_summary_inside_a_term_is_that_of_the_fitted_rows(centre):
    def midrange(x):
        return (x.min() + x.max()) / 2

    fit = haft(f"{L}I(age - {centre}) + sex", D)
    new = pd.DataFrame({"age": [40, 45], "sex": 1})
    medians = np.exp(6.407988549 - 0.023356458 * new.age + 0.519253675)
    assert_allclose(fit.predict(new), medians, rtol=1e-6)


def test_a_column_of_mixed_objects_holds_labels():
    mixed = D.assign(gender=[1 if sex == 1 else "female" for sex in D.sex])
    fit = haft(L + "gender", mixed)
    assert fit.llf == pytest.approx(-1162.616019, abs=1e-6)
    assert fit.beta.index.tolist() == ["Intercept", "gender[T.female]"]


def test_dates_and_durations_held_as_python_objects():
    days = pd.Series([datetime.timedelta(days=int(day)) for day in D.time], dtype=object)
    objects = D.assign(start=D.start.dt.date, days=days)
    fit = haft("Surv(days, dead) ~ I(start > '2020-03-01')", objects)
    assert fit.llf == pytest.approx(-1169.0021, abs=1e-4)


def test_an_arrow_table_is_data_and_a_row_is_new_data():
    fit = haft(L + "age + sex", pa.Table.from_pandas(D))
    assert fit.llf == pytest.approx(-1158.750143, abs=1e-6)
    row = D.loc[5]
    median = np.exp(6.407988549 - 0.023356458 * row.age + 0.519253675 * row.sex)
    assert fit.predict(row).to_dict() == {5: pytest.approx(median)}


def test_new_data_of_another_type():
    fit = haft(L + "gender + age", D)
    new = pd.DataFrame({"gender": pd.Categorical(["male", "female"], ["male", "female"])})
    medians = np.exp(6.407988549 - 0.023356458 * 60 + 0.519253675 * np.array([1, 2]))
    assert_allclose(fit.predict(new.assign(age=60)), medians, rtol=1e-6)
    assert fit.predict({"gender": [np.nan], "age": [60]}).isna().all()
    with pytest.raises(DataError, match="'gender' has 1 in the new data"):
        fit.predict({"gender": [1], "age": [60]})


def test_braces_are_i():
    assert_same_fit(haft(L + "{age / 10}", D), haft(L + "tens", D.assign(tens=D.age / 10)))


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("log(gender)", "'gender' holds labels: 'female', 'male'"),
        ("factor(sex, levels=c(1, 1, 2))", "lists a level twice"),
        ("factor(sex, labels=c('a', 'b', 'c'))", "2 levels but 3 labels"),
        ("relevel(gender, ref='other')", "'other' is not among its levels"),
        ("cut(age, c(50, 50))", "two or more different values"),
        ("cut(age, c(30, 60, 90), labels=c('a', 'b', 'c'))", "2 intervals but 3 labels"),
        ("cut(age, 1)", "a number of intervals from 2"),
        ("bs(age, knots=100)", "within its range, 39 to 82"),
        ("I(age - quantile(age, 50))", "between 0 and 1"),
        ("ifelse(gender, 1, 0)", "must be true or false"),
    ],
)
def test_refusals_name_the_cause(terms, cause):
    with pytest.raises(HaftError, match=cause):
        haft(L + terms, D)


def test_a_part_that_is_misspelt_or_given_twice():
    with pytest.raises(FormulaError, match="Did you mean 'cure'"):
        haft(L + "age | cured ~ 1", D)
    with pytest.raises(FormulaError, match="The cure is given twice"):
        haft(L + "age | cure ~ 1 | cure ~ sex", D)


def test_data_that_are_no_table():
    with pytest.raises(DataError, match="more than one column named 'age'"):
        haft(L + "age", pd.concat([D, D.age], axis=1))
    with pytest.raises(DataError, match="same length"):
        haft(L + "age", {"time": [1, 2], "dead": [1, 1], "age": [1, 2, 3]})


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_a_vector_outside_the_data_is_refused(container):
    outside = container(D.age.tolist())  # noqa: F841
    with pytest.raises(FormulaError, match="'outside' is not a column of the data, but has a"):
        haft(L + "I(age + outside)", D)


def test_a_bare_term_is_a_column_and_never_a_variable_of_the_user():
    dose = 3  # noqa: F841
    with pytest.raises(FormulaError, match="The data have no column 'dose'"):
        haft(L + "age + dose", D)
