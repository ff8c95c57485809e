"""Stepwise selection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import ConvergenceWarning, DataWarning, FormulaError, HaftError, haft
from haftreg.datasets import load_colon, load_lung
from tests.support import LAWS, MAIN, R, S, assert_same_fit, family, load_visits, simulate, term_key

SEARCHES = [
    pytest.param(case, marks=[pytest.mark.lifelines] * (case["dist"] == "cox"))
    for case in R["searches"]
]


@pytest.mark.parametrize("case", SEARCHES, ids=lambda c: f"{c['dist']}-{c['direction']}-{c['k']}")
def test_against_r(case):
    df = load_lung().drop(columns="inst").dropna()
    start = (
        haftreg.cox(case["start"], df)
        if case["dist"] == "cox"
        else haft(case["start"], df, dist=case["dist"])
    )
    chosen = start.step(case["upper"], direction=case["direction"], criterion=case["k"])
    terms = chosen.formula.removeprefix(S).split(" + ")
    assert set(map(term_key, terms)) == set(map(term_key, case["terms"] or ["1"]))
    assert chosen.aic == pytest.approx(case["aic"], abs=1e-6)


def test_rows_are_fixed_once():
    df = load_lung()
    with pytest.warns(
        DataWarning, match="Dropped 57 rows with missing values in 'meal.cal', 'wt.loss'"
    ):
        chosen = haft(S + "age", df).step("sex + meal.cal", "wt.loss")
    complete = df.dropna(subset=["meal.cal", "wt.loss"])
    assert (chosen.nobs, chosen.n_dropped, chosen.update(". ~ 1").nobs) == (171, 57, 171)
    assert_same_fit(chosen, haft(chosen.formula, complete))
    assert_allclose(
        chosen.steps.iloc[-1][["aic", "aic_log", "bic"]].astype(float),
        [chosen.aic, chosen.aic_log, chosen.bic],
    )
    assert "ignore that selection" in str(chosen)


@pytest.mark.parametrize("dist", LAWS)
def test_no_single_change_improves_the_choice(dist):
    df, scale = load_visits(), None if dist == "exponential" else "x + g + o"
    options = {"weights": "w", **family(dist)}
    chosen = haft("Surv(lower, upper, type='interval2') ~ o + offset(o)", df, **options).step(
        "x * g", scale
    )
    assert_same_fit(chosen, haft(chosen.formula, df, **options))
    for sign, table in (("+", chosen.add1("x * g + o", scale)), ("-", chosen.drop1())):
        for (part, term), row in table.iterrows():
            refit = chosen.update(f". ~ . {'| . ' * (part == 'scale')}{sign} {term}")
            assert row["aic"] == pytest.approx(refit.aic, abs=1e-7)
            assert row["aic"] > chosen.aic
            assert_allclose(
                row[["lr", "df", "p"]], haftreg.anova(chosen, refit).iloc[1, 2:], rtol=1e-5
            )


def test_marginality_keep_and_limits():
    full = haft(S + "rx * sex + age + perfor | rx + sex", load_colon())
    steps = full.step(criterion=50).steps
    assert set(steps["action"]) == {"drop"} and steps["n_params"].iloc[-1] == 2
    order = steps.query("part == 'location'")["term"].tolist()
    assert order.index("rx:sex") < min(order.index("rx"), order.index("sex"))
    assert full.step(criterion=50, keep="sex:rx | sex").formula == S + "rx + sex + rx:sex | sex"
    assert full.step(scale=".", criterion=50).beta.index.equals(full.beta.index)
    assert len(full.step(criterion=50, max_steps=2).steps) == 2
    assert full.step(criterion=50, direction="forward").steps.empty
    assert full.step(criterion="bic").formula == full.step(criterion=np.log(888)).formula
    assert haft(S + "rx", load_colon()).add1("rx * sex").index.tolist() == [("location", "sex")]


def test_candidates_with_no_estimate_are_skipped():
    df = simulate().assign(spared=lambda d: (d.status == 0) & (d.z > 0), twin=lambda d: 2 * d.x)
    start = haft(S + "x", df)
    chosen = start.step("spared + twin + g")
    assert chosen.formula == S + "x + g"
    reasons = chosen.skipped.set_index("term")["reason"]
    assert "no events" in reasons["spared"] and "aliased" in reasons["twin"]
    with pytest.warns(ConvergenceWarning, match="Cannot add spared"):
        assert start.add1("spared")["aic"].isna().all()
    with pytest.warns(ConvergenceWarning):
        divergent = start.update(". ~ . + spared")
    assert divergent.step().formula == S + "x"


@pytest.mark.lifelines
def test_a_poor_warm_start_skips_no_cox_candidate():
    start = haftreg.cox(f"{S}{MAIN} + I(nodes^2) + age:differ", load_colon())
    assert start.step(keep=f"{MAIN} - nodes", max_steps=1).skipped.empty


def test_progress_shows_only_when_asked(capsys):
    start = haft(S + "x", simulate())
    start.step("z")
    assert capsys.readouterr() == ("", "")
    start.step("z", progress=True)
    assert "Stepwise search" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"location": "x:z"}, FormulaError, "without all its margins"),
        ({"location": "z | g"}, FormulaError, "no bar"),
        ({"location": "strata(g)"}, FormulaError, "cannot be selected"),
        ({"location": "zz"}, FormulaError, "Did you mean 'z'"),
        ({"keep": "z"}, FormulaError, "starting model's location lacks"),
        ({"direction": "backwards"}, HaftError, "Did you mean 'backward'"),
        ({"criterion": -1}, HaftError, "criterion"),
    ],
)
def test_refusals(arguments, error, cause):
    with pytest.raises(error, match=cause):
        haft(S + "x", simulate()).step(**arguments)
