"""Which fits can be combined: fresh ones, loaded ones and failed ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, HaftError, competing, haft

DEATH = "Surv(ptime, cause == 2) ~ age"
HER = {"age": 70, "sex": "F"}


def reloaded(fit):
    fit.save("fit.json")
    return haftreg.load("fit.json")


@pytest.mark.parametrize(
    ("formula", "options", "with_rows", "loaded"),
    [
        (
            f"{DEATH} + hgb",
            {},
            r"only the first has 13 rows \(index .*dropna\(subset=\['age', 'sex', 'hgb'\]\)",
            "different rows: they have 1,384 and 1,371",
        ),
        ("Surv(futime, cause == 2) ~ age", {}, "different times in 106 rows", "different times"),
        ("Surv(entry, ptime, cause == 2) ~ age", {}, "different entry times", "different times"),
        (DEATH, {"weights": "w"}, "different weights in 1,384 rows", "different total weights"),
        ("Surv(ptime, pstat) ~ 1", {}, r"both have an event in 115 rows \(index", "same events"),
        (DEATH, {"robust": True}, "model-based, and robust", "model-based, and robust"),
        (DEATH, {"cluster": "dxyr"}, "and from 3. clusters", "and from 3. clusters"),
    ],
)
def test_fits_that_disagree(mgus, fits, formula, options, with_rows, loaded):
    first, second = fits["progression"], haft(formula, mgus, **options)
    with pytest.raises(HaftError, match=f"The fits 'a' and 'b' .*{with_rows}"):
        competing({"a": first, "b": second})
    with pytest.raises(HaftError, match=f"The fits 'a' and 'b' .*{loaded}"):
        competing({"a": first, "b": reloaded(second)})


def test_rows_in_another_order(mgus, fits):
    with pytest.raises(DataError, match="different orders"):
        competing({**fits, "death": haft(DEATH, mgus[::-1])})


def test_entry_at_zero_is_no_delayed_entry(mgus, fits, risks):
    death = haft("Surv(zero, ptime, cause == 2) ~ age + sex", mgus.assign(zero=0), dist="weibull")
    for fit in death, reloaded(death):
        assert competing({**fits, "death": fit}).llf == pytest.approx(risks.llf)


def test_clusters_must_group_the_rows_alike(mgus):
    first = haft("Surv(ptime, cause == 1) ~ age", mgus, cluster=mgus.id % 50)
    competing({"a": first, "b": haft(DEATH, mgus, cluster=(-(mgus.id % 50)).astype(str))})
    with pytest.raises(DataError, match="different clusters in"):
        competing({"a": first, "b": haft(DEATH, mgus, cluster=mgus.id // 2 % 50)})


def test_too_many_events_in_loaded_fits(mgus, fits):
    everyone = reloaded(haft("Surv(ptime, cause != 1) ~ age", mgus))
    with pytest.raises(DataError, match="2,129 events in 1,384 rows"):
        competing({"a": everyone, "b": fits["death"]})


def test_other_censoring(mgus, fits):
    left = haft("Surv(ptime, cause == 2, type='left') ~ age", mgus)
    with pytest.raises(DataError, match="'death' has left- or interval-censored rows: 524 rows"):
        competing({**fits, "death": left})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_random_intercept_is_refused(mgus, fit_both):
    fits = fit_both("1", mgus[:300])
    fits["death"] = fits["death"].update(". ~ (1 | dxyr)")
    with pytest.raises(HaftError, match=r"'death' .* competing\(\) .* a random intercept"):
        competing(fits)


def test_subjects_with_several_rows_are_refused(mgus, fits):
    by_subject = haft("Surv(zero, ptime, cause == 2) ~ age", mgus.assign(zero=0), id="id")
    with pytest.raises(HaftError, match=r"'death' .* competing\(\) .* id="):
        competing({**fits, "death": by_subject})


def test_arguments(fits):
    for bad in list(fits.values()), {"death": fits["death"]}:
        with pytest.raises(HaftError, match="two or more causes"):
            competing(bad)
    with pytest.raises(HaftError, match="'other' is a str"):
        competing({**fits, "other": "text"})
    with pytest.raises(HaftError, match="print differently"):
        competing({1: fits["progression"], "1": fits["death"]})


def test_loaded_models_predict(mgus, fits, risks):
    loaded = competing({name: reloaded(fit) for name, fit in fits.items()})
    pd.testing.assert_frame_equal(loaded.predict_incidence(HER), risks.predict_incidence(HER))
    pd.testing.assert_frame_equal(
        loaded.population_average(60, by="sex", data=mgus), risks.population_average(60, by="sex")
    )
    assert "only counts and totals" in loaded.summary().to_markdown()
    for call in loaded.plot_incidence, lambda: loaded.population_average(60):
        with pytest.raises(HaftError, match="needs the fitted rows"):
            call()


def test_loaded_clusters_warn_that_the_covariance_is_missing(fit_both):
    fits = fit_both(cluster="dxyr")
    whole = competing(fits).predict_incidence(HER, 240)
    loaded = competing({**fits, "death": reloaded(fits["death"])})
    with pytest.warns(DataWarning, match=r"saved model \('death'\).* take the fits as independent"):
        found = loaded.predict_incidence(HER, 240)
    np.testing.assert_allclose(found.estimate, whole.estimate)
    assert not np.allclose(found.se, whole.se, rtol=0.01)


def test_a_model_from_the_first_release_has_no_totals(fits):
    model = reloaded(fits["death"])._model
    old = haftreg.HAFTResult(
        replace(model, sample_summary=replace(model.sample_summary, checksums={}))
    )
    with pytest.warns(DataWarning, match="times of 'death' cannot be checked"):
        competing({**fits, "death": old})


@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_a_failed_fit_warns_everywhere(mgus, options):
    data = mgus[:200].assign(spared=mgus.cause[:200] == 0)
    with pytest.warns(ConvergenceWarning):
        failed = haft("Surv(ptime, cause == 2) ~ spared", data, **options)
    fits = {"progression": haft("Surv(ptime, cause == 1) ~ 1", data, **options), "death": failed}
    with pytest.warns(ConvergenceWarning, match="'death' did not converge"):
        risks = competing(fits)
    for call in (
        lambda: risks.predict_incidence({"spared": True}, 60),
        lambda: risks.population_average(60),
        risks.plot_incidence,
        risks.summary,
    ):
        with pytest.warns(ConvergenceWarning, match="'death' did not converge"):
            shown = call()
    assert "death did not converge" in repr(shown)


def test_a_status_with_three_values_points_here(mgus):
    with pytest.raises(DataError, match=r"haftreg\.competing"):
        haft("Surv(ptime, cause) ~ age", mgus)
