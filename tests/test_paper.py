"""The paper's results on the colon trial."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon
from tests.support import COX, MAIN, PAPER, REFERENCE, S, term_key

TABLE = pd.read_csv(REFERENCE / "table3.csv", index_col="term")


@pytest.fixture(scope="module")
def paper():
    return haft(f"{S}{PAPER} | rx", load_colon())


def check_column(found, column):
    found = {term_key(name): value for name, value in found.dropna().items()}
    printed = TABLE[column].dropna()
    assert_allclose([found[term_key(name)] for name in printed.index], printed, atol=0.005, rtol=0)


@pytest.mark.parametrize("method", ["auto", "ecm"])
@pytest.mark.parametrize(
    ("terms", "llf", "llf_log", "gamma"),
    [
        ("rx*sex + age | rx", -3897.383652, -1068.326502, [0.42394, 0.29846, 0.60009]),
        (PAPER, -3813.112701, -984.055551, [0.43132]),
        (f"{PAPER} | rx", -3806.452521, -977.395371, [0.10815, 0.30976, 0.69056]),
    ],
)
def test_log_likelihoods(terms, llf, llf_log, gamma, method):
    fit = haft(S + terms, load_colon(), method=method)
    assert fit.converged
    assert_allclose([fit.llf, fit.llf_log], [llf, llf_log], atol=1e-6, rtol=0)
    assert_allclose(fit.gamma, gamma, atol=6e-6, rtol=0)


def test_table_3(paper):
    aft = haft(S + PAPER, load_colon())
    for name, fit in (("aft", aft), ("haft", paper)):
        check_column(fit.beta, f"{name}_beta")
        check_column(fit.bse["location"], f"{name}_se")
    check_column(paper.gamma, "haft_gamma")
    check_column(paper.bse["scale"], "haft_gamma_se")
    assert (round(aft.aic_log, 1), round(paper.aic_log, 1)) == (2022.1, 2012.8)


@pytest.mark.lifelines
def test_table_3_through_lifelines(paper):
    table = haftreg.compare({"CPH": haftreg.cox(S + COX, load_colon())}).coefficients
    check_column(table["CPH", "beta"], "cox_beta")
    check_column(table["CPH", "beta_se"], "cox_se")
    table = paper.compare().coefficients
    check_column(table["AFT", "beta"], "aft_beta")
    check_column(table["AFT", "beta_se"], "aft_se")


def test_stepwise_location():
    chosen = haft(S + MAIN, load_colon()).step(f"({MAIN})^2 + I(nodes^2) + I(age^2)")
    path = {
        "I(nodes^2)": 2032.603,
        "age:differ": 2028.925,
        "obstruct:perfor": 2026.534,
        "sex:age": 2024.311,
        "rx:sex": 2022.997,
        "age:adhere": 2022.603,
        "adhere:differ": 2022.111,
    }
    assert chosen.steps["term"].tolist() == list(path)
    assert_allclose(chosen.steps["aic_log"], list(path.values()), atol=5e-4, rtol=0)
    assert set(chosen.formula.split(" + ")) == set((S + PAPER).split(" + "))
    reasons = chosen.skipped.set_index("term")["reason"]
    assert "no finite estimate" in reasons["differ:extent"]


def test_stepwise_scale():
    steps = haft(S + PAPER, load_colon()).step(scale=MAIN).steps
    assert steps["term"].tolist() == ["rx", "obstruct", "perfor", "nodes", "differ"]
    expected = [2012.791, 2007.725, 2003.456, 2001.260, 2001.049]
    assert_allclose(steps["aic_log"], expected, atol=5e-4, rtol=0)


def test_population_quantiles(paper):
    found = paper.population_average("quantile", [0.5, 0.75], by="rx")
    assert found["rx"].tolist() == np.repeat(["Obs", "Lev", "Lev+5FU"], 2).tolist()
    expected = [6.7758, 13.8091, 7.3373, 16.8475, 11.1836, 30.5701]
    assert_allclose(found["estimate"] / 365.25, expected, atol=5e-5, rtol=0)


def test_demo():
    command = [sys.executable, "-W", "error::UserWarning", "-m", "haftreg"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "AIC for log time: AFT 2022.1, HAFT 2012.8" in printed
    assert ("adhere:nodes" in printed) != ("pip install lifelines" in printed)
    assert printed.startswith("Table 3") and printed.count("\n") < 80


def test_the_demo_ends_quietly_when_its_reader_leaves():
    demo = subprocess.Popen(
        [sys.executable, "-m", "haftreg"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    with demo:
        demo.stdout.close()
        assert (demo.stderr.read(), demo.wait()) == (b"", 0)
