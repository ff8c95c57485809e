"""Censored quantile regression."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from haftreg import DataError, DataWarning, FormulaError, crq
from haftreg.datasets import load_colon, load_lung
from tests.support import R, S, simulate

METHODS = {"peng-huang": "PengHuang", "portnoy": "Portnoy"}


def check_within_a_step(ours, theirs, q):
    """Compare with the largest change that either path makes over one grid step beside q."""
    ours, theirs = (
        np.array([path(round(q + d, 2)) for d in (-0.01, 0, 0.01)]) for path in (ours, theirs)
    )
    step = np.abs(np.diff([ours, theirs], axis=1)).max(axis=(0, 1))
    assert (np.abs(ours[1] - theirs[1]) <= step + 1e-5).all(), q


@cache
def on_lung(method):
    """Our coefficients and quantreg's, as functions of the level."""
    stored = R["crq"][METHODS[method]]
    theirs = dict(zip(np.round(stored["q"], 2), np.array(stored["coef"]), strict=True))
    return crq(S + "age + ph.karno", load_lung(), method=method).coef, theirs.get


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("q", np.arange(1, 9) / 10)
def test_coefficients_against_quantreg(method, q, request):
    if (method, q) == ("peng-huang", 0.5):
        request.applymarker(pytest.mark.xfail(strict=True, reason="see docs/validation.md"))
    check_within_a_step(*on_lung(method), q)


@pytest.mark.parametrize("method", METHODS)
def test_fitted_quantiles_against_quantreg(method):
    ours, theirs = on_lung(method)
    X = sm.add_constant(load_lung()[["age", "ph.karno"]].dropna()).to_numpy()
    for q in np.arange(1, 9) / 10:
        step = max(np.abs(X @ (theirs(round(q + d, 2)) - theirs(q))).max() for d in (-0.01, 0.01))
        assert np.abs(X @ (ours(q) - theirs(q))).max() <= step + 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_without_censoring_it_is_quantile_regression(method):
    df = simulate()
    fit, plain = (
        crq("time ~ x + z", df, method=method),
        sm.QuantReg(np.log(df.time), sm.add_constant(df[["x", "z"]])),
    )
    for q in (0.1, 0.25, 0.5, 0.75):
        check_within_a_step(
            fit.coef, lambda at: plain.fit(at, p_tol=1e-9, max_iter=20_000).params, q
        )


@pytest.mark.parametrize("method", METHODS)
def test_the_colon_trial_runs_out_of_tail(method):
    fit = crq(S + "rx", load_colon(), method=method)
    assert 0.40 <= fit.max_quantile <= 0.47
    with pytest.warns(DataWarning, match="NaN for q = 0.5.*max_quantile"):
        assert fit.coef(0.5).isna().all()
    with pytest.warns(DataWarning, match="NaN for q = 0.75"):
        table = fit.predict_quantile({"rx": ["Obs", "Lev"]}, [0.25, 0.75])
    assert table["estimate"].isna().tolist() == [False, True] * 2
    assert_allclose(np.log(table["estimate"][::2]), fit.coef(0.25)[:2].cumsum())


def test_bootstrap_errors_match_the_asymptotic_one():
    df = simulate(400).assign(time=lambda d: np.exp(d.z))
    report = crq("time ~ 1", df, grid=np.arange(1, 11) / 20).summary(0.5, replicates=60)
    assert report.to_frame()["se"].iloc[0] == pytest.approx(np.sqrt(np.pi / 2 / 400), rel=0.35)
    assert "60 bootstrap replicates" in str(report)


@pytest.mark.parametrize(
    ("formula", "options", "error", "cause"),
    [
        (S + "x | x", {}, FormulaError, "no bar"),
        ("Surv(time, status, type='left') ~ x", {}, DataError, "right-censored"),
        (S + "x", {"grid": [0.02, 0.01]}, DataError, "increasing"),
        (S + "I(status == 0)", {}, DataError, "too few events"),
    ],
)
def test_refusals(formula, options, error, cause):
    with pytest.raises(error, match=cause):
        crq(formula, simulate(), **options)
