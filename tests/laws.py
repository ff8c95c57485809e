"""The laws of scipy.stats, for likelihoods that are evaluated thousands of times.

scipy.stats spends most of a call on checking its arguments, and most of freezing a law on its
docstring. These skip both. tests/test_laws.py checks that they give scipy's numbers.
"""

import numpy as np
from scipy import special, stats


class Unfrozen:
    """A scipy distribution with its arguments, without the cost of freezing it."""

    def __init__(self, law, *arguments):
        self.law, self.arguments = law, arguments

    def __getattr__(self, name):
        return lambda *values: getattr(self.law, name)(*values, *self.arguments)


class Normal(Unfrozen):
    def __init__(self):
        super().__init__(stats.norm)

    def logpdf(self, r):
        return -(r**2 + np.log(2 * np.pi)) / 2

    def logsf(self, r):
        return special.log_ndtr(-r)


class Gumbel(Unfrozen):
    def __init__(self):
        super().__init__(stats.gumbel_l)

    def logpdf(self, r):
        return r - np.exp(r)

    def logsf(self, r):
        return -np.exp(r)


class Logistic(Unfrozen):
    def __init__(self):
        super().__init__(stats.logistic)

    def logpdf(self, r):
        return special.log_expit(r) + special.log_expit(-r)

    def logsf(self, r):
        return special.log_expit(-r)


class Student(Unfrozen):
    def __init__(self, df):
        super().__init__(stats.t, df)
        self.df = df

    def logpdf(self, r):
        at_zero = special.poch(self.df / 2, 0.5) / np.sqrt(self.df * np.pi)
        return np.log(at_zero) - (self.df + 1) / 2 * np.log1p(r**2 / self.df)

    def logsf(self, r):
        smaller = special.stdtr(self.df, -np.abs(r))
        with np.errstate(divide="ignore"):
            return np.where(r > 0, np.log(smaller), np.log1p(-smaller))


QUICK_LAWS = {
    "lognormal": Normal(),
    "weibull": Gumbel(),
    "loglogistic": Logistic(),
    "exponential": Gumbel(),
    "logt": Student(4),
    "gaussian": Normal(),
    "logistic": Logistic(),
    "t": Student(4),
}
