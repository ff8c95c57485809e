"""The rules of a search: penalties on either side of a term's worth, ties, and refusals."""

import numpy as np
import pytest

import haftreg
from haftreg import ConvergenceWarning, HaftError, haft
from tests.support import S, simulate

DF = simulate()


@pytest.mark.parametrize("fit", [haft, pytest.param(haftreg.cox, marks=pytest.mark.lifelines)])
@pytest.mark.parametrize(("term", "df"), [("z", 1), ("g", 2)])
def test_a_term_is_chosen_just_if_it_is_worth_its_penalty(fit, term, df):
    small, large = fit(S + "x", DF), fit(f"{S}x + {term}", DF)
    worth = 2 * (large.llf - small.llf) / df
    for start in (small, large):
        for penalty, best in ((worth - 1e-4, large), (worth + 1e-4, small)):
            assert start.step(f"x + {term}", criterion=penalty).formula == best.formula


def test_with_no_penalty_every_term_enters_but_an_aliased_one_leaves():
    assert haft(S + "x", DF).step("z + g", criterion=0).formula == S + "x + g + z"
    with pytest.warns(haftreg.DataWarning, match="Aliased"):
        start = haft(S + "x + one", DF.assign(one=1))
    assert np.isnan(start.drop1().loc[("location", "one"), "p"])
    assert start.step(criterion=0).formula == S + "x"


def test_each_direction_and_no_steps():
    start = haft(S + "z", DF)
    assert start.step("x", direction="forward").formula == S + "z + x"
    assert start.step("x", direction="backward", criterion=10).formula == S + "1"
    assert start.step("x", max_steps=0).formula == S + "z"
    with pytest.raises(HaftError, match="at least 0, not -1"):
        start.step("x", max_steps=-1)


def test_a_candidate_with_more_coefficients_than_rows_is_skipped():
    chosen = haft(S + "1", DF.assign(row=DF.index)).step("x + C(row)")
    assert chosen.formula == S + "x"
    assert "more than the 200 rows" in chosen.skipped.set_index("term")["reason"]["C(row)"]


def test_single_changes_need_terms_and_a_fit_that_converged():
    with pytest.raises(HaftError, match="needs the terms to try"):
        haft(S + "x", DF).add1()
    with pytest.warns(ConvergenceWarning):
        divergent = haft(S + "x + spared", DF.assign(spared=DF.status == 0))
    with pytest.raises(HaftError, match="The model itself did not converge"):
        divergent.drop1()
