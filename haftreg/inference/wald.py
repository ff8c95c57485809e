"""Wald intervals and tests, and the outcome of any test."""

import math
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from haftreg._types import Array
from haftreg.errors import HaftError, check_between, listing
from haftreg.inference.hypotheses import read_hypothesis
from haftreg.model.model import Model
from haftreg.model.verdict import SELECTED_SO_BOOTSTRAP
from haftreg.numerics.linear_algebra import errors_from


@dataclass(frozen=True, repr=False)
class ChiSquaredTest:
    """A test's `statistic`, `df` and `pvalue`, with its `method` and null `hypothesis`.

    After `reml=True` or `pool` the statistic is F, with `df` and `df_resid` degrees of freedom.
    Otherwise it is chi-squared, and `df_resid` is infinite. A penalized term's `df` is no whole
    number.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> test = haft("Surv(time, status) ~ rx | rx", load_colon()).heteroscedasticity_test()
    >>> test.method, test.df
    ('Likelihood-ratio', 2)
    """

    method: str
    hypothesis: str
    statistic: float
    df: float
    df_resid: float = math.inf
    _remarks: tuple[str, ...] = ()

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic under the hypothesis."""
        if self.df_resid == math.inf:
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_resid, self.statistic))

    def __repr__(self) -> str:
        if self.df_resid == math.inf:
            result = f"chi-squared = {self.statistic:.3f}, df = {round(self.df, 2):g}"
        else:
            result = f"F = {self.statistic:.3f}, df = {self.df} and {round(self.df_resid, 1):g}"
        text = f"{self.method} test of {self.hypothesis}\n{result}, p = {self.pvalue:.3g}"
        return "\n".join([text, *(textwrap.fill(remark, 92) for remark in self._remarks)])


def critical_value(level: float, df: Any = math.inf) -> Any:
    """Return the normal quantile that bounds an interval, or with finite `df` the t quantile.

    An array of degrees of freedom gives an array of quantiles.
    """
    check_between("level", level, 0, 1)
    tail = (1 - level) / 2
    if np.ndim(df):
        return np.where(np.isinf(df), -special.ndtri(tail), -special.stdtrit(df, tail))
    return float(-special.ndtri(tail) if df == math.inf else -special.stdtrit(df, tail))


def wald_limits(estimate: Any, se: Any, z: Any) -> tuple[Array, Array]:
    """Return the ends of the Wald interval, on the scale of the estimate."""
    return estimate - z * se, estimate + z * se


def wald_columns(estimate: Array, se: Array, level: float, df: Any = math.inf) -> dict[str, Array]:
    """Return estimates with their tests against zero and their intervals."""
    lower, upper = wald_limits(estimate, se, critical_value(level, df))
    with np.errstate(all="ignore"):
        z = estimate / se
    tail = special.ndtr(-np.abs(z)) if np.isinf(df).all() else special.stdtr(df, -np.abs(z))
    return {"estimate": estimate, "se": se, "z": z, "p": 2 * tail, "lower": lower, "upper": upper}


def coefficient_table(model: Model, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the parameters.

    A part that takes no terms gets no test, since zero is no hypothesis about it. The interval
    of the degrees of freedom is made on the log scale.
    """
    estimate, logged = model.estimate, model.logged
    se = np.where(model.undefined, np.nan, errors_from(estimate.root))
    columns = wald_columns(estimate.vector, se, level, model.df_of(np.eye(len(se))))
    columns["estimate"], columns["se"] = model.params, model.standard_errors
    with np.errstate(over="ignore"):
        for end in ("lower", "upper"):
            columns[end][logged] = np.exp(columns[end][logged])
    for part in model.parts.values():
        if not part.takes_terms:
            columns["z"][part.slice] = columns["p"][part.slice] = np.nan
    return pd.DataFrame(columns, index=model.index)


def wald_test(model: Model, hypothesis: Any) -> ChiSquaredTest:
    """Test linear constraints, given in words or as a matrix."""
    read = read_hypothesis(model, hypothesis)
    model.warn_if_failed()
    return with_remarks(test_constraints(model, read.matrix, read.values, read.text), model)


def with_remarks(test: ChiSquaredTest, model: Model, *others: str | None) -> ChiSquaredTest:
    """Say under a test if a search chose the terms, and any other remarks."""
    selected = None if model.search_history is None else SELECTED_SO_BOOTSTRAP
    return replace(test, _remarks=tuple(filter(None, [selected, *others])))


