"""Seeded data from known models whose likelihoods need not be concave.

Every family is crossed with delayed entry, `id=`, a cured fraction, a random intercept and scale
terms, as far as they go together, at 30% to 95% censoring and 100 to 3,000 rows.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from haftreg import haft

DISTS = [
    *("lognormal", "weibull", "weibull", "loglogistic", "exponential", "logt", "gengamma"),
    *("gaussian", "logistic", "t"),
]
NATURAL = ("gaussian", "logistic", "t")


class Case(NamedTuple):
    data: pd.DataFrame
    response: str
    parts: dict[str, list[str]]
    """The true terms of each part."""
    grouped: bool
    options: dict
    truth: list[float]

    def formula(self, **changed):
        terms = {part: " + ".join(each) or "1" for part, each in (self.parts | changed).items()}
        text = f"{self.response} ~ {terms.pop('location')}"
        text += " + (1 | group)" * self.grouped
        return text + "".join(f" | {part} ~ {each}" for part, each in terms.items())

    def fit(self, start=None, **changed):
        """Return the fit and its warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.simplefilter("error", RuntimeWarning)
            fit = haft(self.formula(**changed), self.data, start=start, **self.options)
        return fit, [str(each.message) for each in caught]


def errors(rng, dist, n):
    """Draw from a family's law, and give the true value of any shape."""
    if dist in ("weibull", "exponential"):
        return np.log(rng.exponential(size=n)), []
    if dist in ("loglogistic", "logistic"):
        return rng.logistic(size=n), []
    if dist in ("logt", "t"):
        return rng.standard_t(4, size=n), [4.0]
    if dist == "gengamma":
        Q = rng.choice([-0.7, 0.4, 1.3])
        return np.log(Q * Q * rng.gamma(1 / Q**2, size=n)) / Q, [Q]
    return rng.normal(size=n), []


def draw(seed, most_rows=3000):
    rng = np.random.default_rng(seed)
    dist = str(rng.choice(DISTS))
    n = int(np.exp(rng.uniform(np.log(100), np.log(most_rows))))
    censored = 0.95 - 0.65 * rng.random() ** 2  # Mostly heavy, where fits go wrong.
    late, by_id, cure, grouped, scaled = rng.random(5) < [0.65, 0.25, 0.2, 0.15, 0.85]
    by_id &= dist not in NATURAL
    cure &= dist not in NATURAL
    grouped &= not (by_id or cure or dist == "gengamma")
    scaled &= dist != "exponential"

    # Draw many more than n, since those who fail before entry are never seen.
    m = 6 * n
    x, g, z, w = rng.normal(size=m), rng.integers(0, 2, m), *rng.normal(size=(2, m))
    eps, shape = errors(rng, dist, m)
    options = {"dist": dist}
    if dist in ("logt", "t") and (grouped or rng.random() < 0.5):
        options["t_df"], shape = 4, []
    parts, truth = {"location": ["x", "g"]}, [0.0, rng.uniform(-0.6, 0.6), rng.uniform(-0.5, 0.5)]
    mu, eta, switch_effect = truth[1] * x + truth[2] * g, np.zeros(m), rng.uniform(-0.7, 0.7)
    if by_id:
        parts["location"].append("switched")
        truth.append(switch_effect)
    if dist != "exponential":
        gamma = [rng.uniform(-1.5, 0.3), rng.uniform(-0.6, 0.6), rng.uniform(-0.6, 0.6)]
        parts["scale"] = ["x", "g"][: scaled * rng.integers(1, 3)]
        gamma = gamma[: 1 + len(parts["scale"])]
        eta, truth = np.dot(gamma, [np.ones(m), x, g][: len(gamma)]), truth + gamma
    truth += shape
    group = np.arange(m) // rng.choice([2, 5, 10])
    if grouped:
        mu, truth = mu + rng.normal(0, 0.4, m)[group], [*truth, np.log(0.16)]
    y = mu + np.exp(eta / 2) * eps
    if by_id:  # After the switch, time runs at another rate.
        switch, time = np.exp(np.quantile(y, 0.3 * (1 - censored)) + rng.normal(size=m)), np.exp(y)
        y = np.log(np.where(time > switch, switch + (time - switch) * np.exp(switch_effect), time))
    susceptible = y
    if cure:
        parts["cure"] = ["g"][: rng.integers(0, 2)]
        odds = [np.log(censored / (2.5 - censored)), rng.uniform(-0.7, 0.7)][
            : 1 + len(parts["cure"])
        ]
        is_cured = rng.random(m) < expit(np.dot(odds, [np.ones(m), g][: len(odds)]))
        y, truth = np.where(is_cured, 1e3, y), truth + odds
    noise = rng.choice([0.3, 0.3, 1]) * rng.normal(size=m)
    entry = np.full(m, -np.inf)
    if late:
        entry = np.quantile(susceptible, rng.uniform(0.05, 0.4) * (1 - censored))
        entry = entry + rng.choice([0.3, 1, 1]) * rng.normal(size=m)
    alive = y > entry
    if grouped:  # A group is seen only if all its members are.
        alive = ~np.isin(group, group[~alive])
        if alive.sum() < n:
            return draw(rng.integers(2**40), most_rows)

    # Set the end of follow-up to censor the wanted share of those who are seen.
    def seen_until(level):
        return np.flatnonzero(alive & (level + noise > entry))[:n]

    def miss(level):
        rows = seen_until(level)
        return abs(np.mean(y[rows] > level + noise[rows]) - censored) if len(rows) == n else 1

    level = min(np.linspace(*np.quantile(susceptible, [0.001, 0.999]) + [-2, 2], 100), key=miss)
    end, clock = level + noise, (lambda values: values) if dist in NATURAL else np.exp
    columns = {"entry": clock(entry), "time": clock(np.minimum(y, end)), "status": y <= end}
    data = pd.DataFrame(columns | {"x": x, "g": g, "z": z, "w": w, "group": group})
    data = data.iloc[seen_until(level)]
    if by_id:
        data = data.assign(id=data.index, switch=switch[data.index])
        before, after = data[data.entry < data.switch], data[data.switch < data.time]
        before = before.assign(
            time=np.minimum(before.time, before.switch),
            status=before.status & (before.time <= before.switch),
            switched=0,
        )
        after = after.assign(entry=np.maximum(after.entry, after.switch), switched=1)
        data, options["id"] = pd.concat([before, after], ignore_index=True), "id"
    response = "Surv(entry, time, status)" if late or by_id else "Surv(time, status)"
    return Case(data, response, parts, bool(grouped), options, truth)
