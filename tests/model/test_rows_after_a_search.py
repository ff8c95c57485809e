"""The rows that update() takes once a search has fixed its own."""

import numpy as np
import pytest

from haftreg import DataWarning, haft
from tests.support import S, assert_same_fit, simulate

DF = simulate(300)
EARLY, LATE = DF.index < 200, DF.index >= 80


@pytest.mark.filterwarnings("ignore:Likelihood ratios and the AIC take the rows as independent")
@pytest.mark.parametrize(
    ("argument", "before", "after"),
    [
        ("subset", EARLY, LATE),
        ("subset", EARLY, None),
        ("weights", 1.0 * EARLY, 2.0 * LATE),
        ("weights", np.where(EARLY, 1, np.nan), None),
        ("cluster", np.where(EARLY, DF.index // 3, np.nan), DF.index // 3),
    ],
)
def test_new_arguments_bring_their_own_rows(argument, before, after):
    chosen = haft(S + "1", DF, **{argument: before}).step("x")
    found, fresh = chosen.update(**{argument: after}), haft(chosen.formula, DF, **{argument: after})
    assert (found.nobs, found.n_dropped) == (fresh.nobs, fresh.n_dropped)
    assert_same_fit(found, fresh)


def test_without_its_id_a_row_no_longer_goes_with_its_subject():
    pieces = DF.assign(start=DF.time * (DF.index % 2) / 2, id=DF.index)
    pieces.loc[1, ["id", "x"]] = 0, np.nan
    chosen = haft("Surv(start, time, status) ~ x", pieces, id="id").step("x + z")
    assert (chosen.nobs, chosen.update(id=None).nobs) == (298, 299)


def test_arguments_that_bring_no_rows_keep_those_of_the_search():
    with pytest.warns(DataWarning, match="Dropped 100 rows"):
        chosen = haft(S + "x", DF.assign(z=DF.z.where(EARLY))).step("x + z", criterion="bic")
    assert "z" not in chosen.beta.index
    assert chosen.update(cluster=DF.index // 3).nobs == 200
