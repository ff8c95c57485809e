"""The numbers behind a comparison's figure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.datasets import load_heart
from tests.plots.reading import curves
from tests.support import S, simulate

DF = simulate().assign(w=1 + np.arange(200) % 3, entry=0.7)


def words(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def mean_survival(fit, times, weights=None):
    law = {"lognormal": stats.norm, "weibull": stats.gumbel_l}[fit.dist]
    mu, sigma = (fit.W @ fit.beta).to_numpy(), np.exp(fit.Z @ fit.gamma / 2).to_numpy()
    with np.errstate(divide="ignore"):
        return np.average(law.sf((np.log(times)[:, None] - mu) / sigma), 1, weights)


def test_mean_curves_over_kaplan_meier():
    fits = {d: haft(S + "x + g | x", DF, dist=d, weights="w") for d in ("lognormal", "weibull")}
    ax = haftreg.compare(fits).plot_survival()
    assert words(ax) == ["Kaplan-Meier", "lognormal", "weibull", "beyond the follow-up"]
    observed, *fitted = ax.lines
    expected = SurvfuncRight(DF.time, DF.status, freq_weights=DF.w)
    x, y = observed.get_data()
    assert_allclose([y[x == time].min() for time in expected.surv_times], expected.surv_prob)
    for line, fit in zip(fitted, fits.values(), strict=True):
        times, survival = line.get_data()
        assert times[-1] >= 2 * DF.time.max()
        assert_allclose(survival, mean_survival(fit, times, DF.w))
    (shade,) = ax.patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)
    assert corners[:, 0].min() == DF.time.max()


def test_with_delayed_entry_the_curves_start_at_the_first_entry():
    fit = haft("Surv(entry, time, status) ~ x", DF[DF.time > DF.entry])
    times, survival = haftreg.compare({"late": fit}).plot_survival().lines[1].get_data()
    expected = mean_survival(fit, times)
    assert times[0] == DF.entry.min()
    assert_allclose(survival, expected / expected[0])


@pytest.mark.lifelines
@pytest.mark.parametrize("strata", [None, "g"])
def test_the_mean_of_a_cox_fit(strata):
    from lifelines import CoxPHFitter

    theirs = CoxPHFitter().fit(DF, "time", "status", formula="x", strata=strata, weights_col="w")
    ours = haftreg.cox(S + ("x + strata(g)" if strata else "x"), DF, weights="w")
    times, survival = haftreg.compare({"CPH": ours}).plot_survival().lines[1].get_data()
    steps = theirs.predict_survival_function(DF)[DF.index].reindex(times, method="ffill").fillna(1)
    assert times[-1] == DF.time.max()
    assert_allclose(survival, np.average(steps, axis=1, weights=DF.w), atol=1e-5)


def test_subjects_are_named_by_their_covariates():
    fit = haft(S + "x + g", DF)
    comparison = haftreg.compare({"a": fit})
    ax = comparison.plot_survival({"x": 0.0, "g": ["a", "b"], "z": [1, 2]}, times=[1, 3])
    assert words(ax) == ["a", "g = a", "g = b"]
    mu, sigma = fit.beta["Intercept"] + fit.beta["g[T.b]"], np.exp(fit.gamma["Intercept"] / 2)
    assert_allclose(ax.lines[1].get_ydata(), stats.norm.sf(np.log([1, 3]), mu, sigma))
    one = comparison.plot_survival({"x": 0.5, "g": "c"})
    assert one.get_legend().get_title().get_text() == "x = 0.5, g = c"
    assert words(one) == ["a", "beyond the follow-up"]


def test_models_that_have_no_mean_curve():
    fit = haft(S + "x", DF)
    fit.save("model.json")
    saved = haftreg.load("model.json")
    with pytest.warns(DataWarning, match="saved is left out"):
        assert "saved" not in words(haftreg.compare({"saved": saved, "a": fit}).plot_survival())
    with pytest.raises(HaftError, match="None of these models holds its rows"):
        haftreg.compare({"saved": saved}).plot_survival()
    with pytest.warns(DataWarning, match="different rows"):
        unlike = haftreg.compare({"a": fit, "b": haft(S + "x", DF[9:])})
    with pytest.raises(HaftError, match="no one nonparametric curve"):
        unlike.plot_survival()
    changing = haft("Surv(start, stop, event) ~ transplant", load_heart(), id="id")
    with pytest.raises(HaftError, match="not available for a model with id="):
        haftreg.compare({"a": changing}).plot_survival()


@pytest.mark.lifelines
def test_a_cox_curve_starts_at_one_and_steps_as_breslow_has_it():
    fit = haftreg.cox(S + "x", DF)
    ax = haftreg.compare({"Cox": fit}).plot_survival({"x": [0.5]})
    times, survival = ax.lines[0].get_data()
    slope, events = fit.params.iloc[0], DF.time[DF.status == 1].to_numpy()
    jumps = 1 / ((DF.time.to_numpy() >= events[:, None]) @ np.exp(slope * (DF.x - 0.5)).to_numpy())
    assert survival[0] == 1
    assert_allclose(survival, np.exp(-((times[:, None] >= events) @ jumps)))


@pytest.mark.lifelines
@pytest.mark.parametrize("terms", ["x", "x + strata(g)", "1"])
@pytest.mark.usefixtures("no_layout")
def test_a_cox_curve_of_rows_cut_in_two_is_that_of_the_whole_rows(terms):
    early, late = DF.assign(entry=0.0, time=DF.time / 2, status=0), DF.assign(entry=DF.time / 2)
    cut = haftreg.cox(f"Surv(entry, time, status) ~ {terms}", pd.concat([early, late]), weights="w")
    whole = haftreg.cox(S + terms, DF, weights="w")
    subjects, at = pd.DataFrame({"x": [0.5, -1], "g": ["c", "a"]}), np.linspace(0, 8, 41)

    def survival(fit, newdata):
        lines = haftreg.compare({"Cox": fit}).plot_survival(newdata, times=at).lines
        steps = [line.get_data() for line in lines if line.get_drawstyle() == "steps-post"]
        return [y[np.searchsorted(x, at, side="right") - 1] for x, y in steps]

    for newdata, n_curves in ((None, 1), (subjects, 2)):
        assert len(survival(cut, newdata)) == n_curves
        assert_allclose(survival(cut, newdata), survival(whole, newdata), rtol=1e-6)


@pytest.mark.lifelines
def test_a_users_cox_fit_with_delayed_entry_is_refused_by_name():
    from lifelines import CoxPHFitter

    df = DF.assign(entry=DF.time / 2)
    theirs = CoxPHFitter().fit(df, "time", "status", formula="x", entry_col="entry")
    with pytest.raises(HaftError, match="mine is a lifelines Cox fit with delayed entry"):
        haftreg.compare({"mine": theirs}).plot_survival({"x": 0.0})


def test_each_arm_has_its_kaplan_meier_curve_and_the_mean_of_its_own_rows():
    # The second fit has its rows in another order, and neither model has the arm as a term.
    fits = {
        "lognormal": haft(S + "x | x", DF, weights="w"),
        "weibull": haft(S + "x", DF[::-1], dist="weibull", weights="w"),
    }
    ax = haftreg.compare(fits).plot_survival(by="g")
    assert words(ax) == ["g = a", "g = b", "g = c", "Kaplan-Meier", *fits, "beyond the follow-up"]
    keys = dict(zip(words(ax), ax.get_legend().legend_handles, strict=True))
    for g, rows in DF.groupby("g"):
        colour = keys[f"g = {g}"].get_color()
        ((x, y),) = curves(ax, color=colour, linewidth=3)
        expected = stats.ecdf(
            stats.CensoredData.right_censored(
                rows.time.repeat(rows.w), rows.status.repeat(rows.w) == 0
            )
        ).sf
        events = rows.time[rows.status == 1]
        assert_allclose(
            [y[x == time].min() for time in events], expected.evaluate(events), atol=1e-12
        )
        for name, fit in fits.items():
            style = {"color": colour, "linestyle": keys[name].get_linestyle(), "linewidth": 1.3}
            ((times, survival),) = curves(ax, **style)
            weights = (DF.w * (DF.g == g))[fit.W.index]
            assert_allclose(survival, mean_survival(fit, times, weights))


def test_with_delayed_entry_each_arm_starts_at_its_own_first_entry():
    df = DF[DF.time > 1].assign(entry=lambda d: np.where(d.g == "a", 0.5, 1))
    fit = haft("Surv(entry, time, status) ~ x", df)
    ax = haftreg.compare({"late": fit}).plot_survival(by="g")
    assert ax.get_ylabel() == "Survival from each group's first entry"
    for (times, survival), g, entry in zip(
        curves(ax, linewidth=1.3), "abc", [0.5, 1, 1], strict=True
    ):
        expected = mean_survival(fit, times, df.g == g)
        assert times[0] == entry
        assert_allclose(survival, expected / expected[0])


@pytest.mark.lifelines
def test_an_arm_of_a_cox_fit():
    from lifelines import CoxPHFitter

    theirs = CoxPHFitter().fit(DF, "time", "status", formula="x", strata="g")
    ax = haftreg.compare({"CPH": haftreg.cox(S + "x + strata(g)", DF)}).plot_survival(by="w")
    for (times, survival), (_, rows) in zip(
        curves(ax, linewidth=1.3), DF.groupby("w"), strict=True
    ):
        steps = theirs.predict_survival_function(rows).reindex(times, method="ffill").fillna(1)
        assert times[-1] == rows.time.max()
        assert_allclose(survival, steps.mean(axis=1), atol=1e-5)


def test_what_by_refuses():
    fit = haft(S + "x", DF)
    both = haftreg.compare({"a": fit, "b": haft(S + "x", DF.assign(g=np.roll(DF.g, 1)))})
    for arguments, message in (
        ({"by": "g"}, "other groups in the data of b than in those of a"),
        ({"by": "x"}, "1 to 10 groups, not 200"),
        ({"by": "arm"}, "arm"),
        ({"by": "w", "newdata": {"x": 0}}, "does not go with `newdata`"),
        ({"newdata": "g"}, "by='g'"),
    ):
        with pytest.raises(HaftError, match=message):
            both.plot_survival(**arguments)


@pytest.mark.lifelines
def test_a_users_cox_fit_is_drawn_as_ours_is():
    from lifelines import CoxPHFitter

    fits = {
        "ours": haftreg.cox(S + "x", DF),
        "theirs": CoxPHFitter().fit(DF, "time", "status", formula="x"),
    }
    at = np.linspace(0, 8, 41)
    ours, theirs = curves(haftreg.compare(fits).plot_survival({"x": [0.5]}, times=at))
    heights = [y[np.searchsorted(x, at, side="right") - 1] for x, y in (ours, theirs)]
    assert heights[0][-1] < 0.5
    assert_allclose(*heights, rtol=1e-4)
