"""A comparison notices any difference in the response, whoever made the fit."""

import numpy as np
import pytest

import haftreg
from haftreg import DataWarning, haft
from tests.support import REFERENCE, S, load_visits, simulate

DIFFERENT = "different rows, responses or weights"
DF = simulate().assign(entry=lambda df: df.time.min() * np.linspace(0.1, 0.9, 200))
LATE = "Surv(entry, time, status) ~ x"
BETWEEN = "Surv(lower, upper, type='interval2') ~ x"


def saved(fit):
    fit.save("model.json")
    return haftreg.load("model.json")


@pytest.mark.parametrize("keep", [lambda fit: fit, saved], ids=["fitted", "saved"])
def test_our_fits(keep):
    visits = load_visits()
    plain, late, between = haft(S + "x", DF), haft(LATE, DF), haft(BETWEEN, visits)
    longer = DF.assign(time=DF.time + 0.01 * (DF.status == 0))
    wider = visits.assign(upper=visits.upper + 0.01 * (visits.upper > visits.lower))
    for first, second in [
        (plain, late),
        (plain, haft(S + "x", longer)),
        (plain, haft("Surv(time, status, type='left') ~ x", DF)),
        (between, haft(BETWEEN, wider)),
    ]:
        with pytest.warns(DataWarning, match=DIFFERENT):
            assert DIFFERENT in str(haftreg.compare({"a": first, "b": keep(second)}))
    shuffled = haft(LATE + " + z", DF.sample(frac=1, random_state=0), dist="weibull")
    assert DIFFERENT not in str(haftreg.compare({"a": late, "b": keep(shuffled)}))


def test_changes_that_leave_the_totals_alone():
    swapped = DF.assign(entry=DF.entry.to_numpy()[::-1])
    with pytest.warns(DataWarning, match=DIFFERENT):
        haftreg.compare({"a": haft(LATE, DF), "b": haft(LATE, swapped)})


def test_a_model_that_the_first_release_saved():
    old = haftreg.load(REFERENCE / "format-1.json")
    assert DIFFERENT not in str(haftreg.compare({"a": old, "b": old}))
    with pytest.warns(DataWarning, match=DIFFERENT):
        haftreg.compare({"old": old, "new": haft(S + "x", DF)})


@pytest.mark.lifelines
def test_cox_and_lifelines_fits():
    from lifelines import CoxPHFitter, WeibullAFTFitter

    plain, late, columns = haft(S + "x", DF), haft(LATE, DF), (DF, "time", "status")
    left = haft("Surv(time, status, type='left') ~ x", DF)
    visits = load_visits()
    bounds = visits.fillna({"lower": 0, "upper": np.inf})
    interval = WeibullAFTFitter().fit_interval_censoring(bounds, "lower", "upper", formula="x")
    for theirs, same, other in [
        (haftreg.cox(LATE, DF), late, plain),
        (CoxPHFitter().fit(*columns, formula="x", entry_col="entry"), late, plain),
        (CoxPHFitter().fit(*columns, formula="x", strata="g"), plain, late),
        (WeibullAFTFitter().fit(*columns, formula="x", entry_col="entry"), late, plain),
        (WeibullAFTFitter().fit_left_censoring(*columns, formula="x"), left, plain),
        (interval, haft(BETWEEN, visits), haft(S + "x", visits)),
    ]:
        assert DIFFERENT not in str(haftreg.compare({"theirs": theirs, "ours": same}))
        with pytest.warns(DataWarning, match=DIFFERENT):
            haftreg.compare({"theirs": theirs, "ours": other})
