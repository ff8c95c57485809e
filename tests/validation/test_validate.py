"""Validation as users meet it: new data, folds, Cox models, the table and the figure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from haftreg.diagnostics.folds import make_folds
from tests.plots.reading import curves
from tests.report.reading import lines_of, numbers_of, prose
from tests.support import S, simulate

TRAIN, TEST = simulate(200), simulate(300, 1)


@pytest.fixture(scope="module")
def fit():
    return haft(S + "x + g | x", TRAIN)


def estimates(report, measure):
    return report.to_frame().query("measure == @measure")["estimate"].to_numpy()


def test_a_loaded_model_scores_new_data_and_counts_what_it_drops(fit):
    fit.save("model.json")
    loaded = haftreg.load("model.json")
    gappy = TEST.assign(x=TEST.x.mask(TEST.index < 3), time=TEST.time.mask(TEST.index == 9))
    report = loaded.validate(gappy, [2, 4])
    assert report.to_frame().equals(fit.validate(gappy.dropna(), [2, 4]).to_frame())
    assert "1 with missing values, 3 with no prediction" in prose(report)
    assert "no prediction have missing values in 'x' (3 rows)." in prose(report)
    assert "no prediction" not in prose(loaded.validate(TEST, 2))
    with pytest.raises(HaftError, match="Cross-validation needs the fitted rows"):
        loaded.validate()


def test_times_must_be_within_the_follow_up(fit):
    *_, usable, last = np.sort(TEST.time)
    with pytest.raises(DataError, match=f"Nobody is at risk.*last usable.* {usable:.10g}"):
        fit.validate(TEST, [2, last])
    with pytest.raises(DataError, match=r"no event by time 0\.001"):
        fit.validate(TEST, 0.001)
    times = haft(S + "nodes", load_colon()).validate(load_colon()).to_frame()["time"]
    assert times.dropna().unique().tolist() == [500, 1000, 1500, 2000, 2500]
    with pytest.warns(DataWarning, match="later times are extrapolated"):
        haft(S + "x", TRAIN[TRAIN.time < 4]).validate(TEST, 6)


def folds(units, k, seed):
    return make_folds(np.asarray(units), k, np.random.default_rng(seed))


def test_each_fold_is_scored_by_a_search_of_the_other_clusters():
    df = TRAIN.assign(unit=TRAIN.index // 5)

    def search(rows):
        with pytest.warns(DataWarning, match="take the rows as independent"):
            return haft(S + "1", rows, cluster="unit").step("x + z + g", "x + z")

    total, pairs = 0.0, np.zeros(2)
    for test in folds(df.unit, 4, 3):
        held, refit = df.iloc[test], search(df.drop(test))
        assert held.unit.value_counts().eq(5).all()
        p = refit.predict_parameters(held)
        law = stats.lognorm(p.scale, scale=np.exp(p.location))
        total += np.where(held.status, law.logpdf(held.time), law.logsf(held.time)).sum()
        T, mu = held.time.to_numpy(), p.location.to_numpy()
        earlier = (T[:, None] < T) & (held.status.to_numpy()[:, None] == 1)
        pairs += (earlier * (np.sign(mu - mu[:, None]) + 1) / 2).sum(), earlier.sum()
    chosen = search(df)
    report = chosen.validate(times=3, folds=4, rng=3)
    assert_allclose(report.to_frame()["estimate"][:2], [total / 200, pairs[0] / pairs[1]])
    assert report.to_frame().equals(chosen.validate(times=3, folds=4, rng=3, n_jobs=2).to_frame())
    assert "in 40 clusters" in prose(report)


def test_a_row_that_no_fold_can_predict_is_counted():
    df = TRAIN.assign(rare=TRAIN.index == TRAIN.status.idxmax())
    with pytest.warns(ConvergenceWarning, match="1 row could not be predicted"):
        assert "Rows scored 199" in prose(haft(S + "x + rare", df).validate(rng=1))
    with pytest.raises(HaftError, match="`folds` must be a whole number from 2 to 200"):
        haft(S + "x", df).validate(folds=1)


def test_constant_predictions_have_no_slope():
    report = haft(S + "1", TRAIN).validate(times=3, rng=1)
    assert estimates(report, "concordance") == 0.5 and np.isnan(estimates(report, "slope"))
    assert "do not vary" in prose(report)


@pytest.mark.lifelines
@pytest.mark.parametrize("terms", ["x + z", "x + strata(g)"])
def test_a_cox_model_is_scored_by_lifelines_curves(terms):
    from sksurv.metrics import brier_score
    from sksurv.util import Surv

    cox, y = haftreg.cox(S + terms, TRAIN), Surv.from_arrays(TEST.status == 1, TEST.time)
    table = TEST.rename(columns={"g": "(strata)"})
    step = TRAIN.time[TRAIN.time <= 3].max()  # lifelines interpolates between its steps.
    alive = cox.fitter.predict_survival_function(table).loc[step].sort_index()
    _, expected = brier_score(y, y, alive.to_numpy()[:, None], [3])
    assert_allclose(estimates(cox.validate(TEST, 3), "brier"), expected)


@pytest.mark.lifelines
def test_a_cox_search_is_repeated_in_each_fold():
    def search(rows):
        return haftreg.cox(S + "1", rows).step("x + z + g")

    risks = pd.Series(0.0, TRAIN.index)
    for test in folds(TRAIN.index, 3, 1):
        held = TRAIN.iloc[test]
        table = search(TRAIN.drop(test)).validate(held, 3).to_frame().set_index("measure")
        curve = haft(S + "1", held).validate(held, 3).to_frame().set_index("measure")
        own = 1 - haft(S + "1", held).predict_survival(held[:1], 3)["estimate"].item()
        risks[test] = (
            own * curve.estimate["observed_expected"] / table.estimate["observed_expected"]
        )
    whole = haft(S + "1", TRAIN)
    observed = estimates(whole.validate(TRAIN, 3), "observed_expected")
    observed *= 1 - whole.predict_survival(TRAIN[:1], 3)["estimate"].item()
    found = estimates(search(TRAIN).validate(times=3, folds=3, rng=1), "observed_expected")
    assert_allclose(found, observed / risks.mean())


@pytest.mark.lifelines
def test_the_peers_are_scored_on_the_same_folds(fit):
    table = fit.compare().validate(times=3, rng=1).to_frame()
    assert list(table.model.unique()) == ["CPH", "AFT", "HAFT", "AFT - CPH", "HAFT - CPH"]
    own = table[table.model == "HAFT"].drop(columns="model").reset_index(drop=True)
    assert own.equals(fit.validate(times=3, rng=1).to_frame())
    assert "terms of CPH and AFT are taken as given" in prose(
        fit.step("z").compare().validate(folds=2, rng=1)
    )


def test_models_of_other_rows_are_refused(fit):
    with pytest.warns(DataWarning, match="different rows"):
        both = haftreg.compare({"all": fit, "some": haft(S + "x", TRAIN[5:])})
    with pytest.raises(HaftError, match="different rows"):
        both.validate()
    assert len(estimates(both.validate(TEST, 3), "auc")) == 3


@pytest.mark.parametrize("form", ["text", "html", "markdown", "latex"])
def test_the_table_shows_the_frame(fit, form):
    report = fit.validate(TEST, 3, level=0.9)
    frame = report.to_frame()[["estimate", "lower", "upper"]]
    shown = numbers_of(report, form, "Harrell's C" if form != "latex" else "Log-likelihood per row")
    assert_allclose(shown, frame.iloc[int(form != "latex")], atol=5e-4)
    assert_allclose(numbers_of(report, form, "at time 3"), frame[2:].to_numpy().ravel(), atol=5e-4)


def test_a_table_in_panels_keeps_its_headings(fit):
    fits = {name: fit.update(f". ~ {name}") for name in ("x", "z", "g")}
    assert lines_of(haftreg.compare(fits).validate(TEST, 3), "text").count("Brier score") == 3


def test_the_calibration_plot_has_each_groups_kaplan_meier_risk(fit):
    from statsmodels.duration.survfunc import SurvfuncRight

    test = simulate(2000, 1)
    ax = fit.validate(test, 2).plot_calibration(3)
    (predicted, observed), (x, smooth), diagonal = curves(ax)
    risk, expected = 1 - fit.predict_survival(test, 3)["estimate"], []
    for _, rows in test.groupby(pd.qcut(risk, 10), observed=True):
        km = SurvfuncRight(rows.time, rows.status)
        alive, se = (each[km.surv_times <= 3][-1] for each in (km.surv_prob, km.surv_prob_se))
        ends = alive ** np.exp(
            np.array([1, -1]) * stats.norm.ppf(0.975) * se / alive / np.log(alive)
        )
        expected.append([risk[rows.index].mean(), 1 - alive, *(1 - ends)])
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_allclose(np.column_stack([predicted, observed, bars]), expected)
    assert np.abs(np.interp(predicted, x, smooth) - observed).max() < 0.08
    assert_allclose(*diagonal)
    heights, edges, _ = ax.patches[0].get_data()
    counts, _ = np.histogram(risk, edges)
    assert_allclose(heights / heights.sum(), counts / counts.sum())


@pytest.mark.parametrize(
    ("terms", "options", "note"),
    [
        ("x", {"weights": "w"}, "lack their column, so each row counts once"),
        ("x", {"cluster": "site"}, "the intervals take their rows as independent"),
        ("x + (1 | site)", {}, "the intervals take their rows as independent"),
    ],
)
def test_new_data_without_the_fits_weights_clusters_or_groups(terms, options, note):
    train = TRAIN.assign(w=1 + TRAIN.index % 3, site=TRAIN.index // 4)
    train["time"] *= np.exp(np.sin(train.site))
    fitted = haft(S + terms, train, **options)
    without = fitted.validate(TEST, times=1.5)
    neutral = fitted.validate(TEST.assign(w=1, site=TEST.index), times=1.5)
    assert note in prose(without) and note not in prose(neutral)
    pd.testing.assert_frame_equal(without.to_frame(), neutral.to_frame())
