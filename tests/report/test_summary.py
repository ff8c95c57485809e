"""The summary, in each of its forms."""

import html
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import haftreg
from haftreg import DataWarning, haft
from haftreg.datasets import load_colon, load_fans, load_heart, load_lung, load_rats
from haftreg.report.blocks import figure
from tests.report.reading import FORMS, compile_latex, needs_latex, numbers_of, prose, rows_of
from tests.support import PAPER, S, load_visits, simulate

FIT = haft(S + "rx*sex + age | rx", load_colon())
ODD = haft(
    S + "`[a_b%]` + g | g",
    simulate()
    .rename(columns={"x": "[a_b%]"})
    .replace({"a": "!", "b": "<b>&$x$", "c": "p|q_{r}~^\\#"}),
)


def test_what_the_summary_says():
    text = " ".join(str(FIT.summary(level=0.9)).split())
    for fact in (
        "Surv(time, status) ~ rx*sex + age | rx",
        "888 (430 events, 458 right-censored)",
        "Rows dropped 0",
        "lower 90%",
        "-3897.384 for time, -1068.327 for log time",
        "AIC 7814.8 for time, 2156.7 for log time",
        "BIC 7862.7",
        "Converged yes",
        "ratio of medians",
        "rx[T.Lev+5FU] 0.6001 0.1930 3.11 0.0019",
    ):
        assert fact in text
    assert repr(FIT) == str(FIT.summary()) and FIT._repr_html_() == FIT.summary().to_html()
    assert_allclose(FIT.summary().to_frame()["time_ratio"].dropna(), np.exp(FIT.beta[1:]))


def test_a_weibull_time_ratio_is_not_of_medians():
    assert "ratio of 63.2% quantiles" in " ".join(
        str(haft(S + "x | x", simulate(), dist="weibull")).split()
    )


def test_decimal_points_line_up():
    rows = [
        line
        for line in str(FIT).split("Scale")[0].splitlines()
        if re.match(r"(rx|age|sex)\S* +-?\d", line)
    ]
    assert len(rows) == 6
    assert len({tuple(m.start() for m in re.finditer(r"(?<=\d)\.", row)) for row in rows}) == 1


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1.23456, "1.2346"),
        (0.0012345, "0.00123"),
        (-3.217e-9, "-3.22e-09"),
        (2.5e12, "2.50e+12"),
        (-0.0, "0.0000"),
    ],
)
def test_small_numbers_keep_their_digits(value, text):
    assert figure(value) == text


def test_labels_stay_text():
    report = ODD.summary()
    assert "<b>&" not in report.to_html() and "$x$" not in report.to_html()
    assert "g[T.<b>&$x$]" in html.unescape(re.sub("<[^>]*>", "", report.to_html()))
    assert r"g[T.\textless{}b\textgreater{}\&\$x\$]" in report.to_latex()
    assert r"{}[a\_b\%]" in report.to_latex()
    table = [line for line in report.to_markdown().splitlines() if line.startswith("| g")][:2]
    assert [len(re.findall(r"(?<!\\)\|", line)) for line in table] == [9, 9]
    assert r"\<b\>\&\$x\$" in table[0]


@needs_latex
def test_latex_compiles():
    comparison = haftreg.compare({"a_1 & 5%": ODD, "b": ODD.update(". ~ 1")})
    assert compile_latex(ODD.summary(), FIT.summary(), comparison) == []


