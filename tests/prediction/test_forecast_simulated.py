"""Forecasts where the truth is known. Run this file for the figures in docs/forecasts.md."""

import warnings
from functools import reduce

import numpy as np
import pandas as pd
from scipy import optimize, stats

from haftreg import DataWarning, haft
from tests.support import S

# The true lifetime, the cohorts' relative ages, and the share of the units that have failed.
DESIGNS = {
    "Weibull, one cohort": ("weibull", stats.weibull_min(2), [1], 0.01),
    "Weibull, five cohorts": ("weibull", stats.weibull_min(2), [1, 2, 3, 4, 5], 0.1),
    "Log-normal, five cohorts": ("lognormal", stats.lognorm(0.5), [1, 2, 3, 4, 5], 0.05),
}
TO_COME = (5, 50)


def count_cdf(sizes, risks):
    """The exact distribution of a sum of binomials, up to a count that none here comes near."""
    pmfs = stats.binom.pmf(np.arange(2000), sizes[:, None], risks[:, None])
    return reduce(lambda a, b: np.convolve(a, b)[:2000], pmfs).cumsum()


def coverage(design, seen, n_sets):
    """Return the percent of counts that each side of a 90% interval holds, by data set.

    The design expects `seen` failures. Given a data set, the chance is exact, not simulated.
    """
    dist, life, ages, failed = DESIGNS[design]
    ages = np.array(ages, dtype=float)
    ages *= optimize.brentq(lambda c: life.cdf(c * ages).mean() - failed, 1e-6, 10)
    size = round(seen / failed / len(ages))

    def excess(horizon, wanted):
        return size * (life.sf(ages) - life.sf(ages + horizon)).sum() - wanted

    horizons = [optimize.brentq(excess, 0, 100, args=(wanted,)) for wanted in TO_COME]
    rng, rows = np.random.default_rng(seen), []
    for _ in range(n_sets):
        times = life.rvs((len(ages), size), random_state=rng)
        failures, running = times[times <= ages[:, None]], (times > ages[:, None]).sum(axis=1)
        if len(failures) < 2:
            continue
        data = pd.concat(
            [
                pd.DataFrame({"time": failures, "status": 1, "count": 1}),
                pd.DataFrame({"time": ages, "status": 0, "count": running}),
            ],
            ignore_index=True,
        )
        with warnings.catch_warnings():  # Most of these forecasts are extrapolations.
            warnings.simplefilter("ignore", DataWarning)
            fit = haft(S + "1", data, dist=dist, weights="count")
            table = fit.forecast(horizons, level=0.9, rng=rng)
        mu, sigma = fit.beta.item(), np.exp(fit.gamma.item() / 2)
        fitted = life.dist(1 / sigma if dist == "weibull" else sigma, scale=np.exp(mu))
        for wanted, ours in zip(TO_COME, table.itertuples(), strict=True):
            truth, plugged = (
                count_cdf(running, -np.expm1(law.logsf(ages + ours.horizon) - law.logsf(ages)))
                for law in (life, fitted)
            )
            row = {"to come": wanted}
            for name, (lower, upper) in (
                ("", (ours.lower, ours.upper)),
                ("plug-in ", np.searchsorted(plugged, [0.05, 0.95])),
            ):
                row[f"{name}lower"] = 100 * (1 - truth[: min(lower, 2000)].max(initial=0))
                row[f"{name}upper"] = 100 * truth[min(upper, 1999)]
            rows.append(row)
    return pd.DataFrame(rows).groupby("to come")


def test_each_side_holds_where_the_plug_in_interval_does_not():
    held = coverage("Weibull, one cohort", 10, 100).mean()
    assert (held[["lower", "upper"]] >= 93).all(axis=None)
    assert (held.loc[50, ["plug-in lower", "plug-in upper"]] < 85).all()


if __name__ == "__main__":
    cells = {(name, seen): coverage(name, seen, 1000) for name in DESIGNS for seen in (10, 30, 100)}
    print(pd.concat({key: each.mean() for key, each in cells.items()}).round(1).to_string())
    errors = [each[["lower", "upper"]].sem().max(axis=None) for each in cells.values()]
    print(f"The largest standard error of our figures is {max(errors):.2f}.")
