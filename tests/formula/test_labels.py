"""Labels, whether they make a factor, a group, a subject or a cluster."""

import pandas as pd
import pytest

from haftreg import DataError, DataWarning, haft
from haftreg.datasets import load_rats
from tests.support import S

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
