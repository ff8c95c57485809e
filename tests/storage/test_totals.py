"""The totals by which a saved model is matched with other fits of the same rows."""

import pytest

import haftreg
from haftreg import haft
from tests.support import simulate

DF = simulate().assign(w=lambda d: 1 + d.index % 3, entry=lambda d: d.time / 4)


@pytest.mark.parametrize("response", ["Surv(time, status)", "Surv(entry, time, status)"])
def test_the_saved_totals_are_weighted_sums_of_the_times(response):
    haft(f"{response} ~ x", DF, weights="w").save("model.json")
    totals = haftreg.load("model.json")._model.sample_summary.checksums
    assert totals["time"] == pytest.approx(DF.w @ DF.time)
    assert totals["entry"] == pytest.approx(DF.w @ DF.entry if "entry" in response else 0)
    assert totals["right_censored"] == pytest.approx(DF.w @ (DF.time * (1 - DF.status)))
    assert totals["left_censored"] == 0
