"""Predictions for the group that each row names, against a dense grid and numerical gradients."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import haftreg
from haftreg import DataError, DataWarning, HaftError, haft
from tests import by_grid
from tests.by_grid import centres
from tests.support import gradient

MODEL = "Surv(start, time, status) ~ x + (1 | g) | x"
DF = centres("weibull")
FIT = haft(MODEL, DF, dist="weibull")


def quantities(dist, params, df, group):
    """Return what is predicted at x = 0.3, in the order of the test below."""
    exits, reached = by_grid.log_chances(dist, params, df)
    weights = special.softmax(by_grid.by_group(df, exits - reached)[group])
    law = by_grid.law_at(dist, params, [0.3])

    def S(t):
        return law.sf(np.log(t))[0] @ weights

    B20 = optimize.brentq(lambda t: S(t) / S(1) - 0.8, 1, 99, xtol=1e-13)
    hazard = law.pdf(np.log(3))[0] @ weights / (3 * S(3))
    area, _ = integrate.fixed_quad(lambda u: [3 * v**2 * S(v**3) for v in u], 0, 4 ** (1 / 3), n=40)
    location = law.arguments[0][0] @ weights
    return np.array([S(0.5), S(9), hazard, B20, area, location])


@pytest.mark.parametrize(
    ("dist", "lose"), [("weibull", None), ("lognormal", "row"), ("loglogistic", None)]
)
def test_estimates_and_errors(dist, lose):
    df = centres(dist, lose=lose)
    fit = haft(MODEL, df, dist=dist, truncation="row")
    known, new = fit.conditional(), {"x": 0.3, "g": 4}
    ours = pd.concat(
        [
            known.predict_survival(new, [0.5, 9]),
            known.predict_hazard(new, 3),
            known.predict_quantile(new, 0.2, given=1),
            known.predict_mean(new, restrict=4),
        ]
    )
    location, lower = known.predict_parameters(new, level=0.95).iloc[0, :2]
    params = fit.params.to_numpy()
    slopes = gradient(lambda theta: quantities(dist, theta, df, 4), params)
    errors = np.sqrt((slopes @ fit.cov_params().to_numpy() @ slopes.T).diagonal())
    assert_allclose([*ours["estimate"], location], quantities(dist, params, df, 4), rtol=1e-6)
    assert_allclose([*ours["se"], (location - lower) / stats.norm.ppf(0.975)], errors, rtol=1e-5)


@pytest.mark.parametrize("label", [99, None])
def test_an_unseen_group_is_a_new_one(label):
    known, new = FIT.conditional(), pd.DataFrame({"x": [0.3, -1]})
    for predict in (
        lambda fit, rows: fit.predict_survival(rows, [0, 0.01, 2, 20]),
        lambda fit, rows: fit.predict_hazard(rows, [0, 2]),
        lambda fit, rows: fit.predict_quantile(rows, [0.001, 0.9]),
        lambda fit, rows: fit.predict_mean(rows),
    ):
        ours, theirs = predict(known, new.assign(g=label)), predict(FIT, new)
        assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-6)


def test_the_fitted_rows_averages_and_draws_use_each_group():
    known = FIT.conditional()
    each = known.predict_survival(DF, 3)["estimate"]
    assert_allclose(known.predict_survival(None, 3)["estimate"], each)
    assert known.population_average("survival", 3)["estimate"].item() == pytest.approx(each.mean())
    assert_allclose(known.predict(DF.astype({"g": str})), known.predict())
    draws = [known.simulate({"x": 0, "g": 4}, rng=seed).item() for seed in range(200)]
    chances = known.predict_survival({"x": 0, "g": 4}, draws)["estimate"]
    assert stats.kstest(chances, "uniform").pvalue > 0.01


def test_a_drawn_intercept_follows_its_distribution_given_the_group_s_data():
    """The mean log time of many members of one group all but gives away the intercept drawn."""
    known, members = FIT.conditional(), pd.DataFrame({"x": np.zeros(2000), "g": 4})
    means = np.array([np.log(known.simulate(members, rng=seed)).mean() for seed in range(300)])
    exits, reached = by_grid.log_chances("weibull", FIT.params.to_numpy(), DF)
    weights = special.softmax(by_grid.by_group(DF, exits - reached)[4])
    locations = by_grid.law_at("weibull", FIT.params.to_numpy(), [0.0]).arguments[0][0]
    location = locations @ weights
    sd = np.sqrt((locations - location) ** 2 @ weights)
    sigma = np.exp(FIT.params["scale", "Intercept"] / 2)
    assert means.mean() == pytest.approx(location - np.euler_gamma * sigma, abs=3 * sd / 300**0.5)
    assert means.std() == pytest.approx(sd, rel=0.15)


def test_a_figure_names_the_groups():
    key = FIT.conditional().plot.survival({"x": 0, "g": [1, 2]}).get_legend()
    assert [text.get_text() for text in key.get_texts()][:2] == ["g = 1", "g = 2"]


def test_it_is_saved(tmp_path):
    known = FIT.conditional()
    known.save(tmp_path / "fit.json")
    loaded = haftreg.load(tmp_path / "fit.json")
    assert loaded.predict_survival(DF[::9], 3).equals(known.predict_survival(DF[::9], 3))
    assert "the group that each row names" in str(loaded)


def test_a_variance_of_zero_leaves_the_predictions():
    with pytest.warns(DataWarning, match="ran to zero"):
        fit = haft(MODEL, DF.assign(g=DF.index % 6 // 3), dist="weibull")
    assert_allclose(fit.conditional().predict({"x": 0, "g": 1}), fit.predict({"x": 0}))


def test_ordinary_calls_warn_of_a_group_that_they_ignore():
    for predict in (FIT.predict, FIT.predict_parameters, FIT.predict_quantile, FIT.predict_hazard):
        with pytest.warns(DataWarning, match="hold 'g'.*conditional"):
            predict(DF[:3])
        assert predict(DF).equals(predict())


def test_refusals():
    known = FIT.conditional()
    with pytest.raises(DataError, match="need 'g'"):
        known.predict({"x": 0})
    with pytest.raises(HaftError, match="needs a model with a random intercept"):
        haft("Surv(time, status) ~ x", DF).conditional()
    for use in (
        lambda: known.residuals("martingale"),
        lambda: known.concordance,
        lambda: known.bootstrap(2),
        lambda: known.bootstrap(2, method="normal"),
        lambda: known.validate(folds=2),
        lambda: known.conf_int(method="profile"),
        lambda: haftreg.pool([known, known]),
    ):
        with pytest.raises(HaftError, match=r"conditional\(\)"):
            use()
