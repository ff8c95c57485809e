"""The functions that make and take results: haft, load, anova, pool and compare."""

import os
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import pandas as pd

from haftreg.comparison import entries
from haftreg.comparison.comparison import Comparison
from haftreg.cox_model.result import CoxResult
from haftreg.data.inputs import read_inputs
from haftreg.design.sample import read_formula
from haftreg.errors import FormulaError, HaftError
from haftreg.expressions.binding import user_namespace
from haftreg.inference import nested
from haftreg.model.fitting import announce, fit_formula
from haftreg.model.options import read_options
from haftreg.replicates import pooling
from haftreg.result import HAFTResult
from haftreg.storage import file

Arguments = ParamSpec("Arguments")

_PART_KEYWORDS = {"scale": "| x", "ancillary": "| x", "shape": "| shape ~ x", "cure": "| cure ~ x"}


def _parts_go_in_the_formula(
    fit: Callable[Arguments, HAFTResult],
) -> Callable[Arguments, HAFTResult]:
    """Answer a keyword such as scale=, which other packages take, by showing the bar."""

    @wraps(fit)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> HAFTResult:
        for name in _PART_KEYWORDS.keys() & keywords.keys():
            raise FormulaError(
                f"haft() has no argument {name}=. Those terms go in the formula, after a bar, as "
                f"in 'Surv(time, status) ~ age {_PART_KEYWORDS[name]}'."
            )
        return fit(*arguments, **keywords)

    return checked


@_parts_go_in_the_formula
def haft(
    formula: str,
    data: Any,
    *,
    dist: str = "lognormal",
    t_df: float | None = None,
    weights: Any = None,
    subset: Any = None,
    cluster: Any = None,
    robust: bool = False,
    missing: str = "drop",
    method: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    start: Any = None,
    reml: bool = False,
    id: Any = None,
    flexible: bool = False,
    truncation: str | None = None,
) -> HAFTResult:
    """Fit log T = W'beta + exp(Z'gamma / 2) eps by maximum likelihood.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, status) ~ rx*sex + age | rx". Left of the bar is the location, and
        right of it the log variance. No bar means a constant scale. Add "| cure ~ rx" for a
        cured fraction, "| shape ~ rx" for the generalized gamma's Q, and "+ (1 | centre)" to the
        location for a random intercept. "s(age)" is a smooth curve, and "ridge(a, b)" shrinks
        its coefficients. A formula is code: never take one from an untrusted source.
    data : DataFrame or dict of columns
        pandas or polars. It is copied, and never changed.
    dist : str
        "lognormal", "weibull", "loglogistic", "exponential", "logt" or "gengamma"; or, for time
        itself in place of its logarithm, "gaussian", "logistic" or "t".
    t_df : float, optional
        The degrees of freedom of a t family. By default they are estimated.
    weights : str or array_like, optional
        Case weights: a weight of 2 is the row taken twice.
    subset : array_like of bool, optional
        The rows to use.
    cluster : str or array_like, optional
        Groups of dependent rows. It asks for sandwich errors.
    robust : bool
        Give sandwich errors, with each row as its own cluster.
    missing : {"drop", "raise"}
    method : {"auto", "ecm"}
        "auto" is ECM with Newton acceleration, and "ecm" the paper's algorithm alone.
    max_iter : int, optional
        By default 200, or 5,000 for "ecm".
    tol : float, optional
        The Newton decrement to stop at, by default 1e-12. For "ecm" it is the relative change
        of the log-likelihood, by default 1e-14.
    start : Series or array_like, optional
        Starting values: another fit's `params`, or all the parameters in order.
    reml : bool
        Correct the estimates, errors and intervals for a small sample. The log-likelihood and
        the criteria stay those of the maximum-likelihood fit.
    id : str or array_like, optional
        The subject of each row of `Surv(start, stop, event)`, for covariates that change.
    flexible : bool
        Let the data bend the family's law of the error. If the family fits, it stays as it is.
    truncation : {"row", "group"}, optional
        With a random intercept and delayed entry, who is missing from the data: single members,
        as with a centre's patients, or whole groups, as with twins. By default it is "row" for
        rows that continue one another, and otherwise "group", with a warning.

    Returns
    -------
    HAFTResult

    Raises
    ------
    FormulaError, DataError
        With the term, column or rows at fault.

    Warns
    -----
    ConvergenceWarning
        If the fit is no finite maximum. Its `converged` is then False.
    DataWarning
        If a column is aliased, or something else in the data needs a look.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> fit = haft("Surv(time, status) ~ rx*sex + age | rx", data=load_colon())
    >>> round(fit.llf, 3)
    -3897.384
    """
    options = read_options(
        dist=dist,
        t_df=t_df,
        robust=robust,
        reml=reml,
        flexible=flexible,
        truncation=truncation,
        method=method,
        max_iter=max_iter,
        tol=tol,
    )
    inputs, namespace = read_inputs(data, weights, subset, cluster, missing, id), user_namespace()
    model = fit_formula(read_formula(formula, inputs, namespace), inputs, namespace, options, start)
    return HAFTResult(announce(replace(model, text=formula)))


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None) -> HAFTResult:
    """Load a model that `HAFTResult.save` wrote. It holds a formula, so trust its source first.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions that the formula calls, by name. One that is not given is looked up
        where `load` is called.

    Returns
    -------
    HAFTResult
        It summarizes and predicts as the saved one did, but has no rows.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> haft("Surv(time, status) ~ rx | rx", load_colon()).save("model.json")
    >>> haftreg.load("model.json").nobs
    888
    """
    return HAFTResult(file.load(path, ChainMap(dict(functions or {}), user_namespace())))  # type: ignore[arg-type]


