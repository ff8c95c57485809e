"""Fits with a random intercept, against lme4, nlme and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from haftreg import haft
from haftreg.datasets import load_rats
from haftreg.inference.random_effects import random_effects
from tests.support import REFERENCE

PEERS = json.loads((REFERENCE / "random_intercepts.json").read_text())
LME4, NLME, *RATS = PEERS


def load_sleepstudy():
    return pd.read_csv(REFERENCE / "sleepstudy.csv")


def test_sleepstudy_matches_lme4():
    fit = haft(LME4["formula"], load_sleepstudy(), dist="gaussian")
    intercept, days, log_sigma2, log_tau2 = fit.params
    ours = [intercept, days, np.exp(log_sigma2 / 2), np.exp(log_tau2 / 2)]
    assert fit.llf == pytest.approx(LME4["loglik"], abs=1e-6)
    assert_allclose(ours, list(LME4["estimates"].values()), rtol=1e-6)
    assert_allclose(fit.bse["location"], list(LME4["se"].values()), rtol=1e-6)

    effects = random_effects(fit._model)
    assert effects.index.name == "Subject"
    assert list(effects.columns) == ["mean", "sd"]
    assert effects["mean"].rename(str).to_dict() == pytest.approx(LME4["ranef"], rel=1e-6)
    precision = 10 / LME4["estimates"]["sigma"] ** 2 + 1 / LME4["estimates"]["tau"] ** 2
    assert_allclose(effects["sd"], precision**-0.5, rtol=1e-6)


def test_sleepstudy_with_a_scale_formula_matches_nlme():
    fit = haft(NLME["formula"], load_sleepstudy(), dist="gaussian")
    intercept, days, log_sigma2, slope, log_tau2 = fit.params
    ours = [intercept, days, np.exp(log_sigma2 / 2), slope / 2, np.exp(log_tau2 / 2)]
    assert fit.llf == pytest.approx(NLME["loglik"], abs=1e-6)
    assert_allclose(ours, list(NLME["estimates"].values()), rtol=1e-5)


@pytest.mark.parametrize("case", RATS, ids=lambda case: case["dist"])
def test_rats_match_quadrature_in_r(case):
    fit = haft(case["formula"], load_rats(), dist=case["dist"])
    to_log_sd = np.array([1, 1, 0.5, 0.5])
    assert fit.converged
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-6)
    assert_allclose(fit.params * to_log_sd, list(case["estimates"].values()), rtol=1e-6)
    assert_allclose(fit.bse * to_log_sd, list(case["se"].values()), rtol=1e-5)
