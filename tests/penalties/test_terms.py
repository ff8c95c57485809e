"""What users write with s() and ridge(), and what they then read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_colon
from tests.independent import make_case
from tests.plots.reading import curves, edges, outlines
from tests.report.reading import numbers_of, prose
from tests.support import S, simulate

COLON = load_colon()


@pytest.fixture(scope="module")
def fit():
    return haft(S + "rx + s(age) + s(nodes) | rx + s(nodes)", COLON)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(obstruct)", r"2 distinct values, and a smooth needs 4. Write obstruct .* factor\("),
        ("s(rx)", r"rx is a factor.*ridge\(rx\)"),
        ("pspline(age)", r"write s\(x\)"),
        ("te(age, nodes)", r"write s\(x\)"),
        ("s(age, bs='tp')", r"Write s\(x\)"),
        ("s(age, nodes)", "one column"),
        ("s(age, k=2)", "k must be a whole number"),
        ("s(age, by=nodes)", "by= takes a factor"),
        ("s(nodes, by=nodes < 2)", "2 distinct values at the level True"),
        ("s(age) * sex", r"g \+ s\(x, by=g\)"),
        ("log(s(age))", "a term by itself"),
        ("ridge(age, age)", "each once"),
        ("ridge(age, theta=0)", "theta must be a positive number"),
    ],
)
def test_a_term_that_cannot_be_fitted_says_what_to_write(term, words):
    with pytest.raises(FormulaError, match=words):
        haft(S + term, COLON)


def test_other_models_refuse_penalties_by_name():
    with pytest.raises(FormulaError, match=r"Quantile regression cannot take .* s\(age\)"):
        haftreg.crq(S + "s(age)", COLON)
    with pytest.raises(HaftError, match="method='ecm' and a penalized term"):
        haft(S + "s(age)", COLON, method="ecm")
    with pytest.raises(HaftError, match="reml=True and a penalized term"):
        haft(S + "rx", COLON, reml=True).step("s(age)")


@pytest.mark.lifelines
def test_cox_refuses_penalties_by_name():
    with pytest.raises(FormulaError, match="Cox model cannot take the penalized"):
        haftreg.cox(S + "s(age)", COLON)
    with pytest.raises(FormulaError, match="Cox model cannot take the penalized"):
        haftreg.cox(S + "rx", COLON).step("ridge(age)")


def test_the_names_give_way_to_a_function_but_not_to_a_value():
    s = 3
    assert haft(S + "s(age, k=s, bs='cr')", COLON).beta.size == s

    def ridge(x):
        return x

    own = haft(S + "ridge(age)", COLON)
    assert own.edf.empty and own.n_params == 3 and isinstance(own.n_params, int)


def test_with_few_values_a_smooth_spans_them_all():
    df = COLON.assign(few=COLON.nodes.clip(1, 5))
    W = haft(S + "s(few)", df).W
    assert W.shape[1] == np.linalg.matrix_rank(np.hstack([W, pd.get_dummies(df.few)])) == 5


def test_a_curve_that_needs_more_knots_says_so():
    df = simulate(600).assign(time=lambda d: d.time * np.exp(2 * np.sin(2 * d.z)))
    with pytest.warns(DataWarning, match=r"s\(z, k=6\) in the location uses .* of the 5.*k=12"):
        haft(S + "x + s(z, k=6)", df)
    assert haft(S + "x + s(z, k=30)", df).edf.item() > 6


def test_a_smooth_by_a_factor_is_each_levels_own_smooth():
    """With a scale for each level too, the levels share nothing but their knots."""
    df = make_case(n=600).data.assign(g=lambda d: d.id % 2 == 0, x=lambda d: (2 * d.x).round())
    both = haft("Surv(stop, event) ~ g + s(x, by=g) | g", df)
    apart = [haft("Surv(stop, event) ~ s(x)", rows) for _, rows in df.groupby("g")]
    assert both.edf.item() == pytest.approx(sum(each.edf.item() for each in apart), abs=0.01)
    drawn = curves(both.plot.term("x"))[1:]
    for (x, y), each in zip(drawn, apart, strict=True):
        expected = each.predict_parameters({"x": x})["location"] - each.beta["Intercept"]
        assert_allclose(y, expected, atol=1e-3)
    with pytest.warns(DataWarning, match=r"g \+ s\(x, by=g\)"):
        haft("Surv(stop, event) ~ s(x, by=g)", df)


def test_beside_its_own_line_a_smooth_is_the_curvature():
    alone, beside = (haft(S + terms, COLON) for terms in ("s(nodes)", "nodes + s(nodes)"))
    assert beside.edf.item() == pytest.approx(alone.edf.item() - 1, abs=1e-4)
    assert_allclose(beside.predict(COLON), alone.predict(COLON), rtol=1e-5)


def test_a_subject_in_pieces_is_the_whole_subject():
    df = simulate(150).assign(start=0.0, id=range(150))
    cut = df[:60].time / 3
    pieces = pd.concat([df[:60].assign(time=cut, status=0), df[:60].assign(start=cut), df[60:]])
    terms = "s(x) + ridge(z, g, theta=3) | s(x)"
    whole = haft(S + terms, df)
    joined = haft(f"Surv(start, time, status) ~ {terms}", pieces, id="id")
    assert_allclose(joined.params, whole.params, atol=1e-4)
    assert_allclose(joined.edf, whole.edf, atol=1e-3)


def test_ridge_pools_the_levels_of_a_factor_as_the_normal_model_does():
    rng, g = np.random.default_rng(0), np.arange(120) % 12
    df = pd.DataFrame({"y": rng.normal(size=12)[g] + rng.normal(size=120), "g": g, "seen": True})
    fit = haft("Surv(y, seen) ~ ridge(factor(g)) | 0", df, dist="gaussian")
    # With a known sigma of 1 and 10 rows a level, REML shrinks the means by 1 - 1 / F.
    means = df.groupby("g").y.mean() - df.y.mean()
    F = 10 * means.var()
    assert_allclose(fit.beta.iloc[1:], (1 - 1 / F) * means, atol=1e-4)
    assert fit.edf.item() == pytest.approx(11 * (1 - 1 / F), abs=1e-3)
    points = curves(fit.plot.term("g"), marker="o")[0]
    assert_allclose(points[0], fit.beta.iloc[1:])
    with pytest.raises(DataError, match="12"):
        fit.predict({"g": 12})


def test_the_test_of_equally_shrunk_coefficients_is_the_unpenalized_one():
    rng, columns = np.random.default_rng(1), list("abc")
    X = np.linalg.qr(np.column_stack([np.ones(50), rng.normal(size=(50, 3))]))[0][:, 1:]
    df = pd.DataFrame(X, columns=columns).assign(y=rng.normal(size=50), seen=True)
    fit = haft("Surv(y, seen) ~ ridge(a, b, c, theta=200) | 0", df, dist="gaussian")
    expected = stats.chi2.sf(((df.y @ X) ** 2).sum(), 3)
    assert fit.summary().to_frame()["p"].iloc[1] == pytest.approx(expected)


def test_ridge_takes_more_columns_than_rows_and_says_when_sigma_collapses():
    rng = np.random.default_rng(2)
    X = pd.DataFrame(rng.normal(size=(40, 60))).add_prefix("x")
    df, names = X.assign(y=0.1 * X.sum(axis=1) + rng.normal(size=40), seen=True), ", ".join(X)
    fit = haft(f"Surv(y, seen) ~ ridge({names}, theta=300)", df, dist="gaussian")
    centred, variance = (X - X.mean()).to_numpy(), np.exp(fit.gamma.item())
    P = 300 * variance * np.diag(X.var())
    assert_allclose(fit.beta[1:], np.linalg.solve(centred.T @ centred + P, df.y @ centred))
    with pytest.warns(ConvergenceWarning, match="scale collapses to zero.*larger theta"):
        assert not haft(f"Surv(y, seen) ~ ridge({names}, theta=1)", df, dist="gaussian").converged


def test_sampling_weights_far_from_one_get_a_warning():
    with pytest.warns(DataWarning, match="takes the weights as counts"):
        haft(S + "ridge(age)", COLON.assign(w=50), weights="w", robust=True)


def test_the_summary_has_one_row_for_each_term(fit):
    report, test = fit.summary(), fit.wald_test("s(age)")
    assert "[1]" not in str(report) and "[1]" not in str(fit.compare_families(["weibull", "logt"]))
    expected = [fit.edf["location", "s(age)"], test.statistic, test.df, test.pvalue]
    assert_allclose(numbers_of(report, "text", "s(age)"), expected, atol=0.005)
    frame = report.to_frame()
    assert list(frame.loc["scale"].index) == ["Intercept", "rx[T.Lev]", "rx[T.Lev+5FU]", "s(nodes)"]
    assert frame.loc[("location", "s(age)")].dropna().to_dict() == {"p": test.pvalue}
    assert fit.effects().to_frame().loc[("location", "s(age)"), "p"].item() == test.pvalue
    assert len(fit.plot.coefficients().get_yticks()) == 4


@pytest.mark.parametrize("part", ["location", "scale"])
def test_the_figure_is_the_terms_share_of_the_predictor(fit, part):
    ax = fit.plot.term("s(nodes)", part=part, level=0.9)
    columns = (fit.W if part == "location" else fit.Z).filter(like="s(nodes)")
    names = [(part, name) for name in columns]
    ends = columns.loc[[COLON.nodes.idxmin(), COLON.nodes.idxmax()]].to_numpy()
    value = ends @ fit.params[names]
    half = stats.norm.ppf(0.95) * np.sqrt(
        np.diag(ends @ fit.cov_params().loc[names, names] @ ends.T)
    )
    x, y = curves(ax)[-1]
    assert_allclose([x[[0, -1]], y[[0, -1]]], [[0, 33], value], atol=1e-9)
    assert_allclose(edges(outlines(ax)[0], x[[0, -1]]), [value - half, value + half])
    marks = [segment[0, 0] for segment in ax.collections[-1].get_segments()]
    assert_allclose(marks, np.unique(COLON.nodes), atol=1e-9)
    assert np.abs(columns.sum()).max() < 1e-9


def test_the_figure_names_the_terms_that_it_can_draw(fit):
    with pytest.raises(HaftError, match=r"s\(age\) in the location.*plot.effect"):
        fit.plot.term("s(age)", part="scale")


def test_a_saved_model_keeps_its_curves(fit):
    fit.save("model.json")
    loaded = haftreg.load("model.json")
    assert str(loaded) == str(fit) and loaded.edf.equals(fit.edf)
    assert loaded.predict_quantile(COLON[:9], 0.2).equals(fit.predict_quantile(COLON[:9], 0.2))
    assert_allclose(*(curves(each.plot.term("age"))[-1] for each in (loaded, fit)))


def test_a_search_follows_the_aics_of_whole_fits():
    start = haft(S + "rx", COLON)
    chosen = start.step("s(nodes) + ridge(perfor) + obstruct")
    assert list(chosen.steps["term"]) == ["s(nodes)", "obstruct"]
    fits = [start.update(f". ~ . + {terms}") for terms in ("s(nodes)", "s(nodes) + obstruct")]
    assert_allclose(chosen.steps[["aic", "n_params"]], [[f.aic, f.n_params] for f in fits])
    dropped = fits[0].drop1().loc["location", "s(nodes)"]
    df, lr = fits[0].n_params - start.n_params, 2 * (fits[0].llf - start.llf)
    assert_allclose(dropped, [df, start.aic, lr, stats.chi2.sf(lr, df)])
    assert_allclose(haftreg.anova(fits[0], start).iloc[1][["df", "lr", "p"]], dropped.drop("aic"))


def test_many_rows_start_from_some_and_end_at_the_same_fit(monkeypatch):
    df = simulate(24_000).assign(time=lambda d: d.time * np.exp(0.05 * d.z**2))
    quick = haft(S + "x + s(z) | x", df, dist="loglogistic", flexible=True)
    monkeypatch.setattr("haftreg.engine.likelihoods.problem._MANY_ROWS", np.inf)
    slow = haft(quick.formula, df, dist="loglogistic", flexible=True)
    assert quick.n_iter != slow.n_iter
    assert_allclose(quick.edf, slow.edf, atol=0.01)
    assert ((quick.params - slow.params).abs() < 0.01 * slow.bse).all()


def test_the_summary_says_when_a_ridge_is_shrunk_to_nothing():
    assert "is shrunk to zero" in prose(haft(S + "nodes + ridge(sex)", COLON))
    assert "is shrunk to zero" not in prose(haft(S + "ridge(nodes)", COLON))
