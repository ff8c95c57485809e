"""The generalized gamma and the cured fraction, written with scipy alone."""

import numpy as np
from scipy import special


class Prentice:
    """eps = log(Q^2 G) / Q, where G has a gamma law. See tests/test_laws.py for scipy's form."""

    def __init__(self, Q):
        self.Q, self.k = Q, 1 / Q**2

    def _x(self, r):
        return self.Q * r + np.log(self.k)

    def logpdf(self, r):
        x = self._x(r)
        with np.errstate(over="ignore"):
            return self.k * x - np.exp(x) - special.gammaln(self.k) + np.log(np.abs(self.Q))

    def logsf(self, r):
        x = self._x(r)
        with np.errstate(over="ignore", divide="ignore"):
            # Where G underflows, the first term of the series is all of its CDF.
            first, G = self.k * x - special.gammaln(self.k + 1), np.exp(x)
            below = np.where(x < -700, np.exp(first), special.gammainc(self.k, G))
            above = np.where(x < -700, -np.expm1(first), special.gammaincc(self.k, G))
            return np.log(np.where(self.Q > 0, above, below))


class Subject:
    """A lifetime on log time, with a chance of cure that may be zero."""

    def __init__(self, law, location, scale, shape=None, cure=-np.inf):
        self.law = law if shape is None else Prentice(shape)
        self.mu, self.sigma, self.pi = location, np.exp(scale / 2), special.expit(cure)

    def _r(self, time):
        with np.errstate(divide="ignore"):
            return (np.log(time) - self.mu) / self.sigma

    def logpdf(self, time):
        return np.log1p(-self.pi) + self.law.logpdf(self._r(time)) - np.log(self.sigma * time)

    def sf(self, time):
        return self.pi + (1 - self.pi) * np.exp(self.law.logsf(self._r(time)))

    def logliks(self, lower, upper, entry=0.0):
        """Take each row's bounds, which are equal for an event and infinite for an open end."""
        with np.errstate(all="ignore"):
            beyond = np.where(np.isinf(upper), 0.0, self.sf(upper))
            seen = np.where(lower == upper, self.logpdf(upper), np.log(self.sf(lower) - beyond))
            return seen - np.log(self.sf(entry))


def subjects(law, theta, matrices):
    """Split the parameters among the parts, each of which has a matrix."""
    predictors, start = {}, 0
    for part, matrix in matrices.items():
        predictors[part] = theta[..., start : start + matrix.shape[1]] @ matrix.T
        start += matrix.shape[1]
    return Subject(law, **{"scale": 0.0, **predictors})
