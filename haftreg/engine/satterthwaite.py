"""Degrees of freedom that belong to each quantity, where its variance is itself an estimate.

A quantity's row u of the covariance's root gives its estimated variance v = u'u. Over repeated
samples v has the mean u' M u and the variance 2 sum_k (u' A_k u)^2. Satterthwaite's degrees of
freedom are those of the chi-squared law with that mean and variance: 2 mean^2 / variance.
"""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array

_NUMBERS_AT_ONCE = 1 << 20


class Satterthwaite(NamedTuple):
    """How well the covariance of a fit to few groups or clusters is known."""

    mean: Array
    """M"""
    spread: Array
    """The matrices A_k, along the first axis."""
    most: float
    """No quantity has more degrees of freedom."""
    is_sandwich: bool

    def df(self, root: Array) -> Array:
        """Return the degrees of freedom of quantities whose u run along the last axis."""
        u = root.reshape(-1, len(self.mean))
        forms = np.vstack([self.mean[None], self.spread]).reshape(-1, self.mean.size)
        df, stride = np.empty(len(u)), max(1, _NUMBERS_AT_ONCE // self.mean.size)
        with np.errstate(all="ignore"):
            u = u / np.abs(u).max(axis=1, keepdims=True)  # A far tail's u^4 would underflow.
            for start in range(0, len(u), stride):
                some = u[start : start + stride]
                values = forms @ (some[:, :, None] * some[:, None, :]).reshape(len(some), -1).T
                df[start : start + stride] = values[0] ** 2 / (values[1:] ** 2).sum(axis=0)
        return np.fmax(np.fmin(df, self.most), 1.0).reshape(root.shape[:-1])

    def joint_test(self, wald: float, root: Array, q: int) -> tuple[float, float]:
        """Turn the Wald statistic of q constraints into F, and give its second degrees of freedom.

        `root` has a row u for each constraint. F is NaN if there are too few clusters for a test.
        """
        if q == 1:
            return wald, float(self.df(root[0]))
        variances, axes = np.linalg.eigh(root @ self.mean @ root.T)
        if not variances[-q] > 0:
            return np.nan, np.nan
        # These q combinations of the constraints are uncorrelated, each with a mean variance of 1.
        u = (axes[:, -q:] / np.sqrt(variances[-q:])).T @ root
        if self.is_sandwich:
            # Hotelling's T^2, for a Wishart law with the same total variance (Tipton and
            # Pustejovsky 2015).
            A = u @ self.spread @ u.T
            variance = (A * A.swapaxes(1, 2)).sum() + (np.trace(A, axis1=1, axis2=2) ** 2).sum()
            eta = float(min(q * (q + 1) / variance, self.most))
            return (wald * (eta - q + 1) / (eta * q), eta - q + 1) if eta > q - 1 else (np.nan,) * 2
        # The F law with the mean of the q squared t statistics (Fai and Cornelius 1996).
        df = self.df(u)
        if df.min() <= 2:
            return wald / q, min(2.0, float(df.mean()))
        total = float((df / (df - 2)).sum())
        return wald / q, 2 * total / (total - q)
