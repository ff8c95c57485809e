"""The terms whose coefficients are penalized: s() and ridge().

Each learns, beside its columns, the diagonal of its penalty. A zero there leaves a column free.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from haftreg._types import Array
from haftreg.data.column import DATE, FLAG, LABELS, Column
from haftreg.data.labels import holds_dates
from haftreg.errors import count
from haftreg.expressions import factors
from haftreg.expressions.calls import ArgumentError, Call, State, a_column
from haftreg.expressions.transforms import finite_numbers, warn_if_outside
from haftreg.formula.expression import call_of, source_of
from haftreg.formula.formulaic_adapter import split_columns
from haftreg.formula.tokens import unquote
from haftreg.numerics.interpolation import natural_spline
from haftreg.numerics.linear_algebra import triangular_factor

FEWEST_VALUES = 4
_MOST_KNOTS = 200


def smooth(call: Call, x: Any, k: Any = 10, by: Any = None, bs: str = "cr") -> dict[str, Array]:
    """Make a cubic regression spline, or one for each level of `by`. Each curve is centred."""
    _check_smooth(call, x, k, by, bs)
    values, state = finite_numbers(call, a_column(x)), call.state
    levels, codes = [None], np.zeros(len(values), dtype=np.intp)
    if by is not None:
        levels, codes = _levels(call, by)
        state.setdefault("by", _names_in_by(call))
    present = ~np.isnan(values) & (codes >= 0)
    if call.learning:
        weights = np.ones(len(values)) if call.weights is None else call.weights
        _learn_spline(call, values[present], codes[present], weights[present], int(k), levels)
    elif present.any():
        warn_if_outside(call, values[present], state["knots"][0], state["knots"][-1])
    columns: dict[str, Array] = {}
    for i, level in enumerate(levels):
        own = np.zeros((len(state["knots"]) - 1, len(values)))
        own[:, ~present] = np.nan
        rows = present & (codes == i)
        own[:, rows] = curve_columns(state, values[rows], i).T
        prefix = "" if by is None else f"{level}."
        columns.update((f"{prefix}{j}", column) for j, column in enumerate(own, start=1))
    return columns


def _check_smooth(call: Call, x: Any, k: Any, by: Any, bs: Any) -> None:
    if bs != "cr":
        raise ArgumentError(
            f"bs={bs!r} is not offered. Write s(x), which is the cubic regression spline bs='cr'"
            + (". For a factor, write ridge(g) or (1 | g)" if bs == "re" else "")
        )
    if isinstance(k, Column):
        raise ArgumentError("it smooths one column. Write s(x) + s(z), or s(x, by=g) for a factor")
    if np.ndim(k) or k not in range(3, _MOST_KNOTS + 1):
        raise ArgumentError(f"k must be a whole number from 3 to {_MOST_KNOTS}")
    name = _argument_names(call)[0]
    if a_column(x).kind == DATE:
        raise holds_dates(name)
    if x.kind in LABELS:
        raise ArgumentError(
            f"{name} is a factor. Write {name}, or ridge({name}) to pool its levels"
        )
    if by is not None and a_column(by).kind not in (*LABELS, FLAG):
        raise ArgumentError("by= takes a factor. For a curve at each value, write by=factor(g)")


def _argument_names(call: Call) -> list[str]:
    _, node = call_of(call.source)
    assert node is not None
    arguments = node.args or [option.value for option in node.keywords if option.arg == "x"]
    return [unquote(source_of(argument)) for argument in arguments]


def _names_in_by(call: Call) -> list[str]:
    _, node = call_of(call.source)
    assert node is not None
    by = [*node.args[2:3], *(option.value for option in node.keywords if option.arg == "by")]
    return [unquote(name.id) for name in ast.walk(by[0]) if isinstance(name, ast.Name)]


def _levels(call: Call, column: Column) -> tuple[list[Any], Array]:
    return factors.factor(call, column).levels()


def _learn_spline(
    call: Call, x: Array, codes: Array, weights: Array, k: int, levels: list[Any]
) -> None:
    """Fix the knots, and each column by its values at the knots.

    The first column is a straight line. The others are free of that line on these rows, and their
    squared coefficients sum to the integral of the curve's squared second derivative.
    """
    name, distinct = _argument_names(call)[0], np.unique(x)
    for i, level in enumerate(levels):
        n_distinct = len(np.unique(x[codes == i]))
        if n_distinct < FEWEST_VALUES:
            where = "" if level is None else f" at the level {level!r}"
            instead = f"Write {name} for a line, or factor({name})"
            raise ArgumentError(
                f"{name} has {count(n_distinct, 'distinct value')}{where}, and a smooth needs "
                f"{FEWEST_VALUES}. {instead if level is None else 'Merge levels, or leave out by='}"
            )
    knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    at_knots = np.column_stack([np.ones(len(unit)), unit, _unit_roughness(unit)])
    R = triangular_factor(natural_spline(knots, at_knots, x) * np.sqrt(weights)[:, None])
    curved = at_knots[:, 2:] - at_knots[:, :2] @ np.linalg.solve(R[:2, :2], R[:2, 2:])
    # A rotation keeps the sum of squares, and this one makes the columns uncorrelated.
    curved = curved @ np.linalg.svd(R[2:, 2:])[2].T
    at_knots = np.column_stack([unit, curved * np.where(curved[-1] < 0, -1, 1)])
    columns = natural_spline(knots, at_knots, x)
    centres = [
        np.average(columns[codes == i], axis=0, weights=weights[codes == i])
        for i in range(len(levels))
    ]
    call.state.update(
        argument=name,
        knots=knots,
        at_knots=at_knots,
        centres=np.array(centres),
        is_saturated=len(knots) == len(distinct),
        penalty=np.tile(np.arange(len(knots) - 1) > 0, (len(levels), 1)).astype(float),
    )


def _unit_roughness(knots: Array) -> Array:
    """Return the values at the knots of natural splines f_j with integral(f_i'' f_j'') = [i = j].

    f'' is linear between the knots and zero at the ends. With m its values at the inner knots, the
    integral of its square is m'Rm, and the slopes of the chords between the knots change by Rm.
    With R = LL' and m = L'^-1 u, those are u'u and Lu.
    """
    h = np.diff(knots)
    R = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    zeros = np.zeros((1, len(R)))
    slopes = np.vstack([zeros, np.linalg.cholesky(R).cumsum(axis=0)])
    return np.vstack([zeros, (h[:, None] * slopes).cumsum(axis=0)])


def curve_columns(state: State, x: Array, curve: int) -> Array:
    """Return the columns of one of a smooth's curves, as (value of x, column)."""
    return natural_spline(state["knots"], state["at_knots"], x) - state["centres"][curve]


