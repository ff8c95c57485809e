"""Predicted and averaged incidences, and their errors."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from haftreg import DataError, DataWarning, HaftError, competing, haft
from tests.support import REFERENCE, gradient

PEOPLE = pd.DataFrame({"age": [70, 70], "sex": ["F", "M"]}, index=["her", "him"])
COLUMNS = ["estimate", "se", "lower", "upper"]


def exponential_incidences(betas, x, time):
    """Both causes' closed form, from their coefficients end to end."""
    rates = np.exp(-betas.reshape(2, -1) @ x.T)
    return rates / rates.sum(axis=0) * -np.expm1(-rates.sum(axis=0) * time)


def errors(function, betas, covariance):
    slopes = gradient(function, betas, step=1e-5)
    return np.sqrt(np.einsum("ka,ab,kb->k", slopes, covariance, slopes))


def test_mgus2_against_r(risks):
    reference = json.loads((REFERENCE / "mgus2_incidence.json").read_text())
    expected = pd.DataFrame(reference["cif"]).sort_values(["cause", "sex", "time"])
    found = risks.predict_incidence(PEOPLE, [120, 240])
    assert found.columns.tolist() == ["cause", "time", *COLUMNS]
    assert found.cause.tolist() == ["progression"] * 4 + ["death"] * 4
    assert found.index.tolist() == ["her", "her", "him", "him"] * 2
    assert_allclose(found.time, expected.time)
    assert_allclose(found.estimate, expected.cif, rtol=0, atol=1e-8)
    assert_allclose(found.se, expected.se_delta, rtol=0, atol=1e-8)
    assert_allclose(found.estimate, expected.flexsurv_pmatrix_fs, rtol=0, atol=1e-5)
    reach = stats.norm.ppf(0.975) * expected.se_delta / (expected.cif * (1 - expected.cif))
    assert_allclose(found.lower, special.expit(special.logit(expected.cif) - reach), atol=1e-7)
    assert_allclose(found.upper, special.expit(special.logit(expected.cif) + reach), atol=1e-7)
    assert risks.llf == pytest.approx(reference["loglik"], abs=1e-5)
    assert risks.aic == pytest.approx(2 * 8 - 2 * reference["loglik"], abs=1e-5)


@pytest.mark.parametrize("given", [None, 0.5])
def test_three_fitted_families_sum_to_one(given):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 1500)
    latent = [
        np.where(rng.random(1500) < 0.5, np.inf, rng.exponential(size=1500) ** 2),
        np.exp(2 + np.exp(1.5 * x - 0.7) * rng.normal(size=1500)),
        np.exp(3 + x) * rng.gamma(2, size=1500),
    ]
    data = pd.DataFrame({"x": x, "t": np.min(latent, axis=0), "k": np.argmin(latent, axis=0)})
    fits = {
        0: haft("Surv(t, k == 0) ~ 1 | cure ~ x", data, dist="weibull"),
        1: haft("Surv(t, k == 1) ~ x | x", data),
        2: haft("Surv(t, k == 2) ~ x | shape ~ x", data, dist="gengamma"),
    }
    new, times = {"x": [-1.7, 0, 1.7]}, [0, 1e-9, 1, 7, 1e6]
    sigma = fits[1].predict_parameters(new)["scale"]
    assert sigma.min() < 0.05 and sigma.max() > 5
    assert fits[0].predict_hazard(new, 0).estimate.eq(np.inf).all()
    found = competing(fits).predict_incidence(new, times, given=given)
    alive = np.prod(
        [f.predict_survival(new, times, given=given).estimate for f in fits.values()], 0
    )
    total = sum(found.estimate[found.cause == k].to_numpy() for k in fits)
    assert_allclose(total + alive, 1, rtol=0, atol=1e-9)
    assert found.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert (found.loc[found.time == 0, COLUMNS] == 0).all(axis=None)


