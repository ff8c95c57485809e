"""Call numpy, pandas and the user's own functions, none of which follow R's rules for NA."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import CATEGORY, FLAG, NUMBER, TEXT, Column, gaps_in, if_any, read_column
from haftreg.errors import count
from haftreg.expressions.calls import Call, for_pandas
from haftreg.formula.formulaic_adapter import split_columns

HANDLES_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "where", "mask", "fmin", "fmax"),
    *("nanmean", "nanmedian", "nanmin", "nanmax", "nansum", "nanstd", "nanquantile"),
}
"""The functions and methods that are trusted with gaps. Any other is missing where an input is."""

COMPARES = {"eq", "ne", "lt", "le", "gt", "ge", "between"}
"""The methods that must see a float32 column as float32."""

_NULLABLE = {NUMBER: "Float64", FLAG: "boolean", TEXT: "string"}


def lift(value: Any, n: int) -> Any:
    """Make a column of a value that has one entry for each of `n` rows. Leave any other alone."""
    if isinstance(value, list):
        value = pd.Series(value) if len(value) == n and np.ndim(value) == 1 else value
    is_vector = isinstance(
        value, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray
    )
    if not is_vector or value.shape != (n,) or value.dtype.kind == "c":
        return value
    return read_column(np.asarray(value) if isinstance(value, np.ndarray) else pd.Series(value))


def gaps_of(value: Any, n: int) -> Array | None:
    """Mark the rows that are missing in a column, or in a vector or matrix of `n` rows."""
    if isinstance(value, Column):
        return value.missing
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (n,):
        return if_any(np.count_nonzero(np.reshape(pd.isna(np.asarray(value)), (n, -1)), axis=1) > 0)
    return None


def apply(
    function: Any, args: list[Any], options: dict[str, Any], convert: Any = for_pandas
) -> Any:
    return function(*map(convert, args), **{name: convert(each) for name, each in options.items()})


def each_column(value: Any, n: int, change: Callable[[Column], Column]) -> Any:
    """Change a value's one column, or each of its several."""
    if isinstance(lifted := lift(value, n), Column):
        return change(lifted)
    columns = split_columns(value)
    if columns is None or any(np.shape(column) != (n,) for column in columns.values()):
        return value
    return {field: change(lift(column, n)) for field, column in columns.items()}


def call_own(call: Call, function: Any, args: list[Any], options: dict[str, Any]) -> Any:
    """Call the user's function. It sees gaps as pd.NA, which has R's logic, if it can take them."""
    inputs = [*args, *options.values()]
    gaps, n = gaps_in(inputs), len(call.rows)
    if gaps is None:
        return apply(function, args, options)
    try:
        result = lift(apply(function, args, options, _nullable), n)
    except Exception:  # It cannot, so it is given the complete rows alone.
        result = None
    if isinstance(result, Column) and (result.missing is None or gaps[result.missing].all()):
        # A categorical has no pd.NA, and would compare as false where it is missing.
        categories = (each for each in inputs if getattr(each, "kind", None) == CATEGORY)
        result = result.without(gaps_in(categories))
        filled = gaps if result.missing is None else gaps & ~result.missing
        if filled.any():
            call.findings.notes.append(
                f"{call.source} has a value in {count(int(filled.sum()), 'row')} where its "
                "argument is missing, and that value is used."
            )
        return result
    return _on_complete_rows(function, args, options, ~gaps)


def _nullable(value: Any) -> Any:
    if isinstance(value, Column) and value.kind in _NULLABLE:
        return value.series().astype(_NULLABLE[value.kind])
    return for_pandas(value)


def _on_complete_rows(
    function: Any, args: list[Any], options: dict[str, Any], complete: Array
) -> Any:
    def narrowed(value: Any) -> Any:
        return value.take(complete).series() if isinstance(value, Column) else value

    if not complete.any():
        return Column.of_floats(np.full(len(complete), np.nan))
    result = apply(function, args, options, narrowed)
    return each_column(result, int(complete.sum()), lambda column: column.spread(complete))
