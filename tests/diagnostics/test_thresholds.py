"""Where the diagnostics begin to refuse or to warn, and how the folds are dealt."""

import numpy as np
import pandas as pd
import pytest

from haftreg import ConvergenceWarning, DataError, DataWarning, HaftError, haft
from haftreg.diagnostics.folds import make_folds
from tests.support import S, fit_visits, simulate

DF = simulate(40)
FIT = haft(S + "x", DF)


def fit_with(stops, events=None, **options):
    """Fit some censoring times, and by default events at times of their own."""
    events = np.linspace(0.55, 9.55, 10) if events is None else events
    status = [1] * len(events) + [0] * len(stops)
    return haft(S + "1", pd.DataFrame({"time": [*events, *stops], "status": status}), **options)


def repeated(n_times, n_rows):
    """Censoring times that all come before the last event."""
    return 1 + np.arange(n_rows) % n_times / 4


@pytest.mark.parametrize(
    ("stops", "events", "evidence"),
    [
        (repeated(1, 2), None, "every censored row has the time 1"),
        (repeated(3, 9), None, "the 9 censored rows share 3 times"),
        (repeated(3, 8), None, None),
        (repeated(20, 90), None, "the 90 censored rows share 20 times"),
        (repeated(21, 90), None, None),
        (repeated(3, 9), [1, 1.25, 1.5, 9], "the 9 censored rows share 3 times"),
        (repeated(3, 9), [1, 1, 1.25, 1.5, 9], None),
    ],
)
def test_how_few_censoring_times_count_as_fixed(stops, events, evidence):
    fit = fit_with(stops, events)
    if evidence is None:
        assert np.isfinite(fit.residuals("observed")).all()
    else:
        with pytest.raises(DataError, match=evidence):
            fit.residuals("observed")


@pytest.mark.parametrize(
    ("at_end", "before", "weight", "share"),
    [(5, 9, 1, "36%"), (5, 10, 1, None), (4, 4, 1, None), (5, 10, 2, "50%")],
)
def test_how_much_censoring_at_the_end_gets_a_warning(at_end, before, weight, share):
    weights = np.array([1] * (10 + before) + [weight] * at_end)
    fit = fit_with([*repeated(before, before), *[10] * at_end], weights=weights)
    if share is None:
        assert np.isfinite(fit.residuals("observed")).all()
    else:
        with pytest.warns(DataWarning, match=f"{share} of them are fixed at 10"):
            fit.residuals("observed")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.censoring_model("time ~ x"), "a right-hand side alone"),
        (lambda: FIT.residuals("observed", censoring=3), "must be a fitted result"),
        (lambda: FIT.residuals(censoring="x"), "for kind='observed' alone"),
        (
            lambda: FIT.residuals(
                "observed", censoring=FIT.update(dist="gaussian").censoring_model()
            ),
            "both be of log time",
        ),
        (lambda: haft("time ~ x", DF).censoring_model(), "no censored rows"),
        (
            lambda: haft("Surv(time / 2, time, status) ~ x", DF).censoring_model(),
            "undefined for delayed entry",
        ),
        (
            lambda: haft("Surv(time, status, type='left') ~ x", DF).censoring_model(),
            "undefined for left or interval censoring",
        ),
        (
            lambda: haft(
                "Surv(time, upper, type='interval2') ~ x",
                DF.assign(upper=DF.time.where(DF.status == 1)),
            ).censoring_model(),
            r"needs the response as Surv\(time, status\)",
        ),
        (
            lambda: haft("Surv(time / 2, time, status) ~ x", DF).residuals(),
            "deviance residual is undefined for delayed entry. Use kind='martingale'",
        ),
        (
            lambda: fit_visits("weibull", "Surv(time, status, type='left')").residuals("cox_snell"),
            "undefined for left censoring. Use kind='deviance'",
        ),
    ],
)
def test_a_diagnostic_that_is_refused(call, message):
    with pytest.raises(HaftError, match=message):
        call()


@pytest.mark.parametrize("folds", [1, 41, 2.5, "all", []])
def test_folds_that_cannot_be_dealt(folds):
    with pytest.raises(HaftError, match="None, 'loo' or a number from 2 to 40"):
        FIT.goodness_of_fit(folds=folds)


def test_as_many_folds_as_clusters_leaves_one_cluster_out():
    fit = haft(S + "x", DF, cluster=np.arange(40) % 4)
    table = fit.goodness_of_fit(censoring="1", folds=[4, "loo", 4], rng=1)
    assert table["folds"].tolist() == [4, 4, "loo", "loo"]
    np.testing.assert_allclose(table.iloc[:2, 2:], table.iloc[2:, 2:])


def test_folds_are_even_and_random_and_keep_a_unit_together():
    units = np.arange(60) % 30
    folds, others = (make_folds(units, 4, np.random.default_rng(seed)) for seed in (0, 1))
    assert sorted(np.concatenate(folds)) == list(range(60))
    assert sorted(map(len, folds)) == [14, 14, 16, 16]
    assert sum(len(set(units[fold])) for fold in folds) == 30
    assert set(folds[0]) != set(others[0])


@pytest.mark.parametrize(("stops", "is_tested"), [([2, 5], False), ([2, 5, 6], True)])
def test_the_shapiro_test_needs_three_rows(stops, is_tested):
    table = fit_with(stops).goodness_of_fit(folds=None)
    assert table["shapiro_p"].notna().tolist() == [True, is_tested]


def test_a_fold_that_takes_the_only_censored_row_fails():
    fit = fit_with([4], dist="exponential")
    with pytest.warns(ConvergenceWarning, match=r"1 of 11 .* in the censoring model\.$"):
        table = fit.goodness_of_fit(folds="loo").set_index("status").drop(columns="folds")
    assert table.loc["censored"].isna().all() and table.loc["event"].notna().all()
