"""A whole model written with scipy alone: its splines, its likelihood and its derivatives.

It shares no code with the package, and is slow. Penalized and flexible fits are set beside it.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, linalg, special, stats

from haftreg import haft
from tests.laws import QUICK_LAWS, Student
from tests.support import LAWS, gradient
from tests.tails import Prentice


def cardinal_spline(x, k, weights=None):
    """Return a centred cubic regression spline, as a function of x, and its roughness penalty."""
    knots = np.quantile(np.unique(x), np.linspace(0, 1, k))
    spline = interpolate.CubicSpline(knots, np.eye(k), bc_type="natural")
    S, _ = integrate.quad_vec(
        lambda t: np.outer(spline(t, 2), spline(t, 2)), knots[0], knots[-1], points=knots
    )
    centring = linalg.null_space(np.average(spline(x), axis=0, weights=weights)[None])
    return (lambda at: spline(at) @ centring), centring.T @ S @ centring


def hessian(function, x, step):
    """Central differences, with Richardson's correction."""

    def rough(h):
        units, found = np.diag(h * np.ones(len(x))), np.zeros((len(x), len(x)))
        for i, a in enumerate(units):
            for j, b in enumerate(units[: i + 1]):
                both = function(x + a + b) + function(x - a - b)
                found[i, j] = found[j, i] = both - function(x + a - b) - function(x - a + b)
        return found / (4 * np.outer(h, h))

    return (4 * rough(step) - rough(2 * step)) / 3


@dataclass
class Case:
    """Simulated data with some features, and their likelihood."""

    features: set
    dist: str
    data: pd.DataFrame
    response: str
    options: dict = field(default_factory=dict)

    @cached_property
    def columns(self):
        """The data as arrays, as they are when the likelihood is first evaluated."""
        return {name: values.to_numpy() for name, values in self.data.items()}

    @property
    def weights(self):
        return self.data.w.to_numpy() if "weights" in self.features else np.ones(len(self.data))

    def fit(self, terms, **options):
        if "offset" in self.features:
            terms = f"offset(z / 5) + {terms}"
        if "random" in self.features:
            terms = f"(1 | litter) + {terms}"
        return haft(f"{self.response} ~ {terms}", self.data, **self.options, **options)

    def logliks(self, predictors, law=None):
        """Return each independent unit's weighted log-likelihood."""
        if law is None:
            law = QUICK_LAWS.get(self.dist)
            if "shape" in predictors:
                shape = predictors["shape"]
                law = Prentice(shape) if self.dist == "gengamma" else Student(np.exp(shape))
        mu = predictors["location"]
        if "offset" in self.features:
            mu = mu + self.columns["z"] / 5
        sigma = np.exp(predictors.get("scale", 0.0) / 2)
        cured = special.expit(predictors.get("cure", -np.inf))
        if "id" in self.features:
            return self._of_paths(law, mu, sigma)
        if "random" not in self.features:
            return self.weights * self._of_rows(law, mu, sigma, cured)
        nodes = np.linspace(-7, 7, 113)
        masses = stats.norm.pdf(nodes)
        b = np.exp(predictors["random"][0] / 2) * nodes[:, None]
        of_litters = self._of_rows(law, mu + b, sigma, cured).reshape(113, -1, 5).sum(axis=2)
        return special.logsumexp(of_litters, axis=0, b=masses[:, None] / masses.sum())

    def _of_rows(self, law, mu, sigma, cured):
        lower, upper, start = (self.columns[name] for name in ("lower", "upper", "start"))
        transform = np.log if self.dist not in ("gaussian", "logistic") else np.positive

        def survival(time):
            is_inside = (time > 0) & (time < np.inf)
            if not is_inside.any():
                return 1.0 * (time == 0)
            r = (transform(np.where(is_inside, time, 1.0)) - mu) / sigma
            return np.where(is_inside, cured + (1 - cured) * np.exp(law.logsf(r)), time == 0)

        with np.errstate(all="ignore"):
            time = np.where(lower == upper, upper, 1.0)
            density = np.log1p(-cured) + law.logpdf((transform(time) - mu) / sigma) - np.log(sigma)
            if transform is np.log:
                density -= np.log(time)
            bounded = survival(lower) - survival(np.where(lower == upper, np.inf, upper))
            seen = np.where(lower == upper, density, np.log(bounded))
            return seen - np.log(survival(start))

    def _of_paths(self, law, mu, sigma):
        """Each subject has a row in the first half of the data, and then one in the second."""
        n, df = len(self.data) // 2, self.columns
        used = ((df["stop"] - df["start"]) * np.exp(-mu)).reshape(2, n).sum(axis=0)
        r = np.log(used) / sigma[n:]
        density = law.logpdf(r) - np.log(sigma[n:] * used) - mu[n:]
        return np.where(df["event"][n:], density, law.logsf(r))


