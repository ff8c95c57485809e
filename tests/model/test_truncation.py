"""A random intercept with delayed entry, by row and by group."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import haftreg
from haftreg import DataWarning, HaftError, haft
from tests import by_grid
from tests.by_grid import centres
from tests.independent import hessian
from tests.model.test_pieces import repeated_events
from tests.support import gradient

MODEL = "Surv(start, time, status) ~ x + (1 | g)"


@pytest.mark.parametrize("dist", by_grid.ERRORS)
@pytest.mark.parametrize("truncation", ["row", "group"])
def test_the_fit_is_the_maximum_of_a_separate_likelihood(dist, truncation):
    df = centres(dist, 20, lose="row")
    fit = haft(MODEL + " | x", df, dist=dist, truncation=truncation)
    params = fit.params.to_numpy()

    def loglik(theta):
        return by_grid.loglik(dist, theta, df, truncation)

    assert fit.llf_log == pytest.approx(loglik(params), abs=1e-6)
    assert_allclose(gradient(loglik, params), 0, atol=1e-5)
    errors = np.sqrt(np.linalg.inv(-hessian(loglik, params, 1e-3)).diagonal())
    assert_allclose(fit.bse, errors, rtol=1e-4)


@pytest.mark.parametrize(("lose", "size"), [("row", 8), ("group", 2)])
def test_each_truncation_finds_the_truth_of_its_own_data(lose, size):
    df = centres("weibull", 6000 // size, size, lose=lose)
    fit = haft(MODEL, df, dist="weibull", truncation=lose)
    truth = [1, 0.5, 2 * np.log(0.5), 2 * np.log(0.6)]
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    if lose == "row":
        wrong = fit.update(truncation="group")
        assert wrong.beta["Intercept"] < 1 - 5 * fit.bse.iloc[0]
    martingale = fit.residuals("martingale")
    assert abs(martingale.mean()) < 3 * martingale.sem()
    assert stats.kstest(fit.residuals("hillis", rng=0), stats.gumbel_l.cdf).pvalue > 0.01


def test_residuals_of_repeated_events_are_exponential():
    fit = haft("Surv(start, stop, event) ~ (1 | id)", repeated_events(0), dist="exponential")
    residuals = fit.residuals("cox_snell").to_numpy()
    assert stats.kstest(residuals, "expon").pvalue > 0.01
    # Each is given the subject's earlier events, so the shared intercept leaves no correlation.
    assert abs(stats.spearmanr(residuals[2::4], residuals[3::4]).statistic) < 0.12


@pytest.mark.parametrize("truncation", ["row", "group"])
def test_residuals_condition_on_the_rows_that_entered_earlier(truncation):
    df = centres("weibull", lose="row").round({"start": 1}).query("start < time")
    fit = haft(MODEL, df, dist="weibull", truncation=truncation)
    exits, reached = by_grid.log_chances("weibull", fit.params, df)
    alive, _ = by_grid.log_chances("weibull", fit.params, df.assign(status=False))
    expected = []
    for i, row in enumerate(df.itertuples()):
        same = (df.g == row.g).to_numpy()
        log_weights = (exits - reached)[same & (df.start < row.start)].sum(
            axis=0
        ) - by_grid.Z**2 / 2
        if truncation == "group":
            log_weights += reached[same].sum(axis=0)
        expected.append(-np.log(special.softmax(log_weights) @ np.exp(alive - reached)[i]))
    assert_allclose(fit.residuals("cox_snell"), expected, rtol=1e-6)


def test_the_default_is_by_group_and_says_so(tmp_path):
    df = centres("lognormal", lose="row")
    with pytest.warns(DataWarning, match="as with twins.*truncation='row'"):
        fit = haft(MODEL, df)
    assert fit.llf == haft(MODEL, df, truncation="group").llf
    with pytest.warns(DataWarning, match="as with twins"):
        fit.update(dist="weibull")

    by_row = fit.update(truncation="row")
    by_row.save(tmp_path / "fit.json")
    assert "by row" in str(haftreg.load(tmp_path / "fit.json"))
    assert by_row.update(". ~ . - x").step("x").llf == pytest.approx(by_row.llf)
    with pytest.raises(HaftError, match="different kinds of truncation"):
        haftreg.anova(by_row.update(". ~ . - x"), fit)
    with pytest.raises(HaftError, match="truncation"):
        haft(MODEL, df, truncation="left")