def linear_combination(model: Model, expression: Any, level: float) -> pd.DataFrame:
    """Estimate each expression. For an equation, that is its left side less its right."""
    read = read_hypothesis(model, expression)
    model.warn_if_failed()
    estimate = _gaps(model, read.matrix, read.values)
    se = errors_from(read.matrix @ model.root)
    columns = wald_columns(estimate, se, level, model.df_of(read.matrix * model.slopes))
    return pd.DataFrame(columns, pd.Index(read.labels, name="expression"))


def _gaps(model: Model, matrix: Array, values: Array) -> Array:
    lost = model.undefined & matrix.any(axis=0)
    if lost.any():
        names = [model.names[j][1] for j in np.flatnonzero(lost)]
        raise HaftError(f"The hypothesis needs {listing(names)}, which has no finite estimate.")
    return matrix @ np.where(model.undefined, 0.0, model.params) - values


def test_constraints(model: Model, matrix: Array, values: Array, text: str) -> ChiSquaredTest:
    """Test matrix @ params = values. A constraint that follows from the others counts once."""
    gap, root = _gaps(model, matrix, values), matrix @ model.root
    if not np.isfinite(root).all():
        return ChiSquaredTest("Wald", text, np.nan, len(matrix))
    size = errors_from(root)
    if not len(size) or not size.all():
        raise HaftError("Each constraint of the hypothesis must involve an estimated coefficient.")
    axes, sizes, _ = np.linalg.svd(root / size[:, None], full_matrices=False)
    kept = sizes > 1e-11
    along = axes[:, kept].T @ (gap / size)
    if not np.allclose(axes[:, kept] @ along, gap / size, atol=1e-6):
        raise HaftError(
            "The constraints contradict each other, or there are too few clusters to test them all."
        )
    statistic, df = float(((along / sizes[kept]) ** 2).sum()), int(kept.sum())
    # This takes changes in the coefficients to independent gaps, each with a variance of 1.
    whiten = (axes[:, kept] / sizes[kept]).T @ (matrix * model.slopes / size[:, None])
    smoothing, pooling = model.estimate.smoothing, model.estimate.pooling
    if pooling is not None:
        F, df_resid = pooling.joint_test(along / sizes[kept], whiten @ pooling.between_root)
        return ChiSquaredTest("Wald", text, F, df, df_resid)
    if model.estimate.satterthwaite is not None:
        F, df_resid = model.estimate.satterthwaite.joint_test(statistic, root, df)
        if math.isnan(F):
            raise HaftError(
                f"There are too few clusters to test {df} constraints at once. Test fewer."
            )
        return ChiSquaredTest("Wald", text, F, df, df_resid)
    if smoothing is not None and matrix[:, model.in_penalized_term].any():
        bias = whiten @ smoothing.bias_root
        return ChiSquaredTest("Wald", text, *_allowing_for_shrinkage(statistic, bias))
    if model.estimate.df_resid == math.inf:
        return ChiSquaredTest("Wald", text, statistic, df)
    return ChiSquaredTest("Wald", text, statistic / df, df, model.estimate.df_resid)


def _allowing_for_shrinkage(statistic: float, bias: Array) -> tuple[float, float]:
    """Return the statistic and the df of a test of penalized coefficients.

    Under the hypothesis they have no bias, so the Wald statistic is sum f_i z_i^2, where f_i is the
    share of the i-th variance that is not bias. Scaled to a largest f of 1, it is referred to
    sum (2 f - f^2) degrees of freedom. That is exact for equal f, and otherwise a little more than
    the statistic's mean, which allows for the choice of the smoothing.
    """
    shares = np.maximum(1 - np.linalg.eigvalsh(bias @ bias.T), 1e-12)
    f = shares / shares.max()
    return float(statistic / shares.max()), float((2 * f - f**2).sum())


def penalized_term_tests(model: Model) -> dict[tuple[str, str], ChiSquaredTest]:
    """Test that each penalized term is zero."""
    tests, unit = {}, np.eye(len(model.names))
    for (part, label), columns in model.penalized_terms.items():
        rows = unit[columns][~model.undefined[columns]]
        try:
            tests[part, label] = test_constraints(model, rows, np.zeros(len(rows)), label)
        except HaftError:  # Nothing of it is estimated, or there are too few clusters.
            tests[part, label] = ChiSquaredTest("Wald", label, math.nan, math.nan)
    return tests
