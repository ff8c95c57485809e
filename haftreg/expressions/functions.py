"""The functions that any formula may call: formulaic's, and the R ones that users paste.

Each takes a `Call`, and then its arguments as columns or constants.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce, wraps
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.column import CATEGORY, FLAG, NUMBER, Column, read_column, recode
from haftreg.errors import DataError
from haftreg.expressions import factors
from haftreg.expressions.calls import (
    ArgumentError,
    Call,
    all_single,
    as_list,
    for_pandas,
    is_duration,
    is_na,
)
from haftreg.expressions.operators import as_time, has_labels, is_date
from haftreg.expressions.penalized import PENALIZED
from haftreg.expressions.transforms import TRANSFORMS
from haftreg.formula.formulaic_adapter import CONTRASTS
from haftreg.formula.sides import RANDOM_EFFECTS


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def apply(call: Call, *args: Any, **options: Any) -> Any:
        floats = call.findings.floats
        result = function(*map(floats, args), **{k: floats(v) for k, v in options.items()})
        return call.findings.computed(result, [*args, *options.values()])

    return apply


def _of_one(ufunc: np.ufunc) -> Callable[..., Any]:
    """Keep a second argument from a ufunc, which would write its answer there."""
    return lambda x: ufunc(x)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int | None = None) -> Any:
    """Take the nearer of the two numbers with so many digits, and the even one of a tie.

    numpy rounds x * 10^digits, so it takes 0.15, which is stored as 0.1499..., up to 0.2.
    """
    digits = digits if decimals is None else decimals
    if digits == 0:
        return np.rint(x)
    unit = 10.0**digits
    steps = np.floor(x * unit)
    below, above = steps / unit, np.ceil(x * unit) / unit
    down = (x - below < above - x) | ((x - below == above - x) & (steps % 2 == 0))
    return np.where(down, below, above)[()]


def _arrhenius(celsius: Any) -> Any:
    """Return 1 / (k T), with Boltzmann's k in eV per kelvin, so that its coefficient is in eV."""
    kelvin = celsius + 273.15
    if np.any(kelvin <= 0):
        raise DataError(
            f"arrhenius() takes degrees Celsius, but {np.nanmin(celsius):g} is at or below "
            "absolute zero, -273.15."
        )
    return 11604.518 / kelvin


