"""A random intercept, integrated on a dense grid with scipy, to check the package against."""

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.laws import QUICK_LAWS, Unfrozen

ERRORS = {"lognormal": stats.norm, "weibull": stats.gumbel_l, "loglogistic": stats.logistic}
Z = np.linspace(-8, 8, 401)
"""The intercept, in its standard deviations."""


def centres(dist, n_groups=12, size=6, *, lose=None, seed=0, tau=0.6):
    """log T = 1 + x / 2 + b + 0.5 eps. Late entry loses single rows, or whole groups."""
    rng, g = np.random.default_rng(seed), np.arange(n_groups).repeat(size)
    x, b = rng.normal(size=len(g)), rng.normal(0, tau, n_groups)[g]
    time = np.exp(1 + x / 2 + b + 0.5 * ERRORS[dist].rvs(size=len(g), random_state=rng))
    start = rng.uniform(0, 1.5, len(g)) * (lose is not None)
    end = start + rng.uniform(1, 10, len(g))
    df = pd.DataFrame({"g": g, "x": x, "start": start, "time": np.minimum(time, end)})
    df["status"], seen = time <= end, pd.Series(time > start)
    return df[seen.groupby(g).transform("all") if lose == "group" else seen]


def location_and_scale(params, x):
    """Return those of log time as (row, node). The scale may have a slope in x."""
    a, slope, *gamma, log_tau2 = params
    x = np.asarray(x, dtype=float)[:, None]
    sigma = np.exp(np.polyval(gamma[::-1], x) / 2)
    return a + slope * x + np.exp(log_tau2 / 2) * Z, sigma


def law_at(dist, params, x):
    return Unfrozen(ERRORS[dist], *location_and_scale(params, x))


def log_chances(dist, params, df):
    """Return each row's log-likelihood, and its log survival to entry, as (row, node)."""
    law, (mu, sigma) = QUICK_LAWS[dist], location_and_scale(params, df.x)
    start, time, event = (df[name].to_numpy()[:, None] for name in ("start", "time", "status"))
    r = (np.log(time) - mu) / sigma
    with np.errstate(divide="ignore"):
        reached = law.logsf((np.log(start) - mu) / sigma)
    return np.where(event, law.logpdf(r) - np.log(sigma), law.logsf(r)), reached


def by_group(df, values):
    """Add the log density of the intercept to each group's total."""
    members = df.g.to_numpy() == np.unique(df.g)[:, None]
    return members @ values + QUICK_LAWS["lognormal"].logpdf(Z) + np.log(Z[1] - Z[0])


def loglik(dist, params, df, truncation="row"):
    exits, reached = log_chances(dist, params, df)
    if truncation == "row":
        return special.logsumexp(by_group(df, exits - reached), axis=1).sum()
    above, below = (special.logsumexp(by_group(df, x), axis=1) for x in (exits, reached))
    return (above - below).sum()
