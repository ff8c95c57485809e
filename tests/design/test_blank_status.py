"""A status or a cause that is left blank for the censored."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataWarning, haft
from haftreg.datasets import load_lung, load_mgus2
from tests.support import S, assert_same_fit, simulate

MGUS = load_mgus2().assign(
    cause=lambda d: np.select([d.pstat == 1, d.death == 1], ["pcm", "death"], "censored")
)
BLANK = MGUS.cause.where(MGUS.cause != "censored")


def advised_fit(response, terms, data, n_blank):
    """Fit, and then fit as the warning says."""
    with pytest.warns(DataWarning, match=f"Dropped {n_blank} rows.*blank means censored") as caught:
        assert "blank means censored" in " ".join(str(haft(f"{response} ~ {terms}", data)).split())
    (advised,) = re.findall(r"with (Surv.*)\.$", str(caught[0].message))
    return haft(f"{advised} ~ {terms}", data)


@pytest.mark.parametrize(
    ("cause", "tests"),
    [
        (BLANK, ["cause == 'pcm'", "cause == 'death'"]),
        (BLANK.astype("category"), ["cause %in% c('pcm')", "cause != 'pcm'"]),
        (BLANK.map({"pcm": 1, "death": 2}), ["cause == 1", "cause"]),
    ],
)
def test_the_advice_for_a_blank_cause_gives_the_incidence(cause, tests):
    data = MGUS.assign(cause=cause)
    found = [advised_fit(f"Surv(ptime, {test})", "sex", data, 409) for test in tests]
    right = [haft(f"Surv(ptime, cause == {c!r}) ~ sex", MGUS) for c in ("pcm", "death")]

    def incidence(fits):
        causes = haftreg.competing(dict(zip(["pcm", "death"], fits, strict=True)))
        return causes.predict_incidence({"sex": "F"}, 240)["estimate"]

    assert_allclose(incidence(found), incidence(right), rtol=1e-9)


@pytest.mark.parametrize("event", [1, True, 2])
@pytest.mark.parametrize("form", ["Surv(time, {})", "Surv(time, {}, type='left')"])
def test_a_status_of_one_value_or_blank(event, form):
    df = simulate()
    data = df.assign(**{"has failed": pd.Series(event, df.index).where(df.status == 1)})
    found = advised_fit(form.format("`has failed`"), "x", data, (df.status == 0).sum())
    assert_same_fit(found, haft(form.format("status") + " ~ x", df))


def test_empty_text_is_kept_and_the_warning_does_not_say_to_drop_it():
    formula = "Surv(ptime, cause == 'death') ~ sex"
    with pytest.warns(DataWarning, match="Those rows are kept.*label them 'censored'"):
        fit = haft(formula, MGUS.assign(cause=BLANK.fillna("")))
    assert_same_fit(fit, haft(formula, MGUS))


def test_ordinary_gaps_in_a_status_give_no_warning():
    lung = load_lung()
    few = lung.assign(status=lung.status.where(lung.index >= 8))
    assert haft(S + "sex", few).n_dropped == 8
    many = MGUS.assign(cause=MGUS.cause.where(MGUS.index >= 300))
    assert haft("Surv(ptime, cause == 'death') ~ sex", many).n_dropped == 300
    empty_rows = lung[lung.status == lung.status.max()].reindex(lung.index)
    assert haft(S + "sex", empty_rows).n_dropped == 63
