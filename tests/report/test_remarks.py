"""Each remark of a summary or a table of effects is made where it holds, and nowhere else."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import haftreg
from haftreg import ConvergenceWarning, DataWarning, haft
from haftreg.datasets import load_colon, load_heart, load_rats
from tests.report.reading import prose, rows_of
from tests.support import S, load_visits, simulate

DF = simulate()
MODELS = {
    "plain": lambda: haft(S + "x", DF),
    "empty": lambda: haft(S + "1", DF),
    "factor": lambda: haft(S + "g", DF),
    "call": lambda: haft(S + "exp(z)", DF),
    "scale": lambda: haft(S + "x | x", DF),
    "natural": lambda: haft(S + "x | x", DF, dist="gaussian"),
    "exponential": lambda: haft(S + "x", DF, dist="exponential"),
    "logt": lambda: haft(S + "x", DF, dist="logt", t_df=5),
    "robust": lambda: haft(S + "x", DF, robust=True),
    "cluster": lambda: haft(S + "x", DF, cluster=np.arange(200) // 4),
    "reml": lambda: haft(S + "x", DF, reml=True),
    "stepwise": lambda: haft(S + "x + z", DF).step(),
    "cure": lambda: haft(S + "sex | cure ~ 1", load_colon()),
    "cure terms": lambda: haft(S + "1 | cure ~ sex", load_colon()),
    "random": lambda: haft(S + "rx + (1 | litter)", load_rats()),
    "paths": lambda: haft("Surv(start, stop, event) ~ transplant", load_heart(), id="id"),
}
IN_BOTH = {
    "HAFT regression": {"scale", "natural"},
    "with a cured fraction": {"cure", "cure terms"},
    "with a random intercept": {"random"},
    "chosen stepwise": {"stepwise"},
    "those of the uncured": {"cure"},
    "greater chance of being cured": {"cure terms"},
    "members of one group": {"random"},
    "covariates stay constant": {"paths"},
    "The scale varies": {"scale"},
    "multiplies every quantile of time.": set(MODELS) - {"empty", "scale", "natural", "cure terms"},
    "did not converge": set(),
    "Not a variable's whole effect": set(),
    "no single ratio": set(),
    "Joint test": set(),
}
IN_THE_SUMMARY = {
    "for log time": set(MODELS) - {"natural"},
    "The scale is fixed at 1.": {"exponential"},
    "degrees of freedom are fixed at 5.": {"logt"},
    "The standard errors are sandwich estimates.": {"robust"},
    "sandwich, over 50 clusters": {"cluster"},
    "Residual df": {"reml"},
    "estimate se t p": {"reml"},
    "Test of sd = 0": {"random"},
    "Weibull shape": set(),
    "delayed entry": set(),
}
IN_THE_EFFECTS = {
    "use robust (sandwich) standard errors": {"robust", "cluster"},
    "are corrected for the sample's size": {"reml"},
    "multiplies the spread of log time.": {"scale"},
    "multiplies the spread of time.": {"natural"},
    "Functional form: z, exp(z).": {"call"},
    "The values of z are quartiles.": {"call"},
    "hazards are proportional": {"exponential"},
    "exp(beta)": set(),
    "()": set(),
    "per unit increase": set(MODELS) - {"factor", "call", "cure", "cure terms"},
    "From 103 subjects with 75 events.": {"paths"},
    "interval-censored": set(),
    "weighted as": set(),
}


@pytest.mark.parametrize("name", MODELS)
def test_which_remarks_are_made(name):
    fit = MODELS[name]()
    reports = [(fit.summary(), IN_BOTH | IN_THE_SUMMARY)]
    if name != "empty":
        reports.append((fit.effects(), IN_BOTH | IN_THE_EFFECTS))
    for report, remarks in reports:
        text = prose(report)
        expected = [remark for remark, models in remarks.items() if name in models]
        assert [remark for remark in remarks if remark in text] == expected


def test_the_counts_of_each_kind_of_row():
    df = load_visits()
    left, right, exact = df.lower.isna(), df.upper.isna(), df.lower == df.upper
    inside = ~(left | right | exact)
    fit = haft("Surv(lower, upper, type='interval2') ~ x", df, weights="w")
    summary, effects, weighted = prose(fit), prose(fit.effects()), df.w[~right].sum()
    assert (
        f"150, weighted as {df.w.sum():g} ({weighted:g} events, of which {df.w[left].sum():g} "
        f"left-censored and {df.w[inside].sum():g} interval-censored; {df.w[right].sum():g} "
        "right-censored)"
    ) in summary
    assert f"(events in {(~right).sum()} rows)" in summary
    assert (
        f"From 150 observations, weighted as {df.w.sum():g}, with {weighted:g} events "
        f"({df.w[left | inside].sum():g} of them left- or interval-censored)."
    ) in effects
    only_left = haft("Surv(time, status, type='left') ~ x", df)
    assert f"(150 events, of which {(df.status == 0).sum()} left-censored)" in prose(only_left)
    late = haft("Surv(entry, time, status) ~ x", df.assign(entry=df.time / 2 * (df.index < 7)))
    assert "; 7 with delayed entry)" in prose(late)


def test_the_line_on_convergence():
    with pytest.warns(ConvergenceWarning):
        stopped = haft(S + "x | x", DF, method="ecm", max_iter=2)
    assert "Converged NO, stopped after 2 iterations (2 ECM)" in prose(stopped)
    assert "WARNING: The fit did not converge" in prose(stopped)
    assert "WARNING: The fit did not converge" in prose(stopped.effects())
    line = r"Converged yes, in (\d+) iterations \((\d+) ECM, (\d+) Newton\)"
    total, ecm, newton = map(int, re.search(line, prose(haft(S + "x | x", DF))).groups())
    assert total == ecm + newton


def test_a_test_that_has_too_few_clusters():
    with pytest.warns(DataWarning, match="clusters"):
        fit = haft(S + "g + x", DF, cluster=np.arange(200) % 2)
    assert rows_of(fit.effects(), "text", "g") == ["no test"]


def test_the_members_and_the_default_tables_are_those_of_least_squares():
    df = DF.assign(z=DF.z.mask(DF.index < 3))
    ols = smf.ols("np.log(time) ~ g + z", df).fit()
    fit = haft("time ~ g + z", df)
    z = ols.tvalues * np.sqrt(197 / 193)  # Maximum likelihood divides by n.
    assert_allclose(fit.zvalues["location"], z)
    assert_allclose(fit.pvalues["location"], 2 * stats.norm.sf(abs(z)), atol=1e-12)
    assert (fit.nobs, fit.n_events, fit.n_dropped, fit.n_params) == (197, 197, 3, 5)
    assert fit.history.index.tolist() == list(range(1, fit.n_iter + 1))
    assert_allclose(fit.W, ols.model.exog)

    limits = ols.params.z * (1 + stats.norm.ppf([0.5, 0.025, 0.975]) / z.z)
    key = ("location", "z")
    for table in (fit.conf_int(), fit.summary().to_frame()):
        assert_allclose(table.loc[key, ["lower", "upper"]], limits[1:])
    assert_allclose(fit.linear_combination("z")[["estimate", "lower", "upper"]], [limits])
    effects = fit.effects()
    written = "{:.2f} ({:.2f}, {:.2f})".format(*np.exp(limits))
    assert rows_of(effects, "text", "z") == [f"{written} {2 * stats.norm.sf(abs(z.z)):.3f}"]
    assert "\n  b " in str(effects) and "\ng " in str(effects)
    assert effects._repr_html_() == effects.to_html()
    assert rows_of(fit.effects(digits=0), "text", "a") == ["reference"]


GAPPY = simulate().assign(x=lambda d: d.x.mask(d.index < 7))


def test_every_table_counts_the_dropped_rows():
    fit, whole = haft(S + "x", GAPPY), haft(S + "x", GAPPY[7:])
    other = haft("Surv(time, status == 0) ~ x", GAPPY)
    line, note = "Rows dropped 7 with missing values", "Rows dropped: 7 with missing values."
    assert line in prose(fit)
    assert line in prose(haftreg.crq(S + "x", GAPPY).summary(0.2, replicates=2))
    assert line in prose(haftreg.competing({"a": fit, "b": other}).summary())
    unlike = haftreg.competing({"a": whole, "b": other}).summary()
    assert "Rows dropped a: 0; b: 7 with missing values" in prose(unlike)
    assert "Excluded: 7 with missing values." in prose(fit.effects())
    assert "Excluded" not in prose(whole.effects())
    assert f"lognormal, weibull: {note}" in prose(fit.compare_families(["lognormal", "weibull"]))
    assert f" gappy: {note}" in prose(haftreg.compare({"whole": whole, "gappy": fit}))


@pytest.mark.lifelines
def test_coxs_tables_count_the_dropped_rows():
    assert "Rows dropped 7 with missing values" in prose(haftreg.cox(S + "x", GAPPY))
    assert "CPH, AFT, HAFT: Rows dropped: 7 with" in prose(haft(S + "x | x", GAPPY).compare())
