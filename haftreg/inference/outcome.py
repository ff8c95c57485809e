"""The outcome of a chi-squared test."""

from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A test's `statistic`, `df` and `pvalue`, with its `method` and null `hypothesis`.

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

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic under the hypothesis."""
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return (
            f"{self.method} test of {self.hypothesis}\n"
            f"chi-squared = {self.statistic:.3f}, df = {self.df}, p = {self.pvalue:.3g}"
        )
