"""The ways to write the groups of a random intercept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from haftreg import haft, load
from haftreg.datasets import load_rats
from tests.support import S, assert_same_fit

RATS = load_rats()
PLAIN = haft(S + "rx + (1 | litter)", RATS)
# Litters are numbered within each of four cages, so neither column alone tells them apart.
NESTED = RATS[["time", "status", "rx"]].assign(
    **{"cage": (RATS.litter - 1) // 25, "in cage": (RATS.litter - 1) % 25}
)


@pytest.mark.parametrize("group", ["factor(litter)", "as.factor(litter)", "C(`litter`)"])
def test_a_factor_of_a_column_is_the_column(group):
    fit = haft(S + f"rx + (1 | {group})", RATS)
    pd.testing.assert_series_equal(fit.params, PLAIN.params)
    pd.testing.assert_frame_equal(fit.random_effects, PLAIN.random_effects)
    assert fit.update(f". ~ . - (1 | {group})").formula == S + "rx"


@pytest.mark.parametrize("group", ["cage:`in cage`", "factor(cage):factor(`in cage`)"])
def test_crossed_columns_are_the_column_of_their_pairs(group, tmp_path):
    fit = haft(S + f". + (1 | {group})", NESTED)
    assert_same_fit(fit, PLAIN)
    assert_allclose(fit.random_effects, PLAIN.random_effects, atol=1e-8)
    assert fit.random_effects.index[[0, 26]].tolist() == ["0:0", "1:1"]
    assert fit.update(". ~ . - rx").formula == S + "1 + (1 | cage:`in cage`)"
    fit.save(tmp_path / "fit.json")
    for each in (fit, load(tmp_path / "fit.json")):
        assert_allclose(each.simulate(NESTED, rng=1), PLAIN.simulate(RATS, rng=1), rtol=1e-6)
    alone = PLAIN.simulate(RATS[["rx"]], rng=1)
    assert_allclose(fit.simulate(NESTED[["rx", "cage"]], rng=1), alone, rtol=1e-6)


def test_a_gap_in_either_column_drops_the_row_and_names_the_column():
    gappy = NESTED.assign(cage=NESTED.cage.where(np.arange(300) > 1))
    fit = haft(S + "rx + (1 | cage:`in cage`)", gappy)
    assert_same_fit(fit, haft(S + "rx + (1 | litter)", RATS[2:]))
    assert "'cage' (2 rows)" in str(fit)


@pytest.mark.parametrize("name", ["rx:litter", "litter:"])
def test_a_column_may_have_a_colon_in_its_name(name, tmp_path):
    fit = haft(S + f"rx + (1 | `{name}`)", RATS.rename(columns={"litter": name})).update(". ~ .")
    fit.save(tmp_path / "fit.json")
    assert_same_fit(load(tmp_path / "fit.json"), PLAIN)