def test_given_is_a_ratio_of_unconditional_chances(risks):
    plain = risks.predict_incidence(PEOPLE, [30, 60, 200]).estimate.to_numpy().reshape(2, 2, 3)
    before = np.array([plain[:, 0, 0], plain[:, 1, 1]]).T
    found = risks.predict_incidence(PEOPLE, 200, given=[30, 60]).estimate
    assert_allclose(found, ((plain[:, :, 2] - before) / (1 - before.sum(axis=0))).ravel())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"robust": True},
        {"cluster": "dxyr"},
        {"cluster": "dxyr", "weights": "w"},
    ],
    ids=str,
)
def test_errors_against_exponentials_worked_by_hand(mgus, fit_both, options):
    fits = fit_both(times="entry, ptime", dist="exponential", **options)
    betas = np.concatenate([fit.params for fit in fits.values()])
    x = np.column_stack([np.ones(len(mgus)), mgus.age, mgus.sex == "M"])
    w = mgus.w.to_numpy() if "weights" in options else np.ones(len(mgus))
    covariance, moves = np.zeros((6, 6)), []
    for k, own in enumerate([slice(3), slice(3, 6)], start=1):
        exposure = (mgus.ptime - mgus.entry).to_numpy() * np.exp(-x @ betas[own])
        covariance[own, own] = np.linalg.inv((x.T * w * exposure) @ x)
        scores = x * (w * (exposure - (mgus.cause == k).to_numpy()))[:, None]
        moves.append(scores @ covariance[own, own])
    if options.keys() - {"weights"}:
        totals = pd.DataFrame(np.hstack(moves)).groupby(mgus[options.get("cluster", "id")]).sum()
        covariance = totals.T.to_numpy() @ totals.to_numpy()
        assert_allclose(np.sqrt(covariance.diagonal())[3:], fits["death"].bse, rtol=1e-6)

    def hers(betas):
        return exponential_incidences(betas, np.array([1, 70, 0]), 120)

    def difference(betas):
        men, women = (np.column_stack([x[:, :2], np.full(len(x), male)]) for male in (1, 0))
        change = exponential_incidences(betas, men, 120) - exponential_incidences(betas, women, 120)
        return change @ w / w.sum()

    risks = competing(fits)
    averaged = risks.population_average(120, by="sex", versus="F")
    for found, function in (risks.predict_incidence(PEOPLE[:1], 120), hers), (averaged, difference):
        assert_allclose(found.estimate, function(betas), rtol=1e-8)
        assert_allclose(found.se, errors(function, betas, covariance), rtol=1e-6)
    assert averaged.columns.tolist() == ["cause", "sex", "time", *COLUMNS]
    assert_allclose(averaged.upper, averaged.estimate + stats.norm.ppf(0.975) * averaged.se)


def test_clustered_errors_of_a_lone_cause_are_those_of_its_survival(mgus):
    """Far from the data one cause has no chance, so the other's incidence is its 1 - S."""
    rare = haft("Surv(ptime, cause == 1) ~ offset(far)", mgus.assign(far=0), cluster="dxyr")
    death = haft("Surv(ptime, cause == 2) ~ age | sex", mgus, dist="gengamma", cluster="dxyr")
    new = PEOPLE.assign(far=100)
    found = competing({"rare": rare, "death": death}).predict_incidence(new, 120)[2:]
    alone = death.predict_survival(new, 120)
    assert_allclose(found.estimate, 1 - alone.estimate, rtol=1e-9)
    assert_allclose(found.se, alone.se, rtol=1e-6)


def test_reml_takes_the_fewest_degrees_of_freedom(mgus, fit_both):
    fits = fit_both("age", mgus[:200], dist="lognormal", reml=True)
    df = min(fit.df_resid for fit in fits.values())
    assert df < max(fit.df_resid for fit in fits.values()) < np.inf
    found = competing(fits).predict_incidence({"age": 70}, 120, level=0.9)
    reach = stats.t(df).ppf(0.95) * found.se / (found.estimate * (1 - found.estimate))
    assert_allclose(found.upper, special.expit(special.logit(found.estimate) + reach))