def anova(*fits: HAFTResult) -> pd.DataFrame:
    """Test nested fits by their likelihood ratios, each against the next smaller.

    Parameters
    ----------
    *fits : HAFTResult
        Two or more, in any order, on the same rows and response.

    Returns
    -------
    pandas.DataFrame
        A row per fit, smallest first: `n_params`, `llf`, `lr`, `df`, `p`.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> small = haft("Surv(time, status) ~ rx", load_colon())
    >>> haftreg.anova(small, small.update(". ~ . | rx"))["n_params"].tolist()
    [4, 6]
    """
    for fit in fits:
        if not isinstance(fit, HAFTResult):
            raise HaftError(
                f"anova() takes results of haft(), as in anova(a, b), not a {type(fit).__name__}."
            )
    return nested.anova([fit._model for fit in fits])


def pool(fits: Iterable[HAFTResult]) -> HAFTResult:
    """Pool the fits to several imputations of one data set, by Rubin's rules.

    Parameters
    ----------
    fits : list of HAFTResult
        One model, fitted to each completed data set.

    Returns
    -------
    HAFTResult
        Its tables, tests, predictions and figures allow for the imputation. It has no rows of its
        own, and no likelihood.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_lung
    >>> lung = load_lung()
    >>> filled = [lung.fillna({"wt.loss": value}) for value in (0, 10, 20)]  # No real imputation.
    >>> pooled = haftreg.pool([haft("Surv(time, status) ~ sex + wt.loss", df) for df in filled])
    >>> pooled.summary().to_frame().columns[-2:].tolist()
    ['df', 'fmi']
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if not all(isinstance(fit, HAFTResult) for fit in given):
        raise HaftError("pool() takes a list of results of haft(), one for each imputation.")
    return HAFTResult(pooling.pool([fit._model for fit in given]))


def compare(fits: Mapping[str, Any]) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    fits : dict
        Each model's name, with a result of `haft` or `cox`, or a fitted lifelines Cox,
        log-normal, Weibull or log-logistic regression.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
    >>> haftreg.compare({"AFT": fit.update(". ~ . | 1"), "HAFT": fit}).coefficients.shape
    (3, 8)
    """
    if not isinstance(fits, Mapping) or not fits:
        raise HaftError("compare() takes a dict of named fits, as in {'AFT': a, 'HAFT': b}.")
    return Comparison({str(name): _entry(fit) for name, fit in fits.items()})


def _entry(fit: Any) -> entries.Entry:
    if isinstance(fit, HAFTResult):
        return entries.of_model(fit._model)
    return entries.of_cox(fit._model) if isinstance(fit, CoxResult) else entries.of_lifelines(fit)
