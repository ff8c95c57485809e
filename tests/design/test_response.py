"""The response, in every form that users bring."""

import numpy as np
import pandas as pd
import pytest

from haftreg import ConvergenceWarning, DataError, DataWarning, haft
from tests.support import S, assert_same_fit, simulate

DF = simulate()
CLEAN = haft(S + "x", DF)


@pytest.mark.parametrize(
    "dtypes",
    [
        ["bool"],
        ["float"],
        ["Int64"],
        ["boolean"],
        ["object"],
        ["category"],
        ["bool", "category"],
        ["bool", "object"],
        ["int8[pyarrow]"],
        ["bool[pyarrow]"],
    ],
    ids=str,
)
def test_status_of_any_dtype(dtypes):
    status = DF.status
    for dtype in dtypes:
        status = status.astype(dtype)
    fit = haft(S + "x", DF.assign(status=status))
    assert_same_fit(fit, CLEAN)
    assert fit.censoring_model().n_events == (DF.status == 0).sum()


def test_status_one_and_two():
    df = DF.assign(status=DF.status + 1)
    fit = haft(S + "x", df)
    assert_same_fit(fit, CLEAN)
    assert "2 is the event" in str(fit)
    assert_same_fit(fit.censoring_model(), CLEAN.censoring_model())
    with pytest.raises(DataError, match="no events"):
        haft(S + "x", df, subset=df.status == 1)


def test_no_censoring_in_three_spellings():
    expected = haft(S + "x", DF.assign(status=1))
    assert expected.n_events == len(DF)
    assert_same_fit(haft("Surv(time) ~ x", DF), expected)
    assert_same_fit(haft("time ~ x", DF), expected)


def test_status_with_three_values():
    df = DF.assign(status=np.where(DF.status, 2, np.arange(len(DF)) % 2))
    with pytest.raises(DataError, match=r"values 0, 1, 2.*Surv\(time, status == 2\).*competing"):
        haft(S + "x", df)
    assert_same_fit(haft("Surv(time, status == 2) ~ x", df), CLEAN)
    gappy = df.assign(status=df.status.mask(df.index < 3))
    assert_same_fit(haft("Surv(time, status == 2) ~ x", gappy), haft(S + "x", DF[3:]))


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_status_as_text(dtype):
    df = DF.assign(status=DF.status.map({0: "alive", 1: "dead"}).astype(dtype))
    with pytest.raises(DataError, match=r"'alive', 'dead'.*status == 'dead'"):
        haft(S + "x", df)
    df.loc[:2, "status"] = None
    for test in ("== 'dead'", "!= 'alive'", "%in% c('dead', 'died')"):
        fit = haft(f"Surv(time, status {test}) ~ x", df)
        assert fit.n_dropped == 3
        assert_same_fit(fit, haft(S + "x", DF[3:]))


def test_keywords_and_arithmetic():
    assert_same_fit(
        haft("Surv(event=e, time=t) ~ x", DF.rename(columns={"time": "t", "status": "e"})), CLEAN
    )
    assert_same_fit(
        haft("Surv(time / 365.25, status) ~ x", DF), haft(S + "x", DF.assign(time=DF.time / 365.25))
    )


def test_durations_and_dates():
    df = DF.assign(time=pd.to_timedelta(DF.time, "D"), start=pd.Timestamp("2020-01-01"))
    df["end"] = df.start + df.time
    for response in ("time", "end - start"):
        fit = haft(f"Surv({response}, status) ~ x", df)
        assert_same_fit(fit, CLEAN)
        assert "in days" in str(fit)
    with pytest.raises(DataError, match=r"dates.*Surv\(end - start"):
        haft("Surv(end, status) ~ x", df)


@pytest.mark.parametrize(
    ("value", "cause"), [(0, "zero or negative"), (-1, "zero or negative"), (np.inf, "infinite")]
)
def test_impossible_times(value, cause):
    df = DF.set_axis([f"p{i}" for i in DF.index])
    df.loc[["p4", "p9"], ["time", "status"]] = value, 1
    with pytest.raises(DataError, match=rf"{cause} in 2 rows \(index 'p4', 'p9'\)"):
        haft(S + "x", df)


def test_a_row_censored_at_zero():
    df = DF.copy()
    df.loc[0, ["time", "status"]] = 0
    with pytest.warns(DataWarning, match="censored at time 0"):
        fit = haft(S + "x", df)
    assert fit.n_dropped == 1
    assert_same_fit(fit, haft(S + "x", DF[1:]))


@pytest.mark.parametrize(
    ("data", "weights", "cause"),
    [
        (DF.assign(status=0), None, "no events"),
        (DF[:0], None, "no rows"),
        (DF.assign(x=np.nan), None, "No rows are left.*'x'"),
        (DF, 1 - DF.status, "no events.*weight zero"),
    ],
)
def test_nothing_to_fit(data, weights, cause):
    with pytest.raises(DataError, match=cause):
        haft(S + "x", data, weights=weights)


def test_a_categorical_status_is_judged_by_its_levels():
    causes = DF.assign(status=pd.Categorical(DF.status + 1, categories=[0, 1, 2]))
    with pytest.raises(DataError, match=r"values 0, 1, 2.*competing"):
        haft(S + "x", causes)
    assert_same_fit(haft("Surv(time, status == 2) ~ x", causes), CLEAN)
    assert_same_fit(haft(S + "x", DF.assign(status=pd.Categorical(DF.status + 1))), CLEAN)


def test_the_hint_does_not_guess_the_event():
    with pytest.raises(DataError, match=r"status == 'F'\) or Surv\(time, status == 'S'\)"):
        haft(S + "x", DF.assign(status=np.where(DF.status, "F", "S")))


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic"])
@pytest.mark.parametrize("terms", ["1", "x"])
@pytest.mark.parametrize("time", [1.0, 500.0])
def test_one_readout_for_every_unit_cannot_give_sigma(dist, terms, time):
    failed = np.arange(40) % 4 == 0
    lower, upper = np.where(failed, np.nan, time), np.where(failed, time, np.nan)
    df = pd.DataFrame({"lower": lower, "upper": upper, "x": np.arange(40) % 7})
    formula = f"Surv(lower, upper, type='interval2') ~ {terms}"
    with pytest.warns(ConvergenceWarning, match=f"Sigma cannot be estimated.* time {time:g},"):
        assert not haft(formula, df, dist=dist).converged
    fixed = haft(formula + " | 0 + offset(2 * log(0.5))", df, dist=dist)
    assert fixed.population_average("survival", time)["estimate"].item() == pytest.approx(
        0.75, abs=0.01
    )
