"""Validation where the truth is known. Run this file for the figures in docs/validation.md."""

import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import haft
from tests.support import S, simulate


def coverage(n_sets, n_for_truth):
    """Score two fixed fits on sets of 500 rows. The truth is their score on very many."""
    train = simulate(150)
    both = haftreg.compare(
        {"a": haft(S + "x", train, dist="weibull"), "b": haft(S + "x + g | x", train)}
    )
    truth = both.validate(simulate(n_for_truth, 10**6), [2, 5]).to_frame()
    covered = np.zeros(len(truth))
    for seed in range(1, n_sets + 1):
        table = both.validate(simulate(500, seed), [2, 5]).to_frame()
        covered += (table.lower <= truth.estimate) & (truth.estimate <= table.upper)
    return truth.assign(covered=100 * covered / n_sets)


def concordance_on_noise(seed):
    """Return a searched model's concordance on its own rows, and cross-validated."""
    rng, names = np.random.default_rng(seed), [f"z{j}" for j in range(10)]
    df = pd.DataFrame(rng.normal(size=(150, 10)), columns=names)
    time, end = rng.lognormal(size=150), rng.lognormal(0.7, size=150)
    fit = haft(S + "1", df.assign(time=np.minimum(time, end), status=time <= end)).step(
        "+".join(names)
    )
    return fit.concordance, fit.validate(times=1, rng=rng).to_frame()["estimate"][1]


def test_the_intervals_cover():
    assert 91 < coverage(40, 100_000)["covered"].mean() < 98.5


def test_a_search_of_noise_gains_nothing_in_held_out_rows():
    own, held_out = np.mean([concordance_on_noise(seed) for seed in range(16)], axis=0)
    assert own > 0.54 and held_out == pytest.approx(0.5, abs=0.03)


if __name__ == "__main__":
    table = coverage(2000, 2_000_000)
    is_difference = table.model.eq("b - a").rename("difference")
    print(table.groupby([is_difference, "measure"], sort=False).covered.agg(["min", "max"]))
    print(np.mean([concordance_on_noise(seed) for seed in range(200)], axis=0))
