"""The bootstrap and the normal draws."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, HaftError, haft
from haftreg.replicates.resampling import Resampler
from tests.independent import make_case
from tests.report.reading import prose
from tests.support import S, simulate

DF, NEW = simulate(200), {"x": [0.0, 1.0], "g": "a", "z": 0.0}


@pytest.fixture(scope="module")
def fit():
    return haft(S + "x + g | x", DF)


def drawn_rows(fit, seed, replicates):
    """Repeat the draws of a bootstrap, as frames with a row for each copy."""
    resampler = Resampler(fit._model.sample.cases, False)
    for own in np.random.default_rng(seed).integers(2**63, size=replicates):
        rows, cases = resampler.by_cases(np.random.default_rng(own))
        yield DF.iloc[rows.repeat(cases.weights.astype(int))]


@pytest.mark.parametrize("method", ["cases", "weights"])
@pytest.mark.parametrize("unit", ["rows", "cluster", "id", "weights"])
def test_the_errors_are_the_sandwichs(unit, method):
    """The model is wrong, so the plain errors are not. 400 replicates give errors to about 3.5%."""
    case = make_case(unit, *["random"] * (unit == "cluster"), n=500)
    case.features.discard("random")
    case.data["z"] += 2 * np.sin(case.data.litter) * (unit == "cluster")
    fit = case.fit("x + z")
    if unit == "weights":
        repeated = case.data.loc[case.data.index.repeat(case.data.w)]
        expected = haft(fit.formula, repeated, robust=True).bse
    else:
        expected = fit.update(robust=True).bse
    found = fit.bootstrap(400, method=method, rng=1).params.std()
    assert_allclose(found, expected, rtol=0.11)


def test_groups_are_drawn_whole():
    case = make_case("random", n=300)
    case.data["u"] = np.sin(case.data.litter)
    case.data["stop"] *= np.exp(np.random.default_rng(0).normal(size=60))[case.data.litter]
    fit = case.fit("u")
    clustered = haft("Surv(stop, event) ~ u", case.data, cluster="litter")
    assert_allclose(
        fit.bootstrap(150, rng=1).params.std()["location"], clustered.bse["location"], rtol=0.18
    )
    with pytest.raises(HaftError, match=r"method='weights'.*random intercept"):
        fit.bootstrap(method="weights")


def test_copies_of_a_cluster_are_separate_clusters_of_separate_subjects():
    case = make_case("id", "cluster", n=50)
    sample = case.fit("x")._model.sample
    rows, cases = Resampler(sample.cases, True).by_cases(np.random.default_rng(1))
    assert len(np.unique(rows)) < len(rows) == 100
    assert (np.bincount(cases.subjects) == 2).all() and (np.bincount(cases.clusters) == 10).all()


def test_a_replicate_is_the_fit_to_its_rows_with_the_full_datas_knots():
    fit = haft(S + "ns(x, df=3) + g", DF, dist="weibull")
    knots = [float(x) for x in np.quantile(DF.x, [0, 1 / 3, 2 / 3, 1])]
    terms = f"ns(x, knots=c{tuple(knots[1:3])}, Boundary.knots=c{tuple(knots[::3])}) + g"
    expected = [haft(S + terms, df, dist="weibull").predict(NEW) for df in drawn_rows(fit, 3, 4)]
    assert_allclose(fit.bootstrap(4, rng=3).apply(lambda f: f.predict(NEW)), expected, rtol=1e-4)


def test_each_replicate_repeats_every_search():
    def search(df):
        return haft(S + "1", df).step("x + z + g").step(scale="x + z")

    chosen = search(DF)
    replicates, refits = (
        chosen.bootstrap(12, rng=2),
        [search(df) for df in drawn_rows(chosen, 2, 12)],
    )
    assert len({refit.formula for refit in refits}) > 2
    expected = pd.concat([refit.params for refit in refits], axis=1).T.fillna(0)
    assert_allclose(replicates.params[expected.columns], expected, atol=1e-4)
    assert_allclose(
        replicates.apply(lambda f: f.predict(NEW)), [f.predict(NEW) for f in refits], rtol=1e-4
    )
    for part in ("location", "scale"):
        assert replicates.selected[part, "z"] == np.mean([(part, "z") in f.params for f in refits])
    assert chosen.update(dist="weibull").bootstrap(3, rng=1).selected["location", "x"] == 1
    with pytest.warns(DataWarning, match="missing value in"):
        replicates.interval(
            lambda f: f.params.get(("location", "z"), np.nan) if f.formula != chosen.formula else 0
        )


def test_smoothing_is_chosen_again():
    fit = haft(S + "s(z) + x", DF, flexible=True)
    edf = fit.bootstrap(6, rng=1).apply(lambda f: f.edf)
    assert list(edf.columns) == list(fit.edf.index) and (edf.std() > 0.1).all()


def test_results_after_a_search_say_so():
    chosen = haft(S + "x | x", DF).step("z + g")
    for text in (chosen.heteroscedasticity_test(), chosen.wald_test("x")):
        assert "chosen from the data" in prose(text) and "bootstrap()" in prose(text)
    assert "chosen from the data" in prose(chosen.effects())
    assert "bootstrap" not in prose(haft(chosen.formula, DF).wald_test("x"))
    with pytest.warns(DataWarning, match="take the terms as given"):
        assert chosen.bootstrap(5, method="normal").selected.empty


def test_normal_draws_have_the_estimates_distribution_and_need_no_rows(fit):
    fit.save("model.json")
    draws = haftreg.load("model.json").bootstrap(4000, method="normal", rng=1)
    root = np.linalg.cholesky(fit.cov_params())
    standard = np.linalg.solve(root, (draws.params - fit.params).T)
    assert_allclose(np.cov(standard), np.eye(6), atol=0.07)
    assert (draws.conf_int() - fit.conf_int()).div(fit.bse, axis=0).abs().max(axis=None) < 0.13
    with pytest.raises(HaftError, match="method='normal'"):
        haftreg.load("model.json").bootstrap()


def test_draws_are_on_the_scale_of_the_fit_and_t_after_reml():
    heavy = make_case(dist="logt", n=200).fit("x")
    df = heavy.bootstrap(2000, method="normal", rng=1).params["shape", "df"]
    assert np.log(df).std() == pytest.approx((heavy.bse / heavy.params)["shape", "df"], rel=0.05)
    small = haft(S + "1", DF[:8], reml=True)
    draws = small.bootstrap(4000, method="normal", rng=1).params["location", "Intercept"]
    t = (draws - small.beta.item()) / small.bse.iloc[0]
    assert (
        stats.kstest(t, stats.t(small.df_resid).cdf).pvalue > 0.01 > stats.kstest(t, "norm").pvalue
    )


def test_an_interval_is_the_percentiles_of_the_function(fit):
    replicates, new = fit.bootstrap(60, rng=1), pd.DataFrame(NEW, index=["low", "high"])
    b = replicates.params["location"].to_numpy()
    values = np.exp([b[:, 0], b[:, 0] + b[:, 1]])
    table = replicates.interval(lambda f: f.predict(new), level=0.8)
    expected = [
        fit.predict(new),
        values.std(axis=1, ddof=1),
        *np.quantile(values, [0.1, 0.9], axis=1),
    ]
    assert list(table.index) == ["low", "high"]
    assert_allclose(table.T, expected)

    def after_a_change(f):
        new["x"] = 0.0
        first = f.predict(new).iloc[0]
        new["x"] = 1.0
        return [first, f.predict(new).iloc[0]]

    assert_allclose(replicates.apply(after_a_change).T, values)
    with pytest.raises(HaftError, match="Take one column"):
        replicates.apply(lambda f: f.predict_survival(new, 2))
    with pytest.raises(HaftError, match="A replicate has no likelihood"):
        replicates.apply(lambda f: f.aic)


def test_failures_are_counted_and_named_and_weights_avoid_them():
    rare = DF.index.isin([DF.status.idxmax(), *DF.index[DF.status == 0][:3]])
    fit = haft(S + "x + rare", DF.assign(rare=rare))
    with pytest.warns(ConvergenceWarning, match="no finite estimate for 'rare'"):
        replicates = fit.bootstrap(60, rng=1)
    lost = [DF.status.idxmax() not in df.index for df in drawn_rows(fit, 1, 60)]
    assert replicates.n_failed == sum(lost) and f"{sum(lost)} of 60" in repr(replicates)
    assert list(replicates.params.index) == list(np.flatnonzero(~np.array(lost)))
    for use in (replicates.conf_int, lambda: replicates.interval(lambda f: f.beta)):
        with pytest.warns(ConvergenceWarning, match="too narrow. Use method='weights'"):
            use()
    assert fit.bootstrap(60, method="weights", rng=1).n_failed == 0


def test_one_seed_gives_one_answer_for_any_workers():
    chosen = haft(S + "x", DF).step("z + g")
    alone = chosen.bootstrap(45, rng=5).params
    assert alone.equals(chosen.bootstrap(45, rng=5, n_jobs=2).params)
    distributed = pytest.importorskip("distributed")
    client = distributed.Client(processes=False, n_workers=1, dashboard_address=None)
    with client, joblib.parallel_config(backend="dask"):
        assert alone.equals(chosen.bootstrap(45, rng=5, n_jobs=2).params)


def test_a_new_unit_of_time_keeps_the_search():
    chosen = haft(S + "1", simulate()).step("x + z")
    rescaled = chosen.update("Surv(time / 7, status) ~ .")
    ours, theirs = (fit.bootstrap(8, rng=1) for fit in (rescaled, chosen))
    assert len(ours.selected) == 2 and ours.selected.equals(theirs.selected)
    assert_allclose(ours.params["location", "x"], theirs.params["location", "x"], atol=1e-4)


def test_a_function_that_needs_a_term_which_some_searches_left_out():
    chosen = haft(S + "x + weak", DF.assign(weak=DF.z + 0.45 * np.log(DF.time))).step()
    replicates = chosen.bootstrap(30, rng=1)
    slopes = replicates.params["location", "weak"]
    kept = slopes[slopes != 0]
    assert 1 < len(kept) < 30

    for function in (
        lambda fit: fit.params["location", "weak"],
        lambda fit: fit.wald_test("weak").pvalue,
    ):
        with pytest.raises(HaftError, match=r"'weak'.* left out a term .* step\(keep=\)"):
            replicates.interval(function)
    with pytest.raises(KeyError):  # A slip of the user's own is not put down to the search.
        replicates.interval(lambda fit: fit.params["location", "wake"])
    with pytest.raises(HaftError, match="4 numbers for the fit, but 3 for a replicate"):
        replicates.interval(lambda fit: fit.params.to_numpy())

    with pytest.warns(DataWarning, match=f"missing value in {30 - len(kept)} replicates"):
        by_label = replicates.interval(lambda fit: fit.params["location"])
    assert_allclose(by_label.loc["weak", ["lower", "upper"]], np.quantile(kept, [0.025, 0.975]))
