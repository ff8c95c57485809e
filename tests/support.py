"""Data, R's stored answers and independent forms of the mathematics, shared by the tests."""

import json
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from haftreg import haft
from haftreg.datasets import load_colon, load_lung
from haftreg.distributions.families import family_of

REFERENCE = Path(__file__).parent / "reference"
R = json.loads((REFERENCE / "r.json").read_text())

S = "Surv(time, status) ~ "
MAIN = "rx + sex + age + obstruct + perfor + adhere + nodes + differ + extent + surg + node4"
_SHARED = f"{MAIN} + I(nodes^2) + obstruct:perfor + age:differ + sex:age + rx:sex"
PAPER = f"{_SHARED} + age:adhere + adhere:differ"
COX = f"{_SHARED} + rx:obstruct + adhere:nodes"

LAWS = {
    "lognormal": stats.norm,
    "weibull": stats.gumbel_l,
    "loglogistic": stats.logistic,
    "exponential": stats.gumbel_l,
    "logt": stats.t(4),
    "gaussian": stats.norm,
    "logistic": stats.logistic,
    "t": stats.t(4),
}
NATURAL = ("gaussian", "logistic", "t")


def load_visits():
    return pd.read_csv(REFERENCE / "visits.csv")


DATA = {"colon": load_colon, "lung": load_lung, "visits": load_visits}


def family(dist):
    """The arguments of haft() for the law in LAWS."""
    return {"dist": dist, **({"t_df": 4} if dist in ("t", "logt") else {})}


def fixed_family(dist):
    """The engine's family for the law in LAWS."""
    return family_of(**family(dist))


def fit_visits(dist, response="Surv(time, status)", **options):
    scale = "" if dist == "exponential" else " | x"
    return haft(f"{response} ~ x + g{scale}", load_visits(), **family(dist), **options)


def fit_case(case):
    data = DATA[case["data"]]()
    return haft(case["formula"], data, weights=case.get("weights"), **family(case["dist"]))


def case_id(case):
    return f"{case['dist']}-{case['formula']}-{case.get('weights')}"


def to_survreg(fit):
    """The matrix that takes our parameters to survreg's: beta, then each stratum's log scale."""
    p, q = len(fit.beta), len(fit.gamma)
    matrix = np.eye(p + q)
    if q:
        matrix[p:, p] = 1
        matrix[p:] /= 2
    return matrix


def term_key(name):
    """Spell a coefficient's name so that R's and ours agree, in any order of factors."""
    plain = re.sub(r"\[T\.|[\[\]()\s\"']|\[True\]|True|TRUE", "", name).replace("|", "or")
    return tuple(sorted(plain.split(":")))


def gradient(function, x, step=1e-4):
    """Five-point derivatives, with the variable along the last axis."""
    x = np.asarray(x, dtype=float)
    slopes = []
    for unit in np.eye(len(x)) * step:
        near = function(x + unit) - function(x - unit)
        far = function(x + 2 * unit) - function(x - 2 * unit)
        slopes.append((8 * near - far) / (12 * np.abs(unit).max()))
    return np.moveaxis(np.array(slopes), 0, -1)


def simulate(n=200, seed=0):
    """Right-censored log-normal data with a scale that depends on x."""
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    time = np.exp(1 + 0.5 * x + 0.4 * (g == "b") + np.exp(0.3 * x - 0.4) * rng.normal(size=n))
    end = np.exp(rng.normal(1.7, 0.6, n))
    status = (time <= end).astype(int)
    return pd.DataFrame({"time": np.minimum(time, end), "status": status, "x": x, "z": z, "g": g})


def assert_same_fit(a, b, rtol=1e-7):
    np.testing.assert_allclose(a.llf, b.llf, rtol=0, atol=max(1e-8, rtol))
    np.testing.assert_allclose(a.params, b.params, rtol=rtol, atol=rtol / 10)
    np.testing.assert_allclose(a.bse, b.bse, rtol=10 * rtol)


def tally(verdict, n_seeds):
    """Count a function's verdicts on many seeds, and print the first seeds of each."""
    seeds = defaultdict(list)
    for seed in range(n_seeds):
        seeds[verdict(seed)].append(seed)
    for words, found in seeds.items():
        print(f"{len(found):6,}  {words}; seeds {found[:10]}")