@pytest.mark.parametrize("form", FORMS)
def test_the_printed_figures_are_those_of_a_two_sample_problem(form):
    df = simulate().query("g != 'c'")
    a, b = (np.log(df.time[df.g == level]) for level in "ab")
    z = stats.norm.ppf([0.5, 0.05, 0.95])
    report = haft("time ~ g | g", df).summary(level=0.9)

    def row(estimate, se):
        return [estimate, se, estimate / se, 2 * stats.norm.sf(abs(estimate / se))]

    beta, se = b.mean() - a.mean(), np.sqrt(a.var(ddof=0) / len(a) + b.var(ddof=0) / len(b))
    gamma, gamma_se = np.log(b.var(ddof=0) / a.var(ddof=0)), np.sqrt(2 / len(a) + 2 / len(b))
    expected = [*row(beta, se), *(beta + z[1:] * se), *np.exp(beta + z * se)]
    expected += [*row(gamma, gamma_se), *(gamma + z[1:] * gamma_se)]
    decimals = np.array([4, 4, 2, 4, 4, 4, 3, 3, 3, 4, 4, 2, 4, 4, 4])
    assert (
        abs(np.subtract(numbers_of(report, form, "g[T.b]"), expected)) < 0.6 * 0.1**decimals
    ).all()
    for name, y in (("a", a), ("b", b)):
        sigma = y.std(ddof=0) * np.exp(z / np.sqrt(2 * len(y)))
        assert_allclose(numbers_of(report, form, f"sigma, g = {name}"), sigma, atol=6e-5)
    ratios = report.to_frame().loc[("location", "g[T.b]"), "time_ratio":]
    assert ratios.index.tolist() == ["time_ratio", "time_ratio_lower", "time_ratio_upper"]
    assert_allclose(ratios, np.exp(beta + z * se))


def test_a_weibull_shape_is_the_inverse_of_survregs_scale():
    # Log(scale) in summary(survreg(Surv(time, status) ~ age + sex, lung)), in survival 3.5-3.
    log_scale, se = -0.2822953, 0.0618833
    report = haft(S + "age + sex", load_lung(), dist="weibull").summary()
    z = stats.norm.ppf([0.5, 0.025, 0.975])
    assert_allclose(numbers_of(report, "text", "sigma"), np.exp(log_scale + z * se), atol=6e-5)
    shape = numbers_of(report, "text", "Weibull shape")
    assert_allclose(shape, np.exp(-log_scale + z * se), atol=6e-5)


def test_the_characteristic_life_is_survregs():
    # predict(survreg(Surv(time, status) ~ factor(sex), lung), type = "lp", se.fit = TRUE), and ~ 1.
    z, lung = stats.norm.ppf([0.5, 0.025, 0.975]), load_lung()
    for terms, label, location, se in [
        ("1", "characteristic life", 6.03490391, 0.059135911),
        ("C(sex)", "characteristic life, sex = 1", 5.88416176, 0.071965243),
        ("0 + C(sex)", "characteristic life, sex = 2", 6.27973977, 0.104379355),
    ]:
        report = haft(S + terms, lung, dist="weibull").summary()
        assert_allclose(numbers_of(report, "text", label), np.exp(location + z * se), rtol=1e-6)


def test_an_exponentials_characteristic_life_is_the_total_time_per_event():
    df = simulate().assign(w=1 + np.arange(200) % 3)
    report, events = haft(S + "1", df, dist="exponential", weights="w").summary(), df.w @ df.status
    expected = df.w @ df.time / events * np.exp(stats.norm.ppf([0.5, 0.025, 0.975]) / events**0.5)
    assert_allclose(numbers_of(report, "text", "characteristic life"), expected, atol=6e-5)


def test_whose_characteristic_life_it_is():
    df = simulate().assign(k=np.arange(200) % 13)
    for terms in ("x", "C(k)", "1 + offset(x)"):
        assert "characteristic" not in str(haft(S + terms, df, dist="weibull"))
    assert "characteristic" not in str(haft(S + "1", df))
    assert "characteristic" not in str(haft(S + "1", df, dist="weibull", flexible=True))
    assert "life of the uncured" in str(haft(S + "1 | cure ~ 1", load_colon(), dist="weibull"))
    assert "life in a median group" in str(haft(S + "(1 | litter)", load_rats(), dist="weibull"))


