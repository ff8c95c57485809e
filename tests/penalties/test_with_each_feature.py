"""Penalized fits beside a separate implementation, with each other feature of a model."""

import numpy as np
import pytest
from scipy import linalg

from tests.independent import PenalizedModel, cardinal_spline, make_case

K = 4

pytestmark = pytest.mark.filterwarnings("ignore:.*may be too stiff")


def rebuilt(case, fit, smooth_parts):
    """Write the fit on the separate implementation's columns. Return those and the model."""
    df, counts = case.data, case.weights
    if "id" in case.features:
        counts = (df.stop - df.start) / df.groupby("id").stop.transform("max")
    spline, S = cardinal_spline(df.x, K, counts)
    theirs, coefficients, sizes = {}, [], []
    ours = fit._model.design.fitted(fit._model.sample).columns
    for part, values in fit._model.estimate.coefficients.items():
        if len(values):
            columns = [np.ones(len(df)), *([df.z] if part == "location" else [])]
            columns += list(spline(df.x).T) if part in smooth_parts else []
            theirs[part] = np.column_stack(columns)
            coefficients.append(np.linalg.lstsq(theirs[part], values @ ours[part], rcond=None)[0])
            sizes.append(len(columns))
    stops = dict(zip(theirs, np.cumsum(sizes), strict=True))

    def logliks(b):
        pieces = np.split(b, list(stops.values())[:-1])
        return case.logliks({p: theirs[p] @ own for p, own in zip(theirs, pieces, strict=True)})

    def placed(stop):
        before, after = stop - len(S), sum(sizes) - stop
        return linalg.block_diag(np.zeros((before, before)), S, np.zeros((after, after)))

    penalties = [placed(stops[part]) for part in smooth_parts]
    return theirs, stops, PenalizedModel(logliks, penalties, np.concatenate(coefficients))


@pytest.mark.parametrize(
    ("dist", "features"),
    [
        *((dist, ()) for dist in ("loglogistic", "exponential", "logt", "gengamma", "logistic")),
        *(("weibull", (each,)) for each in ("intervals", "late entry", "id", "cure", "cluster")),
        ("lognormal", ("weights", "offset")),
        ("lognormal", ("random",)),
    ],
    ids=str,
)
def test_the_fit_is_the_penalized_maximum_at_the_best_lambdas(dist, features):
    case = make_case(*features, dist=dist, n=600 if dist == "gengamma" else 300)
    terms, parts = f"z + s(x, k={K})", ["location"]
    for part, written, applies in (
        ("scale", "", dist != "exponential"),
        ("shape", "shape ~", dist == "gengamma"),
        ("cure", "cure ~", "cure" in features),
    ):
        if applies:
            terms, parts = f"{terms} | {written} s(x, k={K})", [*parts, part]
    fit = case.fit(terms)
    matrices, stops, model = rebuilt(case, fit, parts)

    assert fit.llf == pytest.approx(model.loglik(model.b), abs=1e-6)
    assert model.distance_to_maximum < 1e-5
    edf = [model.F.diagonal()[stops[part] - K + 1 : stops[part]].sum() for part in parts]
    np.testing.assert_allclose(fit.edf, edf, atol=1e-4)
    assert fit.n_params == pytest.approx(np.trace(2 * model.F - model.F @ model.F), abs=1e-4)

    V = model.sandwich(case.data.litter) if "cluster" in features else model.V
    W, size = matrices["location"], stops["location"]
    ours = fit.W.to_numpy()
    variances = (ours @ fit.cov_params().to_numpy()[:size, :size] * ours).sum(axis=1)
    np.testing.assert_allclose(variances, (W @ V[:size, :size] * W).sum(axis=1), rtol=1e-4)

    # The t's df and the intercept's variance come last, and are maximized and not integrated over.
    integrated = slice(-1 if dist == "logt" or "random" in features else None)
    assert abs(model.marginal_slope(len(parts) - 1, integrated)) < 2e-3


def test_influence_is_the_penalized_covariance_times_each_score():
    case = make_case(n=150)
    fit = case.fit(f"z + s(x, k={K})")
    _, _, model = rebuilt(case, fit, ["location"])
    expected = (model.scores @ model.V)[:, 1]
    np.testing.assert_allclose(fit.influence()["location", "z"], expected, atol=1e-7)
