"""Intervals after a search among noise. Run this file for the figures in docs/validation.md."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from haftreg import haft
from tests.support import S

NOISE = [f"z{j}" for j in range(8)]
TERMS, LEVEL = " + ".join(NOISE), 0.9
NEW = {"x": 1.0, **dict.fromkeys(NOISE, 1.0)}
TRUTH = 0.5 + stats.norm.ppf(LEVEL)


def one_study(seed, replicates):
    """Search 8 noise terms in both parts, in 200 rows. Give three intervals for a log quantile."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(200, 9)), columns=["x", *NOISE])
    y, end = 0.5 * df.x + rng.normal(size=200), rng.normal(0.8, 1, 200)
    df = df.assign(time=np.exp(np.minimum(y, end)), status=y <= end)
    chosen = haft(S + "x", df).step(TERMS, TERMS, keep="x")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = {
            "the chosen fit": chosen.predict_quantile(NEW, LEVEL),
            "the full model": haft(f"{S}x + {TERMS} | {TERMS}", df).predict_quantile(NEW, LEVEL),
            "the bootstrap": chosen.bootstrap(replicates, rng=rng).interval(
                lambda fit: fit.predict_quantile(NEW, LEVEL)["estimate"]
            ),
        }
    for name, table in tables.items():
        lower, upper = np.log(table[["lower", "upper"]].iloc[0])
        yield {"interval": name, "covered": lower <= TRUTH <= upper, "width": upper - lower}


def studies(n_sets, replicates):
    rows = [row for seed in range(n_sets) for row in one_study(seed, replicates)]
    return pd.DataFrame(rows).groupby("interval", sort=False).mean()


def test_the_bootstrap_restores_the_width_that_the_search_hid():
    found = studies(2, 25)
    assert found.loc["the bootstrap", "width"] > 1.3 * found.loc["the chosen fit", "width"]
    assert found.loc["the bootstrap", "covered"] == 1


if __name__ == "__main__":
    print(studies(100, 100).round(2))
