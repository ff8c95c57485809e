"""Tests of parameters that have no estimate or lie at a limit, and fits that are not nested."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import DataWarning, HaftError, anova, haft
from haftreg.inference.nested import boundary_p_value
from tests.support import S, simulate

DF = simulate(120).assign(site=lambda d: d.index % 6, ward=lambda d: d.index // 20)
FIT = haft(S + "x + g | z", DF)
quiet = pytest.mark.filterwarnings("ignore:.* ran to ")


@pytest.mark.parametrize(
    ("lr", "df", "p"),
    [
        (0, 1, 1),
        (1e-6, 1, stats.norm.sf(1e-3)),
        (4, 1, stats.norm.sf(2)),
        (4, 2, stats.norm.sf(2) + np.exp(-2) / 2),
    ],
)
def test_the_mixture_at_the_edge_of_a_range(lr, df, p):
    assert boundary_p_value(lr, df) == pytest.approx(p)


def test_two_spellings_of_one_model_have_no_p_value():
    row = anova(FIT, haft(S + "I(2 * x) + g | z", DF)).iloc[1]
    assert row["df"] == 0 and row["lr"] == pytest.approx(0, abs=1e-8) and np.isnan(row["p"])


def test_the_family_is_named_only_where_it_differs():
    small, large = (haft(S + "x", DF, dist=dist) for dist in ("exponential", "weibull"))
    assert anova(small, large).index.tolist() == ["x (exponential)", "x (weibull)"]
    assert anova(large, large.update(". ~ . | z")).index.tolist() == ["x", "x | z"]


def test_an_offset_is_nested_in_its_column():
    assert anova(haft(S + "offset(x / 2) + g | z", DF), FIT)["df"].iloc[1] == 1


@quiet
@pytest.mark.parametrize(
    ("small", "large", "cause"),
    [
        (("x", "loglogistic"), ("x", "gengamma"), "families differ"),
        (("x", "logt"), ("x + z", "lognormal"), "families differ"),
        (("x + (1 | site)", "lognormal"), ("x + g", "lognormal"), "lacks the first one's random"),
        (("1 + (1 | site)", "lognormal"), ("x + (1 | ward)", "lognormal"), "lacks the first"),
        (("x | cure ~ 1", "lognormal"), ("x + g", "lognormal"), "second has no cure part"),
    ],
)
def test_fits_that_are_not_nested(small, large, cause):
    with pytest.raises(HaftError, match=cause):
        anova(*(haft(S + terms, DF, dist=dist) for terms, dist in (small, large)))


@quiet
def test_two_parameters_from_their_limits_have_no_p_value():
    small, large = haft(S + "x", DF), haft(S + "x | cure ~ 1", DF, dist="logt")
    with pytest.warns(DataWarning, match="adds 'cure', 'shape' at once"):
        assert np.isnan(anova(small, large)["p"].iloc[1])


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("x", {}, "no terms to test"),
        ("x | 0 + z", {}, "no terms to test"),
        ("x | 0 + g", {"robust": True}, "needs an intercept in the scale"),
        ("x | 0 + x + z", {}, "not nested"),
    ],
)
def test_scales_that_cannot_be_tested(terms, options, cause):
    with pytest.raises(HaftError, match=cause):
        haft(S + terms, DF, **options).heteroscedasticity_test()


def test_a_scale_without_an_intercept_is_tested_as_with_one():
    a, b = (haft(f"{S}x | {terms}", DF).heteroscedasticity_test() for terms in ("g", "0 + g"))
    assert (b.statistic, b.df) == pytest.approx((a.statistic, 2))


@pytest.mark.parametrize(
    ("hypothesis", "said"),
    [
        ("x", "x = 0 in the location"),
        ("z = 1", "z = 1 in the scale"),
        ("x = z", "x = z in the location and scale"),
        ("Intercept", "Intercept = 0 in the location"),
    ],
)
def test_a_hypothesis_says_which_part_it_is_about(hypothesis, said):
    assert FIT.wald_test(hypothesis).hypothesis == said


@pytest.mark.parametrize(
    ("hypothesis", "cause"),
    [
        ([0, 0, 0, 0, 0, 0], "must involve an estimated coefficient"),
        ([0, np.nan, 0, 0, 0, 0], "6 columns"),
        ((np.eye(6)[1], np.inf), "6 columns"),
        ((np.eye(6)[1:3], [0, 0, 0]), "6 columns"),
        ([], "6 columns"),
        ("1 = 0", "no coefficient or term '1 = 0'"),
        ("T.b", r"Did you mean 'g\[T.b\]'"),
        ("x = 0, x = 0.001", "contradict"),
    ],
)
def test_hypotheses_that_are_refused(hypothesis, cause):
    with pytest.raises(HaftError, match=cause):
        FIT.wald_test(hypothesis)


def test_an_aliased_coefficient_is_left_out_of_its_term_and_refused_alone():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "c + g", DF.assign(c=1.0 * (DF.g == "c")))
    test = fit.wald_test("g")
    assert test.df == 1
    assert_allclose(test.statistic, (fit.params / fit.bse)["location", "g[T.b]"] ** 2)
    with pytest.raises(HaftError, match=r"needs 'g\[T.c\]', which has no finite estimate"):
        fit.wald_test("g[T.c]")


def test_random_effects_need_groups_and_rows():
    with pytest.raises(HaftError, match="needs a model with a random intercept"):
        _ = FIT.random_effects
    twice = DF.loc[DF.index.repeat(2)].assign(copy=[0, 1] * len(DF))
    with pytest.warns(DataWarning, match="ran to zero"):
        fit = haft(S + "x + (1 | copy)", twice)
    assert fit.random_effects.to_dict("list") == {"mean": [0, 0], "sd": [0, 0]}
    fit.save("model.json")
    with pytest.raises(HaftError, match="needs the fitted rows"):
        _ = haftreg.load("model.json").random_effects


def test_a_corrected_combination_has_the_error_and_p_value_of_least_squares():
    line = stats.linregress(DF.z, DF.time)
    row = haft("time ~ z", DF, dist="gaussian", reml=True).linear_combination("2 * z").iloc[0]
    expected = [2 * line.slope, 2 * line.stderr, line.pvalue]
    assert_allclose(row[["estimate", "se", "p"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "lines", "values"),
    [
        ("g[T.b] = g[T.c] = 0", [{2: 1}, {3: 1}], [0, 0]),
        ("0.2 == x == g[T.b]", [{1: 1}, {2: 1}], [0.2, 0.2]),
        ("x = g[T.b] = g[T.c], scale:z", [{1: 1, 2: -1}, {2: 1, 3: -1}, {5: 1}], [0, 0, 0]),
        ("g = x = 0", [{1: 1}, {2: 1}, {3: 1}], [0, 0, 0]),
        ("x = -0.1", [{1: 1}], [-0.1]),
        ("-x = -g[T.b] - -1e-1", [{1: -1, 2: 1}], [0.1]),
        ("x * -2 = g[T.b] / -4 + 1", [{1: -2, 2: 0.25}], [1]),
    ],
)
def test_chained_equations_and_signs(words, lines, values):
    R = np.array([[line.get(j, 0) for j in range(6)] for line in lines])
    gap = R @ FIT.params.to_numpy() - values
    statistic = gap @ np.linalg.solve(R @ FIT.cov_params().to_numpy() @ R.T, gap)
    test = FIT.wald_test(words)
    assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-9), len(lines))


@pytest.mark.parametrize(
    "words", ["x =", "= x", "x = = 0", "x >= 0", "x != 0", "x - = 1", "x = 0,"]
)
def test_a_broken_equation_is_refused(words):
    with pytest.raises(HaftError, match="Cannot read"):
        FIT.wald_test(words)
