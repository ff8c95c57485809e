"""Flexible fits and their predictions, beside a separate implementation."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import haftreg
from haftreg import haft
from tests.flexible.separate_law import SeparateLaw
from tests.independent import PenalizedModel, cardinal_spline, make_case
from tests.laws import QUICK_LAWS
from tests.plots.reading import curves, edges, outlines
from tests.support import gradient

pytestmark = pytest.mark.filterwarnings("ignore:.*(may be too stiff|mostly extrapolation)")

NEW = {"x": [0.5], "z": [-1.0]}


def two_peaks(rng, n):
    return 2 * rng.normal(np.where(rng.random(n) < 0.3, -1.3, 0.55), 0.5)


@cache
def fitted(dist, *features):
    """Return a case, its flexible fit, and the separate implementation at the same coefficients."""
    case = make_case(*features, dist=dist, n=250, errors=two_peaks)
    case.data["x"] = np.cos(1.5 * case.data.x) + case.data.x / 4 * ("smooth" in features)
    options = {"t_df": 4} if dist == "logt" else {}
    fit = case.fit(
        "s(x, k=4) + z | x" if "smooth" in features else "x + z | x", flexible=True, **options
    )
    ones, b = np.ones(len(case.data)), fit.params.to_numpy(copy=True)
    W, Z = np.column_stack([ones, case.data.x, case.data.z]), np.column_stack([ones, case.data.x])
    penalties = []
    if "smooth" in features:
        spline, S = cardinal_spline(case.data.x, 4)
        W = np.column_stack([ones, spline(case.data.x), case.data.z])
        b[:5] = np.linalg.lstsq(W, fit.W @ fit.beta, rcond=None)[0]
        penalties.append(linalg.block_diag(0, S, np.zeros((22, 22))))
    penalties.append(np.diag(np.arange(len(b)) >= len(b) - 19).astype(float))

    def logliks(b):
        law = SeparateLaw(QUICK_LAWS[dist], b[-19:], fit._model.estimate.anchor)
        return case.logliks({"location": W @ b[:-21], "scale": Z @ b[-21:-19]}, law)

    return (
        case,
        fit,
        PenalizedModel(logliks, penalties, b, np.where(penalties[-1].any(0), 4e-3, 2e-4)),
    )


@pytest.mark.parametrize(
    "setting",
    [
        ("lognormal",),
        ("lognormal", "intervals"),
        ("loglogistic", "late entry", "weights"),
        ("logt", "offset"),
        ("gaussian", "cluster"),
        ("weibull", "id"),
        ("lognormal", "smooth"),
    ],
    ids=str,
)
def test_the_likelihood_the_maximum_and_the_errors(setting):
    case, fit, model = fitted(*setting)
    assert fit.edf["shape", "flexible"] > 1
    assert fit.llf == pytest.approx(model.loglik(model.b), abs=1e-5)
    assert model.distance_to_maximum < 1e-5
    V = model.sandwich(case.data.litter) if "cluster" in setting else model.V
    assert_allclose(fit.bse[-22:], np.sqrt(V.diagonal()[-22:]), rtol=1e-5)
    edf = np.maximum(np.linalg.eigvals(model.F[-19:, -19:]).real, 0).sum()
    assert fit.edf["shape", "flexible"] == pytest.approx(edf, abs=1e-4)


def test_the_penalty_maximizes_the_marginal_likelihood():
    assert abs(fitted("lognormal")[2].marginal_slope(0)) < 2e-3


def test_the_anchor_stays_among_the_events():
    df = make_case(n=600).data
    end = df.stop.quantile(0.15)
    df = df.assign(event=df.event & (df.stop <= end), stop=df.stop.clip(upper=end))
    own = haft("Surv(stop, event) ~ z", df)
    residuals = own.residuals("standardized")[df.event]
    anchor = own.update(flexible=True)._model.estimate.anchor
    assert (
        anchor == pytest.approx(np.quantile(residuals, 0.9, method="inverted_cdf")) and anchor < 0
    )


class Subject:
    """The lifetime of NEW, by quadrature and root finding."""

    def __init__(self, fit, b):
        self.law = SeparateLaw(QUICK_LAWS[fit.dist], b[-19:], fit._model.estimate.anchor)
        self.mu, self.sigma = b[:3] @ [1, 0.5, -1], np.exp(b[3:5] @ [1, 0.5] / 2)

    def sf(self, time):
        return np.exp(self.law.logsf((np.log(time) - self.mu) / self.sigma))

    def hazard(self, time):
        e = (np.log(time) - self.mu) / self.sigma
        return np.exp(self.law.logpdf(e) - self.law.logsf(e)) / (self.sigma * time)

    def quantile(self, q, given=1e-9):
        alive = (1 - q) * self.sf(given)
        return optimize.brentq(lambda time: self.sf(time) - alive, 1e-3, 1e4, xtol=1e-13)

    def mean(self, restrict=1e5):
        y = np.linspace(-14, np.log(restrict), 4001)
        return np.exp(-14) + integrate.simpson(self.sf(np.exp(y)) * np.exp(y), x=y)


PREDICTIONS = {
    "survival": (lambda f: f.predict_survival(NEW, 9), lambda s: s.sf(9)),
    "given": (lambda f: f.predict_survival(NEW, 9, given=3), lambda s: s.sf(9) / s.sf(3)),
    "hazard": (lambda f: f.predict_hazard(NEW, 9), lambda s: s.hazard(9)),
    "cumulative": (lambda f: f.predict_cumulative_hazard(NEW, 0.2), lambda s: -np.log(s.sf(0.2))),
    "quantile": (lambda f: f.predict_quantile(NEW, 0.2), lambda s: s.quantile(0.2)),
    "far quantile": (lambda f: f.predict_quantile(NEW, 0.99999), lambda s: s.quantile(0.99999)),
    "residual life": (
        lambda f: f.predict_quantile(NEW, 0.5, given=4),
        lambda s: s.quantile(0.5, 4),
    ),
    "mean": (lambda f: f.predict_mean(NEW), lambda s: s.mean()),
    "restricted mean": (lambda f: f.predict_mean(NEW, restrict=12), lambda s: s.mean(12)),
    "average": (lambda f: f.population_average("survival", 9, data=NEW), lambda s: s.sf(9)),
    "path": (lambda f: f.predict_path({"start": [0], **NEW}, 9), lambda s: s.sf(9)),
}


@pytest.mark.parametrize("name", PREDICTIONS)
def test_each_prediction_and_its_error(name):
    (_, fit, model), (ours, theirs) = fitted("lognormal"), PREDICTIONS[name]
    slopes = gradient(lambda b: theirs(Subject(fit, b)), model.b)
    expected = [theirs(Subject(fit, model.b)), np.sqrt(slopes @ model.V @ slopes)]
    assert_allclose(ours(fit)[["estimate", "se"]].iloc[0], expected, rtol=1e-5)


def test_an_incidence_and_its_error():
    case, fit, model = fitted("lognormal")
    other = haft("Surv(stop, !event) ~ 1", case.data)

    def incidence(b):
        y, own = np.linspace(-12, np.log(15), 4001), Subject(fit, b[:-2])
        alive = own.sf(np.exp(y)) * stats.norm.sf(y, b[-2], np.exp(b[-1] / 2))
        return integrate.simpson(own.hazard(np.exp(y)) * alive * np.exp(y), x=y)

    b, V = np.append(model.b, other.params), linalg.block_diag(model.V, other.cov_params())
    slopes = gradient(incidence, b)
    found = haftreg.competing({"a": fit, "b": other}).predict_incidence(NEW, 15).iloc[0]
    expected = [incidence(b), np.sqrt(slopes @ V @ slopes)]
    assert_allclose(found[["estimate", "se"]].astype(float), expected, rtol=1e-5)


def test_residuals_and_influence():
    case, fit, model = fitted("lognormal")
    law, df = Subject(fit, model.b).law, case.data
    sigma = np.exp(fit.Z @ fit.gamma / 2)
    e = ((np.log(df.stop) - fit.W @ fit.beta) / sigma).to_numpy()
    assert_allclose(fit.residuals("cox_snell"), -law.logsf(e), atol=1e-9)
    grid = np.linspace(-5, 5, 200_001)
    mode = grid[law.logpdf(grid).argmax()]
    of_events = np.sign(e - mode) * np.sqrt(2 * (law.logpdf(mode) - law.logpdf(e)))
    expected = np.where(df.event, of_events, np.sqrt(-2 * law.logsf(e)))
    assert_allclose(fit.residuals("deviance"), expected, atol=1e-5)
    assert_allclose(fit.influence(), model.scores @ model.V, atol=1e-5)


def test_the_deviance_of_an_interval_is_against_the_likeliest_of_its_width():
    case, fit, model = fitted("lognormal", "intervals")
    row = case.data.query("0 < lower < 0.9 * upper < 1e9").iloc[0]
    law, sigma = Subject(fit, model.b).law, np.exp(fit.Z @ fit.gamma / 2)[row.name]
    start, end = (np.log([row.lower, row.upper]) - (fit.W @ fit.beta)[row.name]) / sigma
    starts = np.append(start, np.linspace(-5, 3, 100_001))
    chances = np.exp(law.logsf(starts)) - np.exp(law.logsf(starts + end - start))
    expected = np.sqrt(2 * np.log(chances.max() / chances[0]))
    assert abs(fit.residuals("deviance")[row.name]) == pytest.approx(expected, abs=1e-5)


def test_the_figure_of_the_errors():
    case, fit, model = fitted("lognormal")
    ax = fit.plot.errors(level=0.9)
    (e, density), (_, own) = curves(ax)
    assert_allclose(
        [density, own], [np.exp(Subject(fit, model.b).law.logpdf(e)), stats.norm.pdf(e)]
    )
    slopes = gradient(lambda b: Subject(fit, b).law.logpdf(e[::50]), model.b)
    half = stats.norm.ppf(0.95) * np.sqrt((slopes @ model.V * slopes).sum(axis=1))
    assert_allclose(
        edges(outlines(ax)[0], e[::50]), density[::50] * np.exp([-half, half]), rtol=1e-4
    )
    last_event = fit.residuals("standardized")[case.data.event].max()
    assert ax.patches[-1].get_verts()[:, 0].min() == pytest.approx(
        ax.transData.transform((last_event, 0))[0]
    )
