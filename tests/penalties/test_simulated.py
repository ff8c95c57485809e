"""Smooths on data whose truth is known. Run this file for the figures in docs/validation.md."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from haftreg import HaftError, haft
from tests.support import LAWS, S, tally

DISTS = ("lognormal", "weibull")


def location(x):
    return 0.5 * np.sin(1.5 * x)


def log_variance(x):
    return 0.8 * np.cos(1.2 * x)


def band(fit, part):
    """Read the x and the two edges of the band that plot.term draws."""
    ax = fit.plot.term("s(x)", part=part, ax=Figure().subplots())
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices, columns=["x", "y"])
    edges = corners.groupby("x").y.agg(["min", "max"])
    return edges.index.to_numpy(), edges["min"].to_numpy(), edges["max"].to_numpy()


def one_study(seed, n=500):
    """Return the shares of two curves that their bands cover, and tests of terms with no effect."""
    rng, dist = np.random.default_rng(seed), DISTS[seed % 2]
    x, z, g = rng.uniform(-2, 2, n), rng.normal(size=n), rng.choice(list("abcdefgh"), n)
    y = location(x) + 0.5 * np.exp(log_variance(x) / 2) * LAWS[dist].rvs(size=n, random_state=rng)
    end = rng.normal(0.65 if dist == "lognormal" else 0.35, 1, n)
    df = pd.DataFrame({"time": np.exp(np.minimum(y, end)), "status": y <= end, "x": x, "z": z})
    fit = haft(S + "s(x) + s(z) + ridge(g) | s(x) + s(z)", df.assign(g=g), dist=dist)
    found = {"censored": np.mean(y > end), "converged": fit.converged}
    predicted = fit.predict_parameters(level=0.95)
    for part, truth in (("location", location), ("scale", log_variance)):
        grid, lower, upper = band(fit, part)
        centred = truth(grid) - truth(x).mean()
        found[f"band of the {part}"] = np.mean((lower <= centred) & (centred <= upper))
        true = location(x) if part == "location" else 0.5 * np.exp(log_variance(x) / 2)
        is_covered = (predicted[f"{part}_lower"] <= true) & (true <= predicted[f"{part}_upper"])
        found[f"predictions of the {part}"] = is_covered.mean()
    p = fit.summary().to_frame()["p"]
    for part, term in (("location", "s(z)"), ("scale", "s(z)"), ("location", "ridge(g)")):
        found[f"test of {term} in the {part}"] = p[part, term] < 0.05
    return found


def studies(n_sets):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.DataFrame(map(one_study, range(n_sets))).mean()


def test_bands_cover_the_true_curves():
    found = studies(24)
    assert found["converged"] > 0.9
    assert found.filter(regex="band|predictions").between(0.88, 0.995).all()
    assert found.filter(like="test").mean() < 0.13


def awkward(seed):
    """Few rows, heavy censoring, ties, and covariates with a long sparse tail."""
    rng = np.random.default_rng(seed)
    n, dist = rng.choice([60, 150, 400, 1000]), rng.choice([*DISTS, "loglogistic"])
    draws = [rng.lognormal(0, 1.2, n), rng.geometric(0.25, n), 1e4 * rng.pareto(2.5, n)]
    x, z = (draws[i].astype(float) for i in rng.permutation(3)[:2])
    u, v = (np.log1p(each / np.median(each)) for each in (x, z))
    a, b, c = rng.normal(0, 0.6, 3)
    y = (
        a * u
        + b * np.sin(2 * v)
        + np.exp(c * np.minimum(u, 3) / 2) * LAWS[dist].rvs(size=n, random_state=rng)
    )
    end = np.quantile(y, rng.uniform(0.2, 0.95)) + rng.normal(0, 0.5, n)
    time = np.exp(np.minimum(y, end))
    if seed % 4 == 0:
        time = np.ceil(10 * time / np.median(time))
    return pd.DataFrame({"time": time, "status": y <= end, "x": x, "z": z}), str(dist)


def verdict(seed):
    """Check a fit with scipy's densities: no step along a coefficient may raise the objective."""
    df, dist = awkward(seed)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = haft(S + "s(x) + s(z) | s(x)", df, dist=dist)
    except HaftError as error:
        return f"refused: {str(error)[:40]}"
    if not fit.converged:
        return str(caught[-1].message).split(". ")[1].split(":")[0].split(" along")[0][:50]
    W, Z, model = fit.W.to_numpy(), fit.Z.to_numpy(), fit._model
    P, lambdas = np.zeros(len(fit.params)), iter(model.estimate.smoothing.lambdas)
    for columns in model.penalized_terms.values():
        P[columns[1:]] = next(lambdas)

    def objective(b):
        sigma = np.exp(b[..., W.shape[1] :] @ Z.T / 2)
        r = (np.log(df.time.to_numpy()) - b[..., : W.shape[1]] @ W.T) / sigma
        with np.errstate(all="ignore"):
            terms = np.where(df.status, LAWS[dist].logpdf(r) - np.log(sigma), LAWS[dist].logsf(r))
        return terms.sum(axis=-1) - b**2 @ P / 2

    # A step of 0.01 standard errors along any axis of the covariance should lose 0.00005.
    b, steps = fit.params.to_numpy(), 0.01 * model.estimate.root.T
    losses = objective(b) - objective(np.vstack([b + steps, b - steps]))
    is_right = abs(objective(b) + b**2 @ P / 2 - fit.llf_log) < 1e-5
    if not is_right or losses.min() <= 0:
        return "WRONG"
    if any("smallest fitted sigma" in str(each.message) for each in caught):
        return "a checked maximum, with a warning of a tiny sigma"
    return "a checked maximum" + (
        "" if np.allclose(losses, 5e-5, rtol=0.2) else ", far from quadratic"
    )


@pytest.mark.parametrize("seed", range(12))
def test_awkward_data_give_a_maximum_or_a_cause(seed):
    assert verdict(seed).startswith(("a checked maximum", "The scale", "The smoothing parameters"))


def test_a_sigma_next_to_zero_gets_a_warning():
    assert verdict(65).endswith("a warning of a tiny sigma")


if __name__ == "__main__":
    print(studies(1000).round(3).to_string())
    tally(verdict, 1000)