def test_negative_times_are_for_the_natural_scale_alone(fits, fit_both):
    natural = fit_both(dist="gaussian")
    found = competing(natural).predict_incidence(PEOPLE[:1], -10)
    alive = np.prod([fit.predict_survival(PEOPLE[:1], -10).estimate for fit in natural.values()])
    assert found.estimate.sum() == pytest.approx(1 - alive, rel=1e-9)
    mixed = competing({"progression": natural["progression"], "death": fits["death"]})
    early = 1 - natural["progression"].predict_survival(PEOPLE[:1], 0).estimate.iloc[0]
    assert_allclose(mixed.predict_incidence(PEOPLE[:1], 0).estimate, [early, 0])
    with pytest.raises(DataError, match="not negative"):
        mixed.predict_incidence(PEOPLE, -10)


@pytest.fixture(scope="module")
def own_columns(mgus):
    return competing(
        {
            "progression": haft("Surv(ptime, cause == 1) ~ sex", mgus),
            "death": haft("Surv(ptime, cause == 2) ~ age", mgus, dist="weibull"),
        }
    )


def test_a_row_that_one_cause_cannot_use_is_missing_for_all(own_columns):
    new = pd.DataFrame({"age": [np.nan, 60, 70, 80], "sex": ["F", "M", None, "F"]})
    found = own_columns.predict_incidence(new, 100, given=[1, 2, 3, 4])
    assert found.loc[[0, 2], COLUMNS].isna().all(axis=None)
    alone = own_columns.predict_incidence(new.loc[[1, 3]], 100, given=[2, 4])
    pd.testing.assert_frame_equal(found.dropna(), alone)
    assert own_columns.predict_incidence(new[:1], 100).estimate.isna().all()
    with pytest.warns(DataWarning, match="leaves out 2 rows"):
        averaged = own_columns.population_average(100, data=new)
    pd.testing.assert_frame_equal(averaged, own_columns.population_average(100, data=new.dropna()))


def test_averages_at_values_of_a_column_that_one_cause_uses(own_columns, mgus):
    found = own_columns.population_average([60, 120], by="age", values=[50, 80])
    for age in 50, 80:
        each = own_columns.predict_incidence(mgus.assign(age=age), [60, 120])
        means = each.groupby(["cause", "time"], sort=False).estimate.mean()
        assert_allclose(found.estimate[found.age == age], means)
    with pytest.raises(HaftError, match="also a column of the result"):
        own_columns.population_average(60, by="cause")
    with pytest.raises(DataError, match="not among the model's columns"):
        own_columns.population_average(60, by="hgb")


def test_an_aliased_coefficient_that_is_needed_gives_nan(mgus, fits):
    data = mgus.assign(twice=2 * mgus.age)
    with pytest.warns(DataWarning, match="Aliased"):
        aliased = haft("Surv(ptime, cause == 2) ~ age + twice", data)
    risks = competing({**fits, "death": aliased})
    assert risks.population_average(60, data=data[:5]).se.gt(0).all()
    with pytest.warns(DataWarning, match="aliased"):
        found = risks.population_average(60, by="twice", values=[140], data=data[:50])
    assert found[COLUMNS].isna().all(axis=None)


def test_what_cannot_be_integrated_is_nan_with_a_warning(risks):
    with pytest.warns(DataWarning, match=r"NaN for 1 row \(index 1\)"):
        found = risks.predict_incidence({"age": [70, 1e5], "sex": "F"}, 120, given=60)
    assert found.estimate.isna().tolist() == [False, True] * 2


def test_memory_grows_with_the_answer_alone(risks, mgus):
    def beyond_the_answer(n):
        tracemalloc.start()
        answer = risks.predict_incidence(mgus[:n], np.linspace(2, 400, 100))
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(answer) == 2 * n * 100
        return peak - kept

    assert beyond_the_answer(1200) < 1.2 * beyond_the_answer(400)
