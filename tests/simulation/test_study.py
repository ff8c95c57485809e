"""The scenarios and the study."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from haftreg import ConvergenceWarning, HaftError, haft
from haftreg.simulation import Scenario, run_study
from haftreg.simulation.study import QUANTILES, evaluation_points, score
from tests.support import S

SMALL = [Scenario(n=200, p=2), Scenario(n=200, p=1, cv=0.1, censoring=0)]


@pytest.mark.parametrize(
    ("p", "cv", "spread", "r2"), [(1, 0.1, 10, 0.75), (5, 1, 10, 0.75), (3, 0.5, 200, 0.3)]
)
def test_a_large_sample_has_what_was_asked(p, cv, spread, r2):
    df = Scenario(1_000_000, p, cv, spread, r2, censoring=0).sample(1)
    mu, sd = haft("time ~ . | .", df.drop(columns="status")).predict_parameters().to_numpy().T
    level = mu + sd.mean() * (np.log(df.time) - mu) / sd
    assert sd.std() / sd.mean() == pytest.approx(cv, rel=0.03)
    assert np.diff(np.quantile(level, [0.01, 0.99]))[0] == pytest.approx(np.log(spread), rel=0.01)
    assert mu.var() / level.var() == pytest.approx(r2, abs=0.005)
    for rate in (0.2, 0.5):
        assert 1 - Scenario(200_000, p, cv, spread, r2, rate).sample(
            2
        ).status.mean() == pytest.approx(rate, abs=0.004)


def test_scores_equal_those_from_the_public_predictions():
    scenario = Scenario(p=3)
    fit = haft(S + ". | .", scenario.sample(1))
    points = evaluation_points(scenario, np.random.default_rng(0))
    found = score(scenario, fit._model.estimate, points)
    for i, level in enumerate((0.1, 0.5, 0.9)):
        new, total = (
            pd.DataFrame(points[i, :, 1:], columns=["x1", "x2", "x3"]),
            np.sqrt(3) * special.ndtri(level),
        )
        assert_allclose(new.sum(axis=1), total, atol=1e-12)
        assert new.x1.var() == pytest.approx(2 / 3, rel=0.1)
        for j, q in enumerate(QUANTILES):
            truth = np.exp(
                scenario.beta * total
                + scenario.sigma * np.exp(scenario.gamma * total / 2) * special.ndtri(q)
            )
            table = fit.predict_quantile(new, q, interval="wald")
            covered = (table["lower"] <= truth) & (truth <= table["upper"])
            assert_allclose(
                found[:, i, j], [((table["estimate"] / truth - 1) ** 2).mean(), covered.mean()]
            )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_one_seed_gives_one_answer_on_any_backend():
    from distributed import Client, LocalCluster

    expected = run_study(SMALL, replicates=30, rng=7)
    assert expected.shape == (60, 9)
    assert run_study(SMALL, replicates=30, rng=7, n_jobs=2).equals(expected)
    assert not run_study(SMALL, replicates=30, rng=8).equals(expected)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert run_study(SMALL, replicates=30, rng=7, n_jobs=-1).equals(expected)


def test_failed_fits_are_counted():
    with pytest.warns(ConvergenceWarning, match="fits failed"):
        failed = (
            run_study(Scenario(n=12, p=4), replicates=10, rng=1).groupby("model")["failed"].max()
        )
    assert failed["HAFT"] > failed["AFT"]


def test_bad_settings():
    with pytest.raises(HaftError, match="censoring must be"):
        Scenario(censoring=50)


def test_the_stored_study_has_the_papers_coverage():
    study = pd.read_csv(Path(__file__).parents[2] / "vignettes" / "study.csv")
    assert len(study) == 18 * 30
    hard = study.query("cv == 1 and censoring == 0.5")
    error = 2 * np.sqrt(0.95 * 0.05 / 1000)
    for p, low, high in ((5, 0.935, 0.957), (20, 0.914, 0.941)):
        assert (
            hard[(hard.p == p) & (hard.model == "HAFT")]["coverage"]
            .between(low - error, high + error)
            .all()
        )
        assert hard[(hard.p == p) & (hard.model == "AFT")]["coverage"].min() < 0.1
