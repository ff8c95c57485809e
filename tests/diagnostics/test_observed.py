"""The distribution of the observed time, its residuals, and the goodness of fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from haftreg import ConvergenceWarning, DataError, DataWarning, haft
from haftreg.datasets import load_colon
from haftreg.diagnostics.observed import ObservedTime
from haftreg.distributions.predictors import Distributions
from tests.support import LAWS, S, assert_same_fit, family, fit_visits, fixed_family, simulate

PLAIN = {
    # The log density and log survival as scalar functions, quick enough for QUADPACK.
    "lognormal": (lambda r: -r * r / 2 - np.log(2 * np.pi) / 2, lambda r: special.log_ndtr(-r)),
    "weibull": (lambda r: r - np.exp(r), lambda r: -np.exp(r)),
    "loglogistic": (
        lambda r: special.log_expit(r) + special.log_expit(-r),
        lambda r: special.log_expit(-r),
    ),
    "logt": (
        lambda r: np.log(12) - 2.5 * np.log(4 + r * r),
        lambda r: np.log(special.stdtr(4, -r)),
    ),
}


def laws(dist, mu, sigma):
    return Distributions(
        fixed_family(dist), {"location": np.array([float(mu)]), "scale": np.log([sigma**2])}
    )


def log_integral(dist, own, other, low, high, tilt=0):
    """Integrate own density x other survival x time^tilt by QUADPACK, between many breaks."""
    density, survival = PLAIN[dist]

    def log_f(y):
        return (
            density((y - own[0]) / own[1])
            - np.log(own[1])
            + survival((y - other[0]) / other[1])
            + tilt * y
        )

    steps = np.outer([-1, 1], 4.0 ** np.arange(-4, 6)).ravel()
    anchors = [
        own,
        other,
        *((end, min(own[1], other[1])) for end in (low, high) if np.isfinite(end)),
    ]
    cuts = np.unique(
        np.clip([-np.inf, np.inf, *(m + s * k for m, s in anchors for k in steps)], low, high)
    )
    with np.errstate(all="ignore"):
        top = np.nanmax(log_f(np.linspace(cuts[1:-2], cuts[2:-1], 50)))
        parts = [
            integrate.quad(
                lambda y: np.exp(log_f(y) - top), a, b, epsabs=1e-15, epsrel=1e-10, full_output=True
            )[0]
            for a, b in zip(cuts, cuts[1:], strict=False)  # noqa: RUF007
        ]
    return top + np.log(sum(parts))


def normal_score(dist, own, other, y):
    below, above = (
        log_integral(dist, own, other, -np.inf, y),
        log_integral(dist, own, other, y, np.inf),
    )
    return np.sign(below - above) * -special.ndtri_exp(
        min(below, above) - np.logaddexp(below, above)
    )


@pytest.mark.parametrize("dist", PLAIN)
@pytest.mark.parametrize(
    ("other", "y"),
    [
        ((0.5, 0.8), 0.2),
        ((1, 0.01), 0.99),
        ((1, 0.01), 1.06),
        ((1, 0.01), -25),
        ((0, 50), 6),
        ((-6, 0.2), -6.1),
        ((9, 1e-4), 3),
    ],
)
def test_against_adaptive_quadrature(dist, other, y):
    own = (0.0, 1.0)
    observed = ObservedTime(laws(dist, *own), laws(dist, *other), np.array([float(y)]))
    total = log_integral(dist, own, other, -np.inf, np.inf)
    with np.errstate(all="ignore"):
        assert observed.normal_score()[0] == pytest.approx(
            normal_score(dist, own, other, y), abs=1e-7
        )
        density = PLAIN[dist][0](y) + PLAIN[dist][1]((y - other[0]) / other[1])
        assert observed.log_density()[0] == pytest.approx(density - total, abs=1e-7)
        for q in (0.025, 0.975):
            below = log_integral(dist, own, other, -np.inf, np.log(observed.quantile(q)[0]))
            assert np.exp(below - total) == pytest.approx(q, abs=1e-8)
        mean = (
            np.inf
            if dist == "logt"
            else np.exp(log_integral(dist, own, other, -np.inf, np.inf, 1) - total)
        )
        assert observed.mean()[0] == pytest.approx(mean, rel=1e-7)


def test_the_mean_on_the_natural_scale():
    observed = ObservedTime(laws("gaussian", 1, 2), laws("gaussian", 1, 2), np.zeros(1))
    with np.errstate(all="ignore"):
        assert observed.mean()[0] == pytest.approx(1 - 2 / np.sqrt(np.pi))  # The smaller of two.


def test_the_extreme_residuals_of_the_colon_trial():
    df = load_colon()
    fit = haft(S + "rx + nodes | rx", df)
    censoring = fit.censoring_model("age | sex")
    assert_same_fit(censoring, haft("Surv(time, 1 - status) ~ age | sex", df))
    found = fit.residuals("observed", censoring=censoring)
    assert found.equals(fit.residuals("observed", censoring="age | sex"))
    laws = [model.predict_parameters().to_numpy() for model in (censoring, fit)]
    for i in found.sort_values().index[[0, 1, 2, 444, -3, -2, -1]]:
        own, other = laws[df.status[i]][i], laws[1 - df.status[i]][i]
        assert found[i] == pytest.approx(
            normal_score("lognormal", own, other, np.log(df.time[i])), abs=1e-7
        )


def test_normal_under_the_right_models_alone():
    x, a, b = np.random.default_rng(1).normal(size=(3, 4000))
    time, end = np.exp(x + np.exp(0.5 * x) * a), np.exp(0.5 + 0.5 * x + 0.4 * b)
    df = pd.DataFrame({"time": np.minimum(time, end), "status": time < end, "x": x})
    right, wrong = (
        haft(S + terms, df).residuals("observed", censoring="x") for terms in ("x | x", "x")
    )
    for rows in (df.status, ~df.status):
        assert stats.kstest(right[rows], "norm").pvalue > 0.05
    assert stats.shapiro(wrong[df.status]).pvalue < 1e-6


def test_leave_one_out_equals_cold_refits():
    df = simulate(30, seed=3)
    rows = []
    for i in df.index:
        fit = haft(S + "x | x", df.drop(i))
        laws = [
            m.predict_parameters(df.loc[[i]]).to_numpy()[0] for m in (fit.censoring_model("1"), fit)
        ]
        own, other, y = laws[df.status[i]], laws[1 - df.status[i]], np.log(df.time[i])
        total = log_integral("lognormal", own, other, -np.inf, np.inf)
        mean = np.exp(log_integral("lognormal", own, other, -np.inf, np.inf, 1) - total)
        grid = np.linspace(-15, 8, 200_001)
        cdf = integrate.cumulative_trapezoid(
            stats.norm.pdf(grid, *own) * stats.norm.sf(grid, *other), grid, initial=0
        )
        width = np.ptp(np.exp(np.interp([0.025, 0.975], cdf / np.exp(total), grid)))
        density = stats.norm.logpdf(y, *own) + stats.norm.logsf(y, *other) - total
        rows.append(
            (-2 * density, df.time[i] - mean, width, normal_score("lognormal", own, other, y))
        )
    table = haft(S + "x | x", df).goodness_of_fit(censoring="1", folds=["loo"]).set_index("status")
    for status, members in (("event", df.status == 1), ("censored", df.status == 0)):
        deviance, error, width, score = np.array(rows)[members].T
        expected = [
            deviance.sum(),
            np.sqrt(np.mean(error**2)),
            width.mean(),
            stats.shapiro(score).pvalue,
        ]
        assert_allclose(table.loc[status].iloc[1:].astype(float), expected, rtol=1e-5)


def test_one_answer_for_any_number_of_jobs():
    fit = haft(S + "x | x", simulate())
    one, two = (fit.goodness_of_fit(rng=1, n_jobs=n) for n in (1, 2))
    assert one.equals(two)
    assert one["folds"].tolist() == [None, None, 10, 10, 20, 20, "loo", "loo"]
    assert one.attrs["failed_folds"] == {10: 0, 20: 0, "loo": 0}


@pytest.mark.parametrize("dist", LAWS)
def test_every_family(dist):
    fit = fit_visits(dist)
    if dist == "logt":
        with pytest.warns(DataWarning, match="RMSE is infinite"):
            table = fit.goodness_of_fit(folds=[None, 3], rng=1).drop(columns="rmse")
    else:
        table = fit.goodness_of_fit(folds=[None, 3], rng=1)
    assert np.isfinite(table.iloc[:, 2:]).all(axis=None)
    residuals, event = (
        fit.residuals("observed"),
        fit.residuals("martingale") + fit.residuals("cox_snell") > 0.5,
    )
    assert table["shapiro_p"][0] == pytest.approx(stats.shapiro(residuals[event]).pvalue)


def test_failed_folds_are_counted():
    df = simulate(60)
    df["rare"] = df.index.isin([df.status.idxmax(), df.status.idxmin()])
    with pytest.warns(
        ConvergenceWarning, match=r"1 of 60 with folds='loo' \(1 row\).*the survival model"
    ):
        table = haft(S + "x + rare", df).goodness_of_fit(censoring="x", folds=["loo"])
    assert table.attrs["failed_folds"] == {"loo": 1}


def test_a_censoring_model_must_match():
    df = simulate()
    fit = haft(S + "x", df, **family("weibull"))
    with pytest.raises(DataError, match="must be this fit's censored rows"):
        fit.residuals("observed", censoring=fit)
    with pytest.raises(DataError, match="199 rows"):
        fit.residuals("observed", censoring=haft(S + "x", df[1:]).censoring_model())
