"""The settings that the two studies run, their command lines, and their tables and figures."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import ConvergenceWarning, HaftError
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.simulation import Scenario, coverage, plot_coverage, plot_rmse, run_study, study
from haftreg.simulation.batches import run_batches
from haftreg.simulation.coverage import PAPER, SMALL, Setting

ROOT = Path(__file__).parents[2]
STORED = pd.read_csv(ROOT / "vignettes" / "study.csv")


def test_the_settings_are_those_that_the_manual_tabulates():
    lines = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8").splitlines()
    shown = [line.strip("| ").split(" | ") for line in lines]
    shown = [cells[:5] for cells in shown if len(cells) == 10 and cells[1].isdigit()]
    assert len(shown) == len(PAPER + SMALL)
    for (dist, n, p, cv, censored), setting in zip(shown, PAPER + SMALL, strict=True):
        is_share = censored.endswith("%")
        share = float(censored.rstrip("%")) / 100 if is_share else 0
        scenario = Scenario(int(n), int(p), float(cv), spread=10, r2=0.75, censoring=share)
        assert setting == Setting(scenario, dist, "times" if is_share else censored)
    assert Scenario() == Scenario(n=1000, p=5, cv=1, spread=10, r2=0.75, censoring=0.5)


def test_the_default_study_is_the_papers(monkeypatch):
    asked = []

    def run_batch(scenario, size, rng, reml):
        asked.append(size)
        assert not reml
        # Each data set has a squared error of 0.04, and covers nine points in ten.
        return size * np.broadcast_to(np.array([0.04, 0.9, 1])[:, None, None], (2, 3, 3, 5))

    monkeypatch.setattr(study, "_run_batch", run_batch)
    found = run_study()
    assert sum(asked) == 18 * 1000
    keys = ["model", "p", "cv", "censoring", "q", "x_level"]
    assert found[keys].to_numpy().tolist() == STORED[keys].to_numpy().tolist()
    assert_allclose(found[["rmse", "coverage", "failed"]], [[0.2, 0.9, 0]] * len(found))


@pytest.mark.parametrize("replicates", [1, 24, 25, 26, 101])
def test_the_batches_hold_every_data_set(replicates):
    (sizes,) = run_batches(lambda _, size, rng: size, ["a setting"], replicates, 1, 1)
    assert sum(sizes) == replicates and min(sizes) > 0


def test_a_model_with_more_parameters_than_rows_fails_every_time():
    with pytest.warns(ConvergenceWarning, match="^3 fits failed"):
        found = run_study(Scenario(n=7, p=3, censoring=0), replicates=3, rng=1).set_index("model")
    assert set(found.failed["HAFT"]) == {3} and set(found.failed["AFT"]) == {0}
    assert found.rmse["HAFT"].isna().all() and found.rmse["AFT"].notna().all()


def test_the_coverage_table_is_of_the_fits_that_converged(monkeypatch):
    # The good fits, then the slope, the scale and the cells that they covered.
    counts = [[20, 18, 16, 15, *[17] * 13, 19], [10, 7, 6, 5, *[8] * 13, 10]]
    monkeypatch.setattr(coverage, "_run_batch", lambda *task: np.array(counts, dtype=float))
    setting = Setting(Scenario(n=30, p=2, cv=0.5, censoring=0.4), "weibull")
    table = coverage.coverage_table([setting], 21)
    assert coverage.to_markdown(table).splitlines()[-1] == (
        "| weibull | 30 | 2 | 0.5 | 40% | 75.0-95.0 | 50.0-100.0 "
        "| 90.0 / 70.0 | 80.0 / 60.0 | 1 / 11 |"
    )


def test_what_each_way_of_observing_records():
    scenario, rng = Scenario(n=4000, p=1, censoring=0.3), np.random.default_rng(0)
    times, visits, once = (
        Setting(scenario, observed=observed).draw(rng).rows.all
        for observed in ("times", "visits", "current status")
    )
    assert np.mean(times.kind == EXACT) == pytest.approx(0.7, abs=0.025)
    assert_allclose(visits.width[visits.kind == INTERVAL], np.log(10) / 6)
    assert set(once.kind) == {LEFT, RIGHT}


def test_a_scenarios_coefficients_by_hand():
    scenario = Scenario(p=4, cv=2, spread=np.exp(2 * stats.norm.ppf(0.99)), r2=0.64)
    expected = [0.8 / 2, np.sqrt(np.log(5)), 0.6 / np.sqrt(5)]
    assert_allclose([scenario.beta, scenario.gamma, scenario.sigma], expected)
    assert Scenario(n=1, p=1, cv=0, r2=0, censoring=0).sample(1).shape == (1, 3)


@pytest.mark.parametrize(
    ("name", "value"),
    [("n", 0), ("p", 0), ("spread", 1), ("cv", -0.1), ("r2", 1), ("censoring", 1)],
)
def test_a_scenario_out_of_range(name, value):
    with pytest.raises(HaftError, match=f"^{name} must be"):
        Scenario(**{name: value})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": []}, "must be a Scenario"),
        ({"scenarios": [Scenario(), 5]}, "must be a Scenario"),
        ({"replicates": 0}, "replicates must be"),
        ({"rng": "seed"}, "rng must be a seed"),
        ({"rng": -1}, "rng must be a seed"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"n_jobs": True}, "n_jobs must be"),
        ({"n_jobs": 1.5}, "n_jobs must be"),
    ],
)
def test_a_study_that_cannot_be_run(arguments, message):
    with pytest.raises(HaftError, match=message):
        run_study(**{"scenarios": Scenario(n=30, p=1), "replicates": 1, **arguments})


@pytest.mark.parametrize(("plot", "column"), [(plot_rmse, "rmse"), (plot_coverage, "coverage")])
def test_each_panel_and_key_goes_with_its_own_numbers(plot, column):
    some = STORED.query("p < 20 and cv == 1 and censoring > 0")
    figure = plot(some)
    (key,) = figure.legends
    styles = {
        (handle.get_color(), handle.get_marker()): text.get_text()
        for handle, text in zip(key.legend_handles, key.get_texts(), strict=True)
    }
    assert len(styles) == 6
    for ax, (p, share) in zip(figure.axes, itertools.product((1, 5), (0.2, 0.5)), strict=True):
        assert ax.get_title() == f"p = {p}, CV = 1\n{share:.0%} censored"
        drawn = {styles[x.get_color(), x.get_marker()]: x.get_xydata() for x in ax.lines[:6]}
        own = some[(some.p == p) & (some.censoring == share)]
        for (model, level), rows in own.groupby(["model", "x_level"]):
            assert_allclose(drawn[f"{model}, covariate level {level}"], rows[["q", column]])
        low, high = ax.get_ylim()
        assert low < own[column].min() and own[column].max() < high
        if column == "coverage":
            assert list(ax.lines[6].get_ydata()) == [0.95, 0.95] and low <= 0 and high >= 1
        else:
            assert ax.get_yscale() == "log"
    for bad in (None, some.drop(columns=column), pd.concat([some, some])):
        with pytest.raises(HaftError, match="Pass a result of run_study"):
            plot(bad)
