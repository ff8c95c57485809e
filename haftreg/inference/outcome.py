"""The outcome of a chi-squared or an F test."""

import math
from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A test's `statistic`, `df` and `pvalue`, with its `method` and null `hypothesis`.

    After `reml=True` the statistic is F, with `df` and `df_resid` degrees of freedom. Otherwise
    it is chi-squared, and `df_resid` is infinite.

    Examples
    --------
    >>> test = haft("Surv(time, status) ~ rx | rx", load_colon()).heteroscedasticity_test()
    >>> test.method, test.df
    ('Likelihood-ratio', 2)
    """

    method: str
    hypothesis: str
    statistic: float
    df: int
    df_resid: float = math.inf

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic under the hypothesis."""
        if self.df_resid == math.inf:
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_resid, self.statistic))

    def __repr__(self) -> str:
        if self.df_resid == math.inf:
            result = f"chi-squared = {self.statistic:.3f}, df = {self.df}"
        else:
            result = f"F = {self.statistic:.3f}, df = {self.df} and {self.df_resid:g}"
        return f"{self.method} test of {self.hypothesis}\n{result}, p = {self.pvalue:.3g}"
