"""Arguments as users of other packages write them."""

import joblib
import pytest

from haftreg import FormulaError, HaftError, haft
from haftreg.simulation import Scenario, run_study
from tests.support import S, simulate


@pytest.mark.parametrize(
    ("dist", "ours"),
    [("normal", "gaussian"), ("loggaussian", "lognormal"), ("llogis", "loglogistic")],
)
def test_another_name_for_a_family(dist, ours):
    with pytest.raises(HaftError, match=f"Did you mean '{ours}'"):
        haft(S + "x", simulate(), dist=dist)


@pytest.mark.parametrize(("keyword", "shown"), [("scale", r"\| x"), ("cure", r"\| cure ~ x")])
def test_a_part_given_as_a_keyword(keyword, shown):
    with pytest.raises(FormulaError, match=shown):
        haft(S + "x", simulate(), **{keyword: "g"})


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_multiprocessing_backend():
    options = {"scenarios": Scenario(n=200, p=1), "replicates": 30, "rng": 1}
    with joblib.parallel_config(backend="multiprocessing"):
        assert run_study(**options, n_jobs=2).equals(run_study(**options))
