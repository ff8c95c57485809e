"""Smooths beside mgcv's, and ridge beside survreg's."""

import json

import numpy as np
import pandas as pd
import pytest

from haftreg import DataWarning, haft
from haftreg.datasets import load_colon, load_mgus2
from tests.support import REFERENCE, S

PEERS = json.loads((REFERENCE / "penalties.json").read_text())


def predictors(fit, newdata):
    """Return the location and log sigma, each as estimates and standard errors."""
    table = fit.predict_parameters(pd.DataFrame(newdata), level=0.95)
    found = {}
    for name, scale in (("location", np.positive), ("scale", np.log)):
        estimate, upper = scale(table[name]), scale(table[f"{name}_upper"])
        found[name] = estimate, (upper - estimate) / 1.959963985
    return found


def assert_within_a_hundredth(ours, estimate, se):
    assert np.abs((ours[0] - estimate) / se).max() < 0.01
    np.testing.assert_allclose(ours[1], se, rtol=0.01)


def test_smooths_in_both_parts_match_gaulss():
    peer, rows = PEERS["smooth_both_parts"], load_mgus2().dropna(subset=["hgb", "creat", "mspike"])
    fit = haft("Surv(hgb, age > 0) ~ s(age) + s(mspike) | s(age)", rows, dist="gaussian")
    np.testing.assert_allclose(fit.edf, peer["edf"], atol=0.01)
    assert fit.n_params == pytest.approx(peer["edf1_total"], abs=0.01)
    assert fit.llf == pytest.approx(peer["loglik"], abs=0.01)
    assert fit.aic == pytest.approx(2 * peer["edf1_total"] - 2 * peer["loglik"], abs=0.02)
    assert fit.beta["Intercept"] == pytest.approx(peer["parametric"]["(Intercept)"], abs=1e-4)
    with pytest.warns(DataWarning, match="outside the range of s"):
        found = predictors(fit, peer["newdata"])
    assert_within_a_hundredth(found["location"], peer["mu"], peer["mu_se"])
    assert_within_a_hundredth(found["scale"], peer["log_sigma"], peer["log_sigma_se"])


def test_a_censored_smooth_matches_cnorm_with_sigma_as_a_coefficient():
    case, colon = PEERS["smooth_censored"], load_colon()
    peer = case["with_log_sigma_as_a_coefficient"]
    fit = haft(S + "lev5fu + s(age) + s(nodes)", colon.assign(lev5fu=1 * (colon.rx == "Lev+5FU")))
    np.testing.assert_allclose(fit.edf, peer["edf"], atol=0.01)
    assert fit.gamma.item() / 2 == pytest.approx(peer["log_sigma"], abs=1e-4)
    with pytest.warns(DataWarning, match="outside the range of s"):
        found = predictors(fit, case["newdata"])
    assert_within_a_hundredth(found["location"], peer["fit"], peer["se"])


def test_a_weibull_with_a_smooth_scale_matches_a_direct_maximization():
    peer = PEERS["smooth_weibull"]
    fit = haft(peer["formula"], load_colon(), dist="weibull")
    np.testing.assert_allclose(fit.edf, peer["edf"], atol=0.01)
    found = predictors(fit, peer["newdata"])
    assert_within_a_hundredth(found["location"], peer["mu"], peer["mu_se"])
    assert_within_a_hundredth(found["scale"], peer["log_sigma"], peer["log_sigma_se"])


def test_ridge_matches_survreg():
    peer = PEERS["ridge"]
    fit = haft(peer["formula"], load_colon(), dist="weibull")
    to_log_sigma = [1, 1, 1, 1, 0.5]
    expected = [*peer["coef"].values(), peer["log_sigma"]]
    np.testing.assert_allclose(fit.params * to_log_sigma, expected, rtol=1e-6)
    np.testing.assert_allclose(fit.bse * to_log_sigma, peer["se"], rtol=1e-6)
    assert fit.llf == pytest.approx(peer["loglik"], abs=1e-5)
    assert fit.edf.item() == pytest.approx(peer["trace_edf_of_term"], abs=1e-7)
    found = predictors(fit, peer["newdata"])
    assert_within_a_hundredth(found["location"], peer["lp"], peer["lp_se"])
