"""The families of `dist=`: a law, and the transform of time that follows it."""

from dataclasses import dataclass

import numpy as np

from haftreg._types import Array
from haftreg.distributions.laws import EXTREME_VALUE, LOGISTIC, NORMAL, Law, student


@dataclass(frozen=True)
class Family:
    """A survival distribution."""

    title: str
    base: Law | None
    """None for Student's t, whose law depends on its degrees of freedom."""
    log: bool = True
    has_scale: bool = True

    @property
    def has_df(self) -> bool:
        return self.base is None

    def law(self, df: float | None) -> Law:
        if self.base is not None:
            return self.base
        assert df is not None
        return student(df)

    def transform(self, time: Array) -> Array:
        """Take times to the scale of the linear model."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(time, 0.0)) if self.log else time

    def time(self, y: Array) -> Array:
        """Take values of the linear model back to time."""
        return np.exp(y) if self.log else y


FAMILIES = {
    "lognormal": Family("Log-normal", NORMAL),
    "weibull": Family("Weibull", EXTREME_VALUE),
    "loglogistic": Family("Log-logistic", LOGISTIC),
    "exponential": Family("Exponential", EXTREME_VALUE, has_scale=False),
    "logt": Family("Log-t", None),
    "gaussian": Family("Gaussian", NORMAL, log=False),
    "logistic": Family("Logistic", LOGISTIC, log=False),
    "t": Family("Student's t", None, log=False),
}