def _parallel(strict: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    """Make pmin() or pmax()."""

    def extreme(call: Call, *values: Any, na_rm: bool = False) -> Any:
        choose = skipping if na_rm else strict
        if not any(map(is_date, values)):
            numbers = reduce(choose, map(call.findings.floats, values))
            return call.findings.computed(numbers, list(values))
        table = pd.DataFrame({i: for_pandas(as_time(value)) for i, value in enumerate(values)})
        pick = table.min if strict is np.minimum else table.max
        result = read_column(pick(axis=1))
        return result if na_rm else result.without(table.isna().any(axis=1).to_numpy())

    return extreme


def _summary(name: str, **fixed: Any) -> Callable[..., Any]:
    def summary(call: Call, x: Any, *more: Any, na_rm: bool = False) -> Any:
        if more:
            advice = f" For each row's own, use p{name}()" if name in ("min", "max") else ""
            raise ArgumentError(f"it summarizes one column.{advice}".removesuffix("."))
        if is_date(x):
            return getattr(x.series(), name)(skipna=bool(na_rm))
        return getattr(np, name)(_summarized(call, x, na_rm), **fixed)

    return summary


def _quantile(call: Call, x: Any, probs: Any = None, na_rm: bool = False) -> Any:
    levels = np.linspace(0, 1, 5) if probs is None else np.asarray(probs, dtype=float)
    if ((levels < 0) | (levels > 1)).any():
        raise ArgumentError("its probabilities must be between 0 and 1")
    return np.quantile(_summarized(call, x, na_rm), levels)


def _summarized(call: Call, x: Any, na_rm: bool) -> Any:
    numbers = np.asarray(call.findings.floats(x), dtype=float)
    numbers = numbers[~np.isnan(numbers)] if na_rm else numbers
    if not numbers.size:
        raise ArgumentError("it has no values to summarize")
    return numbers


def _ifelse(call: Call, test: Any, yes: Any, no: Any) -> Any:
    branches = [yes, no]
    has_factor = any(isinstance(each, Column) and each.kind == CATEGORY for each in branches)
    if has_factor and not any(map(_is_text, branches)):
        call.findings.cautions.append(
            f"{call.source} keeps the factor's labels, where R would take its level numbers. "
            "Say which you mean with as.character() or as.numeric()."
        )
    return _where(call, test, yes, no)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (has_labels(value) and value.kind != CATEGORY)


def _where(call: Call, test: Any, yes: Any, no: Any) -> Any:
    """Choose row by row. The answer is missing where the test is, or the value that is chosen."""
    if has_labels(test):
        raise ArgumentError("its test must be true or false, as in g == 'a'")
    if not isinstance(test, Column):
        if is_na(test):
            return np.nan
        return yes if test else no
    if any(not isinstance(each, Column) and np.ndim(each) for each in (yes, no)):
        raise ArgumentError("each of its answers must be a column or one value")
    chosen = call.findings.floats(test) != 0
    given = [each for each in (yes, no) if not is_na(each)]
    if any(map(_holds_text, given)):
        result = _choose_text(chosen, yes, no)
    elif given and (all(map(is_date, given)) or all(map(is_duration, given))):
        result = _choose_time(chosen, yes, no)
    elif any(map(is_date, given)):
        raise ArgumentError("one of its answers is a date, and the other is not")
    else:
        numbers = np.where(chosen, _numbers(call, yes), _numbers(call, no)).astype(float)
        result = Column.of_floats(numbers, FLAG if all(map(_is_flag, given)) else NUMBER)
        result = replace(result, single=all_single(given))
    return result.without(test.missing)


def _holds_text(value: Any) -> bool:
    if has_labels(value):
        return _is_text(value) or any(isinstance(level, str) for level in value.levels()[0])
    return isinstance(value, str)


def _is_flag(value: Any) -> bool:
    return value.kind == FLAG if isinstance(value, Column) else isinstance(value, bool | np.bool_)


def _numbers(call: Call, value: Any) -> Any:
    if has_labels(value):
        labels, codes = value.labels()
        return np.array([*labels, np.nan], dtype=float)[codes]
    return np.nan if is_na(value) else call.findings.floats(value)


def _choose_text(chosen: Any, yes: Any, no: Any) -> Column:
    texts: list[str] = []
    places = []
    for value in (yes, no):
        if isinstance(value, Column):
            labels, codes = value.labels()
            labels = [float(label) for label in labels] if value.kind == NUMBER else labels
        else:
            labels, codes = ([], np.array(-1)) if is_na(value) else ([value], np.array(0))
        places.append(recode(codes, range(len(texts), len(texts) + len(labels))))
        texts += map(str, labels)
    return Column.of_text(np.where(chosen, *places), texts)


def _choose_time(chosen: Any, yes: Any, no: Any) -> Column:
    if is_na(yes):
        chosen, yes, no = ~chosen, no, yes
    first = pd.Series(for_pandas(as_time(yes)), index=pd.RangeIndex(len(chosen)))
    return read_column(first.where(chosen, pd.NaT if is_na(no) else for_pandas(as_time(no))))


def _combine(call: Call, *values: Any) -> Any:
    if any(isinstance(value, Column) for value in values):
        if len(values) > 1:
            raise ArgumentError("it lists constants, not columns")
        return values[0]
    return [item for value in values for item in _items(value)]


def _items(value: Any) -> list[Any]:
    return np.ravel(value).tolist() if isinstance(value, np.ndarray) else as_list(value)


def _is_missing(call: Call, x: Any) -> Any:
    if not isinstance(x, Column):
        return pd.isna(x)
    return Column.of_flags(np.zeros(len(x)) if x.missing is None else x.missing, None)


_UFUNCS = ("sqrt", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sin", "cos", "tan")
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: _summary(name) for name in ("mean", "median", "min", "max")},
    "sd": _summary("std", ddof=1),
    "quantile": _quantile,
}
NUMERIC: dict[str, Callable[..., Any]] = {
    **{
        name: _elementwise(_of_one(getattr(np, name)))
        for name in (*_UFUNCS, "abs", "sign", "floor")
    },
    "ceiling": _elementwise(_of_one(np.ceil)),
    "log": _elementwise(_log),
    "round": _elementwise(_round),
    "arrhenius": _elementwise(_arrhenius),
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    **SUMMARIES,
    **TRANSFORMS,
}
"""The functions of numbers alone."""

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NUMERIC,
    **PENALIZED,
    **dict.fromkeys(["factor", "as.factor"], factors.factor),
    "C": factors.contrasted,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "as.numeric": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.character": factors.as_character,
    "I": lambda call, x: x,
    "c": _combine,
    "is.na": _is_missing,
    "ifelse": _ifelse,
    "np.where": _where,
}
TAKES_DATES = {"min", "max", "mean", "median", "pmin", "pmax"}
YIELDING = {"arrhenius", *PENALIZED}
"""Functions that give way to the user's own of the same name, which may mean something else."""

MODULES: dict[str, Any] = {"np": np, "pd": pd, "contr": CONTRASTS["contr"]}
CONSTANTS: dict[str, Any] = {
    **CONTRASTS,
    **{"T": True, "F": False, "pi": np.pi, "Inf": np.inf, "NA": np.nan},
    **{"str": str, "int": int, "float": float, "bool": bool},
}
INSTEAD = {
    **dict.fromkeys(["frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"], RANDOM_EFFECTS),
    **dict.fromkeys(
        ["pspline", "rcs", "pb"],
        "For a smooth term, write s(x). To fix its degrees of freedom, write ns(x, df=3).",
    ),
    **dict.fromkeys(
        ["te", "ti", "t2"], "A smooth term has one column: write s(x), or s(x, by=g) for a factor."
    ),
    **dict.fromkeys(
        ["shape", "sigma", "sdlog"],
        "Terms of the spread go after a bar, as in 'Surv(time, status) ~ age | sex'. A Weibull's "
        "shape is set there too, and the generalized gamma's by '| shape ~ sex'.",
    ),
    "ordered": "Write factor(x, ordered=TRUE).",
    "cure": "A cured fraction goes after a bar, as in 'Surv(time, status) ~ age | cure ~ sex'.",
}
"""Advice on R's functions that have no counterpart here."""
