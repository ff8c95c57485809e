"""What users ask of a flexible fit, and what a fit with a fixed law tells them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from haftreg.diagnostics.folds import held_out
from haftreg.inference.family import family_p_value
from haftreg.selection.refitting import Refitter
from haftreg.simulation.wrong_family import Setting, laws_table, to_markdown
from tests.flexible.separate_law import SeparateLaw
from tests.independent import hessian, make_case
from tests.laws import QUICK_LAWS
from tests.report.reading import numbers_of, prose
from tests.support import S, gradient

COLON, TERMS = load_colon(), S + "rx + nodes | rx"


def sample(errors, n=600, seed=1):
    return Setting(errors, n).sample(np.random.default_rng(seed))


@pytest.fixture(scope="module")
def weibull():
    own = haft(TERMS, COLON, dist="weibull")
    return own, own.update(flexible=True)


def test_on_colon_three_families_bend_to_one_answer():
    aics = []
    for dist in ("lognormal", "weibull", "loglogistic"):
        both = haft(TERMS, COLON, dist=dist).compare_families([dist, "flexible"])
        own, flexible = both.statistics["aic"]
        assert flexible < own
        aics.append(flexible)
        late = both.population_average("survival", 20 * 365.25)["estimate"].iloc[1]
        assert late == pytest.approx(0.25, abs=0.005)
    assert np.ptp(aics) < 4


def test_where_the_family_fits_the_answer_is_its_own():
    own = haft(S + "x + g | x", sample("normal"))
    fit = own.update(flexible=True)
    assert fit.converged and 0 <= fit.edf.item() < 1e-4
    assert_allclose(fit.params[:5], own.params, atol=1e-5)
    assert_allclose(fit.bse[:5], own.bse, rtol=1e-4)
    assert haftreg.anova(own, fit)["p"].iloc[1] > 0.99
    assert "reject" not in prose(own.summary()) + str(own.heteroscedasticity_test())


def test_the_summary_gives_the_edf_and_what_a_ratio_is_of(weibull):
    _, fit = weibull
    text = prose(fit.summary())
    assert "flexible[" not in text and "Weibull shape" not in text and "reject" not in text
    assert numbers_of(fit.summary(), "text", "flexible")[0] == round(fit.edf.item(), 2)
    # The stated quantile of a subject is exp(mu), so its ratios are the time ratios.
    level = 1 - fit.predict_survival(COLON[:1], np.exp(fit.W @ fit.beta)[0])["estimate"].item()
    assert f"estimates as {100 * level:.1f}%" in text
    ratio = fit.contrast({"rx": "Lev", "nodes": 1}, {"rx": "Obs", "nodes": 1}, at=level)
    assert ratio["estimate"].item() == pytest.approx(np.exp(fit.beta["rx[T.Lev]"]))


def test_anova_tests_the_family_and_refuses_another(weibull):
    own, fit = weibull
    row = haftreg.anova(fit, own).loc["rx + nodes | rx (weibull, flexible)"]
    lr, df = 2 * (fit.llf - own.llf), fit.n_params - 7
    assert_allclose(row[["lr", "df", "p"]], [lr, df, stats.chi2.sf(lr, df)])
    with pytest.raises(HaftError, match="families differ"):
        haftreg.anova(own.update(dist="lognormal"), fit)


def test_a_search_and_a_saved_file_keep_the_law(weibull):
    own, fit = weibull
    chosen = fit.step("obstruct", max_steps=1)
    assert chosen.steps["aic"].item() == pytest.approx(fit.update(". ~ . + obstruct").aic)
    for each in (own, chosen):
        each.save("model.json")
        loaded = haftreg.load("model.json")
        assert str(loaded) == str(each)
        assert loaded.predict_quantile(COLON[:3], 0.8).equals(each.predict_quantile(COLON[:3], 0.8))


def test_a_held_out_row_is_scored_by_its_own_folds_law():
    df = sample("two peaks", 300).assign(half=lambda d: d.index % 2)
    fit = haft(S + "x + g | x", df, flexible=True)
    tests = [np.flatnonzero(df.half == k) for k in (0, 1)]
    found = held_out(Refitter.of(fit._model, ""), tests).predictors
    refit = haft(S + "x + g | x", df[df.half == 0], flexible=True)
    assert refit._model.estimate.anchor == fit._model.estimate.anchor
    assert_allclose([found[f"shape[{j}]"][-1] for j in range(19)], refit.params["shape"], atol=1e-3)


def test_the_limit_of_survival_does_not_open_up_near_time_zero(weibull):
    lower = weibull[1].predict_survival(COLON[:1], [1e-8, 1e-3, 1, 30])["lower"]
    assert lower.min() > 0.99


def test_a_rejected_family_is_named_where_it_matters(weibull):
    own, _ = weibull
    for text in (prose(own.summary()), prose(own.heteroscedasticity_test())):
        assert "The data reject the family, dist='weibull'" in text and "flexible=True" in text
    assert "flexible=True in place of reml=True" in prose(own.update(reml=True).summary())
    assert "reject" in prose(own.update(robust=True).summary())
    assert "reject" not in prose(own.update("cure ~ 1").summary())


def test_the_familys_test_is_the_score_test_of_the_separate_law():
    case = make_case(n=300)
    case.data["x"], case.data["z"] = np.sin(1.5 * case.data.x), np.cos(1.5 * case.data.x)
    fit = case.fit("x | z")
    G = stats.norm.cdf(np.linspace(*stats.norm.ppf([0.001, 0.999]), 20))

    def loglik(b):
        law = SeparateLaw(
            QUICK_LAWS["lognormal"], np.diff(b[4] * G + b[5] * G**2 + b[6] * G**3), 0.0
        )
        predictors = {"location": fit.W.to_numpy() @ b[:2], "scale": fit.Z.to_numpy() @ b[2:4]}
        return case.logliks(predictors, law).sum()

    b = np.append(fit.params, np.zeros(3))
    score = gradient(loglik, b)
    statistic = score @ np.linalg.solve(-hessian(loglik, b, 1e-3), score)
    assert family_p_value(fit._model) == pytest.approx(stats.chi2.sf(statistic, 3), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dist": "exponential"}, "flexible=True and dist='exponential'"),
        ({"method": "ecm"}, "method='ecm' and flexible=True"),
        ({"dist": "flexible"}, "name a family and pass flexible=True"),
    ],
)
def test_what_cannot_be_bent_is_refused_by_name(options, words):
    with pytest.raises(HaftError, match=words):
        haft(S + "rx", COLON, flexible=True, **options)


def test_the_figure_needs_a_flexible_law(weibull):
    with pytest.raises(HaftError, match=r"update\(flexible=True\)"):
        weibull[0].plot.errors()


def test_rounded_times_get_advice():
    with pytest.warns(ConvergenceWarning, match="give heavily tied times as intervals"):
        haft(S + "1", COLON.assign(time=np.ceil(COLON.time / 1000)), flexible=True)
    with pytest.warns(DataWarning, match="only 16 distinct times"):
        haft(S + "rx + nodes", COLON.assign(time=np.ceil(COLON.time / 182)), flexible=True)


def test_flexible_intervals_cover_where_the_familys_do_not():
    table = laws_table([Setting("extreme value", 600)], 20, 1, 1)
    own, flexible = table.iloc[0], table.iloc[1]
    assert own["covered 0.9"] < 0.3 and own["remark"] == 1
    assert flexible.filter(like="covered").mean() > 0.85 and flexible["failed"] == 0
    assert f"| extreme value | 600 | {100 * own['covered 0.1']:.1f}, " in to_markdown(table)
