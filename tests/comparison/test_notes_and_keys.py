"""What a comparison says of each model, and which key goes with which curve."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import ConvergenceWarning, DataWarning, HaftError, compare, cox, haft
from haftreg.datasets import load_colon, load_heart
from tests.plots.reading import curves, legend
from tests.report.reading import prose, rows_of
from tests.support import S, simulate

DF = simulate(80)
FIT = haft(S + "x", DF)
REMARKS = (
    "WARNING",
    "A partial likelihood",
    "A penalized fit",
    "no maximum to compare",
    "A Cox coefficient",
    "beta is on the location, gamma on the log of sigma squared",
    "Q on the generalized",
    "cure on the log odds",
    "for time, not log time",
    "chosen stepwise",
    "reml=True",
    "family subjects",
)


def remarks(comparison):
    return [remark for remark in REMARKS if remark in prose(comparison)]


def test_only_the_remarks_that_apply_are_made():
    symbols, natural = REMARKS[5], FIT.update(dist="gaussian")
    assert remarks(compare({"a": FIT})) == remarks(compare({"a": natural})) == [symbols]
    assert "The coefficients of b are for time" in prose(compare({"a": FIT, "b": natural}))
    corrected, chosen = FIT.update(reml=True), FIT.step()
    text = prose(compare({"a": corrected, "b": chosen, "c": corrected}))
    assert "a, c: The estimates are corrected" in text and "- b: The terms were chosen" in text
    assert remarks(FIT.compare_families(["gengamma"])) == [symbols, "Q on the generalized"]
    assert "weibull: The terms were chosen" in prose(chosen.compare_families(["weibull"]))
    paths = haft("Surv(start, stop, event) ~ transplant", load_heart(), id="id")
    assert remarks(compare({"a": paths})) == [symbols, "family subjects"]


def test_a_part_at_its_limit_has_no_figure():
    with pytest.warns(DataWarning, match="cured fraction ran to zero"):
        comparison = compare({"a": haft(S + "rx + nodes | cure ~ 1", load_colon())})
    assert rows_of(comparison, "text", "Intercept")[0].endswith("at limit .")
    assert "cure on the log odds" in remarks(comparison)


def test_it_says_whose_coefficients_are_those_of_the_uncured():
    plain = haft(S + "rx", load_colon(), dist="weibull")
    text = prose(compare({"a": plain, "b": plain.update("cure ~ 1")}))
    assert "b: The time ratios and their quantiles are those of the uncured." in text
    assert "a: The time ratios" not in text


def test_fits_that_disagree_or_failed_get_a_warning_in_print():
    with pytest.warns(DataWarning, match="different rows"):
        unlike = compare({"a": FIT, "b": haft(S + "x", DF[1:])})
    assert "WARNING: The models have different rows" in prose(unlike)
    with pytest.warns(ConvergenceWarning):
        failed = compare({"a": FIT, "b": haft(S + "x | x", DF, method="ecm", max_iter=1)})
        ax = failed.plot_survival({"x": 0}, times=[1, 2], ax=pyplot.subplots()[1])
    assert "WARNING: b did not converge" in prose(failed)
    assert "no maximum to compare" in remarks(failed)
    assert legend(ax) == ["a", "b (did not converge)"]


def test_a_colour_is_a_model_and_a_dash_is_a_subject():
    fits = {"lognormal": FIT, "weibull": FIT.update(dist="weibull")}
    ax = compare(fits).plot_survival({"x": [0, 1]}, ax=pyplot.subplots()[1])
    keys = dict(zip(legend(ax), ax.get_legend().legend_handles, strict=True))
    for (name, fit), law in zip(fits.items(), (stats.norm, stats.gumbel_l), strict=True):
        for x in (0, 1):
            style = {"color": keys[name].get_color(), "linestyle": keys[f"x = {x}"].get_linestyle()}
            ((times, survival),) = curves(ax, **style, drawstyle="default")
            mu, sigma = fit.beta @ [1, x], np.exp(fit.gamma.iloc[0] / 2)
            assert_allclose(survival, [1, *law.sf(np.log(times[1:]), mu, sigma)], atol=1e-12)
            assert times[0] == 0 and 2 <= times[-1] / DF.time.max() < 2.2
    with pytest.raises(HaftError, match="1 to 4 subjects, not 5"):
        compare(fits).plot_survival(DF[:5])


def test_a_flat_curve_is_followed_to_its_median():
    ((_, survival),) = curves(compare({"a": FIT}).plot_survival({"x": 12}, ax=pyplot.subplots()[1]))
    assert survival[-1] == pytest.approx(0.5)


def test_the_axis_says_when_survival_is_from_the_first_entry():
    late = haft("Surv(entry, time, status) ~ x", DF[DF.time > 1].assign(entry=1))
    for fit, label in ((FIT, "Survival"), (late, "Survival from time 1")):
        ax = compare({"a": fit}).plot_survival(times=[3, 1, 2], ax=pyplot.subplots()[1])
        assert ax.get_ylabel() == label and curves(ax)[1][0].tolist() == [1, 2, 3]


def test_the_default_average_is_a_difference_with_a_95_percent_interval():
    both = compare({"a": FIT})
    row = both.population_average("quantile", 0.5, by="x", values=[1], versus=0).iloc[0]
    assert row["estimate"] == pytest.approx(np.exp(FIT.beta.sum()) - np.exp(FIT.beta.iloc[0]))
    assert row["upper"] - row["estimate"] == pytest.approx(stats.norm.ppf(0.975) * row["se"])
    with pytest.raises(HaftError, match="by='model' is also a column"):
        both.population_average("quantile", 0.5, by="model")
    with pytest.raises(HaftError, match="takes a dict of named fits"):
        compare([FIT])


@pytest.mark.lifelines
@pytest.mark.parametrize(
    ("terms", "reason"),
    [("x + offset(z / 9)", "cannot take an offset"), ("0 + x", "need an intercept")],
)
@pytest.mark.filterwarnings("ignore:CPH is left out")
def test_a_formula_that_lifelines_cannot_take(terms, reason):
    with pytest.warns(DataWarning, match=f"AFT is left out.*{reason}"):
        assert "AFT" not in haft(S + terms, DF).compare().statistics.index


@pytest.mark.lifelines
def test_the_curves_of_a_users_own_lifelines_fit():
    from lifelines import LogNormalAFTFitter

    theirs = LogNormalAFTFitter()
    with pytest.raises(HaftError, match="LogNormalAFTFitter has not been fitted"):
        compare({"theirs": theirs})
    theirs.fit(DF, "time", "status", formula="x")
    comparison = compare({"theirs": theirs, "Cox": cox(S + "x", DF)})
    ax = comparison.plot_survival({"x": [1.0]}, times=[0, 1, 3], ax=pyplot.subplots()[1])
    expected = stats.norm.sf(np.log([1, 3]), FIT.beta.sum(), np.exp(FIT.gamma.iloc[0] / 2))
    assert_allclose(curves(ax, drawstyle="default"), [[[1, 3], expected]], atol=1e-4)
    assert legend(ax) == ["theirs", "Cox (ends with its data)"]
    assert curves(ax, drawstyle="steps-post")[0][0, -1] == DF.time[DF.time <= 3].max()
    assert remarks(compare({"Cox": cox(S + "x", DF)})) == [REMARKS[1], REMARKS[4]]


def test_an_average_takes_given_and_the_mean():
    both, (mu, slope) = compare({"a": FIT}), FIT.beta
    law = stats.lognorm(np.exp(FIT.gamma.iloc[0] / 2), scale=np.exp(mu + slope * DF.x.to_numpy()))
    found = both.population_average("survival", 3, given=1)["estimate"].item()
    assert found == pytest.approx(np.mean(law.sf(3) / law.sf(1)))
    assert both.population_average("mean")["estimate"].item() == pytest.approx(law.mean().mean())
