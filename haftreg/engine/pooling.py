"""The degrees of freedom that go with Rubin's rules for m imputations.

With U the mean of their covariances and B the covariance of their estimates, the pooled covariance
is T = U + (1 + 1 / m) B.
"""

from typing import NamedTuple

import numpy as np

from haftreg._types import Array


class Pooling(NamedTuple):
    """What a pooled estimate keeps of its imputations."""

    m: int
    df_complete: float
    """The degrees of freedom that the data would have with no gaps."""
    between_root: Array
    """A root of (1 + 1 / m) B, with a row for each coefficient."""

    @property
    def _adjusted_df(self) -> float:
        return self.df_complete * (self.df_complete + 1) / (self.df_complete + 3)

    def share_between(self, matrix: Array, root: Array) -> Array:
        """Return the share of the variance of each row of matrix @ b that is due to the gaps."""
        between, total = (((matrix @ each) ** 2).sum(axis=1) for each in (self.between_root, root))
        return np.divide(between, total, out=np.zeros(len(total)), where=total > 0)

    def df(self, share: Array) -> Array:
        """Return Barnard and Rubin's (1999) degrees of freedom."""
        return 1 / (share**2 / (self.m - 1) + 1 / ((1 - share) * self._adjusted_df))

    def missing_information(self, share: Array) -> Array:
        return share + (1 - share) * 2 / (self.df(share) + 3)

    def joint_test(self, gaps: Array, between: Array) -> tuple[float, float]:
        """Return the F statistic D1 of Li, Raghunathan and Rubin (1991), and its second df.

        The gaps from the hypothesis, and their root of (1 + 1 / m) B, are scaled so that T = I.
        """
        shares, axes = np.linalg.eigh(between @ between.T)
        k, r = len(gaps), float(np.mean(shares / (1 - shares)))  # r = (1 + 1 / m) tr(B U^-1) / k
        statistic = float(((gaps @ axes) ** 2 / (1 - shares)).sum() / (k * (1 + r)))
        return statistic, float(self.df(shares)[0]) if k == 1 else self._joint_df(k, r)

    def _joint_df(self, k: int, r: float) -> float:
        """Return Reiter's (2007) degrees of freedom, or where those are undefined, Li's."""
        t, v = k * (self.m - 1), self._adjusted_df
        if t > 4:
            a = r * t / (t - 2)
            c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
            if c2 > 0:
                terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
                terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
                return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
        return min(v, t * (1 + 1 / k) * (1 + 1 / max(r, 1e-12)) ** 2 / 2)
