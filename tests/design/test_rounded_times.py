"""Times that differ only by rounding are one time, and no others are."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import haftreg
from haftreg import DataError, DataWarning, haft
from haftreg.datasets import load_heart, load_lung, load_rats
from haftreg.design.cases import Times
from haftreg.engine.observations import EXACT, INTERVAL, RIGHT
from tests.support import S, assert_same_fit, simulate

R = "Surv(start, stop, event) ~ "
HEART = R + "age + surgery + transplant"


def heart_in_years():
    heart = load_heart()
    stop, length = heart.stop / 365.25, (heart.stop - heart.start) / 365.25
    assert (stop - length != heart.start / 365.25).sum() > 20
    return heart.assign(start=stop - length, stop=stop)


def merged(time, kind=EXACT, **others):
    others = {name: np.array(values, dtype=float) for name, values in others.items()}
    return Times(np.full(len(time), kind), np.array(time), **others).with_ties_merged()


def test_each_run_of_near_ties_becomes_its_first_time():
    time = [0.1 + 0.2, 7 + 2e-15, 0.3, 7.0, 7 + 1e-14, 7.000001, -0.3, -0.1 - 0.2]
    assert merged(time).time.tolist() == [0.3, 7, 0.3, 7, 7, 7.000001, -0.1 - 0.2, -0.1 - 0.2]


@pytest.mark.parametrize("time", [np.logspace(-30, 30, 61), 1.7e9 + np.arange(100) / 8])
def test_short_times_and_timestamps_stay_apart(time):
    assert_array_equal(merged(time).time, time)
    found = merged(time[1:], RIGHT, entry=time[:-1])
    assert_array_equal([found.entry, found.time], [time[:-1], time[1:]])


def test_an_early_entry_is_not_taken_for_zero():
    found = merged([1e-3, 1e9, 1.0, 1.0], entry=[0, 1e-3, 3e-17, -3e-17])
    assert found.entry.tolist() == [0, 1e-3, 0, 0]


def test_an_event_stays_after_its_entry_and_an_interval_keeps_a_width():
    found = merged([0.1 + 0.2, 1], entry=[0.3, 0])
    assert found.entry[0] < found.time[0]
    found = merged([0.3, 1], INTERVAL, upper=[0.1 + 0.2, 2])
    assert found.time[0] < found.upper[0]


def test_pieces_are_noticed_through_rounding():
    with pytest.warns(DataWarning, match="pieces of the same subjects"):
        haft(HEART, heart_in_years())
    fit = haft(HEART, heart_in_years(), id="id")
    assert_allclose(fit.beta[1:], haft(HEART, load_heart(), id="id").beta[1:], rtol=1e-7)


def test_a_random_intercept_notices_pieces_through_rounding():
    rats = load_rats().rename(columns={"time": "stop", "status": "event"}).assign(start=0.0)
    late = rats[rats.stop > 50]
    cut = pd.concat([late.assign(stop=50, event=0), late.assign(start=50 - 1e-14)])
    assert "by row" in str(haft(R + "rx + (1 | litter)", cut))


@pytest.mark.parametrize("noise", [0, 1e-14, -1e-14])
def test_a_censored_row_of_no_length_is_dropped(noise):
    heart = load_heart()
    empty = heart[heart.start > 0].head(1).assign(stop=lambda d: d.start + noise, event=0)
    heart = pd.concat([heart, empty.set_axis(["extra"])])
    with pytest.warns(DataWarning, match=r"1 row \(index 'extra'\) censored at entry"):
        fit = haft(HEART, heart, id="id")
    assert (fit.llf, fit.n_dropped) == (pytest.approx(-488.00486, abs=1e-5), 1)


def test_a_start_just_below_zero_is_zero():
    heart = load_heart()
    fit = haft(HEART, heart.assign(start=heart.start - 3e-17), id="id")
    assert fit.llf == pytest.approx(-488.00486, abs=1e-5)
    with pytest.raises(DataError, match="'start' is negative"):
        haft(HEART, heart.assign(start=heart.start - 1e-3), id="id")


@pytest.mark.parametrize("order", [["id", "start"], ["start", "id"]])
def test_rounded_rows_are_joined_in_any_order_beside_late_entries(order):
    heart = load_heart()
    heart = heart.assign(start=heart.start.clip(lower=0.25)).sort_values(order)
    rounded = heart.assign(start=heart.start * (1 + 1e-15))
    assert_same_fit(haft(HEART, rounded, id="id"), haft(HEART, heart, id="id"))


def test_cox_risk_sets_ignore_rounding():
    pytest.importorskip("lifelines")
    lung = load_lung()
    noisy = lung.assign(time=lung.time * (1 + 1e-15 * (lung.index % 5)))
    for formula, exact, rounded in (
        (S + "age + sex + cluster(inst)", lung, noisy),
        (HEART, load_heart(), heart_in_years()),
    ):
        expected, found = haftreg.cox(formula, exact), haftreg.cox(formula, rounded)
        assert_same_fit(found, expected, rtol=1e-9)
        assert found._model.concordance == pytest.approx(expected._model.concordance, rel=1e-12)


def test_cox_takes_a_censored_row_that_rounding_alone_gives_a_length():
    pytest.importorskip("lifelines")
    heart = load_heart()
    last = heart.tail(1).assign(start=lambda d: d.stop, stop=lambda d: d.stop + 1e-13, event=0)
    found = haftreg.cox(HEART, pd.concat([heart, last], ignore_index=True))
    assert_same_fit(found, haftreg.cox(HEART, heart), rtol=1e-9)


@pytest.mark.parametrize("id", ["id", None])
@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "exponential"])
@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), n_cuts=st.integers(1, 4), power=st.integers(-9, 9))
def test_a_subject_cut_into_pieces_is_the_whole_subject(dist, id, seed, n_cuts, power):
    rng = np.random.default_rng(seed)
    whole = simulate(120, seed).assign(time=lambda d: d.time * 10.0**power, id=range(120))
    shares = np.sort(rng.uniform(0.01, 0.99, (120, n_cuts)), axis=1)
    edges = np.column_stack([np.zeros(120), shares, np.ones(120)]) * whole.time.to_numpy()[:, None]
    stop = edges[:, 1:].ravel()
    rounding = 2e-16 * stop * rng.integers(-3, 4, len(stop))
    pieces = whole.loc[whole.index.repeat(n_cuts + 1)].reset_index(drop=True)
    pieces = pieces.assign(
        start=edges[:, :-1].ravel() + rounding,
        stop=stop,
        event=pieces.status * (pieces.index % (n_cuts + 1) == n_cuts),
    ).sample(frac=1, random_state=rng)
    terms = "x + g" if dist == "exponential" else "x + g | x"
    fit = haft(R + terms, pieces, dist=dist, id=id)
    assert_same_fit(fit, haft(S + terms, whole, dist=dist), rtol=1e-6)


def test_rounding_changes_no_concordance_and_no_kaplan_meier_curve():
    whole = load_lung().assign(time=lambda d: np.ceil(d.time / 100))
    noisy = whole.assign(time=whole.time * (1 + 2e-16 * (np.arange(len(whole)) % 3)))
    a, b = (haft("Surv(time, status) ~ age", df) for df in (whole, noisy))
    assert noisy.time.nunique() > whole.time.nunique()
    assert b.concordance == pytest.approx(a.concordance, abs=1e-12)
    steps = [fit.plot.kaplan_meier().lines[0].get_xydata() for fit in (a, b)]
    np.testing.assert_allclose(*steps)
