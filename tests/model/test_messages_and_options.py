"""The limits of haft()'s options, and the wording that all messages share."""

import joblib
import numpy as np
import pytest

import haftreg
from haftreg import DataWarning, FormulaError, HaftError, haft
from haftreg.errors import count, listing, name_rows, suggest
from haftreg.simulation import Scenario, run_study
from tests.support import S, assert_same_fit, simulate

DF = simulate(80)
FIT = haft(S + "x", DF)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (listing(range(8)), "0, 1, 2, 3, 4, 5, 6, 7"),
        (listing(range(9)), "0, 1, 2, 3, 4, 5, 6, 7 and 1 more"),
        (listing(range(1002), 2), "0, 1 and 1,000 more"),
        (listing([np.float64(2), 1 / 3, np.str_("a")]), "2, 0.3333333333, 'a'"),
        (count(0, "row"), "0 rows"),
        (count(1, "row"), "1 row"),
        (count(1000, "row"), "1,000 rows"),
        (name_rows(range(5)), "5 rows (index 0, 1, 2, 3, 4)"),
        (name_rows(range(6)), "6 rows (index 0, 1, 2, 3, 4, ...)"),
        (suggest("AGE", ["sex", "age "]), " Did you mean 'age '?"),
        (suggest("abcde", ["abcxy"]), " Did you mean 'abcxy'?"),
        (suggest("abcd", ["abxy"]), ""),
    ],
)
def test_wording(text, expected):
    assert text == expected


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0}, "tol must be a finite number between 0 and 1, not 0"),
        ({"tol": 1}, "between 0 and 1, not 1"),
        ({"tol": "0.1"}, "between 0 and 1, not '0.1'"),
        ({"max_iter": 0}, "max_iter must be a whole number of at least 1, not 0"),
        ({"max_iter": 2.0}, "whole number"),
        ({"max_iter": True}, "whole number"),
        ({"dist": "t", "t_df": 0}, "t_df must be a finite number above 0, not 0"),
        ({"dist": "t", "t_df": np.inf}, "above 0, not inf"),
        ({"dist": "t", "t_df": True}, "above 0, not True"),
        ({"dist": "gengamma", "t_df": 4}, "t_df is for dist='logt' and dist='t'"),
        ({"robust": 1}, "robust must be True or False"),
        ({"reml": "yes"}, "reml must be True or False"),
        ({"method": ["ecm"]}, "is not one of 'auto', 'ecm'"),
        ({"dist": "Normal"}, "'gaussian', for time itself"),
        ({"dist": "generalized_gamma"}, "'gengamma', for log time"),
        ({"dist": "weibull", "method": "ecm"}, "cannot fit dist='weibull'"),
        ({"start": [0, 0]}, "3 finite numbers"),
        ({"start": [0, 0, np.inf]}, "3 finite numbers"),
    ],
)
def test_options_that_are_refused(options, cause):
    with pytest.raises(HaftError, match=cause):
        haft(S + "x", DF, **options)


def test_ecm_names_delayed_entry_as_its_obstacle():
    with pytest.raises(HaftError, match="cannot fit delayed entry"):
        haft("Surv(time / 2, time, status) ~ x", DF, method="ecm")


def test_options_may_be_numpy_values():
    options = {"tol": np.float32(1e-13), "max_iter": np.int64(50), "robust": np.False_}
    haft(S + "x", DF, **options).save("model.json")
    assert_same_fit(haftreg.load("model.json"), FIT)


@pytest.mark.parametrize("df", [0.5, 4, 1e6, np.inf, -1])
def test_any_start_for_the_degrees_of_freedom(df):
    heavy = DF.assign(time=np.exp(np.random.default_rng(0).standard_t(2, 80)))
    fit = haft("time ~ 1", heavy, dist="logt", start=[0, 0, df])
    assert_same_fit(fit, haft("time ~ 1", heavy, dist="logt"), rtol=1e-5)


def test_fixed_degrees_of_freedom_stay_with_the_t_families():
    fit = haft(S + "x", DF, dist="logt", t_df=4)
    assert_same_fit(fit.update(dist="t"), haft(S + "x", DF, dist="t", t_df=4))
    assert_same_fit(fit.update(t_df=7), haft(S + "x", DF, dist="logt", t_df=7))
    assert_same_fit(fit.update(dist="lognormal"), FIT)


def test_update_changes_only_the_options_that_it_is_given():
    fit = haft(S + "x", DF, weights="time", subset=DF.z > 0)
    assert_same_fit(fit.update(weights=None), haft(S + "x", DF[DF.z > 0]))
    with pytest.raises(HaftError, match=r"no option 'weight'.*Did you mean 'weights'"):
        fit.update(weight=None)


def test_clusters_must_outnumber_the_parameters():
    assert haft(S + "x", DF, cluster=DF.index % 4).converged
    with pytest.warns(DataWarning, match="3 clusters for 3 parameters"):
        haft(S + "x", DF, cluster=DF.index % 3)


def test_groups_of_one_row_cannot_have_a_normal_intercept():
    with pytest.raises(HaftError, match="Every group of the random intercept has one row"):
        haft(S + "x + (1 | row)", DF.assign(row=DF.index))


@pytest.mark.parametrize("fits", [{}, [FIT]], ids=["empty", "list"])
def test_compare_takes_named_fits(fits):
    with pytest.raises(HaftError, match="a dict of named fits"):
        haftreg.compare(fits)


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
