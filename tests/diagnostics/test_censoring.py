"""What is said when the censoring times cannot be modelled."""

import numpy as np
import pytest

from haftreg import ConvergenceWarning, DataError, DataWarning, haft
from haftreg.datasets import load_capacitor
from tests.support import S, simulate

DF = simulate(300)


def stopped_at(end, *, keep_dropouts=False):
    seen = DF.time <= end
    return DF.assign(
        time=np.minimum(DF.time, end), status=seen & (DF.status == 1) if keep_dropouts else seen
    )


@pytest.mark.parametrize(
    ("df", "terms", "evidence"),
    [
        (stopped_at(3), "x", "every censored row has the time 3"),
        (
            stopped_at(DF.g.map({"a": 2, "b": 3, "c": 4})),
            "x",
            r"the \d+ censored rows share 3 times",
        ),
        (load_capacitor(), "voltage", "the 32 censored rows share 8 times"),
        (stopped_at(3 * np.exp(DF.z / 2)), "x + z", "the covariates give them exactly"),
    ],
)
def test_fixed_censoring_times_are_refused(df, terms, evidence):
    fit = haft(S + terms, df)
    for call in (
        fit.goodness_of_fit,
        lambda: fit.residuals("observed"),
        lambda: fit.plot.qq("observed"),
    ):
        with pytest.raises(
            DataError, match=f"not apply with fixed censoring times, and here {evidence}"
        ):
            call()
    assert fit.plot.qq().get_ylabel() == "Standardized residual"


def test_rounded_times_are_not_taken_for_fixed_ones():
    fit = haft(S + "x", DF.assign(time=np.ceil(DF.time)))
    assert np.isfinite(fit.residuals("observed")).all()


def test_an_end_of_study_among_random_dropouts_gets_a_warning():
    df = stopped_at(4, keep_dropouts=True)
    share = (df.time == 4).sum() / (~df.status).sum()
    with pytest.warns(DataWarning, match=f"{share:.0%} of them are fixed at 4"):
        haft(S + "x", df).goodness_of_fit(folds=[None])


def test_a_warning_about_the_censoring_model_says_so():
    df = DF.assign(rare=DF.index.isin(DF.index[DF.status == 1][:5]))
    fit = haft(S + "x + rare", df)
    with pytest.warns(ConvergenceWarning, match="^The censoring model.* did not converge.*'rare"):
        censoring = fit.censoring_model()
    for given in (None, censoring):
        with pytest.warns(ConvergenceWarning, match="^The censoring model"):
            fit.residuals("observed", censoring=given)
    with pytest.warns(DataWarning, match="^In the censoring model.*Aliased"):
        fit.censoring_model("x + I(2 * x)")