def ridge(call: Call, *variables: Any, theta: Any = None) -> dict[str, Array]:
    """Keep columns as they are, with the penalty theta sum_j var(x_j) b_j^2 / 2.

    A factor has a column for every level. They share their mean variance, so that a rare level is
    drawn to the middle at least as strongly as a common one.
    """
    names = _argument_names(call)
    if not variables or len(set(names)) < len(names):
        raise ArgumentError("it takes the variables to shrink, each once")
    is_number = isinstance(theta, int | float | np.number) and not isinstance(theta, bool)
    if theta is not None and not (is_number and 0 < theta < np.inf):
        raise ArgumentError("theta must be a positive number. Leave it out for the data to choose")
    columns: dict[str, Array] = {}
    variances: list[float] = []
    for name, variable in zip(names, variables, strict=True):
        is_factor = isinstance(variable, Column) and variable.kind in LABELS
        own = _indicators(call, name, variable) if is_factor else _numbers(call, name, variable)
        columns.update(own)
        if call.learning:
            found = [_variance(column, call.weights) for column in own.values()]
            variances += [float(np.mean(found))] * len(found) if is_factor else found
    if call.learning:
        call.state.update(penalty=np.array([variances]), theta=theta and float(theta))
    return columns


def _indicators(call: Call, name: str, column: Column) -> dict[str, Array]:
    own_state = call.state.setdefault("factors", {}).setdefault(name, {})
    levels, codes = _levels(call._replace(state=own_state), column)
    return {
        f"{name}[{level}]": np.where(codes < 0, np.nan, codes == i)
        for i, level in enumerate(levels)
    }


def _numbers(call: Call, name: str, variable: Any) -> dict[str, Array]:
    several = None if isinstance(variable, Column) else split_columns(variable)
    if several is not None:
        return {f"{name}[{field}]": np.asarray(each, float) for field, each in several.items()}
    if a_column(variable).kind == DATE:
        raise holds_dates(name)
    return {name: finite_numbers(call, variable)}


def _variance(values: Array, weights: Array | None) -> float:
    """Return the sample variance, with the weights as counts."""
    present = ~np.isnan(values)
    values = values[present]
    if not len(values) or values.min() == values.max():
        return 0.0
    weights = np.ones(len(values)) if weights is None else weights[present]
    squares = weights @ (values - np.average(values, weights=weights)) ** 2
    total = weights.sum()
    return float(squares / (total - 1 if total >= 2 else total))


PENALIZED: dict[str, Callable[..., Any]] = {"s": smooth, "ridge": ridge}
