"""The functions of a formula that learn from the fitted rows: splines, poly() and scale()."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import Column
from haftreg.errors import DataError, listing, name_rows, warn
from haftreg.expressions.calls import ArgumentError, Call, a_column
from haftreg.formula.formulaic_adapter import STATEFUL, split_columns
from haftreg.formula.layout import MOST_COEFFICIENTS

SHIFT = "at_lower_bound"
"""Where ns() keeps its columns' values at its lower boundary knot."""
_SPLINE_OPTIONS = {
    "df",
    "knots",
    "lower_bound",
    "upper_bound",
    "extrapolation",
    "constraints",
    "cyclic",
}


def _on_present_values(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Give a transform the numbers that are not missing, and put its answer back in their rows."""

    @wraps(transform)
    def apply(call: Call, x: Any, *args: Any, **options: Any) -> Any:
        if isinstance(x, np.ndarray) and x.ndim == 2:
            return transform(call, x, *args, **options)
        numbers = finite_numbers(call, a_column(x))
        if any(isinstance(each, Column) for each in (*args, *options.values())):
            raise ArgumentError("it takes one column. Cross two such terms with ':'")
        if x.missing is None:
            result = transform(call, numbers, *args, **options)
            return call.findings.computed(result, [x]) if type(result) is np.ndarray else result
        if x.missing.all():
            return x
        present = ~x.missing
        result = transform(call, numbers[present], *args, **options)
        columns = split_columns(result)
        if columns is None:
            return call.findings.computed(_spread(result, present), [x])
        return {field: _spread(column, present) for field, column in columns.items()}

    return apply


def finite_numbers(call: Call, x: Column) -> Array:
    numbers = call.findings.floats(x)
    if not x.finite and np.isinf(numbers).any():
        raise DataError(
            f"The argument of {call.source} is infinite in "
            f"{name_rows(call.rows.index(np.isinf(numbers)))}. Mend or leave out those rows."
        )
    return numbers


def warn_if_outside(call: Call, x: Array, low: float, high: float) -> None:
    if ((x < low) | (x > high)).any():
        warn(
            f"Some values lie outside the range of {call.source}, {low:g} to {high:g}. "
            "The spline is extrapolated there, which can be far off."
        )


def _spread(values: Any, present: Array) -> Array:
    spread = np.full(len(present), np.nan)
    spread[present] = values
    return spread


def _formulaic(name: str) -> Callable[..., Any]:
    def transform(call: Call, x: Array, *args: Any, **options: Any) -> Any:
        return STATEFUL[name](x, *args, _state=call.state, **options)

    return transform


def _poly(call: Call, x: Array, degree: int = 1, raw: bool = False) -> Any:
    degree = _whole("degree", degree, least=1)
    if call.learning and not raw and degree >= len(pd.unique(x)):
        raise ArgumentError(f"its degree must be less than its {len(pd.unique(x))} distinct values")
    return STATEFUL["poly"](x, degree=degree, raw=raw, _state=call.state)


def _whole(argument: str, value: Any, least: int) -> int:
    if np.ndim(value) or value not in range(least, MOST_COEFFICIENTS + 1):
        raise ArgumentError(
            f"{argument} must be a whole number from {least} to {MOST_COEFFICIENTS:,}"
        )
    return int(value)


def _bounds(call: Call, x: Array, options: dict[str, Any]) -> tuple[float, float]:
    """Settle a spline's range in its options. As in R, it runs on past it, here with a warning."""
    if options.get("Boundary_knots") is not None:
        if np.shape(options["Boundary_knots"]) != (2,):
            raise ArgumentError("Boundary.knots must be two numbers")
        options["lower_bound"], options["upper_bound"] = sorted(options["Boundary_knots"])
    options.pop("Boundary_knots", None)
    unknown = options.keys() - _SPLINE_OPTIONS
    if unknown:
        raise ArgumentError(f"it has no argument {listing(sorted(unknown))}")
    low = call.state.get("lower_bound", options.get("lower_bound"))
    high = call.state.get("upper_bound", options.get("upper_bound"))
    low, high = x.min() if low is None else low, x.max() if high is None else high
    if low >= high:
        raise ArgumentError("its values are all the same, so they have no range")
    if "extrapolation" not in options:
        options["extrapolation"] = "extend"
        if not call.learning:
            warn_if_outside(call, x, low, high)
    return low, high


def _inner_knots(x: Array, knots: Any, n_knots: int, low: float, high: float) -> Array:
    """Sort the knots that are given, or put them at quantiles of the values within the range."""
    if knots is None:
        inside = x[(x >= low) & (x <= high)]
        if not len(inside):
            raise ArgumentError("no value lies between its boundary knots")
        return np.quantile(inside, np.linspace(0, 1, n_knots + 2)[1:-1])
    knots = np.sort(np.asarray(knots, dtype=float).ravel())
    if ((knots < low) | (knots > high)).any():
        raise ArgumentError(f"its knots must lie within its range, {low:g} to {high:g}")
    return knots


def _bs(
    call: Call,
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    **options: Any,
) -> Any:
    intercept = options.pop("include_intercept", intercept)
    low, high = _bounds(call, x, options)
    degree = _whole("degree", degree, least=0)
    if "knots" not in call.state:
        least = degree + bool(intercept)
        n_knots = 0 if df is None or knots is not None else _whole("df", df, least) - least
        knots = _inner_knots(x, knots, n_knots, low, high).tolist()
    return STATEFUL["bs"](
        x, knots=knots, degree=degree, include_intercept=intercept, _state=call.state, **options
    )


def _cr(call: Call, x: Array, *args: Any, **options: Any) -> Any:
    _bounds(call, x, options)
    return STATEFUL["cr"](x, *args, _state=call.state, **options)


def _ns(call: Call, x: Array, df: int = 1, knots: Any = None, **options: Any) -> Any:
    """Make natural splines that are centred on the fitted rows.

    R's are zero at the lower boundary knot. Less their values there, these span the same.
    """
    if options.pop("intercept", False):
        raise ArgumentError("intercept=TRUE is not offered. The model has its own intercept")
    low, high = _bounds(call, x, options)
    state = call.state
    if "knots" not in state:
        knots = _inner_knots(x, knots, _whole("df", df, least=1) - 1, low, high)
        if len({low, *knots, high}) < len(knots) + 2:
            raise ArgumentError(
                f"its knots, {listing([low, *knots, high])}, are not all different. "
                "Use a lower df, or give knots="
            )
        if not len(knots):
            state.update(lower_bound=low, upper_bound=high, knots=[low, high], mean=x.mean())

    def columns(at: Array) -> Any:
        if "mean" in state:  # With no inner knot, it is a straight line.
            return {1: (at - state["mean"]) / (high - low)}
        return STATEFUL["cr"](at, knots=knots, constraints="center", _state=state, **options)

    result = columns(x)
    if call.learning:
        state[SHIFT] = [float(column[0]) for column in columns(np.array([low])).values()]
    return result


_TRANSFORMS: dict[str, Callable[..., Any]] = {
    **{name: _formulaic(name) for name in ("cc", "center", "scale", "standardize")},
    "poly": _poly,
    "bs": _bs,
    "cr": _cr,
    "cs": _cr,
    "ns": _ns,
}
TRANSFORMS = {name: _on_present_values(transform) for name, transform in _TRANSFORMS.items()}

_RANGE = ("lower_bound", "upper_bound", "knots")
LEARNED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["bs", "ns"], _RANGE),
    **dict.fromkeys(["cr", "cs", "cc"], (*_RANGE, "constraints", "cyclic")),
    **dict.fromkeys(["center", "scale", "standardize"], ("center", "scale", "ddof")),
    "poly": ("alpha", "norms2"),
    "s": ("argument", "knots", "at_knots", "centres", "is_saturated", "penalty"),
    "ridge": ("penalty", "theta"),
}
"""What each transform must have learned before it can code new data."""