def make_case(*features, dist="lognormal", n=400, errors=None, seed=1):
    """Simulate curves in x: in the location, the scale, and where they apply Q and the cure."""
    rng, litter = np.random.default_rng(seed), np.arange(n) // 5
    x, z = rng.uniform(-2, 2, n), rng.normal(size=n)
    if errors is not None:
        eps = errors(rng, n)
    elif dist == "gengamma":
        Q = 1.2 + 0.7 * np.cos(1.5 * x)
        eps = np.log(Q**2 * rng.gamma(1 / Q**2)) / Q
    else:
        eps = LAWS[dist].rvs(size=n, random_state=rng)
    y = 2 + 0.6 * np.sin(1.5 * x) + 0.2 * z + 0.4 * np.exp(0.5 * np.cos(1.5 * x)) * eps
    if "random" in features:
        y += 0.3 * rng.normal(size=n)[litter]
    time, end = np.exp(y), np.exp(rng.normal(3, 0.7, n))
    if "cure" in features:
        time[rng.random(n) < special.expit(-1 + 1.5 * np.cos(1.5 * x))], end = np.inf, 3 * end
    if dist in ("gaussian", "logistic"):
        time, end = 10 + y, 10 + np.log(end)
    df = pd.DataFrame({"x": x, "z": z, "litter": litter, "id": range(n), "start": 0.0})
    df = df.assign(stop=np.minimum(time, end), event=time <= end, w=1.0 + df.id % 3)
    df = df.assign(lower=df.stop, upper=np.where(df.event, df.stop, np.inf))
    response, options = "Surv(stop, event)", {"dist": dist}
    if "intervals" in features:
        # Exact, interval- and left-censored rows by turns, and one very narrow interval.
        df.loc[df.event & (df.id % 3 == 1), "lower"] = np.floor(df.stop)
        df.loc[df.event & (df.id % 3 == 1), "upper"] = np.ceil(df.stop)
        df.loc[df.event & (df.stop < 4), ["lower", "upper"]] = 0.0, 4.0
        df.loc[(df.lower == df.upper).idxmax(), "upper"] *= 1.001
        response = "Surv(lower, upper, type='interval2')"
    if "late entry" in features:
        df["start"] = rng.uniform(0, 5, n) * (df.id % 2)
        df, response = df[df.start < df.stop], "Surv(start, stop, event)"
    if "id" in features:
        cut = df.stop * rng.uniform(0.2, 0.8, n)
        first = df.assign(stop=cut, event=False, z=rng.normal(size=n))
        df = pd.concat([first, df.assign(start=cut)], ignore_index=True)
        response, options["id"] = "Surv(start, stop, event)", "id"
    if "weights" in features:
        options["weights"] = "w"
    if "cluster" in features:
        options["cluster"] = "litter"
    return Case(set(features), dist, df, response, options)


@dataclass
class PenalizedModel:
    """A likelihood with penalties lambda_j b'S_j b / 2, at coefficients that are its maximum."""

    logliks: object
    penalties: list
    b: np.ndarray
    step: object = 2e-3

    def __post_init__(self):
        self.scores = gradient(self.logliks, self.b)
        self.score, self.J = self.scores.sum(axis=0), -hessian(self.loglik, self.b, self.step)
        # At the maximum the score is sum_j lambda_j S_j b, which gives the lambdas.
        pulls = np.column_stack([S @ self.b for S in self.penalties])
        self.lambdas = np.linalg.lstsq(pulls, self.score, rcond=None)[0]
        self.P = np.tensordot(self.lambdas, self.penalties, 1)
        self.V = np.linalg.inv(self.J + self.P)
        self.F = self.V @ self.J

    def loglik(self, b):
        return self.logliks(b).sum()

    @property
    def distance_to_maximum(self):
        """In standard errors."""
        left = self.score - self.P @ self.b
        return np.sqrt(left @ self.V @ left)

    def sandwich(self, clusters):
        totals = pd.DataFrame(self.scores).groupby(np.asarray(clusters)).sum().to_numpy()
        return self.V @ (totals.T @ totals + self.P) @ self.V

    def marginal_slope(self, j, integrated=slice(None), step=0.05):
        """Differentiate Laplace's marginal likelihood in one log lambda, by refitting."""
        values = []
        for change in (step, -step):
            P, b = self.P + np.expm1(change) * self.lambdas[j] * self.penalties[j], self.b
            for _ in range(3):
                b = b + np.linalg.solve(self.J + P, gradient(self.loglik, b) - P @ b)
            H = (P - hessian(self.loglik, b, self.step))[integrated, integrated]
            log_pdet = np.linalg.matrix_rank(self.penalties[j], 1e-9) * change
            values.append(self.loglik(b) + (log_pdet - b @ P @ b - np.linalg.slogdet(H)[1]) / 2)
        return (values[0] - values[1]) / (2 * step)
