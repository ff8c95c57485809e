"""The study of corrected fits, and the coverage table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from haftreg import HaftError, haft
from haftreg.engine.fitting.estimate import fit
from haftreg.engine.observations import INTERVAL, LEFT, RIGHT
from haftreg.simulation import Scenario, coverage, run_study
from haftreg.simulation.coverage import Setting
from haftreg.simulation.study import QUANTILES, X_LEVELS, evaluation_points
from tests.support import S


def test_what_is_scored_is_what_a_user_gets():
    scenario, counts = Scenario(n=40, p=1, cv=0.5, censoring=0.2), []
    points = evaluation_points(scenario, np.random.default_rng(0))
    x = special.ndtri(X_LEVELS)[:, None]
    sigma = scenario.sigma * np.exp(scenario.gamma * x / 2)
    truth = np.exp(scenario.beta * x + sigma * stats.gumbel_l.ppf(QUANTILES))
    truths = [scenario.beta, 2 * np.log(scenario.sigma), *truth.ravel()]
    for seed in range(10):
        result = haft(S + "x1 | x1", scenario.sample(seed), dist="weibull", reml=True)
        quantiles = result.predict_quantile(pd.DataFrame({"x1": x[:, 0]}), QUANTILES)
        ends = pd.concat([result.conf_int()[1:3], quantiles])
        counts.append((ends["lower"] <= truths) & (truths <= ends["upper"]))
        found = coverage.covered(Setting(scenario, "weibull"), result._model.estimate, points)
        assert found == counts[-1].tolist()
    assert 0.5 < np.mean(counts) < 1


@pytest.mark.parametrize("observed", ["times", "visits", "current status"])
@pytest.mark.parametrize("dist", ["weibull", "loglogistic"])
def test_a_large_draw_recovers_the_setting(dist, observed):
    scenario = Scenario(n=8000, p=1, cv=0.5, censoring=0.3)
    estimate, _ = fit(Setting(scenario, dist, observed).draw(np.random.default_rng(0)))
    truth = [0, scenario.beta, 2 * np.log(scenario.sigma), scenario.gamma]
    assert (np.abs(estimate.vector - truth) < 3.5 * np.linalg.norm(estimate.root, axis=1)).all()


def test_a_corrected_constant_scale_covers_exactly():
    # The median's interval is then that of least squares, where maximum likelihood covers 88%.
    scenario = Scenario(n=12, p=2, cv=0, censoring=0)
    setting = Setting(scenario)
    table = coverage.coverage_table([setting], 400, rng=1).set_index("method")
    by_likelihood = 2 * stats.t.cdf(1.96 * np.sqrt(9 / 12), 9) - 1
    assert_allclose(table["slope"], [by_likelihood, 0.95], atol=0.035)
    assert table["failed"].tolist() == [0, 0]


def test_run_study_scores_the_corrected_fits():
    scenario = Scenario(n=40, p=3, cv=0, censoring=0)
    plain, corrected = (run_study(scenario, replicates=25, rng=1, reml=x) for x in (False, True))
    assert corrected.columns.equals(plain.columns)
    # With a constant scale and no censoring, the correction leaves the median where it was.
    medians = (plain["model"] == "AFT") & (plain["q"] == 0.5)
    assert_allclose(corrected["rmse"][medians], plain["rmse"][medians])
    assert corrected["coverage"].mean() > plain["coverage"].mean() + 0.02
    with pytest.raises(HaftError, match="reml must be True or False"):
        run_study(scenario, reml="yes")


def test_the_command_prints_a_line_for_each_setting(capsys):
    coverage.main(["--replicates", "1", "--jobs", "1"])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    lines, of_laws, of_few = lines[:34], lines[34:47], lines[47:]
    assert len(of_few) == 1 + 12 + 1 + 7 and of_few[1].startswith("| 6 groups, balanced")
    assert len(of_laws) == 1 + 12 and of_laws[-1].startswith(
        "| extreme value, constant scale, 40% censored"
    )
    assert lines[-1].startswith("| loglogistic | 200 | 2 | 0.5 | current status |")
    assert {line.count("|") for line in lines} == {11}


@pytest.mark.parametrize("visits", [1, 6])
def test_visits_are_spread_evenly_and_enclose_the_times(visits):
    # The visits lie between log(10) / 2 on either side of zero, a gap apart.
    half, gap = np.log(10) / 2, np.log(10) / visits
    y = np.linspace(-2, 2, 2000)
    rows = Setting(Scenario(n=len(y), p=1, spread=10))._inspect(y, visits, np.random.default_rng(0))
    left, inside, right = (rows.kind == kind for kind in (LEFT, INTERVAL, RIGHT))
    assert_allclose([rows.y[left].min(), rows.y[left].max()], [-half, gap - half], atol=0.02)
    assert_allclose([rows.y[right].min(), rows.y[right].max()], [half - gap, half], atol=0.02)
    assert_allclose(rows.width, np.where(inside, gap, 0))
    assert (y <= rows.y + rows.width)[~right].all() and (rows.y < y)[~left].all()
