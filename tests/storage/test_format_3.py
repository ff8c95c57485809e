"""Models that 0.3.0 saved still give the answers that they gave then."""

import json

import pytest
from numpy.testing import assert_allclose

import haftreg
from tests.support import REFERENCE

FOLDER = REFERENCE / "format-3"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
NEW = {"age": [50, 70], "sex": [1, 2], "wt.loss": [0, 12], "ph.ecog": [2, 9]}


def answers(fit):
    quantiles = fit.predict_quantile(NEW, [0.1, 0.8]).to_numpy().ravel()
    return [*quantiles, *fit.edf, fit.n_params, *fit.summary().to_frame()["p"].dropna()]


@pytest.mark.parametrize("name", ANSWERS)
def test_it_opens_whole(name):
    assert_allclose(answers(haftreg.load(FOLDER / f"{name}.json")), ANSWERS[name], rtol=1e-9)
