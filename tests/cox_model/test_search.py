"""The Cox search scores its candidates as lifelines would."""

import numpy as np
import pytest

import haftreg
from haftreg.cox_model.candidates import CoxCandidates
from haftreg.datasets import load_colon
from tests.support import COX, MAIN, S, load_visits, simulate, term_key

pytestmark = pytest.mark.lifelines


def test_the_search_on_colon_ends_at_the_cox_model_of_the_paper():
    chosen = haftreg.cox(S + MAIN, load_colon()).step(f"({MAIN})^2 + I(nodes^2) + I(age^2)")
    terms = chosen.formula.removeprefix(S).split(" + ")
    assert set(map(term_key, terms)) == set(map(term_key, COX.split(" + ")))
    assert chosen.steps["aic"].iloc[-1] == pytest.approx(chosen.aic, abs=1e-7)
    reasons = chosen.skipped.set_index("term")["reason"]
    assert "no finite estimate for 'differ[T.moderate]'" in reasons.pop("differ:extent")
    # Each of these has an empty cell.
    empty = {"obstruct:extent", "perfor:extent", "adhere:extent", "extent:node4"}
    assert set(reasons.index) == empty and reasons.str.contains("aliased").all()


@pytest.mark.parametrize(
    ("start", "weights"),
    [
        (S + "o + id", None),
        ("Surv(floor(time * w / 4), ceiling(time), status) ~ x + o + strata(g) + cluster(id)", "w"),
    ],
)
def test_each_move_and_skip_is_that_of_lifelines_fits(start, weights, monkeypatch):
    df = load_visits()[:80].assign(spared=lambda d: (d.status == 0) & (d.x > 0))
    fit = haftreg.cox(start, df, weights=weights)
    ours = fit.step("x + g + o + id + spared + I(2 * x)", criterion=1.0)
    monkeypatch.setattr(CoxCandidates, "_fit_by_newton", lambda *_: None)
    theirs = fit.step("x + g + o + id + spared + I(2 * x)", criterion=1.0)
    assert ours.formula == theirs.formula != start
    np.testing.assert_allclose(ours.steps["aic"], theirs.steps["aic"], rtol=0, atol=1e-8)
    assert ours.skipped["term"].tolist() == theirs.skipped["term"].tolist()
    assert "spared" in ours.skipped["term"].tolist()


def test_a_column_that_varies_in_no_risk_set_is_skipped():
    df = simulate()
    df.loc[:4, ["time", "status"]] = df.time.min() / 2, 0
    chosen = haftreg.cox(S + "1", df.assign(early=df.index < 5)).step("x + early")
    assert chosen.formula == S + "x" and chosen.skipped["term"].tolist() == ["early"]


def test_a_search_can_end_with_no_terms():
    chosen = haftreg.cox(S + "z", simulate()).step(criterion=20)
    assert chosen.formula == S + "1"
    assert chosen.steps["aic"].tolist() == pytest.approx([chosen.aic])
