"""The forest plot's estimates, limits and labels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_colon, load_lung
from tests.plots.reading import curves, legend
from tests.support import S

COLON = load_colon()


def rows(ax):
    """Each row's label, and its estimate and limits."""
    marked = {y: x for line in curves(ax, linestyle="None") for x, y in line.T}
    limits = {a[1]: (a[0], b[0]) for lines in ax.collections for a, b in lines.get_segments()}
    labels = [label.get_text() for label in ax.get_yticklabels()]
    return labels, np.array([[marked[y], *limits[y]] for y in ax.get_yticks()])


def wald(fit, quantile):
    slopes = fit.params.index.get_level_values("term") != "Intercept"
    estimate, se = fit.params[slopes].to_numpy(), fit.bse[slopes].to_numpy()
    return estimate[:, None] + np.outer(se, [0, -quantile, quantile])


def test_every_part_as_coefficients_and_as_ratios():
    fit = haft(S + "nodes | sex | cure ~ rx + nodes", COLON)
    expected = wald(fit, stats.norm.ppf(0.95))
    ax = fit.plot.coefficients(level=0.9)
    labels, drawn = rows(ax)
    assert labels == ["nodes", "sex[T.male]", "rx[T.Lev]", "rx[T.Lev+5FU]", "nodes"]
    assert legend(ax) == ["location (beta)", "scale (gamma)", "cure"]
    assert_allclose(drawn, expected)

    ax = fit.plot.coefficients(level=0.9, ratios=True)
    labels, drawn = rows(ax)
    assert labels == [
        "nodes",
        "sex: male vs female",
        "rx: Lev vs Obs",
        "rx: Lev+5FU vs Obs",
        "nodes",
    ]
    assert legend(ax) == ["Time ratio", "Sigma ratio", "Odds ratio of cure"]
    assert_allclose(drawn, np.exp(expected * [[1], [0.5], [1], [1], [1]]))
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]


def written(ax):
    """The numbers beside each row."""
    beside = {text.xy[1]: text.get_text() for text in ax.texts}
    return [beside.get(y) for y in ax.get_yticks()]


def test_each_row_has_its_numbers():
    # survreg(Surv(time, status) ~ age + sex, lung) has -0.0122570 (se 0.0069575) for age, and
    # 0.3820851 (se 0.1274768) for women.
    plot = haft(S + "age + sex", load_lung(), dist="weibull").plot
    assert written(plot.coefficients()) == ["-0.012 (-0.026, 0.001)", "0.38 (0.13, 0.63)"]
    ratios = plot.coefficients(ratios=True, level=0.9)
    assert written(ratios) == ["0.99 (0.98, 1.00)", "1.47 (1.19, 1.81)"]
    ratios.figure.canvas.draw()
    assert all(ratios.figure.bbox.contains(*text.get_window_extent().max) for text in ratios.texts)


def test_an_aliased_row_has_no_numbers():
    with pytest.warns(DataWarning, match="Aliased"):
        fit = haft(S + "age + I(2 * age)", COLON)
    assert [text is None for text in written(fit.plot.coefficients())] == [False, True]


def test_a_number_that_is_made_a_factor_keeps_its_name():
    labels, _ = rows(haft(S + "C(node4)", COLON).plot.coefficients(ratios=True))
    assert labels == ["node4: 1 vs 0"]


def test_a_corrected_fit_has_t_limits():
    fit = haft(S + "nodes | sex", COLON.head(40), reml=True)
    _, drawn = rows(fit.plot.coefficients())
    assert_allclose(drawn, wald(fit, stats.t.ppf(0.975, fit.df_resid)))


def test_terms_with_no_ratio_of_their_own():
    fit = haft(S + "ns(age, 3) + sex * nodes + surg | shape ~ node4", COLON, dist="gengamma")
    ax = fit.plot.coefficients(ratios=True)
    labels, drawn = rows(ax)
    assert labels == [
        "sex: male vs female*",
        "nodes*",
        "surg: long vs short",
        "(sex: male vs female) \N{MULTIPLICATION SIGN} nodes*",
    ]
    assert_allclose(drawn[:, 0], fit.summary().to_frame()["time_ratio"].dropna())
    note = " ".join(ax.texts[-1].get_text().split())
    assert "ns(age, 3) in the location; node4 in the shape" in note and "whole effect" in note


@pytest.mark.parametrize(
    ("terms", "dist", "message"),
    [
        ("rx", "gaussian", "natural scale"),
        ("0 + rx", "weibull", "No coefficient"),
        ("1", "weibull", "No coefficient"),
    ],
)
def test_a_model_with_no_ratios(terms, dist, message):
    with pytest.raises(HaftError, match=message):
        haft(S + terms, COLON, dist=dist).plot.coefficients(ratios=True)


@pytest.mark.parametrize(
    "terms", ["I(age > 60) * sex", "0 + I(age > 60) + nodes", "poly(age, 2) + rx:sex", "C(rx, Sum)"]
)
def test_the_ratios_are_those_of_the_summary(terms):
    fit = haft(S + terms, COLON)
    _, drawn = rows(fit.plot.coefficients(ratios=True))
    table = fit.summary().to_frame()
    assert_allclose(drawn, table[["time_ratio", "time_ratio_lower", "time_ratio_upper"]].dropna())