def test_a_long_characteristic_life_has_one_decimal():
    fans = load_fans()
    report = haft("Surv(hours, status) ~ 1", fans, dist="exponential").summary()
    assert f"characteristic life {fans.hours.sum() / fans.status.sum():.1f} " in prose(report)


def test_sigma_is_shown_only_where_a_few_values_tell_it_all():
    df = simulate()
    expected = rows_of(haft(S + "x | g", df).summary(), "text", "sigma,")
    for scale in ("0 + g", "C(g, Sum)"):
        assert rows_of(haft(S + f"x | {scale}", df).summary(), "text", "sigma,") == expected
    assert len(expected) == 3
    for scale in ("x", "g + z", "g + offset(z / 9)"):
        assert "Parameters of the distribution" not in str(haft(S + f"x | {scale}", df))
    assert "Weibull shape" not in str(haft(S + "x", df, dist="exponential"))


@pytest.mark.parametrize(
    ("terms", "with_ratio"),
    [
        ("ns(x, df=2) + z", ["z"]),
        ("poly(x, 2) * z", ["z"]),
        ("bs(x, df=4)", []),
        ("I(x > 0)", ["I(x > 0)"]),
        ("0 + I(x > 0)", []),
        ("0 + g + log(z + 9)", ["log(z + 9)"]),
    ],
)
def test_columns_that_have_no_ratio(terms, with_ratio):
    report = haft(S + terms, simulate()).summary()
    ratios = report.to_frame().loc["location", "time_ratio":]
    assert ratios.dropna(how="all").index.tolist() == with_ratio
    assert len(re.findall(r"\d \(\d\.", str(report))) == len(with_ratio)


def test_ratios_that_need_a_footnote():
    report = haft(S + "x + I(x^2) + z + C(g, Sum)", simulate()).summary()
    marks = [rows_of(report, "text", name)[0][-1] for name in ("x", "z", "C(g, Sum)[S.a]")]
    assert marks == ["*", ")", "†"]
    assert "* Not a variable's whole effect" in prose(report) and "† The ratio" in prose(report)
    assert "Reference" not in prose(report)


def test_reference_levels_and_weighted_events():
    df = load_visits()
    text = prose(
        haft(S + "relevel(g, 'b') | cut(x, c(-9, 0, 9), c('low', 'high'))", df, weights="w")
    )
    assert re.search(r"Reference levels g = b, cut\(x, .*\) = low", text)
    assert f"weighted as {df.w.sum():g} ({df.w @ df.status:g} events, " in text
    assert f"sum to {df.w.sum():g} (events in {df.status.sum()} rows)" in text


def test_the_cure_table():
    fit = haft(S + "1 | cure ~ rx", load_colon())
    name, limits = ("cure", "rx[T.Lev+5FU]"), fit.conf_int()
    odds = np.exp([fit.params[name], *limits.loc[name]])
    assert_allclose(numbers_of(fit.summary(), "html", name[1])[-3:], odds, atol=6e-4)
    assert_allclose(fit.summary().to_frame().loc[name, "odds_ratio":], odds)
    chance = expit([fit.params["cure", "Intercept"], *limits.loc["cure", "Intercept"]])
    assert_allclose(
        numbers_of(fit.summary(), "html", "chance of cure, rx = Obs"), chance, atol=6e-5
    )
    assert "greater chance of being cured" in prose(fit)


def test_a_varying_shape_has_no_one_quantile():
    fit = haft(S + "x | x", simulate(), dist="gengamma")
    Q = fit.params["shape", "Intercept"]
    share = stats.gamma(Q**-2).cdf(Q**-2) if Q > 0 else stats.gamma(Q**-2).sf(Q**-2)
    assert f"ratio of {100 * share:.1f}% quantiles" in prose(fit)
    assert "The shape varies" in prose(fit.update("shape ~ z"))


def test_a_part_at_its_limit():
    with pytest.warns(DataWarning, match="cured fraction ran to zero"):
        text = prose(haft(S + "rx + nodes | cure ~ 1", load_colon()))
    assert "none are cured" in text and "chance of cure 0 . ." in text
    assert "inf" not in text and "NaN" not in text


