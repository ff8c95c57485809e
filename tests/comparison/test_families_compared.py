"""One formula in several families, and the same average from several models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, HaftError, haft
from haftreg.datasets import load_colon
from tests.report.reading import compile_latex, needs_latex, prose, rows_of
from tests.support import S, simulate

DF = simulate()
FIT = haft(S + "x + g | x", DF)


def test_each_family_is_fitted_as_scipy_fits_it():
    data = stats.CensoredData.right_censored(DF.time, DF.status == 0)
    table = haft(S + "1", DF).compare_families().statistics
    assert table.index.tolist() == [
        "lognormal",
        "weibull",
        "loglogistic",
        "exponential",
        "logt",
        "gengamma",
    ]
    laws = {"weibull": stats.weibull_min, "loglogistic": stats.fisk, "exponential": stats.expon}
    for dist, law in laws.items():
        fitted = law(*law.fit(data, floc=0))
        llf = np.where(DF.status, fitted.logpdf(DF.time), fitted.logsf(DF.time)).sum()
        assert table.loc[dist, "llf"] == pytest.approx(llf, abs=1e-5)


def test_a_family_that_cannot_take_the_model_is_left_out():
    found = FIT.compare_families()
    assert "exponential" not in found.statistics.index
    assert "exponential is left out. dist='exponential' has no scale part" in prose(found)
    assert "gengamma is left out" in prose(FIT.update(reml=True).compare_families())
    with pytest.warns(DataWarning, match="exponential is left out"):
        assert len(FIT.compare_families(["exponential", "weibull"]).statistics) == 1
    with pytest.raises(HaftError, match="None of these families"):
        FIT.compare_families("exponential")
    with pytest.raises(HaftError, match="Did you mean 'weibull'"):
        FIT.compare_families(["weibul"])
    with pytest.raises(HaftError, match="at least one family"):
        FIT.compare_families([])


def test_the_rows_and_the_options_stay():
    df = DF.assign(z=DF.z.mask(DF.index < 9))
    options = {"weights": 1 + np.arange(200) % 3, "cluster": np.arange(200) // 2}
    fit = haft(S + "x + z", df, subset=df.g != "c", method="ecm", **options)
    found = fit.compare_families(["weibull", "logistic"])
    for dist in ("weibull", "logistic"):
        expected = haft(S + "x + z", df, subset=df.g != "c", dist=dist, **options)
        assert_allclose(found.coefficients[dist, "beta_se"], expected.bse["location"], rtol=1e-7)
    assert "The coefficients of logistic are for time, not log time" in prose(found)


def test_a_family_on_the_natural_scale():
    fit = haft(S + "x", DF.assign(time=DF.time - 2), dist="gaussian")
    assert fit.compare_families().statistics.index.tolist() == ["gaussian", "logistic", "t"]
    with pytest.warns(DataWarning, match="weibull is left out"):
        fit.compare_families(["gaussian", "weibull"])


def test_a_family_that_fails_is_not_ranked():
    # A sharp upper edge sends the generalized gamma's Q to infinity.
    df = pd.DataFrame({"time": np.exp(-stats.expon.ppf(np.linspace(0.01, 0.99, 30)))})
    with pytest.warns(ConvergenceWarning, match="gengamma did not converge"):
        found = haft("time ~ 1", df).compare_families(["weibull", "gengamma"])
    assert found.statistics["aic"].isna().tolist() == [False, True]
    assert rows_of(found, "text", "gengamma")[-1].endswith(".‡ .‡ .")
    with pytest.warns(ConvergenceWarning, match="gengamma is left out. It did not converge"):
        assert found.population_average("quantile", 0.5)["model"].tolist() == ["weibull"]


def test_each_models_average_is_stacked():
    fits = {"a": haft(S + "x + g", DF), "b": haft(S + "x + g", DF, dist="weibull")}
    asked = {"by": "x", "values": [0, 1, 2], "versus": 0, "measure": "ratio", "level": 0.8}
    found = haftreg.compare(fits).population_average("quantile", 0.9, data=DF[:9], **asked)
    assert found.columns.tolist() == ["model", "x", "q", "estimate", "se", "lower", "upper"]
    assert found["model"].tolist() == ["a", "a", "b", "b"] and found.index.tolist() == [0, 1, 2, 3]
    for name, fit in fits.items():  # With a constant scale, the ratio is exp(beta x).
        rows = found[found["model"] == name]
        assert_allclose(rows["estimate"], np.exp(fit.beta["x"] * rows["x"]))
        lower = fit.conf_int(level=0.8).loc[("location", "x"), "lower"]
        assert_allclose(rows["lower"], np.exp(lower * rows["x"]))
    one = haftreg.compare(fits).population_average("quantile", 0.5, data={"x": [0], "g": ["a"]})
    assert one["estimate"][0] == pytest.approx(np.exp(fits["a"].beta["Intercept"]))


def test_a_model_that_cannot_answer_is_left_out():
    both = haftreg.compare({"full": FIT, "empty": haft(S + "1", DF)})
    with pytest.warns(DataWarning, match="empty is left out.*'g'"):
        assert set(both.population_average("survival", 2, by="g")["model"]) == {"full"}
    with pytest.raises(HaftError, match=r"^kind='mode'"):
        both.population_average("mode", 2)


@pytest.mark.lifelines
def test_a_cox_fit_gives_no_average():
    with pytest.warns(DataWarning, match="CPH is left out"):
        assert FIT.compare().population_average("rmst", 2)["model"].tolist() == ["AFT", "HAFT"]
    with pytest.raises(HaftError, match="None of the models can answer"):
        haftreg.compare({"CPH": haftreg.cox(S + "x", DF)}).population_average("rmst", 2)


@needs_latex
def test_many_families_fit_the_page():
    found = haft(S + "rx * sex | rx", load_colon()).compare_families()
    assert compile_latex(found) == []
    assert max(map(len, str(found).splitlines())) <= 100
