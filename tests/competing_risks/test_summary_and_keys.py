"""The facts in the summary, and which key goes with which incidence."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats

import haftreg
from haftreg import ConvergenceWarning, DataError, HaftError, competing
from tests.plots.reading import curves, legend
from tests.report.reading import prose, rows_of


@pytest.fixture(scope="module")
def few(mgus):
    return mgus[:200]


@pytest.fixture(scope="module")
def constant(fit_both, few):
    return competing(fit_both("1", few, dist="exponential"))


def test_the_figures_of_constant_hazards(constant, few):
    events = np.array([(few.cause == k).sum() for k in (1, 2)])
    llf = events * (np.log(events / few.ptime.sum()) - 1)
    assert repr(constant) == (
        f"<CompetingRisks of 'progression', 'death': 200 rows, log-likelihood {llf.sum():.2f}>"
    )
    assert rows_of(constant.summary(), "text", "death Exponential") == [
        f"{events[1]} 1 {llf[1]:.2f} {2 - 2 * llf[1]:.1f}"
    ]
    for absent in ("delayed", "Weights", "sandwich", "saved model", "WARNING"):
        assert absent not in prose(constant.summary())


def test_the_default_intervals_are_95_percent(constant, few):
    for table in (constant.predict_incidence(few[:1], 60), constant.population_average(60)):
        p, se = table["estimate"], table["se"]
        expected = special.logit(p) + stats.norm.ppf(0.975) * se / (p * (1 - p))
        assert_allclose(table["upper"], special.expit(expected))


def test_the_summary_says_how_the_rows_were_used(fit_both, few):
    fits = fit_both("1", few, "entry, ptime", weights="w", cluster=np.arange(200) // 2)
    text = prose(competing(fits).summary())
    assert f"; {(few.entry > 0).sum()} rows with delayed entry)" in text
    censored, first, second = few.w.groupby(few.cause).sum()
    assert f"as {few.w.sum():g} ({first + second:g} events, {censored:g} right-censored;" in text
    assert f"death Weibull {second:g} " in text
    assert f"Weights sum to {few.w.sum():g} (events in {(few.cause > 0).sum()} rows)" in text
    assert "Standard errors sandwich, over 100 clusters" in text
    assert "as independent" not in text

    fits = fit_both("1", few, robust=True)
    fits["death"].save("death.json")
    report = competing({**fits, "death": haftreg.load("death.json")}).summary()
    assert rows_of(report, "text", "Standard errors") == ["sandwich"]
    assert "A saved model ('death') holds no rows" in prose(report)
    assert "take the fits as independent" in prose(report)


def test_a_cause_that_did_not_converge(fit_both, few):
    with pytest.warns(ConvergenceWarning):
        text = prose(competing(fit_both("age", few, max_iter=1)).summary())
    assert "WARNING: death did not converge" in text


@pytest.mark.parametrize("by", [None, "sex"])
def test_each_key_goes_with_its_own_curves(constant, few, by):
    ax = constant.plot_incidence(by, ax=pyplot.subplots()[1])
    keys = dict(zip(legend(ax), ax.get_legend().legend_handles, strict=True))
    groups = {"": few} if by is None else {f", sex = {x}": few[few.sex == x] for x in "FM"}
    named = [cause + group for cause in ("progression", "death") for group in groups]
    assert legend(ax) == named + (["Aalen-Johansen"] if by else ["Aalen-Johansen", "fitted"])
    rate = (few.cause > 0).sum() / few.ptime.sum()
    for k, cause in enumerate(("progression", "death"), start=1):
        share = (few.cause == k).sum() / (few.cause > 0).sum()
        for group, rows in groups.items():
            key = keys[cause + group]
            ((x, y),) = curves(ax, color=key.get_color(), linestyle=key.get_linestyle())
            assert (x[0], x[-1]) == (0, rows.ptime.max())
            assert_allclose(y, -share * np.expm1(-rate * x), atol=1e-6)
            steps, _ = curves(ax, color=key.get_color(), drawstyle="steps-post")[0]
            assert steps.tolist() == [0, *np.unique(rows.ptime[rows.cause > 0]), x[-1]]
    assert ax.get_ylim()[0] == 0


def test_what_is_refused(constant, fit_both, few):
    with pytest.raises(HaftError, match="the name of a column"):
        constant.plot_incidence(3)
    with pytest.raises(HaftError, match="takes 1 to 10 groups, not 11"):
        competing(fit_both("1", few.assign(k=few.id % 11))).plot_incidence("k")
    plain = fit_both("1", few)
    for rows, cause in [
        (few[::-1], "their index labels come in different orders"),
        (few.iloc[[*range(200), 0]], "they have 200 and 201"),
    ]:
        with pytest.raises(DataError, match=cause):
            competing({**plain, "death": fit_both("1", rows)["death"]})
