"""Labels, whether they make a factor, a group, a subject or a cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from haftreg import DataError, DataWarning, haft, load
from haftreg.datasets import load_rats
from tests.support import S, simulate

RATS = load_rats().assign(start=0)
USES = {
    "group": lambda df, **options: haft(S + "rx + (1 | unit)", df, **options),
    "cluster=": lambda df, **options: haft(S + "rx", df, cluster="unit", **options),
    "cluster()": lambda df, **options: haft(S + "rx + cluster(unit)", df, **options),
    "id": lambda df, **options: haft("Surv(start, time, status) ~ rx", df, id="unit", **options),
}


def with_units(use, first):
    """Label the litters, or for id= the rats, and give the first rows other labels."""
    codes = RATS.index if use == "id" else RATS.litter
    labels = [*first, *(f"unit {code}" for code in codes[len(first) :])]
    return RATS.assign(unit=pd.Series(labels, RATS.index, dtype=object))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("twins", [["L3", "L3 "], ["L 3", "L\xa03"], [3, "3"], ["n/a"]])
def test_untidy_labels_warn_once_and_only_in_the_fitted_rows(use, twins):
    df = with_units(use, twins)
    with pytest.warns(DataWarning, match="'unit' has labels that") as caught:
        USES[use](df)
    assert len(caught) == 1 and all(repr(twin) in str(caught[0].message) for twin in twins)
    assert USES[use](df, subset=df.index > 0).nobs == 299


@pytest.mark.parametrize("use", USES)
def test_lists_are_refused(use):
    with pytest.raises(DataError, match="'unit' must hold one label in each row"):
        USES[use](with_units(use, [[1], [1, 2]]))


def test_uneven_lists_are_refused_as_an_argument():
    with pytest.raises(DataError, match="'cluster' must hold one label in each row"):
        haft(S + "rx", RATS, cluster=[[1], [1, 2]] * 150)


SMALL = simulate().assign(
    site=lambda d: d.index % 3, **{f"x{k}": lambda d, k=k: d.z**k for k in (2, 3)}
)
BIG = 2**60


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "object", "category", "polars"])
def test_large_codes_stay_apart(dtype, tmp_path):
    small = SMALL
    codes = (SMALL.site + BIG).astype("Int64" if dtype == "polars" else dtype)
    if dtype not in ("int64", "uint64"):
        small, codes = (
            SMALL.assign(site=SMALL.site.where(SMALL.index > 0)),
            codes.where(SMALL.index > 0),
        )
    large = SMALL.assign(site=codes)
    if dtype == "polars":
        large = pytest.importorskip("polars").from_pandas(large)
    for term in ("I(site == {})", "I(site %in% c({}))", "factor(site)"):
        fit = haft(S + "x + x2 + x3 + " + term.format(BIG + 1), large)
        expected = haft(S + "x + x2 + x3 + " + term.format(1), small)
        assert_allclose(fit.params, expected.params)
    assert fit.beta.index[-1] == f"factor(site)[T.{BIG + 2}]"
    fit.save(tmp_path / "fit.json")
    new = SMALL[:3].assign(site=SMALL.site + BIG)
    assert_allclose(load(tmp_path / "fit.json").predict(new), expected.predict(SMALL[:3]))
    averages = [each.population_average("survival", 3, by="site") for each in (fit, expected)]
    assert_allclose(averages[0]["estimate"], averages[1]["estimate"])


@pytest.mark.parametrize("term", ["factor(dose)", "relevel(factor(dose), 2)", "category"])
@pytest.mark.parametrize(("fitted", "new"), [("float32", "float64"), ("float64", "float32")])
def test_a_float32_level_matches_the_number_as_typed(term, fitted, new):
    def doses(values, dtype):
        values = np.array(values, dtype=dtype)
        return {"dose": values, "category": pd.Categorical(values)}

    fit = haft(S + term, SMALL.assign(**doses((SMALL.site + 1) / 10, fitted)))
    assert_allclose(fit.predict(doses([0.1, 0.2, 0.3], new)), fit.predict()[:3])
    with pytest.raises(DataError, match="has not seen"):
        fit.predict(doses([0.1000001], new))
