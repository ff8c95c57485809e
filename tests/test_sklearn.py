"""The estimator in scikit-learn's checks and tools, and in scikit-survival's scorers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv import metrics
from sksurv.util import Surv

import haftreg
from haftreg import DataError, HaftError, haft
from haftreg.sklearn import HAFTRegressor
from tests.support import S, simulate

DF = simulate(300).pipe(
    lambda d: d.assign(status=d.status * (d.time < 9), time=d.time.clip(upper=9))
)
X, Y = DF[["x", "z", "g"]], Surv.from_arrays(DF.status == 1, DF.time)


class WithPlainTargets(HAFTRegressor):
    """The checks pass numbers as y. Here each becomes the time of an event."""

    @staticmethod
    def outcome(y):
        if y is None:
            return None
        y = np.asarray(y).real.astype(float).ravel()
        time = np.exp(y / (1 + np.abs(y).max(initial=0)))
        return np.rec.fromarrays([np.ones(len(y), dtype=bool), time])

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self.outcome(y), sample_weight)

    def score(self, X, y):
        return super().score(X, self.outcome(y))


def cannot_apply(_):
    too_few = "An unpenalized regression refuses more coefficients than rows."
    return {"check_sample_weight_equivalence_on_dense_data": too_few}


@pytest.mark.filterwarnings("ignore::haftreg.ConvergenceWarning", "ignore::haftreg.DataWarning")
@parametrize_with_checks([WithPlainTargets()], expected_failed_checks=cannot_apply)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_is_hafts_fit_with_scikit_survivals_conventions():
    model = pickle.loads(
        pickle.dumps(haftreg.sklearn.HAFTRegressor(scale="x", dist="weibull").fit(X, Y))
    )
    fit = haft(S + "x + z + g | x", DF, dist="weibull")
    assert_allclose(model.result_.params, fit.params)
    assert_allclose(model.predict(X), -np.log(fit.predict()))
    first, second = model.predict_survival_function(X[:2])
    expected = fit.predict_survival(X[:2], [1, 4])["estimate"]
    assert_allclose([*first([1, 4]), second(1), second(4)], expected)
    harrell = metrics.concordance_index_censored(Y["event"], Y["time"], model.predict(X))[0]
    assert model.score(X, Y) == pytest.approx(harrell)


def test_weights_are_repeated_rows():
    w = 1 + np.arange(300) % 3
    weighted = HAFTRegressor().fit(X, Y, sample_weight=w)
    repeated = HAFTRegressor().fit(X.loc[X.index.repeat(w)], Y.repeat(w))
    assert_allclose(weighted.predict(X), repeated.predict(X))
    assert weighted.score(X, Y, w) == pytest.approx(
        repeated.score(X.loc[X.index.repeat(w)], Y.repeat(w))
    )


@pytest.mark.parametrize(
    ("scorer", "measure", "sign"),
    [
        (lambda model: metrics.as_concordance_index_ipcw_scorer(model, tau=4), "uno", 1),
        (lambda model: metrics.as_cumulative_dynamic_auc_scorer(model, [4]), "auc", 1),
        (lambda model: metrics.as_integrated_brier_score_scorer(model, [4, 4 + 1e-9]), "brier", -1),
    ],
)
def test_scikit_survivals_scorers_agree_with_validate(scorer, measure, sign):
    score = scorer(HAFTRegressor()).fit(X, Y).score(X, Y)
    table = haft(S + "x + z + g", DF).validate(DF, 4).to_frame().set_index("measure")
    assert sign * score == pytest.approx(table.loc[measure, "estimate"], abs=1e-6)


def test_a_grid_search_of_a_pipeline_finds_the_covariate_that_matters():
    pipeline = make_pipeline(StandardScaler(), HAFTRegressor())
    grid = {"haftregressor__location": ["x1", "s(x0)"], "haftregressor__scale": ["1", "."]}
    with pytest.warns(haftreg.DataWarning, match="outside the range"):
        found = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X[["x", "z"]], Y)
    assert found.best_params_["haftregressor__location"] == "s(x0)"


def test_bad_input_names_its_cause():
    with pytest.raises(HaftError, match="structured array"):
        HAFTRegressor().fit(X, DF.time)
    with pytest.raises(HaftError, match="a boolean"):
        HAFTRegressor().fit(X, Y[["time", "event"]])
    gappy = X.assign(x=X.x.mask(X.index == 2))
    with pytest.raises(DataError, match="missing in 'x'"):
        HAFTRegressor().fit(gappy, Y)
    with pytest.raises(DataError, match=r"no prediction for 1 row \(index 2\)"):
        HAFTRegressor().fit(X, Y).predict(gappy)
