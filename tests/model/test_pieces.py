"""Rows that continue one another, where no id= says so."""

import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import DataWarning, haft
from haftreg.datasets import load_heart, load_lung, load_rats
from tests.support import S, assert_same_fit

R = "Surv(start, stop, event) ~ "


def repeated_events(pause):
    """Exponential gaps between a subject's events, with an intercept whose sd is 0.7."""
    rng = np.random.default_rng(0)
    gaps = np.exp(rng.normal(0, 0.7, (300, 1))) * rng.exponential(size=(300, 4))
    stop = np.cumsum(gaps + pause, axis=1) - pause
    start = np.column_stack([np.zeros(300), stop[:, :-1] + pause])
    columns = {"start": start.ravel(), "stop": stop.ravel(), "id": np.arange(300).repeat(4)}
    return pd.DataFrame(columns).assign(event=1, centre=lambda df: df.id % 10)


@pytest.mark.parametrize(
    ("pause", "group", "age"), [(0, "id", 0), (0.1, "id", 0), (0, "centre", 0), (0.1, "id", 40)]
)
def test_spells_are_truncated_by_row_and_give_the_gap_time_fit(pause, group, age):
    df = repeated_events(pause)
    df[["start", "stop"]] += age * (1 + df[["id"]].to_numpy() / 300)
    fit = haft(f"{R}(1 | {group})", df, dist="exponential")
    gaps = haft(f"Surv(stop - start, event) ~ (1 | {group})", df, dist="exponential")
    assert_same_fit(fit, gaps, rtol=1e-6)
    if group == "id":
        assert np.exp(fit.params["random", "id"] / 2) == pytest.approx(0.7, abs=0.12)


def test_members_cut_into_pieces_give_the_uncut_fit():
    rats = load_rats().rename(columns={"time": "stop", "status": "event"}).assign(start=0)
    late = rats[rats.stop > 50]
    cut = pd.concat([rats[rats.stop <= 50], late.assign(stop=50, event=0), late.assign(start=50)])
    assert_same_fit(haft(R + "rx + (1 | litter)", cut), haft(R + "rx + (1 | litter)", rats), 1e-5)
    with pytest.warns(DataWarning) as caught:
        haft(R + "rx + (1 | litter)", cut, truncation="group")
    assert any("seem to continue one another" in str(each.message) for each in caught)


def test_an_average_over_pieces_says_that_it_counts_rows():
    heart = load_heart()
    fit = haft(R + "age", heart)
    with pytest.warns(DataWarning, match="counts each row as one subject"):
        fit.population_average("survival", 100)
    average = fit.population_average("survival", 100, data=heart.drop_duplicates("id"))
    joined = fit.update(id="id").population_average("survival", 100)
    assert average["estimate"].item() == pytest.approx(joined["estimate"].item())


def test_a_prediction_from_zero_warns_when_no_row_is_watched_from_there():
    fit = haft("Surv(age, age + time / 365, status) ~ sex", load_lung(), dist="weibull")
    fit.save("model.json")
    man = {"sex": 1}
    for predict in (
        lambda: fit.predict(man),
        lambda: fit.predict_quantile(man),
        lambda: fit.predict_quantile(man, interval="profile"),
        lambda: fit.predict_mean(man, restrict=80),
        lambda: fit.population_average("survival", 70),
        lambda: fit.contrast({"sex": 2}, man),
        lambda: haftreg.load("model.json").predict_survival(man, 70),
    ):
        with pytest.warns(DataWarning) as caught:
            predict()
        assert any("before about time 39" in str(each.message) for each in caught)
    assert fit.predict_quantile(man, given=60)["estimate"].item() > 60
    assert fit.predict_hazard(man, 60)["estimate"].item() > 0


def test_new_options_keep_the_record_of_a_search():
    chosen = haft(S + "age", load_lung()).step("sex")
    assert "chosen stepwise" in str(chosen.update(reml=True))


def test_a_term_can_be_named_as_it_was_typed():
    fit = haft(S + "I(age/10)", load_lung())
    assert fit.linear_combination("5*I(age/10)")["estimate"].item() == 5 * fit.beta.iloc[1]
    assert "Ten years" in str(fit.effects(labels={"I(age/10)": "Ten years"}))


def test_events_in_intervals_are_counted_in_the_tables():
    df = {
        "low": [np.nan, 1, 2, 3, 4],
        "high": [1, 3, 2, np.nan, 9],
        "w": [1, 2, 3, 4, 5],
        "x": [0, 1, 0, 1, 1],
    }
    fit = haft("Surv(low, high, type='interval2') ~ x", df, weights="w")
    assert "weighted as 15 (11 events" in str(fit)
    assert "11 events (8 of them left- or interval-censored)" in " ".join(
        str(fit.effects()).split()
    )


@pytest.mark.parametrize("terms", ["age + surgery + transplant", "transplant"])
def test_the_hint_names_the_subjects_and_no_measurement(terms):
    heart = load_heart()
    for name in ("id", "patient"):
        with pytest.warns(DataWarning, match=f"pass id='{name}'"):
            haft(R + terms, heart.rename(columns={"id": name}))
    with pytest.warns(DataWarning, match="add a column that names the subjects"):
        haft(R + terms, heart.drop(columns="id"))
