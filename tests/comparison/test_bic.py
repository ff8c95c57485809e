"""The BIC of a comparison, against R's BIC() of survreg and coxph."""

import numpy as np
import pytest

import haftreg
from haftreg import haft
from haftreg.datasets import load_lung
from tests.support import S

LUNG = load_lung()


def test_the_bic_is_the_last_column_and_is_printed():
    found = haft(S + "age + sex", LUNG).compare_families(["weibull"])
    assert found.statistics.columns[-2:].tolist() == ["likelihood", "bic"]
    assert found.statistics["bic"].item() == pytest.approx(2315.82624538)
    assert "AIC BIC concordance" in " ".join(repr(found).split()) and " 2315.8 " in repr(found)


@pytest.mark.lifelines
def test_a_cox_model_counts_its_events_and_an_aft_model_its_rows():
    from lifelines import WeibullAFTFitter

    bic = haft(S + "age + sex", LUNG, dist="weibull").compare().statistics["bic"]
    assert bic.tolist() == pytest.approx([1495.90838252, 2315.82624538, 2315.82624538])
    df = LUNG.assign(dead=LUNG.status == LUNG.status.max())[["time", "dead", "age", "sex"]]
    theirs = WeibullAFTFitter().fit(df, "time", "dead", formula="age + sex")
    assert haftreg.compare({"a": theirs}).statistics["bic"].item() == pytest.approx(2315.82624538)


@pytest.mark.lifelines
def test_weights_are_counts():
    df = LUNG.assign(w=1 + np.arange(len(LUNG)) % 3)
    table = haft(S + "age", df, weights="w").compare().statistics
    sizes = [df.w[df.status == df.status.max()].sum(), df.w.sum(), df.w.sum()]
    np.testing.assert_allclose(table.bic, np.log(sizes) * [1, 3, 3] - 2 * table.llf)
