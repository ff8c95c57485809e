"""The functions that any formula may call: formulaic's, and the R ones that users paste."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg.design.frame import plain, read_column
from haftreg.errors import DataError, listing, warn
from haftreg.formula import formulaic_adapter
from haftreg.formula.syntax import RANDOM_EFFECTS

State = dict[Any, Any]
"""What a function learned from the fitted rows. It is empty the first time."""


class Contrasted(NamedTuple):
    """A factor with the contrasts that C() was given."""

    values: pd.Series
    contrasts: Any


def _factor(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> pd.Series:
    seen, codes = read_column(pd.Series(x)).labels()
    if labels is not None and levels is None:
        levels = _state.setdefault("levels", seen)
    if levels is not None:
        order = [plain(level) for level in levels]
        unknown = [label for label in seen if label not in order]
        if unknown:
            raise ValueError(f"{listing(unknown)} is not among its levels, {listing(order, 20)}")
        codes, seen = np.array([*map(order.index, seen), -1])[codes], order
    names = pd.Index(seen if labels is None else list(labels), dtype=object)
    if len(names) != len(seen):
        raise ValueError(f"it has {len(seen)} levels but {len(names)} labels")
    return pd.Series(pd.Categorical.from_codes(codes, names))


def _c(x: Any, contrasts: Any = None, *, levels: Any = None, _state: State) -> Any:
    values = _factor(x, levels, _state=_state)
    return values if contrasts is None else Contrasted(values, contrasts)


def _relevel(x: Any, ref: Any, *, _state: State) -> pd.Series:
    values = _factor(x, _state={})
    levels = values.cat.categories.tolist()
    if "first" not in _state:
        named = [level for level in levels if str(level) == str(plain(ref))]
        placed = [level for i, level in enumerate(levels, 1) if i == ref]
        if not named and not placed:
            raise ValueError(f"{ref!r} is not among its levels, {listing(levels, 20)}")
        if named and placed and named != placed:
            raise ValueError(f"R reads ref={ref} as a position. Name the level in quotes: '{ref}'")
        _state["first"] = (named or placed)[0]
    return values.cat.reorder_categories(sorted(levels, key=lambda level: level != _state["first"]))


def _as_numeric(x: Any, *, _state: State) -> pd.Series:
    """Convert to numbers. As in R, a factor gives the places of its levels, from 1."""
    x = pd.Series(x)
    if isinstance(x.dtype, pd.CategoricalDtype):
        _state.setdefault("levels", [plain(level) for level in x.cat.categories])
    if "levels" not in _state:
        return x.astype(object).astype(float)
    return (_factor(x, _state["levels"], _state={}).cat.codes + 1.0).where(x.notna())


def _interaction(*factors: Any) -> pd.Series:
    read = [read_column(pd.Series(factor)).labels() for factor in factors]
    cells, codes = np.unique([codes for _, codes in read], axis=1, return_inverse=True)
    names = [", ".join(str(read[i][0][k]) for i, k in enumerate(cell)) for cell in cells.T]
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), names))


def _spline(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Make a spline run on past its range, as in R, unless the user chose otherwise."""

    def spline(x: Any, *args: Any, _state: State, _term: str, **options: Any) -> Any:
        x = np.asarray(x, dtype=float)
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if "extrapolation" not in options:
            low, high = _state.get("lower_bound", -np.inf), _state.get("upper_bound", np.inf)
            if ((x < low) | (x > high)).any():
                warn(
                    f"Some values lie outside the range of {_term}, {low:g} to {high:g}. "
                    "The spline is extrapolated there, which can be far off."
                )
        return transform(x, *args, _state=_state, **{"extrapolation": "extend", **options})

    return spline


def _ns(x: Any, df: int = 1, knots: Any = None, *, _state: State, **options: Any) -> Any:
    """Span the same natural splines as R's ns(), in formulaic's basis."""
    if knots is None:
        knots = _state.get("knots") or np.quantile(x, np.linspace(0, 1, df + 1)[1:-1])
    return formulaic_adapter.STATEFUL["cr"](
        x, knots=np.atleast_1d(knots), constraints="center", _state=_state, **options
    )


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(test).astype(float)
    return pd.Series(np.where(test != 0, yes, no)).where(test.notna())


def _cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    return pd.cut(pd.Series(x), breaks, right, labels, include_lowest=include_lowest)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _arrhenius(celsius: Any) -> Any:
    """Return 1 / (k T), with Boltzmann's k in eV per kelvin, so that its coefficient is in eV."""
    kelvin = celsius + 273.15
    if np.any(kelvin <= 0):
        raise DataError(
            f"arrhenius() takes degrees Celsius, but {np.nanmin(celsius):g} is at or below "
            "absolute zero, -273.15."
        )
    return 11604.518 / kelvin


def _summary(function: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    """Accept R's `na.rm`. Incomplete rows are gone before a formula is evaluated."""

    def summary(x: Any, *args: Any, na_rm: bool = True, probs: Any = None) -> Any:
        if isinstance(x, pd.Series) and x.dtype.kind == "M":
            return getattr(x, function.__name__)(*args)
        if function is np.quantile and not args:
            args = (np.linspace(0, 1, 5) if probs is None else probs,)
        return function(np.asarray(x, dtype=float), *args, **fixed)

    return summary


SPLINES = {
    **{name: _spline(formulaic_adapter.STATEFUL[name]) for name in ("bs", "cr", "cs")},
    "ns": _spline(_ns),
}
STATEFUL: dict[str, Callable[..., Any]] = {
    **formulaic_adapter.STATEFUL,
    **SPLINES,
    **dict.fromkeys(["factor", "as.factor"], _factor),
    "C": _c,
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "as.integer": lambda x, _state: np.trunc(_as_numeric(x, _state=_state)),
}
NUMERIC: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name) for name in ("sqrt", "exp", "exp2", "expm1", "abs", "sign", "floor")
    },
    **{
        name: getattr(np, name) for name in ("log2", "log10", "log1p", "sin", "cos", "tan", "round")
    },
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "quantile")},
    "log": _log,
    "arrhenius": _arrhenius,
    "ceiling": np.ceil,
    "sd": _summary(np.std, ddof=1),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
}
"""Functions of numbers alone, as are the transforms that formulaic provides."""

FUNCTIONS: dict[str, Any] = {
    **STATEFUL,
    **NUMERIC,
    **formulaic_adapter.CONTRASTS,
    "I": lambda x: x,
    "c": lambda *values: [item for value in values for item in np.ravel(value).tolist()],
    "as.character": lambda x: pd.Series(x).astype(object).map(lambda v: str(plain(v)), "ignore"),
    "is.na": pd.isna,
    "ifelse": _ifelse,
    "interaction": _interaction,
    "cut": _cut,
}
MODULES: dict[str, Any] = {"np": np, "pd": pd, "contr": formulaic_adapter.CONTRASTS["contr"]}
CONSTANTS: dict[str, Any] = {
    **formulaic_adapter.CONTRASTS,
    **{"T": True, "F": False, "pi": np.pi, "Inf": np.inf, "NA": np.nan},
    **{"str": str, "int": int, "float": float, "bool": bool},
}
TAKES_DATES = {"min", "max", "mean", "median", "pmin", "pmax"}
INSTEAD = {
    **dict.fromkeys(["frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"], RANDOM_EFFECTS),
    **dict.fromkeys(["pspline", "rcs", "s"], "For a smooth term, use ns(x, df=3) or bs(x, df=4)."),
}
"""Advice on R's functions that have no counterpart here."""

HANDLES_MISSING = {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"}
"""A column that is passed to one of these keeps its incomplete rows."""