def test_a_small_sample_is_pointed_to_reml_where_it_exists():
    df = simulate()
    small = df[df.status.cumsum() < 60]
    assert "reml=True" in str(haft(S + "x", small))
    assert "reml=True" not in str(haft(S + "x", df[df.status.cumsum() <= 60]))
    assert "reml=True" in str(haft(S + "x", small, robust=True))
    assert "reml=True" not in str(haft(S + "x", small, dist="gengamma"))


def test_only_a_varying_scale_is_called_haft():
    assert "HAFT" in str(FIT) and "HAFT" not in str(FIT.update(". ~ . | 1"))


@pytest.mark.parametrize("length", [20, 30, 60, 130])
def test_text_stays_within_100_columns(length):
    name = "x" * length
    report = haft(S + f"g * {name} | {name}", simulate().rename(columns={"x": name})).summary()
    assert max(map(len, str(report).splitlines())) <= 100
    for ratio in report.to_frame()["time_ratio_upper"].dropna():
        assert f"{ratio:.3f})" in str(report)


def test_the_papers_model_keeps_each_name_beside_its_figures():
    fit = haft(S + PAPER + " | rx", load_colon())
    assert max(map(len, str(fit).splitlines())) <= 100
    for name, estimate in fit.beta.items():
        assert numbers_of(fit.summary(), "text", name)[0] == pytest.approx(estimate, abs=6e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_line_break_in_a_name(form):
    fit = haft(S + "g", simulate().replace({"b": "b\nnext", "c": "c\r\n\tmore"}))
    for name, estimate in zip(("g[T.b next]", "g[T.c more]"), fit.beta[1:], strict=True):
        assert numbers_of(fit.summary(), form, name)[0] == pytest.approx(estimate, abs=6e-5)


@pytest.mark.lifelines
@pytest.mark.parametrize("form", FORMS)
def test_the_cox_summary_prints_what_coxph_does(form):
    # summary(coxph(Surv(time, status) ~ age + factor(sex), lung)), in survival 3.5-3.
    report = haftreg.cox(S + "age + factor(sex)", load_lung()).summary()
    beta, se, z, p, lower, upper, *ratio = numbers_of(report, form, "factor(sex)[T.2]")
    assert (beta, se, z, p) == (-0.5132, 0.1675, -3.06, 0.0022)
    assert ratio == [0.599, 0.431, 0.831] == np.exp([beta, lower, upper]).round(3).tolist()
    assert_allclose(report.to_frame().iloc[1, -3:], [0.5986, 0.4311, 0.8311], atol=5e-5)
    assert "Reference levels sex = 1" in prose(report)
    assert "Log partial likelihood -742.848 Partial AIC 1489.7" in prose(report)


def test_a_corrected_fit_prints_the_table_of_least_squares():
    df = simulate(15)
    ols = smf.ols("np.log(time) ~ z", df).fit()
    report, limits = haft("time ~ z", df, reml=True).summary(), ols.conf_int().loc["z"]
    expected = [ols.params.z, ols.bse.z, ols.tvalues.z, ols.pvalues.z, *limits]
    printed = numbers_of(report, "text", "z")
    assert_allclose(np.delete(printed[:6], 2), np.delete(expected, 2), atol=6e-5)
    assert_allclose(printed[-2:], np.exp(limits), atol=6e-4)
    assert rows_of(report, "text", "estimate se")[0].startswith("t p")
    assert rows_of(report, "text", "Residual df") == ["13"]
    assert "AIC and BIC are those of the maximum-likelihood fit" in prose(report)
    assert "events per parameter" not in prose(report)


def test_subjects_and_their_rows_are_both_counted():
    fit = haft("Surv(start, stop, event) ~ transplant", load_heart(), id="id")
    assert "Subjects 103 (75 events, 28 right-censored) Rows 172" in prose(fit)
