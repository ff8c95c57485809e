"""Files of format 2, kept as they were written. The numbers come from fresh fits."""

import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon, load_heart, load_lung, load_rats
from tests.support import REFERENCE

MODELS = {
    "tails": (load_colon, {"dist": "gengamma", "weights": "age"}),
    "reml": (load_lung, {"dist": "logt", "reml": True}),
    "random": (load_rats, {"dist": "weibull"}),
    "paths": (load_heart, {"id": "id", "robust": True}),
}


@pytest.mark.parametrize("name", MODELS)
def test_format_2_still_opens(name):
    loaded, (load, options) = haftreg.load(REFERENCE / "format-2" / f"{name}.json"), MODELS[name]
    fresh, rows = haft(loaded.formula, load(), **options), load()[:5]
    rows = rows.drop(columns="litter", errors="ignore")
    assert_allclose(loaded.summary().to_frame(), fresh.summary().to_frame(), rtol=1e-4, atol=1e-12)
    assert_allclose(
        loaded.predict_survival(rows, 100), fresh.predict_survival(rows, 100), rtol=1e-5
    )
    for member in ("nobs", "n_events", "n_dropped", "df_resid", "bic"):
        assert getattr(loaded, member) == pytest.approx(getattr(fresh, member))
